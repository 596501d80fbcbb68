import pytest

from planner.scheduling.network.scheduler import plan_network
from planner.scheduling.request import Settings
from tests.scheduling.network.support import HOUR, network, one_tank, two_wells

LONG_MAIN = one_tank(start=1).replace("Up Outlet T 10 300", "Up Outlet T 500 100")


def by_milp(text, pieces=3, method="milp", **rules):
    return plan_network(network(text, **rules), Settings(effort=0.05), method, pieces)


def test_it_pumps_whole_cheap_hours_within_the_starts():
    result = by_milp(one_tank(), max_starts=1)
    [(start_s, end_s)] = result.plan.on_intervals("P")
    assert result.is_valid and 8 * HOUR <= start_s < end_s == start_s + 7 * HOUR <= 16 * HOUR
    assert result.milp.solution.cost == pytest.approx(result.plan.cost, rel=0.02)


def test_more_pieces_come_nearer_to_epanet():
    rough, close = by_milp(LONG_MAIN, pieces=2).milp, by_milp(LONG_MAIN, pieces=8).milp
    assert close.head_error < rough.head_error / 2
    assert close.flow_error < 0.05


def test_the_search_goes_past_it():
    result = by_milp(one_tank(), method="both")
    assert result.tried.is_sound and result.plan.cost < 0.9 * result.milp.tried.replay.cost


def test_it_keeps_the_pressures_of_a_network_with_no_tank():
    text = two_wells("0.4").replace("\nW2 West", "\n;").replace("\nE2 East", "\n;").replace("\nE1 East", "\n;")
    result = by_milp(text, min_pressure=30)
    assert result.milp and result.is_valid and result.plan.cost < result.own.cost
