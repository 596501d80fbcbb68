"""What a controller sees in one cycle, and how it speaks up."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from agent.protocol.uplink import Alarm, AlarmCode, Cause, EventKind
from firmware_bridge.actuators import OutputState

KPA_PER_M = 9.80665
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


class Notice(NamedTuple):
    """An event that has yet to be numbered and timed."""

    kind: EventKind
    code: str | None = None
    device: str | None = None
    detail: str | None = None
    until_s: int | None = None


class Noticeboard:
    def __init__(self) -> None:
        self.alarms: dict[tuple[AlarmCode, str | None], Alarm] = {}
        self.notices: list[Notice] = []
        self.has_changed = False
        """Something in the node's status is new."""

    def alarm(self, code: AlarmCode, device: str | None, detail: str | None) -> None:
        """Raises the alarm, or with no `detail` clears it. Only a change makes an event."""
        if (detail is not None) == ((code, device) in self.alarms):
            return
        if detail is None:
            del self.alarms[code, device]
            self.notices.append(Notice(EventKind.CLEARED, code, device))
        else:
            self.alarms[code, device] = Alarm(code=code, device=device, detail=detail[:300])
            self.notices.append(Notice(EventKind.ALARM, code, device, detail[:300]))
        self.has_changed = True

    def replan(self, cause: Cause, device: str, detail: str | None = None, until_s: float | None = None) -> None:
        self.notices.append(Notice(EventKind.REPLAN, cause, device, detail, None if until_s is None else int(until_s)))


class Streak:
    """How long something has been so without a break."""

    def __init__(self) -> None:
        self.since_s: float | None = None

    def length_s(self, is_so: bool, monotonic_s: float) -> float:
        """Negative when it is not so."""
        if not is_so:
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

    def update(self, is_so: bool, monotonic_s: float) -> bool:
        if self._differing.length_s(is_so != self.is_set, monotonic_s) >= self._after_s[self.is_set]:
            self.is_set, self._differing.since_s = is_so, None
        return self.is_set

    @property
    def due_s(self) -> float:
        """When it would change, if things stay as they are."""
        since_s = self._differing.since_s
        return math.inf if since_s is None else since_s + self._after_s[self.is_set]
