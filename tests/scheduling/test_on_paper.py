"""Repeating days whose answers can be worked out by hand."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from planner.flows.base import StateFlow
from planner.flows.table import TableFlows
from planner.scheduling import phrases
from planner.scheduling.valves.bound.proof import lower_bound
from planner.scheme.model import Tank
from tests.scheduling.support import EVEN, HOUR_S, QUICK, faults, hours_on, one_tank, scheme_of, table
from tests.support.planning import limits_text, plan_day


def planned(scheme, flows, settings=QUICK):
    plan = plan_day(scheme, flows, settings)
    assert faults(scheme, flows, plan) == []
    return plan


def test_pumps_in_the_two_cheapest_hours():
    plan = planned(*one_tank(20, tariff=[(0, 8), (1, 3), (2, 9), (3, 4), (4, 99)]))
    assert hours_on(plan, "P") == [(1, 2), (3, 4)]
    assert (plan.cost, plan.energy_kwh, plan.lower_bound) == pytest.approx((7, 2, 7))


def test_one_start_a_day_takes_the_cheapest_pair_of_hours():
    plan = planned(*one_tank(20, tariff=[(0, 8), (1, 3), (2, 9), (3, 4), (4, 99)], max_pump_starts=1))
    assert hours_on(plan, "P") == [(0, 2)]
    assert (plan.cost, plan.lower_bound, plan.gap) == pytest.approx((11, 7, 4 / 7))


def test_a_run_through_midnight_is_one_start():
    plan = planned(*one_tank(40, tariff=[(2, 9), (22, 1)], max_pump_starts=1, min_pump_s=3 * HOUR_S))
    assert hours_on(plan, "P") == [(0, 2), (22, 24)]
    assert plan.pump_starts == 1


def test_a_need_that_is_not_a_whole_number_of_slots():
    plan = planned(*one_tank(17.6, min_slot_s=1800))
    assert plan.supply_s == pytest.approx(1.76 * HOUR_S, abs=1)


def test_negative_prices_do_not_overfill():
    plan = planned(*one_tank(20, capacity_m3=30, tariff=[(10, -5), (16, 4)]))
    assert plan.cost == pytest.approx(-10, abs=0.01)


def test_a_small_tank_must_be_filled_in_the_dear_hours_too():
    plan = planned(*one_tank(48, capacity_m3=16, tariff=[(0, 1), (12, 5)]))
    # 24 m3 are drawn after noon and the tank holds 16, so 8 are pumped at 5 and 40 at 1.
    assert plan.cost == pytest.approx(0.8 * 5 + 4 * 1, rel=1e-3)


@pytest.mark.parametrize("pattern", [None, EVEN])
def test_short_power_hours_are_named_and_shared_equally(pattern):
    scheme = scheme_of(Tank("A", 100, 75, pattern), Tank("B", 100, 25, pattern), supply=[(9, 15)])
    plan = planned(scheme, table(scheme, {"P A": (1, 10, 0), "P B": (1, 0, 10)}))
    assert plan.served_fraction == pytest.approx(0.6, abs=1e-3)
    assert plan.shortfall_m3 == pytest.approx({"A": 30, "B": 10}, abs=0.05)
    assert "power hours" in str(plan.limited_by[0])
    assert plan.lower_bound == pytest.approx(6, abs=0.01)


def test_a_higher_priority_is_served_first():
    tanks = Tank("clinic", 100, 40, priority=1), Tank("B", 100, 30), Tank("C", 100, 10)
    scheme = scheme_of(*tanks, supply=[(0, 6)])
    plan = planned(scheme, table(scheme, {"P clinic": (1, 10, 0, 0), "P B": (1, 0, 10, 0), "P C": (1, 0, 0, 10)}))
    assert plan.shares == pytest.approx({"clinic": 1, "B": 0.5, "C": 0.5}, abs=1e-3)


def test_a_narrow_branch_is_named():
    scheme = scheme_of(Tank("near", 100, 100), Tank("far", 100, 48))
    plan = planned(scheme, table(scheme, {"P near far": (1, 10, 1), "P far": (1, 0, 1)}))
    assert plan.served_fraction == pytest.approx(0.5, abs=1e-3)
    assert "flow to far" in limits_text(plan)


def test_a_tank_too_small_to_last_the_power_cut_is_named():
    plan = planned(*one_tank(48, capacity_m3=12, supply=[(0, 12)]))
    assert plan.served_fraction == pytest.approx(0.5, abs=1e-3)
    assert "working range of A" in limits_text(plan)


def test_a_tank_that_nothing_feeds_does_not_starve_the_rest():
    scheme = scheme_of(Tank("A", 100, 50, EVEN), Tank("high", 100, 50, EVEN))
    plan = planned(scheme, table(scheme, {"P A": (1, 10, 0), "P high": (1, 0, 0)}))
    assert plan.shares == {"A": 1, "high": 0}
    assert "No state delivers water to high" in str(plan.limited_by[0])


def test_a_tank_is_not_called_out_of_reach_because_its_states_cannot_be_solved():
    scheme = replace(scheme_of(Tank("A", 100, 50, EVEN), Tank("B", 100, 50, EVEN)), network=Path("n.inp"))
    states = table(scheme, {"P A": (1, 10, 0), "P B": (1, 0, 10)}).states
    unsolved = {on: flow._replace(is_predicted="B" in on) for on, flow in states.items()}
    limits = limits_text(plan_day(scheme, TableFlows(scheme, unsolved), QUICK))
    assert "EPANET cannot solve some states with B open" in limits and "No state delivers" not in limits


def test_with_no_valid_plan_the_states_that_epanet_cannot_solve_are_counted():
    class Unsolvable:
        def listed_states(self):
            return None

        def in_state(self, on):
            return StateFlow(np.zeros(2), 0.0, is_predicted="P" in on)

    scheme = replace(scheme_of(Tank("A", 100, 50, EVEN), Tank("B", 100, 50, EVEN)), network=Path("n.inp"))
    plan = plan_day(scheme, Unsolvable(), replace(QUICK, effort=0.01))
    assert plan.violations and phrases.STATES_UNSOLVED(count=4) in plan.limited_by


def test_gravity_takes_the_shortest_time_and_starts_when_the_source_does():
    scheme = scheme_of(Tank("A", 99, 16), Tank("B", 99, 8), pumps=(), objective="time", supply=[(6, 18)])
    plan = planned(scheme, table(scheme, {"A": (0, 10, 0), "B": (0, 0, 10), "A B": (0, 6, 8)}))
    assert (plan.supply_s, plan.lower_bound) == pytest.approx((2 * HOUR_S, 2 * HOUR_S))
    assert (hours_on(plan, "A"), plan.cost) == ([(6, 8)], 0)


def test_the_second_pump_runs_only_when_the_first_cannot_cope():
    scheme = scheme_of(Tank("A", 999, 100), pumps=("P", "Q"), supply=[(0, 8)])
    plan = planned(scheme, table(scheme, {"P A": (1, 10), "Q A": (2, 10), "P Q A": (3, 15)}))
    assert plan.energy_kwh == pytest.approx(4 * 1 + 4 * 3, abs=0.01)


def test_no_demand_moves_nothing():
    plan = planned(*one_tank(0))
    assert [slot.on for slot in plan.slots] == [frozenset()]
    assert (plan.served_fraction, plan.limited_by) == (1, ())


def test_a_measured_state_is_preferred_and_a_predicted_one_is_marked():
    scheme = scheme_of(Tank("A", 999, 20), pumps=("P", "Q"))
    measured = table(scheme, {"P A": (1, 10)}).states

    def with_prediction(power_kw):
        guess = StateFlow(measured[frozenset("PA")].inflow_lps, power_kw, is_predicted=True)
        return planned(scheme, TableFlows(scheme, measured | {frozenset("QA"): guess}))

    assert not any(slot.is_predicted for slot in with_prediction(0.995).slots)
    plan = with_prediction(0.8)
    assert [slot.on for slot in plan.slots if slot.is_predicted] == [frozenset("QA")]
    assert plan.lower_bound is None


def test_a_live_plan_leaves_the_range_before_it_rations():
    scheme, flows = one_tank(48, capacity_m3=30, supply=[(0, 12)], min_level=0.2, max_level=0.8)
    assert planned(scheme, flows).served_fraction == pytest.approx(0.75, abs=1e-3)
    plan = plan_day(scheme, flows, replace(QUICK, ration_to_keep_range=False))
    assert (plan.served_fraction, plan.is_within_range) == (1, False)
    assert faults(replace(scheme, limits=replace(scheme.limits, min_level=0, max_level=1)), flows, plan) == []


def test_the_bound_prices_water_and_states():
    scheme, flows = one_tank(20, tariff=[(0, 3), (6, 5)])
    bound, state = lower_bound(scheme, flows), flows.in_state(frozenset("PA"))
    assert (bound.objective, bound.is_proven) == (pytest.approx(6), True)
    assert bound.seconds_by_state == pytest.approx({frozenset("PA"): 2 * HOUR_S})
    assert bound.water_price_per_m3 == pytest.approx(0.3)
    assert bound.reduced_cost(state._replace(power_kw=0.5)) * HOUR_S == pytest.approx(-1.5)
