"""What the columns of a list of tanks mean, under the headings that engineers give them."""

import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import NamedTuple

from planner.scheme.form import MAX_FLOW_LPS, MAX_POPULATION, MAX_POWER_KW, MAX_PRIORITY, MAX_VOLUME_M3
from planner.scheme.table import Row, Table
from planner.scheme.units import FLOW_LPS, POWER_KW, VOLUME_M3, fold, split_unit
from userfiles.errors import InputError

_ELEVATED = ("esr", "oht", "ohsr", "ohr", "elsr", "overhead tank", "over head tank")
_GROUND = ("gsr", "glsr", "glr")
TANK_KINDS = (*_ELEVATED, *_GROUND, "reservoir")
_NAMED = ("{} name", "name of {}", "name of the {}")
TANK_HEADINGS = (
    *("tank", "tank id"),
    *(
        form.format(kind)
        for form in (*_NAMED, "{} id", "{} location", "location of {}")
        for kind in ("tank", *TANK_KINDS, *(f"{one}/{other}" for one in TANK_KINDS for other in (*TANK_KINDS, "mbr")))
    ),
)
VILLAGE_HEADINGS = tuple(
    form.format(place)
    for place in ("habitation", "hamlet", "village/habitation", "village")
    for form in ("{}", *_NAMED)
)
OTHER_NAME_HEADINGS = ("name", "id", *TANK_KINDS, "location")
_STRUCTURES = ("tank", "reservoir", "structure", "storage")
TYPE_HEADINGS = ("type", *(form.format(kind) for kind in _STRUCTURES for form in ("{} type", "type of {}")))
CONTROL_HEADINGS = ("control", "valve control", "inlet control", "valve operation", "mode of operation")
CONTROL_WORDS = {"float": r"\bfloat", "radio": r"\b(radio|lora)", "hand": r"\b(hand|manual)", "node": r"\b(node|motor)"}

_PRESENT = r"present|current|existing|base"
_QUALIFIERS = re.compile(
    rf"\b({'|'.join(TANK_KINDS)}|tank|{_PRESENT}|proposed|design|projected|intermediate|ultimate|census|year|stage"
    r"|(19|20)\d\d|total|gross|net|water|daily|per day|served|covered"
    r"|village|habitation|as per|of|the|in|for|no|nos)s?\b"
)
_RATE = r"(?i)(@|\bat)?\s*\d+\s*lpcd"
_LPCD = dict.fromkeys(("lpcd", "lcd", "lppd", "lcapitaday", "litrespercapitaperday"), 1.0)
_DAILY_M3 = {**{unit: lps * 86.4 for unit, lps in FLOW_LPS.items()}, **VOLUME_M3}


class Quantity(NamedTuple):
    names: tuple[str, ...]
    units: Mapping[str, float]
    usual_unit: str
    """Taken when the heading names none."""
    least: float
    most: float


QUANTITIES = {
    "lpcd": Quantity(
        tuple(f"per capita {what}" for what in ("demand", "supply", "requirement")), _LPCD | {"l": 1.0}, "", 1, 1000
    ),
    "capacity_m3": Quantity(
        ("capacity", "storage", "size", "volume", "storage capacity", "cap"), VOLUME_M3, "m3", 1e-6, MAX_VOLUME_M3
    ),
    "daily_demand_m3": Quantity(("demand", "requirement"), _DAILY_M3, "m3", 0, MAX_VOLUME_M3),
    "inflow_lps": Quantity(("inflow", "flow", "fill rate"), FLOW_LPS, "L/s", 0, MAX_FLOW_LPS),
    "power_kw": Quantity(("power", "pump power"), POWER_KW, "kW", 0, MAX_POWER_KW),
    "population": Quantity(("population", "people", "persons", "pop", "popn"), {}, "", 0, MAX_POPULATION),
    "priority": Quantity(("priority",), {}, "", -MAX_PRIORITY, MAX_PRIORITY),
}


class Column(NamedTuple):
    index_in_row: int
    factor: float | None
    """None if the heading names no unit."""


def find_columns(table: Table, key: str) -> list[Column]:
    """Those that give this quantity, with the likeliest to hold for today first."""
    found = [
        Column(index, reading[0]) for index, heading in enumerate(table.header) if (reading := _reading(heading, key))
    ]
    stems = [fold(split_unit(table.header[column.index_in_row], QUANTITIES[key].units)[0]) for column in found]
    if twice := next((stem for stem in stems if stems.count(stem) > 1), None):
        raise InputError(table.place(), f'{stems.count(twice)} columns are named "{twice}"', "Keep one of them.")
    return sorted(found, key=lambda column: _rank(table.header[column.index_in_row]))


def cell_value(table: Table, row: Row, column: Column, key: str, may_be_zero: bool) -> tuple[float | None, bool]:
    """In our unit, and whether the file names its own: in the cell, as in "50 KL", or else in the heading."""
    quantity, index, factor = QUANTITIES[key], *column
    text = table.text(row, index)
    if text.casefold() == "nil":
        return None, True
    if (parts := re.fullmatch(r"([\d.,]+) ?(\D.*)", text)) and fold(parts[2]) in quantity.units:
        row = Row(row.line, (*row.cells[:index], parts[1], *row.cells[index + 1 :]))
        factor = quantity.units[fold(parts[2])]
    scale = factor or 1.0
    value = table.optional_number(
        row, index, min(quantity.least, 0 if may_be_zero else 1) / scale, quantity.most / scale
    )
    return None if value is None else value * scale, value is None or factor is not None


def _reading(heading: str, key: str) -> tuple[float | None] | None:
    """The unit's factor, if the heading is one of this quantity's."""
    names, units = QUANTITIES[key][:2]
    heading = re.sub(_RATE, " ", heading)  # as in "Demand @ 55 lpcd (KLD)"
    if key == "lpcd" and re.search(r"(?i)(?<![a-z])lpcd(?![a-z])", heading):
        return (1.0,)
    stem, factor = split_unit(re.sub(r"\(?\b(19|20)\d\d\b\)?", " ", heading).strip(" -"), units)
    words = re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", stem)).casefold()
    core = fold(_QUALIFIERS.sub(" ", words))
    is_kind_alone = key == "capacity_m3" and factor and not core and re.search("|".join(("tank", *TANK_KINDS)), words)
    is_named = any(fold(name) in (core, fold(stem).removeprefix("daily").removeprefix("tank")) for name in names)
    return (factor,) if is_kind_alone or is_named else None


def _rank(heading: str) -> tuple[bool, bool, int, bool]:
    """A figure for now comes before a past one, and that before a forecast. Taps draw on the higher tank."""
    words = heading.casefold().replace("_", " ")
    year, now = re.search(r"\b(19|20)\d\d\b", words), datetime.now(UTC).year
    is_present = bool(re.search(_PRESENT, words))
    age = now - int(year[0]) if year and not is_present else 0
    is_forecast = age < 0 or bool(re.search("proposed|design|projected|intermediate|ultimate", words))
    return is_forecast, "census" in words and not year, abs(age), any(kind in words for kind in _GROUND)
