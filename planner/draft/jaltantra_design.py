"""What a JalTantra file says of a scheme: its nodes, pipes and tanks, checked and in our units."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from planner.draft.jaltantra_file import JalTantraFile, Record
from planner.scheme.form import MAX_FLOW_LPS, MAX_POWER_KW, MAX_TANKS, MAX_VOLUME_M3
from userfiles.errors import InputError
from userfiles.words import amount_text, listing

_MAX_HEAD_M = 10_000
_KW_PER_LPS_M = 0.00981


class Node(NamedTuple):
    name: str
    elevation_m: float
    min_pressure_m: float
    daily_m3: float


class Bore(NamedTuple):
    length_m: float
    diameter_mm: float
    """0 until it is sized."""
    roughness: float


@dataclass
class Pipe:
    start: int
    end: int
    stretches: list[list[Bore]] = field(default_factory=list)
    """End to end. The bores of one stretch lie side by side."""
    flow_lps: float = 0
    """As designed. An input file has it only where there is a pump."""
    pump_head_m: float = 0
    valve_loss_m: float = 0


class Site(NamedTuple):
    """Of a tank."""

    daily_m3: float
    capacity_m3: float | None = None
    height_m: float = 0


@dataclass
class Design:
    source: int
    source_head_m: float
    nodes: dict[int, Node]
    """Without the source."""
    pipes: dict[int, Pipe]
    sites: dict[int, Site]
    """By node."""
    remarks: list[str]

    def reach(self, start: int, without: Collection[int] = ()) -> set[int]:
        """The nodes that are joined to this one, but not by those pipes."""
        beside = defaultdict(list)
        for pipe in (pipe for number, pipe in self.pipes.items() if number not in without):
            beside[pipe.start].append(pipe.end)
            beside[pipe.end].append(pipe.start)
        reached, waiting = {start}, [start]
        while waiting:
            found = set(beside[waiting.pop()]) - reached
            reached |= found
            waiting += found
        return reached

    def mains(self) -> dict[int, Pipe]:
        """The pipes, without the branches that lead to no tank."""
        at = defaultdict(set)
        for number, pipe in self.pipes.items():
            at[pipe.start].add(number)
            at[pipe.end].add(number)
        kept, waiting = dict(self.pipes), list(at)
        while waiting:
            if len(at[node := waiting.pop()]) == 1 and node != self.source and node not in self.sites:
                pipe = kept.pop(number := at[node].pop())
                at[other := pipe.start + pipe.end - node].discard(number)
                waiting.append(other)
        return kept


def read_design(file: JalTantraFile) -> Design:
    kind = "RESULTS" if file.tables["NODE RESULTS"] else "DATA"
    for title in (f"NODE {kind}", f"PIPE {kind}"):
        if not file.tables[title]:
            raise InputError(file.path, f"this JalTantra file has no {title.lower()}", "Save it again from JalTantra.")
    source = round(file.number("Source Node ID", 0, 1e9))
    # An input's demand is the mean over 24 hours. A result's is the flow during the hours of supply.
    hours = supply_hours(file) if kind == "RESULTS" else 24
    nodes = _nodes(file, file.tables[f"NODE {kind}"], source, hours)
    pipes = _pipes(file, file.tables[f"PIPE {kind}"], {**nodes, source: None}, kind == "RESULTS")
    design = Design(source, file.number("Source Head", -_MAX_HEAD_M, _MAX_HEAD_M), nodes, pipes, {}, [])
    if kind == "RESULTS" and (file.is_true("ESR Enabled") or file.tables["COST RESULTS OF ESRS"]):
        design.sites = _esrs(file, nodes)
    else:
        design.sites = {number: Site(node.daily_m3) for number, node in nodes.items() if node.daily_m3}
    if not 0 < len(design.sites) <= MAX_TANKS:
        cause = f"it has {len(design.sites):,} ESRs or nodes with a demand"
        raise InputError(file.path, cause, f"Give a design with 1 to {MAX_TANKS}.")
    if cut_off := sorted(design.sites.keys() - design.reach(source)):
        cause = f"no pipe leads from the source to node {listing(map(str, cut_off))}"
        raise InputError(file.path, cause, "Add the missing pipe.")
    if kind == "RESULTS":
        _check_total(design, hours)
    else:
        _add_valves_and_pumps(file, design)
    return design


def supply_hours(file: JalTantraFile) -> float:
    return file.number("Number of Supply Hours", 0.01, 24)


def pump_efficiency_percent(file: JalTantraFile) -> float:
    return file.number("Pump Efficiency", 1, 100)


def _id(record: Record, name: str) -> int:
    value = record.number(name, 0, 1e9)
    if not value.is_integer():
        raise InputError(record.place, f"the {name} {value:g} is not a whole number", "Correct it.")
    return int(value)


def _known(record: Record, name: str, parts: Mapping[int, object]) -> int:
    if (number := _id(record, name)) not in parts:
        kind = "pipe" if "Pipe" in name else "node"
        raise InputError(record.place, f"there is no {kind} {number}", f"Correct the {name}, or add that {kind}.")
    return number


def _listed_twice(record: Record, what: str) -> InputError:
    return InputError(record.place, f"{what} is listed twice", "Give each its own ID.")


def _nodes(file: JalTantraFile, records: Iterable[Record], source: int, hours: float) -> dict[int, Node]:
    usual_m, nodes = file.number("Minimum Node Pressure", 0, _MAX_HEAD_M), dict[int, Node]()
    for record in records:
        if (number := _id(record, "Node ID")) in nodes or number == source:
            raise _listed_twice(record, f"node {number}")
        if record.table.column("Demand") is None:
            raise record.table.missing("Demand")
        nodes[number] = Node(
            record.text("Node Name"),
            record.number("Elevation", -_MAX_HEAD_M, _MAX_HEAD_M),
            record.optional_number("Min. Pressure", 0, _MAX_HEAD_M) or usual_m,
            (record.optional_number("Demand", 0, MAX_FLOW_LPS) or 0) * hours * 3.6,
        )
    return nodes


def _pipes(
    file: JalTantraFile, records: Iterable[Record], nodes: Mapping[int, object], is_result: bool
) -> dict[int, Pipe]:
    """In results, a second row with the same id goes on in another size, and one marked Parallel lies beside it."""
    pipes: dict[int, Pipe] = {}
    pipe = None
    for record in records:
        bore = Bore(
            record.number("Length", 0, 1e7),
            record.number("Diameter", 1, 1e4) if is_result else record.optional_number("Diameter", 0, 1e4) or 0,
            record.optional_number("Roughness 'C'", 0, 1000) or file.number("Default Pipe Roughness 'C'", 1, 1000),
        )
        flow_lps = abs(record.number("Flow", -MAX_FLOW_LPS, MAX_FLOW_LPS)) if is_result else 0
        if pipe and record.text("Status").casefold() == "parallel":
            pipe.stretches[-1].append(bore)
            pipe.flow_lps += flow_lps
            continue
        number, ends = _id(record, "Pipe ID"), (_known(record, "Start Node", nodes), _known(record, "End Node", nodes))
        if ends[0] == ends[1]:
            raise InputError(record.place, f"pipe {number} starts and ends at one node", "Correct one of its ends.")
        pipe = pipes.setdefault(number, Pipe(*ends, flow_lps=flow_lps))
        if pipe.stretches and not (is_result and ends == (pipe.start, pipe.end)):
            raise _listed_twice(record, f"pipe {number}")
        pipe.stretches.append([bore])
        # Each row of a pipe repeats its one pump and its one valve.
        pipe.pump_head_m = record.optional_number("Pump Head", 0, _MAX_HEAD_M) or pipe.pump_head_m
        pipe.valve_loss_m = record.optional_number("Valve Setting", 0, _MAX_HEAD_M) or pipe.valve_loss_m
    for record in file.tables["COST RESULTS OF PUMPS"]:
        pipes[_known(record, "Pipe ID", pipes)].pump_head_m = record.number("Pump Head (m)", 0, _MAX_HEAD_M)
    return pipes


def _esrs(file: JalTantraFile, nodes: Mapping[int, Node]) -> dict[int, Site]:
    """An ESR holds a set share of the daily demand of all the nodes that it serves."""
    share, sites = file.number("ESR Capacity Factor", 0.001, 100), {}
    for record in file.tables["COST RESULTS OF ESRS"]:
        if not record.text("ESR Child ID"):
            if (node := _known(record, "ESR Node ID", nodes)) in sites:
                raise _listed_twice(record, f"the ESR at node {node}")
            capacity_m3 = record.number("Capacity (l)", 1, MAX_VOLUME_M3) / 1000
            sites[node] = Site(capacity_m3 / share, capacity_m3, record.number("ESR Height (m)", -0.001, _MAX_HEAD_M))
    return sites


def _check_total(design: Design, hours: float) -> None:
    leaving = (pipe for pipe in design.pipes.values() if design.source in (pipe.start, pipe.end))
    sent_m3 = sum(pipe.flow_lps for pipe in leaving) * hours * 3.6
    drawn_m3 = sum(site.daily_m3 for site in design.sites.values())
    if abs(sent_m3 - drawn_m3) > 0.01 * drawn_m3:
        design.remarks.append(
            f"CHECK: the tanks' demands add up to {amount_text(drawn_m3)} m3 a day, but the pipes carry "
            f"{amount_text(sent_m3)} m3 from the source. A row may have been changed or lost."
        )


def _add_valves_and_pumps(file: JalTantraFile, design: Design) -> None:
    """An input gives only a pump's power. Its head follows from the flow that the nodes beyond it need."""
    pipes = design.pipes
    for record in file.tables["VALVES DATA"]:
        pipes[_known(record, "Pipe ID", pipes)].valve_loss_m = record.number("Valve Setting", 0, _MAX_HEAD_M)
    for record in file.tables["MANUAL PUMPS DATA"] if file.is_true("Pump Enabled") else ():
        pipe = pipes[number := _known(record, "Pipe ID", pipes)]
        beyond = design.reach(pipe.end, {number})
        if design.source in beyond:
            cause = f"the pump in pipe {number} is in a loop or faces the source, so its flow is not known"
            raise InputError(record.place, cause, "Optimize the network in JalTantra, and give its results.")
        if daily_m3 := sum(design.nodes[node].daily_m3 for node in beyond):
            pipe.flow_lps = daily_m3 / 3.6 / supply_hours(file)
            water_kw = record.number("Pump Power", 0, MAX_POWER_KW) * pump_efficiency_percent(file) / 100
            pipe.pump_head_m = water_kw / _KW_PER_LPS_M / pipe.flow_lps
