"""JalTantra's XML and workbooks, as the same settings and tables. Names are those of the workbook."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from xml.parsers import expat

from planner.scheme.grid import MAX_TABLE_BYTES, Cell, Grid, Row, is_workbook, read_grids
from planner.scheme.table import Table
from planner.scheme.units import fold
from userfiles.errors import InputError
from userfiles.text import MEGABYTE, decode, is_in_code_page, read_bytes, tidy

MAX_XML_BYTES = 10 * MEGABYTE

_SETTINGS_WITHIN_ROWS = 80
_XML_SETTINGS = {
    "name": "Network Name",
    "defaultMinPressure": "Minimum Node Pressure",
    "supplyHours": "Number of Supply Hours",
    "defaultRoughness": "Default Pipe Roughness 'C'",
    "esr_enabled": "ESR Enabled",
    "esr_capacity_factor": "ESR Capacity Factor",
    "pump_enabled": "Pump Enabled",
    "pump_efficiency": "Pump Efficiency",
    "energy_cost_per_kwh": "Energy Cost per kWh",
}
_XML_SOURCE = {"nodeID": "Source Node ID", "nodeName": "Source Node Name", "head": "Source Head"}
_XML_TABLES = {
    "node": (
        "NODE DATA",
        {
            "nodeID": "Node ID",
            "nodeName": "Node Name",
            "elevation": "Elevation",
            "demand": "Demand",
            "minPressure": "Min. Pressure",
        },
    ),
    "pipe": (
        "PIPE DATA",
        {
            "pipeID": "Pipe ID",
            "startNode": "Start Node",
            "endNode": "End Node",
            "length": "Length",
            "diameter": "Diameter",
            "roughness": "Roughness 'C'",
            "parallelAllowed": "Parallel Allowed",
        },
    ),
    "manual_pump": ("MANUAL PUMPS DATA", {"pipeid": "Pipe ID", "pumppower": "Pump Power"}),
    "valve": ("VALVES DATA", {"pipeid": "Pipe ID", "valvesetting": "Valve Setting"}),
}
_LABELS = {fold(label) for label in (*_XML_SETTINGS.values(), *_XML_SOURCE.values(), "Map Source Node")}


@dataclass(frozen=True)
class Record:
    """A row of a table, read by the names of its columns."""

    table: Table
    row: Row

    @property
    def place(self) -> str:
        return self.table.place(self.row)

    def text(self, name: str) -> str:
        column = self.table.column(name)
        return "" if column is None else self.table.text(self.row, column)

    def is_true(self, name: str) -> bool:
        return self.text(name).casefold() in ("true", "1", "yes")

    def optional_number(self, name: str, least: float, most: float) -> float | None:
        column = self.table.column(name)
        return None if column is None else self.table.optional_number(self.row, column, least, most)

    def number(self, name: str, least: float, most: float) -> float:
        if (column := self.table.column(name)) is None:
            raise self.table.missing(name)
        return self.table.number(self.row, column, least, most)


@dataclass
class JalTantraFile:
    path: Path
    is_code_page_guessed: bool
    settings: dict[str, Record] = field(default_factory=dict)
    """By folded label. Each has one column, named by its label."""
    tables: defaultdict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    """By title."""

    def text(self, label: str) -> str:
        return self.settings[fold(label)].text(label) if fold(label) in self.settings else ""

    def is_true(self, label: str) -> bool:
        return bool(self.text(label)) and self.settings[fold(label)].is_true(label)

    def number(self, label: str, least: float, most: float, default: float | None = None) -> float:
        if self.text(label):
            return self.settings[fold(label)].number(label, least, most)
        if default is None:
            raise InputError(self.path, f'"{label}" is not given', "Fill it in, in JalTantra, and save the file again.")
        return default


def read_jaltantra(path: Path) -> JalTantraFile | None:
    """None for a table of another kind."""
    data = read_bytes(path, MAX_TABLE_BYTES)
    is_text = not is_workbook(data)
    if is_text and decode(data, path).lstrip().startswith("<"):
        return _read_xml(path)
    grids = read_grids(path, ())
    for index, grid in enumerate(grids):
        top = list(islice(grid.rows, _SETTINGS_WITHIN_ROWS))
        if any(fold(str(cells[0])) == fold("Source Node ID") and cells[1:] for cells in map(_filled, top)):
            file = JalTantraFile(path, is_text and is_in_code_page(data))
            for sheet in (grid._replace(rows=chain(top, grid.rows)), *(() if is_text else grids[index + 1 :])):
                _add_sheet(file, sheet)
            return file
    return None


def _filled(row: Row) -> list[Cell]:
    return [cell for cell in row.cells if cell != ""]


def _add_sheet(file: JalTantraFile, grid: Grid) -> None:
    """Tables stand one below another, each under a title and a header."""
    sections: list[tuple[str, list[Row]]] = [("", [])]
    for row in grid.rows:
        first, *rest = _filled(row)
        if fold(label := str(first)) in _LABELS:
            value = Row(row.line, (rest[0] if rest else "",))
            table = Table(file.path, (label,), row.line, (value,), grid.separator, grid.sheet)
            file.settings.setdefault(fold(label), Record(table, value))
        elif not rest and re.fullmatch(r"(?i)[a-z ]+ (DATA|RESULTS)|COST RESULTS OF [a-z ]+", label):
            sections.append((label.upper(), []))
        elif rest or isinstance(first, float):  # words alone on a row are a remark
            sections[-1][1].append(row)
    for title, rows in sections:
        if title and rows:
            header = tuple(map(str, rows[0].cells))
            body = tuple(
                Row(row.line, (row.cells + ("",) * len(header))[: len(header)])
                for row in rows[1:]
                if row.cells != rows[0].cells
            )
            table = Table(file.path, header, rows[0].line, body, grid.separator, grid.sheet)
            file.tables[title] += [Record(table, row) for row in body if not table.is_footer(row)]


def _read_xml(path: Path) -> JalTantraFile:
    text, is_guessed = _xml_text(path)
    file = JalTantraFile(path, is_guessed)
    parser, words = expat.ParserCreate(), list[str]()

    def record(values: dict[str, str]) -> Record:
        row = Row(parser.CurrentLineNumber, tuple(map(tidy, values.values())))
        return Record(Table(path, tuple(values), row.line, (row,), ","), row)

    def start(tag: str, attributes: dict[str, str]) -> None:
        words.clear()
        if tag in _XML_TABLES:
            title, columns = _XML_TABLES[tag]
            file.tables[title].append(record({name: attributes.get(key, "") for key, name in columns.items()}))
        elif tag == "source":
            if file.text("Source Node ID"):
                raise InputError(record({}).place, "this is a second source", "Keep one, as JalTantra does.")
            file.settings |= {fold(name): record({name: attributes.get(key, "")}) for key, name in _XML_SOURCE.items()}

    def end(tag: str) -> None:
        if label := _XML_SETTINGS.get(tag):
            file.settings.setdefault(fold(label), record({label: "".join(words)}))

    def refuse_doctype(*_: object) -> None:
        """Entities can be declared only there. They could read other files, or swell without limit."""
        raise InputError(record({}).place, "it has a DOCTYPE, which JalTantra never writes", "Remove it.")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = words.append, refuse_doctype
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = f"this is not valid XML ({expat.ErrorString(error.code)})"
        raise InputError(f"{path}, line {error.lineno}", cause, "Save it again from JalTantra.") from None
    if not file.text("Source Node ID"):
        remedy = "Give a network saved by JalTantra, an EPANET .inp file, or a table saved as xlsx or CSV."
        raise InputError(path, "it is XML or HTML, but has no JalTantra <source>", remedy)
    return file


def _xml_text(path: Path) -> tuple[str, bool]:
    """And whether its code page is a guess."""
    data = read_bytes(path, MAX_XML_BYTES)
    is_guessed = is_in_code_page(data)
    if is_guessed and (declared := re.match(rb"""\s*<\?xml[^>]*encoding=["']([\w-]{1,40})["']""", data)):
        with suppress(LookupError, UnicodeError):
            data, is_guessed = data.decode(declared[1].decode()).encode(), False
    # Blank lines before the declaration are not XML. They go after it, so that lines keep their numbers.
    return re.sub(r"\A(\s+)(<\?xml[^>]*>)", r"\2\1", decode(data, path)), is_guessed
