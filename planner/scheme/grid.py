"""A CSV file or a workbook as rows of cells, before anything is known of its header."""

import csv
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from datetime import date, datetime, time
from pathlib import Path
from typing import NamedTuple, TypeAlias

from userfiles.errors import InputError
from userfiles.text import MEGABYTE, decode, read_bytes, tidy

MAX_TABLE_BYTES = 50 * MEGABYTE
MAX_UNPACKED_BYTES = 200 * MEGABYTE
MAX_CELLS = 5_000_000

Cell: TypeAlias = str | float | datetime | time
"""Text, trimmed and "" when empty; only a workbook gives the other kinds."""

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Row(NamedTuple):
    line: int
    cells: tuple[Cell, ...]


class Grid(NamedTuple):
    """One way to read the file: a sheet of a workbook, or the text cut at one separator."""

    rows: Iterator[Row]
    """Without the empty ones."""
    separator: str = ""
    sheet: str = ""


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def read_grids(path: Path, names: Iterable[str]) -> list[Grid]:
    data = read_bytes(path, MAX_TABLE_BYTES)
    if is_workbook(data):
        return _sheets(path, data)
    text = decode(data, path, names)
    if declared := re.match(r'"?sep=(.)"?[,;]*\n', text, re.IGNORECASE):
        separators, text = [declared[1]], text[declared.end() - 1 :]
    else:
        separators = [separator for separator in ",;\t|" if separator in text] or [" "]
    if max(map(text.count, (*separators, "\n"))) > MAX_CELLS:
        raise _too_many_cells(path)
    return [Grid(_text_rows(path, text, separator), separator) for separator in separators]


def _text_rows(path: Path, text: str, separator: str) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for fields in reader:
            cells = tuple(" ".join(field.split()) for field in fields)
            if any(cells):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error:
        cause = "a cell that starts here is far too long"
        raise InputError(f"{path}, line {line}", cause, 'Look for a quote (") that is never closed.') from None


def _sheets(path: Path, data: bytes) -> list[Grid]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(_ZIP):
            _check_unpacked_size(path, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    except (CalamineError, zipfile.BadZipFile, OSError, ValueError, RuntimeError) as error:
        remedy = "Open it in a spreadsheet and save it again as xlsx or CSV, with no password."
        raise InputError(path, f"it cannot be read as a workbook ({error})", remedy) from None
    if sum(sheet.total_height * sheet.total_width for sheet in sheets) > MAX_CELLS:
        raise _too_many_cells(path)
    return [Grid(_sheet_rows(sheet.to_python(skip_empty_area=False)), sheet=sheet.name) for sheet in sheets]


def _check_unpacked_size(path: Path, data: bytes) -> None:
    """The reader sets aside memory for a sheet's whole rectangle, so one stray far-off cell would exhaust it."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise _too_many_cells(path)
        for name in archive.namelist():
            if name.startswith("xl/worksheets/") and name.endswith(".xml"):
                rows = columns = 0
                for cell in re.finditer(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^>/]*>', archive.read(name)):
                    column = sum((letter - 64) * 26**place for place, letter in enumerate(cell[1][::-1]))
                    rows, columns = max(rows, int(cell[2])), max(columns, column)
                if rows * columns > MAX_CELLS:
                    raise _too_many_cells(path)


def _sheet_rows(values: Iterable[Iterable[object]]) -> Iterator[Row]:
    for line, row in enumerate(values, 1):
        cells = tuple(map(_cell, row))
        if any(cell != "" for cell in cells):
            yield Row(line, cells)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime | time):
        return value
    return datetime.combine(value, time()) if isinstance(value, date) else tidy(str(value))


def _too_many_cells(path: Path) -> InputError:
    cause = f"it is past the limit of {MAX_CELLS:,} cells"
    return InputError(path, cause, "Delete the rows and columns that are not needed, and any stray far-off cell.")
