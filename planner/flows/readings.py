"""What the nodes reported, as arrays."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from planner.arrays import Bools, Floats
from planner.scheme.model import Scheme, State

LONGEST_SILENCE_S = 1200.0
"""Between samples further apart than this, a device's position is unknown."""


class Sample(NamedTuple):
    """None: not measured, or not trusted."""

    time_s: float
    device: str
    is_on: bool | None
    volume_m3: float | None = None
    flow_lps: float | None = None
    power_kw: float | None = None
    is_held: bool | None = None
    """It was wanted on, and its node kept it off."""
    is_by_eye: bool | None = None
    """A level read by eye; or the position of a device with no node, which is reported once and stands."""
    total_m3: float | None = None
    energy_kwh: float | None = None
    """Both as the meter's counter shows them."""
    is_from_sensor: bool | None = None
    """Another maker's, which knows nothing of the device's position."""


_COLUMNS = len(Sample._fields) - 1


class Series(NamedTuple):
    times_s: Floats
    values: Floats

    def between(self, start_s: float, end_s: float) -> "Series":
        first, last = np.searchsorted(self.times_s, [start_s, end_s])
        return Series(self.times_s[first:last], self.values[first:last])


class Interval(NamedTuple):
    start_s: float
    end_s: float
    on: State | None
    """None: some device's position is unknown."""


def joined(intervals: Iterable[Interval]) -> list[Interval]:
    """With neighbours of the same state made one."""
    whole: list[Interval] = []
    for one in intervals:
        whole.append(one._replace(start_s=whole.pop().start_s) if whole and whole[-1].on == one.on else one)
    return whole


@dataclass(frozen=True, eq=False)
class Telemetry:
    tables: Mapping[str, Floats]
    """By device, rows of a Sample's numbers in order of time, with NaN for None."""
    reported: Mapping[str, Mapping[float, bool]] = field(default_factory=dict)
    """The positions of devices with no node, by the time from which each stands. They are in no table."""

    @classmethod
    def from_samples(cls, samples: Iterable[Sample]) -> Self:
        return cls({}).extended(samples)

    def extended(self, samples: Iterable[Sample], keep_from_s: float = -np.inf) -> Self:
        """Samples may come late, twice or out of order; of two for one moment, the later to come counts."""
        rows: dict[str, list[tuple[float | None, ...]]] = {device: [] for device in self.tables}
        reported = {device: dict(positions) for device, positions in self.reported.items()}
        for sample in samples:
            if sample.is_by_eye and sample.is_on is not None:
                reported.setdefault(sample.device, {})[sample.time_s] = sample.is_on
                if sample.volume_m3 is None:
                    continue
            rows.setdefault(sample.device, []).append((sample.time_s, *sample[2:]))
        tables = {}
        for device, new in rows.items():
            table = np.vstack([self._table(device), np.array(new, float).reshape(-1, _COLUMNS)])[::-1]
            table = table[np.unique(table[:, 0], return_index=True)[1]]
            tables[device] = table[table[:, 0] >= keep_from_s]
        return type(self)(tables, reported)

    def without_probes(self, spans: Iterable[tuple[str, float, float]]) -> Self:
        """Without what each of these tanks' probes read from the first time to the second."""
        tables = dict(self.tables)
        for tank, from_s, to_s in spans:
            tables[tank] = table = tables.get(tank, self._table(tank)).copy()
            table[(table[:, 0] >= from_s) & (table[:, 0] < to_s) & (table[:, 6] != 1), 2] = np.nan
        return replace(self, tables=tables)

    @property
    def start_s(self) -> float | None:
        return min((float(table[0, 0]) for table in self.tables.values() if len(table)), default=None)

    @property
    def end_s(self) -> float | None:
        return max((float(table[-1, 0]) for table in self.tables.values() if len(table)), default=None)

    def count(self, start_s: float, end_s: float) -> int:
        """Of the samples from the first time up to the second."""
        read = sum(int(np.diff(np.searchsorted(table[:, 0], [start_s, end_s]))[0]) for table in self.tables.values())
        return read + sum(start_s <= time_s < end_s for its in self.reported.values() for time_s in its)

    def positions(self, device: str) -> Series:
        if device in self.reported:
            return Series(*np.array(sorted(self.reported[device].items()), float).T)
        return self._series(device, 1)

    def last_positions(self) -> dict[str, bool | None]:
        """By each node's latest reading, or as last reported."""
        own = {device: _positioned(table)[:, 1] for device, table in self.tables.items()}
        read = {device: None if np.isnan(its[-1]) else bool(its[-1]) for device, its in own.items() if len(its)}
        return read | {device: its[max(its)] for device, its in self.reported.items()}

    def volumes_m3(self, tank: str) -> Series:
        return self._series(tank, 2)

    def flows_lps(self, device: str) -> Series:
        return self._series(device, 3)

    def powers_kw(self, pump: str) -> Series:
        return self._series(pump, 4)

    def holds(self, device: str) -> Series:
        return self._series(device, 5)

    def counter_m3(self, device: str) -> Series:
        return self._series(device, 7)

    def counter_kwh(self, pump: str) -> Series:
        return self._series(pump, 8)

    def probed_m3(self, tank: str) -> Series:
        """The volumes that were not read by eye."""
        return self._series(tank, 2, self._table(tank)[:, 6] != 1)

    def by_eye_m3(self, tank: str) -> Series:
        return self._series(tank, 2, self._table(tank)[:, 6] == 1)

    def switchings(self, devices: Sequence[str], edges_s: Floats) -> tuple[Floats, Floats]:
        """The edges with each switching between them added, and by [stretch, device] 1, 0, or -1 for unknown."""
        changes = [
            self.positions(device) if device in self.reported else _changes(self._table(device), edges_s[-1])
            for device in devices
        ]
        cuts_s = np.unique(np.concatenate([edges_s, *(change.times_s for change in changes)]).clip(*edges_s[[0, -1]]))
        return cuts_s, np.column_stack(
            [np.append(values, -1)[np.searchsorted(times_s, cuts_s[:-1], "right") - 1] for times_s, values in changes]
        )

    def intervals(self, scheme: Scheme) -> list[Interval]:
        """The states that the devices were really in, from the first sample to the last."""
        devices = (*scheme.pump_ids, *scheme.tank_ids)
        tables = [self._table(device) for device in devices]
        if not all(len(table) for table in tables):
            return []
        ends_s = np.array([min(table[0, 0] for table in tables), max(table[-1, 0] for table in tables)])
        edges_s, positions = self.switchings(devices, ends_s)
        states = (None if (row < 0).any() else frozenset(compress(devices, row)) for row in positions)
        return joined(map(Interval, edges_s[:-1].tolist(), edges_s[1:].tolist(), states))

    def _table(self, device: str) -> Floats:
        return self.tables.get(device, np.empty((0, _COLUMNS)))

    def _series(self, device: str, column: int, rows: Bools | bool = True) -> Series:
        table = self._table(device)
        known = np.isfinite(table[:, column]) & rows
        return Series(table[known, 0], table[known, column])


def _positioned(table: Floats) -> Floats:
    """The rows in which no position means that it is unknown."""
    rows: Floats = table[(table[:, 6] != 1) & (table[:, 9] != 1)]
    return rows


def _changes(table: Floats, last_s: float) -> Series:
    """When a device's position became 1, 0, or -1 for unknown. A long silence is unknown from its start."""
    table = _positioned(table)
    is_unknown = np.isnan(table[:, 1]) | (np.diff(table[:, 0], append=last_s) > LONGEST_SILENCE_S)
    positions = np.where(is_unknown, -1.0, table[:, 1])
    changed = np.diff(positions, prepend=-1) != 0
    return Series(table[changed, 0], positions[changed])
