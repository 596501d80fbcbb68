"""The scheduler for tanks on the mains where not every device has a node.

A person's few turns matter more than the order of the states, so a plan is searched for as its list of switchings.

1. The valve scheduler's `formulation` poses the problems, and its `bound` says what no plan can beat.
2. `seeds` gives first timelines: the plan in force, the usual day, and some plain rounds.
3. `annealing` changes them by `moves`, within the `rules`. `water` replays them, floats and all, and `merit` scores.
4. `timing` times the nodes' switchings around the turns, so that every tank gets just its due.

A *live* plan is the service's, whose working range is only preferred.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from planner.arrays import Floats, Ints
from planner.flows.base import Flows
from planner.scheduling import phrases
from planner.scheduling.check.verdict import checked
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.request import Settings, Situation
from planner.scheduling.solver.budget import Budget
from planner.scheduling.topology import joined
from planner.scheduling.turns import explain, seeds
from planner.scheduling.turns.annealing import Annealing
from planner.scheduling.turns.merit import Merit
from planner.scheduling.turns.rules import TurnRules
from planner.scheduling.turns.timing import Draft
from planner.scheduling.turns.water import Water
from planner.scheduling.valves.bound.proof import proven_bound
from planner.scheduling.valves.bound.relaxation import Relaxation, Relaxed
from planner.scheduling.valves.evaluation import Evaluation, evaluate
from planner.scheduling.valves.explain import with_the_usual
from planner.scheduling.valves.formulation import repeating_problems, replan_problems, steering_to
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.rules import Rules
from planner.scheduling.valves.states import States
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import Horizon, nominal_day, through_days_off
from planner.scheme.model import Control, Scheme

_MOST_SEEDED = 150  # timelines times tanks
_OVERHEAD_S = 0.02  # for each tank: no search is begun with less time than this
_LP_WORK_S = 1.0
_GRACE_S = 0.6
_URGENCY = 4.0  # of each priority over the one below it
_PROMISING = 0.75  # of the demand: where a search for the largest share finds so much, one for the whole may succeed
_NEARLY_WHOLE = 0.95
_NEARLY_VALID = 0.08  # of a tank: what a live day may miss by, as every replan makes up for that
_NEAR_MISSES = {
    one.code for one in (phrases.DOES_NOT_REPEAT, phrases.RUNS_EMPTY, phrases.OVERFLOWS, phrases.FLOAT_OPEN_LATE)
}


@dataclass(frozen=True, eq=False)
class TurnScheduler:
    scheme: Scheme
    flows: Flows

    def plan_day(self, horizon: Horizon, settings: Settings) -> Plan:
        states, budget = self._prepare(settings)
        return _Task(self.scheme, self.flows, horizon, settings, states).repeating_day(budget)

    def replan(self, horizon: Horizon, situation: Situation, repeating: Plan | None, settings: Settings) -> Plan:
        scheme, out = self.scheme, situation.out_of_service
        states, budget = self._prepare(settings)
        if repeating is None:
            repeating = _Task(scheme, self.flows, nominal_day(scheme), settings, states, out).repeating_day(
                budget.part(0.55)
            )
        plan = _Task(scheme, self.flows, horizon, settings, states, out, situation).from_now(
            situation, repeating, budget
        )
        return replace(plan, limited_by=with_the_usual(scheme, plan, repeating))

    def volumes_m3(self, plan: Plan, horizon: Horizon) -> tuple[Floats, Floats]:
        return planned_volumes_m3(self.scheme, self.flows, horizon, plan)

    def _prepare(self, settings: Settings) -> tuple[States, Budget]:
        deadline_s = math.inf if settings.time_limit_s is None else time.monotonic() + settings.time_limit_s
        work_s = min(6 + len(self.scheme.tanks), 50) * settings.effort
        return States(self.scheme, self.flows, deadline_s), Budget(work_s, deadline_s)


@dataclass(frozen=True, eq=False)
class _Found:
    plan: Plan
    draft: Draft
    water: Water


@dataclass(frozen=True, eq=False)
class _Task:
    scheme: Scheme
    flows: Flows
    horizon: Horizon
    settings: Settings
    states: States
    out_of_service: frozenset[str] = frozenset()
    situation: Situation | None = None

    @property
    def _is_live(self) -> bool:
        return not self.settings.ration_to_keep_range

    @property
    def _least_work_s(self) -> float:
        """For a search, even with no effort."""
        return min(0.04 * len(self.states.devices), 0.4)

    @property
    def _ranks(self) -> Ints:
        """Of each tank's priority, from 0 for the lowest."""
        return np.unique([tank.priority for tank in self.scheme.tanks], return_inverse=True)[1].clip(max=5)

    def repeating_day(self, budget: Budget) -> Plan:
        """A brief search for the largest share comes before the long one, so that there is a valid plan in hand."""
        settings, hint, relaxed = self.settings, self.settings.hint, None
        if wants_bound := settings.effort and settings.wants_bound:
            self.states.enumerate_all(budget.part(0.2))
        *_, whole, rationed = repeating_problems(self.scheme, self.horizon, self.states, settings, self.out_of_service)
        rules, hints = TurnRules(self.scheme, self.horizon, whole.rules, None), [hint] if hint else []
        if hint and settings.keeps_routine:
            rules.keep_to(hint.slots, whole.rules.after)
        if wants_bound:
            relaxed = Relaxation(whole).solve(budget.part(0.1, _LP_WORK_S))
        found: list[_Found] = []

        def search(problem: Problem, part: Budget) -> _Found:
            found.append(self._search(problem, rules, [*hints, *(one.plan for one in found)], part))
            return found[-1]

        # A live day's range is only preferred, where a rationed day's is binding, so it tries for the whole at once.
        if not (self._is_live and self._is_usable(search(whole, budget.part(0.8, self._least_work_s)))):
            brief = budget.part(0.08, self._least_work_s)
            if budget.seconds_left() < _GRACE_S:  # a late plan beats none
                brief = Budget(self._least_work_s, time.monotonic() + _GRACE_S)
            first = search(rationed, brief).plan
            is_possible = not relaxed or relaxed.is_feasible or not (relaxed.is_converged and self.states.is_complete)
            is_likely = is_possible and first.served_fraction >= _PROMISING
            fraction = (
                0.93 if not is_possible or (first.served_fraction >= _NEARLY_WHOLE and not first.violations) else 0.65
            )
            for problem in (whole, rationed) if is_likely else (rationed, whole)[: 1 + is_possible]:
                if budget.seconds_left() < _OVERHEAD_S * len(self.scheme.tanks):
                    found[-1] = replace(found[-1], plan=replace(found[-1].plan, is_cut_short=True))
                    break
                last, fraction = (
                    search(problem, budget.part(fraction, max(budget.work_s / 2, self._least_work_s))),
                    0.93,
                )
                if self._is_usable(last) if problem is whole else last.plan.served_fraction < _PROMISING:
                    break
        best = min(reversed(found), key=self._rank)
        if best.water.problem is rationed and settings.effort:
            relaxed = Relaxation(rationed).solve(Budget(_LP_WORK_S, budget.deadline_s + _GRACE_S / 2))
        return self._explained(best, relaxed, any(one.plan.is_cut_short for one in found), budget)

    def from_now(self, situation: Situation, repeating: Plan, budget: Budget) -> Plan:
        scheme, horizon = self.scheme, self.horizon
        if self._is_live and situation.on is not None:
            horizon = through_days_off(scheme, horizon)
        usual = seeds.laid_over(repeating, horizon.start_clock_s, horizon.length_s)
        in_force = seeds.laid_over(repeating, horizon.start_clock_s, horizon.length_s, situation.in_force)
        day, target_m3 = steering_to(scheme, self.flows, horizon, repeating)
        limits = Rules(scheme, horizon, self.states, situation, repeating)
        rules = TurnRules(scheme, horizon, limits, situation)
        if self._is_live:
            rules.keep_to(in_force, limits.after)
            # A village behind a float draws what it likes, and a small lack may be only the search's.
            floats = scheme.worked_by(Control.FLOAT)
            in_full = [tank for tank, share in day.shares.items() if share >= _NEARLY_WHOLE or tank in floats]
            day = replace(day, shares={**day.shares, **dict.fromkeys(in_full, 1.0)})
        earlier = [replace(repeating, slots=tuple(slots)) for slots in dict.fromkeys(map(tuple, (in_force, usual)))]
        found: list[_Found] = []
        for problem in self._to_try(
            list(replan_problems(scheme, horizon, limits, situation, self.settings, day, target_m3))
        ):
            part = budget.part(0.9 if self._is_live else 0.6, max(0.25 * budget.work_s, self._least_work_s))
            found.append(self._search(problem, rules, earlier + [one.plan for one in found], part))
            if not found[-1].plan.violations:
                break
        best = min(reversed(found), key=lambda one: len(one.plan.violations))
        return self._explained(best, None, any(one.plan.is_cut_short for one in found), budget)

    def _to_try(self, problems: list[Problem]) -> Iterator[Problem]:
        """Of a replan's: those that keep the working range, unless it is live; then the one that only prefers it."""
        if not self._is_live:
            yield from takewhile(lambda one: not one.is_final, problems)
        yield next(one for one in reversed(problems) if one.is_final)

    def _search(self, problem: Problem, rules: TurnRules, earlier: list[Plan], budget: Budget) -> _Found:
        limits = self.scheme.limits
        least_slot_s = 0 if self._is_live else max(limits.min_slot_s, limits.min_valve_s)
        top = np.array([self.scheme.working_range_m3(tank)[1] for tank in self.scheme.tanks]) / self.states.unit_m3
        water = Water(problem, rules, top, least_slot_s)

        def start(plan: Plan | None) -> Floats:
            if problem.levels.start is not None:
                return problem.levels.start
            volumes_m3 = [
                (plan.initial_m3 if plan else {}).get(one.id, 0.7 * one.capacity_m3) for one in self.scheme.tanks
            ]
            return np.asarray(np.minimum(volumes_m3 / self.states.unit_m3, top))

        def shares(plan: Plan) -> Floats:
            return problem.shares.least_of(np.array([plan.shares.get(tank, 1.0) for tank in self.scheme.tank_ids]))

        first = [seeds.following(water, one.slots, shares(one), start(one)) for one in earlier]
        first += [seeds.all_off(water, problem.shares.most, start(None))]
        for seed in () if earlier else seeds.rounds(water, problem.shares.most, start(None)):
            first.append(seed)
            if budget.whole_seconds_left() < 0 or len(first) * len(top) > _MOST_SEEDED:
                break
        search = Annealing(
            Merit(water, self._is_live, np.asarray(_URGENCY**self._ranks, float)), self.settings.seed, budget
        )
        draft = search.run(first, is_warm=bool(self.situation or self.settings.hint))
        is_cut_short = budget.clock_progress() > budget.spent_s / budget.work_s
        return _Found(replace(self._as_plan(water, draft), is_cut_short=is_cut_short), draft, water)

    def _as_plan(self, water: Water, draft: Draft) -> Plan:
        scheme, states, masks = self.scheme, self.states, draft.slots.masks[:, 0]
        ends_s = np.round(draft.slots.ends_h[:, 0] * 3600).astype(int).clip(max=self.horizon.length_s).tolist()
        slots = joined(
            Slot(start_s, end_s, states.state_of(states.bits_of(mask)), bool(row > 0 and states.is_predicted[row]))
            for start_s, end_s, mask, row in zip([0, *ends_s], ends_s, masks.tolist(), water.rows(masks), strict=False)
            if end_s > start_s
        )
        share = water.problem.shares.member @ draft.timeline.shares[0]
        shares = dict(zip(scheme.tank_ids, np.where(share > 1 - 1e-6, 1.0, share.clip(0)).tolist(), strict=True))
        first_m3 = zip(scheme.tanks, (draft.level[0] * states.unit_m3).tolist(), strict=True)
        initial_m3 = {tank.id: m3 if tank.pattern else tank.capacity_m3 / 2 for tank, m3 in first_m3}
        plan = Plan(slots, initial_m3, 0.0, 0.0, shares=shares)
        return checked(plan, scheme, self.flows, self.horizon, self.situation, self.settings, self.out_of_service)

    def _is_usable(self, found: _Found) -> bool:
        """A live day is only something to steer to, so a near miss beats rationing the villages."""
        if not (self._is_live and found.plan.violations):
            return not found.plan.violations
        level, codes = found.draft.level, {one.code for one in found.plan.violations}
        missed = np.maximum(np.abs(level[-1] - level[0]), np.ptp(level, axis=0) - 1)
        return codes <= _NEAR_MISSES and bool((missed < _NEARLY_VALID).all())

    def _rank(self, found: _Found) -> tuple[bool, float, float]:
        """By water, in which each priority outweighs those below it, and then by cost.

        A live day that is no use anyway had better not ration too.
        """
        if not self._is_usable(found):
            return True, self._is_live and not found.water.problem.shares.are_fixed, found.draft.merit
        withheld_m3 = [(1 - found.plan.shares[one.id]) * one.daily_demand_m3 for one in self.scheme.tanks]
        return False, float(withheld_m3 @ 30.0**self._ranks), not found.water.problem.shares.are_fixed

    def _explained(self, found: _Found, relaxed: Relaxed | None, is_cut_short: bool, budget: Budget) -> Plan:
        plan, evaluation = replace(found.plan, is_cut_short=is_cut_short), _evaluation(found)
        limits = explain.limits(self.scheme, plan, found.water.rules, evaluation, relaxed, self.out_of_service)
        plan, is_by_time = replace(plan, limited_by=tuple(dict.fromkeys(limits))), self.scheme.objective == "time"
        is_proper = bool(evaluation.problem.rates.per_supply_h) == is_by_time and not plan.violations
        if not (relaxed and is_proper and self.settings.wants_bound):
            return plan
        reached = plan.supply_s if is_by_time else plan.cost
        if (bound := proven_bound(evaluation, relaxed, reached, budget)) is None:
            return plan
        return replace(plan, lower_bound=bound, gap=(reached - bound) / abs(bound) if bound else None)


def _evaluation(found: _Found) -> Evaluation:
    """In the valve scheduler's terms, for its bound and its explanations."""
    problem, slots = found.water.problem, found.draft.slots
    rows, lengths_h = found.water.rows(slots.masks[:, 0]).clip(0), (slots.ends_h - slots.starts_h)[:, 0]
    schedule = Schedule(rows, problem.edges_h[[0, -1]], found.draft.level[0], found.draft.timeline.shares[0])
    return evaluate(problem, schedule.reordered(rows, lengths_h))
