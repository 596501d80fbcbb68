"""The scheduler for the pumps and inlet valves of tanks that fill from the top.

Flows then depend only on the *state*: which pumps and valves are on. A plan is a timed order of states.

1. `formulation` poses the problems to try: the whole demand within the working range first, and rationing last.
2. `bound` solves each as an LP that ignores the order of the states. That gives a lower bound, and a price for water.
3. `search` looks for a cheap order that keeps the switching limits, and a small LP times each that it tries.
4. `finish` rounds the best to whole seconds, and `explain` says what holds it back.

A `simple` plan needs none of that, and is taken where the search has found nothing as good.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.scheduling.check.verdict import checked
from planner.scheduling.plan import Plan
from planner.scheduling.request import Settings, Situation
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves import explain
from planner.scheduling.valves.bound.proof import proven_bound
from planner.scheduling.valves.bound.relaxation import Relaxation
from planner.scheduling.valves.evaluation import Evaluation
from planner.scheduling.valves.explain import Search
from planner.scheduling.valves.finish import as_plan, as_schedule, polished
from planner.scheduling.valves.formulation import repeating_problems, replan_problems, steering_to
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.rules import Rules
from planner.scheduling.valves.search.parallel import best_search
from planner.scheduling.valves.simple.plans import Candidate, SimplePlans
from planner.scheduling.valves.states import States
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import Horizon, nominal_day
from planner.scheme.model import Scheme

_MANY_TANKS, _MANY_PUMPS = 10, 3
_SMALL_LP_WORK_S = 1.0  # however low the effort, a small scheme's LP is solved to the end


@dataclass(frozen=True, eq=False)
class ValveScheduler:
    scheme: Scheme
    flows: Flows

    def plan_day(self, horizon: Horizon, settings: Settings) -> Plan:
        return _Task(self.scheme, self.flows, horizon, settings).plan(*self._prepare(settings))

    def replan(self, horizon: Horizon, situation: Situation, repeating: Plan | None, settings: Settings) -> Plan:
        scheme, day, out = self.scheme, nominal_day(self.scheme), situation.out_of_service
        states, budget = self._prepare(settings)
        if repeating is None:
            repeating = _Task(scheme, self.flows, day, settings, out).plan(states, budget.part(0.4))
        plan = _Task(scheme, self.flows, horizon, settings, out, situation, repeating).plan(states, budget)
        return replace(plan, limited_by=explain.with_the_usual(scheme, plan, repeating))

    def volumes_m3(self, plan: Plan, horizon: Horizon) -> tuple[Floats, Floats]:
        return planned_volumes_m3(self.scheme, self.flows, horizon, plan)

    def _prepare(self, settings: Settings) -> tuple[States, Budget]:
        deadline_s = math.inf if settings.time_limit_s is None else time.monotonic() + settings.time_limit_s
        budget = Budget(_full_work_s(self.scheme) * settings.effort, deadline_s)
        return States(self.scheme, self.flows, deadline_s), budget


def _full_work_s(scheme: Scheme) -> float:
    tanks = len(scheme.tanks)
    return max(0.16 * tanks**2, 1.0) if tanks <= 16 else 28 + 0.8 * tanks


@dataclass(frozen=True, eq=False)
class _Task:
    """One plan to be made: a repeating day, or one from a situation that steers to such a day."""

    scheme: Scheme
    flows: Flows
    horizon: Horizon
    settings: Settings
    out_of_service: frozenset[str] = frozenset()
    situation: Situation | None = None
    repeating: Plan | None = None

    def plan(self, states: States, budget: Budget) -> Plan:
        simple = SimplePlans(self.scheme, self.settings, lambda: self._simple_problem(budget), self._finished)
        if self.settings.time_limit_s is not None:
            simple.make_first(budget, 0.2)
        search = self._search(states, budget, self._first_hint(simple, budget)) if self.settings.effort else None
        plan, evaluation = simple.best(search and self._finished(search.evaluation), search, budget)
        if search and evaluation is not search.evaluation and not search.is_cut_short:
            again = self._search(states, Budget(budget.work_s / 2, budget.deadline_s), start_from=plan)
            plan, evaluation = simple.best(self._finished(again.evaluation), again, budget)
            search = again
        limited_by = tuple(dict.fromkeys(explain.limits(self.scheme, plan, evaluation, search, self.out_of_service)))
        plan = replace(plan, limited_by=limited_by, is_cut_short=bool(search and search.is_cut_short))
        return self._with_bound(plan, search, budget) if search and evaluation is search.evaluation else plan

    def _first_hint(self, simple: SimplePlans, budget: Budget) -> Plan | None:
        """On many mains the LP's states start the pumps too often, and a search finds no legal order from them."""
        scheme = self.scheme
        is_hard = scheme.balancing_ids and len(scheme.tanks) >= _MANY_TANKS and len(scheme.pumps) >= _MANY_PUMPS
        return simple.first(budget) if is_hard and not (self.repeating or self.settings.hint) else None

    def _problems(self, states: States, joined_to: Plan | None) -> list[Problem]:
        scheme, horizon, situation, repeating = self.scheme, self.horizon, self.situation, self.repeating
        if situation is None or repeating is None:
            return list(repeating_problems(scheme, horizon, states, self.settings, self.out_of_service))
        repeating, target_m3 = steering_to(scheme, self.flows, horizon, repeating)
        rules = Rules(scheme, horizon, states, situation, joined_to)
        return list(replan_problems(scheme, horizon, rules, situation, self.settings, repeating, target_m3))

    def _simple_problem(self, budget: Budget) -> Problem:
        """With states of its own, so that the search's plan does not depend on whether this was posed first."""
        return self._problems(States(self.scheme, self.flows, budget.deadline_s), None)[-1]

    def _finished(self, evaluation: Evaluation) -> Candidate:
        scheme, plan = self.scheme, as_plan(self.scheme, evaluation)
        plan = checked(plan, scheme, self.flows, self.horizon, self.situation, self.settings, self.out_of_service)
        return Candidate(plan, evaluation)

    def _search(self, states: States, budget: Budget, start_from: Plan | None = None) -> Search:
        """Takes the first problem that has a valid schedule; the last is the least demanding, and always counts."""
        settings, full_work_s = self.settings, _full_work_s(self.scheme)
        listing = budget.part(0.4)
        states.enumerate_all(listing)
        is_listing_cut = not states.are_mains_complete and listing.seconds_left() < 0
        seeds = [settings.seed * 64 + worker for worker in range(max(settings.workers, 1))]
        min_work_s = full_work_s * min(settings.effort, 0.1)
        patience_s = full_work_s / 4 * settings.ration_to_keep_range  # a village is not rationed for want of effort
        in_turn, hints, is_cut_short = self._problems(states, self.repeating), list[Schedule](), is_listing_cut
        in_turn = [replace(problem, has_valid_hint=bool(start_from)) for problem in in_turn]
        for problem in in_turn:
            is_last = problem is in_turn[-1]
            relaxed = Relaxation(problem).solve(budget.part(0.25, _SMALL_LP_WORK_S))
            is_cut_short |= relaxed.is_cut_short
            is_hopeless = not relaxed.is_feasible and (relaxed.is_converged or not states.is_complete)
            if is_hopeless and not is_last:
                continue
            if start_from and not hints:
                hints.append(as_schedule(problem, start_from, 0))
            elif (earlier := self.repeating or settings.hint) and not hints:
                hints.append(as_schedule(problem, earlier, self.horizon.start_clock_s))
            hints = [replace(hint, shares=relaxed.shares) for hint in hints]
            if start_from:
                shares = problem.shares.least_of(np.array([start_from.shares[tank] for tank in self.scheme.tank_ids]))
                hints[0] = replace(hints[0], shares=shares)
            # A large scheme in a hurry has time for one search only, and the nearest plan beats a botched rationing.
            is_hurried = not states.is_complete and budget.seconds_left() < full_work_s / 8
            is_last |= problem.is_final or is_hurried
            part = budget.part(0.97, min_work_s)
            timed = best_search(problem, relaxed, hints, seeds, part, patience_s=None if is_last else patience_s)
            is_cut_short |= part.clock_progress() > part.spent_s / part.work_s
            evaluation = polished(timed.evaluation, budget)
            if is_last or timed.evaluation.is_valid or evaluation.is_valid:
                break
            hints.append(timed.schedule)
        return Search(evaluation, relaxed, is_cut_short)

    def _with_bound(self, plan: Plan, search: Search, budget: Budget) -> Plan:
        is_by_time = self.scheme.objective == "time"
        if not self.settings.wants_bound or bool(search.evaluation.problem.rates.per_supply_h) != is_by_time:
            return plan
        reached = plan.supply_s if is_by_time else plan.cost
        if (bound := proven_bound(search.evaluation, search.relaxed, reached, budget)) is None:
            return plan
        return replace(plan, lower_bound=bound, gap=(reached - bound) / abs(bound) if bound else None)
