"""A draft from a JalTantra design, or from its results."""

import math
import re
from collections import Counter
from itertools import count, pairwise
from pathlib import Path

from planner.draft.draft import CAPACITY_PER_DAILY_DEMAND, HOUSEHOLD, Draft, DraftTank
from planner.draft.jaltantra_design import Design, Pipe, pump_efficiency_percent, read_design, supply_hours
from planner.draft.jaltantra_file import JalTantraFile
from planner.draft.network import draft_from_network
from planner.draft.sheet import TankSheet, code_page_remarks, draft_from_tanks
from planner.epanet.inp import Inp
from planner.scheme.model import TariffBand
from planner.scheme.names import MAX_ID_LENGTH, id_key
from userfiles.words import listing

_SOURCE = "Source"
_STUB_MM = 1000  # wide enough to lose no head
_DEPTH_M = 3  # of a tank as it is drawn; only its volume and its top level count
_PLAIN_NAME = re.compile(r"[^\s;\"\[]+")
_MAX_NAME_BYTES = 24  # EPANET allows 31, and the ids of a tank's fittings are longer than its own


def draft_from_jaltantra(
    file: JalTantraFile, network_path: Path, states_path: Path, inlet_height_m: float | None = None
) -> Draft:
    """With a network if the mains are sized, and else with a table of states to fill in."""
    design = read_design(file)
    mains, tanks = design.mains(), _tanks(file, design)
    pumps = [f"P{number}" for number, pipe in mains.items() if pipe.pump_head_m]
    remarks = [*_tank_remarks(file, design, tanks), *design.remarks]
    if unsized := [str(number) for number, pipe in mains.items() if not pipe.stretches[0][0].diameter_mm]:
        remarks.insert(
            0,
            f"CHECK: the flows cannot be worked out, as these pipes have no diameter yet: {listing(unsized)}. "
            "Optimize the network in JalTantra, save the results as Excel, and give that file to `tankwise init`.",
        )
        sheet = TankSheet(list(tanks.values()), [str(file.path)] * len(tanks), [(None, None)] * len(tanks), [])
        draft = draft_from_tanks(file.path.stem, sheet, pumps, states_path)
    else:
        draft = _draft_with_flows(file, design, tanks, network_path, inlet_height_m)
        remarks += _main_remarks(file, design, inlet_height_m)
    if not file.tables["NODE RESULTS"] and file.is_true("Pump Enabled"):
        remarks.append("CHECK: JalTantra may yet add pumps. Only those that were placed by hand are in this draft.")
    if pumps and (price := file.number("Energy Cost per kWh", 0, 1e6, default=0)):
        draft.tariff = [TariffBand(0, price)]
        remarks.append(f"Power costs {price:g} a kWh at every hour, as in the design.")
    if file.text("Number of Supply Hours") and (hours := supply_hours(file)) < 24:
        remarks.append(f"The design is for {hours:g} hours of supply a day. It does not say which, so none are set.")
    if file.is_code_page_guessed:
        remarks += code_page_remarks(file.path, [tank.id for tank in draft.tanks])
    draft.name = _printable(file.text("Network Name"))[:200] or draft.name
    draft.assumptions[:0] = remarks
    return draft


def _printable(name: str) -> str:
    return re.sub(r"[\0-\x1f\x7f-\x9f]", "", name).strip()


def _tanks(file: JalTantraFile, design: Design) -> dict[int, DraftTank]:
    """By node. Each has its node's name, with the node's number too where that name is not its alone."""
    names = {node: _printable(design.nodes[node].name)[: MAX_ID_LENGTH - 16].strip() for node in design.sites}
    uses = Counter(map(id_key, [*names.values(), "", *(f"P{number}" for number in design.pipes)]))
    share = CAPACITY_PER_DAILY_DEMAND
    if file.is_true("ESR Enabled"):
        share = file.number("ESR Capacity Factor", 0.001, 100, default=share)
    tanks, taken = {}, set[str]()
    for node, site in design.sites.items():
        name = names[node] if uses[id_key(names[node])] == 1 else f"{names[node] or 'Node'} {node}"
        while id_key(name) in taken:
            name += "+"
        taken.add(id_key(name))
        tanks[node] = DraftTank(name, site.capacity_m3 or float(f"{share * site.daily_m3:.4g}"), site.daily_m3)
        if site.capacity_m3 is None:
            tanks[node].guessed.add("capacity_m3")
    return tanks


def _tank_remarks(file: JalTantraFile, design: Design, tanks: dict[int, DraftTank]) -> list[str]:
    names = listing(tank.id for tank in tanks.values())
    if all(site.capacity_m3 for site in design.sites.values()):
        return [f"The tanks are JalTantra's ESRs ({names}), each with the demand of all the nodes that it serves."]
    first = next(iter(tanks.values()))
    why = "JalTantra has not yet placed the ESRs" if file.is_true("ESR Enabled") else "the design has no ESRs"
    return [
        f"GUESS: {why}, so each node with a demand ({names}) is taken as a tank that holds "
        f"{(first.capacity_m3 or 0) / (first.daily_demand_m3 or 1):.0%} of a day's demand.",
        "The nodes' demands are flows during the hours of supply, as in all of JalTantra's results."
        if file.tables["NODE RESULTS"]
        else "The nodes' demands are in L/s over 24 hours, as in all of JalTantra's inputs.",
    ]


def _main_remarks(file: JalTantraFile, design: Design, inlet_height_m: float | None) -> list[str]:
    mains = design.mains()
    above = "its node's minimum pressure" if inlet_height_m is None else f"{inlet_height_m:g} m"
    sentences = {
        "Each pump ({}) has a usual curve through its design flow and head. Put in the maker's, if you have it.": [
            f"P{number}" for number, pipe in mains.items() if pipe.pump_head_m
        ],
        "The valves in these pipes take off a fixed head, as in JalTantra: {}.": [
            str(number) for number, pipe in mains.items() if pipe.valve_loss_m
        ],
        "CHECK: the pumps in these pipes fill no tank, so they and their energy are left out: {}.": [
            str(number) for number, pipe in design.pipes.items() if pipe.pump_head_m and number not in mains
        ],
        "CHECK: JalTantra may yet lay a second pipe beside these, which is not in this draft: {}.": [
            record.text("Pipe ID") for record in file.tables["PIPE DATA"] if record.is_true("Parallel Allowed")
        ],
    }
    return [
        f"Each tank's inlet is {above} above the ESR's height, or above the ground if it has none "
        "(see --inlet-height). The pipes' diameters are taken as their bores.",
        *(sentence.format(listing(names)) for sentence, names in sentences.items() if names),
    ]


def _draft_with_flows(
    file: JalTantraFile, design: Design, tanks: dict[int, DraftTank], network_path: Path, inlet_height_m: float | None
) -> Draft:
    ids = {node: _epanet_id(node, tank.id) for node, tank in tanks.items()}
    inp = _network(file, design)
    for node, tank in tanks.items():
        above_m = design.nodes[node].min_pressure_m if inlet_height_m is None else inlet_height_m
        _add_tank(inp, node, ids[node], tank, design.nodes[node].elevation_m + design.sites[node].height_m + above_m)
    draft = draft_from_network(inp, network_path, [_SOURCE])
    draft.assumptions = [re.sub(r" \(--source[^)]*\)", "", remark) for remark in draft.assumptions]  # it is fixed
    if renamed := [f"{tank.id} is T{node}" for node, tank in tanks.items() if ids[node] != tank.id.replace(" ", "_")]:
        draft.assumptions.insert(0, f"In {network_path.name} and in the notes on it, {listing(renamed)}.")
    given = {ids[node]: tank for node, tank in tanks.items()}
    draft.alone_lps = {given[name].id: lps for name, lps in draft.alone_lps.items()}
    for tank in draft.tanks:
        given[tank.id].valve = tank.valve
    draft.tanks = [given[tank.id] for tank in draft.tanks]
    return draft


def _epanet_id(node: int, name: str) -> str:
    """The tank's own name, if EPANET can take it and it is not like the ids that the other parts get."""
    name = name.replace(" ", "_")
    is_taken = re.match(rf"(?i)([JPT]\d|{_SOURCE}$)", name)
    return (
        name if _PLAIN_NAME.fullmatch(name) and len(name.encode()) <= _MAX_NAME_BYTES and not is_taken else f"T{node}"
    )


def _network(file: JalTantraFile, design: Design) -> Inp:
    """The source and the mains."""
    inp, reached = Inp(file.path), design.reach(design.source)
    mains = {number: pipe for number, pipe in design.mains().items() if pipe.start in reached}
    names = {node: f"J{node}" for pipe in mains.values() for node in (pipe.start, pipe.end)} | {design.source: _SOURCE}
    inp.add("RESERVOIRS", _SOURCE, design.source_head_m)
    for node in sorted(names.keys() - {design.source}):
        inp.add("JUNCTIONS", names[node], design.nodes[node].elevation_m)
    for number, pipe in mains.items():
        elevation_m = design.nodes[pipe.start if pipe.end == design.source else pipe.end].elevation_m
        _add_pipe(inp, number, pipe, (names[pipe.start], names[pipe.end]), elevation_m)
    if inp.lines("PUMPS"):
        inp.add("ENERGY", "Global", "Efficiency", pump_efficiency_percent(file))
    inp.add("PATTERNS", "household", *(step * len(HOUSEHOLD) / sum(HOUSEHOLD) for step in HOUSEHOLD))
    inp.add("OPTIONS", "Units", "LPS")
    inp.add("OPTIONS", "Headloss", "H-W")
    return inp


def _add_pipe(inp: Inp, number: int, pipe: Pipe, ends: tuple[str, str], elevation_m: float) -> None:
    """Its pump, then its stretches, then its valve."""
    has_pump, has_valve = bool(pipe.pump_head_m and pipe.flow_lps), bool(pipe.valve_loss_m)
    joints = [f"J{number}.{part}" for part in range(1, has_pump + len(pipe.stretches) + has_valve)]
    for joint in joints:
        inp.add("JUNCTIONS", joint, elevation_m)
    spans = pairwise([ends[0], *joints, ends[1]])
    if has_pump:
        inp.add("PUMPS", f"P{number}", *next(spans), "HEAD", f"P{number}")
        inp.add("CURVES", f"P{number}", pipe.flow_lps, pipe.pump_head_m)
    ids = (f"{number}.{part}" if part > 1 else str(number) for part in count(1))
    for bores in pipe.stretches:
        span = next(spans)
        for bore in bores:
            inp.add("PIPES", next(ids), *span, max(bore.length_m, 0.01), bore.diameter_mm, bore.roughness)
    if has_valve:
        inp.add("VALVES", f"PBV{number}", *next(spans), _STUB_MM, "PBV", pipe.valve_loss_m)


def _add_tank(inp: Inp, node: int, name: str, tank: DraftTank, inlet_m: float) -> None:
    diameter_m = math.sqrt(4 * (tank.capacity_m3 or 0) / math.pi / _DEPTH_M)
    inp.add("TANKS", name, inlet_m - _DEPTH_M, _DEPTH_M / 2, 0, _DEPTH_M, diameter_m, 0)
    inp.add("JUNCTIONS", f"J{node}.taps", inlet_m - 30, (tank.daily_demand_m3 or 0) / 86.4, "household")
    inp.add("PIPES", f"in{node}", f"J{node}", name, 1, _STUB_MM, 140, 0, "CV")
    inp.add("PIPES", f"out{node}", name, f"J{node}.taps", 1, _STUB_MM, 140)
