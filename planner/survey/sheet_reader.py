"""Filled-in field sheets, read back as measurements."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from planner.flows.learned.measurement import Measurement, carries_water
from planner.scheme.form import MAX_FLOW_LPS, MAX_POWER_KW
from planner.scheme.model import Scheme, Tank
from planner.scheme.names import Ids
from planner.scheme.table import Row, read_table
from planner.scheme.units import FLOW_LPS, POWER_KW, fold
from userfiles.errors import InputError, suggest

MAX_TRIALS = 2000
_DEPTH_ERROR_M = 0.007  # of one reading of a dipstick or a gauge board
_DRAW_CHANGE = 0.15  # between the rest and the run
_METER_ERROR = 0.02
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048}
_MINUTES = {"minutes": 1.0, "min": 1.0, "mins": 1.0, "s": 1 / 60, "seconds": 1 / 60, "h": 60.0, "hours": 60.0}
_QUANTITIES: Mapping[str, tuple[Mapping[str, float], float]] = {
    **dict.fromkeys(("full_depth", "depth_before", "depth_start", "depth_end"), (_METRES, 100.0)),
    **dict.fromkeys(("rest", "run"), (_MINUTES, 1440.0)),
    "meter": (FLOW_LPS, MAX_FLOW_LPS),
    "power": (POWER_KW, MAX_POWER_KW),
}
_SHUT, _OPEN = ("shut", "closed", "close", "off"), ("open", "opened", "on", "")


class Trial(NamedTuple):
    place: str
    measurement: Measurement


def read_sheets(paths: Sequence[Path], scheme: Scheme) -> list[Trial]:
    """A trial with no readings has not been run yet, and is left out."""
    sheets = [_Sheet(path, scheme) for path in paths]
    full_depths_m: dict[str, float] = {}
    for sheet in sheets:
        sheet.add_full_depths(full_depths_m)
    trials = [trial for sheet in sheets for trial in sheet.trials(full_depths_m)]
    if not trials:
        raise InputError(paths[0], "no trial has any readings", "Fill in the depths or the meters, and save the sheet.")
    if len(trials) > MAX_TRIALS:
        raise InputError(paths[-1], f"there are more than {MAX_TRIALS:,} trials", "Keep the most useful ones.")
    return trials


class _Sheet:
    def __init__(self, path: Path, scheme: Scheme) -> None:
        self._scheme, devices = scheme, (*scheme.pump_ids, *scheme.tank_ids)
        self._table = table = read_table(path, ("trial", "device"), devices)
        self._columns = {
            name: found for name, (units, _) in _QUANTITIES.items() if (found := table.measure([name], units))
        }
        self._outlet = table.column("outlet")
        trial_column, device_column = table.column("trial"), table.column("device", "tank")
        if trial_column is None or device_column is None:
            raise table.missing("trial" if trial_column is None else "device")
        used = {trial_column, device_column, self._outlet, *(column for column, _ in self._columns.values())}
        for column, heading in enumerate(table.header):
            if column not in used and heading.casefold().replace(" ", "_").startswith(tuple(_QUANTITIES)):
                remedy = "Keep the headings as the sheet had them."
                raise InputError(table.place(), f'the column "{heading}" is not understood', remedy)
        self._rows: dict[str, dict[str, Row]] = {}
        ids, trial = Ids(devices), ""
        for row in table.rows:
            if table.is_footer(row):
                continue
            name, trial = table.text(row, device_column), table.text(row, trial_column) or trial  # or a merged cell
            if not trial:
                raise InputError(table.place(row, trial_column), "the trial's number is missing", "Fill it in.")
            if (device := ids.find(name)) is None:
                cause = f'the scheme has no pump or tank "{name[:80]}"'
                raise InputError(table.place(row, device_column), cause, suggest(name[:80], devices))
            if self._rows.setdefault(trial, {}).setdefault(device, row) is not row:
                remedy = "Give a repeat of the trial a number of its own."
                raise InputError(table.place(row), f'trial {trial} lists "{device}" twice', remedy)

    def add_full_depths(self, full_depths_m: dict[str, float]) -> None:
        for device, row in (entry for rows in self._rows.values() for entry in rows.items()):
            depth_m = self._optional(row, "full_depth")
            if depth_m and not math.isclose(full_depths_m.setdefault(device, depth_m), depth_m, rel_tol=0.01):
                cause = f'"{device}" was given as {full_depths_m[device]:g} m deep before, and as {depth_m:g} m here'
                raise InputError(self._place(row, "full_depth"), cause, "Keep the right one.")

    def trials(self, full_depths_m: Mapping[str, float]) -> list[Trial]:
        return [
            Trial(f"{self._table.path}, trial {trial}", self._measurement(trial, rows, full_depths_m))
            for trial, rows in self._rows.items()
            if any(
                self._optional(row, name) is not None
                for row in rows.values()
                for name in ("depth_start", "depth_end", "meter", "power")
            )
        ]

    def _measurement(self, trial: str, rows: Mapping[str, Row], full_depths_m: Mapping[str, float]) -> Measurement:
        on = frozenset(rows)
        if not carries_water(self._scheme, on):
            place = self._table.place(next(iter(rows.values())))
            raise InputError(place, f"trial {trial} lacks a pump or a tank", "Give a row to each one that was on.")
        tanks = [tank for tank in self._scheme.tanks if tank.id in on]
        flows = {tank.id: self._inflow_lps(rows[tank.id], tank, full_depths_m.get(tank.id)) for tank in tanks}
        powers_kw = [self._optional(rows[pump], "power") for pump in self._scheme.pump_ids if pump in on]
        min_error_lps = 0.002 * max(lps for lps, _ in flows.values())
        return Measurement(
            on=on,
            inflow_lps={tank: lps for tank, (lps, _) in flows.items()},
            error_lps={tank: max(error, min_error_lps, 1e-9) for tank, (_, error) in flows.items()},
            power_kw=sum(filter(None, powers_kw)) if powers_kw and all(powers_kw) else None,
        )

    def _inflow_lps(self, row: Row, tank: Tank, full_depth_m: float | None) -> tuple[float, float]:
        """With its standard error. The tank's sides are taken to be straight."""
        if (meter_lps := self._optional(row, "meter")) is not None:
            return meter_lps, _METER_ERROR * meter_lps
        remedy = "Fill it in, or give the meter's flow, or clear the whole trial's readings."
        start_m, end_m, run_min = (self._needed(row, name, remedy) for name in ("depth_start", "depth_end", "run"))
        if full_depth_m is None:
            cause = f'no row gives the depth of "{tank.id}" when full'
            raise InputError(self._place(row, "full_depth"), cause, "Fill it in on any of that tank's rows.")
        before_m, rest_min = start_m, math.inf
        if self._is_outlet_open(row):
            remedy = 'Fill it in, or write "shut" under "outlet" if nothing could be drawn.'
            before_m, rest_min = (self._needed(row, name, remedy) for name in ("depth_before", "rest"))
        for name, depth_m in (("depth_before", before_m), ("depth_start", start_m), ("depth_end", end_m)):
            if depth_m > 1.1 * full_depth_m:
                cause = f"{depth_m:g} m is above the full depth of {full_depth_m:g} m"
                raise InputError(self._place(row, name), cause, "Check the reading and its unit.")
        draw = (before_m - start_m) / rest_min  # all in metres a minute
        rise = (end_m - start_m) / run_min + draw
        reading_error = _DEPTH_ERROR_M * math.hypot(1 / run_min, 1 / run_min + 1 / rest_min, 1 / rest_min)
        error = math.hypot(reading_error, _DRAW_CHANGE * draw)
        if rise < -4 * error:
            cause = f'these depths mean that water ran backwards out of "{tank.id}"'
            raise InputError(self._table.place(row), cause, "Give the depth of the water, not the distance down to it.")
        lps = tank.capacity_m3 / full_depth_m * 1000 / 60
        return rise * lps, error * lps

    def _is_outlet_open(self, row: Row) -> bool:
        text = "" if self._outlet is None else self._table.text(row, self._outlet)
        if fold(text) not in (*_SHUT, *_OPEN):
            raise InputError(
                self._table.place(row, self._outlet), f'"{text[:40]}" will not do', 'Write "open" or "shut".'
            )
        return fold(text) in _OPEN

    def _optional(self, row: Row, name: str) -> float | None:
        if name not in self._columns:
            return None
        column, factor = self._columns[name]
        value = self._table.optional_number(row, column, 0, _QUANTITIES[name][1] / (factor or 1))
        return None if value is None else value * (factor or 1)

    def _needed(self, row: Row, name: str, remedy: str) -> float:
        if name not in self._columns:
            raise self._table.missing(name)
        value = self._optional(row, name)
        if value is None or (name in ("run", "rest") and value < 0.01):
            raise InputError(
                self._place(row, name), "the reading is missing" if value is None else "the time is 0", remedy
            )
        return value

    def _place(self, row: Row, name: str) -> str:
        return self._table.place(row, self._columns[name][0] if name in self._columns else None)
