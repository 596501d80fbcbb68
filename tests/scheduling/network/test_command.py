import itertools
import json
import re

import pytest

import tankwise
from tankwise.cli import main
from tests.scheduling.network.support import DAY, HILL_TOWN, epanet_day, one_tank, run_plan, two_wells


def test_the_exported_controls_give_the_claimed_day_in_epanet(tmp_path, capsys):
    text, controls = HILL_TOWN.read_text(), tmp_path / "controls.txt"
    options = "--max-starts", 2, "--min-pressure", 20, "--min-pressure", "Terrace=28", "--no-saturation"
    code, plan = run_plan(tmp_path, text, *options, "--controls", controls, "--effort", 0.1)
    assert code == 0 and plan["valid"] and plan["five_minute"]["valid"] and plan["lower_bound"] is None
    assert [slot["start_s"] for slot in plan["slots"]] + [DAY] == [0] + [slot["end_s"] for slot in plan["slots"]]
    assert "were removed" in " ".join(capsys.readouterr().out.split())

    scheduled = re.sub(r"(?s)\[CONTROLS\].*?\n\n", controls.read_text(), text)
    for step_s, claimed in (None, plan), (300, plan["five_minute"]):
        rows = epanet_day(scheduled, ["River1", "River2", "Booster"], ["Terrace", "Town", "Hill"], step_s)
        kwh = sum(kw * (b[0] - a[0]) / 3600 for a, b in itertools.pairwise(rows) for _, kw in a[1])
        assert kwh == pytest.approx(claimed["energy_kwh"], rel=1e-3)
        assert all(terrace >= 28 and 0.5 < town < 6 and 0.5 < hill < 4 for *_, (terrace, town, hill) in rows)
        assert rows[-1][2][1] >= 3 and rows[-1][2][2] >= 2


def test_a_network_s_own_file_is_planned_by_its_rules_from_the_command_and_from_python(tmp_path, capsys):
    town, out = HILL_TOWN.with_name("town.toml"), tmp_path / "town.json"
    assert main(["plan", str(town), "--effort", "0.05", "--json", str(out)]) == 0
    plan = json.loads(out.read_text())
    assert plan == tankwise.plan(town, effort=0.05) and (plan["scheme"], plan["network"]) == (
        "hill-town",
        "network.inp",
    )
    assert (
        plan["slots"] == run_plan(tmp_path, HILL_TOWN.read_text(), "--max-starts", 3, "--min-pressure", 20)[1]["slots"]
    )
    assert main(["plan", str(town), "--max-starts", "0"]) == 2
    assert "Set it there, under [network]" in capsys.readouterr().err


def test_no_valid_plan_is_said_shown_and_not_a_success(tmp_path, capsys):
    report = tmp_path / "report.html"
    sheet = tmp_path / "sheet.html"
    code, plan = run_plan(tmp_path, one_tank(demand=12), "--report", report, "--run-sheet", sheet)
    assert (code, plan["valid"]) == (1, False) and plan["violations"][0].startswith("Tank T ends")
    for shown in capsys.readouterr().out, report.read_text(), sheet.read_text():
        assert "No valid plan was found" in shown and "Tank T ends" in shown


def test_a_plan_that_fails_only_at_five_minutes_is_reported(tmp_path, capsys, monkeypatch):
    # Hourly steps hold the pump at the flow of its lowest level, so they promise more water than it lifts.
    monkeypatch.setattr("planner.scheduling.network.search.GRACE_S", 1000)
    monkeypatch.setattr("planner.scheduling.network.search._MIN_SEARCH_S", 0)
    more = "[STATUS]\nP Closed\n[CONTROLS]\nLINK P OPEN AT TIME 8\nLINK P CLOSED AT TIME 14.01"
    code, plan = run_plan(
        tmp_path, one_tank(diameter=10, more=more).replace("T 28 2 0 4", "T 28 2 0 9"), "--time-limit", 0
    )
    assert (code, plan["valid"], plan["five_minute"]["valid"]) == (0, True, False)
    assert "At a 5-minute step: Tank T ends" in capsys.readouterr().out


@pytest.mark.parametrize("coordinates", ["", "[COORDINATES]\n" + "".join(f"J{n} {n} {n % 2}\n" for n in range(6))])
def test_the_report_maps_the_areas_and_keeps_names_as_text(tmp_path, coordinates):
    report = tmp_path / "report.html"
    code, _ = run_plan(
        tmp_path, two_wells(more=coordinates).replace("W0", "<b>&"), "--min-pressure", 30, "--report", report
    )
    html = report.read_text()
    assert code == 0 and "The areas that 2 pumping stations feed" in html and html.count('r="16"') == 2
    assert "&lt;b&gt;&amp;" in html and "<b>&" not in html and "nan" not in html.split("</style>")[1]


def test_the_milp_s_error_is_reported(tmp_path, capsys):
    code, plan = run_plan(tmp_path, one_tank(), "--pieces", 4)
    assert code == 0 and plan["milp"]["pieces"] == 4 and 0 < plan["milp"]["flow_error"] < 0.1
    assert "The MILP with 4 pieces" in capsys.readouterr().out


def test_times_are_shown_on_the_file_s_clock_but_stored_from_its_time_zero(tmp_path):
    csv = tmp_path / "plan.csv"
    _, plan = run_plan(
        tmp_path, one_tank(more="[TIMES]\nStart ClockTime 7 am"), "--csv", csv, "--run-sheet", tmp_path / "s"
    )
    assert plan["start_clock_s"] == 7 * 3600 and csv.read_text().splitlines()[1].startswith("07:00:00")


@pytest.mark.parametrize("encoding", ["utf-16", "utf-8-sig", "latin-1"])
def test_accents_in_any_encoding(tmp_path, encoding):
    text = one_tank().replace("Homes", "Écoles").replace("\n", "\r\n")
    assert run_plan(tmp_path, text.encode(encoding), "--min-pressure", "Écoles=20")[0] == 0


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (one_tank(), ["--min-pressure", "Home=3"], 'Did you mean "Homes"?'),
        (one_tank(), ["--method", "search", "--pieces", 3], "the search has no pieces"),
        (one_tank().replace("[PUMPS]\nP Well Outlet HEAD C", "P Well Outlet 9 99 130"), [], "no pumps to schedule"),
        (one_tank().replace("T 28 2 0 4", "T 28 2 2 2"), [], 'line 8: tank "T" has no room'),
        (one_tank(more="[TIMES]\nHydraulic Timestep 0:00:01"), [], "its time step is only 1 s"),
        (one_tank(pump="HEAD Nowhere"), [], "line 13"),
        (one_tank(more="[PUMPS]\n" + "".join(f"X{n} Well Outlet HEAD C\n" for n in range(300))), [], "past the limit"),
        (one_tank(more="[PIPES]\n" + "".join(f"X{n} T Homes 9 9 99\n" for n in range(500))), ["--pieces", 3], "MILP's"),
    ],
    ids=range(8),
)
def test_bad_input_is_explained(tmp_path, capsys, text, options, message):
    assert run_plan(tmp_path, text, *options) == (2, None)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "option",
    [
        ["--min-pressure", "Homes=high"],
        ["--min-pressure", "3", "a.inp"],
        ["--max-starts", "-1"],
        ["--switch-price", "nan"],
    ],
)
def test_bad_options_are_refused(tmp_path, capsys, option):
    with pytest.raises(SystemExit, match="2"):
        run_plan(tmp_path, one_tank(), *option)
    assert "will not do" in capsys.readouterr().err
