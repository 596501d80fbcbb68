"""Whatever the scheme, the plan keeps every rule."""

import random
from dataclasses import replace

import numpy as np
import pytest

from planner.flows.table import TableFlows
from planner.scheduling.request import Hold, Situation
from planner.scheduling.valves.problem import Schedule
from planner.scheduling.valves.search.slot_list import SlotList
from planner.scheme.horizon import nominal_day
from planner.scheme.model import DAY_S, Tank
from tests.scheduling.support import QUICK, faults, levels_m3, scheme_of, shared_main, switching_faults
from tests.support.planning import plan_day, replan


def random_scheme(seed):
    rng = random.Random(seed)
    patterns = [None, (1.0,), (0, 3, 1, 0, 3, 1), tuple(rng.uniform(0.1, 2) for _ in range(rng.choice((24, 48))))]
    demands_m3 = [rng.uniform(20, 120) for _ in range(rng.randint(1, 5))]
    pumps, opens = rng.choice([(), ("P",), ("P",), ("P", "Q")]), rng.uniform(0, 24)
    scheme = scheme_of(
        *(Tank(f"T{i}", m3 * rng.uniform(0.4, 1), m3, rng.choice(patterns)) for i, m3 in enumerate(demands_m3)),
        pumps=pumps,
        objective="cost" if pumps else "time",
        tariff=[(hour / 2, rng.uniform(1, 9)) for hour in sorted(rng.sample(range(48), rng.choice((0, 2, 5))))],
        supply=rng.choice([[], [], [(opens, (opens + rng.uniform(5, 20)) % 24)], [(4, 9), (15, 21)]]),
        min_slot_s=rng.choice((0, 300, 1800)),
        min_valve_s=rng.choice((0, 900, 2700)),
        min_pump_s=rng.choice((0, 1800, 7200)),
        max_pump_starts=rng.choice((None, 2, 4)),
        min_level=rng.choice((0, 0.15)),
        max_level=rng.choice((1, 0.9)),
    )
    flows = shared_main(scheme, [m3 / rng.uniform(3, 10) for m3 in demands_m3])
    if rng.random() < 0.3:  # only some states were measured
        is_alone = {on: len(on & set(scheme.tank_ids)) == 1 for on in flows.states}
        flows = TableFlows(
            scheme, {on: flow for on, flow in flows.states.items() if is_alone[on] or rng.random() < 0.4}
        )
    return scheme, flows, rng


@pytest.mark.parametrize("seed", range(10))
def test_a_repeating_day(seed):
    scheme, flows, _ = random_scheme(seed)
    plan = plan_day(scheme, flows, QUICK)
    assert faults(scheme, flows, plan) == []
    assert plan.served_fraction > 0.2
    assert bool(plan.limited_by) == (plan.served_fraction < 1)
    assert plan.lower_bound <= (plan.cost if scheme.pumps else plan.supply_s)


@pytest.mark.parametrize("seed", range(10, 18))
def test_from_any_levels_with_a_valve_held_shut(seed):
    scheme, flows, rng = random_scheme(seed)
    hold = Hold("T0", *sorted(rng.sample(range(DAY_S), 2)), False)
    now = Situation({tank.id: tank.capacity_m3 * rng.random() for tank in scheme.tanks}, holds=(hold,))
    plan = replan(scheme, flows, nominal_day(scheme), now, replace(QUICK, ration_to_keep_range=False))
    found = switching_faults(scheme, flows, plan, repeats=False)
    assert [fault for fault in found if fault not in ("a short slot", "T0 switches too soon")] == []
    assert all(end_s <= hold.start_s or start_s >= hold.end_s for start_s, end_s in plan.on_intervals("T0"))
    for tank, level_m3 in zip(scheme.tanks, levels_m3(scheme, flows, plan).T, strict=True):
        assert not tank.pattern or level_m3.max() <= tank.capacity_m3 * 1.002
    assert plan.lower_bound is None or plan.lower_bound <= (plan.cost if scheme.pumps else plan.supply_s)


@pytest.mark.parametrize("seed", [12, 20, 21])
def test_a_bound_from_given_levels_is_one(seed):
    scheme, flows, rng = random_scheme(seed)
    now = Situation({tank.id: tank.capacity_m3 * rng.random() for tank in scheme.tanks})
    plan = replan(scheme, flows, nominal_day(scheme), now, QUICK)
    assert plan.lower_bound <= (plan.cost if scheme.pumps else plan.supply_s)


def test_a_slot_can_go_between_two_that_the_lp_has_emptied():
    slots = SlotList(Schedule(np.array([0, 1, 2, 0]), np.array([0, 6, 6, 6, 24.0]), np.zeros(1), np.ones(1)))
    slots.insert(2, 3, 0.5)
    assert (slots.rows, sum(slots.lengths_h)) == ([0, 1, 3, 2, 0], 24)
