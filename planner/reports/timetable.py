"""A plan's switchings by time and by device."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from planner.scheduling.plan import Plan
from planner.scheme.model import Control, Outlet
from planner.scheme.table import csv_text
from userfiles.words import clock_text, duration_text, needs_seconds


class Switching(NamedTuple):
    """In the order that never leaves a running pump without a path."""

    time_s: int
    stop: list[str]
    open: list[str]
    close: list[str]
    start: list[str]


STEPS = ("Stop pump", "Open", "Close", "Start pump")
"""What is done to each of a switching's lists of devices."""


class Turn(NamedTuple):
    time_s: int
    step: str
    device: str


@dataclass(frozen=True)
class Timetable:
    plan: Plan
    pumps: tuple[str, ...]
    valves: tuple[str, ...] = ()
    """By their tanks' ids."""
    start_clock_s: int = 0
    by_hand: frozenset[str] = frozenset()
    floats: frozenset[str] = frozenset()
    outlets: tuple[Outlet, ...] = ()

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

    def switchings(self, before: frozenset[str] | None = None) -> list[Switching]:
        """Without the floats, which nobody works. If it is not known how things stood, the first names every device."""
        switchings = []
        before = frozenset(self.devices) - self.plan.slots[0].on if before is None else before
        for slot in self.plan.slots:
            on, off = slot.on - before - self.floats, before - slot.on - self.floats
            if on or off:
                groups = ((self.pumps, off), (self.valves, on), (self.valves, off), (self.pumps, on))
                names = ([device for device in devices if device in changed] for devices, changed in groups)
                switchings.append(Switching(slot.start_s, *names))
            before = slot.on
        return switchings

    @cached_property
    def turns(self) -> list[Turn]:
        """By hand, in a day that follows itself, and in the order that is safe for the pumps."""
        return [
            Turn(switching.time_s, step, device)
            for switching in self.switchings(before=self.plan.slots[-1].on)
            for step, devices in zip(STEPS, switching[1:], strict=True)
            for device in devices
            if device in self.by_hand
        ]

    @cached_property
    def all_turns(self) -> list[Turn]:
        """With those of the outlets that are worked by hand, which are no part of the plan."""
        by_hand = (outlet for outlet in self.outlets if outlet.control == Control.HAND)
        outlets = [Turn(at_s, "Open" if is_on else "Close", one.id) for one in by_hand for at_s, is_on in one.turns]
        return sorted([*self.turns, *outlets], key=lambda turn: turn.time_s)

    @property
    def has_turns(self) -> bool:
        return bool(self.by_hand or self.all_turns)

    def turn_clock(self, turn: Turn) -> str:
        return clock_text(self.start_clock_s + turn.time_s, any(one.time_s % 60 for one in self.turns))

    def overnight(self) -> str:
        """How the devices that are worked by hand stand before the first turn."""
        left_on = [device for device in self.devices if device in self.by_hand & self.plan.slots[-1].on]
        late = (one for one in self.outlets if any(window.to_s < window.from_s for window in one.hours))
        left_on += [outlet.id for outlet in late if outlet.control == Control.HAND]
        if not left_on:
            return "At midnight, all that is worked by hand is closed or off."
        return f"At midnight these are open or running: {', '.join(left_on)}. Any other is closed or off."

    def to_csv(self) -> str:
        """A row for each slot and a 1 or a 0 for each device. The mark at its start tells Excel that it is UTF-8."""
        rows: list[list[object]] = [["start", "end", "start_s", "end_s", *self.devices]]
        for slot in self.plan.slots:
            start = clock_text(self.start_clock_s + slot.start_s, with_seconds=True)
            end = clock_text(self.start_clock_s + slot.end_s, with_seconds=True, is_end=True)
            rows.append([start, end, slot.start_s, slot.end_s, *(int(device in slot.on) for device in self.devices)])
        return "\ufeff" + csv_text(rows)
