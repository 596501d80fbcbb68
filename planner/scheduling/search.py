"""Simulated annealing over orders of states, each timed by the LP."""

import math
import random
from collections.abc import Sequence

import numpy as np

from planner.scheduling.budget import Budget
from planner.scheduling.judge import Judge
from planner.scheduling.moves import Moves
from planner.scheduling.opening import opening
from planner.scheduling.problem import Problem, Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.timing import Timed

_HOT, _COLD = 1.5, 0.25  # in valve moves
_GIVE_UP_AT, _OVERTIME = 0.6, 3.0  # of the budget, while there is no valid schedule
_ADAPT_AFTER_STEPS, _ADAPT_AFTER_PART = 40, 0.01
_STUCK_AFTER_STEPS = 50
_MEMORY, _KEENNESS = 0.97, 0.7


class Search:
    def __init__(self, problem: Problem, relaxed: Relaxed, seed: int, budget: Budget) -> None:
        self.judge = Judge(problem, relaxed, budget)
        self._relaxed, self._budget, self._rng = relaxed, budget, random.Random(seed)

    def run(self, hints: Sequence[Schedule], *, patience_s: float | None) -> Timed:
        """With no valid schedule in sight it gives up early, after `patience_s` of work at least. None: it does not."""
        judge, budget, rng = self.judge, self._budget, self._rng
        current = opening(judge, self._relaxed, hints, rng, budget)
        moves = Moves(judge.problem, self._relaxed, judge.heat, rng, budget)
        began, adapted_at, steps, stuck = min(budget.progress(), 0.99), 0.0, 0, 0
        give_up_at = (
            max(_GIVE_UP_AT, began + 0.3) if patience_s is not None else 1.0 if judge.problem.is_final else _OVERTIME
        )

        def goes_on() -> bool:
            if judge.has_valid:
                return not budget.is_spent()
            is_patient = budget.spent_s < (patience_s or 0) and budget.clock_progress() < give_up_at
            return budget.seconds_left() > 0 and (is_patient or budget.progress() < give_up_at)

        # Each kind of move is tried as often as it has lately paid for the work that it took.
        gains, work_s = np.ones(len(moves.kinds)), np.full(len(moves.kinds), 0.01)
        while goes_on():
            progress = budget.progress()
            steps, stuck = steps + 1, stuck + 1
            if steps >= _ADAPT_AFTER_STEPS or (steps >= 5 and progress > adapted_at + _ADAPT_AFTER_PART):
                current, adapted_at, steps = judge.adapt(current), progress, 0
                gains, work_s = 0.03 + _MEMORY * gains, 1e-3 + _MEMORY * work_s
            kind, spent_s = rng.choices(range(len(gains)), ((gains / work_s) ** _KEENNESS).tolist())[0], budget.spent_s
            temperature = judge.heat * _HOT * (_COLD / _HOT) ** min((progress - began) / (1 - began), 1)
            score = judge.score(current)
            threshold = score - temperature * math.log(1 - rng.random())
            if stuck > _STUCK_AFTER_STEPS and not judge.has_valid:  # the way to a valid one may start uphill
                threshold = math.inf
            budget.charge(2e-4)
            schedule = moves.propose(current, kind)
            if schedule and (timed := judge.time(schedule, threshold)) and judge.score(timed) < threshold:
                gain = (score - judge.score(timed)) / judge.heat
                gains[kind] += 1.0 if gain > 0.25 else 0.2
                current, stuck = judge.admit(timed), stuck * (abs(gain) < 4)
            work_s[kind] += budget.spent_s - spent_s
        return judge.best or current
