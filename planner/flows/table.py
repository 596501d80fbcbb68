"""Flows from a table of measured states: states.csv."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np

from planner.flows.base import StateFlow
from planner.scheme.form import MAX_FLOW_LPS, MAX_POWER_KW
from planner.scheme.model import ALL_OFF, Scheme, State
from planner.scheme.names import Ids
from planner.scheme.rating import parallel_power_kw
from planner.scheme.table import Row, Table, csv_text, read_table
from planner.scheme.units import FLOW_LPS, POWER_KW, split_unit, unit_splits
from userfiles.errors import InputError, suggest

MAX_STATES = 70_000
METER_NOISE = 0.02
"""Of a state's total flow: what a meter may show at a closed valve, or below zero, and be taken as 0."""

_ON_COLUMNS = ("on", "state", "open", "devices on")


class TableFlows:
    def __init__(self, scheme: Scheme, states: Mapping[State, StateFlow]) -> None:
        self._tank_ids, self._pump_ids = scheme.tank_ids, scheme.pump_ids
        self.states = {on: flow for on, flow in states.items() if on}
        self._listed = tuple(self.states)
        self._all_off = StateFlow(np.zeros(len(scheme.tanks)), 0.0)

    def listed_states(self) -> Sequence[State]:
        return self._listed

    def in_state(self, on: State) -> StateFlow:
        """Raises KeyError for a state that is not listed."""
        return self.states[on] if on else self._all_off

    @classmethod
    def read(cls, path: Path, scheme: Scheme) -> Self:
        """A state that was measured more than once gets the mean."""
        devices = scheme.pump_ids + scheme.tank_ids
        table = read_table(path, _ON_COLUMNS, devices)
        if len(table.rows) > MAX_STATES:
            raise InputError(path, f"it is past the limit of {MAX_STATES:,} states", "Keep the most useful ones.")
        reader = _StateReader(table, scheme)
        repeats: dict[State, list[StateFlow]] = {}
        for row in table.rows:
            if not table.is_footer(row):
                on = reader.state(row)
                repeats.setdefault(on, []).append(reader.flow(row, on))
        repeats.pop(ALL_OFF, None)
        if not repeats:
            raise InputError(path, "it lists no state", "Add a row for each combination that was measured.")
        return cls(scheme, {on: _mean(flows) for on, flows in repeats.items()})

    def to_csv(self) -> str:
        rows: list[list[object]] = [["on", "power_kw", *(f"{tank}_lps" for tank in self._tank_ids)]]
        for on, flow in self.states.items():
            names = " ".join(device for device in self._pump_ids + self._tank_ids if device in on)
            values = (float(f"{value:.6g}") or 0 for value in (flow.power_kw, *flow.inflow_lps))
            rows.append([names, *values])
        return csv_text(rows)


def _mean(flows: list[StateFlow]) -> StateFlow:
    if len(flows) == 1:
        return flows[0]
    return StateFlow(
        np.mean([one.inflow_lps for one in flows], axis=0), sum(one.power_kw for one in flows) / len(flows)
    )


class _StateReader:
    def __init__(self, table: Table, scheme: Scheme) -> None:
        self._table, self._scheme = table, scheme
        self._devices = scheme.pump_ids + scheme.tank_ids
        self._ids = Ids(self._devices)
        self._max_words = max(len(re.split("[ _]", device)) for device in self._devices)
        on_column = table.column(*_ON_COLUMNS)
        if on_column is None:
            raise table.missing("on")
        self._on_column = on_column
        self._power = table.measure(("power", "pump power"), POWER_KW)
        for heading in () if self._power else table.header:
            # Passing over it would make pumping look free.
            if re.match(r"(?i)pow|kw$", heading) and split_unit(heading, FLOW_LPS)[1] is None:
                raise InputError(table.place(), f'the column "{heading}" is not understood', 'Name it "power_kw".')
        self._inflows = self._inflow_columns()

    def _inflow_columns(self) -> list[tuple[int, float]]:
        table, found = self._table, dict[str, tuple[int, float]]()
        for column, heading in enumerate(table.header):
            named = ((self._tank_in(stem), factor) for stem, factor in unit_splits(heading, FLOW_LPS))
            tank, factor = next(((tank, factor) for tank, factor in named if tank), ("", 0.0))
            if tank and found.setdefault(tank, (column, factor))[0] != column:
                raise InputError(table.place(), f'two columns give the flow into "{tank}"', "Keep one of them.")
        for tank in self._scheme.tank_ids:
            if tank not in found:
                remedy = f'Name one "{tank}_lps", or give its unit as L/min, m3/h or MLD.'
                raise InputError(table.place(), f'no column gives the flow into "{tank}" with a known unit', remedy)
        return [found[tank] for tank in self._scheme.tank_ids]

    def _tank_in(self, stem: str) -> str | None:
        return self._ids.find(stem) or self._ids.find(re.sub(r"(?i)^(in)?flow[ _]|[ _](in)?flow$", "", stem))

    def state(self, row: Row) -> State:
        text = self._table.text(row, self._on_column)
        on, unknown = self._named(text.split())
        if unknown:
            on, unknown = self._named(re.sub(r"[,;+|&]", " ", text).split())
        if unknown and text.casefold() not in ("-", "none", "off", "all off"):
            cause = f'the scheme has no pump or tank "{unknown[:80]}"'
            raise InputError(self._table.place(row, self._on_column), cause, suggest(unknown[:80], self._devices))
        return frozenset(on)

    def _named(self, words: list[str]) -> tuple[list[str], str | None]:
        """The devices, and the first word that is none. An id may have spaces in it, so the longest match wins."""
        on, start = [], 0
        while start < len(words):
            for end in range(min(start + self._max_words, len(words)), start, -1):
                if device := self._ids.find(" ".join(words[start:end])):
                    on.append(device)
                    start = end
                    break
            else:
                return on, words[start]
        return on, None

    def flow(self, row: Row, on: State) -> StateFlow:
        table, tanks = self._table, self._scheme.tank_ids
        inflow_lps = [
            factor * self._value(row, column, tank in on, MAX_FLOW_LPS / factor)
            for tank, (column, factor) in zip(tanks, self._inflows, strict=True)
        ]
        noise_lps = METER_NOISE * sum(map(abs, inflow_lps))
        for index, (tank, lps) in enumerate(zip(tanks, inflow_lps, strict=True)):
            if lps and (lps < 0 or tank not in on):
                if abs(lps) > noise_lps:
                    place = table.place(row, self._inflows[index][0])
                    if lps < 0:
                        raise InputError(place, "the flow is negative", "Give the flow into the tank, or 0.")
                    cause = f'water flows into "{tank}", which this row does not list as on'
                    raise InputError(place, cause, 'Add the tank to the "on" cell, or make its flow 0.')
                inflow_lps[index] = 0.0
        return StateFlow(np.array(inflow_lps), self._power_kw(row, on, sum(inflow_lps)))

    def _power_kw(self, row: Row, on: State, flow_lps: float) -> float:
        """As measured; failing that, from the pumps' rated points."""
        running = [pump for pump in self._scheme.pumps if pump.id in on]
        ratings = [pump.rating for pump in running if pump.rating]
        is_rated, power_kw = len(ratings) == len(running), 0.0
        if self._power:
            power_kw = self._value(row, self._power[0], not is_rated, MAX_POWER_KW, least=0) * (self._power[1] or 1)
        return power_kw or (parallel_power_kw(ratings, flow_lps) if is_rated else 0.0)

    def _value(self, row: Row, column: int, is_needed: bool, most: float, least: float = -np.inf) -> float:
        if row.cells[column] == "0":  # most cells
            return 0.0
        read = self._table.number if is_needed else self._table.optional_number
        return read(row, column, least, most) or 0.0
