"""From a node to the planner. The broker's ACL vouches for the sender."""

from collections.abc import Sequence
from enum import StrEnum
from typing import Annotated, Self

from pydantic import Field

from agent.protocol.base import Count, Id, Instant, Message, Value, Word

MAX_RECORDS = 200
Detail = Annotated[str, Field(max_length=300)]


class Why(StrEnum):
    """Why an output is as it is, when that is not the timeline."""

    OVERRIDE = "override"
    LOCAL_SWITCH = "local_switch"
    FALLBACK = "fallback"
    """No timeline, or no trusted clock."""
    SAFE_STATE = "safe_state"
    """A sensor that a guard needs has failed."""
    FULL = "full"
    DRY_SUMP = "dry_sump"
    NO_FLOW = "no_flow"
    OVER_PRESSURE = "over_pressure"
    LONGEST_RUN = "longest_run"
    RESTART_DELAY = "restart_delay"
    NO_PATH = "no_path"
    """The node's own valves, which are the pump's only outlets, are closed."""


class AlarmCode(StrEnum):
    NOT_OBEYING = "not_obeying"
    """Read-back disagrees, or the relay board does not answer."""
    LEVEL_SENSOR = "level_sensor"
    SENSOR = "sensor"
    """A flow, pressure or power meter or a switch does not answer."""
    OVERFLOW = "overflow"
    DRY_SUMP = "dry_sump"
    NO_FLOW = "no_flow"
    OVER_PRESSURE = "over_pressure"
    LONGEST_RUN = "longest_run"
    CLOCK = "clock"
    DISK = "disk"


class EventKind(StrEnum):
    STARTED = "started"
    ALARM = "alarm"
    CLEARED = "cleared"
    REPLAN = "replan"
    """The node asks for a replan; the code is a `Cause`."""
    REFUSED = "refused"
    """A message was forged, misaddressed or malformed."""
    DROPPED = "dropped"
    """The outbox was full and its oldest records were given up."""


class Cause(StrEnum):
    LEVEL_LOW = "level_low"
    LEVEL_HIGH = "level_high"
    NEARLY_FULL = "nearly_full"
    """The valve will close at full at about `until_s`, before its spell ends."""
    FULL = "full"
    EMPTY = "empty"
    OVERRIDE = "override"
    """One began or ended; `Status.overrides` has those in force."""
    GUARD = "guard"
    """A guard or a fault holds the device off its timeline, until about `until_s` if that is known."""
    RESUMED = "resumed"


class DeviceReading(Value):
    """What was not measured, or was rejected, is left out."""

    on: bool | None = None
    """As read back from the device."""
    why: Word | None = None
    level_m: float | None = None
    volume_m3: float | None = None
    flow_lps: float | None = None
    total_m3: float | None = None
    pressure_m: float | None = None
    power_kw: float | None = None
    energy_kwh: float | None = None


class Record(Value):
    seq: Count
    """Counts readings and events together, from 0 in each stream."""
    at_s: Instant
    is_time_guessed: bool | None = None


class Reading(Record):
    """Taken at a steady interval, and at once whenever a device's `on` or `why` changes."""

    devices: dict[Id, DeviceReading]


class Event(Record):
    kind: Word
    code: Word | None = None
    device: Id | None = None
    detail: Detail | None = None
    until_s: Instant | None = None


class Telemetry(Message):
    """Store each record once by (scheme, node, stream, seq), commit, and answer with a `Receipt`, even for repeats."""

    stream: Word
    """Random, and new at each start of the agent."""
    readings: Annotated[tuple[Reading, ...], Field(max_length=MAX_RECORDS)] = ()
    events: Annotated[tuple[Event, ...], Field(max_length=MAX_RECORDS)] = ()

    @classmethod
    def of(cls, stream: str, records: Sequence[Reading | Event]) -> Self:
        readings = tuple(record for record in records if isinstance(record, Reading))
        return cls(stream=stream, readings=readings, events=tuple(one for one in records if isinstance(one, Event)))

    @property
    def seqs(self) -> list[int]:
        return [record.seq for record in (*self.readings, *self.events)]


class Backlog(Telemetry):
    """History from an outage, on a topic of its own so that it can wait. Store it, but do not act on its events."""


class Alarm(Value):
    code: Word
    device: Id | None = None
    detail: Detail | None = None


class Override(Value):
    device: Id
    on: bool
    until_s: Instant
    command: Count | None = None
    """None: the local switch."""


class DeviceInfo(Value):
    kind: Word
    """One of valve, pump, or level for a store that is only measured."""
    travel_s: float = 0.0
    full_m3: float | None = None
    """The volume at which the valve closes by itself."""


class Status(Message):
    """Retained, and sent on connecting and on any change. The last will has only `is_online` and `stream`."""

    is_online: bool
    stream: Word
    count: Count | None = None
    """Rises within a stream across statuses and acks, so that a late one can be told from a new one."""
    at_s: Instant | None = None
    revision: Count | None = None
    """The timeline that is on disk and in force; 0 for none."""
    keys_revision: Count | None = None
    is_clock_trusted: bool | None = None
    clock_error_s: float | None = None
    devices: dict[Id, DeviceInfo] | None = None
    overrides: tuple[Override, ...] | None = None
    alarms: tuple[Alarm, ...] | None = None
    backlog: Count | None = None
    report_every_s: float | None = None
    software: Word | None = None


class Subject(StrEnum):
    TIMELINE = "timeline"
    COMMAND = "command"
    KEYS = "keys"


class Refusal(StrEnum):
    STALE = "stale"
    """The node holds a higher number, or something else under the same number."""
    DISK = "disk"
    """It could not be saved, so the node keeps what it had."""
    EXPIRED = "expired"
    TRY_AGAIN = "try_again"
    """The node cannot yet tell that this command is fresh. Sign it anew."""
    UNSUPPORTED = "unsupported"
    """No such device or action here."""


class Ack(Message):
    """The answer to every authentic timeline, command and key set, repeats included."""

    stream: Word
    count: Count
    subject: Word
    number: Count
    """The revision or command id being answered."""
    held: Count
    """The revision now on disk and in force, or the highest command id accepted."""
    refusal: Word | None = None


class TimeRequest(Message):
    nonce: Word


Uplink = Status | Ack | Telemetry | TimeRequest
