"""A plan's switchings by time and by device."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from planner.scheduling.plan import Plan
from planner.scheme.table import csv_text
from userfiles.words import clock_text, duration_text, needs_seconds


class Switching(NamedTuple):
    """In the order that never leaves a running pump without a path."""

    time_s: int
    stop: list[str]
    open: list[str]
    close: list[str]
    start: list[str]


@dataclass(frozen=True)
class Timetable:
    plan: Plan
    pumps: tuple[str, ...]
    valves: tuple[str, ...] = ()
    """By their tanks' ids."""
    start_clock_s: int = 0

    @property
    def devices(self) -> tuple[str, ...]:
        return self.pumps + self.valves

    @property
    def shown_s(self) -> tuple[int, int]:
        """The part of the day that a chart shows: all of it, unless a short run would be only a smudge on it."""
        active = [slot for slot in self.plan.slots if slot.on]
        if not active or active[-1].end_s - active[0].start_s > self.plan.length_s / 6:
            return 0, self.plan.length_s
        return active[0].start_s // 1200 * 1200, -(-active[-1].end_s // 1200) * 1200

    @cached_property
    def _with_seconds(self) -> bool:
        return needs_seconds([0, *(slot.end_s for slot in self.plan.slots)])

    def clock(self, time_s: int) -> str:
        return clock_text(self.start_clock_s + time_s, self._with_seconds, is_end=time_s == self.plan.length_s)

    def time_on(self, device: str) -> str:
        return duration_text(sum(end_s - start_s for start_s, end_s in self.plan.on_intervals(device)))

    def interval_texts(self, device: str) -> list[str]:
        return [f"{self.clock(start_s)}-{self.clock(end_s)}" for start_s, end_s in self.plan.on_intervals(device)]

    def switchings(self) -> list[Switching]:
        """The first names every device, as how they stood before is not known."""
        switchings = []
        before = frozenset(self.devices) - self.plan.slots[0].on
        for slot in self.plan.slots:
            if before != slot.on:
                on, off = slot.on - before, before - slot.on
                groups = ((self.pumps, off), (self.valves, on), (self.valves, off), (self.pumps, on))
                names = ([device for device in devices if device in changed] for devices, changed in groups)
                switchings.append(Switching(slot.start_s, *names))
            before = slot.on
        return switchings

    def to_csv(self) -> str:
        """A row for each slot and a 1 or a 0 for each device. The mark at its start tells Excel that it is UTF-8."""
        rows: list[list[object]] = [["start", "end", "start_s", "end_s", *self.devices]]
        for slot in self.plan.slots:
            start = clock_text(self.start_clock_s + slot.start_s, with_seconds=True)
            end = clock_text(self.start_clock_s + slot.end_s, with_seconds=True, is_end=True)
            rows.append([start, end, slot.start_s, slot.end_s, *(int(device in slot.on) for device in self.devices)])
        return "\ufeff" + csv_text(rows)
