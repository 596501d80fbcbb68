"""A draft from an EPANET file."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from planner.arrays import Floats
from planner.draft.demands import apply_draws, read_draws
from planner.draft.draft import Draft, DraftTank
from planner.draft.redraw import redraw
from planner.draft.roles import Roles, find_roles, open_inlets
from planner.draft.sheet import read_tank_sheet
from planner.draft.upstream import DraftUpstream, Stage, find_stages, separable
from planner.epanet.edits import release_links
from planner.epanet.graph import Graph
from planner.epanet.inp import Inp, read_inp
from planner.epanet.project import EN, Project
from planner.epanet.units import in_lps
from planner.flows.network import NetworkFlows
from planner.scheme.form import MAX_PUMPS, MAX_TANKS
from planner.scheme.model import DAY_S, Pump, Scheme, Tank, TariffBand
from planner.scheme.names import Ids, id_key
from userfiles.errors import InputError, suggest
from userfiles.words import listing


def draft_from_network(
    path: Path,
    redrawn_path: Path,
    sources: Collection[str] = (),
    inlet_height_m: float = 0,
    sheet: Path | None = None,
    draw_unit: str | None = None,
) -> Draft:
    """`sheet` is a table of tanks, or of their draws."""
    inp = _prepared(path)
    with Project(inp) as project:
        graph = Graph(inp)
        levels_m = {node: _level_m(project, node) for node in project.nodes}
        roles = find_roles(project, graph, {n: levels_m[n] for n in project.nodes if n in graph.storages}, sources)
        _check_size(path, len(roles.tanks), MAX_TANKS, "tanks")
        tanks = {node: _tank(project, node, consumers) for node, consumers in roles.tanks.items()}
        heads_m = levels_m | {node: _inlet_m(project, graph, node, inlet_height_m) for node in roles.tanks}
        tops_m = {node: _inlet_m(project, graph, node, 0) for node in roles.balancing}
        inflows_lps = {node: lps for node in roles.sources if (lps := _inflow_lps(project, graph, node))}
        stages, first_notice = find_stages(inp, roles, tops_m, levels_m, inflows_lps), len(inp.notices)
        for node, valve in redraw(inp, roles, heads_m).items():
            tanks[node].valve = valve
        pumps = [line.id for line in inp.lines("PUMPS")]
        upstream = _upstream(project, Graph(inp), roles, separable(stages, pumps), tanks, inflows_lps)
        inp.notices[first_notice:first_notice] = _role_assumptions(graph, roles, upstream, inlet_height_m)
        all_pumps = [*pumps, *(upstream.pumps if upstream else ())]
        if dropped := sorted(graph.pumps.difference(all_pumps)):
            inp.notices.append(f"The pumps {listing(dropped)} feed none of these tanks directly, and are left out.")
        tariff = _tariff(project, all_pumps)
    by_gravity = Graph(inp).reach(roles.sources, without=pumps, stop_at=roles.tanks, flowing=True)
    if pumps and (unpumped := [node for node in roles.tanks if node in by_gravity]):
        inp.notices.append(f"CHECK: {listing(unpumped)} may fill by gravity, but plans fill only while a pump runs.")
    inp.notices.append(f"{redrawn_path.name} is the network redrawn in this way, in L/s; {path.name} is unchanged.")
    draft = Draft(
        path.stem, list(tanks.values()), pumps, "network", redrawn_path, inp.text(), inp.notices, tariff, upstream
    )
    if sheet and (draws := read_draws(sheet, tanks, roles.sources)) is not None:
        apply_draws(draft, sheet, draws, draw_unit)
    elif sheet:
        _apply_sheet(draft, sheet)
    _make_ids_distinct(draft)
    _try_flows(draft, Inp(path, inp.sections))
    return draft


def _prepared(path: Path) -> Inp:
    inp = read_inp(path)
    Project(inp).close()  # its errors name the lines as they stand in the file
    pumps = {line.id for line in inp.lines("PUMPS")}
    _check_size(path, len(pumps), MAX_PUMPS, "pumps")
    release_links(inp, pumps)
    if inp.remove(["CONTROLS", "RULES"], lambda _: True):
        inp.notices.append("The other controls and rules were removed too: their links stay as they start.")
    open_inlets(inp)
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


def _inflow_lps(project: Project, graph: Graph, node: str) -> float:
    """Of a source that is drawn as a negative demand."""
    return 0.0 if node in graph.storages else max(-_node_value(project, node, EN.EN_BASEDEMAND), 0.0)


def _capacity_m3(project: Project, node: str) -> float | None:
    if project.call("EN_getnodetype", project.nodes[node]) != EN.EN_TANK:
        return None
    usable_m3 = _node_value(project, node, EN.EN_MAXVOLUME) - _node_value(project, node, EN.EN_MINVOLUME)
    return float(f"{usable_m3:.4g}") if usable_m3 > 0 else None


def _upstream(
    project: Project,
    redrawn: Graph,
    roles: Roles,
    stages: list[Stage],
    tanks: dict[str, DraftTank],
    inflows_lps: dict[str, float],
) -> DraftUpstream | None:
    """Each tank is filled from the nearest source or reservoir."""
    if not stages:
        return None
    nearest: dict[str, str] = {}
    for node, link in redrawn.reach(roles.sources, flowing=True).items():
        nearest[node] = node if link is None else nearest[redrawn.across(link, node)]
    for tank in tanks.values():
        tank.origin = nearest.get(redrawn.ends[tank.valve or ""][0], roles.sources[-1])
    capacities_m3 = {stage.destination: _capacity_m3(project, stage.destination) for stage in stages}
    feeding = {tank.origin for tank in tanks.values()}
    used = feeding | {stage.origin for stage in stages}
    sources = [node for node in roles.sources if node in used and node not in capacities_m3]
    return DraftUpstream(stages, capacities_m3, {n: None if n in feeding else inflows_lps.get(n) for n in sources})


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


def _tank(project: Project, node: str, consumers: list[str]) -> DraftTank:
    tank = DraftTank(node, _capacity_m3(project, node))
    bases_lps: dict[float, float] = {}
    for index in (project.nodes[consumer] for consumer in consumers):
        for category in range(1, project.call("EN_getnumdemands", index) + 1):
            pattern = project.call("EN_getdemandpattern", index, category)
            pattern = pattern or project.call("EN_getoption", EN.EN_DEMANDPATTERN)
            bases_lps[pattern] = bases_lps.get(pattern, 0) + project.call("EN_getbasedemand", index, category)
    if bases_lps:
        draw_lps = np.sum([lps * _over_the_day(project, pattern) for pattern, lps in bases_lps.items()], axis=0).clip(0)
        daily_m3 = draw_lps.mean() * project.call("EN_getoption", EN.EN_DEMANDMULT) * DAY_S / 1000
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


def _role_assumptions(graph: Graph, roles: Roles, upstream: DraftUpstream | None, inlet_height_m: float) -> list[str]:
    staged = upstream.capacities_m3 if upstream else {}
    drawn = [node for node in roles.tanks if node in graph.tanks]
    sentences = {
        "Water comes from {}, at a steady level (--source names another source).": [
            node for node in roles.sources if node not in roles.balancing
        ],
        "Balancing reservoirs ({}) are planned too: filled at their top level, and drawn on at half.": list(staged),
        "GUESS: no capacity is given for {}, so each holds half a day's demand.": [
            node for node, m3 in staged.items() if m3 is None
        ],
        "CHECK: no pumps or main fill only {}, so each counts as a source that stays half full.": [
            node for node in roles.balancing if node not in staged
        ],
        "The tanks {} fill from the top, at their maximum level.": drawn,
        "Each demand is drawn from the nearest tank that can supply it ({}), not from the main.": [
            node for node in drawn if roles.tanks[node]
        ],
        "The reservoirs {} are tanks, each with its inlet at that head.": [
            node for node in roles.tanks if node in graph.storages - graph.tanks
        ],
        f"The demand nodes {{}} are tanks, with inlets {inlet_height_m:g} m above them (see --inlet-height).": [
            node for node in roles.tanks if node not in graph.storages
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


def _try_flows(draft: Draft, inp: Inp) -> None:
    """Run the redrawn network, to find tanks that get nothing and to size the demands that nobody gave."""
    tanks = tuple(Tank(tank.id, 1, 1, valve=tank.valve) for tank in draft.tanks)
    scheme = Scheme(draft.name, tanks, tuple(map(Pump, draft.pumps)))
    flows, pumps = NetworkFlows(inp, scheme), frozenset(draft.pumps)
    together_lps = flows.in_state(pumps.union(scheme.tank_ids)).inflow_lps
    dry, unknown = [], []
    for index, tank in enumerate(draft.tanks):
        alone_lps = flows.in_state(pumps | {tank.id}).inflow_lps[index]
        dry += [tank.id] if alone_lps < 1e-3 else []
        if tank.daily_demand_m3 is None:
            lps = together_lps[index] if together_lps[index] > 1e-3 else alone_lps / len(tanks)
            tank.daily_demand_m3 = float(f"{lps * DAY_S / 2000:.3g}")
            tank.guessed.add("daily_demand_m3")
            unknown.append(tank.id)
    if unknown:
        draft.assumptions.append(
            f"GUESS: no demand is given for {listing(unknown)}, so each has what it would get in 12 hours with all "
            "valves open. Put in the real figures, or give them with --tanks."
        )
    if dry:
        draft.assumptions.append(f"CHECK: no water rises to the inlet of {listing(dry)}, even with the rest shut.")
