"""Whatever the scheme, the plan keeps every rule, its figures are true, and so is its reason for doing less.

To draw more: RANDOM_SCHEMES=2000 pytest tests/scheduling/test_random_schemes.py
"""

import os
import random
from dataclasses import replace

import numpy as np
import pytest

from planner.flows.table import TableFlows
from planner.scheduling import phrases
from planner.scheduling.request import Hold, Settings, Situation
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.bound.relaxation import Relaxation
from planner.scheduling.valves.finish import as_schedule
from planner.scheduling.valves.formulation import repeating_problems
from planner.scheduling.valves.problem import Schedule
from planner.scheduling.valves.search.initial import initial_solution
from planner.scheduling.valves.search.scoring import Scorer
from planner.scheduling.valves.search.slot_list import SlotList
from planner.scheduling.valves.states import States
from planner.scheme.horizon import nominal_day
from planner.scheme.model import DAY_S, Tank
from tests.scheduling import support
from tests.scheduling.oracle import does_any_run_overfill, largest_share
from tests.scheduling.support import faults, levels_m3, scheme_of, shared_main, switching_faults
from tests.scheduling.upstream import schemes
from tests.support.planning import limits_text, plan_day, replan

COUNT = int(os.environ.get("RANDOM_SCHEMES", "36"))
ONCE_WRONG = (183, 461, 657, 1204, 1322)
BRIEF = Settings(effort=0.02, ration_to_keep_range=True)
BOTTLENECKS = (
    *(phrases.POWER_HOURS, phrases.SOURCE_HOURS, phrases.PUMPS_AND_PIPES, phrases.HEAD_AND_PIPES),
    *(phrases.NARROW_BRANCH, phrases.SMALL_TANKS, phrases.UNREACHED),
)


def random_scheme(seed):
    rng = random.Random(seed)
    patterns = [None, (1.0,), (0, 3, 1, 0, 3, 1), tuple(rng.uniform(0.1, 2) for _ in range(rng.choice((24, 48))))]
    demands_m3 = [rng.uniform(20, 120) for _ in range(rng.randint(1, 4))]
    pumps, opens = rng.choice([(), ("P",), ("P",), ("P", "Q")]), rng.uniform(0, 24)
    scheme = scheme_of(
        *(Tank(f"T{i}", m3 * rng.uniform(0.3, 1.5), m3, rng.choice(patterns)) for i, m3 in enumerate(demands_m3)),
        pumps=pumps,
        objective="cost" if pumps else "time",
        tariff=[(hour / 2, rng.uniform(1, 9)) for hour in sorted(rng.sample(range(48), rng.choice((0, 2, 5))))],
        supply=rng.choice([[], [], [(opens, (opens + rng.uniform(5, 20)) % 24)], [(4, 9), (15, 21)]]),
        fill_s=rng.choice((0, 0, 0, 900)),
        min_slot_s=rng.choice((0, 300, 1800)),
        min_valve_s=rng.choice((0, 900, 2700)),
        min_pump_s=rng.choice((0, 1800, 7200)),
        max_pump_starts=rng.choice((None, 1, 2, 4)),
        min_level=rng.choice((0, 0.15)),
        max_level=rng.choice((1, 0.9)),
    )
    if rng.random() < 0.2:
        scheme = replace(scheme, limits=replace(type(scheme.limits)(), min_level=scheme.limits.min_level))
    flows = shared_main(scheme, [m3 / rng.uniform(3, 10) for m3 in demands_m3])
    if rng.random() < 0.3:  # only some states were measured
        is_alone = {on: len(on & set(scheme.tank_ids)) == 1 for on in flows.states}
        flows = TableFlows(
            scheme, {on: flow for on, flow in flows.states.items() if is_alone[on] or rng.random() < 0.4}
        )
    return scheme, flows, rng


def is_unhindered(scheme):
    limits = scheme.limits
    least_s = limits.min_slot_s + limits.min_valve_s + limits.min_pump_s + sum(pump.fill_s for pump in scheme.pumps)
    return not least_s and limits.max_pump_starts is None


def is_easy(scheme, flows):
    """Half as much again could be served, and the limits on switching are loose."""
    limits, tanks = scheme.limits, (replace(t, daily_demand_m3=1.5 * t.daily_demand_m3) for t in scheme.tanks)
    least_s = max(limits.min_slot_s, limits.min_valve_s, limits.min_pump_s)
    is_loose = least_s <= 1800 and limits.max_pump_starts in (None, 4)
    return is_loose and largest_share(replace(scheme, tanks=tuple(tanks)), flows) == 1


def check_figures(scheme, flows, plan, repeats):
    energy_kwh = support.by_second(plan, [flows.in_state(slot.on).power_kw / 3600 for slot in plan.slots])
    assert [plan.energy_kwh, plan.cost] == pytest.approx(
        [energy_kwh.sum(), energy_kwh @ support.price_by_second(scheme)]
    )
    is_open = support.by_second(plan, [[tank in slot.on for tank in scheme.tank_ids] for slot in plan.slots])
    assert plan.valve_operations == np.count_nonzero(is_open != np.roll(is_open, 1, axis=0))
    assert plan.lower_bound is None or plan.lower_bound <= (plan.cost if scheme.pumps else plan.supply_s)
    sent_m3 = support.arriving_m3(scheme, flows, plan, repeats=repeats).sum(axis=0)
    levels = levels_m3(scheme, flows, plan, repeats=repeats).T
    for tank, its_sent_m3, level_m3 in zip(scheme.tanks, sent_m3, levels, strict=True):
        unmet_m3 = -min(level_m3.min(), 0)
        drawn_m3 = plan.shares[tank.id] * tank.daily_demand_m3 - unmet_m3 if tank.pattern and not repeats else 0
        assert plan.served_fraction <= max(its_sent_m3, drawn_m3) / tank.daily_demand_m3 + 0.0021
        assert not tank.pattern or plan.final_m3[tank.id] == pytest.approx(level_m3[-1] + unmet_m3, abs=1e-3)


def check_repeating_day(scheme, flows):
    plan, at_best = plan_day(scheme, flows, BRIEF), largest_share(scheme, flows)
    in_reach = at_best
    if len(scheme.pumps) == scheme.limits.max_pump_starts == 1 and scheme.supply:  # one run can use only one window
        in_reach = max(largest_share(replace(scheme, supply=(window,)), flows) for window in scheme.supply)
    check_figures(scheme, flows, plan, repeats=True)
    if does_any_run_overfill(scheme, flows):
        assert plan.violations and phrases.LEAST_RUN_TOO_LONG(minutes=scheme.limits.min_pump_s / 60) in plan.limited_by
        return
    assert (found := faults(scheme, flows, plan, slack=0.002), plan.violations) == ([], ()), found
    assert bool(plan.limited_by) or plan.served_fraction == 1
    assert plan.served_fraction <= in_reach + 0.005
    assert plan.served_fraction >= in_reach * (0.97 if is_unhindered(scheme) else 0.3)
    assert plan.served_fraction == 1 or not is_easy(scheme, flows)
    assert at_best < 1 or {one.code for one in plan.limited_by}.isdisjoint(one.code for one in BOTTLENECKS)


def check_from_levels(scheme, flows, rng):
    start_m3 = {
        tank.id: tank.capacity_m3 * rng.choice((0, 1, *(rng.random() for _ in range(6)))) for tank in scheme.tanks
    }
    plan = replan(scheme, flows, nominal_day(scheme), Situation(start_m3), BRIEF)
    check_figures(scheme, flows, plan, repeats=False)
    assert switching_faults(scheme, flows, plan, repeats=False) == []
    falls, rises = [], []
    for tank, level_m3 in zip(scheme.tanks, levels_m3(scheme, flows, plan, repeats=False).T, strict=True):
        (low_m3, high_m3), first_m3 = scheme.working_range_m3(tank), start_m3[tank.id]
        slack_m3, volume_m3 = 0.002 * tank.capacity_m3, level_m3 - np.minimum.accumulate(level_m3.clip(max=0))
        falls += [tank.id] * bool(tank.pattern and level_m3.min() + slack_m3 < low_m3 < first_m3 - slack_m3)
        rises += [tank.id] * bool(tank.pattern and volume_m3.max() > max(high_m3, first_m3) + slack_m3)
    assert {tank for one in plan.violations for tank in one.get("tanks")} == {*falls, *rises}
    # A share is cut by half at most, so a refusal is true if the range cannot be kept at about that.
    if plan.violations and largest_share(scheme, flows, start_m3) > 0.52:
        assert falls and not is_unhindered(scheme)
        # Nothing proves that the limits on switching rule out a plan, so it must not say so.
        assert phrases.NEAREST_PLAN() in plan.limited_by and "cannot be kept" not in limits_text(plan)


@pytest.mark.parametrize("seed", sorted({*range(COUNT), *ONCE_WRONG}))
def test_a_valid_plan_or_a_true_refusal(seed):
    scheme, flows, rng = random_scheme(seed)
    if seed % 2:
        check_from_levels(scheme, flows, rng)
    else:
        check_repeating_day(scheme, flows)


@pytest.mark.parametrize("seed", range(COUNT // 6))
def test_from_any_levels_with_a_valve_held_shut(seed):
    scheme, flows, rng = random_scheme(-1 - seed)
    hold = Hold("T0", *sorted(rng.sample(range(DAY_S), 2)), False)
    now = Situation({tank.id: tank.capacity_m3 * rng.random() for tank in scheme.tanks}, holds=(hold,))
    plan = replan(scheme, flows, nominal_day(scheme), now, replace(BRIEF, ration_to_keep_range=False))
    check_figures(scheme, flows, plan, repeats=False)
    found = switching_faults(scheme, flows, plan, repeats=False)
    assert [fault for fault in found if fault not in ("a short slot", "T0 switches too soon")] == []
    assert all(end_s <= hold.start_s or start_s >= hold.end_s for start_s, end_s in plan.on_intervals("T0"))
    # The service keeps a plan that its nodes must cut short at full, if that serves more. It must say so.
    levels = levels_m3(scheme, flows, plan, repeats=False)
    highest_m3 = (levels - np.minimum.accumulate(levels.clip(max=0))).max(axis=0)
    overfilled = [
        t.id for t, m3 in zip(scheme.tanks, highest_m3, strict=True) if t.pattern and m3 > 1.002 * t.capacity_m3
    ]
    assert list(plan.violations) == [phrases.OVERFLOWS(tanks=overfilled)] * bool(overfilled)


@pytest.mark.parametrize("seed", range(max(COUNT // 20, 4)))
def test_with_stages_there_is_a_plan_within_every_limit(tmp_path, seed):
    plan = schemes.planned(schemes.random_scheme(tmp_path, seed))
    assert plan.violations == ()
    assert max(plan.shares.values()) == pytest.approx(plan.served_fraction)
    assert plan.served_fraction > 0.3
    assert plan.served_fraction > 0.998 or plan.limited_by


def test_a_search_starts_from_its_valid_hint_when_no_order_can_be_timed_at_the_usual_penalties(monkeypatch):
    scheme, flows = support.one_tank(20)
    day, settings = nominal_day(scheme), Settings(effort=0.02)
    problem = replace(next(repeating_problems(scheme, day, States(scheme, flows), settings)), has_valid_hint=True)
    hint, relaxed = as_schedule(problem, plan_day(scheme, flows, settings), 0), Relaxation(problem).solve(Budget())
    monkeypatch.setattr(Scorer, "time", lambda *_: None)
    monkeypatch.setattr("planner.scheduling.valves.search.initial._from_beams", lambda *_: ())
    first = initial_solution(Scorer(problem, relaxed, Budget()), relaxed, [hint], random.Random(0), Budget(1))
    assert first.evaluation.is_valid and first.schedule.rows.any() and not problem.rules.is_loosened


def test_a_slot_can_go_between_two_that_the_lp_has_emptied():
    """With no least time for a slot, this once divided by zero."""
    slots = SlotList(Schedule(np.array([0, 1, 2, 0]), np.array([0, 6, 6, 6, 24.0]), np.zeros(1), np.ones(1)))
    slots.insert(2, 3, 0.5)
    assert (slots.rows, sum(slots.lengths_h)) == ([0, 1, 3, 2, 0], 24)
