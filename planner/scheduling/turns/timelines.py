"""Many timetables at once, each as the list of its switchings. Floats have none: their levels work them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from planner.arrays import Bools, Floats, Ints

TIME_BITS = 20


@dataclass(frozen=True, eq=False)
class Timelines:
    """Devices are numbered as in `States`. One more, which works nothing, pads the shorter lists."""

    codes: Ints
    """[timeline, switching]: `device << TIME_BITS | time_s`, in order. The last column is always padding."""
    first: Bools
    """[timeline, device]: what is on before any switching."""
    shares: Floats
    """[timeline, group]"""
    start: Floats
    """[timeline, tank]: the first levels. Those of a repeating day matter only for its floats."""
    length_s: int
    wraps: bool
    """The timetable follows itself, so that each device switches an even number of times."""

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, chosen: Ints | Bools | list[int]) -> Self:
        codes, first, shares, start = self.codes[chosen], self.first[chosen], self.shares[chosen], self.start[chosen]
        return type(self)(codes, first, shares, start, self.length_s, self.wraps)

    @property
    def padding(self) -> int:
        return int(self.first.shape[1]) - 1 << TIME_BITS | self.length_s

    @cached_property
    def times_s(self) -> Ints:
        return self.codes & (1 << TIME_BITS) - 1

    @cached_property
    def devices(self) -> Ints:
        return self.codes >> TIME_BITS

    @cached_property
    def is_real(self) -> Bools:
        return self.codes < self.padding

    @cached_property
    def first_of_device(self) -> Ints:
        """For each switching, the column of its device's first."""
        columns = np.zeros_like(self.codes)
        columns[:, 1:] = (self.devices[:, 1:] != self.devices[:, :-1]) * np.arange(1, self.codes.shape[1])
        return np.maximum.accumulate(columns, axis=1)

    @cached_property
    def following(self) -> Ints:
        """The column of the same device's next switching. After its last comes its first, or else itself."""
        columns, has_next = np.arange(self.codes.shape[1]), np.zeros(self.codes.shape, bool)
        has_next[:, :-1] = self.devices[:, 1:] == self.devices[:, :-1]
        return np.where(has_next, columns + 1, self.first_of_device if self.wraps else columns)

    @cached_property
    def turns_on(self) -> Bools:
        is_odd = (np.arange(self.codes.shape[1]) - self.first_of_device) & 1
        turns_on: Bools = (by_row(self.first, self.devices) == is_odd) & self.is_real
        return turns_on

    def with_switchings(self, devices: Ints, times_s: Ints) -> Self:
        """Times may lie past either end, and two switchings of one device at one time undo each other."""
        first, spare = self.first, self.first.shape[1] - 1
        if self.wraps:
            row, column = np.nonzero((times_s // self.length_s & 1) * (devices < spare))
            np.bitwise_xor.at(first := first.copy(), (row, devices[row, column]), True)
            times_s = times_s % self.length_s
        codes = np.full((len(first), devices.shape[1] + 1), self.padding)
        is_kept = (devices < spare) & (times_s < self.length_s)
        codes[:, :-1] = np.where(is_kept, devices << TIME_BITS | np.maximum(times_s, 0), self.padding)
        codes.sort(axis=1)
        is_twice = codes[:, 1:] == codes[:, :-1]
        is_twice[:, 1:] &= ~is_twice[:, :-1]
        codes[:, 1:][is_twice] = codes[:, :-1][is_twice] = self.padding
        codes.sort(axis=1)
        return replace(self, codes=codes[:, : (codes.min(axis=0) < self.padding).sum() + 1], first=first)


def stacked(parts: Sequence[Timelines]) -> Timelines:
    codes = np.full((sum(map(len, parts)), max(part.codes.shape[1] for part in parts)), parts[0].padding)
    for part, end in zip(parts, np.cumsum([len(part) for part in parts]), strict=True):
        codes[end - len(part) : end, : part.codes.shape[1]] = part.codes
    first, shares, start = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("first", "shares", "start")
    )
    return replace(parts[0], codes=codes, first=first, shares=shares, start=start)


def by_row(values: Ints | Bools, columns: Ints) -> Ints:
    """`take_along_axis`, without its checks, which take longer than the work."""
    return np.asarray(values.ravel().take(columns + values.shape[1] * np.arange(len(values))[:, None]))
