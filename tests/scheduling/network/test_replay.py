import pytest

from planner.scheduling.network.check import PlanChecker
from planner.scheduling.network.schedule import Timeline
from planner.scheduling.solver.budget import Budget
from tests.scheduling.network.support import HOUR, network, one_tank, planned
from userfiles.phrase import sentences

ALWAYS, NEVER = (Timeline(True),), (Timeline(),)


def running(*hours):
    return (Timeline(False, tuple(hour * HOUR for hour in hours)),)


def violations(text, schedule, **rules):
    checker = PlanChecker(network(text, **rules), Budget())
    replay = checker.replay(schedule)
    found = sentences(checker.violations(schedule, replay))
    assert bool(found) == bool(replay.violation)
    return found


def test_cost_is_energy_times_the_price_of_its_hour():
    # 10 L/s through 30 m at 75% is 3.92 kW: for one hour at 5 and six at 1.
    replay = PlanChecker(network(one_tank(diameter=200)), Budget()).replay(running(7, 14))
    assert (replay.energy_kwh, replay.cost) == pytest.approx((7 * 3.92, 11 * 3.92), rel=0.003)
    assert replay.pumped_m3 == pytest.approx(7 * 36, rel=0.003)


def test_prices_follow_the_pattern_start_and_a_pump_s_own_price():
    text = one_tank(diameter=200, more="[TIMES]\nPattern Start 8:00\n[ENERGY]\nPump P Price 2")
    replay = PlanChecker(network(text), Budget()).replay(running(0, 8))
    assert replay.cost == pytest.approx(2 * replay.energy_kwh)


def test_with_no_prices_a_kwh_costs_one():
    text = one_tank().replace("Global Price 1\nGlobal Pattern Price", "")
    replay = PlanChecker(network(text), Budget()).replay(running(7, 14))
    assert replay.cost == pytest.approx(replay.energy_kwh)


def test_a_day_that_keeps_every_rule_has_no_faults():
    assert not violations(
        one_tank(), running(8, 15), max_starts=1, min_pressure=29, no_saturation=True, max_velocity=0.2
    )


@pytest.mark.parametrize(
    ("text", "schedule", "rules", "violation"),
    [
        (one_tank(), NEVER, {}, "Tank T ends 0.688 m below where it began."),
        (one_tank(), running(1, 5, 8, 12), {"max_starts": 1}, "Pump P starts 2 times."),
        (
            one_tank(),
            running(8, 15),
            {"min_pressure": 29.9},
            "Junction Homes has 29.89 m at hour 4:00, and needs 29.9 m.",
        ),
        (one_tank(), running(8, 15), {"min_pressure_at": {"Outlet": 31}}, "Junction Outlet has 30.00 m at hour 0:00"),
        (one_tank(), running(8, 15), {"max_velocity": 0.1}, "Pipe Up runs 0.04 m/s too fast at hour 8:00."),
        (one_tank(start=3.9), ALWAYS, {"no_saturation": True}, "Tank T is full at hour 1:"),
        (one_tank().replace("T 28", "T 45"), ALWAYS, {}, "a pump cannot deliver its head"),
        (one_tank(start=0.1), running(12, 23), {}, "Junction Homes is cut off at hour 4:00"),
    ],
)
def test_each_violation_is_named(text, schedule, rules, violation):
    assert violation in " ".join(violations(text, schedule, **rules))


def test_a_pump_that_only_circles_water_is_charged_for_and_lifts_nothing():
    bypass = "[PIPES]\nBack Outlet Well 1 300 130\n[STATUS]\nUp Closed"
    replay = PlanChecker(network(one_tank(more=bypass)), Budget()).replay(running(8, 10))
    assert replay.churning_s.tolist() == [2 * HOUR] and replay.pumped_m3 == 0
    assert replay.cost < 0.01 and replay.run.real_cost == pytest.approx(2 * 0.2 * 2.943)


def test_a_demand_in_a_second_category_makes_a_consumer():
    text = one_tank(demand=0, more="[DEMANDS]\nHomes 0\nHomes 2.5")
    assert "Homes" in violations(text, running(8, 15), min_pressure=31)[0]


@pytest.mark.parametrize(
    ("pump", "more"),
    [
        ("HEAD C PATTERN Price", ""),
        ("HEAD C", "[CONTROLS]\nLINK P OPEN AT TIME 0"),
        ("HEAD C", "[RULES]\nRULE 1\nIF TANK T LEVEL BELOW 3\nTHEN PUMP P STATUS IS OPEN"),
        ("HEAD C", "[RULES]\nRULE 1\nIF TANK T LEVEL ABOVE 3\nTHEN PIPE Up STATUS IS OPEN\nELSE PUMP P STATUS IS OPEN"),
    ],
)
def test_the_file_cannot_overrule_the_schedule(pump, more):
    model = network(one_tank(pump=pump, more=more))
    assert PlanChecker(model, Budget()).replay(NEVER).pumped_m3 == 0
    assert "removed" in model.inp.notices[0]


def test_on_is_the_declared_speed_even_for_a_pump_that_starts_closed():
    # At speed 0.9 the curve is 32.4 - 0.1 q^2, which gives 4.9 L/s at 30 m.
    text = one_tank(diameter=200, pump="HEAD C SPEED 0.9", more="[STATUS]\nP Closed")
    assert PlanChecker(network(text), Budget()).replay(running(0, 10)).pumped_m3 == pytest.approx(4.9 * 36, rel=0.01)


def test_a_source_is_a_reservoir_or_a_negative_demand_but_not_an_outlet():
    more = "[JUNCTIONS]\nSpring 0 -1\n[RESERVOIRS]\nFarm 0\n[PIPES]\nIn Spring T 9 99 130\nSpur T Farm 900 50 130"
    plan = planned(one_tank(diameter=200, more=more), effort=0.02)
    given_m3 = {source: its.drawn_m3 for source, its in plan.sources.items()}
    assert given_m3 == pytest.approx({"Spring": 86.4, "Well": plan.epanet_check.replay.pumped_m3}, rel=0.003)


def test_water_at_too_low_a_pressure_is_not_served():
    text = one_tank(more="[CONTROLS]\nLINK Down CLOSED AT TIME 18")
    assert PlanChecker(network(text), Budget()).replay(running(8, 15)).served_fraction == pytest.approx(0.75)


def test_pressure_driven_demand_that_goes_short_is_a_violation_though_epanet_does_not_warn():
    # 30 m of the 120 m that it needs gives the square root of a quarter.
    text = one_tank(diameter=200, more="Demand Model PDA\nRequired Pressure 120")
    checker = PlanChecker(network(text), Budget())
    replay = checker.replay(running(8, 15))
    assert replay.served_fraction == pytest.approx(0.5, abs=0.01) and not replay.totals().is_valid
    assert [one.code for one in checker.violations(running(8, 15), replay)] == ["network.starved", "network.unserved"]


def test_controls_on_other_links_stay_in_force():
    text = one_tank(more="[CONTROLS]\nLINK Down CLOSED AT TIME 20")
    assert "Junction Homes is cut off at hour 20:00" in " ".join(violations(text, running(8, 15)))
