"""Plans for valves and pumps that no node works, on schemes small enough to work out on paper."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from planner.scheduling import phrases
from planner.scheduling.plan import Slot
from planner.scheduling.request import Settings, Situation
from planner.scheme.horizon import horizon_between, nominal_day
from planner.scheme.model import DAY_S, Control, Pump, SupplyWindow, Tank
from tests.scheduling.support import EVEN, HOUR_S, hours_on, scheme_of, shared_main, table
from tests.scheduling.test_check import codes, verdict
from tests.scheduling.test_random_turns import BRIEF, LIVE, switchings
from tests.support.planning import plan_day, replan

HAND, FLOAT, RADIO = Control.HAND, Control.FLOAT, Control.RADIO


def staffed(scheme, *hours, days=frozenset(range(7))):
    return replace(scheme, staff=tuple(SupplyWindow(round(a * HOUR_S), round(b * HOUR_S), days) for a, b in hours))


def one(control, need_m3=20, capacity_m3=100, pump=Control.NODE, **options):
    """A 10 m3/h pump that takes 1 kW."""
    scheme = replace(
        scheme_of(Tank("A", capacity_m3, need_m3, EVEN, control=control), **options), pumps=(Pump("P", control=pump),)
    )
    return scheme, table(scheme, {"P A": (1, 10)})


def pair():
    """Two tanks by hand, whose table has only one open at a time."""
    tanks = Tank("A", 60, 40, EVEN, control=HAND), Tank("B", 60, 40, EVEN, control=HAND)
    scheme = staffed(scheme_of(*tanks, hand_turn_s=1800), (6, 18))
    return scheme, table(scheme, {"P A": (1, 10, 0), "P B": (1, 0, 10)})


@pytest.fixture(scope="module")
def routine():
    return plan_day(*pair(), LIVE)


def turns(plan, before=None, from_s=0):
    before = plan.slots[-1].on if before is None else before
    return {
        ((time_s + from_s) % DAY_S, valve, is_on) for valve in "AB" for time_s, is_on in switchings(plan, valve, before)
    }


def test_a_pump_by_hand_runs_in_the_cheapest_hours_that_the_staff_have():
    scheme, flows = one(HAND, pump=HAND, tariff=[(0, 1), (5, 9), (10, 4), (12, 9)], hand_turn_s=900)
    plan = plan_day(staffed(scheme, (6, 18)), flows, BRIEF)
    assert (hours_on(plan, "P"), hours_on(plan, "A"), plan.violations) == ([(10, 12)], [(0, 24)], ())


def test_the_staffs_hours_are_named_when_they_cost_water():
    scheme, flows = one(Control.NODE, 60, pump=HAND, supply=[(6, 18)])
    plan = plan_day(staffed(scheme, (8, 11)), flows, BRIEF)
    assert plan.served_fraction == pytest.approx(0.5, abs=0.002)
    assert [one.code for one in plan.limited_by] == [phrases.STAFF_HOURS_COST_WATER.code]


def test_a_float_shuts_at_the_top_and_the_far_tank_fills_after():
    scheme = scheme_of(Tank("A", 40, 20, control=FLOAT), Tank("B", 200, 80, control=FLOAT), tariff=[(0, 1), (12, 9)])
    flows = table(scheme, {"P A": (1, 20, 0), "P B": (1, 0, 10), "P A B": (1, 15, 3)})
    plan = replan(scheme, flows, nominal_day(scheme), Situation({"A": 10, "B": 50}, frozenset()), LIVE)
    assert plan.violations == () and plan.valve_operations == 0
    first = next(slot for slot in plan.slots if slot.on)
    volume_m3 = 10 + 15 * (first.end_s - first.start_s) / HOUR_S - 20 * first.end_s / DAY_S
    assert (first.on, plan.on_at(first.end_s), volume_m3) == ({"P", "A", "B"}, {"P", "B"}, pytest.approx(38, abs=2))


def test_the_next_day_keeps_the_routine(routine):
    scheme, flows = pair()
    scheme = replace(scheme, tanks=tuple(replace(tank, daily_demand_m3=38) for tank in scheme.tanks))
    assert turns(plan_day(scheme, flows, replace(LIVE, hint=routine, seed=5))) == turns(routine)
    assert len(turns(routine)) == 4 and all(time_s % 900 == 0 for time_s, _, _ in turns(routine))


def test_a_replan_keeps_the_turns_in_force_and_not_the_usual_ones(routine):
    scheme, flows = pair()
    edges = [(0, "A"), (5, "P A"), (9, ""), (9.5, "P B"), (13.5, "B"), (16, ""), (16.5, "A"), (24, "")]
    in_force = tuple(
        Slot(int(a * HOUR_S), int(b * HOUR_S), frozenset(on.split())) for (a, on), (b, _) in pairwise(edges)
    )
    usual = replace(routine, slots=in_force, initial_m3={"A": 20, "B": 25})
    later = replace(
        usual,
        slots=tuple(
            replace(one, start_s=one.start_s + 1800 * (one.start_s > 0), end_s=min(one.end_s + 1800, DAY_S))
            for one in in_force
        ),
    )
    now = Situation({"A": 23, "B": 24}, frozenset("A"), in_force=in_force)
    assert turns(replan(scheme, flows, nominal_day(scheme), now, LIVE, later)) == turns(usual) != turns(later)


def test_a_missed_turn_is_made_up_at_a_round_time_once_the_person_can_be_there(routine):
    scheme, flows = pair()
    start = datetime(2026, 3, 2, 9, 37, tzinfo=UTC)
    now = Situation({"A": 50, "B": 0}, frozenset(), held_s={"A": 60})
    plan = replan(scheme, flows, horizon_between(scheme, start, start + timedelta(1)), now, LIVE, routine)
    assert plan.violations == ()
    assert plan.on_intervals("B")[0][0] == plan.on_intervals("P")[0][0] == 38 * 60  # 10:15


def test_the_last_turn_before_a_day_off_lasts_until_the_staff_are_back():
    tanks = Tank("A", 60, 40, EVEN, control=HAND), Tank("B", 200, 40, EVEN, control=HAND)
    scheme = staffed(scheme_of(*tanks), (6, 18), days=frozenset(range(6)))
    flows, saturday = table(scheme, {"P A": (1, 20, 0), "P B": (1, 0, 20)}), datetime(2026, 3, 7, tzinfo=UTC)
    edges = [(0, "B"), (2, "P B"), (4, "B"), (8, "P A"), (10, "B"), (24, "")]
    slots = tuple(Slot(a * HOUR_S, b * HOUR_S, frozenset(on.split())) for (a, on), (b, _) in pairwise(edges))
    usual = replace(plan_day(scheme, flows, Settings(effort=0)), slots=slots, initial_m3={"A": 25, "B": 120})
    horizon = horizon_between(scheme, saturday, saturday + timedelta(1))
    plan = replan(scheme, flows, horizon, Situation(usual.initial_m3, frozenset("B")), LIVE, usual)
    assert plan.length_s == DAY_S and plan.violations == ()
    assert "A" in plan.slots[-1].on or plan.final_m3["A"] >= 40 * 30 / 24 - 1  # to last until Monday at 06:00


def test_a_live_plan_leaves_room_for_a_late_turn():
    scheme = staffed(
        scheme_of(Tank("A", 60, 60, EVEN, control=HAND), pumps=(), objective="time", max_level=0.9), (8, 16)
    )
    flows = shared_main(scheme, [12.0])
    plan = replan(scheme, flows, nominal_day(scheme), Situation({"A": 30}, frozenset()), LIVE)
    filled_h = 0
    for start_h, end_h in hours_on(plan, "A"):
        filled_h += end_h - start_h
        assert 30 + 12 * (filled_h + 1 / 3) - 2.5 * (end_h + 1 / 3) <= 54.5
    assert filled_h > 4


@pytest.mark.parametrize(
    ("control", "options", "switchings", "situation", "found"),
    [
        (HAND, {}, ((6, "A"), (7, "P A"), (9, "A"), (18, "")), None, []),
        (HAND, {}, ((5.9, "A"), (7, "P A"), (9, "")), None, ["outside_staff_hours"]),
        (HAND, {"hand_turn_s": 7300}, ((7, "P A"), (9, "")), None, ["turns_too_close"]),
        (
            HAND,
            {"hand_turn_s": 13 * HOUR_S},
            ((0, "A"), (1, "P A"), (3, "A"), (6, ""), (18, "A")),
            None,
            ["turns_too_close"],
        ),
        (
            HAND,
            {"hand_turn_s": 8 * HOUR_S},
            ((7, "P A"), (9, "A")),
            Situation({"A": 50}, frozenset(), {"A": 60}),
            ["turns_too_close"],
        ),
        (HAND, {}, ((7, "P A"), (9, "A")), Situation({"A": 50}), ["outside_staff_hours"]),
        (RADIO, {"max_radio_openings": 1}, ((1, "P A"), (2, ""), (3, "P A"), (4, "")), None, ["switches_too_often"]),
        (
            RADIO,
            {},
            ((1, "P A"), (3, "")),
            Situation({"A": 50}, frozenset(), starts_today={"A": 4}),
            ["switches_too_often"],
        ),
        (FLOAT, {"min_valve_s": 9000}, ((1, "P A"), (3, "")), None, []),
        (FLOAT, {"max_level": 0.6}, ((1, "P A"), (3, "")), None, ["above_range", "float_open_late"]),
    ],
)
def test_the_check_judges_each_rule(control, options, switchings, situation, found):
    scheme, flows = one(control, **options)
    assert codes(verdict(staffed(scheme, (6, 18)), flows, switchings, situation)) == found


def test_the_check_knows_that_a_plan_cannot_shut_a_float():
    scheme = scheme_of(Tank("A", 100, 0, control=FLOAT), Tank("B", 100, 20))
    flows = table(scheme, {"P A": (1, 10, 0), "P B": (1, 0, 10), "P A B": (1, 6, 6)})
    assert codes(verdict(scheme, flows, ((1, "P B"), (3, "")))) == ["float_shut_early"]
