"""Judges a bare network's plan, and its reason for having none, by whole days in EPANET and none of the scheduler."""

import re
from itertools import product

import numpy as np

from planner.epanet.controls import release_links
from planner.epanet.graph import Graph
from planner.epanet.inp import read_inp
from planner.epanet.project import EN, Project, toolkit

DAY_S = 86_400
_VALVE_BELOW_SETTING, _NEGATIVE_PRESSURE = 5, 6
_VAST = 1e5  # as a diameter: a tank whose level never moves


def _opened(path, kept_full=lambda tank: False):
    inp = read_inp(path)
    release_links(inp, {line.id for line in inp.lines("PUMPS")})
    inp.sections["TANKS"] = [
        line._replace(words=(*line.words[:2], line.words[4], *line.words[3:5], str(_VAST), "0", "*", *line.words[8:]))
        if kept_full(line.id)
        else line
        for line in inp.sections["TANKS"]
    ]
    project = Project(inp)
    project.call("EN_settimeparam", EN.EN_DURATION, DAY_S)
    project.call("EN_openH")
    return project


def _day(project, slots):
    """Stops at each solution, with its time and EPANET's warning."""
    for control in range(project.call("EN_getcount", EN.EN_CONTROLCOUNT), len(project.inp.lines("CONTROLS")), -1):
        project.call("EN_deletecontrol", control)
    for pump in (line.id for line in project.inp.lines("PUMPS")):
        link, was_on = project.links[pump], pump in slots[0]["on"]
        project.call("EN_setlinkvalue", link, EN.EN_INITSTATUS, was_on)
        for slot in slots[1:]:
            if was_on != (was_on := pump in slot["on"]):
                project.call("EN_addcontrol", EN.EN_TIMER, link, was_on, 0, slot["start_s"])
    project.call("EN_initH", EN.EN_INITFLOW)
    while True:
        code, time_s = toolkit.EN_runH(project.handle)
        yield time_s, code
        if code > 100 or not toolkit.EN_nextH(project.handle)[1]:
            return


def _of_nodes(project, nodes, quantity):
    return np.array([project.call("EN_getnodevalue", project.nodes[node], quantity) for node in nodes])


def faults(path, slots):
    """With fixed demands, and no rule but the contract's."""
    with _opened(path) as project:
        tanks, found, heads = [line.id for line in project.inp.lines("TANKS")], set(), {}
        junctions = [line.id for line in project.inp.lines("JUNCTIONS")]
        consumers = [node for node in junctions if _of_nodes(project, [node], EN.EN_BASEDEMAND)[0] > 0]
        for time_s, code in _day(project, slots):
            heads[time_s] = _of_nodes(project, tanks, EN.EN_HEAD)
            if code not in (0, _VALVE_BELOW_SETTING):
                found.add(f"EPANET gives code {code}")
            if _of_nodes(project, consumers, EN.EN_PRESSURE).min(initial=0) < -0.001:
                found.add("a pressure is negative")
    if DAY_S not in heads:
        return [*found, "the day is cut short"]
    return [*found, *(f"{tank} ends low" for tank, m in zip(tanks, heads[DAY_S] - heads[0], strict=True) if m < -0.001)]


def steady_plans(path, nodes=()):
    """Each choice of pumps, left running all day. Given nodes, a pump that is on none of their mains stays on."""
    graph = Graph(read_inp(path))
    pumps, links = sorted(graph.pumps), {link for node in nodes for link in graph.links_at[node]}
    free = set().union(*(main for main in graph.mains() if main & links or not nodes))
    for choice in product(*((True, False) if pump in free else (True,) for pump in pumps)):
        yield [{"start_s": 0, "on": [pump for pump, is_on in zip(pumps, choice, strict=True) if is_on]}]


def is_confirmed(path, cause):
    """Whether what this sentence names fails under every choice of pumps, with the tanks at their best."""
    if said := re.search(r"junction (\S+)(?: has at most (\S+) \w+)? at hour (\d+):(\d+)", cause):
        when_s = 3600 * int(said[3]) + 60 * int(said[4])
        with _opened(path, lambda _: when_s > 0) as project:
            most = max(_pressure(project, slots, said[1], when_s) for slots in steady_plans(path, [said[1]]))
        return most < 0 and (said[2] is None or most < float(said[2]) + 0.1)
    if said := re.search(r"tanks? (\S+(?:, \S+)*) ends? ", cause):
        tanks = said[1].split(", ")
        with _opened(path, lambda tank: tank not in tanks) as project:
            return all(_fails(project, slots, tanks) for slots in steady_plans(path, tanks))
    return False


def is_obstacle_true(path, slots, cause):
    """Whether whole days bear out a reason that rules out no plan. `slots` are the nearest plan's."""
    if said := re.search(r"ends low in (.+); with pump (\S+) off, it ends low in (.+) instead", cause):
        pumps = Graph(read_inp(path)).pumps
        days = (faults(path, [{"start_s": 0, "on": on}]) for on in (pumps, pumps - {said[2]}))
        low = [{fault.split()[0] for fault in day if fault.endswith("ends low")} for day in days]
        return low == [set(said[1].split(", ")), set(said[3].split(", "))]
    if said := re.search(r"EPANET loses (\S+) m3 by filling (.+) when full, .* only (\S+) m3", cause):
        said_m3 = [float(said[at].replace(",", "")) for at in (1, 3)]
        return np.allclose(_lost_and_lacking_m3(path, slots, said[2].split(", ")), said_m3, rtol=0.01, atol=0.1)
    return False


def _lost_and_lacking_m3(path, slots, filled):
    with _opened(path) as project:
        tanks = [line.id for line in project.inp.lines("TANKS")]
        day = [
            (time_s, _of_nodes(project, tanks, EN.EN_DEMAND), _of_nodes(project, tanks, EN.EN_TANKVOLUME))
            for time_s, _ in _day(project, slots)
        ]
        times_s, inflows, volumes = map(np.array, zip(*day, strict=True))
        gained_m3 = (volumes[-1] - volumes[0]) * project.metres_per_length_unit**3
        lost_m3 = np.diff(times_s) @ inflows[:-1] * project.lps_per_flow_unit / 1000 - gained_m3
    return lost_m3[np.isin(tanks, filled)].sum(), -gained_m3.clip(max=0).sum()


def _pressure(project, slots, junction, when_s):
    at_the_time = (time_s for time_s, _ in _day(project, slots) if time_s >= when_s)
    return np.inf if next(at_the_time, None) is None else _of_nodes(project, [junction], EN.EN_PRESSURE)[0]


def _fails(project, slots, tanks):
    """They end lower; or one runs empty or consumers go short, and EPANET then makes up water from nowhere."""
    day = [(code, _of_nodes(project, tanks, EN.EN_TANKVOLUME)) for _, code in _day(project, slots)]
    empty = _of_nodes(project, tanks, EN.EN_MINVOLUME) + 1e-6
    is_dry = any(code == _NEGATIVE_PRESSURE or (volumes <= empty).any() for code, volumes in day)
    return is_dry or day[-1][1].sum() < day[0][1].sum()
