import functools
import itertools

import pytest

from planner.scheduling.network.direct.areas import Districts
from planner.scheduling.network.hydraulics import Instants
from planner.scheduling.network.schedule import of_slots
from planner.scheduling.request import Hold
from planner.scheduling.solver.budget import Budget
from tests.scheduling.network.support import HOUR, is_sound, network, two_wells
from tests.scheduling.network.support import planned as planned_with

planned = functools.partial(planned_with, effort=0.02)


def most_starts(plan):
    return max(line.starts for line in of_slots(plan.slots, network(two_wells()).pump_ids))


def min_kw(text, time_s, **rules):
    """By trying all 64 states."""
    instants = Instants(network(text, **rules), Budget())
    states = (instants.at(time_s, running) for running in itertools.product((False, True), repeat=6))
    return min(state.power_kw.sum() for state in states if not state.code and state.margin_m >= 0)


def test_stations_and_their_areas_come_from_the_layout_and_the_flows():
    districts = Districts(Instants(network(two_wells()), Budget()))
    areas = districts.trace(6 * HOUR, (True,) * 6, ())
    assert areas.stations == ((0, 1, 2), (3, 4, 5))
    assert areas.of_node[:6].tolist() == [0, 0, 0, 1, 1, 1]
    assert areas.demand_m3_per_s == pytest.approx((0.0504, 0.0504), rel=0.001)


def test_each_area_chooses_the_least_that_holds_its_own_pressure():
    # At night the stronger east station reaches four junctions: 19.2 L/s, too much for its smallest pump at 35 m.
    districts = Districts(Instants(network(two_wells(), min_pressure=35), Budget()))
    assert districts.choose(0, ()).tolist() == [True, False, False, False, True, False]


@pytest.mark.parametrize("rules", [{"min_pressure": 30}, {"min_pressure": 20, "max_velocity": 1.15}])
def test_it_finds_the_best_of_all_states_in_every_period(rules):
    plan = planned(two_wells(), **rules)
    best_kwh = 15 * min_kw(two_wells(), 0, **rules) + 9 * min_kw(two_wells(), 6 * HOUR, **rules)
    assert is_sound(plan) and plan.cost == pytest.approx(best_kwh, rel=1e-3)


@pytest.mark.parametrize("most", [0, 1])
def test_a_limit_on_starts_is_kept_at_a_price(most):
    free, limited = planned(two_wells(), min_pressure=30), planned(two_wells(), min_pressure=30, max_starts=most)
    assert most_starts(free) == 2
    assert is_sound(limited) and most_starts(limited) <= most
    assert free.cost < limited.cost < limited.epanet_check.own_controls.cost


def test_a_high_price_on_switching_stops_it():
    assert planned(two_wells(), min_pressure=30, switch_price=1000).pump_starts == 0


def test_the_last_pumps_also_serve_the_first_instant_of_the_next_day():
    assert is_sound(planned(two_wells("1.4 1.4 1 1 1 1 0.4 0.4"), min_pressure=30))


def test_it_does_without_a_pump_that_is_held_off():
    usual = min(planned(two_wells(), min_pressure=30).on_at(0))
    plan = planned(two_wells(), min_pressure=30, holds=(Hold(usual, 0, 3 * HOUR, False),))
    assert is_sound(plan) and usual not in plan.on_at(0) and usual in plan.on_at(4 * HOUR)


def test_a_pressure_out_of_reach_is_named():
    plan = planned(two_wells(), min_pressure=60)
    assert plan.violations and "and needs 60 m" in str(plan.violations[0])
