"""Valves and pumps as pure state machines: the read-back and the wanted state in, relay writes out.

A caller reads the relays and switches, calls `step`, makes the writes, waits `wait_s`, and repeats until a step has
no writes, or MAX_STEPS are done. No write is believed until it has been read back.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

from firmware_bridge.config import Output

MAX_STEPS = 6
TRIES = 3  # writes in a row that a relay may ignore before it is called faulty
RETRY_S = 5.0  # between further tries after that, and between writes to a board that does not answer
PULSE_BACKSTOP_S = 5.0  # the board's timer saves a latching coil if the node dies in mid-pulse
REVERSING_PAUSE_S = 0.2
OVERRUN = 1.5  # a motor is driven for this many travel times before it is released, or called jammed
FEEDBACK_S = 2.0  # the shortest time that a position switch is given to agree


class Fault(StrEnum):
    UNREACHABLE = "unreachable"  # its board or one of its switches cannot be read
    NOT_FOLLOWING = "not_following"  # the relay ignores writes
    JAMMED = "jammed"  # the relay obeys, but the position switch disagrees
    DROPPED_OUT = "dropped_out"  # a pump's relay fell out by itself: a lapsed lease or a power dip


class OutputState(NamedTuple):
    is_on: bool | None  # None: unknown, or between the two
    is_moving: bool = False
    fault: Fault | None = None


class Feedback(NamedTuple):
    """What was just read. None: it could not be read, or there is no such switch."""

    relays: Mapping[int, bool] | None
    on_switch: bool | None = None
    off_switch: bool | None = None


class Write(NamedTuple):
    channel: int
    is_on: bool
    for_s: float | None = None  # have the board drop the relay after this long, if it can


class Step(NamedTuple):
    state: OutputState
    writes: tuple[Write, ...] = ()
    wait_s: float = 0.0


_UNREACHABLE = OutputState(None, fault=Fault.UNREACHABLE)
_MOVING = OutputState(None, is_moving=True)


class Actuator(ABC):
    def __init__(self, output: Output) -> None:
        self.output = output
        self._allowed_s = max(output.travel_s * OVERRUN, FEEDBACK_S)
        self._pending: tuple[Write, ...] = ()
        self._tries = 0
        self._written_s = self._released_s = -math.inf

    @abstractmethod
    def step(self, want_on: bool, now_s: float, feedback: Feedback) -> Step:
        """The next thing to do. `now_s` is any clock that never jumps."""

    def _write(self, writes: tuple[Write, ...], now_s: float, state: OutputState, wait_s: float = 0.0) -> Step:
        """Write at once for the first few tries, then report a fault and keep trying at a slower pace."""
        if writes != self._pending:
            self._pending, self._tries = writes, 0
        if self._tries >= TRIES:
            state = OutputState(state.is_on, fault=Fault.NOT_FOLLOWING)
            if now_s - self._written_s < RETRY_S:
                return Step(state)
        self._tries += 1
        self._written_s = now_s
        return Step(state, writes, wait_s)

    def _release_unread(self, now_s: float) -> Step:
        """A board that cannot answer may still hear, so it is told to drop its relays. It is never told to pull one."""
        if now_s - self._released_s < RETRY_S:
            return Step(_UNREACHABLE)
        self._released_s = now_s
        return Step(_UNREACHABLE, tuple(Write(channel, False) for channel in self.output.channels))

    def _position(self, target: bool, elapsed_s: float, feedback: Feedback) -> OutputState:
        """Where the output is, `elapsed_s` after it was sent towards `target`. Switches outrank the travel time."""
        output = self.output
        on, off = feedback.on_switch, feedback.off_switch
        at_target, at_other = (on, off) if target else (off, on)
        if at_target is False or at_other:
            if elapsed_s < self._allowed_s:
                return _MOVING
            return OutputState(not target if at_other and not at_target else None, fault=Fault.JAMMED)
        if not at_target and elapsed_s < output.travel_s:
            return _MOVING
        if (output.on_switch and on is None) or (output.off_switch and off is None):
            return OutputState(target, fault=Fault.UNREACHABLE)
        return OutputState(target)


class OneRelay(Actuator):
    """One relay, held for as long as the output is on: a solenoid, a contactor or a self-returning motorised valve."""

    def __init__(self, output: Output) -> None:
        super().__init__(output)
        self._was_energised: bool | None = None
        self._changed_s = -math.inf
        self._leased_s = -math.inf

    def step(self, want_on: bool, now_s: float, feedback: Feedback) -> Step:
        output = self.output
        energise = want_on != output.invert
        if feedback.relays is None:
            self._leased_s = -math.inf  # the last renewal may not have arrived
            return Step(_UNREACHABLE) if energise else self._release_unread(now_s)
        is_energised, was_energised = feedback.relays[output.channel], self._was_energised
        if is_energised != was_energised:
            self._was_energised, self._changed_s = is_energised, now_s
        state = self._position(is_energised != output.invert, now_s - self._changed_s, feedback)
        write = (Write(output.channel, energise, output.lease_s if energise else None),)
        if is_energised != energise:
            if output.kind == "pump" and was_energised and energise:
                return Step(OutputState(False, fault=Fault.DROPPED_OUT))  # restarting is the controller's decision
            self._leased_s = now_s if energise else -math.inf
            return self._write(write, now_s, state)
        self._pending = ()
        if energise and output.lease_s and now_s - self._leased_s >= output.lease_s / 3:
            self._leased_s = now_s
            return Step(state, write)
        return Step(state)


class TwoRelay(Actuator):
    """One relay opens and another closes, and the valve stays put: a latching solenoid or a motorised valve.

    Its position is unknown at boot, so it is always driven once. The two relays are never on together.
    """

    def __init__(self, output: Output) -> None:
        super().__init__(output)
        self._target: bool | None = None
        self._started_s: float | None = None  # when the relay towards the target was first seen on
        self._is_done = False

    def step(self, want_on: bool, now_s: float, feedback: Feedback) -> Step:
        if want_on != self._target:
            self._target, self._started_s, self._is_done = want_on, None, False
        if feedback.relays is None:
            # One lost frame must not stop a motor half-way.
            return Step(_UNREACHABLE) if self._is_motor_running(now_s) else self._release_unread(now_s)
        towards, away = self.output.channels if want_on else self.output.channels[::-1]
        if feedback.relays[away]:
            self._started_s, self._is_done = None, False
            return self._write((Write(away, False),), now_s, _MOVING, REVERSING_PAUSE_S)
        is_driven = feedback.relays[towards]
        if is_driven and self._started_s is None:
            self._started_s = now_s
        elapsed_s = 0.0 if self._started_s is None else now_s - self._started_s
        state = self._position(want_on, elapsed_s, feedback)
        is_confirmed = bool(feedback.on_switch if want_on else feedback.off_switch) and state.is_on == want_on
        if is_driven:
            return self._while_driven(towards, now_s, state, is_confirmed or elapsed_s >= self._allowed_s)
        if self._is_done and state.fault is Fault.JAMMED and elapsed_s >= self._rest_after_jam_s:
            self._is_done = False
        if self._is_done:
            self._pending = ()
            return Step(state)
        self._started_s = None
        return self._start(towards, now_s)

    def _is_motor_running(self, now_s: float) -> bool:
        is_in_time = self._started_s is not None and now_s - self._started_s < self._allowed_s
        return self.output.kind == "motorised" and is_in_time and not self._is_done

    @property
    def _rest_after_jam_s(self) -> float:
        return max(60.0, 5 * self._allowed_s)  # a stalled motor must cool

    def _start(self, channel: int, now_s: float) -> Step:
        if self.output.kind == "latching":
            return self._write((Write(channel, True, PULSE_BACKSTOP_S),), now_s, _MOVING, self.output.pulse_s)
        return self._write((Write(channel, True),), now_s, _MOVING)

    def _while_driven(self, channel: int, now_s: float, state: OutputState, has_run_enough: bool) -> Step:
        if self.output.kind == "latching" or has_run_enough or self._is_done:
            self._is_done = True
            return self._write((Write(channel, False),), now_s, state)
        self._pending = ()
        return Step(state)


def make_actuator(output: Output) -> Actuator:
    return OneRelay(output) if output.close_channel is None else TwoRelay(output)
