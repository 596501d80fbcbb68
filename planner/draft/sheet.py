"""A draft from a spreadsheet of tanks."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from planner.draft.draft import Draft, DraftTank
from planner.draft.sheet_columns import (
    OTHER_NAME_HEADINGS,
    TANK_HEADINGS,
    VILLAGE_HEADINGS,
)
from planner.draft.sheet_rows import Entry, read_entries
from planner.draft.sheet_villages import by_village, tank_ids, without_reservoirs
from planner.scheme.form import MAX_TANKS
from planner.scheme.grid import MAX_TABLE_BYTES
from planner.scheme.names import id_key
from planner.scheme.table import csv_text, read_table
from userfiles.errors import InputError
from userfiles.text import is_in_code_page, read_bytes
from userfiles.words import listing

TEMPLATE = "tank,capacity_m3,daily_demand_m3,population,inflow_lps,power_kw,priority\n"
LITRES_PER_PERSON = 55  # a day, the norm for rural India


@dataclass
class TankSheet:
    tanks: list[DraftTank]
    places: list[str]
    alone: list[tuple[float | None, float | None]]
    """Each tank's inflow in L/s and the power in kW while only its valve is open."""
    assumptions: list[str]


def read_tank_sheet(path: Path) -> TankSheet:
    table = read_table(path, (*TANK_HEADINGS, *VILLAGE_HEADINGS, *OTHER_NAME_HEADINGS))
    remarks: list[str] = []
    entries = without_reservoirs(read_entries(table, remarks), remarks)
    if not entries:
        raise InputError(path, "it lists no tank that people draw from", "Add a row for each village's tank.")
    entries = by_village(entries, remarks)
    tanks = [_tank(name, entry) for name, entry in zip(tank_ids(table, entries, remarks), entries, strict=True)]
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


def _tank(name: str, entry: Entry) -> DraftTank:
    tank = DraftTank(name, entry.values.get("capacity_m3"), entry.values.get("daily_demand_m3"), control=entry.control)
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
