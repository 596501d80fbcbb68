"""A draft from an EPANET file."""

import copy
import math
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from planner.arrays import Floats
from planner.draft.as_drawn import AsDrawn, solve_as_drawn
from planner.draft.demands import apply_draws, read_draws
from planner.draft.draft import CAPACITY_PER_DAILY_DEMAND, Draft, DraftTank
from planner.draft.kind import check_kind
from planner.draft.redraw import limit_spring, make_patient, redraw, throttle_inlet
from planner.draft.roles import Roles, find_roles, open_inlets
from planner.draft.sheet import read_tank_sheet
from planner.draft.trial import try_plan
from planner.draft.upstream import DraftUpstream, find_stages
from planner.epanet.controls import release_links
from planner.epanet.edits import split_storage
from planner.epanet.graph import Graph
from planner.epanet.inp import Inp, read_inp
from planner.epanet.project import EN, Project
from planner.epanet.units import in_lps
from planner.flows.network import NetworkFlows
from planner.flows.paths import MIN_FLOW_LPS
from planner.scheme.form import MAX_PUMPS, MAX_TANKS
from planner.scheme.model import DAY_S, Pump, Scheme, Tank, TariffBand
from planner.scheme.names import Ids, id_key
from userfiles.errors import InputError, suggest
from userfiles.words import listing

_ACCURACIES = (0.001, 0.003, 0.01, 0.03)
_TOO_QUICK_S = 600  # to fill a tank: its level would hang on openings of under five minutes
_QUICK_S = 1800  # too quick for the usual openings of 15 minutes
_THROTTLED_S = DAY_S // 2  # for a day's demand to pass an inlet whose flow is guessed


def draft_from_network(
    network: Path | Inp,
    redrawn_path: Path,
    sources: Collection[str] = (),
    inlet_height_m: float = 0,
    sheet: Path | None = None,
    draw_unit: str | None = None,
) -> Draft:
    """`sheet` is a table of tanks, or of their draws."""
    inp = _prepared(network if isinstance(network, Inp) else read_inp(network))
    path, drawn = inp.path, solve_as_drawn(inp)
    with Project(inp) as project:
        graph = Graph(inp)
        levels_m = {node: _level_m(project, node) for node in project.nodes}
        springs_lps = _springs_lps(project)
        storages_m = {node: levels_m[node] for node in project.nodes if node in graph.storages}
        roles = find_roles(project, graph, storages_m, sources, springs_lps, drawn)
        check_kind(inp, graph, roles, drawn, sources)
        _check_size(path, len(roles.tanks), MAX_TANKS, "tanks")
        tanks = {node: _tank(project, graph, drawn, node, consumers) for node, consumers in roles.tanks.items()}
        levels_m |= {node: _spring_head_m(project, graph, drawn, node) for node in springs_lps}
        inlet_height_m += _least_pressure_m(project)
        tops_m = {node: _inlet_m(project, graph, node, 0) for node in roles.balancing}
        heads_m = levels_m | {node: _inlet_m(project, graph, node, inlet_height_m) for node in tanks}
        inp.notices += _role_assumptions(graph, roles, inlet_height_m)
        inlets = {
            node: split_storage(inp, node, links, tops_m[node], levels_m[node])
            for node, links in roles.balancing.items()
        }
        roles.tanks |= {inlet: [] for inlet in inlets.values()}
        valves = redraw(inp, roles, heads_m | {inlets[node]: top_m for node, top_m in tops_m.items()})
        for node, tank in tanks.items():
            tank.valve = valves[node]
        reservoir_valves = {node: valves[inlet] for node, inlet in inlets.items()}
        upstream = _upstream(project, inp, roles, reservoir_valves, tanks, springs_lps)
        for node in (line.id for line in inp.lines("RESERVOIRS") if line.id in springs_lps):
            limit_spring(inp, node, levels_m[node], springs_lps[node])
            inp.notices.append(
                f"The negative demand at {node} is a source at a head of {levels_m[node]:.4g} m. It yields at most "
                f"{springs_lps[node]:.4g} L/s, its mean for the day, and what is not taken runs to waste."
            )
        pumps = [line.id for line in inp.lines("PUMPS")]
        all_pumps = [*pumps, *(upstream.pumps if upstream else ())]
        if dropped := sorted(graph.pumps.difference(all_pumps)):
            inp.notices.append(f"The pumps {listing(dropped)} feed none of these tanks directly, and are left out.")
        tariff = _tariff(project, all_pumps)
    inp.notices.append(f"{redrawn_path.name} is the network redrawn in this way, in L/s; {path.name} is unchanged.")
    draft = Draft(
        path.stem, list(tanks.values()), pumps, "network", redrawn_path, inp.text(), inp.notices, tariff, upstream
    )
    if sheet and (draws := read_draws(sheet, tanks, roles.sources)) is not None:
        apply_draws(draft, sheet, draws, draw_unit)
    elif sheet:
        _apply_sheet(draft, sheet)
    _make_ids_distinct(draft)
    _try_flows(draft, Inp(path, inp.sections), roles.tanks.keys() - graph.storages)
    draft.trial = try_plan(draft)
    return draft


def _prepared(inp: Inp) -> Inp:
    Project(inp).close()  # its errors name the lines as they stand in the file
    pumps = {line.id for line in inp.lines("PUMPS")}
    _check_size(inp.path, len(pumps), MAX_PUMPS, "pumps")
    release_links(inp, pumps)
    if inp.remove(["CONTROLS", "RULES"], lambda _: True):
        inp.notices.append("The other controls and rules were removed too: their links stay as they start.")
    open_inlets(inp)
    # With a diameter of 0, EPANET ignores a tank's volume curve.
    inp.sections["TANKS"] = [
        line._replace(words=(*line.words[:5], "1", *line.words[6:]))
        if line.keyword(7).strip("*") and not float(line.words[5])
        else line
        for line in inp.sections["TANKS"]
    ]
    return in_lps(inp)


def _check_size(path: Path, count: int, most: int, kind: str) -> None:
    if count > most:
        remedy = f"To schedule its pumps as it stands, run: tankwise plan {path}"
        raise InputError(path, f"it has {count:,} {kind}, and a scheme may have {most}", remedy)


def _node_value(project: Project, node: str, quantity: int) -> float:
    return float(project.call("EN_getnodevalue", project.nodes[node], quantity))


def _level_m(project: Project, node: str) -> float:
    """Where the water stands when the node is a source."""
    elevation_m, kind = _node_value(project, node, EN.EN_ELEVATION), project.call("EN_getnodetype", project.nodes[node])
    if kind == EN.EN_TANK:
        return (
            elevation_m + (_node_value(project, node, EN.EN_MINLEVEL) + _node_value(project, node, EN.EN_MAXLEVEL)) / 2
        )
    if kind == EN.EN_RESERVOIR:
        return elevation_m * float(_over_the_day(project, _node_value(project, node, EN.EN_PATTERN)).mean())
    return elevation_m


def _springs_lps(project: Project) -> dict[str, float]:
    """The junctions whose demand is negative over the day, with their mean yields."""
    lines = project.inp.lines("JUNCTIONS", "DEMANDS")
    negative = {line.id for line in lines if any(word.startswith("-") for word in line.words[1:3])}
    means = {node: float(_draw_lps(project, [node]).mean()) for node in project.nodes if node in negative}
    multiplier = project.call("EN_getoption", EN.EN_DEMANDMULT)
    return {node: float(f"{-lps * multiplier:.6g}") for node, lps in means.items() if lps < 0}


def _spring_head_m(project: Project, graph: Graph, drawn: AsDrawn, node: str) -> float:
    """Its elevation. But one that has no pump and lies too low stands for a pumped well, and has the head that it
    needs to fill the tanks."""
    elevation_m, zone = _level_m(project, node), graph.reach([node], graph.closed, stop_at=graph.storages, flowing=True)
    head_m = drawn.heads_m.get(node, elevation_m)
    if graph.storages.isdisjoint(zone) or not graph.pumps.isdisjoint(zone.values()) or head_m <= elevation_m:
        return elevation_m
    return head_m + max(_inlet_m(project, graph, one, 0) - drawn.heads_m[one] for one in graph.storages & zone.keys())


def _least_pressure_m(project: Project) -> float:
    """With pressure-driven demand, a demand node gets nothing below it."""
    model, least_m, *_ = project.call("EN_getdemandmodel")
    return float(least_m) if model == EN.EN_PDA else 0.0


def _capacity_m3(project: Project, node: str) -> float | None:
    if project.call("EN_getnodetype", project.nodes[node]) != EN.EN_TANK:
        return None
    usable_m3 = _node_value(project, node, EN.EN_MAXVOLUME) - _node_value(project, node, EN.EN_MINVOLUME)
    return float(f"{usable_m3:.4g}") if usable_m3 > 0 else None


def _upstream(
    project: Project,
    inp: Inp,
    roles: Roles,
    valves: dict[str, str],
    tanks: dict[str, DraftTank],
    springs_lps: dict[str, float],
) -> DraftUpstream | None:
    """`valves` are the balancing tanks' inlets."""
    if not valves:
        return None
    redrawn = Graph(inp)
    for tank in tanks.values():
        tank.origin = _origin(redrawn, tank.valve or "", roles.sources)
    sources = [node for node in roles.sources if node in redrawn.links_at and node not in valves]
    sources_lps = {node: springs_lps.get(node) for node in sources}
    stages = find_stages(inp, valves, sources_lps)
    inlets = {
        node: (_origin(redrawn, valve, roles.sources[: roles.sources.index(node)]), valve)
        for node, valve in valves.items()
        if not stages
    }
    on_mains = Graph(inp).storages  # there a valve in the network holds a source to its yield
    sources_lps = {node: None if node in on_mains else lps for node, lps in sources_lps.items()}
    capacities_m3 = {node: _capacity_m3(project, node) for node in valves}
    if unsized := [node for node, m3 in capacities_m3.items() if m3 is None]:
        inp.notices.append(f"GUESS: no capacity is given for {listing(unsized)}, so each holds half a day's demand.")
    return DraftUpstream(stages, capacities_m3, sources_lps, inlets)


def _origin(graph: Graph, valve: str, suppliers: list[str]) -> str:
    """The supplier whose water reaches the valve by the fewest links."""
    reached, node = graph.reach(suppliers, flowing=True), graph.ends[valve][0]
    while link := reached.get(node):
        node = graph.across(link, node)
    return node if node in reached else suppliers[0]


def _inlet_m(project: Project, graph: Graph, node: str, inlet_height_m: float) -> float:
    if node in graph.tanks:
        return _node_value(project, node, EN.EN_ELEVATION) + _node_value(project, node, EN.EN_MAXLEVEL)
    return _level_m(project, node) + (0 if node in graph.storages else inlet_height_m)


def _over_the_day(project: Project, pattern: float) -> Floats:
    """A pattern's first day, in equal steps from midnight by the file's clock."""
    step_s, offset_s, clock_s = (
        project.call("EN_gettimeparam", name) for name in (EN.EN_PATTERNSTEP, EN.EN_PATTERNSTART, EN.EN_STARTTIME)
    )
    grid_s = max(int(np.gcd.reduce([step_s, offset_s, clock_s, 3600])), 900)
    if pattern < 1:
        return np.ones(DAY_S // grid_s)
    length = project.call("EN_getpatternlen", int(pattern))
    minutes_s = np.arange(0, DAY_S, 60)
    periods, where = np.unique(((minutes_s - clock_s) % DAY_S + offset_s) // step_s % length, return_inverse=True)
    values = np.array([project.call("EN_getpatternvalue", int(pattern), int(period) + 1) for period in periods])
    steps: Floats = values[where].reshape(DAY_S // grid_s, -1).mean(axis=1)
    return steps


def _draw_lps(project: Project, consumers: list[str]) -> Floats:
    """Over the day, before the demand multiplier."""
    bases_lps: dict[float, float] = {}
    for index in (project.nodes[consumer] for consumer in consumers):
        for category in range(1, project.call("EN_getnumdemands", index) + 1):
            pattern = project.call("EN_getdemandpattern", index, category)
            pattern = pattern or project.call("EN_getoption", EN.EN_DEMANDPATTERN)
            bases_lps[pattern] = bases_lps.get(pattern, 0) + project.call("EN_getbasedemand", index, category)
    draws_lps = [lps * _over_the_day(project, pattern) for pattern, lps in bases_lps.items()]
    total_lps: Floats = np.sum(draws_lps or [0 * _over_the_day(project, 0)], axis=0)
    return total_lps


def _tank(project: Project, graph: Graph, drawn: AsDrawn, node: str, consumers: list[str]) -> DraftTank:
    tank = DraftTank(node, _capacity_m3(project, node))
    if consumers and node not in graph.taps:  # an emitter says how fast a tank fills, but not how much it needs
        draw_lps = _draw_lps(project, consumers).clip(0) * project.call("EN_getoption", EN.EN_DEMANDMULT)
        draw_lps += sum(max(drawn.outflows_lps.get(tap, 0), 0) for tap in consumers if tap in graph.taps)
        daily_m3 = draw_lps.mean() * DAY_S / 1000
        tank.daily_demand_m3 = float(f"{daily_m3:.5g}")
        tank.pattern = tuple(np.round(draw_lps / draw_lps.mean(), 3).tolist()) if daily_m3 else None
    return tank


def _tariff(project: Project, pumps: list[str]) -> list[TariffBand]:
    tariffs = []
    for link in (project.links[pump] for pump in pumps):
        price, pattern = (
            project.call("EN_getlinkvalue", link, own) or project.call("EN_getoption", common)
            for own, common in ((EN.EN_PUMP_ECOST, EN.EN_GLOBALPRICE), (EN.EN_PUMP_EPAT, EN.EN_GLOBALPATTERN))
        )
        if price:
            tariffs.append((price * _over_the_day(project, pattern)).round(9))
    if not tariffs:
        return []
    prices = tariffs[0]
    whose = "" if all((other == prices).all() for other in tariffs) else " for the first pump; a scheme has only one"
    project.inp.notices.append(f"The tariff is the one under [ENERGY]{whose}.")
    starts = np.flatnonzero(prices != np.roll(prices, 1)).tolist() or [0]
    return [TariffBand(start * DAY_S // len(prices), float(prices[start])) for start in starts]


def _role_assumptions(graph: Graph, roles: Roles, inlet_height_m: float) -> list[str]:
    drawn = [node for node in roles.tanks if node in graph.tanks]
    sentences = {
        "Water comes from {}, at a steady level (--source names another source).": [
            node for node in roles.sources if node not in roles.balancing
        ],
        "Balancing reservoirs ({}) are planned too: filled at their top level, and drawn on at half.": list(
            roles.balancing
        ),
        "The tanks {} fill from the top, at their maximum level.": drawn,
        "Each demand is drawn from the nearest tank that can supply it ({}), not from the main.": [
            node for node in drawn if roles.tanks[node]
        ],
        "The reservoirs {} are tanks, each with its inlet at that head.": [
            node for node in roles.tanks if node in graph.storages - graph.tanks
        ],
        f"The demand nodes {{}} are tanks, with inlets {inlet_height_m:g} m above them (see --inlet-height).": [
            node for node in roles.tanks if node not in graph.storages | graph.taps
        ],
        "The emitters {} are tanks, each filled through its emitter.": [
            node for node in roles.tanks if node in graph.taps
        ],
        "The demand at {} is unserved: no water reaches it.": roles.unserved,
    }
    return [sentence.format(listing(nodes)) for sentence, nodes in sentences.items() if nodes]


def _apply_sheet(draft: Draft, path: Path) -> None:
    sheet, tanks = read_tank_sheet(path), {tank.id: tank for tank in draft.tanks}
    ids = Ids(tanks)
    for given, place in zip(sheet.tanks, sheet.places, strict=True):
        if (name := ids.find(given.id)) is None:
            raise InputError(place, f'the network has no tank "{given.id}"', suggest(given.id, tanks))
        for key in ("capacity_m3", "daily_demand_m3", "priority", "population"):
            if getattr(given, key) is not None:
                setattr(tanks[name], key, getattr(given, key))
    draft.assumptions += [f"The values in {path.name} replace the network's.", *sheet.assumptions]


def _make_ids_distinct(draft: Draft) -> None:
    """EPANET lets a node and a link share an id; a scheme does not."""
    taken = {id_key(pump) for pump in draft.all_pumps}
    for tank in draft.tanks:
        while id_key(tank.id) in taken:
            tank.id = f"tank-{tank.id}"
        taken.add(id_key(tank.id))


class _Tried(NamedTuple):
    alone_lps: dict[str, float]
    """What each storage gets with only its own valve open."""
    all_open_lps: Floats
    is_settled: bool
    """EPANET solved each of those states with the file's own options."""


def _tried(draft: Draft, inp: Inp) -> _Tried:
    reservoirs = draft.upstream.inlets if draft.upstream else {}
    names = [*(tank.id for tank in draft.tanks), *reservoirs]
    valves = [*(tank.valve for tank in draft.tanks), *(valve for _, valve in reservoirs.values())]
    ids = [*(tank.id for tank in draft.tanks), *(f"\0{node}" for node in reservoirs)]  # a pump may share a node's id
    tanks = tuple(Tank(one, 1, 1, valve=valve) for one, valve in zip(ids, valves, strict=True))
    flows = NetworkFlows(copy.deepcopy(inp), Scheme(draft.name, tanks, tuple(map(Pump, draft.pumps))))
    *alone, together = (flows.in_state(frozenset({*draft.pumps, *on})) for on in (*zip(ids), ids))
    alone_lps = {name: float(flow.inflow_lps[at]) for at, (name, flow) in enumerate(zip(names, alone, strict=True))}
    is_settled = not flows.has_unsolved and not any(flow.is_predicted for flow in (*alone, together))
    return _Tried(alone_lps, together.inflow_lps, is_settled)


def _settled(draft: Draft, inp: Inp) -> _Tried:
    """Gives the network the finest accuracy at which EPANET settles. Small flows in wide pipes are noisy."""
    tried = _tried(draft, inp)
    for accuracy in _ACCURACIES:
        if tried.is_settled:
            return tried
        make_patient(inp, accuracy)
        tried = _tried(draft, inp)
    if not tried.is_settled:
        make_patient(inp, _ACCURACIES[0])
        return _tried(draft, inp)
    return tried


def _throttle_quick_inlets(draft: Draft, inp: Inp, undrawn: Collection[str]) -> bool:
    """A demand node has no inlet pipe, so a large main may give it a day's water in seconds. True if any would."""
    ends, fills_s = Graph(inp).ends, {}
    for tank in draft.tanks:
        daily_m3, lps = tank.daily_demand_m3, draft.alone_lps[tank.id]
        if daily_m3 and lps and ends[tank.valve or ""][0] in undrawn:
            fills_s[tank.id] = 1000 * min(daily_m3, tank.capacity_m3 or CAPACITY_PER_DAILY_DEMAND * daily_m3) / lps
    if min(fills_s.values(), default=math.inf) > _TOO_QUICK_S:
        return False
    quick = [tank for tank in draft.tanks if fills_s.get(tank.id, math.inf) < _QUICK_S]
    for tank in quick:
        lps = max(1000 * (tank.daily_demand_m3 or 0) / _THROTTLED_S, 2 * MIN_FLOW_LPS)
        throttle_inlet(inp, tank.id, tank.valve or "", float(f"{lps:.6g}"))
    draft.assumptions.append(
        f"GUESS: the main would fill {listing(tank.id for tank in quick)} within minutes, so each inlet is throttled "
        f"to a day's demand in 12 hours. Put the real flows in the valves named limit_... in {draft.flows_path.name}."
    )
    return True


def _try_flows(draft: Draft, inp: Inp, undrawn: Collection[str]) -> None:
    """Run the redrawn network, to make it one that can be planned, to find storages that get nothing, and to size
    the demands that nobody gave. `undrawn` are the tanks that the file has only as junctions."""
    draft.alone_lps, all_open_lps, is_settled = _settled(draft, inp)
    if _throttle_quick_inlets(draft, inp, undrawn):
        draft.alone_lps, all_open_lps, is_settled = _settled(draft, inp)
    if not is_settled:
        draft.assumptions.append(
            "CHECK: EPANET finds no steady flow for some settings of the valves, so those count as giving no water."
        )
    draft.flows_text = inp.text()
    reservoirs = draft.upstream.inlets if draft.upstream else {}
    unknown = []
    for tank, together_lps in zip(draft.tanks, all_open_lps, strict=False):
        if tank.daily_demand_m3 is None:
            lps = together_lps if together_lps > 1e-3 else draft.alone_lps[tank.id] / len(draft.alone_lps)
            tank.daily_demand_m3 = float(f"{lps * DAY_S / 2000:.3g}")
            tank.guessed.add("daily_demand_m3")
            unknown.append(tank.id)
    if unknown:
        draft.assumptions.append(
            f"GUESS: no demand is given for {listing(unknown)}, so each has what it would get in 12 hours with all "
            "valves open. Put in the real figures, or give them with --tanks."
        )
    if dry := [name for name, lps in draft.alone_lps.items() if lps < 1e-3]:
        draft.assumptions.append(f"CHECK: no water rises to the inlet of {listing(dry)}, even with the rest shut.")
    capacities_m3 = draft.upstream.capacities_m3 if draft.upstream else {}
    if small := [node for node in reservoirs if (capacities_m3[node] or math.inf) < 1.8 * draft.alone_lps[node]]:
        draft.assumptions.append(
            f"CHECK: {listing(small)} fills in under half an hour, too quickly for a timed valve to keep its level."
        )
