"""Messages from a node to the planner. The broker's ACL vouches for the sender."""

import re
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import Annotated, Self, TypeGuard

from pydantic import BeforeValidator, Field

from agent.protocol.base import Count, Id, Instant, Message, Value, Word

MAX_RECORDS = 200
MAX_DETAIL = 300
MAX_MORE_QUANTITIES = 16
MAX_ARGUMENTS, MAX_ARGUMENT_LENGTH = 6, 200

_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Without control characters. PostgreSQL refuses NUL, and one such message would fail its whole batch."""
    return _CONTROL.sub("\ufffd", text)


# These three drop what is malformed. To refuse the message would make its node send it again for ever.
def _name_or_none(value: object) -> str | None:
    return value if isinstance(value, str) and _NAME.fullmatch(value) else None


def _valid_quantities(values: object) -> dict[str, float] | None:
    items = values.items() if isinstance(values, dict) else ()
    valid = [(name, value) for name, value in items if _name_or_none(name) and _is_number(value)]
    return dict(valid[:MAX_MORE_QUANTITIES]) or None


def _valid_arguments(values: object) -> dict[str, str | float] | None:
    valid: dict[str, str | float] = {}
    for name, value in values.items() if isinstance(values, dict) and len(values) <= MAX_ARGUMENTS else ():
        if _name_or_none(name) and (isinstance(value, str) or _is_number(value)):
            valid[name] = printable(value[:MAX_ARGUMENT_LENGTH]) if isinstance(value, str) else value
    return valid or None


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e15


class Why(StrEnum):
    """What decides an output's state, when its timeline does not."""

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
    NO_POWER = "no_power"
    LOST_PHASE = "lost_phase"
    """A phase is missing, or the voltage is too low or too uneven for a motor."""
    HIGH_FLOW = "high_flow"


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
    NO_POWER = "no_power"
    LOST_PHASE = "lost_phase"
    HIGH_FLOW = "high_flow"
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
    """The valve will close at full at about `until_s`, before the timeline closes it."""
    FULL = "full"
    EMPTY = "empty"
    """From any tank with a level sensor, and repeated while it lasts."""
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
    more: Annotated[dict[str, float] | None, BeforeValidator(_valid_quantities)] = None
    """Every other quantity by its name, including those that only a later release declares."""

    @classmethod
    def of(cls, values: Mapping[str, object]) -> Self:
        more = {name: value for name, value in values.items() if name not in _READING_FIELDS}
        return cls.model_validate({**values, "more": more} if more else values)


_READING_FIELDS = frozenset(DeviceReading.model_fields)


class Detailed(Value):
    """`detail` is an English sentence, which every release can show. The other two are its code and its arguments."""

    detail: Annotated[str, Field(max_length=MAX_DETAIL)] | None = None
    phrase: Annotated[str | None, BeforeValidator(_name_or_none)] = None
    arguments: Annotated[dict[str, str | int | float] | None, BeforeValidator(_valid_arguments)] = None


class Record(Value):
    seq: Count
    """Counts readings and events together, from 0 in each stream."""
    at_s: Instant
    is_time_guessed: bool | None = None


class Reading(Record):
    """Taken at a steady interval, and at once whenever a device's `on` or `why` changes."""

    devices: dict[Id, DeviceReading]


class Event(Detailed, Record):
    kind: Word
    code: Word | None = None
    device: Id | None = None
    until_s: Instant | None = None

    @property
    def why(self) -> str | None:
        """The `Why` or `AlarmCode` behind a hold or its end. These requests carry that code in `detail`."""
        is_hold = self.kind == EventKind.REPLAN and self.code in (Cause.GUARD, Cause.FULL, Cause.RESUMED)
        return self.detail if is_hold else None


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


class Alarm(Detailed):
    code: Word
    device: Id | None = None


class Override(Value):
    device: Id
    on: bool
    until_s: Instant
    command: Count | None = None
    """None: the local switch."""


class DeviceInfo(Value):
    kind: Word
    """One of valve, outlet or pump; or, for what is only measured, level or meter."""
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
