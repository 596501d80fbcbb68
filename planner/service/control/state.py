"""All that the service must remember about one scheme. It is stored as JSON, so a renamed field needs an alias."""

from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Annotated, Literal

from pydantic import ConfigDict, Field, TypeAdapter

from agent.protocol.downlink import Command, Timeline
from agent.protocol.schedule import Band
from agent.protocol.uplink import Status
from planner.estimation.diagnosis import Diagnosis
from planner.sensors.checks import SenderState
from planner.service.control.intervals import OnTimes
from planner.service.control.rollout import Rollout
from userfiles.phrase import Phrase


class Trigger(StrEnum):
    DAILY = "daily"
    LEVEL = "level"
    """A node found its tank outside the planned band."""
    LINK = "link"
    DEVICE = "device"
    OVERRIDE = "override"
    OPERATOR = "operator"
    SCHEME = "scheme"
    SURVEY = "survey"
    TURN = "turn"
    """A hand or radio device was not turned as planned."""


@dataclass(frozen=True)
class Reason:
    """Why a plan is made."""

    __pydantic_config__ = ConfigDict(serialize_by_alias=True)

    trigger: Trigger
    phrase: Annotated[Phrase, Field(alias="message")]

    @property
    def message(self) -> str:
        """In English, with any times in the scheme's zone."""
        return self.phrase.stored_sentence or str(self.phrase)


@dataclass
class ReplanRequest:
    """When the first of a scheme's requests falls due, one plan answers them all."""

    reason: Reason
    due_s: int


@dataclass
class Planning:
    """The planning job that is under way."""

    serial: int
    reasons: list[Reason]
    ask_again_s: int


@dataclass
class NodeState:
    __pydantic_config__ = ConfigDict(serialize_by_alias=True)

    known_since_s: int
    status: Status | None = None
    """The newest that it sent while online."""
    is_online: bool = False
    old_streams: list[str] = field(default_factory=list)
    """Its earlier runs, whose late messages are ignored."""
    revision: int = 0
    """The timeline that it says it holds."""
    clock_untrusted_since_s: Annotated[int | None, Field(alias="adrift_since_s")] = None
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
    """Held back until it cannot leave a running pump with no open valve."""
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
    """A failed device. Plans take it to stay in its present position until it is tried again."""

    until_s: int
    length_s: int
    is_outage: bool = False
    """A pump with no power or no flow, for which another stands in."""


@dataclass(frozen=True)
class Announcement:
    """A power cut, or with a tank an extra demand."""

    start_s: int
    end_s: int
    tank: str | None = None
    extra_m3: float = 0.0


@dataclass(frozen=True)
class SurveyHold:
    """The devices that a survey keeps on, with all others off, in place of the plan."""

    on: tuple[str, ...]
    until_s: int


class TaskStage(StrEnum):
    WAITING = "waiting"
    """It is not due yet, or must wait for a task before it."""
    CLEARING = "clearing"
    """It shuts a pump's last path, and waits until the pump is sure to be off."""
    READY = "ready"
    """It is due and safe. Only now may a person be asked for it, or a command be sent."""
    DONE = "done"
    FAILED = "failed"
    """The answer was that it could not be done."""
    MISSED = "missed"
    """No answer came."""
    DROPPED = "dropped"
    """It is no longer wanted."""


@dataclass
class Task:
    """One turn of a hand or radio device. A replan that asks for the same turn at the same time keeps its id."""

    id: int
    device: str
    is_on: bool
    due_s: int
    stage: TaskStage = TaskStage.WAITING
    ready_s: int | None = None
    """When it was released."""
    is_overdue: bool = False
    """It is so late that a replan has been asked for, which will replace it."""
    closed_s: int | None = None

    @property
    def is_pending(self) -> bool:
        return self.closed_s is None

    def close(self, stage: TaskStage, time_s: int) -> None:
        self.stage, self.closed_s = stage, time_s


@dataclass(frozen=True)
class Position:
    """What was last reported of a hand or radio device. `positions.believed_on` also heeds the water."""

    is_on: bool
    since_s: int
    """When it was turned, or was due to be if that was a little earlier: a replan spaces the next turn from then."""
    reported_s: int
    until_s: int | None = None
    """When a radio valve will shut by itself."""


@dataclass(frozen=True)
class ReckonedLevel:
    """The estimator's, from all readings, turns and draws up to then."""

    time_s: int
    volume_m3: float
    error_m3: float


@dataclass
class RadioCommand:
    """A downlink. Its stamps are by its server's clock, and its other times by ours."""

    id: str
    open_s: int
    """For how long it opens the valve. 0 shuts it."""
    sent_s: int
    expires_s: int
    taken_s: int | None = None
    """When a gateway first took it. The valve cannot have heard it before."""
    taken_stamp_s: float | None = None
    acknowledged_s: int | None = None
    acknowledged_stamp_s: float | None = None
    is_given_up: bool = False
    """Another may be sent. Until one is, a late confirmation still counts."""
    is_withdrawn: bool = False


@dataclass
class RadioReport:
    """The newest uplink in which a radio valve gave its position."""

    is_open: bool
    sent_s: int
    stamp_s: float
    is_told: bool = False
    """Whether the tasks and the pumps have taken it up."""


@dataclass
class RadioState:
    sent_s: list[int] = field(default_factory=list)
    """The downlinks of the last 24 hours."""
    command: RadioCommand | None = None
    report: RadioReport | None = None
    sure_until_s: int | None = None
    shut_by_s: int | None = None
    """The earliest and the latest that its timer may end its opening."""
    unheard_tries: int = 0
    """Commands since its last uplink."""
    failures: int = 0
    """Commands in a row that it did not confirm."""
    spent_until_s: int = 0
    """A turn had to go undone for want of a downlink, until then."""


@dataclass
class SchemeState:
    __pydantic_config__ = ConfigDict(serialize_by_alias=True)

    format: Literal[1] = 1
    nodes: dict[str, NodeState] = field(default_factory=dict)
    senders: dict[str, SenderState] = field(default_factory=dict)
    """Other makers' sensors and radio valves."""
    rollout: Rollout = field(default_factory=Rollout)

    planned_s: int = 0
    plan_on_times: Annotated[OnTimes, Field(alias="plan_tracks")] = field(default_factory=dict)
    bands: dict[str, Band] = field(default_factory=dict)

    daily_date: str = ""
    """The local date of the last daily job."""
    replan_requests: Annotated[list[ReplanRequest], Field(alias="wishes")] = field(default_factory=list)
    planning: Planning | None = None
    serial: int = 0
    planned_around: dict[str, Reason] = field(default_factory=dict)
    """The disruptions that the last planning job allowed for, by key, each with the reason to replan when it ends."""
    changes: dict[str, ReplanRequest] = field(default_factory=dict)
    """A request for each disruption that has begun or ended since."""
    fingerprint: str | None = None

    overrides: list[Override] = field(default_factory=list)
    faults: dict[str, Fault] = field(default_factory=dict)
    full: dict[str, tuple[int, int]] = field(default_factory=dict)
    """When each valve is expected to be shut by its own tank being full."""
    out_of_service: list[str] = field(default_factory=list)
    announcements: Annotated[list[Announcement], Field(alias="notices")] = field(default_factory=list)
    looked_s: int = 0
    """When the estimator last ran."""
    diagnoses: list[Diagnosis] = field(default_factory=list)
    """Those that stand."""
    suspects: dict[str, int] = field(default_factory=dict)
    """Valves that may have jammed, and until when no pump relies on them alone."""
    outages: dict[str, int] = field(default_factory=dict)
    """Since when each pump has had no power or no flow. Its node keeps trying, so it stays in the plan."""
    survey_hold: Annotated[SurveyHold | None, Field(alias="drive")] = None

    tasks: list[Task] = field(default_factory=list)
    """The next day's, and the closed ones of the last, by time and then in the order that is safe for the pumps."""
    tasks_until_s: int = 0
    last_task_id: int = 0
    overdue_s: int = 0
    """When a task last became overdue."""
    positions: dict[str, Position] = field(default_factory=dict)
    reckoned: dict[str, ReckonedLevel] = field(default_factory=dict)
    """Of the tanks whose valves no node works."""
    starved: str | None = None
    """A tank that stays empty though its hand valve was said to be open. Plans ask for it to be opened again."""
    room_until_s: dict[str, int] = field(default_factory=dict)
    """Until when each float tank is surely not full."""
    radios: dict[str, RadioState] = field(default_factory=dict)


STATE = TypeAdapter(SchemeState)


class Urgency(IntEnum):
    """Which scheme goes first when many want a plan or a decision. The numbers are stored."""

    NONE = 0
    DAILY = 1
    ROUTINE = 2
    URGENT = 3


# After an outage every scheme has a node that is back, and those plans must not hold up one for a tank running dry.
_BY_TRIGGER = {Trigger.DAILY: Urgency.DAILY, Trigger.LINK: Urgency.ROUTINE, Trigger.SCHEME: Urgency.ROUTINE}


def urgency_of(state: SchemeState) -> Urgency:
    """Of the plan being made or requested. A request waits for the job under way, so that job takes on its urgency."""
    reasons = [request.reason for request in (*state.replan_requests, *state.changes.values())]
    reasons += state.planning.reasons if state.planning else []
    return max((_BY_TRIGGER.get(reason.trigger, Urgency.URGENT) for reason in reasons), default=Urgency.NONE)
