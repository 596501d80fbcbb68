import pytest

from planner.scheduling.network.search import best_plan
from planner.scheduling.request import Settings
from tests.scheduling.network.support import HOUR, is_sound, network, one_tank, two_wells

LONG_MAIN = one_tank(start=1).replace("Up Outlet T 10 300", "Up Outlet T 500 100")


def by_milp(text, pieces=3, method="milp", **rules):
    return best_plan(network(text, **rules), Settings(effort=0.05, method=method, pieces=pieces))


def test_it_pumps_whole_cheap_hours_within_the_starts():
    plan = by_milp(one_tank(), max_starts=1)
    [(start_s, end_s)] = plan.on_intervals("P")
    assert not plan.violations and 8 * HOUR <= start_s < end_s == start_s + 7 * HOUR <= 16 * HOUR
    assert plan.epanet_check.milp.model_cost == pytest.approx(plan.cost, rel=0.02)


def test_more_pieces_come_nearer_to_epanet():
    rough, close = by_milp(LONG_MAIN, pieces=2).epanet_check.milp, by_milp(LONG_MAIN, pieces=8).epanet_check.milp
    assert close.head_error < rough.head_error / 2
    assert close.flow_error < 0.05


def test_the_search_goes_past_it():
    plan = by_milp(one_tank(), method="both")
    assert is_sound(plan) and plan.cost < 0.9 * plan.epanet_check.milp.replay.cost


def test_it_keeps_the_pressures_of_a_network_with_no_tank():
    text = two_wells("0.4").replace("\nW2 West", "\n;").replace("\nE2 East", "\n;").replace("\nE1 East", "\n;")
    plan = by_milp(text, min_pressure=30)
    assert plan.epanet_check.milp and not plan.violations and plan.cost < plan.epanet_check.own_controls.cost
