"""The schedule that the annealing starts from."""

import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from planner.scheduling.beam import Beam, Style
from planner.scheduling.budget import Budget
from planner.scheduling.first_orders import as_solved, at_rest, in_steps, step_length_h
from planner.scheduling.judge import Judge
from planner.scheduling.pricing import candidates
from planner.scheduling.problem import Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.sweeps import Sweeps
from planner.scheduling.timing import Timed

_SWEEPS_FROM_TANKS = 10
_SWEEPS_GET_HALF_AT_TANKS = 40
_MOST_TANKS_TO_PASS_WALLS = 48  # with more, steps are too slow to find the way back
_LEAST_AIM = 0.975
_FIRM = 5.0  # times the first price of the walls
_ON_TRACK = 0.06  # above the LP: an earlier plan this good is not worth starting afresh from
_BEAM_STATES, _MOST_BEAMS = 80, 30
_BEAMS_PART, _BEAMS_PART_WHEN_SHORT = 0.1, 0.35
_BEAM_CELLS_A_SECOND = 1.5e5  # width x states x tanks, such that about three beams fit their part


def opening(judge: Judge, relaxed: Relaxed, hints: Sequence[Schedule], rng: random.Random, budget: Budget) -> Timed:
    """There always is one, if need be with the switching limits set aside."""
    problem, rules = judge.problem, judge.problem.rules
    solved = as_solved(problem, relaxed)
    has_room = len(solved.rows) * max(rules.min_slot_h, rules.min_run_h.max() / 2) < rules.length_h / 2
    timed = [judge.admit(one) for schedule in [*hints, *[solved] * int(has_room)] if (one := judge.time(schedule))]
    is_on_track = judge.has_valid and min(map(judge.score, timed)) < relaxed.objective + _ON_TRACK
    should_sweep = problem.tank_count >= _SWEEPS_FROM_TANKS and problem.states.has_neighbours and not is_on_track
    if should_sweep:
        stepped = in_steps(problem, solved, step_length_h(problem, relaxed))
        if swept := _swept(judge, relaxed, stepped, rng, budget):
            return swept
    timed += [judge.admit(one) for one in _from_beams(judge, relaxed, rng, budget)]
    if not timed and (one := judge.time(at_rest(problem, relaxed))):
        timed.append(judge.admit(one))
    if not timed:
        rules.loosen()
        return opening(judge, relaxed, hints, rng, budget)
    if not problem.shares.are_fixed:
        judge.wall_price = judge.wall_price * _FIRM
    best = min(timed, key=judge.score)
    return (_swept(judge, relaxed, best.schedule, rng, budget) if should_sweep else None) or best


def _swept(judge: Judge, relaxed: Relaxed, schedule: Schedule, rng: random.Random, budget: Budget) -> Timed | None:
    tanks = judge.problem.tank_count
    part = budget.part(tanks / (tanks + _SWEEPS_GET_HALF_AT_TANKS))
    if (last := Sweeps(judge, relaxed, schedule, rng, part).run()) is None:
        return None
    if tanks > _MOST_TANKS_TO_PASS_WALLS:
        judge.wall_price = judge.problem.hard_price
    return min([last, judge.best or last], key=judge.score)


def _from_beams(judge: Judge, relaxed: Relaxed, rng: random.Random, budget: Budget) -> Iterator[Timed]:
    problem, began, has_found = judge.problem, budget.progress(), False
    rows = candidates(problem, relaxed.prices)[:_BEAM_STATES]
    part = _BEAMS_PART if problem.shares.are_fixed else _BEAMS_PART_WHEN_SHORT
    seconds = part * min(budget.work_s, 1.5 * budget.seconds_left())
    width = int(min(max(_BEAM_CELLS_A_SECOND * seconds / len(rows) / problem.tank_count, 8), 1500))
    for done in range(_MOST_BEAMS):
        style = Style(
            move_price=judge.move_price * 2 ** rng.uniform(-1.5, 1),
            wall=2 ** rng.uniform(-1, 1.5),
            stray=0.15 * 3 ** rng.uniform(-1, 1),
            trust=rng.uniform(0 if problem.levels.start is None else 0.25, 0.6),
        )
        # The LP's share is seldom within reach of whole slots, and a beam that aims at it breaks the range.
        aim = replace(relaxed, shares=np.maximum(relaxed.shares * rng.uniform(_LEAST_AIM, 1), problem.shares.least))
        schedules = Beam(problem, aim, rows, style, budget).schedules(width)
        for schedule in itertools.islice(schedules, 0, width // 8 + 1, width // 32 + 1):
            if timed := judge.timing.improve(schedule, judge.wall_price * _FIRM, judge.radius_h(schedule)):
                has_found = True
                yield timed
        if (has_found or done >= 3) and budget.progress() > began + part:
            return
