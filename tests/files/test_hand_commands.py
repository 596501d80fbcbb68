"""`plan`, `advise` and `init` for a scheme whose valves are turned by hand."""

import json
import re
from dataclasses import replace

import pytest

from planner.reports.run_sheet import run_sheet
from planner.reports.summary import Summary
from planner.scheduling.plan import Plan, Slot
from planner.scheme.load import load_scheme
from planner.scheme.model import DAY_S, Control, Pump, Tank
from tests.files.support import tankwise, write
from tests.scheduling.support import scheme_of, shared_main

# Only one tank can fill at a time. B can take a whole day's water in the cheap night, and so could A, with a motor.
SCHEME = """
tariff = [{ from = "00:00", price = 1 }, { from = "05:00", price = 5 }]
staff = [{ from = "08:00", to = "16:00" }]
flows.table = "states.csv"
limits.hand_turn_minutes = 30
pumps = [{ id = "P" }]
tanks = [
    { id = "A", capacity_m3 = 50, daily_demand_m3 = 20, control = "hand" },
    { id = "B", capacity_m3 = 50, daily_demand_m3 = 30 },
]
"""


@pytest.fixture
def scheme(tmp_path):
    write(tmp_path / "states.csv", "on,power_kw,A_lps,B_lps\nP A,1,2.77778,0\nP B,1,0,2.77778\n")
    return write(tmp_path / "scheme.toml", SCHEME)


def test_advice_prices_a_motor_valve_as_it_works_out_on_paper(scheme, tmp_path, capsys):
    out = tmp_path / "advice.json"
    assert tankwise("advise", scheme, "--effort", 0.02, "--json", out) == 0
    advice = json.loads(out.read_text())
    assert advice["as_it_is"] == pytest.approx({"cost": 3 * 1 + 2 * 5, "delivered_m3": 50, "turns": 2}, rel=0.005)
    (motor,) = advice["options"]
    assert (motor["saving"], motor["more_m3"], motor["fewer_turns"]) == (pytest.approx(8, rel=0.01), 0, 2)
    assert any("Float valves are not priced" in note for note in advice["notes"])
    assert advice["motorise_first"] == "A" and "Motorise A first: it saves the most." in capsys.readouterr().out


def test_a_difference_within_the_noise_is_no_saving(scheme, tmp_path, capsys):
    scheme.write_text(SCHEME.replace("price = 5", "price = 1.005"))
    out = tmp_path / "advice.json"
    assert tankwise("advise", scheme, "--effort", 0.01, "--json", out) == 0
    motor = json.loads(out.read_text())["options"][0]
    assert (motor["saving"], motor["fewer_turns"]) == (0, 2)
    assert "no one valve clearly saves money or water" in " ".join(capsys.readouterr().out.split())


def test_a_plan_lists_and_counts_the_turns(scheme, tmp_path, capsys):
    out, report = tmp_path / "plan.json", tmp_path / "report.html"
    assert tankwise("plan", scheme, "--effort", 0.01, "--json", out, "--report", report) == 0
    assert re.findall(r"(?m)^\d\d:(?:00|15|30|45)  (\w+) A$", capsys.readouterr().out) == ["Open", "Close"]
    assert json.loads(out.read_text())["turns"] == 2 and "2 turns by hand" in report.read_text()


def test_the_run_sheet_has_the_turns_in_the_order_that_is_safe_for_the_pump_and_no_float():
    tanks = [Tank(name, 50, 20, control=Control.HAND) for name in "AB"] + [Tank("Far", 50, 20, control=Control.FLOAT)]
    scheme = replace(scheme_of(*tanks), pumps=(Pump("P", control=Control.HAND),))
    edges = [(0, 7200, ""), (7200, 9000, "P B Far"), (9000, 9900, "P A"), (9900, DAY_S, "")]
    plan = Plan(tuple(Slot(a, b, frozenset(on.split())) for a, b, on in edges), {}, 0, 0)
    sheet = run_sheet(Summary(scheme, shared_main(scheme, [9, 9, 9]), plan))
    assert "Far" not in sheet
    assert [" ".join(turn) for turn in re.findall(r"<td>(\d\d:\d\d)</td><td>([\w ]+)</td>", sheet)] == [
        *("02:00 Open B", "02:00 Start pump P", "02:30 Open A", "02:30 Close B", "02:45 Stop pump P", "02:45 Close A")
    ]


def test_init_keeps_who_works_each_valve(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = "tank,demand,Valve control\nA,20,Manual\nB,20,float valve\nC,20,\nD,20,sluice\n"
    assert tankwise("init", write(tmp_path / "tanks.csv", rows)) == 0
    assert [tank.control for tank in load_scheme(tmp_path / "scheme.toml").tanks] == ["hand", "float", "node", "node"]
    assert '"sluice" is not node, hand, float or radio' in " ".join(capsys.readouterr().out.split())
