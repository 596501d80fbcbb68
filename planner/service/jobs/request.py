"""Gathers a planning job's request from a scheme's state and its history."""

from collections.abc import Mapping, Sequence
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import Connection

from planner.flows.base import Flows
from planner.flows.readings import Series, Telemetry
from planner.forecast.weather import WEATHER, WeatherLog
from planner.scheduling.request import Situation
from planner.scheme.model import DAY_S
from planner.service import queries
from planner.service.control.availability import ForcedState, doubts, fixed_devices, unreliable_valves
from planner.service.control.context import Job, SchemeContext
from planner.service.control.cut_offs import is_plausible, reported_full_m3
from planner.service.control.intervals import IntervalSet
from planner.service.control.reservoir_guard import ran
from planner.service.control.state import Reason
from planner.service.jobs.bands import level_at
from planner.service.jobs.margins import under_cut_offs
from planner.service.jobs.run import PlanRequest
from planner.service.record import Level, PlanRecord

_RECENT_S = 27 * 3600
_DRAWS_S = 12 * 7 * DAY_S


def gather(
    connection: Connection, context: SchemeContext, flows: Flows, job: Job, reasons: Sequence[Reason]
) -> PlanRequest:
    site, state, now_s = context.site, context.state, context.now_s
    start_s = now_s + context.tuning.lead_s
    # A node whose clock runs a little ahead still counts; one that is far ahead does not.
    samples = queries.samples(connection, site, now_s - _RECENT_S, now_s + 4 * context.tuning.clock_error_s)
    telemetry = Telemetry.from_samples(samples)
    last = queries.latest_plan(connection, site.id)
    in_force = state.rollout.latest_tracks(context.layout)
    fixed = fixed_devices(context, {sample.device: sample.is_on for sample in samples})
    lately = {device: fixed.get(device, ForcedState()).applied_to(track) for device, track in in_force.items()}
    lately |= {pump: _as_it_ran(telemetry.positions(pump), lately[pump]) for pump in context.layout.pumps}
    levels, cut_offs = _levels(context, telemetry, last, start_s), _cut_offs(context)
    return PlanRequest(
        job=job,
        reasons=tuple(reasons),
        asked_s=now_s,
        start_s=start_s,
        scheme=under_cut_offs(site.scheme, cut_offs) if cut_offs else site.scheme,
        flows=flows,
        tuning=context.tuning,
        layout=context.layout,
        levels=levels,
        situation=_situation(context, flows, levels, lately, start_s),
        fixed=fixed,
        doubts=doubts(context),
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


def _cut_offs(context: SchemeContext) -> dict[str, float]:
    """A node that has its tank's size quite wrong raises an alarm instead."""
    return {
        store.id: full_m3 / store.capacity_m3
        for store in context.site.scheme.storages
        if (full_m3 := reported_full_m3(context, store)) is not None
        and is_plausible(context.site.scheme, store, full_m3)
    }


def _levels(context: SchemeContext, telemetry: Telemetry, last: PlanRecord | None, start_s: int) -> dict[str, Level]:
    levels = {}
    for tank in context.site.scheme.storages:
        times_s, volumes_m3 = telemetry.volumes_m3(tank.id)
        reading = (int(times_s[-1]), float(volumes_m3[-1])) if len(times_s) else None
        curve = last.curves.get(tank.id) if last else None
        levels[tank.id] = level_at(tank, start_s, reading, curve, context.now_s - context.tuning.fresh_s)
    return levels


def _as_it_ran(positions: Series, told: IntervalSet) -> IntervalSet:
    """As the pump was read back, and since its last reading as it has been told."""
    if not len(positions.times_s):
        return told
    last_s = int(positions.times_s[-1])
    changes = np.flatnonzero(np.diff(positions.values, prepend=0))
    edges_s = [*positions.times_s[changes].astype(int).tolist(), last_s]
    return IntervalSet.of(zip(edges_s[::2], edges_s[1::2], strict=False), last_s) | told.since(last_s)


def _situation(
    context: SchemeContext, flows: Flows, levels: Mapping[str, Level], lately: Mapping[str, IntervalSet], start_s: int
) -> Situation:
    zone = ZoneInfo(context.site.scheme.timezone)
    midnight_s = int(datetime.combine(datetime.fromtimestamp(start_s, zone).date(), time(), zone).timestamp())
    spells = {device: track.within(start_s - _RECENT_S, start_s) for device, track in lately.items()}
    for valve, margin_s in context.layout.margin_s.items():
        # One that has only opened early for an overlap need not stay open.
        spells[valve] = tuple(spell for spell in spells[valve] if spell[0] < start_s - margin_s)
    on = frozenset(device for device, its in spells.items() if its and its[-1][1] == start_s)
    recent_faults = {device for device in context.state.faults if device in context.layout.margin_s}
    return Situation(
        volumes_m3={tank: level.volume_m3 for tank, level in levels.items()},
        on=on,
        held_s={device: start_s - its[-1][0 if device in on else 1] for device, its in spells.items() if its},
        starts_today={pump: sum(from_s >= midnight_s for from_s, _ in spells[pump]) for pump in context.layout.pumps},
        unreliable_valves=unreliable_valves(context)
        | (recent_faults if 2 * len(recent_faults) <= len(levels) else set()),
        out_of_service=frozenset(context.state.out_of_service),
        today=ran(context.site.scheme, flows, lately, midnight_s, start_s),
    )
