"""Plans from the levels as they are."""

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from planner.scheduling.request import Hold, Situation
from planner.scheme.horizon import horizon_between, nominal_day
from planner.scheme.model import DAY_S, Tank
from tests.scheduling.support import (
    EVEN,
    HOUR_S,
    QUICK,
    faults,
    hours_on,
    levels_m3,
    one_tank,
    scheme_of,
    shared_main,
    switching_faults,
)
from tests.support.planning import plan_day, replan

LIVE = replace(QUICK, ration_to_keep_range=False)
NIGHT_IS_CHEAP = [(6, 9), (22, 1)]


def three_tanks(**options):
    scheme = scheme_of(*(Tank(name, 60, 60, EVEN) for name in "ABC"), min_level=0.1, max_level=0.9, **options)
    return scheme, shared_main(scheme, [20, 20, 20])


def from_hour(scheme, hour):
    midnight = datetime(2027, 1, 4, tzinfo=ZoneInfo(scheme.timezone))
    return horizon_between(scheme, midnight + timedelta(hours=hour), midnight + timedelta(days=1))


HALF_FULL = dict.fromkeys("ABC", 30.0)


@pytest.mark.parametrize("percent", [14, 0, 103])
def test_there_is_a_plan_from_outside_the_range_and_it_starts_from_the_real_level(percent):
    scheme, flows = one_tank(48, capacity_m3=100, min_level=0.15, min_slot_s=900, tariff=[(0, 9), (12, 1)])
    plan = replan(scheme, flows, nominal_day(scheme), Situation({"A": percent}), QUICK)
    level_m3 = levels_m3(scheme, flows, plan)[:, 0]
    assert (plan.initial_m3["A"], plan.served_fraction, plan.is_within_range) == (percent, 1, False)
    assert min(percent, 15) - 0.01 <= level_m3.min() and level_m3.max() <= max(percent, 100) + 0.01
    assert 14.99 <= level_m3[2 * HOUR_S :].min() <= level_m3[2 * HOUR_S :].max() <= 100.01
    assert "start" in str(plan.limited_by[0])


@pytest.mark.parametrize("supply", [(0, 6), (9, 15)])
def test_empty_tanks_and_six_hours_of_power_give_sixty_of_a_hundred(supply):
    scheme, flows = one_tank(100, capacity_m3=100, supply=[supply])
    plan = replan(scheme, flows, nominal_day(scheme), Situation({"A": 0}), QUICK)
    assert hours_on(plan, "P") == [supply]
    assert plan.served_fraction == pytest.approx(0.6, abs=1e-3)
    assert plan.shortfall_m3["A"] == pytest.approx(40, abs=0.1)
    assert "power hours" in str(plan.limited_by[0])


def test_a_plan_cannot_look_cheap_by_draining_the_tank():
    scheme, flows = one_tank(48, capacity_m3=100, tariff=NIGHT_IS_CHEAP)
    day = plan_day(scheme, flows, QUICK)
    plan = replan(scheme, flows, nominal_day(scheme), Situation({"A": 90}), QUICK, replace(day, initial_m3={"A": 60}))
    assert plan.final_m3["A"] == pytest.approx(60, abs=0.1)
    assert (plan.cost, plan.lower_bound) == pytest.approx((1.8, 1.8), abs=0.01)


def test_stored_water_raises_a_rationed_share():
    scheme, flows = one_tank(100, capacity_m3=200, supply=[(0, 6)])
    day = replace(plan_day(scheme, flows, QUICK), initial_m3={"A": 50})
    plan = replan(scheme, flows, nominal_day(scheme), Situation({"A": 70}), LIVE, day)
    assert (hours_on(plan, "P"), plan.served_fraction) == ([(0, 6)], pytest.approx(0.8, abs=1e-3))


def test_a_running_pump_finishes_its_least_run():
    scheme, flows = one_tank(48, capacity_m3=100, tariff=NIGHT_IS_CHEAP, min_pump_s=2 * HOUR_S)
    now = Situation({"A": 50}, on=frozenset("PA"), held_s={"P": HOUR_S / 2, "A": HOUR_S / 2})
    assert hours_on(replan(scheme, flows, from_hour(scheme, 12), now, LIVE), "P")[0] == (0, 1.5)


def test_no_least_run_is_worth_an_overflow():
    scheme, flows = one_tank(48, capacity_m3=100, min_pump_s=2 * HOUR_S)
    now = Situation({"A": 95}, on=frozenset("PA"), held_s={"P": 0})
    plan = replan(scheme, flows, from_hour(scheme, 12), now, LIVE)
    assert levels_m3(scheme, flows, plan).max() <= 100.01


def test_a_stopped_pump_rests_before_it_starts_again():
    scheme, flows = one_tank(48, capacity_m3=100, min_level=0.2, min_pump_s=HOUR_S)
    now = Situation({"A": 10}, on=frozenset(), held_s={"P": 900})
    assert hours_on(replan(scheme, flows, from_hour(scheme, 12), now, LIVE), "P")[0][0] == 0.75


def test_starts_already_made_today_count():
    scheme, flows = one_tank(
        96, capacity_m3=100, tariff=[(0, 9), (13, 1), (14, 9), (20, 1), (21, 9)], max_pump_starts=3
    )
    day = replace(plan_day(scheme, flows, QUICK), initial_m3={"A": 50})

    def runs(made):
        now = Situation({"A": 78}, on=frozenset(), starts_today={"P": made})
        return len(hours_on(replan(scheme, flows, from_hour(scheme, 12), now, LIVE, day), "P"))

    assert (runs(1), runs(2), runs(3)) == (2, 1, 0)


def test_held_valves_are_planned_around():
    scheme, flows = three_tanks(min_slot_s=900, min_valve_s=1800)
    holds = (
        Hold("A", 0, 5 * HOUR_S, False),
        Hold("B", 3 * HOUR_S, 4 * HOUR_S, True),
        Hold("P", 3 * HOUR_S, 12_000, True),
    )
    plan = replan(scheme, flows, nominal_day(scheme), Situation(HALF_FULL, holds=holds), LIVE)
    assert hours_on(plan, "A")[0][0] >= 5
    assert {"P", "B"} <= plan.on_at(3 * HOUR_S) & plan.on_at(11_999)
    assert (plan.served_fraction, plan.is_within_range) == (1, True)


def test_a_valve_stuck_shut_does_not_ration_the_others():
    scheme, flows = three_tanks(min_slot_s=900)
    plan = replan(scheme, flows, nominal_day(scheme), Situation(HALF_FULL, holds=(Hold("A", 0, DAY_S, False),)), LIVE)
    assert plan.shortfall_m3 == pytest.approx({"A": 30, "B": 0, "C": 0}, abs=0.1)
    assert levels_m3(scheme, flows, plan)[:, 1:].min() >= 5.99


def test_a_doubtful_valve_is_never_the_only_path():
    scheme, flows = three_tanks(min_slot_s=900)
    now = Situation({"A": 7, "B": 50, "C": 50}, unreliable_valves=frozenset("A"))
    plan = replan(scheme, flows, nominal_day(scheme), now, LIVE)
    assert hours_on(plan, "A")
    assert all(slot.on & {"B", "C"} for slot in plan.slots if "P" in slot.on)


def test_a_pump_held_on_with_only_a_doubtful_path_still_gets_a_plan():
    scheme, flows = one_tank(48, capacity_m3=100)
    now = Situation({"A": 20}, holds=(Hold("P", 0, HOUR_S, True),), unreliable_valves=frozenset("A"))
    assert hours_on(replan(scheme, flows, nominal_day(scheme), now, LIVE), "P") == [(0, 1)]


def test_a_tank_out_of_service_gets_nothing_and_is_in_no_share():
    scheme, flows = three_tanks(min_slot_s=900)
    plan = replan(scheme, flows, nominal_day(scheme), Situation(HALF_FULL, out_of_service=frozenset("C")), LIVE)
    assert (hours_on(plan, "C"), plan.served_fraction, plan.limited_by) == ([], 1, ())


def test_an_announced_power_cut_is_bridged():
    scheme, flows = three_tanks(min_slot_s=900)
    horizon = nominal_day(scheme).without_supply(4 * HOUR_S, 20 * HOUR_S)
    plan = replan(scheme, flows, horizon, Situation(HALF_FULL), LIVE)
    assert faults(scheme, flows, plan, repeats=False) == []
    assert all(end <= 4 or start >= 20 for start, end in hours_on(plan, "P"))


def test_an_extra_demand_is_met():
    scheme, flows = one_tank(48, capacity_m3=100)
    day = plan_day(scheme, flows, QUICK)
    horizon = nominal_day(scheme).with_draw(0, 5 * HOUR_S, 7 * HOUR_S, extra_lps=10 / 3.6)
    assert replan(scheme, flows, horizon, Situation(day.initial_m3), LIVE, day).energy_kwh == pytest.approx(
        6.8, abs=0.01
    )


@pytest.mark.parametrize(
    ("zone", "date", "hours", "power_hours"),
    [
        ("Europe/Lisbon", (2027, 3, 28), 23, 7),
        ("Europe/Lisbon", (2027, 10, 31), 25, 9),
        ("Asia/Kolkata", (2027, 3, 28), 24, 8),
        ("Australia/Lord_Howe", (2027, 4, 4), 24.5, 8.5),
    ],
)
def test_days_on_which_the_clocks_change(zone, date, hours, power_hours):
    scheme, flows = one_tank(48, capacity_m3=100, supply=[(22, 6)], max_pump_starts=2)
    scheme, midnight = replace(scheme, timezone=zone), datetime(*date, tzinfo=ZoneInfo(zone))
    horizon = horizon_between(scheme, midnight, midnight + timedelta(days=1))
    assert (horizon.edges_s[1:] - horizon.edges_s[:-1]) @ horizon.may_supply == power_hours * HOUR_S
    plan = replan(scheme, flows, horizon, Situation({"A": 50}), LIVE)
    assert (plan.length_s, plan.is_within_range) == (hours * HOUR_S, True)
    assert all(end <= power_hours - 2 or start >= hours - 2 for start, end in hours_on(plan, "P"))


def test_the_limits_hold_across_the_join_with_the_repeating_day():
    scheme, flows = three_tanks(min_slot_s=900, min_valve_s=2700, min_pump_s=5400, tariff=NIGHT_IS_CHEAP)
    day = plan_day(scheme, flows, QUICK)
    plan = replan(scheme, flows, from_hour(scheme, 15), Situation(HALF_FULL, on=frozenset()), LIVE, day)
    later = [
        replace(slot, start_s=slot.start_s + plan.length_s, end_s=slot.end_s + plan.length_s) for slot in day.slots
    ]
    joined = replace(plan, slots=(*plan.slots, *later))
    assert switching_faults(scheme, flows, joined, repeats=False, from_clock_s=15 * HOUR_S) == []
