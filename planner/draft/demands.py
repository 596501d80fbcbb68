"""A table of draws: a row for each tank, with its name and then its draw in each step of a day. It needs no header."""

import math
from collections.abc import Collection
from pathlib import Path

import numpy as np

from planner.arrays import Floats
from planner.draft.draft import Draft
from planner.scheme.form import MAX_FLOW_LPS, MAX_PATTERN_STEPS
from planner.scheme.grid import Row, read_grids
from planner.scheme.names import Ids
from planner.scheme.numbers import readings
from planner.scheme.table import Table
from planner.scheme.units import FLOW_LPS, fold
from userfiles.errors import InputError, suggest
from userfiles.words import listing

_MIN_STEPS = 12  # a table of tanks has fewer columns of numbers
_LIKELY_UNITS = ("L/s", "m3/h", "L/min")
_MAX_DISAGREEMENT = 1.5


def read_draws(path: Path, tanks: Collection[str], others: Collection[str]) -> dict[str, Floats] | None:
    """In the file's unit; None when it is not such a table. A row may also be for one of the `others`."""
    ids = Ids([*tanks, *others])
    tables = (_as_table(path, list(grid.rows), grid.separator, grid.sheet) for grid in read_grids(path, tanks))
    table = max(filter(None, tables), key=lambda table: len(_named(table, ids)), default=None)
    if table is None:
        return None
    if not _named(table, ids):
        remedy = f"Start each row with its tank's name: {listing(tanks, 3)}."
        raise InputError(path, "no row starts with the name of a tank in the network", remedy)
    first_line, draws = _named(table, ids)[0].line, dict[str, Floats]()
    for row in table.rows:
        if (name := ids.find(table.text(row, 0))) is None:
            if (row.line < first_line and not _has_draws(table, row)) or table.is_footer(row) or _numbers(row) < 2:
                continue
            cause = f'the network has no tank "{table.text(row, 0)[:80]}"'
            raise InputError(table.place(row), cause, suggest(table.text(row, 0)[:80], tanks))
        if name in draws:
            raise InputError(table.place(row), f'"{name}" has a second row', "Keep one of them.")
        steps = max(column for column, cell in enumerate(row.cells) if cell != "")
        draws[name] = np.array([table.number(row, column + 1, 0, MAX_FLOW_LPS) for column in range(steps)])
        usual = next((len(its) for tank, its in draws.items() if tank in tanks), 0)
        if name in tanks and (steps != usual or not steps or MAX_PATTERN_STEPS % steps):
            cause = f'"{name}" has {steps} draws, which ' + (
                f"is not the {usual} of the rows above" if steps != usual else "do not make equal steps of a day"
            )
            raise InputError(
                table.place(row), cause, "Give one for each hour, half hour or quarter hour from midnight."
            )
    return draws


def apply_draws(draft: Draft, path: Path, draws: dict[str, Floats], unit: str | None) -> None:
    tanks = [tank for tank in draft.tanks if tank.id in draws]
    if unit is None:
        unit = _unit_from(path, [(tank.daily_demand_m3, draws[tank.id]) for tank in tanks])
        draft.assumptions.append(f"{path.name} names no unit. In {unit} it agrees with the network's demands.")
    elif fold(unit) not in FLOW_LPS:
        raise InputError(
            "--draw-unit", f'"{unit[:40]}" is not a unit of flow', f"Give {', '.join(_LIKELY_UNITS)} or MLD."
        )
    for tank in tanks:
        its = draws[tank.id]
        tank.daily_demand_m3 = float(f"{its.mean() * FLOW_LPS[fold(unit)] * 86.4:.5g}")
        tank.pattern = tuple(np.round(its / its.mean(), 3).tolist()) if its.any() else None
    draft.assumptions.append(f"The draws in {path.name} start at midnight, and replace the network's.")
    if missing := [tank.id for tank in draft.tanks if tank.id not in draws]:
        draft.assumptions.append(f"CHECK: {path.name} has no row for {listing(missing)}.")
    if unused := [name for name, its in draws.items() if its.any() and all(tank.id != name for tank in tanks)]:
        draft.assumptions.append(f"CHECK: the draw from {listing(unused)} is left out, as only a tank has a demand.")


def _as_table(path: Path, rows: list[Row], separator: str, sheet: str) -> Table | None:
    if max(map(_numbers, rows[:50]), default=0) < _MIN_STEPS:
        return None
    width = max(len(row.cells) for row in rows)
    if width > MAX_PATTERN_STEPS + 50 or len(rows) > 2000:
        raise InputError(path, "it is too large for a day's draws", "Give a row for each tank, with one day in it.")
    blank = min(next(column for column, cell in enumerate(row.cells) if cell != "") for row in rows)
    padded = tuple(Row(row.line, (row.cells + ("",) * width)[blank:width]) for row in rows)
    return Table(path, tuple(str(column + 1) for column in range(blank, width)), 1, padded, separator, sheet)


def _numbers(row: Row) -> int:
    return sum(isinstance(cell, float) or (isinstance(cell, str) and bool(readings(cell))) for cell in row.cells)


def _named(table: Table, ids: Ids) -> list[Row]:
    return [row for row in table.rows if ids.find(table.text(row, 0))]


def _has_draws(table: Table, row: Row) -> bool:
    """A header has words, or numbers that only rise."""
    if _numbers(row) < _MIN_STEPS:
        return False
    values = [
        min(found.values()) for column in range(1, len(row.cells)) if (found := readings(table.text(row, column)))
    ]
    return bool((np.diff(values) <= 0).any())


def _unit_from(path: Path, known: list[tuple[float | None, Floats]]) -> str:
    """The one in which the draws add up to about the network's own demands."""
    network_m3, listed_m3 = (sum(m3 or 0 for m3, _ in known), sum(86.4 * its.mean() for m3, its in known if m3))
    for unit in _LIKELY_UNITS if network_m3 and listed_m3 else ():
        if abs(math.log(listed_m3 * FLOW_LPS[fold(unit)] / network_m3)) < math.log(_MAX_DISAGREEMENT):
            return unit
    cause = "it names no unit, and the network's demands do not show which it is"
    raise InputError(path, cause, "Give it, as in --draw-unit L/s or --draw-unit m3/h.")
