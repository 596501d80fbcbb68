"""Where water goes when EPANET solves a network as it is drawn, with every pump on and the day's mean demands."""

import copy
from dataclasses import dataclass, field

from planner.epanet.graph import Graph
from planner.epanet.inp import Inp
from planner.epanet.project import EN, Project
from planner.flows.paths import MIN_FLOW_LPS


@dataclass
class AsDrawn:
    """Empty where EPANET finds no solution. The network is in L/s."""

    entered: set[str] = field(default_factory=set)
    left: set[str] = field(default_factory=set)
    """The storages that water enters, and those that it leaves."""
    givers: set[str] = field(default_factory=set)
    """Those that it leaves and does not enter, even once no storage is being filled."""
    heads_m: dict[str, float] = field(default_factory=dict)
    outflows_lps: dict[str, float] = field(default_factory=dict)
    """At each node: to its consumers, through its emitter, or into its storage."""


def solve_as_drawn(inp: Inp) -> AsDrawn:
    inp = copy.deepcopy(inp)
    first = last = _solve(inp)
    # A high inlet runs back into lower ones, which does not make it a source.
    while (takers := last.entered - last.left) and takers != Graph(inp).storages:
        last = _solve(_as_junctions(inp, takers))
    first.givers = last.left - last.entered - first.entered
    return first


def _as_junctions(inp: Inp, storages: set[str]) -> Inp:
    for line in inp.remove(["RESERVOIRS", "TANKS"], lambda line: line.id in storages):
        inp.add("JUNCTIONS", *line.words[:2])
    return inp


def _solve(inp: Inp) -> AsDrawn:
    with Project(inp) as project:
        for pattern in range(1, project.call("EN_getcount", EN.EN_PATCOUNT) + 1):
            mean = project.call("EN_getaveragepatternvalue", pattern)
            for period in range(1, project.call("EN_getpatternlen", pattern) + 1):
                project.call("EN_setpatternvalue", pattern, period, mean)
        if not project.solve_once():
            return AsDrawn()
        flows_lps = dict(zip(project.links, project.link_values(EN.EN_FLOW), strict=True))
        heads_m, outflows_lps = (
            dict(zip(project.nodes, project.node_values(quantity).tolist(), strict=True))
            for quantity in (EN.EN_HEAD, EN.EN_DEMAND)
        )
    graph = Graph(inp)
    ways = [graph.ends[link][:: 1 if lps > 0 else -1] for link, lps in flows_lps.items() if abs(lps) > MIN_FLOW_LPS]
    left, entered = ({way[end] for way in ways} & graph.storages for end in (0, 1))
    return AsDrawn(entered, left, heads_m=heads_m, outflows_lps=outflows_lps)
