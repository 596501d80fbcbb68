"""What can happen to a simulated scheme, and how it is equipped to meet it. The service is told of neither."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal, NamedTuple, TypeAlias

from planner.scheme.model import Control, Scheme, Tank

LevelSource: TypeAlias = Literal["node", "radio", "eye", "none"]


class Kind(StrEnum):
    VALVE_SHUT = "valve_shut"
    VALVE_OPEN = "valve_open"
    VALVE_STUCK = "valve_stuck"
    AIR_LOCK = "air_lock"
    PROBE_STUCK = "probe_stuck"
    PROBE_DRIFT = "probe_drift"
    SENSOR_DEAD = "sensor_dead"
    METER_HELD = "meter_held"
    MAIN_LEAK = "main_leak"
    BRANCH_LEAK = "branch_leak"
    TANK_LEAK = "tank_leak"
    WORN_PUMP = "worn_pump"
    POWER_CUT = "power_cut"
    LOST_PHASE = "lost_phase"
    DEMAND_SURGE = "demand_surge"
    LINK_DOWN = "link_down"
    NODE_OFF = "node_off"
    REBOOT = "reboot"


class Size(NamedTuple):
    meaning: str
    least: float
    most: float
    is_optional: bool = False


_LEAK = Size("the L/s lost at full pressure", 0, 1e5)
SIZES = {
    Kind.VALVE_STUCK: Size("how far open it sticks", 0, 1, is_optional=True),
    Kind.PROBE_STUCK: Size("the noise on top, as a fraction of the tank", 0, 0.5, is_optional=True),
    Kind.PROBE_DRIFT: Size("the fraction of the tank that it gains in a day", -24, 24),
    Kind.MAIN_LEAK: _LEAK,
    Kind.BRANCH_LEAK: _LEAK,
    Kind.TANK_LEAK: Size("the L/s lost", 0, 1e5),
    Kind.WORN_PUMP: Size("the share of its flow that it loses", 0, 1),
    Kind.DEMAND_SURGE: Size("how many times the usual is drawn", 0, 100),
}
"""The other kinds have no size."""
STUCK_VALVES = Kind.VALVE_SHUT, Kind.VALVE_OPEN, Kind.VALVE_STUCK
SUPPLY_FAULTS = Kind.POWER_CUT, Kind.LOST_PHASE
NODE_FAULTS = Kind.LINK_DOWN, Kind.NODE_OFF, Kind.REBOOT


@dataclass(frozen=True, eq=False)
class FieldEvent:
    kind: Kind
    device: str | None
    """None for a fault of the supply to the whole scheme, or a leak on a main that has no pump."""
    start_s: float
    """From the start of the run."""
    length_s: float = math.inf
    size: float | None = None

    @property
    def end_s(self) -> float:
        return self.start_s + self.length_s


@dataclass(frozen=True)
class Equipment:
    fill_s: float = 0.0
    """How long a pumped main takes to fill once it has drained. With 0 it stays full."""
    meter_while_filling: Literal["high", "no_signal"] = "high"
    supply_sign: Literal["none", "contact", "voltage"] = "voltage"
    """What tells a pump's node of its supply: a phase relay's contact, or an energy meter that also gives its power."""
    has_battery: bool = True
    """Without one, a node goes off in a power cut."""
    has_clock: bool = True
    """One with a battery, which keeps the time while its node is off."""
    float_valves: frozenset[str] = frozenset()
    """The tanks whose inlets have one, after the valve that the node works."""
    levels: Mapping[str, LevelSource] = field(default_factory=dict, hash=False)
    """How the level is known at tanks whose valves no node works. Any that is left out has a radio sensor."""

    def level_of(self, tank: Tank) -> LevelSource:
        return "node" if tank.control == Control.NODE else self.levels.get(tank.id, "radio")

    def node_ids(self, scheme: Scheme) -> tuple[str, ...]:
        """Each node has one device, and its name."""
        without = scheme.worked_by(Control.HAND, Control.FLOAT, Control.RADIO)
        return tuple(one for one in scheme.device_ids if one not in without or self.levels.get(one) == "node")


class Faults:
    """The events in force."""

    def __init__(self) -> None:
        self.active: list[FieldEvent] = []

    def find(self, device: str | None, *kinds: Kind) -> FieldEvent | None:
        """The latest to begin."""
        for event in reversed(self.active):
            if event.kind in kinds and event.device in (device, None):
                return event
        return None

    def sizes(self, device: str | None, kind: Kind) -> list[float]:
        return [event.size or 0.0 for event in self.active if event.kind == kind and event.device == device]

    def unworn(self, pumps: Collection[str]) -> float:
        """The share of their flow that these pumps still give."""
        kept = [math.prod(1 - size for size in self.sizes(pump, Kind.WORN_PUMP)) for pump in pumps]
        return sum(kept) / len(kept) if kept else 1.0
