"""Simulated annealing over orders of states, each timed by the LP."""

import math
import random
from collections.abc import Sequence

import numpy as np

from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.search.initial import initial_solution
from planner.scheduling.valves.search.moves import Moves
from planner.scheduling.valves.search.scoring import Scorer
from planner.scheduling.valves.search.timing_lp import Timed

_HOT, _COLD = 1.5, 0.25  # in valve moves
_GIVE_UP_AT, _OVERTIME = 0.6, 3.0  # of the budget, while there is no valid schedule
_ADAPT_AFTER_STEPS, _ADAPT_AFTER_PART = 40, 0.01
_STUCK_AFTER_STEPS = 50
_MEMORY, _KEENNESS = 0.97, 0.7


class Annealing:
    def __init__(self, problem: Problem, relaxed: Relaxed, seed: int, budget: Budget) -> None:
        self.scorer = Scorer(problem, relaxed, budget)
        self._relaxed, self._budget, self._rng = relaxed, budget, random.Random(seed)

    def run(self, hints: Sequence[Schedule], *, patience_s: float | None) -> Timed:
        """With no valid schedule in sight it gives up early, after `patience_s` of work at least. None: it does not."""
        scorer, budget, rng = self.scorer, self._budget, self._rng
        current = initial_solution(scorer, self._relaxed, hints, rng, budget)
        moves = Moves(scorer.problem, self._relaxed, scorer.temperature, rng, budget)
        began, adapted_at, steps, stuck = min(budget.progress(), 0.99), 0.0, 0, 0
        give_up_at = (
            max(_GIVE_UP_AT, began + 0.3) if patience_s is not None else 1.0 if scorer.problem.is_final else _OVERTIME
        )

        def goes_on() -> bool:
            if scorer.has_valid:
                return not budget.is_spent()
            is_patient = budget.spent_s < (patience_s or 0) and budget.clock_progress() < give_up_at
            return budget.seconds_left() > 0 and (is_patient or budget.progress() < give_up_at)

        # Each kind of move is tried as often as it has lately paid for the work that it took.
        gains, work_s = np.ones(len(moves.kinds)), np.full(len(moves.kinds), 0.01)
        while goes_on():
            progress = budget.progress()
            steps, stuck = steps + 1, stuck + 1
            if steps >= _ADAPT_AFTER_STEPS or (steps >= 5 and progress > adapted_at + _ADAPT_AFTER_PART):
                current, adapted_at, steps = scorer.adapt(current), progress, 0
                gains, work_s = 0.03 + _MEMORY * gains, 1e-3 + _MEMORY * work_s
            kind, spent_s = rng.choices(range(len(gains)), ((gains / work_s) ** _KEENNESS).tolist())[0], budget.spent_s
            temperature = scorer.temperature * _HOT * (_COLD / _HOT) ** min((progress - began) / (1 - began), 1)
            score = scorer.score(current)
            threshold = score - temperature * math.log(1 - rng.random())
            if stuck > _STUCK_AFTER_STEPS and not scorer.has_valid:  # the way to a valid one may start uphill
                threshold = math.inf
            budget.charge(2e-4)
            schedule = moves.propose(current, kind)
            if schedule and (timed := scorer.time(schedule, threshold)) and scorer.score(timed) < threshold:
                gain = (score - scorer.score(timed)) / scorer.temperature
                gains[kind] += 1.0 if gain > 0.25 else 0.2
                current, stuck = scorer.admit(timed), stuck * (abs(gain) < 4)
            work_s[kind] += budget.spent_s - spent_s
        return scorer.best or current
