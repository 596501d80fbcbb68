"""Simulated annealing over orders of states, each timed by the LP."""

import math
import random
from collections.abc import Iterator, Sequence

from dataclasses import replace
import numpy as np

from planner.arrays import Floats
from planner.scheduling.budget import Budget
from planner.scheduling.course import TOLERANCE
from planner.scheduling.first_orders import Follower, as_solved, at_rest
from planner.scheduling.moves import Moves, candidates
from planner.scheduling.problem import Problem, Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.states import IDLE
from planner.scheduling.timing import Timed, Timing

_MOVE_PRICE = 1e-4
_HOT, _COLD = 2.0, 0.3
_FIRST_STRICTNESS = 0.3
_RADIUS = 2.0
_UP, _DOWN, _DOWN2, _LEAST = 1.15, 1.15, 1.03, 0.01
_PUMP_MOVE_WEIGHT = 1.5
_GIVE_UP_AT = 0.4


class Search:
    def __init__(self, problem: Problem, relaxed: Relaxed, seed: int, budget: Budget) -> None:
        water = relaxed.prices.water
        problem = replace(problem, end_value=water[-1].clip(-problem.hard_price/2, problem.hard_price/2) * ~problem.levels.end_is_soft)
        self._problem, self._relaxed, self._budget = problem, relaxed, budget
        self._rng, self._timing = random.Random(seed), Timing(problem, budget)
        self.move_price = _MOVE_PRICE
        self._strictest = problem.hard_price
        self._unit_price = np.maximum(np.abs(water).mean(axis=0), problem.water_value / 2)
        self._strictness = np.minimum(self._unit_price * _FIRST_STRICTNESS, problem.hard_price)
        self.best: Timed | None = None

    def score(self, timed: Timed, strictness: Floats) -> float:
        return timed.course.merit(strictness) + self._moves_price(timed.spacing.valve_moves, timed.spacing.pump_moves)

    def _moves_price(self, valve_moves: int, pump_moves: int) -> float:
        return self.move_price * (valve_moves + _PUMP_MOVE_WEIGHT * pump_moves)

    def rank(self, timed: Timed) -> tuple[bool, float]:
        return not timed.course.is_valid, self.score(
            timed, self._strictness if timed.course.is_valid else self._strictest
        )

    def run(self, hints: Sequence[Schedule], may_give_up: bool) -> Timed:
        current = self._first(hints)
        moves = Moves(self._problem, self._relaxed, self.move_price, self._rng)
        self.stats = np.zeros((len(moves.kinds), 3))
        steps = 0
        while (progress := self._budget.progress()) < 1:
            assert self.best
            if may_give_up and progress > _GIVE_UP_AT and not self.best.course.is_valid:
                break
            steps += 1
            self._budget.charge(1.5e-4)
            if steps % 40 == 0:
                current = self._adapt(current)
            kind = self._rng.randrange(len(moves.kinds))
            schedule = moves.propose(current, kind)
            if schedule is None:
                continue
            temperature = self.move_price * _HOT * (_COLD / _HOT) ** progress
            threshold = self.score(current, self._strictness) - temperature * math.log(1 - self._rng.random())
            timed = self._try(schedule, threshold)
            self.stats[kind, 0] += 1
            if timed and self.score(timed, self._strictness) < threshold:
                self.stats[kind, 1] += 1
                self.stats[kind, 2] += (
                    self.score(timed, self._strictness) < self.score(current, self._strictness) - self.move_price / 4
                )
                current = self._accept(timed)
        assert self.best
        self.steps = steps
        return self.best

    def _radius_h(self, schedule: Schedule) -> float:
        return min(max(_RADIUS * self._problem.rules.length_h / len(schedule.rows), 0.25), 3.0)

    def _try(self, schedule: Schedule, threshold: float) -> Timed | None:
        tanks = self._problem.tank_count
        switched = self._problem.rules.switchings(schedule.rows).sum(axis=0)
        good_enough = threshold - self._moves_price(switched[:tanks].sum(), switched[tanks:].sum())
        if good_enough < self._relaxed.bound and self._problem.states.is_complete:
            return None
        return self._timing.improve(schedule, self._strictness, self._radius_h(schedule), good_enough, rounds=4)

    def _accept(self, timed: Timed) -> Timed:
        """Drops slots that the LP has emptied, and keeps the schedule if it is the best yet, or can be mended to be."""
        schedule = timed.schedule
        if (np.diff(schedule.times_h) < 1e-7).any():
            shorter = schedule.reordered(schedule.rows, np.diff(schedule.times_h))
            timed = self._timing.improve(shorter, self._strictness, 0.1, rounds=2) or timed
        mended: Timed | None = timed
        if not timed.course.is_valid and (
            self.best is None or (False, self.score(timed, self._strictness)) < self.rank(self.best)
        ):
            good_enough = np.inf
            if self.best and self.best.course.is_valid:
                good_enough = self.rank(self.best)[1] - self._moves_price(
                    timed.spacing.valve_moves, timed.spacing.pump_moves
                )
            mended = self._timing.improve(timed.schedule, self._strictest, self._radius_h(schedule) / 2, good_enough)
        for one in (timed, mended):
            if one and (self.best is None or self.rank(one) < self.rank(self.best)):
                self.best = one
        return timed

    def _adapt(self, current: Timed) -> Timed:
        """The walls are soft enough to pass through, and harden while the search stays outside them."""
        factor = np.where(current.course.breach > TOLERANCE, _UP, 1 / _DOWN if current.course.is_valid else 1 / _DOWN2)
        self._strictness = np.clip(self._strictness * factor, self._unit_price * _LEAST, self._strictest)
        again = self._timing.improve(current.schedule, self._strictness, self._radius_h(current.schedule) / 2)
        if again and self.score(again, self._strictness) < self.score(current, self._strictness):
            return self._accept(again)
        return current

    def _first(self, hints: Sequence[Schedule]) -> Timed:
        timed: list[Timed] = []
        for schedule in self._first_orders(hints):
            if one := self._timing.improve(schedule, self._strictness, self._radius_h(schedule)):
                timed.append(self._accept(one))
            if timed and self._budget.progress() > 0.08:
                break
        if not timed:
            self._problem.rules.loosen()
            return self._first(hints)
        return min(timed, key=lambda one: self.score(one, self._strictness))

    def _first_orders(self, hints: Sequence[Schedule]) -> Iterator[Schedule]:
        problem, rules = self._problem, self._problem.rules
        yield from hints
        solved = as_solved(problem, self._relaxed)
        if len(solved.rows) * max(rules.min_slot_h, rules.min_run_h.max() / 2) < rules.length_h / 2:
            yield solved
        rows = candidates(problem, self._relaxed) if problem.states.is_complete else np.array([IDLE])
        for _ in range(12):
            follower = Follower(
                problem, self._relaxed, rows, self._rng.uniform(0.05, 0.3), 3 ** self._rng.uniform(-1.5, 0.5)
            )
            for reluctance in (1, 4, 16, 64, 1e4):
                schedule = follower.schedule(reluctance, self._budget)
                spacing = rules.spacing(schedule.rows, schedule.times_h)
                if not spacing or not rules.starts_too_often(spacing.pump_starts, schedule.times_h, schedule.rows[-1]):
                    break
            yield schedule
        yield at_rest(problem, self._relaxed)
