"""When each pump runs in a day that repeats.

Pumps switch on whole seconds. A time's fraction only orders the events that share a second, for the optimiser:
3599.8 comes just before a change of tariff at 3600, and 3600.2 just after it.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Self, TypeAlias

from planner.scheduling.plan import Slot
from planner.scheduling.request import Hold
from planner.scheme.model import DAY_S

MIN_STRETCH_S = 300  # no pump is asked to run, or to rest, for less

Running: TypeAlias = tuple[bool, ...]
"""Whether each pump is on."""


@dataclass(frozen=True)
class Timeline:
    """One pump's day."""

    is_on_at_join: bool = False
    """Where the day's end meets its start, before any switching at time 0."""
    times_s: tuple[float, ...] = ()
    """Its switchings: an even number, in order."""

    @classmethod
    def tidy(cls, is_on_at_join: bool, times_s: Iterable[float]) -> Self:
        """Wraps times into the day, and cancels two switchings in one second."""
        by_second: dict[int, float] = {}
        for time_s in times_s:
            is_on_at_join ^= not 0 <= time_s <= DAY_S
            time_s = time_s if 0 <= time_s <= DAY_S else time_s % DAY_S
            twin_s = by_second.pop(round(time_s) % DAY_S, None)
            if twin_s is None:
                by_second[round(time_s) % DAY_S] = time_s
            else:
                is_on_at_join ^= abs(time_s - twin_s) > 1
        return cls(is_on_at_join, tuple(sorted(by_second.values())))

    @property
    def starts(self) -> int:
        return len(self.times_s) // 2

    def is_on(self, time_s: float) -> bool:
        return self.is_on_at_join ^ bool(bisect_right(self.times_s, time_s) % 2)

    def stretches(self) -> list[tuple[float, float, bool]]:
        """The (start_s, end_s, is_on) of each time that it is on or off. The last runs over into the next day."""
        if not self.times_s:
            return [(0, DAY_S, self.is_on_at_join)]
        ends_s = (*self.times_s[1:], self.times_s[0] + DAY_S)
        return [(start_s, end_s, self.is_on(start_s)) for start_s, end_s in zip(self.times_s, ends_s, strict=True)]

    def painted(self, start_s: float, end_s: float, is_on: bool) -> Self:
        """With the pump on, or off, between these times, which may wrap."""
        start_s, end_s = start_s % DAY_S, start_s % DAY_S + min(max(end_s - start_s, 0), DAY_S)
        if end_s > DAY_S:
            return self.painted(start_s, DAY_S, is_on).painted(0, end_s - DAY_S, is_on)
        first, last = bisect_left(self.times_s, start_s), bisect_right(self.times_s, end_s)
        ends = (start_s, first), (end_s, last)
        edges = [edge_s for edge_s, count in ends if self.is_on_at_join ^ bool(count % 2) != is_on]
        return self.tidy(self.is_on_at_join, [*self.times_s[:first], *edges, *self.times_s[last:]])

    def without(self, start_s: float, end_s: float, is_on: bool) -> Self:
        """With one of its stretches gone, and a neighbour moved up so that it runs as long as before."""
        others = [stretch for stretch in self.stretches() if stretch[2] == is_on and stretch[0] != start_s]
        merged = self.painted(start_s, end_s, not is_on)
        if not others:
            return merged
        before_s = min((start_s - other[1]) % DAY_S for other in others)
        after_s = min((other[0] - end_s) % DAY_S for other in others)
        shift_s = -before_s if before_s < after_s else after_s
        return merged.painted(start_s + shift_s - 1, end_s + shift_s + 1, is_on)

    def within(self, max_starts: int, min_s: int = 0) -> Self:
        """With its shortest stretches merged away until it keeps to both limits."""
        timeline = self
        while timeline.starts:
            start_s, end_s, is_on = min(timeline.stretches(), key=lambda stretch: stretch[1] - stretch[0])
            if timeline.starts <= max_starts and round(end_s) - round(start_s) >= min_s:
                break
            timeline = timeline.without(start_s, end_s, is_on)
        return timeline


Schedule: TypeAlias = tuple[Timeline, ...]


def with_holds(schedule: Schedule, pump_ids: Sequence[str], holds: Iterable[Hold]) -> Schedule:
    lines = list(schedule)
    for hold in holds:
        pump = pump_ids.index(hold.device)
        lines[pump] = lines[pump].painted(hold.start_s, hold.end_s, hold.is_on)
    return tuple(lines)


def count_switchings(schedule: Schedule) -> int:
    return sum(len(timeline.times_s) for timeline in schedule)


def changes(schedule: Schedule) -> list[tuple[int, Running]]:
    """The pumps that run from time 0, and from each later second at which that changes."""
    switched: defaultdict[int, list[int]] = defaultdict(list, {0: []})
    for pump, timeline in enumerate(schedule):
        for time_s in timeline.times_s:
            switched[round(time_s)].append(pump)
    switched.pop(DAY_S, None)
    running, found = [timeline.is_on_at_join for timeline in schedule], []
    for second in sorted(switched):
        for pump in switched[second]:
            running[pump] = not running[pump]
        found.append((second, tuple(running)))
    return found


def from_changes(times_s: Sequence[int], states: Sequence[Sequence[bool]]) -> Schedule:
    """The inverse of `changes`; a state may repeat."""
    return tuple(
        Timeline(
            bool(column[-1]),
            tuple(float(time_s) for index, time_s in enumerate(times_s) if column[index] != column[index - 1]),
        )
        for column in zip(*states, strict=True)
    )


def rotated(schedule: Schedule, by_s: int) -> Schedule:
    """The same repeating day, begun that much later."""
    return tuple(
        Timeline.tidy(line.is_on_at_join, [round(time_s) - by_s % DAY_S for time_s in line.times_s])
        for line in schedule
    )


def as_slots(schedule: Schedule, pump_ids: Sequence[str]) -> tuple[Slot, ...]:
    found = changes(schedule)
    return tuple(
        Slot(start_s, end_s, frozenset(compress(pump_ids, running)))
        for (start_s, running), end_s in zip(found, [*(start_s for start_s, _ in found[1:]), DAY_S], strict=True)
    )


def of_slots(slots: Sequence[Slot], pump_ids: Sequence[str]) -> Schedule:
    states = [tuple(pump in slot.on for pump in pump_ids) for slot in slots]
    return from_changes([slot.start_s for slot in slots], states)
