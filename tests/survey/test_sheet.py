import csv

import pytest

from planner.flows.table import TableFlows
from planner.scheduling.valves.bound.proof import lower_bound
from planner.scheme.load import load_scheme
from planner.survey.sheet import sheet_html
from planner.survey.sheet_reader import read_sheets
from tankwise.cli import main
from tests.survey.cases import example, loaded, mean_error, three_tanks, true_lps
from userfiles.errors import InputError

# A metre of depth is 20 m3. A rises 0.36 m in 30 minutes (4 L/s), and fell 0.045 m in 15 (1 L/s).
SHEET = """trial,device,full_depth_m,outlet,depth_before_m,rest_minutes,\
depth_start_m,run_minutes,depth_end_m,meter_lps,power_kw
1,P,,,,,,,,,5.5
1,A,3,open,1.045,15,1.00,30,1.36,,
1,B,3,shut,,,2.00,30,2.27,,
1,C,,,,,,,,2.5,
2,P,,,,,,,,,
2,A,,,,,,,,,
"""


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "sheet.csv").write_text(text, encoding)
    return [trial.measurement for trial in read_sheets([tmp_path / "sheet.csv"], load_scheme(three_tanks(tmp_path)))]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SHEET, "utf-8"),
        (SHEET.replace(",", ";").replace(".", ","), "utf-16"),
        (SHEET.replace("\n1,A", "\n,a").replace("\n1,B", "\n,B").replace("shut", "Closed"), "utf-8-sig"),
        (SHEET.replace("meter_lps", "Meter (m3/h)").replace("2.5", "9"), "utf-8"),
    ],
)
def test_flows_that_can_be_worked_out_on_paper(text, encoding, tmp_path):
    [measurement] = read(tmp_path, text, encoding)
    assert measurement.on == frozenset("PABC")
    assert measurement.inflow_lps == pytest.approx({"A": 5, "B": 3, "C": 2.5})
    assert measurement.power_kw == 5.5


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("1,B", "1,Z", 'line 4, column "device": the scheme has no pump or tank "Z"'),
        ("1,B", "1,A", 'lists "A" twice'),
        (",1.36", ",", 'line 3, column "depth_end_m": the reading is missing'),
        ("1.045", "", 'write "shut"'),
        (",1.36", ",13.6", "above the full depth"),
        (",2.27", ",1.73", "not the distance down"),
        (",30,1.36", ",0,1.36", "the time is 0"),
        ("B,3", "B,", 'no row gives the depth of "B"'),
        ("2,A,", "2,A,4", "Keep the right one"),
        ("shut", "half", 'Write "open" or "shut"'),
        ("1,P,,,,,,,,,5.5\n", "", "lacks a pump"),
        ("meter_lps", "meter_furlongs", "not understood"),
        (SHEET[SHEET.index("1,P") : SHEET.index("2,P")], "", "no trial has any readings"),
    ],
)
def test_a_mistake_is_named(old, new, words, tmp_path):
    with pytest.raises(InputError) as error:
        read(tmp_path, SHEET.replace(old, new))
    assert words in str(error.value)


def test_a_name_stays_text_on_the_page(tmp_path):
    path = three_tanks(tmp_path)
    path.write_text(path.read_text().replace('"A"', '"<b>A"'))
    page = sheet_html(load_scheme(path), [frozenset({"P", "<b>A"})], 1)
    assert "&lt;b&gt;A" in page
    assert "<b>" not in page


def fill_in(path, scheme, truth):
    """As a person would with the outlets shut, to the nearest centimetre."""
    rows = list(csv.DictReader(path.read_text().splitlines()))
    for row in rows:
        flow = truth.in_state(frozenset(other["device"] for other in rows if other["trial"] == row["trial"]))
        if row["device"] in scheme.pump_ids:
            row["power_kw"] = round(flow.power_kw, 1)
        else:
            index = scheme.tank_ids.index(row["device"])
            rise_m = flow.inflow_lps[index] * 1.8 / scheme.tanks[index].capacity_m3 * 4
            row |= {"full_depth_m": 4, "outlet": "shut", "run_minutes": 30}
            row |= {"depth_start_m": 1, "depth_end_m": round(1 + rise_m, 2)}
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


def test_a_scheme_with_no_flows_gets_a_table_and_a_plan_from_sheets(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scheme, truth = example("eight-tanks")
    (tmp_path / "scheme.toml").write_text(scheme.table.with_name("scheme.toml").read_text())
    command, sheets = ["survey", "scheme.toml", "--budget", "20"], []
    for name in ("1.csv", "2.csv", "3.csv"):
        assert main([*command, "--sheet", name, *(["--read", *sheets] if sheets else [])]) == 0
        assert "Trial" in (tmp_path / name).with_suffix(".html").read_text()
        fill_in(tmp_path / name, scheme, truth)
        sheets.append(name)
    (tmp_path / "states.csv").write_text("older measurements")
    assert main([*command, "--read", *sheets, "--out", "states.csv", "--sheet", "4.csv"]) == 0
    assert "No more trials" in capsys.readouterr().out
    assert (tmp_path / "states.csv.1.old").read_text() == "older measurements"
    _, table = loaded(tmp_path / "scheme.toml")
    states = table.listed_states()
    assert len(states) == 20
    assert mean_error(true_lps(table, states), true_lps(truth, states)) < 0.01
    bound = lower_bound(scheme, TableFlows(scheme, {on: truth.in_state(on) for on in states}))
    assert bound.served_fraction == 1
    assert bound.objective < 1.02 * 4854.9

    lines = (tmp_path / "2.csv").read_text().splitlines()
    lines[2] = lines[2].replace(",1,30,", ",0.5,30,")
    (tmp_path / "2.csv").write_text("\n".join(lines))
    assert main([*command, "--read", *sheets, "--out", "other.csv"]) == 0
    assert f'Check 2.csv, trial 6: "{lines[2].split(",")[1]}"' in capsys.readouterr().out


def test_power_can_be_assumed_when_none_was_read(tmp_path, capsys):
    read(tmp_path, SHEET.replace("5.5", ""))
    command = [
        "survey",
        str(tmp_path / "scheme.toml"),
        "--read",
        str(tmp_path / "sheet.csv"),
        "--out",
        str(tmp_path / "o.csv"),
    ]
    assert main(command) == 0
    assert "Give --pump-kw" in capsys.readouterr().out
    assert main([*command, "--pump-kw", "7.5"]) == 0
    assert "P A B C,7.5," in (tmp_path / "o.csv").read_text()
