from datetime import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given, strategies

from planner.flows.base import StateFlow
from planner.flows.table import TableFlows
from planner.scheme.levels import read_levels
from planner.scheme.model import Pump, Scheme, Tank
from planner.scheme.table import read_table
from tests.files.support import lps, refusal, write
from userfiles.errors import InputError


def scheme_of(*ids):
    return Scheme("s", tuple(Tank(name, 2000, 10, (1,)) for name in ids), (Pump("P1"),))


SCHEME = scheme_of("A", "Bé")


def workbook(path, *sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize(
    "text",
    [
        "tank,volume_m3\nA,1.5\nBé,1200\n",
        "Tank;Volume (m³)\r\na;1,5\r\nBÉ;1.200\r\n",
        "sep=|\nTANK|VOLUME_M3\nA|1.5\nBé|1 200",
        "tank\tvolume_m3\nA\t1,5\nBé\t1200\n",
        "Levels, at midnight\nTank,all\n\nvolume_m3 , tank ,\n,,\n"
        '1.5, A,\n"1,200",Bé,\n1201.5,Total,\nRead by the operator\n',
        'tank,volume\n,litres\nA,1500\nBé,"12,00,000"\n',
        "tank,level %\nA,0.075\nBé,60\n",
        "tank volume_m3\nA    1.5\nBe\u0301   १२००\n",
        "tank,volume_m3\n-,m3\nA,１．５\ntank,volume_m3\nBé,1.2E+03\n",
    ],
)
def test_levels_as_people_save_them(tmp_path, text):
    assert read_levels(write(tmp_path / "l.csv", text), SCHEME) == pytest.approx({"A": 1.5, "Bé": 1200})


def test_levels_from_the_sheet_that_has_them(tmp_path):
    rows = [["Levels"], [], [None, "Tank", "Volume, m3"], [None, 7, 1.5], [None, "Bé", "1200"]]
    path = workbook(tmp_path / "l.xlsx", [["Read me", "first"], [1, 2]], rows)
    assert read_levels(path, scheme_of("7", "Bé")) == {"7": 1.5, "Bé": 1200}


def test_readings_outside_the_working_range_are_kept_as_read(tmp_path):
    assert read_levels(write(tmp_path / "l.csv", "tank,volume_m3\nA,0\nBé,2060\n"), SCHEME) == {"A": 0, "Bé": 2060}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tank,volume_m3\nA,1\n\nBéé,2\n", 'l.csv, line 4: the scheme has no tank "Béé". Did you mean "Bé"?'),
        ("tank,volume_m3\nA,1\n", "no level for Bé"),
        ("tank,volume_m3\nA,1\nA,2\n", 'line 3: "A" has a second, different level'),
        ("tank,volume_m3\nA,full\n", 'line 2, column "volume_m3": "full" is not a number'),
        ("tank,volume_m3\nA,-1\n", "at least 0"),
        ("tank,volume_m3\nA,1e999\n", "not a number"),
        ("tank,volume_m3\nA,90000\n", "far more than the 2000 m3"),
        ("tank,volume_m3\nA,1,5\nBé,2\n", "line 2: this row has more cells"),
        ("tank;volume_m3\nA;1.200\nBé;7\n", '"1.200" could mean 1.2 or 1200'),
        ("tank,level_m\nA,1\n", 'no "volume_m3" column'),
        ("", "no header row"),
        ("PK\x03\x04 cut short", "cannot be read as a workbook"),
    ],
)
def test_wrong_levels_are_named(tmp_path, text, expected):
    assert expected in refusal(read_levels, write(tmp_path / "l.csv", text), SCHEME)


def test_a_table_with_no_known_column_finds_its_header_and_keeps_dates(tmp_path):
    rows = [["Meter export"], ["Site", "North"], ["When", "A", "B"], [datetime(2027, 1, 2, 3), 1, None]]  # noqa: DTZ001
    table = read_table(workbook(tmp_path / "h.xlsx", rows))
    assert table.header == ("When", "A", "B")
    assert table.rows == ((4, (rows[3][0], 1.0, "")),)
    assert table.optional_number(table.rows[0], 2) is None


def test_a_stray_far_off_cell_is_refused_before_it_fills_the_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "tank", "x"
    book.save(tmp_path / "l.xlsx")
    assert "limit of 5,000,000 cells" in refusal(read_table, tmp_path / "l.xlsx")


@pytest.mark.parametrize(
    ("heading", "value"),
    [("A_lps", 10), ("a (L/min)", 600), ("A m³/h", 36), ("Flow A [MLD]", 0.864), ("A_m3_h", 36), ("A in l/s", 10)],
)
def test_flows_take_their_unit_from_the_column(tmp_path, heading, value):
    path = write(tmp_path / "s.csv", f"ON,Power (kW),{heading},Bé_lps\np1 a,5,{value},\n")
    flow = TableFlows.read(path, SCHEME).in_state(frozenset(["P1", "A"]))
    assert (flow.inflow_lps.tolist(), flow.power_kw) == (pytest.approx([10, 0]), 5)


def test_repeats_are_averaged_and_a_meter_at_a_closed_valve_may_wander(tmp_path):
    path = write(tmp_path / "s.csv", "on,A_lps,Bé_lps\nP1 A,10,0.05\nA+P1,12,-0.05\n,0,0\n")
    flows = TableFlows.read(path, SCHEME)
    assert flows.listed_states() == (frozenset(["P1", "A"]),)
    assert (lps(flows, "P1", "A"), lps(flows)) == ([11, 0], [0, 0])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("on,A_lps,Bé_lps\nP2 A,1,0\n", 'line 2, column "on": the scheme has no pump or tank "P2"'),
        ("on,A_lps,Bé_lps\nP1 A,1,1\n", 'water flows into "Bé", which this row does not list as on'),
        ("on,A_lps,Bé_lps\nP1 A,-1,0\n", "negative"),
        ("on,A_lps,Bé_lps\nP1 A,,0\n", 'column "A_lps": the number is missing'),
        ("on,A_lps,Bé\nP1 A,1,0\n", 'no column gives the flow into "Bé" with a known unit'),
        ("on,A_lps,A_lpm,Bé_lps\nP1 A,1,60,0\n", "two columns"),
        ("on,power_kva,A_lps,Bé_lps\nP1 A,3,1,0\n", 'Name it "power_kw"'),
        ("on,A_lps,Bé_lps\n", "no state"),
    ],
)
def test_wrong_states_are_named(tmp_path, text, expected):
    assert expected in refusal(TableFlows.read, write(tmp_path / "s.csv", text), SCHEME)


def test_a_written_table_reads_back_whatever_the_names(tmp_path):
    scheme = scheme_of("=SUM(A1)", "ಹೊಸ ಹಳ್ಳಿ", "ಹೊಸ", "Ward K", 'a,"b', "A-")
    states = {frozenset([name]): StateFlow(np.eye(6)[index] * 1.234, 0.0) for index, name in enumerate(scheme.tank_ids)}
    text = TableFlows(scheme, states).to_csv()
    assert "'=SUM(A1)_lps" in text
    read = TableFlows.read(write(tmp_path / "s.csv", text), scheme)
    assert [lps(read, *on) for on in states] == (np.eye(6) * 1.234).tolist()


@given(strategies.lists(strategies.sampled_from([*'\n\n,,;"\t -', "tank", "volume_m3", "A", "Bé", "1", "1,5", "m3"])))
def test_any_text_gives_levels_or_a_clear_error(tmp_path, pieces):
    try:
        assert set(read_levels(write(tmp_path / "l.csv", "".join(pieces)), SCHEME)) == {"A", "Bé"}
    except InputError as error:
        assert "l.csv" in error.place and error.remedy
