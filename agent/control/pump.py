"""A pump, and the guards that stop it: a dry sump, no flow, over-pressure and too long a run."""

import math
from collections.abc import Mapping

from agent.control.cycle import Debounced, Inputs, NodeContext, Streak
from agent.control.meters import Meters
from agent.control.output import OutputControl
from agent.control.tank import TankControl
from agent.protocol import phrases
from agent.protocol.uplink import AlarmCode, DeviceInfo, DeviceReading, Why
from agent.timekeeper import Moment
from firmware_bridge.actuators import Fault
from userfiles.quantities import KPA_PER_M

NO_FLOW_S = 15.0
OVER_PRESSURE_S = 5.0
SUMP_UNSEEN_S = 20.0
SUMP_REFILL = 0.1  # of capacity
SUMP_SETTLES_S = 60.0
FIRST_LOCKOUT_S = 300.0
LONGEST_LOCKOUT_S = 3600.0
CLEAR_TRIPS_AFTER_S = 120.0
QUICK_TRIES = 2

_TRIPS = (Why.NO_FLOW, Why.OVER_PRESSURE, Why.LONGEST_RUN)  # each raises the alarm of the same name


class PumpControl:
    def __init__(self, device: str, node: NodeContext, tanks: Mapping[str, TankControl]) -> None:
        config, self._downlink, self._events = node
        self.device, self._poll_s = device, config.timing.pump_poll_s
        self._pump = pump = config.pumps[device]
        self.output = OutputControl(device, pump.output, pump, node)
        self._sump = tanks[pump.sump].gauge if pump.sump else None
        self._fills = tanks[pump.fills] if pump.fills else None
        self._outlets = [valve for name in pump.outlets if (valve := tanks[name].output)]
        self._meters = Meters(device, pump, node)
        self._dry = Debounced(0.0, SUMP_SETTLES_S)
        self._sump_unseen, self._no_flow, self._over_pressure = Streak(), Streak(), Streak()
        self._started_s: float | None = None
        self._stopped_s: float | None = None
        self._lockout: Why | None = None
        self._lockout_ends_s = -math.inf
        self._trips = 0
        self._revision, self._resets = node.downlink.revision, node.downlink.resets(device)

    def info(self) -> DeviceInfo:
        return DeviceInfo(kind="pump", travel_s=self.output.spec.travel_s)

    def reading(self, inputs: Inputs) -> DeviceReading:
        state = {"on": self.output.read_back.is_on, "why": self.output.why}
        return DeviceReading.of({**state, **self._meters.values(inputs)})

    def step(self, now: Moment, inputs: Inputs) -> float:
        """Returns how long it can wait for the next step."""
        output, now_s = self.output, now.monotonic_s
        self._meters.update(now_s, inputs)
        output.observe(now, inputs)
        self._end_lockout_early()
        wait_s = math.inf if self._started_s is None else self._guard(now_s - self._started_s, now_s, inputs)
        # Starting counts as stopping: the pump may have been running a moment before the power came back.
        if self._stopped_s is None or (self._started_s is not None and output.read_back.fault is Fault.DROPPED_OUT):
            self._stop(now_s)
        veto, for_s = self._veto(now_s, inputs)
        output.command(now, veto, for_s)
        if output.is_on and self._started_s is None:
            self._started_s, self._no_flow.since_s, self._over_pressure.since_s = now_s, None, None
        elif not output.is_on and self._started_s is not None:
            self._stop(now_s)
        if output.desired.is_on:
            wait_s = min(wait_s, for_s or self._poll_s)
        return min(wait_s, output.wait_s(now))

    def _stop(self, now_s: float) -> None:
        self._started_s, self._stopped_s = None, now_s

    def _veto(self, now_s: float, inputs: Inputs) -> tuple[Why | None, float | None]:
        if sump_veto := self._sump_veto(now_s, inputs):
            return sump_veto, None
        if self._fills and self._fills.is_full:
            return Why.FULL, None
        if now_s < self._lockout_ends_s:
            return self._lockout, self._lockout_ends_s - now_s
        if self._outlets and not any(valve.is_on and valve.read_back.is_on for valve in self._outlets):
            return Why.NO_PATH, None
        if self._started_s is None:
            if self._read_meters(inputs)[0] is Why.SAFE_STATE:
                return Why.SAFE_STATE, None
            if (delay_s := (self._stopped_s or 0.0) + self._pump.restart_delay_s - now_s) > 0:
                return Why.RESTART_DELAY, delay_s
        return None, None

    def _sump_veto(self, now_s: float, inputs: Inputs) -> Why | None:
        pump, sump = self._pump, self._sump
        if not (pump.sump_switch or sump):
            return None
        has_water = [inputs.switch(pump.sump_switch)] if pump.sump_switch else []
        if sump and sump.blind_s is not None:
            has_water.append(True)
        elif sump and sump.is_current:
            min_level = pump.min_sump_level + (SUMP_REFILL if self._dry.is_set else 0.0)
            has_water.append((sump.volume_m3 or 0.0) > min_level * sump.capacity_m3)
        is_unseen = all(one is None for one in has_water)
        is_dry = self._dry.update(self._dry.is_set if is_unseen else False in has_water, now_s)
        self._events.alarm(AlarmCode.DRY_SUMP, self.device, phrases.DRY_SUMP() if is_dry else None)
        grace_s = 0.0 if self._started_s is None else SUMP_UNSEEN_S
        is_lost = self._sump_unseen.update(is_unseen, now_s) >= grace_s
        return Why.DRY_SUMP if is_dry else Why.SAFE_STATE if is_lost else None

    def _guard(self, running_s: float, now_s: float, inputs: Inputs) -> float:
        """Trips the running pump if it must, and returns how long until it might have to."""
        pump = self._pump
        suspected, is_over_pressure = self._read_meters(inputs)
        no_flow_s = self._no_flow.update(suspected is not None, now_s)
        over_pressure_s = self._over_pressure.update(is_over_pressure, now_s)
        limits = [(pump.longest_run_s - running_s, Why.LONGEST_RUN)] if pump.longest_run_s else []
        if is_over_pressure:
            limits.append((OVER_PRESSURE_S - over_pressure_s, Why.OVER_PRESSURE))
        if suspected:
            limits.append((max(NO_FLOW_S - no_flow_s, pump.priming_s - running_s), suspected))
        left_s, why = min(limits, default=(math.inf, Why.NO_FLOW))
        if left_s <= 0:
            self._trip(why, now_s)
        elif self._lockout and not suspected and running_s >= CLEAR_TRIPS_AFTER_S:
            self._lockout, self._trips = None, 0
            for trip in _TRIPS:
                self._events.alarm(AlarmCode(trip), self.device, None)
        return left_s

    def _read_meters(self, inputs: Inputs) -> tuple[Why | None, bool]:
        """Why the pump cannot be shown to be moving water, and whether the pressure is too high."""
        pump = self._pump
        flow_lps = inputs.sensor(pump.flow) if pump.min_flow_lps else None
        power_kw = inputs.sensor(pump.power) if pump.min_power_kw else None
        pressure_kpa = inputs.sensor(pump.pressure) if pump.max_pressure_m else None
        if flow_lps is None and power_kw is None and pressure_kpa is None:
            is_guarded = pump.min_flow_lps or pump.min_power_kw or pump.max_pressure_m
            return Why.SAFE_STATE if is_guarded else None, False
        if pressure_kpa is not None and pressure_kpa / KPA_PER_M > (pump.max_pressure_m or math.inf):
            return Why.OVER_PRESSURE, True
        is_idle = flow_lps is not None and flow_lps < (pump.min_flow_lps or 0.0)
        is_idle |= power_kw is not None and power_kw < (pump.min_power_kw or 0.0)
        return Why.NO_FLOW if is_idle else None, False

    def _trip(self, why: Why, now_s: float) -> None:
        """Each trip in a row doubles the wait, so that a lasting fault does not hammer the pump."""
        if why is Why.LONGEST_RUN:
            wait_s = self._pump.rest_s
        else:
            wait_s = min(FIRST_LOCKOUT_S * 2 ** min(self._trips, 10), LONGEST_LOCKOUT_S)
            self._trips += 1
        self._lockout, self._lockout_ends_s = why, now_s + wait_s
        if why in _TRIPS:
            self._events.alarm(AlarmCode(why), self.device, phrases.WHYS[why]())

    def _end_lockout_early(self) -> None:
        """A reset ends a lockout, and so does a new plan after the first few trips. The restart delay still applies."""
        revision, resets = self._downlink.revision, self._downlink.resets(self.device)
        is_cured = resets != self._resets or (revision != self._revision and self._trips <= QUICK_TRIES)
        if is_cured and self._lockout is not Why.LONGEST_RUN:
            self._lockout_ends_s = -math.inf
        self._revision, self._resets = revision, resets
