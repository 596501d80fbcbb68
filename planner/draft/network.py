"""A draft from an EPANET file."""

from collections.abc import Collection
from pathlib import Path

from planner.draft.as_drawn import solve_as_drawn
from planner.draft.demands import apply_draws, read_draws
from planner.draft.draft import Draft, DraftTank
from planner.draft.drawn_values import (
    drawn_tank,
    drawn_tariff,
    inlet_level_m,
    least_pressure_m,
    source_level_m,
    spring_head_m,
    spring_yields_lps,
    usable_m3,
)
from planner.draft.kind import check_kind, town_notice
from planner.draft.redraw import limit_spring, redraw
from planner.draft.roles import Roles, find_roles, open_inlets, role_assumptions
from planner.draft.sheet import read_tank_sheet
from planner.draft.trial import try_plan
from planner.draft.trial_flows import try_flows
from planner.draft.upstream import DraftUpstream, find_stages
from planner.epanet.controls import release_links
from planner.epanet.edits import split_storage
from planner.epanet.graph import Graph
from planner.epanet.inp import Inp, read_inp
from planner.epanet.project import Project
from planner.epanet.units import in_lps
from planner.scheme.form import MAX_PUMPS, MAX_TANKS
from planner.scheme.names import Ids, id_key
from userfiles.errors import InputError, suggest
from userfiles.words import listing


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
        levels_m = {node: source_level_m(project, node) for node in project.nodes}
        yields_lps = spring_yields_lps(project)
        springs_lps = {node: float(f"{lps.mean():.6g}") for node, lps in yields_lps.items()}
        storages_m = {node: levels_m[node] for node in project.nodes if node in graph.storages}
        roles = find_roles(project, graph, storages_m, sources, springs_lps, drawn)
        check_kind(inp, graph, roles, sources)
        town = town_notice(inp, graph, roles, drawn)
        _check_size(path, len(roles.tanks), MAX_TANKS, "tanks")
        tanks = {node: drawn_tank(project, graph, drawn, node, consumers) for node, consumers in roles.tanks.items()}
        levels_m |= {node: spring_head_m(project, graph, drawn, node) for node in springs_lps}
        inlet_height_m += least_pressure_m(project)
        tops_m = {node: inlet_level_m(project, graph, node, 0) for node in roles.balancing}
        heads_m = levels_m | {node: inlet_level_m(project, graph, node, inlet_height_m) for node in tanks}
        inp.notices += role_assumptions(graph, roles, inlet_height_m)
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
        inp.notices += [
            f"CHECK: the yield of {node} varies from {lps.min():.4g} to {lps.max():.4g} L/s, but plans count on its "
            "mean at every hour. That holds only if a chamber there evens it out. If none does, give it the least."
            for node, lps in yields_lps.items()
            if lps.min() < 0.99 * lps.mean()
        ]
        pumps = [line.id for line in inp.lines("PUMPS")]
        all_pumps = [*pumps, *(upstream.pumps if upstream else ())]
        if dropped := sorted(graph.pumps.difference(all_pumps)):
            inp.notices.append(f"The pumps {listing(dropped)} feed none of these tanks directly, and are left out.")
        tariff = drawn_tariff(project, all_pumps)
    inp.notices.append(f"{redrawn_path.name} is the network redrawn in this way, in L/s; {path.name} is unchanged.")
    draft = Draft(
        path.stem, list(tanks.values()), pumps, "network", redrawn_path, inp.text(), inp.notices, tariff, upstream
    )
    if town:
        draft.assumptions.insert(0, town)
        draft.town = path
    if sheet and (draws := read_draws(sheet, tanks, roles.sources)) is not None:
        apply_draws(draft, sheet, draws, draw_unit)
    elif sheet:
        _apply_sheet(draft, sheet)
    _make_ids_distinct(draft)
    try_flows(draft, Inp(path, inp.sections), roles.tanks.keys() - graph.storages)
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
    capacities_m3 = {node: usable_m3(project, node) for node in valves}
    demand_lps = sum(tank.daily_demand_m3 or 0 for tank in tanks.values()) / 86.4
    stages = find_stages(inp, valves, sources_lps, capacities_m3, demand_lps)
    inlets = {
        node: (_origin(redrawn, valve, roles.sources[: roles.sources.index(node)]), valve)
        for node, valve in valves.items()
        if not stages
    }
    on_mains = Graph(inp).storages  # there a valve in the network holds a source to its yield
    sources_lps = {node: None if node in on_mains else lps for node, lps in sources_lps.items()}
    if unsized := [node for node, m3 in capacities_m3.items() if m3 is None]:
        inp.notices.append(f"GUESS: no capacity is given for {listing(unsized)}, so each holds half a day's demand.")
    return DraftUpstream(stages, capacities_m3, sources_lps, inlets)


def _origin(graph: Graph, valve: str, suppliers: list[str]) -> str:
    """The supplier whose water reaches the valve by the fewest links."""
    reached, node = graph.reach(suppliers, flowing=True), graph.ends[valve][0]
    while link := reached.get(node):
        node = graph.across(link, node)
    return node if node in reached else suppliers[0]


def _apply_sheet(draft: Draft, path: Path) -> None:
    sheet, tanks = read_tank_sheet(path), {tank.id: tank for tank in draft.tanks}
    ids = Ids(tanks)
    for given, place in zip(sheet.tanks, sheet.places, strict=True):
        if (name := ids.find(given.id)) is None:
            raise InputError(place, f'the network has no tank "{given.id}"', suggest(given.id, tanks))
        for key in ("capacity_m3", "daily_demand_m3", "priority", "population", "control"):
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
