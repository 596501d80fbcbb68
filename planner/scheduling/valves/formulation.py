"""From a scheme and a situation to the problems to try, the most demanding first."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.base import Flows
from planner.scheduling.plan import Plan
from planner.scheduling.request import Settings, Situation
from planner.scheduling.valves.problem import Levels, Problem, Rates, Shares
from planner.scheduling.valves.rules import Rules
from planner.scheduling.valves.states import NO_STATE, States
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import Horizon, nominal_day, week_from
from planner.scheme.model import Scheme

_COST_WEIGHT_WHEN_SHORT = 0.01  # the share comes first: 1% more water is worth doubling the bill
_PRIORITY_RATIO = 30.0
_MAX_PRIORITY_RATIO = 1e3
MIN_SHARE_TO_KEEP_RANGE = 0.5
_TRICKLE = 1e-3  # of a tank an hour: a closed link in EPANET leaks less
_STOCK_MARGIN = 1.5  # no replan can make up for a high draw while there is no supply
_RECOVERY_PACE = 0.5  # of a tank's best inflow, as others need the main too


def repeating_problems(
    scheme: Scheme, horizon: Horizon, states: States, settings: Settings, out_of_service: frozenset[str] = frozenset()
) -> Iterator[Problem]:
    """The whole demand, and then the largest equal share of it."""
    rules = Rules(scheme, horizon, states, None, None)
    low, high = _working_range(scheme, states)
    is_served = can_be_served(scheme, states, out_of_service)
    soft_max = np.tile(high, (len(horizon.price_per_kwh), 1))
    levels = Levels(low, low, soft_max, soft_max, None, np.zeros(len(low)), np.zeros(len(low), bool))
    problem = _problem(scheme, horizon, rules, levels, is_served.astype(float), settings, frozenset())
    if not settings.ration_to_keep_range:
        if (widest := _widened(problem)) is not problem:
            yield problem
        yield replace(widest, is_final=True)
    else:
        yield problem
    yield _rationed(scheme, problem, is_served)


def replan_problems(
    scheme: Scheme,
    horizon: Horizon,
    rules: Rules,
    situation: Situation,
    settings: Settings,
    repeating: Plan,
    target_m3: Mapping[str, float],
) -> Iterator[Problem]:
    """Keep in range; failing that, use the whole tank; failing that, ration."""
    states = rules.states
    low, high = _working_range(scheme, states)
    is_out = _among(scheme, situation.out_of_service)
    is_tracked = np.isfinite(low) & ~is_out
    start = np.where(is_tracked, _in_units(scheme, states, situation.volumes_m3), 0.0)
    end = np.where(is_tracked, _in_units(scheme, states, target_m3), 0.0)
    share = np.array([repeating.shares.get(tank, repeating.served_fraction) for tank in scheme.tank_ids])
    share *= _with_supply(scheme, ~is_out)
    low, high = np.where(is_tracked, low, -np.inf), np.where(is_tracked, high, np.inf)

    horizon = horizon.cut_at(np.append(rules.zone_edges_h * 3600, np.arange(0, horizon.length_s, 7200)).round(3))
    soft_max = np.maximum(high, start - horizon.drawn_m3(horizon.edges_s[:-1]) / states.unit_m3 * share)
    is_held = (rules.held_on | rules.held_off)[:, : len(low)].any(axis=0)
    hard_max = np.where(rules.held_on[:, : len(low)].any(axis=0), np.inf, soft_max)  # its node will close it at full
    levels = Levels(low, low, soft_max, hard_max, start, end, is_tracked | is_held)
    strict = _problem(scheme, horizon, rules, levels, share, settings, situation.unreliable_valves)
    is_free = (share > 0) & ~is_held
    lowest, draw = _best_case(strict, start, is_tracked)

    # A village goes without while its tank is empty, but other tanks cannot be filled from an empty reservoir.
    empty = np.where(_among(scheme, frozenset(scheme.balancing_ids)) & is_tracked, 0.0, -np.inf)

    def attainable(problem: Problem) -> Problem:
        """A tank that is bound to go under `hard_min` pays instead, so that it recovers without starving others."""
        hard_min = np.where((lowest < problem.levels.hard_min) | is_held, empty, problem.levels.hard_min)
        return replace(problem, levels=replace(problem.levels, hard_min=hard_min), draw=draw)

    def in_turn(problem: Problem) -> Iterator[Problem]:
        if (share[is_free] < 1).any():
            # The usual day is short. What is stored beyond its levels goes to the villages, not to saving power.
            generous = _rationed(scheme, problem, is_free, least=1.0, most=1.0)
            ending_low = float((generous.hard_price / generous.water_value).min() / 2)
            yield replace(generous, levels=replace(generous.levels, ending_low=ending_low))
        yield problem

    if settings.ration_to_keep_range and (start >= low).all():
        yield from in_turn(strict)
        yield _rationed(scheme, strict, is_free, least=MIN_SHARE_TO_KEEP_RANGE)
    elif _widened(strict) is not strict:
        yield from in_turn(attainable(strict))
    widest = attainable(_widened(strict))
    yield from in_turn(replace(widest, is_final=True))
    yield _rationed(scheme, widest, is_free)


def can_be_served(scheme: Scheme, states: States, out_of_service: frozenset[str] = frozenset()) -> Bools:
    """By tank: whether it is in service, and water can reach it."""
    return _with_supply(scheme, _can_be_reached(states) & ~_among(scheme, out_of_service))


def steering_to(scheme: Scheme, flows: Flows, horizon: Horizon, repeating: Plan) -> tuple[Plan, dict[str, float]]:
    """The repeating day with the shares that a replan keeps, and the volumes at which the replan should end."""
    times_s, volumes_m3 = planned_volumes_m3(scheme, flows, nominal_day(scheme), repeating)
    target_m3 = {
        tank: float(np.interp(horizon.end_clock_s, times_s, volumes_m3[:, place]))
        for place, tank in enumerate(scheme.tank_ids)
    }
    if scheme.has_weekly_supply:
        target_m3 = {tank: max(target_m3[tank], m3) for tank, m3 in stock_for_next_days_m3(scheme, horizon).items()}
        # The repeating day has other hours, so its shares say only which tanks can be reached.
        repeating = replace(repeating, shares={tank: float(its > 0) for tank, its in repeating.shares.items()})
    return repeating, target_m3


def stock_for_next_days_m3(scheme: Scheme, horizon: Horizon) -> dict[str, float]:
    """What each tank should hold at the end, if the days after it refill it at the week's mean pace in their hours."""
    week = week_from(scheme, horizon.end_weekday, horizon.end_clock_s)
    supplied_s, drawn_m3 = np.cumsum(np.diff(week.edges_s) * week.may_supply), week.drawn_m3(week.edges_s[1:])
    lacking_m3 = (drawn_m3 - np.outer(supplied_s / max(supplied_s[-1], 1), drawn_m3[-1])).max(axis=0)
    ranges_m3 = map(scheme.working_range_m3, scheme.tanks)
    rows = zip(scheme.tank_ids, ranges_m3, lacking_m3.tolist(), strict=True)
    return {tank: min(low_m3 + _STOCK_MARGIN * m3, high_m3) for tank, (low_m3, high_m3), m3 in rows}


def _widened(problem: Problem) -> Problem:
    """With the whole of each tank open to use, at a price."""
    levels = problem.levels
    hard_min, hard_max = np.minimum(levels.hard_min, 0.0), np.maximum(levels.hard_max, 1.0)
    if (hard_min == levels.hard_min).all() and (hard_max == levels.hard_max).all():
        return problem
    return replace(problem, levels=replace(levels, hard_min=hard_min, hard_max=hard_max))


def _among(scheme: Scheme, tanks: frozenset[str]) -> Bools:
    return np.array([tank in tanks for tank in scheme.tank_ids])


def _with_supply(scheme: Scheme, is_served: Bools) -> Bools:
    """Without the tanks that lie beyond a balancing reservoir that is not served."""
    for _ in scheme.balancing_ids:
        unserved = {tank for tank, is_so in zip(scheme.tank_ids, is_served, strict=True) if not is_so}
        is_served = is_served & [tank.origin not in unserved for tank in scheme.tanks]
    return is_served


def _in_units(scheme: Scheme, states: States, volumes_m3: Mapping[str, float]) -> Floats:
    units: Floats = np.array([volumes_m3.get(tank, 0.0) for tank in scheme.tank_ids]) / states.unit_m3
    return units


def _working_range(scheme: Scheme, states: States) -> tuple[Floats, Floats]:
    ranges_m3 = np.array([scheme.working_range_m3(t) if t.pattern else (-np.inf, np.inf) for t in scheme.tanks])
    return ranges_m3[:, 0] / states.unit_m3, ranges_m3[:, 1] / states.unit_m3


def _can_be_reached(states: States) -> Bools:
    """A tank that no state feeds must not drag everyone's equal share down to nothing."""
    one_by_one = [1 << place for place in range(states.tank_count, len(states.devices))]
    for tank in range(states.tank_count):
        pairs = (a | b for a, b in itertools.combinations(one_by_one, 2))
        for pumps in itertools.chain([states.pump_mask, 0], one_by_one, pairs):
            if states.fill[: len(states), tank].max() >= _TRICKLE:
                break
            if states.find(mask := pumps | 1 << tank) == NO_STATE and pumps == states.pump_mask:
                states.find(states.without_idle_pumps(mask))
    is_reached: Bools = (states.fill.max(axis=0) >= _TRICKLE) | states.is_out_of_time
    return is_reached


def _best_case(problem: Problem, start: Floats, is_tracked: Bools) -> tuple[Floats, Floats]:
    """Each tank's lowest level if it is filled whenever it may be, and the draw less what an empty tank cannot give."""
    rules, states, share = problem.rules, problem.states, problem.shares.member @ problem.shares.most
    _can_be_reached(states)
    draw, level, lowest = problem.draw.copy(), start.copy(), start.copy()
    best_fill = np.maximum(
        states.fill.max(axis=0) * _RECOVERY_PACE, np.minimum(states.fill.max(axis=0), draw.max(axis=0))
    )
    zones = rules.zone_at((problem.edges_h[:-1] + problem.edges_h[1:]) / 2)
    for period, (zone, length_h) in enumerate(zip(zones, np.diff(problem.edges_h), strict=True)):
        fill = best_fill * rules.zones[zone].may_supply * ~rules.held_off[zone, : len(start)]
        if not period or not rules.zones[zones[period - 1]].may_supply:
            lowest = np.minimum(lowest, level - draw[period] * share * rules.fill_h.max(initial=0))
        level = np.minimum(level + (fill - draw[period] * share) * length_h, problem.levels.soft_max[period])
        lowest = np.minimum(lowest, level)
        unmet = np.where(is_tracked, np.maximum(-level, 0), 0)
        draw[period] -= unmet / length_h / np.maximum(share, 1e-9)
        level += unmet
    return lowest, draw


def _problem(
    scheme: Scheme,
    horizon: Horizon,
    rules: Rules,
    levels: Levels,
    share: Floats,
    settings: Settings,
    unreliable_valves: frozenset[str],
) -> Problem:
    states, lengths_h = rules.states, np.diff(horizon.edges_s) / 3600
    demand_m3 = np.array([tank.daily_demand_m3 for tank in scheme.tanks])
    total_m3 = max(float(demand_m3.sum()), float(states.unit_m3.min()) * 1e-3)
    # Scale the objective by a day in one of the better states, whatever the currency and the size of the scheme.
    m3_per_h = np.maximum(states.fill[: len(states)] @ states.unit_m3, 1e-12)
    is_pumped = states.power_kw[: len(states)] > 0
    best = int((m3_per_h * (is_pumped | ~is_pumped.any())).argmax())
    hours = min(total_m3 / m3_per_h[best], 24.0)
    typical_cost = states.power_kw[best] * hours * np.abs(horizon.price_per_kwh) @ lengths_h / lengths_h.sum()
    if scheme.objective == "cost" and typical_cost > 0:
        rates = Rates(1 / typical_cost, 0.0, _among(scheme, unreliable_valves), settings.min_open_valves, 1 / hours)
    else:
        rates = Rates(0.0, 1 / hours, _among(scheme, unreliable_valves), settings.min_open_valves, 1 / hours)
    values, group = np.unique(share, return_inverse=True)
    shares = Shares(np.eye(len(values))[group], values, values, np.zeros(len(values)))
    draw = horizon.draw_lps * 3.6 / states.unit_m3
    # Far above what one tank could hold back everyone's share by, and above a whole day under the reserve.
    hard_price = np.maximum(
        40 * states.unit_m3 / np.maximum(demand_m3, states.unit_m3 / 10), 150 * states.unit_m3 / total_m3
    )
    return Problem(
        states,
        rules,
        horizon.edges_s / 3600,
        horizon.price_per_kwh,
        draw,
        levels,
        shares,
        rates,
        states.unit_m3 / total_m3,
        hard_price,
        np.zeros(len(share)),
    )


def _rationed(scheme: Scheme, problem: Problem, is_free: Bools, least: float = 0.0, most: float = 0.0) -> Problem:
    """Free tanks of one priority share alike, and each priority outweighs all that are below it.

    Their share runs from `least` times the problem's own up to that share, or to `most` if that is more.
    """
    share = problem.shares.member @ problem.shares.most
    keys = [
        (bool(free), tank.priority, float(own)) for free, tank, own in zip(is_free, scheme.tanks, share, strict=True)
    ]
    groups = sorted(set(keys))
    member = np.array([[key == group for group in groups] for key in keys], float)
    free, own = np.array([group[0] for group in groups]), np.array([group[2] for group in groups])
    priorities = sorted({priority for is_rationed, priority, _ in groups if is_rationed})
    ratio = min(_PRIORITY_RATIO, _MAX_PRIORITY_RATIO ** (1 / max(len(priorities) - 1, 1)))
    weight = np.array(
        [ratio ** priorities.index(priority) if is_rationed else 0.0 for is_rationed, priority, _ in groups]
    )
    demand = np.array([tank.daily_demand_m3 for tank in scheme.tanks]) @ member
    reward = weight * demand / max(demand[free].sum(), 1e-12)
    rates, cheaper = problem.rates, _COST_WEIGHT_WHEN_SHORT
    return replace(
        problem,
        shares=Shares(member, np.where(free, own * least, own), np.maximum(own, most * free), reward),
        rates=replace(
            rates,
            per_kwh=rates.per_kwh * cheaper,
            per_supply_h=rates.per_supply_h * cheaper,
            typical=rates.typical * cheaper,
        ),
        water_value=problem.water_value * cheaper,
        hard_price=problem.hard_price * max(reward.sum(), 1.0),
    )
