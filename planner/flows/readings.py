"""What the nodes reported, as arrays."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from planner.arrays import Floats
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


@dataclass(frozen=True, eq=False)
class Telemetry:
    tables: Mapping[str, Floats]
    """By device, rows of a Sample's numbers in order of time, with NaN for None."""

    @classmethod
    def from_samples(cls, samples: Iterable[Sample]) -> Self:
        return cls({}).extended(samples)

    def extended(self, samples: Iterable[Sample], keep_from_s: float = -np.inf) -> Self:
        """Samples may come late, twice or out of order; of two for one moment, the later to come counts."""
        rows: dict[str, list[tuple[float | None, ...]]] = {device: [] for device in self.tables}
        for sample in samples:
            rows.setdefault(sample.device, []).append((sample.time_s, *sample[2:]))
        tables = {}
        for device, new in rows.items():
            table = np.vstack([self._table(device), np.array(new, float).reshape(-1, 5)])[::-1]
            table = table[np.unique(table[:, 0], return_index=True)[1]]
            tables[device] = table[table[:, 0] >= keep_from_s]
        return type(self)(tables)

    @property
    def end_s(self) -> float | None:
        return max((float(table[-1, 0]) for table in self.tables.values() if len(table)), default=None)

    def positions(self, device: str) -> Series:
        return self._series(device, 1)

    def volumes_m3(self, tank: str) -> Series:
        return self._series(tank, 2)

    def flows_lps(self, device: str) -> Series:
        return self._series(device, 3)

    def powers_kw(self, pump: str) -> Series:
        return self._series(pump, 4)

    def intervals(self, scheme: Scheme) -> list[Interval]:
        """The states that the devices were really in, from the first sample to the last."""
        devices = (*scheme.pump_ids, *scheme.tank_ids)
        tables = [self._table(device) for device in devices]
        if not all(len(table) for table in tables):
            return []
        last_s = max(table[-1, 0] for table in tables)
        changes = [_changes(table, last_s) for table in tables]
        edges_s = np.unique(np.concatenate([[last_s], *(change.times_s for change in changes)]))
        positions = np.column_stack(
            [np.append(values, -1)[np.searchsorted(times_s, edges_s[:-1], "right") - 1] for times_s, values in changes]
        )
        intervals: list[Interval] = []
        for start_s, end_s, row in zip(edges_s[:-1].tolist(), edges_s[1:].tolist(), positions, strict=True):
            on = None if (row < 0).any() else frozenset(devices[index] for index in np.flatnonzero(row))
            goes_on = intervals and intervals[-1].on == on
            intervals.append(Interval(intervals.pop().start_s if goes_on else start_s, end_s, on))
        return intervals

    def _table(self, device: str) -> Floats:
        return self.tables.get(device, np.empty((0, 5)))

    def _series(self, device: str, column: int) -> Series:
        table = self._table(device)
        known = np.isfinite(table[:, column])
        return Series(table[known, 0], table[known, column])


def _changes(table: Floats, last_s: float) -> Series:
    """When a device's position became 1, 0, or -1 for unknown. A long silence is unknown from its start."""
    is_unknown = np.isnan(table[:, 1]) | (np.diff(table[:, 0], append=last_s) > LONGEST_SILENCE_S)
    positions = np.where(is_unknown, -1.0, table[:, 1])
    changed = np.diff(positions, prepend=-1) != 0
    return Series(table[changed, 0], positions[changed])
