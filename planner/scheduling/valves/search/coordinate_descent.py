"""The search for a large scheme: reroute every valve in turn, then let the LP set the times, and again."""

import random

import numpy as np

from planner.arrays import Floats
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.evaluation import TOLERANCE, Evaluation, evaluate
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.search.first_orders import step_length_h
from planner.scheduling.valves.search.reroute import Rerouting
from planner.scheduling.valves.search.scoring import Scorer
from planner.scheduling.valves.search.timing_lp import Timed
from planner.scheduling.valves.states import IDLE, NO_STATE

_MAX_SWEEPS, _MAX_MENDS = 14, 8
_MAX_INERTIA, _MENDING_INERTIA = 0.2, 0.5
_WORTH_REROUTING = 0.015  # of a tank: the LP can mend less than this by itself
_NEARLY_THERE = 0.04
_OVERTIME = 1.3  # of its part of the budget: nothing else is as likely to find a first valid schedule
_LEARNING = 1.0
_SWEEP_PENALTY = 10.0  # times the annealing's first penalty weights


class CoordinateDescent:
    def __init__(
        self, scorer: Scorer, relaxed: Relaxed, schedule: Schedule, rng: random.Random, budget: Budget
    ) -> None:
        self._scorer, self._problem, self._schedule, self._rng, self._budget = (
            scorer,
            scorer.problem,
            schedule,
            rng,
            budget,
        )
        self._water_price = relaxed.prices.water_by_period(scorer.problem)
        self._penalty_weight = np.minimum(scorer.penalty_weight * _SWEEP_PENALTY, scorer.problem.hard_price)
        self._step_h = step_length_h(scorer.problem, relaxed)

    def run(self) -> Timed | None:
        """The last schedule, or None when no legal order came of it."""
        timed, budget = None, self._budget
        for done in range(_MAX_SWEEPS):
            # Changes grow dearer, so that valves which share a pipe stop chasing each other.
            settled = min(max(done / _MAX_SWEEPS, budget.progress()), 1.0)
            timed = self._sweep(_MAX_INERTIA * settled**2) or timed
            if timed:
                self._mend(timed)
            if budget.progress() >= (1 if self._scorer.has_valid else _OVERTIME) or (timed is None and done > 0):
                break
        return timed

    def _sweep(self, inertia: float) -> Timed | None:
        problem, day = self._problem, self._in_steps(self._schedule)
        for tank in self._rng.sample(range(problem.tank_count), problem.tank_count):
            if self._scorer.timing.budget.seconds_left() > 0:
                day.reroute(tank, self._scorer.move_price, inertia, self._rng.gauss(0, 0.08) * self._rng.randrange(2))
        self._schedule = self._rerouted_where_needed(day)
        if timed := self._time(self._schedule, self._penalty_weight):
            self._schedule = _without_squeezed_slots(problem, timed.schedule, self._rng)
            self._water_price += _LEARNING * np.abs(self._water_price).mean(axis=0) * _wanted(timed.evaluation)
            # What its own valve cannot mend, the pumps' hours must: such a tank gets more of a say in them.
            stuck = evaluate(problem, day.schedule()).breach.clip(max=timed.evaluation.breach)
            self._penalty_weight = np.minimum(
                self._penalty_weight * (1 + np.minimum(60 * stuck, 3)), problem.hard_price
            )
        return timed

    def _mend(self, timed: Timed) -> None:
        """Towards a valid schedule, whatever it costs, for as long as that is getting nearer."""
        problem, setbacks = self._problem, 0
        for done in range(_MAX_MENDS):
            breach = timed.evaluation.breach
            if timed.evaluation.is_valid or setbacks > 1 or self._scorer.timing.budget.seconds_left() < 0:
                return
            schedule = _without_squeezed_slots(problem, timed.schedule, self._rng) if done else timed.schedule
            if breach.max() > _NEARLY_THERE and done:
                schedule = self._rerouted_where_needed(self._in_steps(schedule))
            for tank in np.flatnonzero(breach > TOLERANCE):
                schedule = _with_own_switching(problem, schedule, int(tank), self._rng)
            timed = self._time(schedule, problem.hard_price) or timed
            setbacks += timed.evaluation.breach.sum() > 0.8 * breach.sum()

    def _in_steps(self, schedule: Schedule) -> Rerouting:
        return Rerouting(self._problem, schedule, self._water_price, self._step_h, self._budget)

    def _rerouted_where_needed(self, day: Rerouting) -> Schedule:
        for _ in range(3):
            breach = evaluate(self._problem, day.schedule()).breach
            for tank in np.argsort(-breach, kind="stable")[: len(breach) // 6 + 1]:
                if breach[tank] > _WORTH_REROUTING and self._scorer.timing.budget.seconds_left() > 0:
                    day.reroute(int(tank), self._scorer.move_price, _MENDING_INERTIA)
        return day.schedule()

    def _time(self, schedule: Schedule, penalty_weight: Floats) -> Timed | None:
        scorer = self._scorer
        timed = scorer.timing.improve(schedule, penalty_weight, scorer.radius_h(schedule), rounds=3)
        return timed and scorer.admit(timed)


def _without_squeezed_slots(problem: Problem, schedule: Schedule, rng: random.Random) -> Schedule:
    """The LP has them at their least length and would have them shorter. Their two switchings become one."""
    lengths_h, rows = np.diff(schedule.times_h), schedule.rows
    for slot in range(1, len(rows) - 1):
        is_between_flows = lengths_h[slot - 1] > 0 and IDLE not in rows[slot - 1 : slot + 2]
        if is_between_flows and lengths_h[slot] < problem.rules.min_slot_h + 1e-6 and rng.random() < 0.5:
            lengths_h[slot - 1 : slot + 2] += lengths_h[slot] * np.array([0.5, -1, 0.5])
    return schedule.reordered(rows, lengths_h)


def _with_own_switching(problem: Problem, schedule: Schedule, tank: int, rng: random.Random) -> Schedule:
    """Parts one of the valve's switchings from the others at that time, so that the LP can move it alone."""
    states, lengths_h, short_h = problem.states, np.diff(schedule.times_h), max(problem.rules.min_slot_h, 0.01)
    switched = problem.rules.switchings(schedule.rows)[:-1]
    shared = np.flatnonzero(switched[:, tank] & (switched.sum(axis=1) > 1)).tolist()
    sides = [(at, slot) for at in shared for slot in (at - 1, at) if slot >= 0 and schedule.rows[slot] != IDLE]
    if not sides:
        return schedule
    at, slot = max(rng.sample(sides, min(3, len(sides))), key=lambda side: lengths_h[side[1]])
    if lengths_h[slot] < 3 * short_h or (row := states.find(states.masks[schedule.rows[slot]] ^ 1 << tank)) == NO_STATE:
        return schedule
    lengths_h[slot] -= short_h
    return schedule.reordered(np.insert(schedule.rows, at, row), np.insert(lengths_h, at, short_h))


def _wanted(evaluation: Evaluation) -> Floats:
    """[period, tank]: how much more water each tank still wants by then or later; below 0, how much less."""
    limits, wanted = evaluation.limits, np.zeros_like(evaluation.problem.draw)
    missed = np.where(limits.missed > 0, limits.under > 0, limits.over > 0) * limits.missed * limits.is_hard
    np.add.at(wanted, (evaluation.period[limits.point - 1], limits.tank), missed)
    return np.cumsum(wanted[::-1], axis=0)[::-1].clip(-0.3, 0.3)
