"""What engineers' files hold beyond pipes and pumps: pressure-driven demand, valve rules and odd tanks."""

import math
import time

import numpy as np
import pytest

from planner.scheduling.network import phrases
from planner.scheduling.network.check import PlanChecker
from planner.scheduling.network.floating.evaluation import Candidate
from planner.scheduling.network.floating.search import FloatingSearch
from planner.scheduling.network.incumbent import Incumbent
from planner.scheduling.network.mending import mended
from planner.scheduling.network.obstacles import lost_water_notes
from planner.scheduling.network.schedule import Timeline
from planner.scheduling.network.simple import best_simple
from planner.scheduling.solver.budget import Budget
from tests.scheduling.network.support import DAY, HOUR, epanet_day, is_sound, network, one_tank, planned, run_plan
from userfiles.phrase import sentences

BOOSTER = """
[JUNCTIONS]
J 0 0
A 2 2 Day
B 4 2 Day
[RESERVOIRS]
SUMP 5
[PIPES]
P1 J A 500 100 130
P2 A B 500 100 130
BY SUMP J 5 100 130 0 CV
[PUMPS]
M SUMP J HEAD C
[CURVES]
C 4 20
[PATTERNS]
Day {pattern}
[OPTIONS]
Units LPS
Demand Model PDA
Minimum Pressure 0
Required Pressure {required}
"""
DELIVERY_VALVE = f"""
[JUNCTIONS]
J 0 0
K 0 0
D 5 3 day
[RESERVOIRS]
SUMP 0
[TANKS]
T 20 2 0.2 4 6 0
[PIPES]
P J T 1000 100 130
P3 T D 200 150 130
[PUMPS]
M SUMP K HEAD C
[VALVES]
DV K J 100 TCV 0
[CURVES]
C 10 30
[PATTERNS]
day 0.4 0.4 0.4 0.4 0.6 1.2 2 2 1.6 1 1 1 1 0.8 0.8 0.8 1.2 1.8 1.6 1.2 0.8 0.8 0.6 0.6
tou {"1 " * 6}{"2 " * 12}3 3 3 3 1 1
[ENERGY]
Global Price 5
Global Pattern tou
[STATUS]
DV CLOSED
M CLOSED
[OPTIONS]
Units LPS
[RULES]
RULE 1
IF TANK T LEVEL BELOW 1.5
THEN PUMP M STATUS IS OPEN
AND VALVE DV STATUS IS OPEN
RULE 2
IF TANK T LEVEL ABOVE 3.8
THEN PUMP M STATUS IS CLOSED
AND VALVE DV STATUS IS CLOSED
"""


def as_controls(plan, pump):
    lines = (
        f"LINK {pump} {'OPEN' if pump in slot['on'] else 'CLOSED'} AT TIME {slot['start_s']} SEC"
        for slot in plan["slots"]
    )
    return "\n[CONTROLS]\n" + "\n".join(lines)


def test_a_booster_runs_so_that_pressure_driven_consumers_get_their_demand(tmp_path):
    text = BOOSTER.format(pattern=1, required=15)
    code, plan = run_plan(tmp_path, text)
    assert (code, plan["slots"]) == (0, [{"start_s": 0, "end_s": DAY, "on": ["M"]}])
    for _, ((to_both, _), (to_b, _)), _ in epanet_day(text + as_controls(plan, "M"), ["P1", "P2"]):
        assert (to_both, to_b) == pytest.approx((4, 2), rel=0.001)


def test_no_pressure_is_kept_for_a_consumer_that_wants_no_water():
    plan = planned(BOOSTER.format(pattern="0 " * 6 + "1 " * 12 + "0 " * 6, required=15))
    assert is_sound(plan) and [(slot.start_s, slot.end_s) for slot in plan.slots if slot.on] == [(6 * HOUR, 18 * HOUR)]


def test_consumers_that_no_plan_can_serve_get_what_the_pumps_can_give_and_it_is_not_valid(tmp_path):
    code, plan = run_plan(tmp_path, BOOSTER.format(pattern=1, required=40))
    assert code == 1 and plan["slots"][0]["on"] == ["M"] and "Junction B gets only" in plan["violations"][0]


def test_a_tank_is_kept_high_enough_for_pressure_driven_demand(tmp_path):
    # Left to the tariff, the level would fall from 2 m to 1.08 m by 08:00. 99% of the demand takes 1.40 m.
    text = one_tank(diameter=10, more="Demand Model PDA\nRequired Pressure 30")
    code, plan = run_plan(tmp_path, text)
    drawn = [flow for _, ((flow, _),), _ in epanet_day(text + as_controls(plan, "P"), ["Down"], step_s=300)]
    assert code == 0 and 0.99 * 2.5 <= min(drawn) < 0.995 * 2.5


def test_a_rule_that_works_a_pump_and_its_valve_still_works_the_valve(tmp_path, capsys):
    code, plan = run_plan(tmp_path, DELIVERY_VALVE)
    assert code == 0 and plan["own_controls"]["cost"] == pytest.approx(298.5, abs=0.1)
    assert "keep their actions on other links: 1, 2." in " ".join(capsys.readouterr().out.split())
    by_hand = DELIVERY_VALVE.replace("PUMP M STATUS IS OPEN\nAND ", "").replace("PUMP M STATUS IS CLOSED\nAND ", "")
    levels = [level for _, _, (level,) in epanet_day(by_hand + as_controls(plan, "M"), nodes=["T"])]
    assert min(levels) > 0.2 and levels[-1] > 2 - 0.001


@pytest.mark.parametrize(
    "rule",
    [
        "IF SYSTEM TIME >= 18\nTHEN PUMP P STATUS IS CLOSED\nAND PIPE Down STATUS IS CLOSED",
        "IF SYSTEM TIME >= 18\nTHEN PIPE Down STATUS IS CLOSED\nAND PUMP P SETTING IS 0\nELSE PUMP P STATUS IS OPEN",
        "IF SYSTEM TIME < 18\nthen PUMP P STATUS IS OPEN\nelse PUMP P STATUS IS CLOSED\nand PIPE Down STATUS IS CLOSED",
        "IF SYSTEM TIME < 18\nTHEN PUMP P STATUS IS OPEN\nELSE PIPE Down STATUS IS CLOSED\nPRIORITY 2",
    ],
)
def test_a_rule_loses_only_its_actions_on_pumps(rule):
    model = network(one_tank(diameter=200, more=f"[RULES]\nRULE R\n{rule}"))
    replay = PlanChecker(model, Budget()).replay((Timeline(False, (8 * HOUR, 15 * HOUR)),))
    assert replay.pumped_m3 == pytest.approx(7 * 36, rel=0.01) and len(model.governed) == 1
    assert replay.served_fraction == pytest.approx(0.75)


def test_a_tank_with_no_diameter_is_called_an_endless_reservoir(tmp_path, capsys):
    run_plan(tmp_path, one_tank(diameter="0 0 Shape", more="[CURVES]\nShape 0 0\nShape 4 110"))
    said = " ".join(capsys.readouterr().out.split())
    assert 'line 8: tank "T" has a diameter of 0, so EPANET takes it for an endless reservoir' in said


def with_flow_control(text):
    return text.replace("Up Outlet T", "Up Beyond T") + "[JUNCTIONS]\nBeyond 0 0\n[VALVES]\nV Outlet Beyond 300 FCV 50"


def test_a_flow_control_valve_below_its_setting_is_no_fault():
    plan = planned(with_flow_control(one_tank()))
    assert is_sound(plan) and plan.cost == pytest.approx(6 * 3.92, rel=0.02)


def test_that_valve_does_not_hide_a_negative_pressure():
    plan = planned(with_flow_control(one_tank()).replace("Homes 0", "Homes 40"), effort=0.01)
    assert "network.low_pressure" in [one.code for one in plan.violations]


@pytest.fixture
def no_search(monkeypatch):
    monkeypatch.setattr("planner.scheduling.network.search.FloatingSearch.run", lambda *_: None)
    monkeypatch.setattr("planner.scheduling.network.search.DirectSearch.run", lambda *_: None)


@pytest.mark.parametrize(
    ("text", "rules", "hours"),
    [
        (BOOSTER.format(pattern=1, required=15) + "[STATUS]\nM Closed", {}, (24, 24)),
        (one_tank(diameter=5, more="[STATUS]\nP Closed"), {"no_saturation": True}, (6, 7)),
        (one_tank(diameter=60, more="[CONTROLS]\nLINK P CLOSED AT TIME 0\nLINK P OPEN AT TIME 21"), {}, (6, 9)),
    ],
    ids=["all on", "a level rule", "topped up"],
)
def test_a_simple_plan_is_in_hand_when_the_search_finds_nothing(no_search, text, rules, hours):
    plan = planned(text, **rules)
    assert not plan.epanet_check.own_controls.is_valid
    assert is_sound(plan) and hours[0] <= plan.supply_s / HOUR <= hours[1]


def test_a_search_that_has_no_valid_plan_goes_on_from_the_simple_one(monkeypatch):
    model = network(one_tank())
    simple = best_simple(model, (Timeline(),), math.inf)
    search = FloatingSearch(Incumbent(model, Budget(0.4)), np.random.default_rng(0), simple)
    improve = search._improve
    # Stuck at a day with no pumping, from which nothing that it tries is any better.
    stuck = search.evaluator.evaluate(Candidate((Timeline(),)), (HOUR,))

    def improve_once_rescued(candidate, bar):
        search.budget.charge(0.01)
        return improve(candidate, bar) if search.incumbent.has_sound_plan else stuck

    monkeypatch.setattr(search, "_improve", improve_once_rescued)
    search.run(stuck.runs[0], [])
    assert search.incumbent.objective_to_beat == pytest.approx(6 * 3.92, rel=0.02) and simple.objective > 12 * 3.92


def test_the_time_limit_holds_on_a_large_network_that_is_short_of_pressure_late_in_the_day(tmp_path):
    side = 60
    cells = [(row, column) for row in range(side) for column in range(side)]
    junctions = [f"N{row}_{column} 0 0.001" for row, column in cells]
    pipes = [f"H{r}_{c} N{r}_{c} N{r}_{c - 1} 50 150 120" for r, c in cells if c]
    pipes += [f"V{r}_{c} N{r}_{c} N{r - 1}_{c} 50 150 120" for r, c in cells if r]
    more = ["[JUNCTIONS]", *junctions, "[PIPES]", "Feed Homes N0_0 10 300 130", *pipes]
    more += ["[CONTROLS]", "LINK Feed CLOSED AT TIME 23.5"]
    started_s = time.monotonic()
    code, _ = run_plan(tmp_path, one_tank(more="\n".join(more)), "--time-limit", 2, "--effort", 100)
    assert code == 1 and time.monotonic() - started_s < 4


def cause(text):
    plan = planned(text, effort=0.005)
    assert plan.violations and plan.limited_by[:-1] == plan.violations
    return str(plan.limited_by[-1])


def test_a_junction_above_the_water_is_named_as_the_cause():
    said = cause(one_tank().replace("Homes 0", "Homes 40"))
    assert "whichever pumps run, junction Homes has at most -10.00 m at hour 0:00" in said


def test_a_peak_that_not_even_a_full_tank_can_serve_is_named_as_the_cause():
    text = one_tank(demand="2.5 Peak", more=f"[PATTERNS]\nPeak {'0.1 ' * 7}1 {'0.1 ' * 16}")
    said = cause(text.replace("Homes 10 300", "Homes 3000 50"))
    assert "even with every tank full, and whichever pumps run, junction Homes has at most -" in said and "7:00" in said


def test_a_demand_beyond_the_pump_is_named_as_the_cause():
    # The pump gives 10 L/s at the tank's level, which hardly moves. So 2 L/s lack: 172.8 m3.
    said = cause(one_tank(demand=12, diameter=60))
    assert float(said.split("tank T ends ")[1].split()[0]) == pytest.approx(172.8, abs=2)


def test_no_cause_is_claimed_where_a_control_on_another_link_may_help():
    said = cause(one_tank(demand=12, diameter=200, more="[CONTROLS]\nLINK Down OPEN AT TIME 1"))
    assert said.startswith("Nothing was found that rules out a valid plan")


def test_water_that_epanet_draws_from_an_empty_tank_makes_no_valid_plan():
    # The sump holds a third of a second's pumping, so EPANET misses that it runs empty and draws on it for an hour.
    text = one_tank().replace("[RESERVOIRS]\nWell 0", "[TANKS]\nWell 0 0.001 0 4 2")
    checker, schedule = PlanChecker(network(text), Budget()), (Timeline(False, (0, HOUR)),)
    said = sentences(checker.violations(schedule, checker.replay(schedule)))
    assert "EPANET draws 36.0 m3 from tank Well while it is empty." in said


def test_water_that_epanet_loses_in_a_full_tank_is_noted():
    def notes(start):
        model = network(one_tank(start=start, diameter=1.5))
        return lost_water_notes(model, PlanChecker(model, Budget()).replay((Timeline(False, (0, HOUR)),)).run)

    assert "EPANET loses 2" in notes(3.999)[0] and not notes(3.9)


def test_a_plan_dearer_than_controls_that_break_the_rules_says_both(tmp_path, capsys):
    # The controls pump for only two of the cheap hours. The day's draw takes twelve, and only eight are cheap.
    controls = "[CONTROLS]\nLINK P CLOSED AT TIME 0\nLINK P OPEN AT TIME 9\nLINK P CLOSED AT TIME 11"
    assert run_plan(tmp_path, one_tank(demand=5, more=controls))[0] == 0
    said = " ".join(capsys.readouterr().out.split())
    assert "controls, which are not valid" in said and "more per m3 than the file's own controls, which break" in said


def test_tanks_that_compete_for_water_are_named_though_that_rules_out_no_plan(no_search, monkeypatch):
    """Each needs 7 L/s and P lifts 10. Q takes water from T's rising main, and is U's only supply."""
    monkeypatch.setattr("planner.scheduling.network.search.find_cause", lambda *_: None)
    more = "[TANKS]\nU 56 2 0 4 30\n[JUNCTIONS]\nFarm 0 7\n[PIPES]\nOut U Farm 9 300 130\n[PUMPS]\nQ Outlet U HEAD C"
    plan = planned(one_tank(demand=7, diameter=30, more=more), effort=0.001)
    assert plan.limited_by[-1] == phrases.RIVAL_TANKS(tanks=["T"], pump="Q", rivals=["U"])


def test_trial_and_error_mends_a_day_that_is_not_valid():
    model = network(one_tank(diameter=10), no_saturation=True, max_starts=2)
    nearest = Incumbent(model, Budget()).offer((Timeline(True),))
    found = mended(model, nearest, 1, math.inf)
    assert nearest.replay.violation and not found.replay.violation and found.schedule[0].starts <= 2
