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


class Spell(NamedTuple):
    start_s: float
    end_s: float
    on: State | None
    """None: some device's position is unknown."""


@dataclass(frozen=True, eq=False)
class Telemetry:
    tracks: Mapping[str, Floats]
    """By device, rows of a Sample's numbers in order of time, with NaN for None."""

    @classmethod
    def from_samples(cls, samples: Iterable[Sample]) -> Self:
        return cls({}).extended(samples)

    def extended(self, samples: Iterable[Sample], keep_from_s: float = -np.inf) -> Self:
        """Samples may come late, twice or out of order; of two for one moment, the later to come counts."""
        rows: dict[str, list[tuple[float | None, ...]]] = {device: [] for device in self.tracks}
        for sample in samples:
            rows.setdefault(sample.device, []).append((sample.time_s, *sample[2:]))
        tracks = {}
        for device, new in rows.items():
            track = np.vstack([self._track(device), np.array(new, float).reshape(-1, 5)])[::-1]
            track = track[np.unique(track[:, 0], return_index=True)[1]]
            tracks[device] = track[track[:, 0] >= keep_from_s]
        return type(self)(tracks)

    @property
    def end_s(self) -> float | None:
        return max((float(track[-1, 0]) for track in self.tracks.values() if len(track)), default=None)

    def positions(self, device: str) -> Series:
        return self._series(device, 1)

    def volumes_m3(self, tank: str) -> Series:
        return self._series(tank, 2)

    def flows_lps(self, device: str) -> Series:
        return self._series(device, 3)

    def powers_kw(self, pump: str) -> Series:
        return self._series(pump, 4)

    def spells(self, scheme: Scheme) -> list[Spell]:
        """The states that the devices were really in, from the first sample to the last."""
        devices = (*scheme.pump_ids, *scheme.tank_ids)
        tracks = [self._track(device) for device in devices]
        if not all(len(track) for track in tracks):
            return []
        last_s = max(track[-1, 0] for track in tracks)
        changes = [_changes(track, last_s) for track in tracks]
        edges_s = np.unique(np.concatenate([[last_s], *(change.times_s for change in changes)]))
        positions = np.column_stack(
            [np.append(values, -1)[np.searchsorted(times_s, edges_s[:-1], "right") - 1] for times_s, values in changes]
        )
        spells: list[Spell] = []
        for start_s, end_s, row in zip(edges_s[:-1].tolist(), edges_s[1:].tolist(), positions, strict=True):
            on = None if (row < 0).any() else frozenset(devices[index] for index in np.flatnonzero(row))
            goes_on = spells and spells[-1].on == on
            spells.append(Spell(spells.pop().start_s if goes_on else start_s, end_s, on))
        return spells

    def _track(self, device: str) -> Floats:
        return self.tracks.get(device, np.empty((0, 5)))

    def _series(self, device: str, column: int) -> Series:
        track = self._track(device)
        known = np.isfinite(track[:, column])
        return Series(track[known, 0], track[known, column])


def _changes(track: Floats, last_s: float) -> Series:
    """When a device's position became 1, 0, or -1 for unknown. A long silence is unknown from its start."""
    is_unknown = np.isnan(track[:, 1]) | (np.diff(track[:, 0], append=last_s) > LONGEST_SILENCE_S)
    positions = np.where(is_unknown, -1.0, track[:, 1])
    changed = np.diff(positions, prepend=-1) != 0
    return Series(track[changed, 0], positions[changed])
