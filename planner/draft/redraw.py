"""A network redrawn so that each tank is a valve, a check valve and a free outlet at its inlet's level."""

from itertools import chain, count

import numpy as np

from planner.draft.roles import Roles, mains
from planner.epanet.edits import (
    keep_only,
    make_outlet,
    place_beside,
    reconnect,
    remove_demands,
    unused_id,
)
from planner.epanet.graph import Graph
from planner.epanet.inp import Inp
from planner.epanet.top_fed import is_plain_valve
from userfiles.words import listing

_STUB_MM = 1000  # what we add is wide enough to lose no head
_KW_PER_LPS_M = 0.009802  # the weight of water, as EPANET has it


def redraw(inp: Inp, roles: Roles, heads_m: dict[str, float]) -> dict[str, str]:
    """Change a network that is in L/s, in place. `heads_m` has each source and inlet. Returns each tank's valve."""
    graph = Graph(inp)
    emitters = {line.id: line.words[1] for line in inp.lines("EMITTERS") if line.id in graph.taps}
    if leaks := sorted(graph.emitters - graph.taps):
        inp.notices.append(f"The emitters at {listing(leaks)} are taken as leaks, and are left out.")
    remove_demands(inp, {line.id for line in inp.lines("JUNCTIONS")})
    keep_only(inp, _supply_links(graph, roles))
    graph = Graph(inp)
    for source in roles.sources:
        if source in graph.links_at:
            make_outlet(inp, source, heads_m[source])
    valves = {
        tank: _fit_emitter(inp, tank, heads_m[tank], emitters[tank])
        if tank in emitters
        else _fit_inlet(inp, graph, tank, heads_m[tank])
        for tank in roles.tanks
    }
    if added := [tank for tank, valve in valves.items() if valve not in graph.ends]:
        inp.notices.append(f"An ON/OFF valve was added at the inlet of {listing(added)}.")
    for section in ("TIMES", "OPTIONS"):
        inp.remove([section], lambda line: line.keyword(0).startswith(("DURA", "TRIA", "DEMAND", "PATTERN")))
    inp.add("TIMES", "Duration", 0)
    inp.add("OPTIONS", "Trials", 200)
    return valves


def limit_spring(inp: Inp, spring: str, head_m: float, yield_lps: float) -> None:
    """Let a source give no more than its yield. Other water may still pass the place where it enters."""
    links = Graph(inp).links_at[spring]
    well, joint = (_add_junction(inp, f"{spring}_{part}", spring, head_m) for part in ("well", "out"))
    reconnect(inp, links, spring, joint)
    _add_check_valve(inp, spring, spring, well)
    inp.add("VALVES", unused_id(inp, f"yield_{spring}"), well, joint, _STUB_MM, "FCV", yield_lps, 0)


def throttle_inlet(inp: Inp, tank: str, valve: str, flow_lps: float) -> None:
    """Put a flow-control valve just beyond an inlet valve that `redraw` added."""
    top = Graph(inp).ends[valve][1]
    elevation_m = next(float(line.words[1]) for line in inp.lines("JUNCTIONS") if line.id == top)
    between = _add_junction(inp, f"{tank}_pipe", top, elevation_m)
    reconnect(inp, [valve], top, between)
    inp.add("VALVES", unused_id(inp, f"limit_{tank}"), between, top, _STUB_MM, "FCV", flow_lps, 0)


def make_patient(inp: Inp, accuracy: float, flow_change_lps: float = 0) -> None:
    """The file's own form of `PATIENT_OPTIONS`, so that EPANET replays what is planned. It allows no Maxcheck of 0."""
    options = {"MAXCHECK": 1, "CHECKFREQ": 2, "TRIALS": 400, "ACCURACY": accuracy}
    inp.remove(["OPTIONS"], lambda line: line.keyword(0) in (*options, "FLOWCHANGE"))
    if flow_change_lps:
        options["FLOWCHANGE"] = flow_change_lps
    for option, value in options.items():
        inp.add("OPTIONS", option, value)


def give_power_pumps_curves(inp: Inp) -> list[str]:
    """Each pump of constant power gets a head curve of that power, from 1,000 m down to 1 m. Returns those pumps."""
    changed, taken = [], {line.id for line in inp.lines("CURVES")}
    names = (name for number in count(1) if (name := f"power{number}") not in taken)
    for index, pump in enumerate(inp.sections["PUMPS"]):
        pairs = {key.upper(): value for key, value in zip(pump.words[3::2], pump.words[4::2], strict=False)}
        if "POWER" in pairs and "HEAD" not in pairs:
            curve, power_kw = next(names), float(pairs.pop("POWER"))
            for head_m in np.geomspace(1000, 1, 100).tolist():
                inp.add("CURVES", curve, power_kw / _KW_PER_LPS_M / head_m, head_m)
            inp.sections["PUMPS"][index] = pump._replace(words=(*pump.words[:3], "HEAD", curve, *chain(*pairs.items())))
            changed.append(pump.id)
    return changed


def _supply_links(graph: Graph, roles: Roles) -> set[str]:
    """The links that carry water from the sources to the tanks, and no tank's outlet."""
    main = mains(graph, roles.sources)
    outlets = graph.storages.intersection(roles.tanks)
    links = {
        link
        for link, (start, end) in graph.ends.items()
        if {start, end} <= main
        and link not in graph.closed
        and not {start, end} <= outlets
        and not (link in graph.one_way and (start in outlets or (end in roles.sources and end in graph.storages)))
    }
    dropped = graph.ends.keys() - links
    for link in graph.one_way & links:
        end = graph.ends[link][1]
        beyond = [end] if end in graph.storages else graph.reach([end], dropped, stop_at=graph.storages, flowing=True)
        # Beyond a valve to a zone that only had demands, EPANET would have to settle loops of still water.
        if roles.tanks.keys().isdisjoint(beyond) and (link in graph.pumps or graph.storages.isdisjoint(beyond)):
            links.remove(link)
    feeding = graph.reach(
        roles.tanks, without=graph.ends.keys() - links, stop_at=graph.storages.intersection(roles.sources)
    )
    links = {link for link in links if feeding.keys() >= set(graph.ends[link])}
    fed = graph.reach(roles.sources, without=graph.ends.keys() - links)
    return _without_dead_ends(
        graph, {link for link in links if graph.ends[link][0] in fed}, {*roles.sources, *roles.tanks}
    )


def _without_dead_ends(graph: Graph, links: set[str], ends: set[str]) -> set[str]:
    """A branch that leads to none of these ends carries nothing, and only slows EPANET and keeps it from settling."""
    tips = list(graph.links_at)
    for node in tips:
        if node not in ends and len(left := links.intersection(graph.links_at[node])) == 1:
            links.remove(link := left.pop())
            tips.append(graph.across(link, node))
    return links


def _fit_inlet(inp: Inp, graph: Graph, tank: str, head_m: float) -> str:
    if tank in graph.storages:
        outlet, inlets = tank, graph.links_at[tank]
        make_outlet(inp, tank, head_m)
        valve = _drawn_valve(inp, graph, tank)
        if valve and inlets[0] in graph.check_valves:
            return valve
        feed = _add_junction(inp, f"{tank}_in", tank, head_m)
        reconnect(inp, inlets, tank, feed)
    else:
        outlet, valve, feed = unused_id(inp, f"{tank}_tank"), None, tank
        inp.add("RESERVOIRS", outlet, head_m)
        place_beside(inp, outlet, tank)
    if valve is None:
        valve, start, feed = unused_id(inp, f"V_{tank}"), feed, _add_junction(inp, f"{tank}_top", tank, head_m)
        inp.add("VALVES", valve, start, feed, _STUB_MM, "TCV", 0, 1)
    _add_check_valve(inp, tank, feed, outlet)
    return valve


def _fit_emitter(inp: Inp, tank: str, inlet_m: float, coefficient: str) -> str:
    valve, top = unused_id(inp, f"V_{tank}"), _add_junction(inp, f"{tank}_top", tank, inlet_m)
    inp.add("VALVES", valve, tank, top, _STUB_MM, "TCV", 0, 1)
    inp.add("EMITTERS", top, coefficient)
    inp.remove(["OPTIONS"], lambda line: line.keyword(0) == "BACKFLOW")
    inp.add("OPTIONS", "Backflow", "Allowed", "No")
    return valve


def _add_check_valve(inp: Inp, name: str, start: str, end: str) -> None:
    roughness = next((line.words[5] for line in inp.lines("PIPES") if len(line.words) > 5), "130")
    inp.add("PIPES", unused_id(inp, f"CV_{name}"), start, end, 1, _STUB_MM, roughness, 0, "CV")


def _drawn_valve(inp: Inp, graph: Graph, tank: str) -> str | None:
    """An unthrottled TCV on the branch that feeds only this tank. It is turned to point at the tank."""
    valves = {line.id: index for index, line in enumerate(inp.sections["VALVES"])}
    node, links = tank, graph.links_at[tank]
    while len(links) == 1 and (link := links[0]) not in graph.pumps:
        above = graph.across(link, node)
        if link in valves:
            line = inp.sections["VALVES"][valves[link]]
            has_status = any(status.id == link for status in inp.lines("STATUS"))
            if is_plain_valve(line) and not has_status:
                inp.sections["VALVES"][valves[link]] = line._replace(words=(link, above, node, *line.words[3:]))
                return link
        if above in graph.storages or above in graph.consumers:
            break
        node, links = above, [other for other in graph.links_at[above] if other != link]
    return None


def _add_junction(inp: Inp, wanted: str, beside: str, elevation_m: float) -> str:
    junction = unused_id(inp, wanted)
    inp.add("JUNCTIONS", junction, elevation_m)
    place_beside(inp, junction, beside)
    return junction
