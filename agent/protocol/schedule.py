"""When a device is ON and where a level should be, with the arithmetic that both sides need.

The repeating day is in seconds from midnight UTC and always lasts 86,400 s. So every node repeats in step, with no
time zone rules of its own, however the local clocks change.
"""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import pairwise
from math import inf
from typing import Self, TypeAlias

from pydantic import model_validator

from agent.protocol.base import DAY_S, Instant, Value

Interval: TypeAlias = tuple[int, int]
"""From its start up to, but not including, its end."""
Intervals: TypeAlias = tuple[Interval, ...]
BandPoint: TypeAlias = tuple[int, float, float]
"""A time, and the lowest and highest volume in m3 expected then."""


class Schedule(Value):
    """`on` holds before `repeat_from_s`, and `daily_on` for ever after. The default is always OFF."""

    on: Intervals = ()
    repeat_from_s: Instant = 0
    daily_on: Intervals = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        for intervals, end_s in (self.on, self.repeat_from_s), (self.daily_on, DAY_S):
            edges = [edge for interval in intervals for edge in interval]
            if edges and (edges[0] < 0 or edges[-1] > end_s or any(a >= b for a, b in pairwise(edges))):
                raise ValueError(f"intervals must be in order, apart, and between 0 and {end_s}")
        return self


class Band(Value):
    """Straight lines between `points`, and after the last of them between the `daily` points."""

    points: tuple[BandPoint, ...] = ()
    daily: tuple[BandPoint, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(a[0] >= b[0] for points in (self.points, self.daily) for a, b in pairwise(points)):
            raise ValueError("points must be in order of time")
        return self


def merge(intervals: Iterable[Interval]) -> Intervals:
    """Sorted, with empty intervals dropped and those that touch or overlap joined."""
    merged: list[Interval] = []
    for start_s, end_s in sorted(interval for interval in intervals if interval[0] < interval[1]):
        if merged and start_s <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end_s)
        else:
            merged.append((start_s, end_s))
    return tuple(merged)


def clip(intervals: Iterable[Interval], from_s: int, to_s: int) -> Intervals:
    return merge((max(start_s, from_s), min(end_s, to_s)) for start_s, end_s in intervals)


def fold_into_day(intervals: Iterable[Interval]) -> Intervals:
    """`daily_on` from one day's intervals in UTC instants. They may start at any hour and cross midnight."""
    shifted = [(start_s % DAY_S, start_s % DAY_S + end_s - start_s) for start_s, end_s in intervals]
    return clip([*shifted, *((start_s - DAY_S, end_s - DAY_S) for start_s, end_s in shifted)], 0, DAY_S)


def is_on_at(schedule: Schedule, at_s: float) -> bool:
    intervals, time_s = (schedule.on, at_s) if at_s < schedule.repeat_from_s else (schedule.daily_on, at_s % DAY_S)
    index = bisect_right(intervals, (time_s, inf))
    return index > 0 and time_s < intervals[index - 1][1]


def intervals_between(schedule: Schedule, from_s: int, to_s: int) -> Intervals:
    """Every ON interval in that time, with the repeating day written out."""
    repeat_s = max(from_s, schedule.repeat_from_s)
    midnights = range(repeat_s - repeat_s % DAY_S, to_s, DAY_S)
    repeated = ((day_s + start_s, day_s + end_s) for day_s in midnights for start_s, end_s in schedule.daily_on)
    return clip([*schedule.on, *clip(repeated, repeat_s, to_s)], from_s, to_s)


def band_at(band: Band, at_s: float) -> tuple[float, float] | None:
    """The lowest and highest volume expected, or None where the band says nothing."""
    points, time_s = band.points, at_s
    if not points or at_s > points[-1][0]:
        points, time_s = band.daily, at_s % DAY_S
    if not points or not points[0][0] <= time_s <= points[-1][0]:
        return None
    index = bisect_right(points, (time_s, inf, inf))
    if index == len(points):
        return points[-1][1:]
    (start_s, low_m3, high_m3), (end_s, next_low_m3, next_high_m3) = points[index - 1], points[index]
    share = (time_s - start_s) / (end_s - start_s)
    return low_m3 + share * (next_low_m3 - low_m3), high_m3 + share * (next_high_m3 - high_m3)
