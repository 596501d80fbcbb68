"""A draft from a spreadsheet of tanks."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from planner.draft.draft import Draft, DraftTank
from planner.draft.sheet_columns import (
    OTHER_NAME_HEADINGS,
    QUANTITIES,
    TANK_HEADINGS,
    TYPE_HEADINGS,
    VILLAGE_HEADINGS,
    cell_value,
    find_columns,
)
from planner.scheme.form import MAX_TANKS
from planner.scheme.grid import MAX_TABLE_BYTES
from planner.scheme.names import checked_id, id_key
from planner.scheme.table import Row, Table, csv_text, read_table
from userfiles.errors import InputError
from userfiles.text import is_in_code_page, read_bytes
from userfiles.words import listing

TEMPLATE = "tank,capacity_m3,daily_demand_m3,population,inflow_lps,power_kw,priority\n"
LITRES_PER_PERSON = 55  # a day, the norm for rural India

_FEEDS_OTHERS = re.compile(r"(?i)(?<![a-z])(m\.?b\.?r|zbr|bpt|cwr|sump|balancing|break pressure)(?![a-z])")
_DITTO = re.compile(r'(?i)-? ?do ?-?|ditto|"|,,')
_NEEDS = ("daily_demand_m3", "population")


@dataclass
class TankSheet:
    tanks: list[DraftTank]
    places: list[str]
    alone: list[tuple[float | None, float | None]]
    """Each tank's inflow in L/s and the power in kW while only its valve is open."""
    assumptions: list[str]


@dataclass(eq=False)
class _Entry:
    """A row. Any of its three names may be empty."""

    row: Row
    name: str
    village: str
    kind: str
    values: dict[str, float]
    """By the keys of QUANTITIES, for those that it gives."""

    @property
    def needs(self) -> dict[str, float]:
        return {key: self.values[key] for key in _NEEDS if key in self.values}


def read_tank_sheet(path: Path) -> TankSheet:
    table = read_table(path, (*TANK_HEADINGS, *VILLAGE_HEADINGS, *OTHER_NAME_HEADINGS))
    remarks: list[str] = []
    entries = _without_reservoirs(_entries(table, remarks), remarks)
    if not entries:
        raise InputError(path, "it lists no tank that people draw from", "Add a row for each village's tank.")
    entries = _by_village(entries, remarks)
    tanks = [_tank(name, entry) for name, entry in zip(_ids(table, entries, remarks), entries, strict=True)]
    by_rate = defaultdict(list)
    for tank, entry in zip(tanks, entries, strict=True):
        if tank.daily_demand_m3 is None and "population" in entry.values:
            litres = entry.values.get("lpcd", LITRES_PER_PERSON)
            tank.daily_demand_m3 = entry.values["population"] * litres / 1000
            by_rate[litres].append(tank.id)
    remarks += [f"The demand of {listing(ids)} is {rate:g} litres a person a day." for rate, ids in by_rate.items()]
    if odd := [tank.id for tank in tanks if _is_implausible(tank)]:
        remarks.append(
            f"CHECK: the capacity, demand and population of {listing(odd)} are far out of proportion. "
            "A column's unit may be wrong."
        )
    if table.separator and is_in_code_page(read_bytes(path, MAX_TABLE_BYTES)):
        remarks += code_page_remarks(path, [tank.id for tank in tanks])
    alone = [(entry.values.get("inflow_lps"), entry.values.get("power_kw")) for entry in entries]
    return TankSheet(tanks, [table.place(entry.row) for entry in entries], alone, remarks)


def code_page_remarks(path: Path, names: Iterable[str]) -> list[str]:
    """For a file whose code page was guessed. None are needed if the names read alike in all."""
    accented = [name for name in names if not name.isascii()]
    remark = (
        f"CHECK: {path.name} does not say which code page it is in. If the names {listing(accented)} look wrong, "
        "save it in UTF-8."
    )
    return [remark] if accented else []


def draft_from_sheet(path: Path, states_path: Path, is_gravity: bool) -> Draft:
    sheet = read_tank_sheet(path)
    for tank, place in zip(sheet.tanks, sheet.places, strict=True):
        if tank.daily_demand_m3 is None:
            remedy = 'Give it in a "daily_demand_m3" column, or give a "population".'
            raise InputError(place, f'the demand of "{tank.id}" is not given', remedy)
    taken = {id_key(tank.id) for tank in sheet.tanks}
    pump = next(name for count in range(1, MAX_TANKS + 2) if id_key(name := f"P{count}") not in taken)
    if not is_gravity:
        sheet.assumptions.append(f"One pump, {pump}, feeds every tank (--gravity says none).")
    return draft_from_tanks(path.stem, sheet, [] if is_gravity else [pump], states_path)


def draft_from_tanks(name: str, sheet: TankSheet, pumps: list[str], states_path: Path) -> Draft:
    if all(lps is not None and (not pumps or kw is not None) for lps, kw in sheet.alone):
        remark = (
            f"The inflows are with one valve open, so plans fill one tank at a time until {states_path.name} has "
            "rows for several together. `tankwise survey` measures those."
        )
    else:
        remark = (
            f"TO DO: fill in the empty cells of {states_path.name} with measured values, and add a row for each other "
            "set of valves that you measure; or let `tankwise survey` write it."
        )
    states = _states_text(sheet, pumps)
    return Draft(name, sheet.tanks, pumps, "table", states_path, states, [*sheet.assumptions, remark])


def _entries(table: Table, remarks: list[str]) -> list[_Entry]:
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
        entries.append(_Entry(row, own_name, own_village, kind, {}))
    used = {*naming, *(column for key in QUANTITIES for column in _read_quantity(table, entries, key, remarks))}
    if unused := [f'"{heading}"' for column, heading in enumerate(table.header) if heading and column not in used]:
        remarks.append(f"These columns are not used: {listing(unused)}.")
    _fill_down_villages(entries)
    return entries


def _fill_down_villages(entries: list[_Entry]) -> None:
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


def _read_quantity(table: Table, entries: list[_Entry], key: str, remarks: list[str]) -> list[int]:
    """Each row takes it from the likeliest column that it fills. Returns the columns that may give it."""
    columns, usual_unit = find_columns(table, key), QUANTITIES[key].usual_unit
    sources: dict[_Entry, str] = {}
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


def _without_reservoirs(entries: list[_Entry], remarks: list[str]) -> list[_Entry]:
    """An MBR or a sump feeds other tanks, and any demand on its row is usually theirs."""
    marked = [entry for entry in entries if _FEEDS_OTHERS.search(f"{entry.name or entry.village} {entry.kind}")]
    tanks = [entry for entry in entries if entry not in marked]
    left_out, kept = list[_Entry](), list[_Entry]()
    for entry in marked:
        neighbours = [tank for tank in tanks if entry.village and id_key(tank.village) == id_key(entry.village)]
        if neighbours and not any(tank.needs for tank in neighbours):
            neighbours[0].values |= {key: entry.values[key] for key in (*_NEEDS, "lpcd") if key in entry.values}
        is_theirs = any(tank.needs == entry.needs for tank in neighbours) or any(
            math.isclose(value, sum(tank.values.get(key, 0) for tank in tanks), rel_tol=0.02)
            for key, value in entry.needs.items()
            if len(tanks) > 1
        )
        (left_out if is_theirs or not any(entry.needs.values()) else kept).append(entry)
    for group, sentence in (
        (left_out, "CHECK: left out, as feeding other tanks: {}. To plan its level too, add it under [[reservoirs]]."),
        (kept, "CHECK: taken as a village's tank, since it has a demand: {}. If it feeds the others, remove that."),
    ):
        if group:
            remarks.append(sentence.format(listing(one.name or f"{one.village} {one.kind}".strip() for one in group)))
    return [entry for entry in entries if entry not in left_out]


def _by_village(entries: list[_Entry], remarks: list[str]) -> list[_Entry]:
    """With each village's needs shared out, and without any row that only heads its village's tanks."""
    villages, headings = defaultdict(list), []
    for entry in entries:
        if entry.village:
            villages[id_key(entry.village)].append(entry)
    for first, *rest in villages.values():
        is_heading = not (first.name or first.kind or "capacity_m3" in first.values)
        if is_heading and rest and all(entry.name and "capacity_m3" in entry.values for entry in rest):
            headings.append(first)
            if not any(entry.needs for entry in rest):
                rest[0].values = first.values | rest[0].values
        if len(tanks := rest if first in headings else [first, *rest]) > 1:
            _share_needs(tanks, remarks)
    return [entry for entry in entries if entry not in headings]


def _share_needs(entries: list[_Entry], remarks: list[str]) -> None:
    """Among one village's tanks, where its demand or population is given once, or its population on every row."""
    given, village = [entry for entry in entries if entry.needs], entries[0].village
    if not given or any(entry.needs != given[0].needs for entry in given) or 1 < len(given) < len(entries):
        return
    needs = given[0].needs
    if len(given) > 1 and "population" not in needs:
        remarks.append(f"CHECK: the tanks of {village} have the same demand, which is taken as each one's own.")
        return
    sizes = [entry.values.get("capacity_m3", 0) for entry in entries]
    weights = sizes if all(sizes) else [1] * len(entries)
    for entry, weight in zip(entries, weights, strict=True):
        entry.values |= {key: value * weight / sum(weights) for key, value in needs.items()}
        if "lpcd" in given[0].values:
            entry.values.setdefault("lpcd", given[0].values["lpcd"])
    remarks.append(
        f"CHECK: the {'population' if 'population' in needs else 'demand'} of {village} is taken as the whole "
        f"village's, and shared {'by capacity' if all(sizes) else 'equally'} among its {len(entries)} tanks."
    )


def _ids(table: Table, entries: list[_Entry], remarks: list[str]) -> list[str]:
    """A tank's own name; with its village's before it if another has that name; or else its village's and a number."""
    names = Counter(id_key(entry.name) for entry in entries)
    villages = Counter(id_key(entry.village) for entry in entries if not entry.name)
    numbers, ids, numbered = Counter[str](), dict[str, str](), []
    for entry in entries:
        name = entry.name or entry.village
        if entry.name and names[id_key(name)] > 1:
            name = f"{entry.village} {name}"
        elif not entry.name and name and villages[id_key(name)] > 1:
            numbered.append(name)
            numbers[id_key(name)] += 1
            name = f"{name} {numbers[id_key(name)]}"
        try:
            name = checked_id(name)
        except ValueError as error:
            cause, _, remedy = str(error).partition(". ")
            raise InputError(table.place(entry.row), cause, remedy) from None
        if id_key(name) in ids:
            raise InputError(table.place(entry.row), f'"{name}" is listed twice', "Give each tank its own name.")
        ids[id_key(name)] = name
    if numbered:
        remarks.append(f"CHECK: each row of {listing(numbered)} is taken as a tank of its own, numbered from the top.")
    return list(ids.values())


def _tank(name: str, entry: _Entry) -> DraftTank:
    tank = DraftTank(name, entry.values.get("capacity_m3"), entry.values.get("daily_demand_m3"))
    tank.population, tank.priority = (
        round(entry.values[key]) if key in entry.values else None for key in ("population", "priority")
    )
    return tank


def _is_implausible(tank: DraftTank) -> bool:
    """Far enough out to suggest litres for m3, or the reverse."""
    if not (daily_m3 := tank.daily_demand_m3):
        return False
    days = (tank.capacity_m3 or daily_m3) / daily_m3
    litres_each = 1000 * daily_m3 / tank.population if tank.population else LITRES_PER_PERSON
    return not (0.03 < days < 30 and 5 < litres_each < 1000)


def _states_text(sheet: TankSheet, pumps: list[str]) -> str:
    """A row for each tank alone, with empty cells for what has not been measured."""
    rows: list[list[object]] = [["on", "power_kw", *(f"{tank.id}_lps" for tank in sheet.tanks)]]
    for tank, (lps, kw) in zip(sheet.tanks, sheet.alone, strict=True):
        values = [kw if pumps else 0, *(lps if other is tank else 0 for other in sheet.tanks)]
        rows.append([" ".join([*pumps, tank.id]), *("" if value is None else f"{value:.6g}" for value in values)])
    return csv_text(rows)
