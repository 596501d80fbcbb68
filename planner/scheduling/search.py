"""Simulated annealing over orders of states, each timed by the LP."""

import math
import random
from collections.abc import Iterator, Sequence

import numpy as np

from planner.scheduling.budget import Budget
from planner.scheduling.first_orders import as_solved, at_rest, in_steps, step_length_h
from planner.scheduling.follower import Follower
from planner.scheduling.judge import Judge
from planner.scheduling.moves import Moves, candidates
from planner.scheduling.problem import Problem, Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.states import IDLE
from planner.scheduling.sweeps import Sweeps
from planner.scheduling.timing import Timed

_HOT, _COLD = 2.0, 0.3  # in valve moves
_GIVE_UP_AT = 0.6
_FIRST_ORDERS_PART = 0.05
_SWEEPS_HALF_AT = 40  # tanks
_MOST_TO_PASS_WALLS = 48  # tanks; with more, steps are too slow to find the way back
_ADAPT_EVERY, _ADAPT_PART = 40, 0.01
_SWEEP_FROM = 10


class Search:
    def __init__(self, problem: Problem, relaxed: Relaxed, seed: int, budget: Budget) -> None:
        self.judge = Judge(problem, relaxed, budget)
        self._problem, self._relaxed, self._budget, self._rng = self.judge.problem, relaxed, budget, random.Random(seed)

    def run(self, hints: Sequence[Schedule], *, may_give_up: bool) -> Timed:
        judge, budget = self.judge, self._budget
        current = self._first(hints)
        moves = Moves(self._problem, self._relaxed, judge.move_price, self._rng, budget)
        began, adapted_at, steps = min(budget.progress(), 0.99), 0.0, 0
        self.stats = np.zeros((len(moves.kinds), 3))
        while (progress := budget.progress()) < 1 and (
            judge.has_valid or not may_give_up or progress < max(_GIVE_UP_AT, began + 0.3)
        ):
            steps += 1
            budget.charge(1.5e-4)
            if steps >= _ADAPT_EVERY or (steps >= 5 and progress > adapted_at + _ADAPT_PART):
                current, adapted_at, steps = judge.adapt(current), progress, 0
            kind = self._rng.randrange(len(moves.kinds))
            if (schedule := moves.propose(current, kind)) is None:
                continue
            temperature = judge.move_price * _HOT * (_COLD / _HOT) ** ((progress - began) / (1 - began))
            threshold = judge.score(current) - temperature * math.log(1 - self._rng.random())
            timed = judge.time(schedule, threshold)
            self.stats[kind, 0] += 1
            if timed and judge.score(timed) < threshold:
                self.stats[kind, 1] += 1
                self.stats[kind, 2] += judge.score(timed) < judge.score(current) - judge.move_price / 4
                current = judge.admit(timed)
        return judge.best or current

    def _first(self, hints: Sequence[Schedule]) -> Timed:
        judge, problem = self.judge, self._problem
        timed = [judge.admit(one) for hint in hints if (one := judge.time(hint))]
        is_on_track = judge.has_valid and min(map(judge.score, timed)) < self._relaxed.objective + 0.06
        if problem.tank_count >= _SWEEP_FROM and not is_on_track:
            solved = in_steps(problem, as_solved(problem, self._relaxed), step_length_h(problem, self._relaxed))
            part = problem.tank_count / (problem.tank_count + _SWEEPS_HALF_AT)
            if one := Sweeps(judge, self._relaxed, solved, self._rng, self._budget.part(part)).run():
                if problem.tank_count > _MOST_TO_PASS_WALLS:
                    judge.wall_price = problem.hard_price
                return min([one, judge.best or one], key=judge.score)
        allowance = self._budget.part(_FIRST_ORDERS_PART)
        for schedule in self._first_orders():
            if one := judge.time(schedule):
                timed.append(judge.admit(one))
            if timed and (allowance.is_spent() or self._budget.progress() > _FIRST_ORDERS_PART):
                break
        if not timed:
            problem.rules.loosen()
            return self._first(hints)
        return min(timed, key=judge.score)

    def _first_orders(self) -> Iterator[Schedule]:
        problem, rules, rng = self._problem, self._problem.rules, self._rng
        solved = as_solved(problem, self._relaxed)
        if len(solved.rows) * max(rules.min_slot_h, rules.min_run_h.max() / 2) < rules.length_h / 2:
            yield solved
        rows = candidates(problem, self._relaxed) if problem.states.is_complete else np.array([IDLE])
        for _ in range(12):
            follower = Follower(problem, self._relaxed, rows, rng.uniform(0.05, 0.3), 3 ** rng.uniform(-1.5, 0.5))
            for reluctance in (1, 6, 36, 1e4):
                if (schedule := follower.schedule(reluctance, self._budget)) is None:
                    break
                yield schedule
                spacing = rules.spacing(schedule.rows, schedule.times_h)
                if not spacing or not rules.starts_too_often(spacing.pump_starts, schedule.times_h, schedule.rows[-1]):
                    break
        yield at_rest(problem, self._relaxed)
