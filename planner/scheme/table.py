"""The one reader of the tables that people bring, and the writer of those that they open in a spreadsheet."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from planner.scheme.grid import Cell, Grid, Row, read_grids
from planner.scheme.numbers import readings
from planner.scheme.units import fold, has_unit, is_unit, split_unit
from userfiles.errors import InputError

__all__ = ["Cell", "Row", "Table", "csv_text", "read_table"]

_HEADER_WITHIN_ROWS = 50
_NO_VALUE = frozenset(["", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none"])
_TOTAL_OF = re.compile(r"(?i)^(sub.?|grand )?total (of|for) |\w (sub.?)?total$")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Table:
    path: Path
    header: tuple[str, ...]
    header_line: int
    rows: tuple[Row, ...]
    """Each is as wide as the header."""
    separator: str = ""
    """Empty for a workbook."""
    sheet: str = ""

    def place(self, row: Row | None = None, column: int | None = None) -> str:
        """For an error. With no row, the header."""
        line = row.line if row else self.header_line
        place = f'{self.path}, sheet "{self.sheet}", row {line}' if self.sheet else f"{self.path}, line {line}"
        return place if column is None else f'{place}, column "{self.header[column]}"'

    def column(self, *names: str) -> int | None:
        """The column with the first of these names, in any case and spacing."""
        found = self.measure(names, {})
        return found[0] if found else None

    def measure(self, names: Iterable[str], units: Mapping[str, float]) -> tuple[int, float | None] | None:
        """The column with the first of these names, perhaps followed by a unit; and that unit's factor."""
        split = [split_unit(heading, units) for heading in self.header]
        for name in names:
            found = [(column, factor) for column, (stem, factor) in enumerate(split) if fold(stem) == fold(name)]
            if len(found) > 1:
                raise InputError(self.place(), f'{len(found)} columns are named "{name}"', "Keep one of them.")
            if found:
                return found[0]
        return None

    def missing(self, name: str) -> InputError:
        """The error for a column that must be there."""
        headings = ", ".join(f'"{heading}"' for heading in self.header[:12] if heading)
        return InputError(self.place(), f'there is no "{name}" column among {headings}', "Add it, or rename one.")

    def is_footer(self, row: Row) -> bool:
        """A row of totals, or a remark on its own below the last number."""
        first = next((cell for cell in row.cells if cell != "" and not _is_value(cell)), "")
        if fold(str(first)) in ("total", "totals", "subtotal", "grandtotal", "sum") or _TOTAL_OF.search(str(first)):
            return True
        return _filled(row) <= 1 and " " in str(first) and row.line > self._last_value_line

    @cached_property
    def _last_value_line(self) -> int:
        return next((row.line for row in reversed(self.rows) if any(map(_is_value, row.cells))), 0)

    def text(self, row: Row, column: int) -> str:
        return _text(row.cells[column])

    def optional_number(self, row: Row, column: int, low: float = -math.inf, high: float = math.inf) -> float | None:
        """None for an empty cell, a dash or "n/a"."""
        cell = row.cells[column]
        if isinstance(cell, str) and cell.casefold() in _NO_VALUE:
            return None
        value = cell if isinstance(cell, float) else self._parse(row, column)
        if not low <= value <= high:
            wanted = f"at least {low:g}" if value < low else f"at most {high:g}"
            raise InputError(self.place(row, column), f"{value:g} is out of range", f"Give a number that is {wanted}.")
        return value

    def number(self, row: Row, column: int, low: float = -math.inf, high: float = math.inf) -> float:
        value = self.optional_number(row, column, low, high)
        if value is None:
            raise InputError(self.place(row, column), "the number is missing", "Fill it in.")
        return value

    def _parse(self, row: Row, column: int) -> float:
        text = str(row.cells[column])
        values = readings(text)
        if len(set(values.values())) == 1:
            return values.popitem()[1]
        if not values:
            remedy = "Give a number alone; its unit belongs in the column's name."
            raise InputError(self.place(row, column), f'"{text[:40]}" is not a number', remedy)
        if self.decimal_mark is None:
            cause = f'"{text}" could mean {min(values.values()):g} or {max(values.values()):g}'
            remedy = "Write numbers with no thousands mark and one kind of decimal mark, or add a last decimal 0."
            raise InputError(self.place(row, column), cause, remedy)
        return values[self.decimal_mark]

    @cached_property
    def decimal_mark(self) -> str | None:
        """From the cells that can be read only one way; failing those, from the custom that goes with the separator."""
        texts = {cell for row in self.rows[:5000] for cell in row.cells if isinstance(cell, str)}
        numbers = {text: values for text in texts if (values := readings(text))}
        certain = {mark for values in numbers.values() if len(values) == 1 for mark in values}
        if certain:
            return certain.pop() if len(certain) == 1 else None
        used = {mark for text in numbers for mark in ".," if mark in text}
        if len(used) == 1 and all(used <= set(text) for text in numbers if text != "0") and self.separator != ",":
            return used.pop()  # every number has three decimals
        custom = "," if self.separator == ";" else "."
        return custom if used <= {custom} or self.separator == "," else None


def read_table(path: Path, key_columns: Sequence[str] = (), names: Iterable[str] = ()) -> Table:
    """The header is the row that has one of `key_columns`; failing that, the widest row of words above the numbers.

    `names` are words that the file is expected to hold, which settle a legacy code page.
    """
    keys = {fold(name) for name in key_columns}
    best: tuple[tuple[bool, float, int], Grid, list[Row]] | None = None
    for grid in read_grids(path, names):
        top = list(islice(grid.rows, _HEADER_WITHIN_ROWS))
        if top := top[_header_index(top, keys) :]:
            width = len(top[0].cells)
            fitting = sum(len(row.cells) == width for row in top) if width > 1 else 0
            score = (_has_key(top[0], keys), fitting, _filled(top[0]) if grid.separator else len(top) > 1)
            if best is None or score > best[0]:
                best = score, grid, top
    if best is None:
        raise InputError(path, "there is no header row", "Start the table with a row that names its columns.")
    _, grid, (heading, *rows) = best
    return _table(path, grid, heading, [*rows, *grid.rows])


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, which `read_table` takes off."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row]
        for row in rows
    )
    return text.getvalue()


def _text(cell: Cell) -> str:
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text


def _filled(row: Row) -> int:
    return sum(cell != "" for cell in row.cells)


def _has_key(row: Row, keys: set[str]) -> bool:
    return _filled(row) > 1 and any(isinstance(cell, str) and fold(cell) in keys for cell in row.cells)


def _is_value(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(re.match(r"[-+]?[.,]?\d[\d\s.,\uff0e:/TZeE+-]*$", cell))


def _header_index(top: list[Row], keys: set[str]) -> int:
    """Past the end when there is none."""
    if keyed := [index for index, row in enumerate(top) if _has_key(row, keys)]:
        has_values = [any(map(_is_value, row.cells)) for row in top]
        first_values = next((index for index in range(keyed[0] + 1, len(top)) if has_values[index]), len(top))
        # Of equals, the nearest above the numbers: one higher up is a title, and one below is the next page's.
        return max(keyed, key=lambda index: (not has_values[index], _filled(top[index]), index < first_values, index))
    widest = max(map(_filled, top), default=0)
    worded: list[int] = []
    for index, row in enumerate(top):
        first = next(cell for cell in row.cells if cell != "")
        if _filled(row) > 1 and not _is_value(first) and not _is_units_row(row):
            worded.append(index)
        elif _is_value(first) and any(_filled(top[above]) >= widest - 1 for above in worded):
            break
    return max(
        worded,
        key=lambda index: (_filled(top[index]), -sum(map(_is_value, top[index].cells)), index),
        default=len(top),
    )


def _is_units_row(row: Row) -> bool:
    """Or a rule of dashes under the header."""
    return all(isinstance(cell, str) and (is_unit(cell) or not cell.strip("-=[]()")) for cell in row.cells)


def _table(path: Path, grid: Grid, heading: Row, rows: list[Row]) -> Table:
    header = list(map(_text, heading.cells))
    if rows and _is_units_row(rows[0]):
        for column, unit in enumerate(rows.pop(0).cells[: len(header)]):
            header[column] += f" {unit}" if is_unit(str(unit)) and not has_unit(header[column]) else ""
    while not header[-1]:
        header.pop()
    width, kept = len(header), []
    for row in rows:
        if row.cells == heading.cells or (str(row.cells[0]).startswith("# ") and not any(map(_is_value, row.cells))):
            continue  # the header again on a new page, or a comment
        if grid.separator and any(map(_is_value, row.cells[width:])):
            cause = f"this row has more cells than the header's {width}"
            remedy = f'Name every column, and put quotes round a cell that has a "{grid.separator}" in it.'
            raise InputError(f"{path}, line {row.line}", cause, remedy)
        kept.append(row if len(row.cells) == width else Row(row.line, (row.cells + ("",) * width)[:width]))
    return Table(path, tuple(header), heading.line, tuple(kept), grid.separator, grid.sheet)
