"""The rows of a list of tanks, each with its names and its quantities."""

import math
import re
from dataclasses import dataclass
from itertools import pairwise

from planner.draft.sheet_columns import (
    CONTROL_HEADINGS,
    CONTROL_WORDS,
    OTHER_NAME_HEADINGS,
    QUANTITIES,
    TANK_HEADINGS,
    TYPE_HEADINGS,
    VILLAGE_HEADINGS,
    cell_value,
    find_columns,
)
from planner.scheme.form import MAX_TANKS
from planner.scheme.table import Row, Table
from userfiles.errors import InputError
from userfiles.words import listing

_DITTO = re.compile(r'(?i)-? ?do ?-?|ditto|"|,,')
NEEDS = ("daily_demand_m3", "population")


@dataclass(eq=False)
class Entry:
    """A row. Any of its three names may be empty."""

    row: Row
    name: str
    village: str
    kind: str
    values: dict[str, float]
    """By the keys of QUANTITIES, for those that it gives."""
    control: str | None = None

    @property
    def needs(self) -> dict[str, float]:
        return {key: self.values[key] for key in NEEDS if key in self.values}


def read_entries(table: Table, remarks: list[str]) -> list[Entry]:
    name, village = table.column(*TANK_HEADINGS), table.column(*VILLAGE_HEADINGS)
    if name is None and village is None and (name := table.column(*OTHER_NAME_HEADINGS)) is None:
        raise table.missing("tank")
    naming = (name, village, table.column(*TYPE_HEADINGS))
    rows = [row for row in table.rows if not table.is_footer(row)]
    if len(rows) > 1 and _numbers_the_columns(table, rows[0], rows[1]):
        del rows[0]
    if not 0 < len(rows) <= MAX_TANKS:
        cause = f"it lists {len(rows):,} tanks"
        raise InputError(table.path, cause, f"Give a row for each of 1 to {MAX_TANKS} tanks.")
    entries = []
    for row in rows:
        own_name, own_village, kind = ("" if column is None else table.text(row, column) for column in naming)
        entries.append(Entry(row, own_name, own_village, kind, {}))
    used = {*naming, _read_controls(table, entries, remarks)}
    used |= {column for key in QUANTITIES for column in _read_quantity(table, entries, key, remarks)}
    if unused := [f'"{heading}"' for column, heading in enumerate(table.header) if heading and column not in used]:
        remarks.append(f"These columns are not used: {listing(unused)}.")
    _fill_down_villages(entries)
    return entries


def _read_controls(table: Table, entries: list[Entry], remarks: list[str]) -> int | None:
    """Returns the column that says who works each valve."""
    if (column := table.column(*CONTROL_HEADINGS)) is None:
        return None
    unknown = []
    for entry in entries:
        text = table.text(entry.row, column)
        entry.control = next((name for name, words in CONTROL_WORDS.items() if re.search(words, text, re.I)), None)
        unknown += [f'"{text}"'] if text and not entry.control else []
    if unknown:
        remarks.append(f"CHECK: {listing(unknown)} is not node, hand, float or radio, so those tanks are given nodes.")
    if any(entry.control == "hand" for entry in entries):
        remarks.append(
            "TO DO: give the [[staff]] hours and hand_turn_minutes, or plans may ask for a turn at any time."
        )
    return column


def _fill_down_villages(entries: list[Entry]) -> None:
    """A village's cell is often merged down over its tanks. A row with no name at all may be one of totals."""
    total_m3 = sum(entry.values.get("capacity_m3", 0) for entry in entries[:-1])
    for above, entry in pairwise(entries):
        capacity_m3 = entry.values.get("capacity_m3", 0)
        is_total = entry is entries[-1] and len(entries) > 2 and math.isclose(capacity_m3, total_m3)
        is_tank = entry.kind or (entry.values if entry.name else capacity_m3 and not (entry.needs or is_total))
        if _DITTO.fullmatch(entry.village) or (is_tank and not entry.village):
            entry.village = above.village


def _numbers_the_columns(table: Table, row: Row, next_row: Row) -> bool:
    """Official tables have a row of 1, 2, 3 and so on under the header."""
    columns = [column for column, heading in enumerate(table.header) if heading]
    is_counting = all(table.text(row, at).strip("()") == str(count) for count, at in enumerate(columns, 1))
    return is_counting and any(letter.isalpha() for column in columns for letter in table.text(next_row, column))


def _read_quantity(table: Table, entries: list[Entry], key: str, remarks: list[str]) -> list[int]:
    """Each row takes it from the likeliest column that it fills. Returns the columns that may give it."""
    columns, usual_unit = find_columns(table, key), QUANTITIES[key].usual_unit
    sources: dict[Entry, str] = {}
    for column in columns:
        heading, is_unit_named, passed_over = table.header[column.index_in_row], True, []
        for entry in entries:
            value, has_unit = cell_value(table, entry.row, column, key, may_be_zero=len(columns) > 1)
            if value is None or (value == 0 and len(columns) > 1 and QUANTITIES[key].least > 0):
                continue
            if entry in sources:
                passed_over.append(sources[entry])
            else:
                entry.values[key], sources[entry] = value, f'"{heading}"'
                is_unit_named &= has_unit
        if usual_unit and not is_unit_named:
            remarks.append(f'The column "{heading}" names no unit, and is taken to be in {usual_unit}.')
        if passed_over:
            remarks.append(f'CHECK: "{heading}" is not used in the rows that have {listing(passed_over)}.')
    return [column.index_in_row for column in columns]
