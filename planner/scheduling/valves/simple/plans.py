"""Makes plans by the level rule, and weighs them against what the search found."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain, product
from typing import NamedTuple

import numpy as np

from planner.scheduling import phrases
from planner.scheduling.plan import Plan
from planner.scheduling.request import Settings
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.evaluation import ROUNDED_TOLERANCE, Evaluation, evaluate
from planner.scheduling.valves.explain import Search
from planner.scheduling.valves.finish import without_unmet_draw
from planner.scheduling.valves.formulation import MIN_SHARE_TO_KEEP_RANGE
from planner.scheduling.valves.problem import Problem, Schedule, Shares
from planner.scheduling.valves.rounding import in_whole_seconds
from planner.scheduling.valves.search.timing_lp import Timed, Timing
from planner.scheduling.valves.simple.level_rule import LevelRule, Manner
from planner.scheduling.valves.simple.trimming import trimmed
from planner.scheme.model import Scheme

_AIMS = (1.0, 0.85, 0.7, 0.5, 0.3, 0.15)  # of the demand
_MANNERS = (Manner(0.0), Manner(0.4), Manner(0.8))
_LAST_RESORT = Manner(0.0, is_one_at_a_time=True)  # slow, but the LP can then set each tank's share freely
_GRACE_S, _GRACE_FOR_ANY_S = 0.4, 1.2  # past the time limit: for a better plan, and for a valid one
_QUICKLY_TIMED = 4000  # slots times tanks: so small an LP is not worth a look at the clock
_MAX_TRIMS = 4
_NEGLIGIBLE = 0.005  # of the demand
_EACH_VIOLATION = 0.1
_OUT_OF_RANGE = 0.2  # water that a tank lacks from its range or its end, against water that a village lacks


class Candidate(NamedTuple):
    plan: Plan
    evaluation: Evaluation


class SimplePlans:
    def __init__(
        self, scheme: Scheme, settings: Settings, pose: Callable[[], Problem], finish: Callable[[Evaluation], Candidate]
    ) -> None:
        """`pose` gives the problem in which shares are free. Nothing is worked out until it is needed."""
        self._scheme, self._settings, self._pose, self._finish = scheme, settings, pose, finish
        self._tries: Iterator[tuple[float, Manner]] = chain(
            product(_AIMS, _MANNERS), product(_AIMS[-3:], [_LAST_RESORT])
        )
        self._found: list[Candidate] = []

    def make_first(self, whole: Budget, fraction: float = 1.0) -> None:
        """Until one can be run. The clock counts only once there is one that sends any water.

        One that lacks only equal shares is so near that it may take the whole time.
        """
        budget = whole.part(fraction)
        while not any(map(_can_be_run, self._found)):
            is_late = budget.seconds_left() < 0 and any(one.plan.supply_s for one in self._found)
            is_late |= bool(self._found) and self._problem.states.is_out_of_time
            if is_late or (untried := next(self._tries, None)) is None:
                return
            self._try(*untried, budget, Budget(deadline_s=whole.deadline_s + _GRACE_S))

    def first(self, whole: Budget) -> Plan | None:
        self.make_first(whole, 0.5)
        return next((one.plan for one in self._found if _can_be_run(one)), None)

    def best(self, searched: Candidate | None, search: Search | None, budget: Budget) -> Candidate:
        """The search's plan, unless a simple one serves the villages clearly better."""
        if searched and search and not self._may_be_beaten(searched, search):
            return searched
        if not (searched and _can_be_run(searched)):
            self.make_first(Budget(deadline_s=budget.deadline_s + _GRACE_FOR_ANY_S))
        late = Budget(deadline_s=budget.deadline_s + _GRACE_S)
        for aim, manner in self._tries:
            to_beat = min(map(self._rank, [*filter(None, [searched]), *self._found]), default=np.inf)
            if late.seconds_left() < 0 or to_beat < 1 - aim + _NEGLIGIBLE:
                break
            self._try(aim, manner, late, late)
        simple = min(self._found, key=self._rank, default=None)
        if searched and (simple is None or self._rank(searched) - _NEGLIGIBLE <= self._rank(simple)):
            return searched
        if simple is None:
            raise RuntimeError("the limits on switching leave no simple plan")
        return simple

    @cached_property
    def _problem(self) -> Problem:
        problem = self._pose()
        levels = problem.levels
        if levels.start is None or not self._settings.ration_to_keep_range:
            return problem
        hard_min = np.where(levels.start > levels.soft_min + ROUNDED_TOLERANCE, levels.soft_min, levels.hard_min)
        hard_max = np.where(np.isfinite(levels.hard_max), levels.soft_max, np.inf)
        return replace(problem, levels=replace(levels, hard_min=hard_min, hard_max=hard_max))

    def _may_be_beaten(self, searched: Candidate, search: Search) -> bool:
        if searched.plan.violations or not search.evaluation.is_valid or search.is_cut_short:
            return self._rank(searched) > _NEGLIGIBLE
        is_below_lp = (search.evaluation.schedule.shares < search.relaxed.shares - 10 * _NEGLIGIBLE).any()
        return bool(is_below_lp) or not searched.plan.supply_s

    def _try(self, aim: float, manner: Manner, budget: Budget, to_equalise: Budget) -> None:
        problem = self._problem
        most = problem.shares.member @ problem.shares.most
        share = np.maximum(aim * most, problem.shares.member @ problem.shares.least)
        by_tank = replace(problem, shares=Shares(np.eye(len(most)), 0 * most, most, 0 * most))
        if (schedule := LevelRule(self._scheme, by_tank, share, manner).schedule()) is None:
            return
        evaluation = evaluate(without_unmet_draw(evaluate(by_tank, schedule)), schedule)
        self._found.append(candidate := self._finish(in_whole_seconds(evaluation)))
        if self._rank(candidate) >= _NEGLIGIBLE / 5:
            budget = to_equalise if _is_only_unequal(candidate) else budget
            self._found += self._retimed(candidate, Budget() if _is_small(evaluation) else budget)

    def _retimed(self, candidate: Candidate, budget: Budget) -> Iterator[Candidate]:
        """The same order of states, timed by the LP for the largest equal shares. If none are equal, it is trimmed."""
        problem, schedule = self._problem, candidate.evaluation.schedule
        schedule = replace(schedule, shares=problem.shares.least_of(schedule.shares))
        for trims in range(1 + _MAX_TRIMS * _is_only_unequal(candidate)):
            if (timed := self._timed(trimmed(problem, schedule) if trims else schedule, budget)) is None:
                return
            yield (
                found := self._finish(in_whole_seconds(evaluate(without_unmet_draw(timed.evaluation), timed.schedule)))
            )
            if not found.plan.violations:
                return
            schedule = timed.schedule

    def _timed(self, schedule: Schedule, budget: Budget) -> Timed | None:
        problem, timed = self._problem, None
        for radius_h in (1.0, 0.25, 0.05):
            if budget.seconds_left() < 0 or not (
                again := Timing(problem, budget).improve(schedule, problem.hard_price, radius_h)
            ):
                break
            schedule, timed = again.schedule, again
        return timed

    def _rank(self, candidate: Candidate) -> float:
        """Lower is better. Where villages draw in full whatever the plan says, a slight breach beats rationing."""
        plan, evaluation = candidate
        problem, tanks = evaluation.problem, self._scheme.tanks
        unit_m3, levels = problem.states.unit_m3, problem.levels
        wanted_m3 = np.array([tank.daily_demand_m3 for tank in tanks]) * (
            problem.shares.member @ problem.shares.most > 0
        )
        total_m3 = max(float(wanted_m3.sum()), 1e-9)
        lost = np.array([plan.shortfall_m3[tank.id] for tank in tanks]) * (wanted_m3 > 0) / wanted_m3.clip(1e-9)
        priority = np.array([tank.priority for tank in tanks])
        groups = [(priority == one) & (wanted_m3 > 0) for one in np.unique(priority[wanted_m3 > 0])]
        weights = 10.0 ** np.arange(len(groups))
        harm = float(weights @ [lost[group].max() + lost[group].mean() for group in groups] / max(2 * weights.sum(), 1))
        lacking = (np.minimum(levels.soft_min, evaluation.level[0]) - evaluation.level.min(axis=0)).clip(0)
        lacking += (levels.end - evaluation.level[-1]).clip(0) * levels.end_is_soft
        is_tracked = np.isfinite(levels.soft_min)  # what another lacks is counted already, as shortfall
        harm += float((evaluation.breach + _OUT_OF_RANGE * lacking) @ (unit_m3 * is_tracked)) / total_m3
        if not self._settings.ration_to_keep_range:
            return harm + 2 * _NEGLIGIBLE * bool(plan.violations)
        if levels.start is None:
            return harm + bool(plan.violations)
        is_cut_too_far = (evaluation.schedule.shares < (MIN_SHARE_TO_KEEP_RANGE - 1e-6) * problem.shares.most).any()
        harm += _EACH_VIOLATION * len(plan.violations)
        return harm + MIN_SHARE_TO_KEEP_RANGE * bool(plan.violations or is_cut_too_far)


def _is_small(evaluation: Evaluation) -> bool:
    return len(evaluation.schedule.rows) * evaluation.problem.tank_count <= _QUICKLY_TIMED


def _is_only_unequal(candidate: Candidate) -> bool:
    return [one.code for one in candidate.plan.violations] == [phrases.UNEQUAL_SHARES.code]


def _can_be_run(candidate: Candidate) -> bool:
    return candidate.plan.supply_s > 0 and not candidate.plan.violations
