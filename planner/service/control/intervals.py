"""When a device is on, as a set of time intervals whose last day repeats for ever."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Annotated

from pydantic import ConfigDict, Field

from agent.protocol.schedule import Interval, Schedule, clip, fold_into_day
from planner.scheme.model import DAY_S


@dataclass(frozen=True, slots=True)
class IntervalSet:
    __pydantic_config__ = ConfigDict(serialize_by_alias=True)

    intervals: Annotated[tuple[Interval, ...], Field(alias="spells")] = ()
    """In Unix seconds, in order and apart, up to a day after `repeat_from_s`."""
    repeat_from_s: int = 0
    """The 24 hours from here repeat for ever."""

    @staticmethod
    def of(intervals: Iterable[Interval], repeat_from_s: int) -> "IntervalSet":
        """From intervals in any order. Whatever lies beyond the repeating day is dropped."""
        return IntervalSet(clip(intervals, 0, repeat_from_s + DAY_S), repeat_from_s)

    @staticmethod
    def between(start_s: int, end_s: int) -> "IntervalSet":
        return IntervalSet.of([(start_s, end_s)], end_s)

    def within(self, start_s: int, end_s: int) -> tuple[Interval, ...]:
        """The intervals of a stretch of time, cut at its ends."""
        first_s = self.repeat_from_s
        if end_s <= first_s + DAY_S:
            return tuple((max(a, start_s), min(b, end_s)) for a, b in self.intervals if a < end_s and b > start_s)
        day = [(max(a, first_s), b) for a, b in self.intervals if b > first_s]
        if day == [(first_s, first_s + DAY_S)]:
            return clip([*self.intervals, (first_s, end_s)], start_s, end_s)
        days = range(max(1, (start_s - first_s) // DAY_S), (end_s - first_s) // DAY_S + 1)
        repeats = [(a + n * DAY_S, b + n * DAY_S) for a, b in day for n in days]
        return clip([*self.intervals, *repeats], start_s, end_s)

    def is_on(self, time_s: float) -> bool:
        if time_s >= self.repeat_from_s:
            time_s = self.repeat_from_s + (time_s - self.repeat_from_s) % DAY_S
        index = bisect_right(self.intervals, time_s, key=lambda interval: interval[0])
        return index > 0 and time_s < self.intervals[index - 1][1]

    def since(self, start_s: int) -> "IntervalSet":
        """Off before then."""
        repeat_from_s = max(self.repeat_from_s, start_s)
        return IntervalSet(self.within(start_s, repeat_from_s + DAY_S), repeat_from_s)

    def until(self, end_s: int) -> "IntervalSet":
        """Off from then."""
        return IntervalSet(self.within(0, end_s), end_s)

    def widened(self, by_s: int) -> "IntervalSet":
        intervals = self.within(0, self.repeat_from_s + DAY_S + 2 * by_s)
        return IntervalSet.of(((a - by_s, b + by_s) for a, b in intervals), self.repeat_from_s + by_s)

    def narrowed(self, by_s: int) -> "IntervalSet":
        return ~(~self).widened(by_s)

    def __invert__(self) -> "IntervalSet":
        edges = [0, *(edge for interval in self.intervals for edge in interval), self.repeat_from_s + DAY_S]
        gaps = zip(edges[::2], edges[1::2], strict=True)
        return IntervalSet(tuple((a, b) for a, b in gaps if a < b), self.repeat_from_s)

    def __or__(self, other: "IntervalSet") -> "IntervalSet":
        return any_of([self, other])

    def __and__(self, other: "IntervalSet") -> "IntervalSet":
        return at_least(2, [self, other])

    def __sub__(self, other: "IntervalSet") -> "IntervalSet":
        return self & ~other if other else self

    def __bool__(self) -> bool:
        return bool(self.intervals)

    def agrees_with(self, other: "IntervalSet", since_s: int) -> bool:
        end_s = max(self.repeat_from_s, other.repeat_from_s, since_s) + DAY_S
        return self.within(since_s, end_s) == other.within(since_s, end_s)

    def as_schedule(self) -> Schedule:
        from_s = self.repeat_from_s
        daily_on = fold_into_day(self.within(from_s, from_s + DAY_S))
        return Schedule(on=self.within(0, from_s), repeat_from_s=from_s, daily_on=daily_on)


NEVER = IntervalSet()
ALWAYS = ~NEVER
OnTimes = dict[str, IntervalSet]
"""By device."""


def any_of(sets: Iterable[IntervalSet]) -> IntervalSet:
    return IntervalSet.of(*_pooled(sets))


def at_least(count: int, sets: Iterable[IntervalSet]) -> IntervalSet:
    """When that many of them are on together."""
    intervals, repeat_from_s = _pooled(sets)
    steps = sorted(step for start_s, end_s in intervals for step in ((start_s, 1), (end_s, -1)))
    spans, counts = pairwise(time_s for time_s, _ in steps), accumulate(change for _, change in steps)
    return IntervalSet.of((span for span, on in zip(spans, counts, strict=False) if on >= count), repeat_from_s)


def _pooled(sets: Iterable[IntervalSet]) -> tuple[list[Interval], int]:
    """All their intervals up to the end of the first day that they all repeat, and the start of that day."""
    listed = [one for one in sets if one]
    repeat_from_s = max((one.repeat_from_s for one in listed), default=0)
    return [interval for one in listed for interval in one.within(0, repeat_from_s + DAY_S)], repeat_from_s
