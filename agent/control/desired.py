"""The state that overrides or the timeline ask of one valve or pump. Its guards may still hold it off."""

import math

from agent.config import Controlled
from agent.control.cycle import Inputs, NodeContext
from agent.protocol import phrases
from agent.protocol.base import DAY_S
from agent.protocol.downlink import Timeline
from agent.protocol.schedule import Schedule, intervals_between, merge
from agent.protocol.uplink import Cause, Override, Why
from agent.timekeeper import Moment


class DesiredState:
    """In order of priority: an override to OFF, an override to ON, the timeline, and the fallback.

    When the clock is uncertain, valves open for longer and pumps run for less, so a running pump finds its valves
    open. In the fallback, with no timeline or no trusted time, it is `is_on_in_fallback`.
    """

    def __init__(self, device: str, is_valve: bool, part: Controlled, node: NodeContext) -> None:
        self._device, self._is_valve, self._part = device, is_valve, part
        self._local_s, self._downlink, self._events = node.config.timing.local_override_s, node.downlink, node.events
        self._is_outlet = device in node.config.outlets
        self._position: bool | None = None
        self._has_seen_switch = False
        self._local_ends_s = -math.inf
        self._timeline: Timeline | None = None
        self._span = (0, 0.0, 0.0, False)
        """Cached: the clock allowance, the start and end of a period with no switching, and the state in it."""
        self.override: Override | None = None
        self.is_on_in_fallback = is_valve
        self.is_on = False
        self.why: Why | None = None
        self.lasts_s = math.inf

    def update(self, now: Moment, inputs: Inputs) -> None:
        remote = self._downlink.override(self._device, now)
        local = self._local(now, inputs)
        timeline = self._downlink.timeline
        if local is not None and not (local and remote and not remote.on):
            self.is_on, self.why, self.lasts_s = local, Why.LOCAL_SWITCH, self._local_ends_s - now.monotonic_s
            remote = self._as_override(local, int(now.utc_s + self.lasts_s))
        elif remote:
            self.is_on, self.why = remote.on, Why.OVERRIDE
            self.lasts_s = remote.until_s - now.utc_s if now.is_trusted else math.inf
        elif timeline and now.is_trusted and (not self._is_outlet or self._device in (timeline.outlets or ())):
            self._follow(timeline, now)
        else:
            self.is_on, self.why, self.lasts_s = self.is_on_in_fallback, Why.FALLBACK, math.inf
        if remote is not self.override:
            self.override, self._events.is_status_due = remote, True
            detail = phrases.RELEASED if remote is None else phrases.HELD_ON if remote.on else phrases.HELD_OFF
            self._events.replan(Cause.OVERRIDE, self._device, detail(), remote.until_s if remote else None)

    def _local(self, now: Moment, inputs: Inputs) -> bool | None:
        """The hand-off-auto switch's override, if any. It lapses after a time, in case the switch is forgotten."""
        part = self._part
        if not (part.hand_switch or part.off_switch):
            return None
        is_hand, is_off = inputs.switch(part.hand_switch), inputs.switch(part.off_switch)
        is_unread = (part.hand_switch and is_hand is None) or (part.off_switch and is_off is None)
        if is_off or not is_unread:
            position = False if is_off else True if is_hand else None
            if position != self._position:
                # The return of power must not start what was left on hand.
                is_left_on = position and not self._has_seen_switch
                self._local_ends_s = -math.inf if is_left_on else now.monotonic_s + self._local_s
            self._position, self._has_seen_switch = position, True
        return self._position if now.monotonic_s < self._local_ends_s else None

    def _as_override(self, is_on: bool, until_s: int) -> Override:
        held = self.override
        if held and held.command is None and held.on == is_on and abs(held.until_s - until_s) < 60:
            return held
        return Override(device=self._device, on=is_on, until_s=until_s)

    def _follow(self, timeline: Timeline, now: Moment) -> None:
        allowance_s = max(math.ceil(now.error_s - timeline.clock_error_s), 0) * (1 if self._is_valve else -1)
        span = self._span
        if timeline is not self._timeline or allowance_s != span[0] or not span[1] <= now.utc_s < span[2]:
            schedule = ((timeline.outlets or {}) if self._is_outlet else timeline.schedules).get(
                self._device, Schedule()
            )
            self._timeline = timeline
            self._span = allowance_s, now.utc_s, *_next_switching(schedule, now.utc_s, allowance_s)
        self.is_on, self.why, self.lasts_s = self._span[3], None, self._span[2] - now.utc_s


def _next_switching(schedule: Schedule, utc_s: float, allowance_s: int) -> tuple[float, bool]:
    """Its time, a day ahead at most, and the state until then. Each ON interval gains `allowance_s` at both ends."""
    end_s, reach_s = int(utc_s) + DAY_S, abs(allowance_s) + 1
    intervals = intervals_between(schedule, int(utc_s) - reach_s, end_s + reach_s)
    for start_s, stop_s in merge((start_s - allowance_s, stop_s + allowance_s) for start_s, stop_s in intervals):
        if utc_s < stop_s:
            return (min(stop_s, end_s), True) if start_s <= utc_s else (start_s, False)
    return end_s, False
