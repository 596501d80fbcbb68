"""Orders of states to start the search from, made from the relaxation's answer."""

import numpy as np

from planner.arrays import Floats
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.states import IDLE

_STEPS, _STEPS_PER_TANK = 120, 2.5


def _empty(problem: Problem, relaxed: Relaxed) -> Schedule:
    return Schedule(np.array([IDLE]), problem.edges_h[[0, -1]], relaxed.level[0], relaxed.shares)


def as_solved(problem: Problem, relaxed: Relaxed) -> Schedule:
    """The LP's own states, each followed by the most alike in its period. Only loose switching rules allow it."""
    masks, rows, lengths_h = problem.states.masks, [IDLE], [0.0]

    def unlikeness(row: int, last: int) -> tuple[bool, int, int, int]:
        differing = masks[row] ^ masks[last]
        return (
            (row == IDLE) != (last == IDLE),
            (differing & problem.states.pump_mask).bit_count(),
            differing.bit_count(),
            row,
        )

    for hours in relaxed.hours:
        waiting = set(hours)
        while waiting:
            row = min(waiting, key=lambda row: unlikeness(row, rows[-1]))
            waiting.remove(row)
            rows.append(row)
            lengths_h.append(hours[row])
    return _empty(problem, relaxed).reordered(np.array(rows), np.array(lengths_h))


def in_steps(problem: Problem, schedule: Schedule, step_h: float) -> Schedule:
    """The schedule with no slot shorter than a step: each takes the state at its middle."""
    rules, pump_mask = problem.rules, problem.states.pump_mask
    kinds = np.array([problem.states.masks[row] & pump_mask if row != IDLE else -1 for row in schedule.rows], object)
    cuts_h = rules.zone_edges_h.tolist()
    for time_h in schedule.times_h[1:-1][kinds[1:] != kinds[:-1]]:
        if min(abs(time_h - cut_h) for cut_h in cuts_h) >= max(step_h, rules.min_run_h[-1]):
            cuts_h.append(time_h)
    grid_h = cut_into_steps_h(np.sort(cuts_h), step_h)
    rows = schedule.rows[np.searchsorted(schedule.times_h, (grid_h[:-1] + grid_h[1:]) / 2) - 1]
    for boundary, distance_h in ((rules.before, grid_h[:-1]), (rules.after, rules.length_h - grid_h[1:])):
        if boundary.bits is not None:
            staying = problem.states.find(problem.states.mask_of(problem.states.state_of(boundary.bits)))
            rows[distance_h < boundary.quiet_h.max()] = max(staying, IDLE)
    return schedule.reordered(rows, np.diff(grid_h))


def step_length_h(problem: Problem, relaxed: Relaxed) -> float:
    busy_h = sum(h for hours in relaxed.hours for row, h in hours.items() if row != IDLE)
    return max(
        problem.rules.min_slot_h,
        busy_h / max(_STEPS, _STEPS_PER_TANK * problem.tank_count),
        problem.rules.length_h / 600,
    )


def cut_into_steps_h(cuts_h: Floats, step_h: float) -> Floats:
    pieces = np.maximum(np.diff(cuts_h) / step_h + 1e-9, 1).astype(int)
    return np.append(0, np.cumsum(np.repeat(np.diff(cuts_h) / pieces, pieces)))


def at_rest(problem: Problem, relaxed: Relaxed) -> Schedule:
    """The schedule that pumps as little as the rules allow."""
    rules, states = problem.rules, problem.states
    allowed = rules.allowed(np.arange(len(states)))
    rows, lengths_h = allowed.argmax(axis=0), np.diff(rules.zone_edges_h)
    if rules.before.bits is not None and (quiet_h := min(rules.before.quiet_h.max(), lengths_h[0])):
        going_on = max(states.find(states.mask_of(states.state_of(rules.before.bits))), IDLE)
        rows, lengths_h = np.append(going_on, rows), np.append([quiet_h, lengths_h[0] - quiet_h], lengths_h[1:])
    return _empty(problem, relaxed).reordered(rows, lengths_h)
