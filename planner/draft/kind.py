"""Tells a scheme of tanks from the other things that an EPANET file may be."""

import shlex
from collections.abc import Collection

from planner.draft.as_drawn import AsDrawn
from planner.draft.roles import Roles
from planner.epanet.graph import Graph
from planner.epanet.inp import Inp
from userfiles.errors import InputError
from userfiles.words import listing

_STREET_LOOPS = 3  # a main to villages is a tree, or has a loop or two


def check_kind(inp: Inp, graph: Graph, roles: Roles, drawn: AsDrawn, named: Collection[str]) -> None:
    """Refuses a network that has nothing to schedule, and puts a warning first for a town."""
    loops = len({frozenset(ends) for ends in graph.ends.values()}) - len(graph.links_at) + 1
    has_nothing_to_fill = graph.storages.isdisjoint(roles.tanks) and graph.tanks.issuperset(roles.sources)
    if has_nothing_to_fill and loops >= _STREET_LOOPS and not graph.pumps and not named:
        cause = (
            f"it is a distribution network, with no pump to run and no tank to fill: {listing(roles.sources)} "
            f"only supply its {len(roles.tanks)} demand nodes, through looped pipes"
        )
        remedy = (
            "To plan the filling of those tanks, give `tankwise init` the mains that feed them, or a table of them. "
            f"If each demand node is a tank with a valve, add --source {shlex.quote(roles.sources[0])}."
        )
        raise InputError(inp.path, cause, remedy)

    def drawn_lps(nodes: Collection[str]) -> float:
        return sum(drawn.outflows_lps.get(node, 0) for node in nodes)

    if graph.pumps and drawn_lps(roles.on_mains) > drawn_lps(graph.consumers | graph.taps) / 2:
        inp.notices.insert(
            0,
            "CHECK: this is a town whose tanks float on the mains, and most of its consumers draw straight from the "
            "pipes. The draft moves them behind tanks with inlet valves, so its plans do not hold for the network as "
            f"it is built. For that, run: tankwise plan {shlex.quote(str(inp.path))}",
        )
