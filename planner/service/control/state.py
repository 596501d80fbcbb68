"""All that the service must remember about one scheme in order to carry on. It is stored as one JSON document."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

from pydantic import TypeAdapter

from agent.protocol.downlink import Command, Timeline
from agent.protocol.schedule import Band
from agent.protocol.uplink import Status
from planner.service.control.intervals import IntervalSet
from planner.service.control.rollout import Rollout


class Trigger(StrEnum):
    DAILY = "daily"
    LEVEL = "level"
    """An agent asked."""
    LINK = "link"
    DEVICE = "device"
    OVERRIDE = "override"
    OPERATOR = "operator"
    SCHEME = "scheme"
    SURVEY = "survey"


@dataclass(frozen=True)
class Reason:
    trigger: Trigger
    message: str


@dataclass
class ReplanRequest:
    """For a plan. The first to fall due takes all the others with it."""

    reason: Reason
    due_s: int


@dataclass
class Planning:
    serial: int
    reasons: list[Reason]
    ask_again_s: int


@dataclass
class NodeState:
    known_since_s: int
    status: Status | None = None
    """The newest that it sent while online."""
    is_online: bool = False
    old_streams: list[str] = field(default_factory=list)
    revision: int = 0
    """The timeline that it says it holds."""
    adrift_since_s: int | None = None
    """Since when it has had no trusted clock, and so follows no timeline."""
    is_lost: bool = False
    timeline: Timeline | None = None
    """The latest, kept whole because a repeat must be the very same message."""
    awaited_since_s: int | None = None
    commands: list[Command] = field(default_factory=list)
    """Not yet acknowledged."""
    last_command_id: int = 0
    resend_s: int = 0


class Stage(StrEnum):
    WAITING = "waiting"
    """Until it cannot dead-head a pump."""
    SENT = "sent"
    CONFIRMED = "confirmed"
    CANCELLING = "cancelling"


@dataclass
class Override:
    device: str
    is_on: bool
    until_s: int
    actor: str
    stage: Stage = Stage.WAITING
    command_id: int | None = None
    cancel_id: int | None = None


@dataclass
class Fault:
    """A device that is planned around, as it stands, for a while."""

    until_s: int
    length_s: int


@dataclass(frozen=True)
class Announcement:
    """A power cut, or with a tank an extra demand."""

    start_s: int
    end_s: int
    tank: str | None = None
    extra_m3: float = 0.0


@dataclass(frozen=True)
class SurveyHold:
    """A state that a survey holds."""

    on: tuple[str, ...]
    until_s: int


@dataclass
class SchemeState:
    format: Literal[1] = 1
    nodes: dict[str, NodeState] = field(default_factory=dict)
    rollout: Rollout = field(default_factory=Rollout)

    planned_s: int = 0
    plan_tracks: dict[str, IntervalSet] = field(default_factory=dict)
    bands: dict[str, Band] = field(default_factory=dict)

    daily_date: str = ""
    """The local date of the last daily job."""
    wishes: list[ReplanRequest] = field(default_factory=list)
    planning: Planning | None = None
    serial: int = 0
    planned_around: dict[str, Reason] = field(default_factory=dict)
    """The circumstances that the last planning job knew, each with the reason to replan when it ends."""
    changes: dict[str, ReplanRequest] = field(default_factory=dict)
    """The circumstances that have begun or ended since."""
    fingerprint: str | None = None

    overrides: list[Override] = field(default_factory=list)
    faults: dict[str, Fault] = field(default_factory=dict)
    full: dict[str, tuple[int, int]] = field(default_factory=dict)
    """When each valve is expected to be shut by its own tank being full."""
    out_of_service: list[str] = field(default_factory=list)
    notices: list[Announcement] = field(default_factory=list)
    drive: SurveyHold | None = None


STATE = TypeAdapter(SchemeState)
