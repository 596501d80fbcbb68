"""The planning job: a picklable request in and a result out, so that it can run in any process."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np

from planner.flows.learned.version import FlowsVersion
from planner.flows.paths import gravity_fed
from planner.forecast.clock import HOUR_S
from planner.forecast.demand import DemandForecast, forecast_demand
from planner.forecast.draws import Draws
from planner.scheduling.check.join import join_violations
from planner.scheduling.plan import Plan
from planner.scheduling.scheduler import SchedulerFor, scheduler_for
from planner.scheduling.topology import village_flows
from planner.scheme.horizon import Horizon, horizon_between
from planner.scheme.model import DAY_S, Control, Scheme, Tank
from planner.service.control.availability import ForcedState
from planner.service.control.context import Job
from planner.service.control.intervals import IntervalSet, OnTimes, any_of
from planner.service.control.rollout import with_overlaps
from planner.service.jobs.bands import band_of, curves_of
from planner.service.jobs.demand import joined, with_leaks, with_surges, without_faults
from planner.service.jobs.inputs import PlanRequest
from planner.service.jobs.learning import learn
from planner.service.jobs.margins import with_headroom
from planner.service.jobs.searches import Searches
from planner.service.record import PlanRecord

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class PlanResult:
    job: Job
    record: PlanRecord
    draws: dict[str, Draws]
    """Newly recovered."""
    flows_version: FlowsVersion | None
    """Newly refined."""
    failure: str | None = None
    """Why this is only the simple plan."""


def make_plan(request: PlanRequest, scheduler_for: SchedulerFor = scheduler_for) -> PlanResult:
    """If the search fails, the simple plan keeps the water flowing. A bare network's own search begins with one."""
    try:
        return _plan(request, scheduler_for)
    except Exception as error:
        if request.failure or not request.scheme.villages:
            raise
        log.exception("%s: planning failed, so a simple plan is made", request.job.scheme)
        return _plan(replace(request, failure=str(error) or type(error).__name__), scheduler_for)


def _plan(request: PlanRequest, scheduler_for: SchedulerFor) -> PlanResult:
    """Learns from the readings, forecasts the demand, and plans the next day and the repeating day after it."""
    request, flows, draws, version = learn(request)
    scheme, flows = request.scheme, village_flows(request.scheme, flows)
    history = without_faults(joined(request.draws, draws), request.diagnoses)
    forecast = _forecast(request, history)
    horizon = with_surges(scheme, forecast.horizon, history, request.start_s)
    horizon = _with_announcements(with_leaks(request, horizon, forecast.horizon), request)

    searches = Searches(request, flows, lambda scheme: scheduler_for(scheme, flows, forecast.daily_errors_m3))
    steady, day = searches.repeating_day(forecast.scheme)
    plan = searches.from_now(steady, day, horizon)
    end_s = request.start_s + plan.length_s
    after = horizon_between(steady, *(datetime.fromtimestamp(time_s, UTC) for time_s in (end_s, end_s + DAY_S)))
    tail = searches.tail(steady, day, after, plan)

    on_times, parts = _on_times(request, plan, tail, end_s), [(horizon, plan), (after, tail)]
    curves = curves_of(forecast.scheme, flows, searches.scheduler(forecast.scheme), on_times, request.start_s, parts)
    skipped = request.situation.out_of_service | request.jammed.keys()
    has_staff = bool(scheme.worked_by(Control.HAND))
    watched = [one for one in forecast.scheme.storages if one.pattern and one.id not in skipped]
    hourly_m3 = np.diff(horizon.drawn_m3(np.arange(0, horizon.length_s + 1.0, HOUR_S)), axis=0).round(4)
    record = PlanRecord(
        number=request.last.number + 1 if request.last else 1,
        reasons=request.reasons,
        asked_s=request.asked_s,
        start_s=request.start_s,
        end_s=end_s,
        plan=plan,
        repeating=day,
        basis="" if request.failure else request.basis,  # so that no replan steers to a simple day
        tanks=steady.tanks,
        levels=request.levels,
        on_times=on_times,
        curves=curves,
        bands={
            tank.id: band_of(
                tank,
                curves[tank.id],
                end_s,
                request.settings,
                _late_s(request, tank.id),
                has_staff,
                _alone(request, on_times, tank),
            )
            for tank in watched
        },
        hourly_draw_m3={tank: tuple(m3) for tank, m3 in zip(scheme.tank_ids, hourly_m3.T.tolist(), strict=True)},
        reserve_m3=forecast.reserve_m3,
        usual_cuts=request.cuts.between(request.start_s, end_s, ZoneInfo(scheme.timezone)),
        cut_reserve_s=_cut_reserve_s(request, steady, day),
        join_violations=tuple(join_violations(scheme, plan, tail, horizon.end_clock_s)),
    )
    return PlanResult(request.job, record, draws, version, request.failure)


def _forecast(request: PlanRequest, history: Mapping[str, Draws]) -> DemandForecast:
    """Of the scheme with its headroom, for a day by the local clock: 23 or 25 hours when that changes."""
    start = datetime.fromtimestamp(request.start_s, ZoneInfo(request.scheme.timezone))
    scheme, end = with_headroom(request.scheme, request.settings.headroom, request.cut_offs), start + timedelta(days=1)
    if not scheme.villages:
        return DemandForecast(scheme, horizon_between(scheme, start, end), {}, np.zeros((0, 0)))
    # A tank may already be short by as much as its band allows when the draw runs ahead, so it needs more than that.
    demand, low_level = request.settings.demand, 2 * request.settings.dry_level
    return forecast_demand(scheme, history, start, end, demand, request.weather, request.cuts.reserve_s, low_level)


def _late_s(request: PlanRequest, tank: str) -> int:
    """By how much its filling may be late before any turn counts as missed."""
    turned = request.scheme.worked_by(Control.HAND, Control.RADIO)
    pumps = (pump for pump, path in request.layout.pumps.items() if tank in path)
    return 0 if turned.isdisjoint((tank, *pumps)) else request.settings.turn_patience_s


def _alone(request: PlanRequest, on_times: OnTimes, tank: Tank) -> IntervalSet:
    """When the valve of a tank's own node is the only one open for a running pump."""
    paths = request.layout.pumps.items() if tank.control == Control.NODE else ()
    return any_of(
        (on_times[pump] & on_times[tank.id]) - any_of(on_times[other] for other in path - {tank.id})
        for pump, path in paths
        if tank.id in path
    )


def _cut_reserve_s(request: PlanRequest, steady: Scheme, day: Plan) -> int:
    """A replan has the reserves of the repeating day that it reuses, and they may have given way."""
    if request.last and day is request.last.repeating:
        return request.last.cut_reserve_s
    own = request.scheme
    pairs = zip(steady.villages, own.villages, strict=True)
    is_kept = any(steady.working_range_m3(a)[0] > own.working_range_m3(b)[0] + 1e-6 for a, b in pairs)
    return request.cuts.reserve_s if is_kept else 0


def _with_announcements(horizon: Horizon, request: PlanRequest) -> Horizon:
    for one in request.announcements:
        span_s = one.start_s - request.start_s, one.end_s - request.start_s
        if one.tank is None:
            horizon = horizon.without_supply(*span_s)
        else:
            extra_lps = 1000 * one.extra_m3 / (one.end_s - one.start_s)
            horizon = horizon.with_draw(request.scheme.tank_ids.index(one.tank), *span_s, extra_lps=extra_lps)
    return horizon


def _on_times(request: PlanRequest, plan: Plan, tail: Plan, end_s: int) -> OnTimes:
    """When each device is to be on: as it is now until the start, then by the plan, then by the repeating `tail`."""
    start_s, planned, on_times = request.start_s, {}, {}
    for device in request.in_force:
        intervals = [(start_s + a, start_s + b) for a, b in plan.on_intervals(device)]
        intervals += [(end_s + a, end_s + b) for a, b in tail.on_intervals(device)]
        planned[device] = IntervalSet.of(intervals, end_s)
    # A person joins the repeating day at its first turn, and not at whatever hour the plan ends.
    by_hand = request.scheme.worked_by(Control.HAND)
    turns_s = (new.start_s for old, new in pairwise(tail.slots) if (old.on ^ new.on) & by_hand)
    join_s = end_s + next(turns_s, 0)
    for device in by_hand if join_s > end_s else ():
        waiting = IntervalSet.between(end_s, join_s)
        planned[device] = ForcedState().forced(device in plan.slots[-1].on, waiting).applied_to(planned[device])
    # A valve that is stuck shut is opened whenever water flows, so that it is tested and its village gets water first
    # thing. The plan counts on none.
    for valve in (valve for valve, is_open in request.jammed.items() if not is_open):
        pumps = [pump for pump, path in request.layout.pumps.items() if valve in path]
        flowing = any_of(planned[device] for device in pumps or request.scheme.tank_ids)
        planned[valve] = request.in_force[valve] if valve in request.uncertainty.known_open else flowing
    # A pump that has lost the time, or is worked by hand, may run when it should be off. So valves wait open then.
    if request.unreliable_pumps:
        closed = gravity_fed(request.scheme, request.flows) | request.situation.out_of_service
        closed |= request.uncertainty.known_open.keys()
        for valve in {valve for pump in request.unreliable_pumps for valve in request.layout.pumps[pump]} - closed:
            planned[valve] |= ~any_of(planned[pump] for pump, path in request.layout.pumps.items() if valve in path)
    for device, in_force in request.in_force.items():
        times = request.forced.get(device, ForcedState()).applied_to(planned[device])
        on_times[device] = in_force.until(start_s) | times.since(start_s)
    longest_s = max(request.layout.margin_s.values(), default=0)
    return with_overlaps(on_times, request.layout, request.uncertainty, start_s - longest_s)
