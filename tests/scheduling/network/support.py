"""Small networks whose answers can be worked out on paper, and a replay that shares no code with the planner."""

import json
from dataclasses import replace
from pathlib import Path

from planner.epanet.inp import parse_inp
from planner.epanet.project import EN, Project
from planner.scheduling.network.model import network_of
from planner.scheduling.network.search import best_plan
from planner.scheduling.request import Settings
from planner.scheme.model import NetworkRules
from tankwise.cli import main
from tankwise.examples import example_path

HOUR, DAY = 3600, 86_400
HILL_TOWN = example_path("hill-town/network.inp")


def one_tank(*, demand=2.5, start=2, diameter=20, pump="HEAD C", more=""):
    """The pump lifts about 10 L/s, so the day's draw takes it six hours. Power is cheap from 08:00 to 16:00."""
    return f"""
[JUNCTIONS]
Outlet 0 0
Homes 0 {demand}
[RESERVOIRS]
Well 0
[TANKS]
T 28 {start} 0 4 {diameter}
[PIPES]
Up Outlet T 10 300 130
Down T Homes 10 300 130
[PUMPS]
P Well Outlet {pump}
[CURVES]
C 10 30
[PATTERNS]
Price {"5 " * 8}{"1 " * 8}{"5 " * 8}
[ENERGY]
Global Price 1
Global Pattern Price
[OPTIONS]
Units LPS
{more}
"""


def two_wells(pattern="0.4 0.4 1.4 1.4 0.4 0.4 1.4 0.4", more=""):
    """A street of six junctions with no tank, and a station of three pumps at each end."""
    junctions = "\n".join(f"J{n} 0 12 Day" for n in range(6))
    pipes = "\n".join(f"M{n} J{n} J{n + 1} 600 200 120" for n in range(5))
    pumps = "\n".join(
        f"{side}{n} {well} {end} HEAD {side}{n}"
        for side, well, end in (("W", "West", "J0"), ("E", "East", "J5"))
        for n in range(3)
    )
    curves = "\n".join(
        f"{side}{n} {flow} {head}" for side, head in (("W", 40), ("E", 42)) for n, flow in enumerate((12, 20, 30))
    )
    return f"""
[JUNCTIONS]\n{junctions}
[RESERVOIRS]\nWest 0\nEast 0
[PIPES]\n{pipes}
[PUMPS]\n{pumps}
[CURVES]\n{curves}
[PATTERNS]\nDay {pattern}
[TIMES]\nPattern Timestep 3:00
[OPTIONS]\nUnits LPS
{more}
"""


def network(text, holds=(), **rules):
    return replace(network_of(parse_inp(text, Path("test.inp")), NetworkRules(**rules)), holds=holds)


def planned(text, effort=0.08, seed=0, **rules):
    return best_plan(network(text, **rules), Settings(effort=effort, seed=seed))


def is_sound(plan):
    return not plan.violations and plan.epanet_check.five_minute.is_valid


def run_plan(tmp_path, text, *options):
    """The exit code, and the JSON file if there is one."""
    path, out = tmp_path / "network.inp", tmp_path / "plan.json"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    code = main(["plan", str(path), "--json", str(out), "--effort", "0.05", *map(str, options)])
    return code, json.loads(out.read_text()) if out.exists() else None


def epanet_day(text, links=(), nodes=(), step_s=None):
    """(time, the links' (flow, kW), the nodes' pressures) for each step, under the file's own controls."""
    rows = []
    with Project(parse_inp(text, Path("test.inp"))) as project:
        project.call("EN_settimeparam", EN.EN_DURATION, DAY)
        if step_s:
            project.call("EN_settimeparam", EN.EN_HYDSTEP, step_s)
        project.call("EN_openH")
        project.call("EN_initH", 0)
        while True:
            time_s = project.call("EN_runH")
            flows, powers = project.link_values(EN.EN_FLOW), project.link_values(EN.EN_ENERGY)
            pressures = project.node_values(EN.EN_PRESSURE)
            of_links = [(flows[project.links[link] - 1], powers[project.links[link] - 1]) for link in links]
            rows.append((time_s, of_links, [pressures[project.nodes[node] - 1] for node in nodes]))
            if not project.call("EN_nextH"):
                return rows
