"""Levels: where a plan starts from, where it should lead, and how far a tank may stray before its node reports it."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from agent.protocol.schedule import Band
from planner.arrays import Floats, Ints
from planner.flows.base import Flows, known_states
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.scheduler import Scheduler
from planner.scheme.horizon import Horizon
from planner.scheme.model import Control, Reservoir, Scheme, Tank
from planner.service.control.intervals import NEVER, IntervalSet, OnTimes
from planner.service.control.state import ReckonedLevel
from planner.service.record import Curve, Level
from planner.settings import PlanningSettings

_UNKNOWN_LEVEL = 0.4
_NARROWEST_BAND = 0.06  # of capacity, each way: several times a sensor's noise
_WIDEST_EXCESS, _BALL_VALVE_CLOSES = 0.5, 0.92
_CURVE_TOLERANCE, _BAND_TOLERANCE = 0.003, 0.015
_BAND_STEP_S = 600
_CURVE_STEP_S = 1800.0  # a level is held at empty or full only at a step, so this is how late a curve may get there


def level_at(
    tank: Tank,
    time_s: int,
    reading: tuple[int, float] | None,
    curve: Curve | None,
    fresh_from_s: float,
    reckoned: ReckonedLevel | None = None,
) -> Level:
    """The last reading, or what was reckoned after it, moved on by as much as the plan in force has moved the level."""
    if reckoned and (reading is None or reading[0] < reckoned.time_s):
        moved = level_at(tank, time_s, (reckoned.time_s, reckoned.volume_m3), curve, fresh_from_s)
        return replace(level_at(tank, time_s, reading, curve, fresh_from_s), volume_m3=moved.volume_m3)
    if reading is None:
        volume_m3 = curve.at(time_s) if curve else _UNKNOWN_LEVEL * tank.capacity_m3
        return Level(min(max(volume_m3, 0.0), tank.capacity_m3), is_estimated=True)
    read_s, read_m3 = reading
    volume_m3 = read_m3
    if curve and read_s >= min(curve.times_s[0], fresh_from_s):
        volume_m3 += curve.at(time_s) - curve.at(read_s)
    elif curve:  # that plan already started from this reading
        volume_m3 = curve.at(time_s)
    max_m3 = min(max(tank.capacity_m3, read_m3), 1.1 * tank.capacity_m3)
    return Level(min(max(volume_m3, 0.0), max_m3), read_s < fresh_from_s, read_s)


def curves_of(
    scheme: Scheme,
    flows: Flows,
    scheduler: Scheduler,
    on_times: OnTimes,
    start_s: int,
    parts: Sequence[tuple[Horizon, Plan]],
) -> dict[str, Curve]:
    """The levels to expect from plans that follow one another, with valve overlaps and villages drawing in full."""
    first_m3 = np.array([parts[0][1].initial_m3.get(storage.id, 0.0) for storage in scheme.storages])
    times_s, rises_m3 = [np.array([start_s], float)], []
    for horizon, plan in parts:
        slots = _slots_as_run(scheme, plan, on_times, start_s, flows)
        as_run = replace(plan, slots=slots, served_fraction=1.0, shares={})
        stepped = horizon.cut_at(np.arange(0, horizon.length_s, _CURVE_STEP_S))
        part_s, part_m3 = scheduler.volumes_m3(as_run, stepped)
        times_s.append(start_s + part_s[1:])
        rises_m3.append(np.diff(part_m3, axis=0))
        start_s += plan.length_s
    max_m3 = np.maximum(first_m3, [tank.capacity_m3 for tank in scheme.storages])
    levels_m3 = accumulate(np.vstack(rises_m3), lambda m3, rise: np.clip(m3 + rise, 0, max_m3), initial=first_m3)
    all_s, first = np.unique(np.rint(np.concatenate(times_s)), return_index=True)
    all_m3 = np.array(list(levels_m3))[first]
    return {tank.id: _curve_of(tank, all_s, all_m3[:, index]) for index, tank in enumerate(scheme.storages)}


def _slots_as_run(scheme: Scheme, plan: Plan, on_times: OnTimes, start_s: int, flows: Flows) -> tuple[Slot, ...]:
    """The plan's slots with the overlaps in them, as far as the flows of those states are known."""
    is_known, end_s = known_states(flows), start_s + plan.length_s
    edges_s = {edge for times in on_times.values() for interval in times.within(start_s, end_s) for edge in interval}
    ordered_s = sorted(edges_s | {start_s, *(start_s + slot.end_s for slot in plan.slots)})
    slots = []
    for from_s, to_s in pairwise(ordered_s):
        on = frozenset(device for device, times in on_times.items() if times.is_on(from_s))
        on = on if is_known(on - scheme.upstream.switched) else plan.on_at(from_s - start_s)
        slots.append(Slot(from_s - start_s, to_s - start_s, on))
    return tuple(slots)


def _curve_of(tank: Tank, times_s: Floats, volumes_m3: Floats) -> Curve:
    kept = _corners(times_s, volumes_m3[:, None], _CURVE_TOLERANCE * tank.capacity_m3)
    return Curve(tuple(np.rint(times_s[kept]).astype(int).tolist()), tuple(_rounded(tank, volumes_m3[kept]).tolist()))


def band_of(
    tank: Tank,
    curve: Curve,
    end_s: int,
    planning: PlanningSettings,
    late_s: int = 0,
    has_staff: bool = False,
    alone: IntervalSet = NEVER,
) -> Band:
    """The levels outside which the tank's node asks for a replan.

    A shortfall matters only if it would soon take half of the tank's reserve. An excess matters little, as the node
    shuts its valve at full. Where nothing shuts by itself, the band also keeps the tank from filling. So it does
    before the times at which the tank is `alone` in giving a pump a path, as a ball valve may shut sooner.
    A rise that is up to `late_s` late is no shortfall.
    """
    times_s = np.append(np.arange(curve.times_s[0], end_s, _BAND_STEP_S), end_s).astype(float)
    # It may take hours to make good a shortfall before a peak that outruns the inflow, so that looks twice as far.
    ahead_s = np.arange(0, 2 * planning.look_ahead_s + 1, _BAND_STEP_S)
    coming_m3 = np.interp(times_s[:, None] + ahead_s, curve.times_s, curve.volumes_m3)
    highest_m3 = coming_m3[:, ahead_s <= planning.look_ahead_s].max(axis=1)
    low_level = max(planning.dry_level, (planning.dry_level + (tank.min_level or 0)) / 2)
    if has_staff:  # such plans dip into the reserve to save turns, and every replan changes a person's day
        low_level = min(low_level, 2 * planning.dry_level)
    planned_m3, capacity_m3 = coming_m3[:, 0], tank.capacity_m3
    spare_m3 = np.maximum(coming_m3.min(axis=1) - low_level * capacity_m3, _NARROWEST_BAND * capacity_m3)
    room_m3 = np.maximum((1 - planning.dry_level) * capacity_m3 - highest_m3, _NARROWEST_BAND * capacity_m3)
    if is_turned := tank.control in (Control.HAND, Control.RADIO):
        room_m3 += planning.dry_level * capacity_m3  # a replan changes a person's day, so it waits for the very brim
    excess_m3 = np.where(is_turned or isinstance(tank, Reservoir), room_m3, _WIDEST_EXCESS * capacity_m3)
    for from_s, to_s in alone.within(int(times_s[0]), end_s):
        top_m3 = max(curve.at(from_s), curve.at(to_s))
        left_m3 = max(_BALL_VALVE_CLOSES * capacity_m3 - top_m3, _NARROWEST_BAND * capacity_m3)
        is_near = (times_s > from_s - planning.look_ahead_s) & (times_s < to_s)
        excess_m3 = np.where(is_near, np.minimum(excess_m3, left_m3), excess_m3)
    late_m3 = np.minimum(planned_m3, np.interp(times_s - late_s, curve.times_s, curve.volumes_m3))
    limits_m3 = np.column_stack([late_m3 - spare_m3, planned_m3 + excess_m3])
    limits_m3 = np.clip(limits_m3, -capacity_m3, 1.1 * capacity_m3)
    kept = _corners(times_s, limits_m3, _BAND_TOLERANCE * capacity_m3)
    rows = zip(times_s[kept].tolist(), _rounded(tank, limits_m3[kept]).tolist(), strict=True)
    return Band(points=tuple((int(time_s), low_m3, high_m3) for time_s, (low_m3, high_m3) in rows))


def _rounded(tank: Tank, volumes_m3: Floats) -> Floats:
    return np.round(volumes_m3, 3 - int(np.floor(np.log10(tank.capacity_m3))))


def _corners(times_s: Floats, values: Floats, tolerance: float) -> Ints:
    """The few points whose straight lines stay within the tolerance of them all (Douglas and Peucker)."""
    kept, spans = [0, len(times_s) - 1], [(0, len(times_s) - 1)]
    while spans:
        first, last = spans.pop()
        if last - first < 2:
            continue
        share = (times_s[first:last] - times_s[first]) / (times_s[last] - times_s[first])
        rise = share[:, None] * (values[last] - values[first])
        errors = np.abs(values[first:last] - values[first] - rise).max(axis=1)
        if errors.max() > tolerance:
            worst = first + int(errors.argmax())
            kept.append(worst)
            spans += [(first, worst), (worst, last)]
    return np.unique(kept)
