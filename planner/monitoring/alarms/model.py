"""Conditions, which are true at a moment, and alarms, which are conditions that have lasted."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TypeAlias

from planner.settings import Severity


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
    LEAK = "leak"
    BLOCKED_BRANCH = "blocked_branch"
    PASSING_VALVE = "passing_valve"
    WORN_PUMP = "worn_pump"


Key: TypeAlias = tuple[str, str]
"""A kind, and the tank, pump or node that it is about: "" for the whole scheme."""


@dataclass(frozen=True)
class Condition:
    kind: Kind
    subject: str
    title: str
    advice: str
    severity: Severity = Severity.WARNING
    causes: tuple[Key, ...] = ()
    """What would explain it, the likeliest first."""
    patience_s: float = 0
    """How long it must last to be an alarm."""
    is_mending: bool = False
    """It keeps an alarm standing, but starts none."""

    @property
    def key(self) -> Key:
        return self.kind, self.subject


@dataclass(frozen=True)
class Alarm:
    kind: str
    subject: str
    severity: str
    title: str
    advice: str
    since_s: int
    effects: str = ""
    """The titles of the conditions that it explains, one a line."""
    raised_s: int | None = None
    """None while it is only being watched."""
    gone_s: int | None = None
    """Its condition has ended, but may yet come back."""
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
