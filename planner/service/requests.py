"""Gathers a planning job's request from a scheme's state and its history."""

from collections.abc import Mapping, Sequence
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import Connection

from planner.flows.base import Flows
from planner.flows.learned.telemetry import Series, Telemetry
from planner.forecast.weather import WEATHER, WeatherLog
from planner.scheme.model import DAY_S
from planner.service import queries
from planner.service.circumstances import Fixed, doubtful_valves, doubts, fixed_devices
from planner.service.cut_offs import is_plausible, reported_full_m3
from planner.service.levels import level_at
from planner.service.margins import under_cut_offs
from planner.service.planning import PlanRequest
from planner.service.record import Level, PlanRecord
from planner.service.state import Reason
from planner.service.tracks import Track
from planner.service.turn import Job, Turn
from planner.service.works import ran
from planner.stages.task import StagedSituation

_RECENT_S = 27 * 3600
_DRAWS_S = 12 * 7 * DAY_S


def gather(connection: Connection, turn: Turn, flows: Flows, job: Job, reasons: Sequence[Reason]) -> PlanRequest:
    site, state, now_s = turn.site, turn.state, turn.now_s
    start_s = now_s + turn.tuning.lead_s
    # A node whose clock runs a little ahead still counts; one that is far ahead does not.
    samples = queries.samples(connection, site, now_s - _RECENT_S, now_s + 4 * turn.tuning.clock_error_s)
    telemetry = Telemetry.from_samples(samples)
    last = queries.latest_plan(connection, site.id)
    in_force = state.rollout.latest_tracks(turn.layout)
    fixed = fixed_devices(turn, {sample.device: sample.is_on for sample in samples})
    lately = {device: fixed.get(device, Fixed()).applied_to(track) for device, track in in_force.items()}
    lately |= {pump: _as_it_ran(telemetry.positions(pump), lately[pump]) for pump in turn.layout.pumps}
    levels, cut_offs = _levels(turn, telemetry, last, start_s), _cut_offs(turn)
    return PlanRequest(
        job=job,
        reasons=tuple(reasons),
        asked_s=now_s,
        start_s=start_s,
        scheme=under_cut_offs(site.scheme, cut_offs) if cut_offs else site.scheme,
        flows=flows,
        tuning=turn.tuning,
        layout=turn.layout,
        levels=levels,
        situation=_situation(turn, flows, levels, lately, start_s),
        fixed=fixed,
        doubts=doubts(turn),
        notices=tuple(state.notices),
        in_force=in_force,
        basis=repr((site.fingerprint, sorted(state.out_of_service))),
        last=last,
        telemetry=telemetry,
        draws=queries.draws(connection, site.id, now_s - _DRAWS_S),
        flows_version=queries.flows_version(connection, site.id),
        weather=WeatherLog.of(queries.document(connection, site.id, WEATHER)).as_weather(),
        cut_offs=cut_offs,
    )


def _cut_offs(turn: Turn) -> dict[str, float]:
    """A node that has its tank's size quite wrong raises an alarm instead."""
    return {
        store.id: full_m3 / store.capacity_m3
        for store in turn.site.scheme.stores
        if (full_m3 := reported_full_m3(turn, store)) is not None and is_plausible(turn.site.scheme, store, full_m3)
    }


def _levels(turn: Turn, telemetry: Telemetry, last: PlanRecord | None, start_s: int) -> dict[str, Level]:
    levels = {}
    for tank in turn.site.scheme.stores:
        times_s, volumes_m3 = telemetry.volumes_m3(tank.id)
        reading = (int(times_s[-1]), float(volumes_m3[-1])) if len(times_s) else None
        curve = last.curves.get(tank.id) if last else None
        levels[tank.id] = level_at(tank, start_s, reading, curve, turn.now_s - turn.tuning.fresh_s)
    return levels


def _as_it_ran(positions: Series, told: Track) -> Track:
    """As the pump was read back, and since its last reading as it has been told."""
    if not len(positions.times_s):
        return told
    last_s = int(positions.times_s[-1])
    changes = np.flatnonzero(np.diff(positions.values, prepend=0))
    edges_s = [*positions.times_s[changes].astype(int).tolist(), last_s]
    return Track.of(zip(edges_s[::2], edges_s[1::2], strict=False), last_s) | told.since(last_s)


def _situation(
    turn: Turn, flows: Flows, levels: Mapping[str, Level], lately: Mapping[str, Track], start_s: int
) -> StagedSituation:
    zone = ZoneInfo(turn.site.scheme.timezone)
    midnight_s = int(datetime.combine(datetime.fromtimestamp(start_s, zone).date(), time(), zone).timestamp())
    spells = {device: track.within(start_s - _RECENT_S, start_s) for device, track in lately.items()}
    for valve, margin_s in turn.layout.margin_s.items():
        # One that has only opened early for an overlap need not stay open.
        spells[valve] = tuple(spell for spell in spells[valve] if spell[0] < start_s - margin_s)
    on = frozenset(device for device, its in spells.items() if its and its[-1][1] == start_s)
    recent_faults = {device for device in turn.state.faults if device in turn.layout.margin_s}
    return StagedSituation(
        volumes_m3={tank: level.volume_m3 for tank, level in levels.items()},
        on=on,
        held_s={device: start_s - its[-1][0 if device in on else 1] for device, its in spells.items() if its},
        starts_today={pump: sum(from_s >= midnight_s for from_s, _ in spells[pump]) for pump in turn.layout.pumps},
        doubtful=doubtful_valves(turn) | (recent_faults if 2 * len(recent_faults) <= len(levels) else set()),
        out_of_service=frozenset(turn.state.out_of_service),
        today=ran(turn.site.scheme, flows, lately, midnight_s, start_s),
    )
