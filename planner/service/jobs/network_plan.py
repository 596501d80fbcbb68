"""The planning job for a bare EPANET network."""

from datetime import datetime
from zoneinfo import ZoneInfo

from planner.scheduling.network.live import plan_from_now, repeating_day
from planner.scheduling.network.model import Network
from planner.scheduling.request import Hold, Settings
from planner.scheme.model import DAY_S, Scheme
from planner.service.jobs.bands import band_of, curve_of
from planner.service.jobs.run import PlanRequest, holds_of, rotated, tracks_of
from planner.service.record import PlanRecord


def network_record(request: PlanRequest, network: Network) -> PlanRecord:
    scheme = request.scheme
    tuning, last, start_s, end_s = request.tuning, request.last, request.start_s, request.start_s + DAY_S
    settings = Settings(tuning.time_limit_s, effort=tuning.effort)
    day = last.repeating if last and last.basis == request.basis else repeating_day(network, settings)
    known_m3 = {tank: level.volume_m3 for tank, level in request.levels.items() if level.read_s is not None or last}
    live = plan_from_now(network, day, _clock_s(scheme, start_s), known_m3, _holds(request), settings)
    tanks = scheme.upstream.reservoirs
    curves = {
        tank.id: curve_of(tank, start_s + live.times_s, m3) for tank, m3 in zip(tanks, live.volumes_m3.T, strict=True)
    }
    return PlanRecord(
        number=last.number + 1 if last else 1,
        reasons=request.reasons,
        asked_s=request.asked_s,
        start_s=start_s,
        end_s=end_s,
        plan=live.plan,
        repeating=day,
        basis=request.basis,
        tanks=(),
        levels=request.levels,
        tracks=tracks_of(request, live.plan, rotated(day, _clock_s(scheme, end_s)), end_s),
        curves=curves,
        bands={tank.id: band_of(tank, curves[tank.id], end_s, tuning) for tank in tanks},
        hourly_draw_m3={},
        reserve_m3={},
    )


def _holds(request: PlanRequest) -> list[Hold]:
    """Overridden, failed and unreachable pumps, and then announced power cuts."""
    start_s, pumps = request.start_s, request.layout.pumps
    holds = [hold for hold in holds_of(request.fixed, start_s, start_s + DAY_S) if hold.device in pumps]
    cuts_s = [(max(notice.start_s - start_s, 0), min(notice.end_s - start_s, DAY_S)) for notice in request.notices]
    return holds + [Hold(pump, from_s, to_s, False) for from_s, to_s in cuts_s if from_s < to_s for pump in pumps]


def _clock_s(scheme: Scheme, time_s: int) -> int:
    local = datetime.fromtimestamp(time_s, ZoneInfo(scheme.timezone))
    return local.hour * 3600 + local.minute * 60 + local.second
