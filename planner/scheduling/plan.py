"""What the scheduler answers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from planner.scheme.model import State


@dataclass(frozen=True)
class Slot:
    start_s: int
    end_s: int
    on: State
    is_predicted: bool = False
    """The flows of this state come from a fitted model, not from a measurement."""


@dataclass(frozen=True)
class Plan:
    slots: tuple[Slot, ...]
    """They cover the horizon in whole seconds from 0."""
    initial_m3: Mapping[str, float]
    cost: float
    energy_kwh: float
    final_m3: Mapping[str, float] = field(default_factory=dict)
    served_fraction: float = 1.0
    """The share of its demand that every tank gets, at least."""
    shares: Mapping[str, float] = field(default_factory=dict)
    shortfall_m3: Mapping[str, float] = field(default_factory=dict)
    """By tank. Shares differ only with priorities, or where a tank cannot be reached."""
    supply_s: int = 0
    valve_operations: int = 0
    pump_starts: int = 0
    lower_bound: float | None = None
    """Proven, in the unit of the objective: money, or seconds of supply."""
    gap: float | None = None
    """How far the objective is above the bound, as a fraction of it."""
    limited_by: tuple[str, ...] = ()
    """Sentences that name what keeps the scheme from meeting its demand or its working range."""
    is_within_range: bool = True
    """False when some tank is out of its working range at some time, or does not end where it must."""
    notes: tuple[str, ...] = ()

    @property
    def length_s(self) -> int:
        return self.slots[-1].end_s

    def on_at(self, time_s: float) -> State:
        return next((slot.on for slot in self.slots if time_s < slot.end_s), self.slots[-1].on)

    def on_intervals(self, device: str) -> list[tuple[int, int]]:
        """The (start_s, end_s) of each unbroken time that the device is on."""
        spells: list[tuple[int, int]] = []
        for slot in self.slots:
            if device in slot.on:
                joins = spells and spells[-1][1] == slot.start_s
                spells.append((spells.pop()[0] if joins else slot.start_s, slot.end_s))
        return spells


def count_operations(states: Sequence[State], devices: Iterable[str], before: State | None = None) -> int:
    """Switchings of these devices, coming from `before`; with none, the sequence repeats."""
    chosen = frozenset(devices)
    previous = [states[-1] if before is None else before, *states[:-1]]
    return sum(len((old ^ new) & chosen) for old, new in zip(previous, states, strict=True))
