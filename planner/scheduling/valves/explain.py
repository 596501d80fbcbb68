"""Says, in the user's terms, what keeps a plan from doing all that was asked."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.scheduling import phrases
from planner.scheduling.plan import Plan
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.evaluation import ROUNDED_TOLERANCE, Evaluation
from planner.scheduling.valves.problem import Problem
from planner.scheduling.valves.states import IDLE
from planner.scheme.model import Scheme
from userfiles.phrase import Phrase

_NOTICEABLE_SHARE = 0.001


class Search(NamedTuple):
    """How a search ended."""

    evaluation: Evaluation
    relaxed: Relaxed
    is_cut_short: bool
    """By the clock."""


def limits(
    scheme: Scheme, plan: Plan, evaluation: Evaluation, search: Search | None, out_of_service: frozenset[str]
) -> Iterator[Phrase]:
    """`evaluation` is the plan's own, which need not be the one that the search found."""
    problem = evaluation.problem
    in_service = np.array([tank.id not in out_of_service and tank.daily_demand_m3 > 0 for tank in scheme.tanks])
    is_cut_off = in_service & (problem.shares.member @ problem.shares.most == 0)
    if is_cut_off.any():
        # Where a reservoir gets nothing, it is the cause, and not the tanks beyond it.
        unserved = _ids(scheme, problem.shares.member @ problem.shares.most == 0)
        causes = [tank.id for tank in scheme.tanks if tank.id in unserved and tank.origin not in unserved]
        causes = [one for one in causes if one in scheme.balancing_ids or one in _ids(scheme, is_cut_off)]
        if closed := [one for one in causes if one in out_of_service]:
            yield phrases.RESERVOIRS_OUT_OF_SERVICE(reservoirs=closed)
        unreached = [one for one in causes if one not in out_of_service]
        if unsolved := [one for one in unreached if problem.states.mask_of([one]) & problem.states.unsolved_mask]:
            yield phrases.UNSOLVED(tanks=unsolved)
        if unreached := [one for one in unreached if one not in unsolved]:
            yield phrases.UNREACHED(tanks=unreached)
    shares = np.array([plan.shares[tank] for tank in scheme.tank_ids])
    could_supply = any(zone.may_supply and not zone.held_off for zone in problem.rules.zones)
    has_failed = could_supply and not plan.supply_s  # the LP's prices say nothing of why a search found no plan
    is_short = bool((shares < 1)[in_service & ~is_cut_off].any())
    is_simple = search is None or evaluation is not search.evaluation
    if search and is_short and not has_failed and (is_simple or not problem.shares.are_fixed):
        yield from _shortage(scheme, shares, search)
    if search and search.is_cut_short and (is_simple or has_failed or not evaluation.is_valid):
        yield phrases.TIME_RAN_OUT()
    if plan.violations and problem.states.unsolved:
        yield phrases.STATES_UNSOLVED(count=len(problem.states.unsolved))
    if is_simple and plan.supply_s:
        yield phrases.SIMPLE_PLAN()
    yield from _range(scheme, evaluation)
    leaves_range = any(one.code in (phrases.BELOW_RANGE.code, phrases.ABOVE_RANGE.code) for one in plan.violations)
    if plan.violations and search and _is_least_run_too_long(scheme, search.evaluation.problem):
        yield phrases.LEAST_RUN_TOO_LONG(minutes=scheme.limits.min_pump_s / 60)
    elif leaves_range or (plan.violations and evaluation.worst_breach > ROUNDED_TOLERANCE and not problem.is_final):
        yield phrases.NEAREST_PLAN()
    if problem.rules.is_loosened:
        yield phrases.SWITCHING_SET_ASIDE()


def with_the_usual(scheme: Scheme, plan: Plan, repeating: Plan) -> tuple[Phrase, ...]:
    """What limits a replan, after what limits the day whose shares it keeps."""
    left_out = {one.code for one in (*plan.limited_by, phrases.SIMPLE_PLAN())}
    usual = (one for one in repeating.limited_by if one.code not in left_out and not scheme.has_weekly_supply)
    return (*usual, *plan.limited_by)


def _shortage(scheme: Scheme, shares: Floats, search: Search) -> Iterator[Phrase]:
    """The scheme is blamed only for what the LP cannot serve either."""
    problem, relaxed, limits = search.evaluation.problem, search.relaxed, scheme.limits
    is_proven = not relaxed.is_cut_short and bool((relaxed.shares < problem.shares.most - 1e-6).any())
    if is_proven:
        yield from _bottlenecks(scheme, problem, relaxed)
    lost_share = float((problem.shares.member @ relaxed.shares - shares).max())
    if is_proven and lost_share <= _NOTICEABLE_SHARE:
        return
    if problem.rules.has_filling:
        yield phrases.FILLING_COSTS_WATER(minutes=60 * float(problem.rules.fill_h.max()))
    if search.is_cut_short:
        yield phrases.TIME_RAN_OUT()
    elif limits.min_slot_s or limits.min_valve_s or limits.min_pump_s or limits.max_pump_starts is not None:
        yield phrases.SWITCHING_COSTS_WATER(share=lost_share)
    elif not problem.rules.has_filling:
        yield phrases.SEARCH_FELL_SHORT(share=lost_share)


def _bottlenecks(scheme: Scheme, problem: Problem, relaxed: Relaxed) -> Iterator[Phrase]:
    prices = relaxed.prices
    is_open = np.array([problem.rules.zones[zone].may_supply for zone in prices.zone])
    open_h = float(np.diff(prices.edges_h) @ is_open)
    idle_h = sum(hours.get(IDLE, 0.0) for hours, may_supply in zip(relaxed.hours, is_open, strict=True) if may_supply)
    if not is_open.all():
        yield (phrases.POWER_HOURS if scheme.pumps else phrases.SOURCE_HOURS)(hours=open_h)
    elif idle_h < 0.01 * open_h:
        yield phrases.PUMPS_AND_PIPES() if scheme.pumps else phrases.HEAD_AND_PIPES()
    # A tank's part in the price of a larger share, against its part in the demand, marks a narrow branch.
    worth = prices.water.mean(axis=0).clip(0) * problem.draw.mean(axis=0)
    demand = problem.draw.mean(axis=0) * problem.states.unit_m3
    is_narrow = (worth > 0.5 * worth.sum()) & (worth * demand.sum() > 1.5 * demand * worth.sum())
    if is_narrow.any():
        yield phrases.NARROW_BRANCH(tanks=_ids(scheme, is_narrow))
    swing = np.ptp(prices.water, axis=0)
    if (is_small := swing > 0.05 * np.abs(prices.water).max()).any():
        yield phrases.SMALL_TANKS(tanks=_ids(scheme, is_small))


def _is_least_run_too_long(scheme: Scheme, problem: Problem) -> bool:
    """Even in the weakest state, at the peak of the draw, and with every tank at the foot of its range."""
    states, run_h = problem.states, scheme.limits.min_pump_s / 3600
    is_pumped = states.bits[: len(states), states.tank_count :].any(axis=1)
    if not (states.are_all_known and is_pumped.any()) or states.balancing:
        return False
    weakest_m3_per_h = (states.fill[: len(states)][is_pumped] @ states.unit_m3).min()
    sent_m3 = weakest_m3_per_h * (run_h - problem.rules.fill_h.max()) - (problem.draw @ states.unit_m3).max() * run_h
    room_m3 = (np.ptp(scheme.working_range_m3(t)) if t.pattern else t.daily_demand_m3 for t in scheme.tanks)
    return bool(sent_m3 > sum(room_m3))


def _range(scheme: Scheme, evaluation: Evaluation) -> Iterator[Phrase]:
    levels = evaluation.problem.levels
    is_tracked = np.isfinite(levels.soft_min)
    high = np.array([scheme.working_range_m3(tank)[1] / tank.capacity_m3 for tank in scheme.tanks])
    first, lowest, highest = evaluation.level[0], evaluation.level.min(axis=0), evaluation.level.max(axis=0)
    starts_low, starts_high = first < levels.soft_min - ROUNDED_TOLERANCE, first > high + ROUNDED_TOLERANCE
    if levels.start is None:
        starts_low[:] = starts_high[:] = False
    cases = (
        (starts_low, phrases.STARTS_LOW),
        (starts_high, phrases.STARTS_HIGH),
        (~starts_low & (lowest < levels.soft_min - ROUNDED_TOLERANCE), phrases.GOES_LOW),
        (~starts_high & (highest > high + ROUNDED_TOLERANCE), phrases.GOES_HIGH),
    )
    for is_so, what in cases:
        if (is_so & is_tracked).any():
            yield what(tanks=_ids(scheme, is_so & is_tracked))


def _ids(scheme: Scheme, chosen: Bools) -> list[str]:
    return [tank for tank, is_chosen in zip(scheme.tank_ids, chosen, strict=True) if is_chosen]
