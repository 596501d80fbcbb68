"""A draft from a spreadsheet of tanks."""

from dataclasses import dataclass
from pathlib import Path

from planner.draft.draft import Draft, DraftTank
from planner.scheme.form import MAX_FLOW_LPS, MAX_POPULATION, MAX_POWER_KW, MAX_PRIORITY, MAX_TANKS, MAX_VOLUME_M3
from planner.scheme.grid import MAX_TABLE_BYTES
from planner.scheme.levels import TANK_COLUMNS
from planner.scheme.names import checked_id, id_key
from planner.scheme.table import Row, Table, csv_text, read_table
from planner.scheme.units import FLOW_LPS, POWER_KW, VOLUME_M3
from userfiles.errors import InputError
from userfiles.text import is_in_code_page, read_bytes
from userfiles.words import listing

TEMPLATE = "tank,capacity_m3,daily_demand_m3,population,inflow_lps,power_kw,priority\n"
LITRES_PER_PERSON = 55  # a day, the norm for rural India

_DAILY_M3 = {**{unit: lps * 86.4 for unit, lps in FLOW_LPS.items()}, **VOLUME_M3}
# Each quantity: its column's names, its units, the unit taken when there is none, and its range.
_QUANTITIES = {
    "capacity_m3": (("capacity", "tank capacity", "storage", "size", "volume"), VOLUME_M3, "m3", 1e-6, MAX_VOLUME_M3),
    "daily_demand_m3": (
        ("daily demand", "demand", "demand per day", "water demand"),
        _DAILY_M3,
        "m3",
        0,
        MAX_VOLUME_M3,
    ),
    "inflow_lps": (("inflow", "flow", "fill rate"), FLOW_LPS, "L/s", 0, MAX_FLOW_LPS),
    "power_kw": (("power", "pump power"), POWER_KW, "kW", 0, MAX_POWER_KW),
    "population": (("population", "people", "persons"), {}, "", 0, MAX_POPULATION),
    "priority": (("priority",), {}, "", -MAX_PRIORITY, MAX_PRIORITY),
}


@dataclass
class TankSheet:
    tanks: list[DraftTank]
    places: list[str]
    alone: list[tuple[float | None, float | None]]
    """Each tank's inflow in L/s and the power in kW while only its valve is open."""
    assumptions: list[str]


def read_tank_sheet(path: Path) -> TankSheet:
    table = read_table(path, TANK_COLUMNS)
    if (id_column := table.column(*TANK_COLUMNS)) is None:
        raise table.missing("tank")
    rows = [row for row in table.rows if not table.is_footer(row)]
    if not 0 < len(rows) <= MAX_TANKS:
        raise InputError(path, f"it lists {len(rows):,} tanks", f"Give a row for each of 1 to {MAX_TANKS} tanks.")
    sheet = TankSheet([], [table.place(row) for row in rows], [], [])
    values = {key: _column(table, rows, key, sheet.assumptions) for key in _QUANTITIES}
    sheet.alone = list(zip(values["inflow_lps"], values["power_kw"], strict=True))
    used = {
        id_column,
        *(found[0] for names, units, *_ in _QUANTITIES.values() if (found := table.measure(names, units))),
    }
    if unused := [f'"{heading}"' for column, heading in enumerate(table.header) if heading and column not in used]:
        sheet.assumptions.append(f"These columns are not used: {listing(unused)}.")
    by_people = []
    for index, name in enumerate(_ids(table, rows, id_column)):
        tank = DraftTank(name, values["capacity_m3"][index], values["daily_demand_m3"][index])
        tank.population, tank.priority = (
            None if (value := values[key][index]) is None else round(value) for key in ("population", "priority")
        )
        if tank.daily_demand_m3 is None and tank.population is not None:
            tank.daily_demand_m3 = tank.population * LITRES_PER_PERSON / 1000
            by_people.append(name)
        sheet.tanks.append(tank)
    if by_people:
        sheet.assumptions.append(f"The demand of {listing(by_people)} is {LITRES_PER_PERSON} litres a person a day.")
    accented = [tank.id for tank in sheet.tanks if not tank.id.isascii()]
    if accented and table.separator and is_in_code_page(read_bytes(path, MAX_TABLE_BYTES)):
        sheet.assumptions.append(
            f"CHECK: {path.name} does not say which code page it is in. If the names {listing(accented)} look wrong, "
            "save it as CSV UTF-8 or xlsx."
        )
    return sheet


def draft_from_sheet(path: Path, states_path: Path, is_gravity: bool) -> Draft:
    sheet = read_tank_sheet(path)
    for tank, place in zip(sheet.tanks, sheet.places, strict=True):
        if tank.daily_demand_m3 is None:
            remedy = 'Give it in a "daily_demand_m3" column, or give a "population".'
            raise InputError(place, f'the demand of "{tank.id}" is not given', remedy)
    taken = {id_key(tank.id) for tank in sheet.tanks}
    pump = next(name for count in range(1, MAX_TANKS + 2) if id_key(name := f"P{count}") not in taken)
    pumps = [] if is_gravity else [pump]
    assumptions = [
        *sheet.assumptions,
        *(f"One pump, {pump}, feeds every tank (--gravity says none)." for pump in pumps),
    ]
    draft = Draft(path.stem, sheet.tanks, pumps, "table", states_path, _states_text(sheet, pumps), assumptions)
    if all(lps is not None and (is_gravity or kw is not None) for lps, kw in sheet.alone):
        assumptions.append(
            f"The inflows are with one valve open, so plans fill one tank at a time until {states_path.name} has "
            "rows for several together. `tankwise survey` measures those."
        )
    else:
        assumptions.append(
            f"TO DO: fill in the empty cells of {states_path.name} with measured values, and add a row for each other "
            "set of valves that you measure; or let `tankwise survey` write it."
        )
    return draft


def _ids(table: Table, rows: list[Row], column: int) -> list[str]:
    ids: dict[str, str] = {}
    for row in rows:
        try:
            name = checked_id(table.text(row, column))
        except ValueError as error:
            cause, _, remedy = str(error).partition(". ")
            raise InputError(table.place(row, column), cause, remedy) from None
        if id_key(name) in ids:
            raise InputError(table.place(row, column), f'"{name}" is listed twice', "Give each tank its own name.")
        ids[id_key(name)] = name
    return list(ids.values())


def _column(table: Table, rows: list[Row], key: str, assumptions: list[str]) -> list[float | None]:
    names, units, usual_unit, least, most = _QUANTITIES[key]
    found = table.measure(names, units)
    if found is None:
        return [None] * len(rows)
    column, factor = found[0], found[1] or 1.0
    if usual_unit and found[1] is None:
        assumptions.append(f'The column "{table.header[column]}" names no unit, and is taken to be in {usual_unit}.')
    values = (table.optional_number(row, column, least / factor, most / factor) for row in rows)
    return [None if value is None else value * factor for value in values]


def _states_text(sheet: TankSheet, pumps: list[str]) -> str:
    """A row for each tank alone, with empty cells for what has not been measured."""
    rows: list[list[object]] = [["on", "power_kw", *(f"{tank.id}_lps" for tank in sheet.tanks)]]
    for tank, (lps, kw) in zip(sheet.tanks, sheet.alone, strict=True):
        values = [kw if pumps else 0, *(lps if other is tank else 0 for other in sheet.tanks)]
        rows.append([" ".join([*pumps, tank.id]), *("" if value is None else f"{value:.6g}" for value in values)])
    return csv_text(rows)
