"""A constant-power pump gives the water rho g Q H, however its network reaches EPANET."""

import pickle
from pathlib import Path

import pytest

from planner.epanet.inp import parse_inp
from planner.epanet.project import EN, Project
from planner.epanet.units import in_lps
from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from tests.files.support import lps, network_flows, planned, tankwise, write

POWER_KW, LIFT_M = 1.4914, 30
FLOW_LPS = POWER_KW / (9.81 * LIFT_M) * 1000
PER_LPS = {"LPS": 1, "CMH": 3.6, "MLD": 0.0864, "GPM": 15.8503, "CFS": 0.0353147}


def network(unit):
    """The pipes are too wide to lose any head. The tank is so wide that its level hardly moves."""
    foot, inch, hp = (0.3048, 25.4, 0.7457) if unit in ("GPM", "CFS") else (1, 1, 1)
    return (
        f"[JUNCTIONS]\nJ 0\nD 0 {1.25 * PER_LPS[unit]}\n[RESERVOIRS]\nS 0\n"
        f"[TANKS]\nT {29.9 / foot} {0.05 / foot} 0 {0.1 / foot} {60 / foot} 0\n"
        f"[PIPES]\nV J T 1 {300 / inch} 130\nOUT T D 1 {300 / inch} 130\n[PUMPS]\nM S J POWER {POWER_KW / hp}\n"
        f"[ENERGY]\nGlobal Efficiency 100\n[TIMES]\nDuration 24\n[OPTIONS]\nUnits {unit}\n"
    )


def pumped_lps(project):
    for name, *arguments in (("EN_openH",), ("EN_initH", 10), ("EN_runH",)):
        project.call(name, *arguments)
    return project.call("EN_getlinkvalue", project.links["M"], EN.EN_FLOW) * project.lps_per_flow_unit


@pytest.mark.parametrize("unit", PER_LPS)
def test_as_read_converted_saved_or_pickled(unit):
    inp = parse_inp(network(unit), Path("n.inp"))
    copies = Project(inp), Project(in_lps(inp)), Project(Project(inp).saved()), pickle.loads(pickle.dumps(Project(inp)))
    assert [pumped_lps(project) for project in copies] == pytest.approx([FLOW_LPS] * 4, rel=0.004)


@pytest.mark.parametrize("unit", ["LPS", "GPM"])
def test_in_a_scheme_a_draft_and_a_bare_network(tmp_path, unit):
    flows, _ = network_flows(tmp_path, network(unit), pumps=["M"])
    assert lps(flows, "M", "T") == pytest.approx([FLOW_LPS], rel=0.002)
    assert flows.in_state(frozenset("MT")).power_kw == pytest.approx(POWER_KW, rel=0.002)

    path = write(tmp_path / "n.inp", network(unit))
    assert tankwise("init", path, "--out", tmp_path / "scheme.toml") == 0
    assert lps(load_flows(load_scheme(tmp_path / "scheme.toml")), "M", "T") == pytest.approx([FLOW_LPS], rel=0.002)

    running_s = sum(slot["end_s"] - slot["start_s"] for slot in planned(path)["slots"] if slot["on"])
    lifted_m3, drawn_m3 = running_s * FLOW_LPS / 1000, 1.25 * 86.4
    assert 0.99 * drawn_m3 < lifted_m3 < 1.15 * drawn_m3  # the tank may end above its start


def test_a_check_valve_beyond_it_does_not_stall_it(tmp_path):
    text = network("LPS").replace("V J T 1 300.0 130", "C I T 1 1000 130 0 CV")
    flows, _ = network_flows(tmp_path, text + "[JUNCTIONS]\nI 0\n[VALVES]\nV J I 1000 TCV 0 1\n", pumps=["M"])
    assert lps(flows, "M", "T") == pytest.approx([FLOW_LPS], rel=0.002)
    assert flows.in_state(frozenset("MT")).is_predicted
