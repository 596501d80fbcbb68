"""What a controller works with: its node, one cycle's inputs, the events that it raises, and timers."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from agent.config import NodeConfig
from agent.downlink_state import DownlinkState
from agent.protocol.explain import detail_fields
from agent.protocol.uplink import Alarm, AlarmCode, Cause, Event, EventKind
from firmware_bridge.actuators import OutputState
from userfiles.phrase import Phrase

RECHECK_S = 1.0


class Inputs(NamedTuple):
    """By the names in node.toml. What could not be read is None or left out."""

    sensors: Mapping[str, float | None]
    switches: Mapping[str, bool | None]
    outputs: Mapping[str, OutputState]
    """The latest read-back."""
    utc_s: float
    """The wall clock, right or wrong."""
    utc_error_s: float | None = None

    def sensor(self, name: str | None) -> float | None:
        value = self.sensors.get(name) if name else None
        return value if value is not None and math.isfinite(value) else None

    def switch(self, name: str | None) -> bool | None:
        return self.switches.get(name) if name else None


class EventLog:
    """The alarms in force, and the events that wait to be recorded."""

    def __init__(self) -> None:
        self.alarms: dict[tuple[AlarmCode, str | None], Alarm] = {}
        self.pending: list[Event] = []
        """Each is given its number and its time when it is recorded."""
        self.is_status_due = False

    def add(self, kind: EventKind, detail: Phrase | str | None, **fields: Any) -> None:
        self.pending.append(Event(seq=0, at_s=0, kind=kind, **fields, **detail_fields(detail)))

    def alarm(self, code: AlarmCode, device: str | None, detail: Phrase | None) -> None:
        """Raises the alarm, or with no `detail` clears it. Only a change makes an event."""
        if (detail is not None) == ((code, device) in self.alarms):
            return
        if detail is None:
            del self.alarms[code, device]
        else:
            self.alarms[code, device] = Alarm(code=code, device=device, **detail_fields(detail))
        self.add(EventKind.ALARM if detail else EventKind.CLEARED, detail, code=code, device=device)
        self.is_status_due = True

    def replan(
        self, cause: Cause, device: str, detail: Phrase | str | None = None, until_s: float | None = None
    ) -> None:
        self.add(EventKind.REPLAN, detail, code=cause, device=device, until_s=int(until_s) if until_s else None)


class NodeContext(NamedTuple):
    """What all the parts of one node share."""

    config: NodeConfig
    downlink: DownlinkState
    events: EventLog


class Streak:
    """Times how long a condition has held without a break."""

    def __init__(self) -> None:
        self.since_s: float | None = None

    def update(self, is_true: bool, monotonic_s: float) -> float:
        """Returns the seconds for which it has held, or -1 if it does not hold."""
        if not is_true:
            self.since_s = None
            return -1.0
        if self.since_s is None:
            self.since_s = monotonic_s
        return monotonic_s - self.since_s


class Debounced:
    """A condition that has to last before it counts, and has to stay away before it stops counting."""

    def __init__(self, on_after_s: float, off_after_s: float) -> None:
        self._after_s = on_after_s, off_after_s
        self._differing = Streak()
        self.is_set = False

    def update(self, is_true: bool, monotonic_s: float) -> bool:
        if self._differing.update(is_true != self.is_set, monotonic_s) >= self._after_s[self.is_set]:
            self.is_set, self._differing.since_s = is_true, None
        return self.is_set

    @property
    def due_s(self) -> float:
        """When it would change, if things stay as they are."""
        since_s = self._differing.since_s
        return math.inf if since_s is None else since_s + self._after_s[self.is_set]
