"""A pump's power supply: whether it is off or unfit for a motor, and when the pump may start again.

Voltages and a contact are signs of the supply, and hold the pump off for as long as they are bad. Without them a cut is
only presumed, from a mains meter's silence or a motor that takes nothing. A broken meter looks the same, so the pump is
then tried now and again.
"""

import math

from agent.control.cycle import RECHECK_S, Inputs, NodeContext, Streak
from agent.protocol import phrases
from agent.protocol.base import DAY_S
from agent.protocol.uplink import AlarmCode, Why
from firmware_bridge.actuators import Fault, OutputState

DEAD_SHARE = 0.3  # of `min_voltage_v`: an open line still shows some induced volts
MAX_SPREAD = 0.15  # of the highest phase; a running motor itself feeds a lost phase to some 80%
RECOVERY = 0.03  # how far inside those limits a bad supply must come
DEAD_KW = 0.01
SAG_S = 10.0  # a start pulls the volts down for some seconds
SETTLE_S, FLICKER_SETTLE_S, LONGEST_SAG_WAIT_S = 60.0, 240.0, 1800.0
FLICKER_WITHIN_S = 900.0
PRESUME_AFTER_S = 10.0
DISPROVE_AFTER_S = 60.0  # a flow meter's damping shows flow for a while after a cut
UNFED_RETRY_S, UNKNOWN_RETRY_S = 240.0, 480.0
ALARM_AFTER_S, CLEAR_AFTER_S = 3.0, 30.0
OUTAGE_POLL_S = 30.0


class Supply:
    def __init__(self, device: str, output: str, node: NodeContext) -> None:
        self._device, self._events = device, node.events
        self._pump = pump = node.config.pumps[device]
        self._has_feedback = node.config.outputs[output].on_switch is not None
        self._mains_meters = [*pump.voltages, *filter(None, [pump.power])]
        self._sagging, self._silent, self._disproving, self._unfed = Streak(), Streak(), Streak(), Streak()
        self._is_meter_broken = self._is_silent = False
        self._why, self._until_s, self._settle_s, self._sags = Why.NO_POWER, -math.inf, SETTLE_S, 0
        self._state: Why | None = None
        self._state_since_s = -math.inf
        self._alarmed: Why | None = None
        self.is_good = False
        """Known to be good, by a sign or by the power that the motor draws."""
        self.is_presumed_off = False

    @property
    def is_off(self) -> bool:
        """Or only just back. Whatever else is fed from it may be silent."""
        return bool(self._state or self._alarmed)

    def veto(self, now_s: float) -> tuple[Why, float | None] | None:
        """Why the pump may not run, and the time until it is tried if only that can tell."""
        if now_s >= self._until_s:
            return None
        return self._why, self._until_s - now_s if self.is_presumed_off else None

    def update(self, now_s: float, inputs: Inputs, relay: OutputState, running_s: float | None, flows: bool) -> float:
        """Returns how long it can wait. `flows` is whether a meter shows that the running pump moves water."""
        fault, is_sign_good = self._read_signs(now_s, inputs, running_s is not None)
        power_kw = inputs.sensor(self._pump.power)
        is_drawing = running_s is not None and power_kw is not None and abs(power_kw) > DEAD_KW
        self.is_good = is_sign_good or (is_drawing and not fault)
        was_silent, has_sign = self._is_silent, is_sign_good or fault is not None
        self._watch_silence(now_s, inputs, has_sign or relay.fault is Fault.UNREACHABLE, flows)
        is_unfed = running_s is not None and (power_kw is not None or relay.fault is Fault.JAMMED)
        unfed_s = self._unfed.update(is_unfed and not (has_sign or flows or is_drawing), now_s)
        if fault:
            self._hold(now_s, fault, running_s)
        elif self._is_silent or (unfed_s >= PRESUME_AFTER_S and (running_s or 0.0) >= self._pump.priming_s):
            if not self.is_presumed_off:
                self._presume(now_s)
        elif was_silent and running_s is None:
            self._hold(now_s, Why.NO_POWER, None)
        elif self.is_presumed_off:
            is_pulled_in = self._has_feedback and bool(relay.is_on) and unfed_s < 0
            is_stale = running_s is None and now_s > self._until_s + SETTLE_S  # nothing wants the pump, so no trial
            self.is_presumed_off = not (was_silent or self.is_good or flows or is_pulled_in or is_stale)
        return self._report(now_s, fault)

    def takes_blame(self, now_s: float) -> bool:
        """For a pump that moved no water: whether it seems to have had no power. It then waits for another trial."""
        is_silent = self._silent.since_s is not None and not self._is_meter_broken
        if is_blamed := is_silent or self._unfed.since_s is not None:
            self._is_silent = is_silent
            self._presume(now_s)
        return is_blamed

    def _read_signs(self, now_s: float, inputs: Inputs, is_running: bool) -> tuple[Why | None, bool]:
        """The fault that they show, and whether they show a good supply."""
        pump, contact = self._pump, inputs.switch(self._pump.power_switch)
        volts = [value for name in pump.voltages if (value := inputs.sensor(name)) is not None]
        low_v, high_v, dead_v = min(volts, default=0.0), max(volts, default=0.0), DEAD_SHARE * pump.min_voltage_v
        margin = RECOVERY if self._state is Why.LOST_PHASE else 0.0
        is_unfit = bool(volts) and low_v < max(pump.min_voltage_v * (1 + margin), high_v * (1 - MAX_SPREAD + margin))
        sagging_s = self._sagging.update(is_unfit, now_s)
        if is_unfit and (low_v < dead_v or sagging_s >= SAG_S or contact is False or not is_running):
            return Why.NO_POWER if high_v < dead_v else Why.LOST_PHASE, False
        if contact is False:
            return Why.NO_POWER, False
        return None, bool(volts or contact)

    def _watch_silence(self, now_s: float, inputs: Inputs, is_explained: bool, flows: bool) -> None:
        """An energy meter is fed by the mains that it measures, so a cut silences it."""
        is_silent = bool(self._mains_meters) and all(inputs.sensor(name) is None for name in self._mains_meters)
        silent_s = self._silent.update(is_silent and not is_explained, now_s)
        is_disproved = self._disproving.update(is_silent and flows, now_s) >= DISPROVE_AFTER_S
        self._is_meter_broken = is_silent and (self._is_meter_broken or is_disproved or silent_s >= DAY_S)
        has_lasted = silent_s >= (0.0 if self._is_silent else PRESUME_AFTER_S)
        self._is_silent = has_lasted and not (flows or self._is_meter_broken)

    def _hold(self, now_s: float, why: Why, running_s: float | None) -> None:
        self._choose_settling(now_s)
        if why is Why.NO_POWER:
            self._settle_s, self._sags = min(self._settle_s, FLICKER_SETTLE_S), 0
        elif running_s is not None:
            # Volts that are good at rest and fail under load would start and stop the motor without end.
            is_own_doing = now_s - (self._sagging.since_s or now_s) > running_s - 2 * SAG_S
            self._sags = min(self._sags + 1, 10) if is_own_doing else 0
            if self._sags:
                self._settle_s = min(FLICKER_SETTLE_S * 2 ** (self._sags - 1), LONGEST_SAG_WAIT_S)
        self._why, self._until_s, self.is_presumed_off = why, now_s + self._settle_s, False

    def _presume(self, now_s: float) -> None:
        self._choose_settling(now_s)
        self._why, self.is_presumed_off = Why.NO_POWER, True
        self._until_s = now_s + (UNKNOWN_RETRY_S if self._is_silent else UNFED_RETRY_S)

    def _choose_settling(self, now_s: float) -> None:
        """At the start of an outage: a supply that has failed again so soon must then stay good for longer."""
        if self._state is None and now_s >= self._until_s and not self.is_presumed_off:
            self._settle_s = FLICKER_SETTLE_S if now_s - self._until_s < FLICKER_WITHIN_S else SETTLE_S

    def _report(self, now_s: float, fault: Why | None) -> float:
        state = fault or (Why.NO_POWER if self.is_presumed_off else None)
        if state is not self._state:
            self._state, self._state_since_s = state, now_s
        if state is not self._alarmed:
            left_s = self._state_since_s + (ALARM_AFTER_S if state else CLEAR_AFTER_S) - now_s
            if left_s > 0:
                return left_s
            if self._alarmed:
                self._events.alarm(AlarmCode(self._alarmed), self._device, None)
            if state:
                detail = phrases.WHYS[state] if fault else phrases.SEEMS_UNPOWERED
                self._events.alarm(AlarmCode(state), self._device, detail())
            self._alarmed = state
        if state or now_s < self._until_s:
            return OUTAGE_POLL_S
        is_in_doubt = self._sagging.since_s is not None or (
            self._silent.since_s is not None and not self._is_meter_broken
        )
        return 5 * RECHECK_S if is_in_doubt else math.inf
