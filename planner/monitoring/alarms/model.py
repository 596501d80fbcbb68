"""Conditions, which are true at a moment, and alarms, which are conditions that have lasted."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

from planner.settings import Severity
from userfiles.phrase import Phrase

LEVEL_DELAY_S = 300
FORECAST_DELAY_S = 1200  # long enough for a replan to end the condition


class Kind(StrEnum):
    NO_CONTACT = "no_contact"
    NODE_SILENT = "node_silent"
    NODE_FAULT = "node_fault"
    NOT_OBEYING = "not_obeying"
    PUMP_STOPPED = "pump_stopped"
    SENSOR_FAULT = "sensor_fault"
    OVERFLOW = "overflow"
    TANK_LOW = "tank_low"
    RATIONING = "rationing"
    NO_PLAN = "no_plan"
    PLAN_VIOLATION = "plan_violation"
    LEAK = "leak"
    BLOCKED_BRANCH = "blocked_branch"
    PASSING_VALVE = "passing_valve"
    WORN_PUMP = "worn_pump"
    VALVE_SHUT = "valve_shut"
    AIR_LOCK = "air_lock"
    VALVE_OPEN = "valve_open"
    NO_SUPPLY = "no_supply"
    MISSED_TURN = "missed_turn"
    CHLORINE = "chlorine"
    PRESSURE = "pressure"
    SUPPLY_HOURS = "supply_hours"
    LITRES = "litres_per_person"
    GROUNDWATER = "groundwater"


Key: TypeAlias = tuple[str, str]
"""A kind, and the tank, pump or node that it is about: "" for the whole scheme."""


@dataclass(frozen=True)
class Condition:
    kind: Kind
    subject: str
    title: Phrase
    advice: tuple[Phrase, ...]
    severity: Severity = Severity.WARNING
    causes: tuple[Key, ...] = ()
    """What would explain it, the likeliest first."""
    delay_s: float = 0
    """How long it must last to be an alarm."""
    is_recovering: bool = False
    """It should end by itself, so it keeps an alarm standing but raises none."""

    @property
    def key(self) -> Key:
        return self.kind, self.subject


@dataclass(frozen=True)
class Alarm:
    kind: str
    subject: str
    severity: str
    title: Phrase
    advice: tuple[Phrase, ...]
    since_s: int
    effects: tuple[Phrase, ...] = ()
    """The titles of the conditions that it explains."""
    raised_s: int | None = None
    """None until its condition has lasted long enough."""
    gone_s: int | None = None
    """When its condition ended. It clears a while later, unless that comes back."""
    cleared_s: int | None = None
    is_folded: bool = False
    """Another alarm explains it, and stands for it."""
    acknowledged_s: int | None = None
    acknowledged_by: str | None = None
    id: int | None = None

    @property
    def key(self) -> Key:
        return self.kind, self.subject

    @property
    def is_shown(self) -> bool:
        return self.raised_s is not None and self.cleared_s is None and not self.is_folded
