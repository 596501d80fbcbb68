"""The schedule that the annealing starts from."""

import itertools
import random
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.bound.pricing import candidates
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.problem import Schedule
from planner.scheduling.valves.search.beam import Beam, BeamWeights
from planner.scheduling.valves.search.coordinate_descent import CoordinateDescent
from planner.scheduling.valves.search.first_orders import as_solved, at_rest, in_steps, step_length_h
from planner.scheduling.valves.search.scoring import Scorer
from planner.scheduling.valves.search.timing_lp import Timed

_SWEEPS_FROM_TANKS = 10
_SWEEPS_GET_HALF_AT_TANKS = 40
_MAX_TANKS_TO_CROSS_LIMITS = 48  # with more, steps are too slow to find the way back
_MIN_AIM = 0.975
_FIRM = 5.0  # times the first penalty weights
_ON_TRACK = 0.06  # above the LP: an earlier plan this good is not worth starting afresh from
_BEAM_STATES, _MAX_BEAMS = 80, 30
_BEAMS_PART, _BEAMS_PART_WHEN_SHORT = 0.1, 0.35
_BEAM_CELLS_A_SECOND = 1.5e5  # width x states x tanks, such that about three beams fit their part


def initial_solution(
    scorer: Scorer, relaxed: Relaxed, hints: Sequence[Schedule], rng: random.Random, budget: Budget
) -> Timed:
    """There always is one, if need be with the switching limits set aside."""
    problem, rules = scorer.problem, scorer.problem.rules
    if problem.has_valid_hint and (held := scorer.timing.improve(hints[0], problem.hard_price, 0.05)):
        scorer.admit(held)
    solved = as_solved(problem, relaxed)
    has_room = len(solved.rows) * max(rules.min_slot_h, rules.min_run_h.max() / 2) < rules.length_h / 2
    timed = [scorer.admit(one) for schedule in [*hints, *[solved] * int(has_room)] if (one := scorer.time(schedule))]
    if not timed and scorer.best:  # the hint is valid only at the hard price
        timed = [scorer.best]
    is_on_track = scorer.has_valid and min(map(scorer.score, timed)) < relaxed.objective + _ON_TRACK
    should_sweep = problem.tank_count >= _SWEEPS_FROM_TANKS and problem.states.has_neighbours and not is_on_track
    if should_sweep:
        stepped = in_steps(problem, solved, step_length_h(problem, relaxed))
        if swept := _swept(scorer, relaxed, stepped, rng, budget):
            return swept
    if not (should_sweep and problem.has_valid_hint and timed):  # beams are slow there, and seldom legal
        timed += [scorer.admit(one) for one in _from_beams(scorer, relaxed, rng, budget)]
    if not timed and (one := scorer.time(at_rest(problem, relaxed))):
        timed.append(scorer.admit(one))
    if not timed:
        rules.loosen()
        return initial_solution(scorer, relaxed, hints, rng, budget)
    if not problem.shares.are_fixed:
        scorer.penalty_weight = scorer.penalty_weight * _FIRM
    best = min(timed, key=scorer.score)
    return (_swept(scorer, relaxed, best.schedule, rng, budget) if should_sweep else None) or best


def _swept(scorer: Scorer, relaxed: Relaxed, schedule: Schedule, rng: random.Random, budget: Budget) -> Timed | None:
    tanks = scorer.problem.tank_count
    part = budget.part(tanks / (tanks + _SWEEPS_GET_HALF_AT_TANKS))
    if (last := CoordinateDescent(scorer, relaxed, schedule, rng, part).run()) is None:
        return None
    if tanks > _MAX_TANKS_TO_CROSS_LIMITS:
        scorer.penalty_weight = scorer.problem.hard_price
    return min([last, scorer.best or last], key=scorer.score)


def _from_beams(scorer: Scorer, relaxed: Relaxed, rng: random.Random, budget: Budget) -> Iterator[Timed]:
    problem, began, has_found = scorer.problem, budget.progress(), False
    rows = candidates(problem, relaxed.prices)[:_BEAM_STATES]
    part = _BEAMS_PART if problem.shares.are_fixed else _BEAMS_PART_WHEN_SHORT
    seconds = part * min(budget.work_s, 1.5 * budget.seconds_left())
    width = int(min(max(_BEAM_CELLS_A_SECOND * seconds / len(rows) / problem.tank_count, 8), 1500))
    for done in range(_MAX_BEAMS):
        weights = BeamWeights(
            move_price=scorer.move_price * 2 ** rng.uniform(-1.5, 1),
            hard_limit=2 ** rng.uniform(-1, 1.5),
            stray=0.15 * 3 ** rng.uniform(-1, 1),
            trust=rng.uniform(0 if problem.levels.start is None else 0.25, 0.6),
        )
        # The LP's share is seldom within reach of whole slots, and a beam that aims at it breaks the range.
        aim = replace(relaxed, shares=np.maximum(relaxed.shares * rng.uniform(_MIN_AIM, 1), problem.shares.least))
        schedules = Beam(problem, aim, rows, weights, budget).schedules(width)
        for schedule in itertools.islice(schedules, 0, width // 8 + 1, width // 32 + 1):
            if timed := scorer.timing.improve(schedule, scorer.penalty_weight * _FIRM, scorer.radius_h(schedule)):
                has_found = True
                yield timed
        if (has_found or done >= 3) and budget.progress() > began + part:
            return
