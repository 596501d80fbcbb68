"""JalTantra's formats, on a design of our own whose flows follow from Hazen-Williams on paper."""

import csv

import openpyxl
import pytest

from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from tests.files.support import lps, planned, tankwise, write


def loss_m(length_m, flow_lps, diameter_mm):
    return 10.667 * length_m * (flow_lps / 1000 / 130) ** 1.852 / (diameter_mm / 1000) ** 4.871


# Source 1 feeds an ESR at node 2 with 4 L/s, by a pipe in two sizes, and one at node 3 with 6 L/s, by twin pipes.
# Node 4 draws from the ESR at node 3. Supply is for 12 hours.
HEAD_2 = 100 - loss_m(600, 10, 100) - loss_m(400, 10, 150)
HEAD_3 = HEAD_2 - loss_m(800, 3, 80)
GENERAL = [
    ["JalTantra"],
    *([label, None, None, value] for label, value in {
        "Network Name": "Two hills", "Minimum Node Pressure": 7, "Default Pipe Roughness 'C'": 130,
        "Number of Supply Hours": 12, "Source Node ID": 1, "Source Head": 100, "ESR Capacity Factor": 0.5,
        "Pump Efficiency": 50, "Energy Cost per kWh": 6,
    }.items()),
]  # fmt: skip


def results(has_esrs=True, pump_m=None, valve_m=None):
    rise_m = (pump_m or 0) - (valve_m or 0)
    height_m = 10 * has_esrs
    rows = [
        *GENERAL,
        ["ESR Enabled", None, None, has_esrs],
        [],
        ["NODE RESULTS"],
        ["Node ID", "Node Name", "Demand", "Elevation", "Min. Pressure"],
        [2, "Wadi", 4, HEAD_2 + rise_m - 7 - height_m, 7],
        [3, "ಹೊಸ ಹಳ್ಳಿ ಮೇಲಿನ ಕೇರಿ", 2 if has_esrs else 6, HEAD_3 + rise_m - 7 - height_m, 7],
        [4, "Pada", 8 * has_esrs, 20, 7],
        [],
        ["PIPE RESULTS"],
        ["Pipe ID", "Start Node", "End Node", "Length", "Flow", "Diameter", "Pump Head", "Valve Setting", "Status"],
        [1, 1, 2, 600, 10, 100, pump_m, valve_m],
        [1, 1, 2, 400, 10, 150, pump_m, valve_m],
        [2, 2, 3, 800, 3, 80],
        [None, None, None, 800, 3, 80, None, None, "Parallel"],
        [3, 3, 4, 500, 8 * has_esrs, 90],
    ]
    esrs = [
        ["COST RESULTS OF ESRS"],
        ["ESR Node ID", "ESR Child ID", "Node Name", "Capacity (l)", "ESR Height (m)"],
        [2, None, "Wadi", 86_400, 10],
        [3, None, "", 129_600, 10],
        [None, 3, "", 43_200],
        [None, 4, "Pada", 86_400],
    ]
    return rows + esrs * has_esrs


XML = f"""<?xml version="1.0" encoding="UTF-8"?>
<root><name>Two hills</name>
<nodes><defaultMinPressure>7</defaultMinPressure><supplyHours>12</supplyHours>
<source nodeID="1" head="100"/>
<node nodeID="2" nodeName="Wadi" demand="2.5" elevation="{100 - 7 - loss_m(1000, 5, 100)}"/>
</nodes>
<pipes><defaultRoughness>130</defaultRoughness>
<pipe pipeID="1" startNode="1" endNode="2" length="1000" diameter="100"/>
</pipes></root>"""
INPUT = [
    *GENERAL,
    ["NODE DATA"],
    ["Node ID", "Node Name", "Elevation", "Demand", "Min. Pressure"],
    [2, "Wadi", 100 - 7 - loss_m(1000, 5, 100), 2.5],
    ["PIPE DATA"],
    ["Pipe ID", "Start Node", "End Node", "Length", "Diameter", "Roughness 'C'", "Parallel Allowed"],
    [1, 1, 2, 1000, 100],
    ["VALVES DATA"],
    ["Pipe ID", "Valve Setting"],
    ["Map Source Node", "1"],
]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(folder, content, suffix="xlsx"):
    if isinstance(content, str):
        return write(folder / "design.xml", content)
    path = folder / f"design.{suffix}"
    if suffix == "csv":
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(content)
        return path
    book = openpyxl.Workbook()
    for row in content:
        book.active.append(row)
    book.save(path)
    return path


def drafted(folder, content, *options, suffix="xlsx"):
    assert tankwise("init", saved(folder, content, suffix), *options) == 0
    return load_scheme(folder / "scheme.toml")


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
def test_results_give_the_esrs_and_their_design_flows(tmp_path, capsys, suffix):
    scheme = drafted(tmp_path, results(), suffix=suffix)
    assert [(tank.id, tank.capacity_m3, tank.daily_demand_m3) for tank in scheme.tanks] == [
        ("Wadi", 86.4, 172.8),
        ("ಹೊಸ ಹಳ್ಳಿ ಮೇಲಿನ ಕೇರಿ", 129.6, 259.2),
    ]
    assert lps(load_flows(scheme), *scheme.tank_ids) == pytest.approx([4, 6], rel=0.005)
    said = capsys.readouterr().out
    assert "CHECK" not in said and "GUESS" not in said and "for 12 hours" in said
    assert "ಕೇರಿ is T3" in " ".join(said.split())
    assert scheme.name == "Two hills"
    assert planned(tmp_path / "scheme.toml")["served_fraction"] == pytest.approx(1)


def test_with_no_esrs_each_demand_is_a_tank_of_guessed_size(tmp_path):
    scheme = drafted(tmp_path, results(has_esrs=False))
    assert [tank.daily_demand_m3 for tank in scheme.tanks] == [172.8, 259.2]
    assert lps(load_flows(scheme), *scheme.tank_ids) == pytest.approx([4, 6], rel=0.005)
    assert (tmp_path / "scheme.toml").read_text().count("  # GUESS") == 2


def test_a_pump_and_a_valve_count_once_in_a_pipe_of_two_sizes(tmp_path):
    scheme = drafted(tmp_path, results(pump_m=40, valve_m=5))
    flow = load_flows(scheme).in_state(frozenset({"P1", *scheme.tank_ids}))
    assert flow.inflow_lps.tolist() == pytest.approx([4, 6], rel=0.005)
    assert flow.power_kw == pytest.approx(9.81 * 0.010 * 40 / 0.5, rel=0.005)
    assert [band.price_per_kwh for band in scheme.tariff] == [6]


def test_results_that_do_not_add_up_are_pointed_out(tmp_path, capsys):
    drafted(tmp_path, results()[:-3])
    assert "add up to 172.8 m3 a day, but the pipes carry 432.0" in capsys.readouterr().out


@pytest.mark.parametrize("content", [XML, INPUT, XML.replace('startNode="1" endNode="2"', 'startNode="2" endNode="1"')])
def test_a_sized_input_has_flows(tmp_path, content):
    scheme = drafted(tmp_path, content)
    assert [(tank.id, tank.daily_demand_m3) for tank in scheme.tanks] == [("Wadi", 216)]
    assert lps(load_flows(scheme), "Wadi") == pytest.approx([5], rel=0.005)


def test_an_inlet_height_replaces_the_minimum_pressure(tmp_path):
    (flow_lps,) = lps(load_flows(drafted(tmp_path, XML, "--inlet-height", 0)), "Wadi")
    assert loss_m(1000, flow_lps, 100) == pytest.approx(7 + loss_m(1000, 5, 100), rel=0.005)


def test_a_pump_placed_by_hand_gets_its_head_from_its_power(tmp_path):
    pump = "<pump_enabled>true</pump_enabled><pump_efficiency>50</pump_efficiency>"
    pump += '<manual_pump pipeid="1" pumppower="1.962"/>'
    scheme = drafted(tmp_path, XML.replace('head="100"', 'head="80"').replace("</root>", f"{pump}</root>"))
    flow = load_flows(scheme).in_state(frozenset({"P1", "Wadi"}))
    assert (flow.inflow_lps[0], flow.power_kw) == pytest.approx((5, 1.962), rel=0.005)


def test_unsized_pipes_give_no_flows_and_are_named(tmp_path, capsys):
    scheme = drafted(tmp_path, XML.replace(' diameter="100"', ""))
    assert (scheme.network, scheme.table.name, scheme.tanks[0].daily_demand_m3) == (None, "states.csv", 216)
    assert "no diameter yet: 1." in " ".join(capsys.readouterr().out.split())
    assert tankwise("plan", "scheme.toml") == 2


def test_a_declared_code_page_is_believed(tmp_path):
    text = XML.replace("UTF-8", "windows-1250").replace("Wadi", "Łąka")
    assert tankwise("init", write(tmp_path / "d.xml", text, "cp1250")) == 0
    assert load_scheme(tmp_path / "scheme.toml").tank_ids == ("Łąka",)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("<root>", '<!DOCTYPE root [<!ENTITY a "b">]><root>', "line 2: it has a DOCTYPE"),
        ("Wadi", "&a;", "line 5: this is not valid XML (undefined entity)"),
        ("</root>", "", "not valid XML"),
        ("</root>", "</root>" + " " * 10_000_000, "limit of 10 MB"),
        ("<source", "<other", "no JalTantra <source>"),
        ('endNode="2"', 'endNode="9"', "line 8: there is no node 9"),
        ('nodeID="2"', 'nodeID="1"', "node 1 is listed twice"),
        ('demand="2.5"', 'demand="lots"', '"lots" is not a number'),
        ('demand="2.5"', "", "0 ESRs or nodes with a demand"),
        (' head="100"', "", '"Source Head" is not given'),
        ("</nodes>", '<node nodeID="5" demand="1" elevation="0"/></nodes>', "from the source to node 5"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, capsys, old, new, said):
    assert tankwise("init", saved(tmp_path, XML.replace(old, new))) == 2
    assert said in " ".join(capsys.readouterr().err.split())
    assert not (tmp_path / "scheme.toml").exists()
