"""The report's section on which station feeds which part of a directly pumped network, with a map in inline SVG."""

import numpy as np
from markupsafe import Markup, escape
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from planner.arrays import Floats, Ints
from planner.epanet.inp import Inp
from planner.reports.page import note, section, table
from planner.reports.summary import Summary
from planner.scheduling.network.direct.areas import NO_STATION, Areas, Districts
from planner.scheduling.network.hydraulics import Instants
from planner.scheduling.network.model import Network
from planner.scheduling.solver.budget import Budget
from userfiles.words import amount_text

_SIZE = 1000
_BORDER = 30
_GREY = "#8b9aa4"
_COLOURS = ("#1878b4", "#d9820b", "#2a9662", "#c9443b", "#8a63c2", "#a0703c", "#d262a8", "#12a3b0", "#8f9a13")
_STATION = (
    '<circle cx="{x:.0f}" cy="{y:.0f}" r="16" fill="{colour}" stroke="#fff" stroke-width="2"/>'
    '<text x="{x:.0f}" y="{baseline:.0f}" text-anchor="middle" font-size="17" fill="#fff">{number}</text>'
)


def areas_section(summary: Summary) -> Markup:
    network, check = summary.flows, summary.plan.epanet_check
    assert check and isinstance(network, Network)
    on, rows = summary.plan.on_at(check.peak_s), []
    running = tuple(pump in on for pump in network.pump_ids)
    areas = Districts(Instants(network, Budget())).trace(check.peak_s, running, check.peak_valves)
    for station, pumps in enumerate(areas.stations):
        names = [network.pump_ids[pump] for pump in pumps]
        started = ", ".join(name for name in names if name in on) or "none"
        nodes, demand_lps = (areas.of_node == station).sum(), 1000 * areas.demand_m3_per_s[station]
        rows.append([str(station + 1), ", ".join(names), started, f"{nodes:,}", amount_text(demand_lps)])
    return section(
        "Areas of influence",
        note(
            f"At {summary.timetable.clock(check.peak_s)}, when the most is pumped. Each junction belongs to the "
            "station that its largest inflow comes from. A grey station feeds none."
        ),
        _map(network.inp, areas),
        table(["Station", "Pumps", "Running", "Junctions", "Demand, L/s"], rows, numeric=(3, 4)),
    )


def _map(inp: Inp, areas: Areas) -> Markup:
    """Each station is a numbered disc, and its pipes take its colour. Pipes between areas are grey."""
    points = _points(inp, areas)
    width, height = points.max(0) + _BORDER
    first, second = areas.of_node[areas.ends].T
    colours, owner = _colours(areas), np.where(first == second, first, NO_STATION)
    stroke_px = float(np.clip(110 / np.sqrt(len(points)), 1, 5))
    parts = []
    for station in np.unique(owner).tolist():
        path = "".join(
            "M{:.0f},{:.0f} {:.0f},{:.0f}".format(*ends.flat) for ends in points[areas.ends[owner == station]]
        )
        thickness = 1 if station == NO_STATION else stroke_px
        parts.append(f'<path d="{path}" fill="none" stroke="{colours[station]}" stroke-width="{thickness:.1f}"/>')
    for (x, y), station in zip(points, areas.of_node.tolist(), strict=True):
        parts.append(f'<circle cx="{x:.0f}" cy="{y:.0f}" r="{stroke_px:.1f}" fill="{colours[station]}"/>')
    for station, (x, y) in enumerate(points[list(areas.outlets)]):
        parts.append(_STATION.format(x=x, y=y, baseline=y + 6, colour=colours[station], number=station + 1))
    label = escape(f"The areas that {len(areas.stations)} pumping stations feed")
    opening = f'<svg viewBox="0 0 {width:.0f} {height:.0f}" width="100%" height="{min(height, 640):.0f}" role="img"'
    return Markup(f'{opening} aria-label="{label}">{"".join(parts)}</svg>')


def _colours(areas: Areas) -> dict[int, str]:
    """The least used colour that no neighbour has. A station with no area is grey."""
    colours = dict.fromkeys(range(NO_STATION, len(areas.stations)), _GREY)
    borders = areas.of_node[areas.ends]
    for station in np.unique(areas.of_node[areas.of_node != NO_STATION]).tolist():
        taken = {colours[other] for other in borders[(borders == station).any(1)].flat}
        colours[station] = min(_COLOURS, key=lambda colour: (colour in taken, list(colours.values()).count(colour)))
    return colours


def _points(inp: Inp, areas: Areas) -> Floats:
    """A node that the file does not place goes beside one that it does. With few placed, the map is a schematic."""
    index = {name: position for position, name in enumerate(areas.node_ids)}
    points = np.full((len(index), 2), np.nan)
    for line in inp.lines("COORDINATES"):
        if line.id in index and len(line.words) >= 3:
            points[index[line.id]] = float(line.words[1]), -float(line.words[2])
    if np.isnan(points).mean() > 0.5 or not np.nanmax(points - np.nanmin(points, 0)):
        points = _schematic(areas.ends, len(index))
    both_ways = np.vstack([areas.ends, areas.ends[:, ::-1]])
    while len(links := both_ways[np.isnan(points[both_ways[:, 0], 0]) & ~np.isnan(points[both_ways[:, 1], 0])]):
        points[links[:, 0]] = points[links[:, 1]]
    points = np.nan_to_num(points - np.nanmin(points, 0))
    scaled: Floats = _BORDER + points * (_SIZE - 2 * _BORDER) / (points.max() or 1)
    return scaled


def _schematic(ends: Ints, nodes: int) -> Floats:
    """The two main axes of each node's distances, in links, to a few nodes spread over the network."""
    graph = sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), (nodes, nodes))
    hops = shortest_path(graph, directed=False, indices=np.linspace(0, nodes - 1, 20).astype(int)).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    axes, sizes, _ = np.linalg.svd(hops - hops.mean(0), full_matrices=False)
    points: Floats = axes[:, :2] * sizes[:2]
    return points
