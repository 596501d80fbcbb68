"""Builds a planning job's request from a scheme's state and its history."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, time
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import Connection

from planner.flows.base import Flows, known_states
from planner.flows.readings import Series, Telemetry
from planner.forecast.weather import WEATHER, WeatherLog
from planner.scheduling.plan import Slot
from planner.scheduling.request import Situation
from planner.scheduling.topology import slots_of
from planner.scheme.model import DAY_S, Control, Scheme
from planner.service import queries
from planner.service.control import positions
from planner.service.control.availability import (
    ForcedState,
    forced_states,
    uncertainty_of,
    unreliable_pumps,
    unreliable_valves,
)
from planner.service.control.context import Job, SchemeContext
from planner.service.control.cut_offs import is_plausible, reported_full_m3
from planner.service.control.diagnoses import jammed_valves
from planner.service.control.intervals import IntervalSet, OnTimes
from planner.service.control.state import Reason, TaskStage
from planner.service.jobs.bands import level_at
from planner.service.jobs.cuts import usual_cuts
from planner.service.jobs.inputs import PlanRequest
from planner.service.jobs.margins import under_cut_offs
from planner.service.record import Level, PlanRecord

_RECENT_S = 27 * 3600
_TRIES_S = 120  # longer than a pump runs before its guard finds no flow
_MOST_DOUBT = 0.15  # of capacity
_DRAWS_S = 12 * 7 * DAY_S


def build_request(
    connection: Connection, context: SchemeContext, flows: Flows, job: Job, reasons: Sequence[Reason]
) -> PlanRequest:
    site, state, now_s = context.site, context.state, context.now_s
    start_s = now_s + context.settings.lead_s
    # A node whose clock runs a little ahead still counts; one that is far ahead does not.
    telemetry = queries.telemetry(connection, site, now_s - _RECENT_S, now_s + 4 * context.settings.clock_error_s)
    last, watch = queries.latest_plan(connection, site.id), queries.watch(connection, site.id)
    in_force = positions.in_force(context)
    seen_on = telemetry.last_positions()
    forced, jammed = forced_states(context, seen_on), _jammed(context, seen_on)
    planned = {device: forced.get(device, ForcedState()).applied_to(times) for device, times in in_force.items()}
    levels, cut_offs = _levels(context, telemetry, last, start_s), _cut_offs(context)
    return PlanRequest(
        job=job,
        reasons=tuple(reasons),
        asked_s=now_s,
        start_s=start_s,
        scheme=under_cut_offs(site.scheme, cut_offs) if cut_offs else site.scheme,
        flows=flows,
        settings=context.settings,
        layout=context.layout,
        levels=levels,
        situation=_situation(context, flows, telemetry, levels, planned, jammed, start_s),
        forced=forced,
        uncertainty=uncertainty_of(context),
        announcements=tuple(state.announcements),
        in_force=in_force,
        basis=repr((site.fingerprint, sorted(state.out_of_service), *sorted(jammed.items()))),
        last=last,
        telemetry=telemetry,
        draws=queries.draws(connection, site.id, now_s - _DRAWS_S),
        flows_version=queries.flows_version(connection, site.id),
        weather=WeatherLog.of(queries.document(connection, site.id, WEATHER)).as_weather(),
        cut_offs=cut_offs,
        diagnoses=watch.diagnoses,
        watched_m3={tank: volume_m3 for tank, (volume_m3, _) in watch.levels.items()},
        jammed=jammed,
        unreliable_pumps=unreliable_pumps(context),
        cuts=usual_cuts(connection, context),
        unconfirmed=tuple(_unconfirmed(context, telemetry)),
    )


def _unconfirmed(context: SchemeContext, telemetry: Telemetry) -> Iterator[tuple[float, float]]:
    """From the release of each missed task until its device was next reported."""
    for task in context.state.tasks:
        is_missed = task.stage == TaskStage.MISSED or (task.is_pending and task.is_overdue)
        if is_missed and task.ready_s and task.device in context.site.tasked:
            later_s = (time_s for time_s in telemetry.reported.get(task.device, ()) if time_s > task.ready_s)
            yield task.ready_s, min(later_s, default=np.inf)


def _jammed(context: SchemeContext, seen_on: Mapping[str, bool | None]) -> dict[str, bool]:
    """The valves that the estimator finds stuck, and those that their nodes find stuck open."""
    failed = [valve for valve, fault in context.state.faults.items() if not context.is_due(fault.until_s)]
    failed = [valve for valve in failed if valve not in context.site.tasked]  # a turn that failed is only put off
    return jammed_valves(context) | {
        valve: True for valve in failed if valve in context.site.scheme.tank_ids and seen_on.get(valve)
    }


def _cut_offs(context: SchemeContext) -> dict[str, float]:
    """The share of its capacity at which each node takes its tank for full. An implausible one is left out."""
    return {
        storage.id: full_m3 / storage.capacity_m3
        for storage in context.site.scheme.storages
        if (full_m3 := reported_full_m3(context, storage)) is not None
        and is_plausible(context.site.scheme, storage, full_m3)
    }


def _levels(context: SchemeContext, telemetry: Telemetry, last: PlanRecord | None, start_s: int) -> dict[str, Level]:
    levels = {}
    for tank in context.site.scheme.storages:
        times_s, volumes_m3 = telemetry.volumes_m3(tank.id)
        reading = (int(times_s[-1]), float(volumes_m3[-1])) if len(times_s) else None
        curve = last.curves.get(tank.id) if last else None
        fresh_from_s, reckoned = context.now_s - context.settings.fresh_s, context.state.reckoned.get(tank.id)
        levels[tank.id] = level = level_at(tank, start_s, reading, curve, fresh_from_s, reckoned)
        if reckoned and level.is_estimated and tank.control == Control.FLOAT:  # to guess low is safe behind a float
            doubt_m3 = min(reckoned.error_m3, _MOST_DOUBT * tank.capacity_m3)
            levels[tank.id] = replace(level, volume_m3=max(level.volume_m3 - doubt_m3, 0))
    return levels


def _as_read(read: Series, planned: IntervalSet) -> IntervalSet:
    """When a device was on by its readings, and since the last of them as planned."""
    if not len(read.times_s):
        return planned
    last_s = int(read.times_s[-1])
    changes = np.flatnonzero(np.diff(read.values, prepend=0))
    edges_s = [*read.times_s[changes].astype(int).tolist(), last_s]
    return IntervalSet.of(zip(edges_s[::2], edges_s[1::2], strict=False), last_s) | planned.since(last_s)


def _runs(telemetry: Telemetry, pump: str, planned: IntervalSet) -> IntervalSet:
    """When a pump ran, or would have but for its node's guards.

    So a restart after a trip or a power cut is neither a new start nor held back by the pump's least rest.
    """
    read, holds = telemetry.positions(pump), telemetry.holds(pump)
    is_held = np.isin(read.times_s, holds.times_s[holds.values == 1])
    return _as_read(Series(read.times_s, np.maximum(read.values, is_held)), planned)


def _situation(
    context: SchemeContext,
    flows: Flows,
    telemetry: Telemetry,
    levels: Mapping[str, Level],
    planned: OnTimes,
    jammed: Mapping[str, bool],
    start_s: int,
) -> Situation:
    zone, pumps = ZoneInfo(context.site.scheme.timezone), context.layout.pumps
    midnight_s = int(datetime.combine(datetime.fromtimestamp(start_s, zone).date(), time(), zone).timestamp())
    # Timelines keep only the last hour, so the rest of the day is known only from the readings.
    actual = {device: _as_read(telemetry.positions(device), times) for device, times in planned.items()}
    intervals = {pump: _runs(telemetry, pump, planned[pump]).within(start_s - _RECENT_S, start_s) for pump in pumps}
    starts = {
        pump: sum(
            # A run that moved no water, as into a dead supply, is not one of the day's starts.
            from_s >= midnight_s
            and (to_s == start_s or any(b - a > _TRIES_S for a, b in actual[pump].within(from_s, to_s)))
            for from_s, to_s in intervals[pump]
        )
        for pump in pumps
    }
    for valve in context.site.scheme.worked_by(Control.RADIO):
        starts[valve] = sum(from_s >= midnight_s for from_s, _ in actual[valve].within(midnight_s - 1, start_s))
    for valve, margin_s in context.layout.margin_s.items():
        # One that has only opened early for an overlap need not stay open.
        recent = planned[valve].within(start_s - _RECENT_S, start_s)
        intervals[valve] = tuple((from_s, to_s) for from_s, to_s in recent if from_s < start_s - margin_s)
    on = frozenset(device for device, its in intervals.items() if its and its[-1][1] == start_s)
    recent_faults = {device for device in context.state.faults if device in context.layout.margin_s}
    recent_faults -= {*context.site.tasked}  # a turn that failed leaves its valve where it is known to be
    if 2 * len(recent_faults) > len(levels):  # distrusting most valves would leave villages dry
        recent_faults = set()
    return Situation(
        volumes_m3={tank: level.volume_m3 for tank, level in levels.items()},
        on=on,
        held_s={device: start_s - its[-1][0 if device in on else 1] for device, its in intervals.items() if its},
        starts_today=starts,
        unreliable_valves=unreliable_valves(context) | recent_faults,
        out_of_service=frozenset(context.state.out_of_service) | {valve for valve in jammed if not jammed[valve]},
        today=_slots_run(context.site.scheme, flows, actual, midnight_s, start_s),
        in_force=_slots_in_force(context, start_s),
    )


def _slots_in_force(context: SchemeContext, start_s: int) -> tuple[Slot, ...]:
    """So that a replan keeps to the turns that are already listed."""
    if not context.site.tasked or not (on_times := context.state.plan_on_times):
        return ()
    end_s = start_s + DAY_S
    slots = slots_of({device: times.within(start_s, end_s) for device, times in on_times.items()}, start_s, end_s)
    return tuple(Slot(one.start_s - start_s, one.end_s - start_s, one.on) for one in slots)


def _slots_run(scheme: Scheme, flows: Flows, actual: OnTimes, start_s: int, end_s: int) -> tuple[Slot, ...]:
    """For the daily limits of sources and stations. Where a state's flows are not known, only the stations count."""
    if not scheme.upstream or end_s <= start_s:
        return ()
    is_known, lifts = known_states(flows), scheme.upstream.switched
    slots = slots_of({device: times.within(start_s, end_s) for device, times in actual.items()}, start_s, end_s)
    return tuple(one if is_known(one.on - lifts) else Slot(one.start_s, one.end_s, one.on & lifts) for one in slots)
