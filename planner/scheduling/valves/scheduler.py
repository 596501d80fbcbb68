"""The scheduler for the pumps and inlet valves of tanks that fill from the top.

Flows then depend only on the *state*: which pumps and valves are on. A plan is a timed order of states.

1. `formulation` poses the problems to try: the whole demand within the working range first, and rationing last.
2. `bound` solves each as an LP that ignores the order of the states. That gives a lower bound, and a price for water.
3. `search` looks for a cheap order that keeps the switching limits, and a small LP times each that it tries.
4. `finish` rounds the best to whole seconds, and `explain` says what holds it back.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.scheduling.check import with_violations
from planner.scheduling.plan import Plan
from planner.scheduling.request import Settings, Situation
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves import explain
from planner.scheduling.valves.bound.proof import proven_bound
from planner.scheduling.valves.bound.relaxation import Relaxation
from planner.scheduling.valves.finish import as_plan, as_schedule, polished
from planner.scheduling.valves.formulation import repeating_problems, replan_problems
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.rules import Rules
from planner.scheduling.valves.search.parallel import best_search
from planner.scheduling.valves.states import States
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import Horizon, nominal_day
from planner.scheme.model import Scheme

_SMALL_LP_WORK_S = 1.0  # however low the effort, a small scheme's LP is solved to the end
_ROUNDING = 2e-3  # of the bound: times in whole seconds can take a plan this far under it


@dataclass(frozen=True, eq=False)
class ValveScheduler:
    scheme: Scheme
    flows: Flows

    def plan_day(self, horizon: Horizon, settings: Settings) -> Plan:
        scheme = self.scheme
        states, budget = _prepare(scheme, self.flows, settings)
        plan = _solve(scheme, horizon, repeating_problems(scheme, horizon, states, settings), settings, budget)
        return with_violations(plan, scheme, self.flows, horizon, None, settings)

    def replan(self, horizon: Horizon, situation: Situation, repeating: Plan | None, settings: Settings) -> Plan:
        scheme, day = self.scheme, nominal_day(self.scheme)
        states, budget = _prepare(scheme, self.flows, settings)
        if repeating is None:
            problems = repeating_problems(scheme, day, states, settings, situation.out_of_service)
            repeating = _solve(scheme, day, problems, settings, budget.part(0.4), situation.out_of_service)
        times_s, volumes_m3 = self.volumes_m3(repeating, day)
        target_m3 = {
            tank: float(np.interp(horizon.end_clock_s, times_s, volumes_m3[:, place]))
            for place, tank in enumerate(scheme.tank_ids)
        }
        rules = Rules(scheme, horizon, states, situation, repeating)
        problems = replan_problems(scheme, horizon, rules, situation, settings, repeating, target_m3)
        plan = _solve(scheme, horizon, problems, settings, budget, situation.out_of_service, repeating)
        limited_by = tuple(dict.fromkeys(repeating.limited_by + plan.limited_by))
        plan = replace(plan, initial_m3={**plan.initial_m3, **situation.volumes_m3}, limited_by=limited_by)
        return with_violations(plan, scheme, self.flows, horizon, situation, settings)

    def volumes_m3(self, plan: Plan, horizon: Horizon) -> tuple[Floats, Floats]:
        return planned_volumes_m3(self.scheme, self.flows, horizon, plan)


def _full_work_s(scheme: Scheme) -> float:
    tanks = len(scheme.tanks)
    return max(0.16 * tanks**2, 1.0) if tanks <= 16 else 28 + 0.8 * tanks


def _prepare(scheme: Scheme, flows: Flows, settings: Settings) -> tuple[States, Budget]:
    deadline_s = math.inf if settings.time_limit_s is None else time.monotonic() + settings.time_limit_s
    budget, states = Budget(_full_work_s(scheme) * settings.effort, deadline_s), States(scheme, flows)
    states.enumerate_all(budget.part(0.4))
    return states, budget


def _solve(
    scheme: Scheme,
    horizon: Horizon,
    problems: Iterator[Problem],
    settings: Settings,
    budget: Budget,
    out_of_service: frozenset[str] = frozenset(),
    repeating: Plan | None = None,
) -> Plan:
    """Takes the first problem that has a valid schedule; the last is the least demanding, and always counts."""
    seeds = [settings.seed * 64 + worker for worker in range(max(settings.workers, 1))]
    min_work_s = _full_work_s(scheme) * min(settings.effort, 0.1)
    patience_s = (
        _full_work_s(scheme) / 4 * settings.ration_to_keep_range
    )  # a village is not rationed for want of effort
    in_turn, hints = list(problems), list[Schedule]()
    for problem in in_turn:
        is_last = problem is in_turn[-1]
        relaxed = Relaxation(problem).solve(budget.part(0.25, _SMALL_LP_WORK_S))
        is_hopeless = not relaxed.is_feasible and (relaxed.is_converged or not problem.states.is_complete)
        if is_hopeless and not is_last:
            continue
        if (earlier := repeating or settings.hint) and not hints:
            hints.append(as_schedule(problem, earlier, horizon.start_clock_s))
        hints = [replace(hint, shares=relaxed.shares) for hint in hints]
        # A large scheme in a hurry has time for one search only, and the nearest plan beats a botched rationing.
        is_hurried = not problem.states.is_complete and budget.seconds_left() < _full_work_s(scheme) / 8
        is_last |= problem.is_final or is_hurried
        timed = best_search(
            problem, relaxed, hints, seeds, budget.part(0.97, min_work_s), patience_s=None if is_last else patience_s
        )
        evaluation = polished(timed, budget)
        if is_last or timed.evaluation.is_valid or evaluation.is_valid:
            break
        hints.append(timed.schedule)
    plan = as_plan(scheme, horizon, evaluation, out_of_service)
    plan = replace(plan, limited_by=tuple(explain.limits(scheme, plan, evaluation, relaxed, out_of_service)))
    is_by_time = scheme.objective == "time"
    if bool(problem.rates.per_supply_h) != is_by_time or (bound := proven_bound(evaluation, relaxed, budget)) is None:
        return plan
    reached = plan.supply_s if is_by_time else plan.cost
    if reached < bound <= reached + _ROUNDING * abs(bound):
        bound = reached
    return replace(plan, lower_bound=bound, gap=(reached - bound) / abs(bound) if bound else None)
