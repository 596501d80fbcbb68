"""The check finds each kind of fault in slots that no search made, and gives the figures that they lead to."""

import itertools
import json
import time
from dataclasses import replace

import pytest

from planner.flows.load import load_flows
from planner.scheduling.check.join import join_violations
from planner.scheduling.check.verdict import checked
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.request import Hold, Situation
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from planner.scheme.model import DAY_S, Tank
from tests.files.support import tankwise, write
from tests.scheduling.support import QUICK, arriving_m3, one_tank, scheme_of, table
from tests.scheduling.upstream.schemes import link, reservoir, source, station, tank, written

TWO_HOURS = (1, "P A"), (3, "")
TWICE = (1, "P A"), (2, ""), (2.5, "P A"), (3.5, "")
ROUND_MIDNIGHT = (0, "P A"), (1, ""), (23, "P A")
RUNNING = Situation({"A": 50.0}, on=frozenset("PA"), held_s={"P": 600, "A": 600})


def verdict(scheme, flows, turns, situation=None):
    """`turns` are (hour, what is on from then). The plan itself claims that all is well, and free."""
    turns = turns if turns[0][0] == 0 else ((0, ""), *turns)
    edges_s = [round(hour * 3600) for hour, _ in turns] + [DAY_S]
    slots = tuple(Slot(a, b, frozenset(on.split())) for a, b, (_, on) in zip(edges_s, edges_s[1:], turns, strict=False))
    plan = Plan(slots, {"A": 50.0, "hill": 200.0}, 0, 0, shares={"A": 1.0})
    return checked(plan, scheme, flows, nominal_day(scheme), situation, QUICK)


def codes(plan):
    return [violation.code.removeprefix("plan.") for violation in plan.violations]


def test_the_figures_are_those_of_the_slots():
    plan = verdict(*one_tank(80, tariff=[(0, 3), (2, 5)]), TWICE)
    assert (plan.cost, plan.energy_kwh, plan.supply_s, plan.valve_operations, plan.pump_starts) == (8, 2, 7200, 4, 2)
    assert (plan.served_fraction, plan.shortfall_m3) == (pytest.approx(0.25), {"A": pytest.approx(60)})


@pytest.mark.parametrize(
    ("options", "turns", "situation", "found"),
    [
        ({}, TWO_HOURS, None, []),
        ({}, ((1, "P A"), (2.98, "")), None, ["does_not_repeat"]),
        ({"capacity_m3": 60}, TWO_HOURS, None, ["overflows"]),
        ({"max_level": 0.06}, TWO_HOURS, None, ["above_range"]),
        ({"min_level": 0.045}, ((20, "P A"), (22, "")), None, ["below_range"]),
        ({"supply": [(1, 2.9)]}, TWO_HOURS, None, ["outside_supply"]),
        ({}, (*TWO_HOURS, (5, "A"), (6, "")), None, ["unknown_state"]),
        ({"min_slot_s": 2000}, TWICE, None, ["slot_too_short"]),
        ({"min_valve_s": 2000}, TWICE, None, ["switches_too_soon"]),
        ({"max_pump_starts": 1}, TWICE, None, ["switches_too_often"]),
        ({"min_pump_s": 7200, "max_pump_starts": 1}, ROUND_MIDNIGHT, None, []),
        ({"min_pump_s": 7300}, ROUND_MIDNIGHT, None, ["switches_too_soon"]),
        ({"min_pump_s": 3600}, TWO_HOURS, RUNNING, ["switches_too_soon"]),
        ({"min_pump_s": 3600, "supply": [(1, 3)]}, TWO_HOURS, RUNNING, []),
        ({"min_pump_s": 3600}, TWO_HOURS, replace(RUNNING, holds=(Hold("P", 0, 3600, False),)), []),
        ({"min_pump_s": 3600, "capacity_m3": 55}, ((20, "P A"), (22, "")), RUNNING, []),
        ({"max_pump_starts": 2}, TWO_HOURS, replace(RUNNING, starts_today={"P": 2}), ["switches_too_often"]),
    ],
)
def test_each_limit_on_the_mains(options, turns, situation, found):
    assert codes(verdict(*one_tank(20, **options), turns, situation)) == found


@pytest.mark.parametrize(
    ("options", "turns", "then", "hour", "found"),
    [
        ({"min_pump_s": 7200, "max_pump_starts": 1}, ((23, "P A"),), ((0, "P A"), (1, "")), 12, []),
        ({"min_pump_s": 7300}, ((23, "P A"),), ((0, "P A"), (1, "")), 12, ["switches_too_soon"]),
        ({"min_valve_s": 3700}, ((23, "P A"),), TWO_HOURS, 12, ["switches_too_soon"]),
        ({"min_slot_s": 3700}, ((20, "P A"),), TWO_HOURS, 12, ["slot_too_short"]),
        ({"max_pump_starts": 1}, ((20, "P A"), (22, "")), TWO_HOURS, 12, ["switches_too_often"]),
        ({"max_pump_starts": 1}, ((20, "P A"), (22, "")), TWO_HOURS, 3, []),
        ({"max_pump_starts": 1, "min_slot_s": 2000}, TWO_HOURS, TWICE, 12, []),
    ],
)
def test_each_limit_where_a_replan_ends_and_the_repeating_day_begins(options, turns, then, hour, found):
    scheme, flows = one_tank(20, **options)
    plan, after = (verdict(scheme, flows, its) for its in (turns, then))
    assert codes(replace(plan, violations=join_violations(scheme, plan, after, hour * 3600))) == found


@pytest.mark.parametrize(
    ("limit", "found"),
    [
        ("min_switch_minutes = 61", "switches_too_soon"),
        ("max_switchings = 2", "switches_too_often"),
        ("max_pumps_changed = 1", "changes_too_fast"),
    ],
)
def test_each_limit_of_a_station_at_that_join(tmp_path, limit, found):
    parts = source(), station(pumps="LM", more=limit), reservoir(), tank(more='from = "hill"')
    scheme = load_scheme(written(tmp_path, *parts))
    plan, after = (verdict(scheme, load_flows(scheme), its) for its in (((23, "L M"),), ((5, "L"),)))
    assert codes(replace(plan, violations=join_violations(scheme, plan, after, 12 * 3600))) == [found]


def test_equals_must_get_equal_shares():
    scheme = scheme_of(Tank("A", 99, 20), Tank("B", 99, 20))
    flows, slots = (
        table(scheme, {"P A B": (1, 10, 5)}),
        (Slot(0, 7200, frozenset("PAB")), Slot(7200, DAY_S, frozenset())),
    )
    plan = checked(Plan(slots, {}, 0, 0, shares={"A": 1, "B": 0.5}), scheme, flows, nominal_day(scheme), None, QUICK)
    assert (codes(plan), plan.served_fraction) == (["unequal_shares"], 0.5)


def test_a_pump_against_shut_valves():
    scheme, _ = one_tank(20)
    plan = verdict(scheme, table(scheme, {"P A": (1, 10), "P": (1, 0)}), (*TWO_HOURS, (5, "P"), (6, "")))
    assert [str(one) for one in plan.violations] == ["P runs with no open path from 05:00."]


@pytest.mark.parametrize(
    ("of_source", "of_station", "more", "found"),
    [
        ("", "", "", []),
        ("max_daily_m3 = 170", "", "", ["source_overdrawn"]),
        ("", "max_switchings = 1", "", ["switches_too_often"]),
        ("", "min_switch_minutes = 180", "", ["switches_too_soon"]),
        ("", "max_pumps_changed = 1", "", ["changes_too_fast"]),
        ("", 'supply = [{ from = "1:00", to = "3:00" }]', "", ["outside_supply"]),
        ("", 'combinations = [{ on = ["L"] }]', "", ["unknown_state"]),
        ("", "", link(15, 'stations = ["lift"]'), ["link_overloaded"]),
    ],
)
def test_each_limit_upstream(tmp_path, of_source, of_station, more, found):
    parts = source(more=of_source), station(pumps="LM", more=of_station), reservoir(), more
    scheme = load_scheme(written(tmp_path, *parts, tank(m3=400, more='from = "hill"')))
    plan = verdict(scheme, load_flows(scheme), ((1, "L M A"), (3.5, "")))
    assert (codes(plan), plan.sources["river"].drawn_m3) == (found, pytest.approx(180))


def test_a_drafted_town_planned_in_no_time_claims_only_what_its_slots_send(tmp_path, monkeypatch):
    """Thirty taps along a branching main. Each look at the clock finds it a second later."""
    taps = "".join(f"V{tap} {tap % 4} {0.2 + tap / 100}\n" for tap in range(30))
    pipes = "".join(f"P{tap} {f'V{(tap - 1) // 3}' if tap else 'S'} V{tap} 250 100 130\n" for tap in range(30))
    inp = write(tmp_path / "n.inp", f"[JUNCTIONS]\n{taps}[RESERVOIRS]\nS 35\n[PIPES]\n{pipes}[OPTIONS]\nUnits LPS\n")
    monkeypatch.chdir(tmp_path)
    assert tankwise("init", inp) == 0
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    status = tankwise("plan", "scheme.toml", "--time-limit", 0.3, "--json", "plan.json")

    said, scheme = json.loads((tmp_path / "plan.json").read_text()), load_scheme(tmp_path / "scheme.toml")
    plan = Plan(tuple(Slot(one["start_s"], one["end_s"], frozenset(one["on"])) for one in said["slots"]), {}, 0, 0)
    sent = arriving_m3(scheme, load_flows(scheme), plan).sum(axis=0) / [one.daily_demand_m3 for one in scheme.tanks]
    assert list(said["shares"].values()) == pytest.approx(sent.clip(max=1), abs=0.002)
    assert said["served_fraction"] == pytest.approx(min(sent), abs=0.002)
    assert (status, said["valid"], min(sent) > 0.8) == (0, True, True)
