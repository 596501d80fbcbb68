"""A tank: its level, its inlet valve if it has one, and when to ask for a new plan."""

import math

from agent.control.cycle import RECHECK_S, Debounced, Inputs, NodeContext, Streak
from agent.control.level import LevelGauge
from agent.control.meters import Meters
from agent.control.output import CLEAR_AFTER_S, OutputControl
from agent.protocol import phrases
from agent.protocol.schedule import band_at
from agent.protocol.uplink import AlarmCode, Cause, DeviceInfo, DeviceReading, Why
from agent.timekeeper import Moment

REOPEN_BELOW = 0.03  # of capacity
CONFIRM_FULL_S = 2.0
REOPEN_AFTER_S = 60.0
FLOAT_SETTLES_S = 300.0
FLOAT_UNSEEN_S = 20.0
WARNING_S = 900.0
CONFIRM_LIMIT_S = 10.0
REPEAT_LIMIT_S = 600.0
FALLBACK_FILLING = 1 / 48  # in the fallback a valve is open all day, but water flows for only some of it


class TankControl:
    def __init__(self, device: str, node: NodeContext, blind_zone_m: float) -> None:
        config, self._downlink, self._events = node
        self.device, self._timing = device, config.timing
        self._tank = tank = config.tanks[device]
        self.gauge = LevelGauge(tank, config.sensors[tank.level].quantity, blind_zone_m) if tank.level else None
        self.output = OutputControl(device, tank.valve, tank, node) if tank.valve else None
        self._meters = Meters(device, tank, node)
        self._filling = 0.0
        self._full = Debounced(CONFIRM_FULL_S, REOPEN_AFTER_S)
        self._reopen_m3 = math.inf
        self._floated = Debounced(0.0, FLOAT_SETTLES_S)
        self._float_silent = Streak()
        self._failed = Debounced(0.0, CLEAR_AFTER_S)
        self._overflowing = Debounced(120.0, 600.0)
        self._outside = Streak()
        self._revision = 0
        self._requested_s = {"band": -math.inf, "full": -math.inf, "limit": -math.inf}
        self._at_limit = Streak()
        self.is_full = False
        """For a tank with no valve: it has reached full, and has not yet dropped a little."""

    def info(self) -> DeviceInfo:
        full_m3 = round(self.gauge.full_m3, 3) if self.gauge else None
        if self.output is None:
            return DeviceInfo(kind="level", full_m3=full_m3)
        return DeviceInfo(kind="valve", travel_s=self.output.spec.travel_s, full_m3=full_m3)

    def reading(self, inputs: Inputs) -> DeviceReading:
        values: dict[str, object] = {**self._meters.values(inputs)}
        if valve := self.output:
            values |= {"on": valve.read_back.is_on, "why": valve.why}
        if (gauge := self.gauge) and gauge.is_current:
            values["level_m"] = round(gauge.level_m or 0.0, 3)
            values["volume_m3"] = round(gauge.volume_m3 or 0.0, 4 if gauge.capacity_m3 < 10 else 3)
        return DeviceReading.of(values)

    def step(self, now: Moment, inputs: Inputs) -> float:
        """Returns how long it can wait for the next step."""
        self._meters.update(now.monotonic_s, inputs)
        wait_s = self._measure(self.gauge, now, inputs) if self.gauge else math.inf
        if valve := self.output:
            was_on = valve.is_on
            valve.observe(now, inputs)
            valve.command(now, self._veto(valve, now, inputs))
            wait_s = min(wait_s, valve.wait_s(now))
            if self.gauge and valve.is_on != was_on:
                self.gauge.restart_trend()
            self._filling = self._filling_certainty(valve, inputs)
            if valve.is_on:
                wait_s = min(wait_s, self._check_filling(valve, now, inputs))
        if self.gauge:
            wait_s = min(wait_s, self._check_limits(self.gauge, now))
        return wait_s

    def _check_limits(self, gauge: LevelGauge, now: Moment) -> float:
        """Tells the service when it is nearly empty, or is full and has no valve to shut.

        Only stopping a pump helps then, and the pump may be on another node.
        """
        is_blind = gauge.blind_s is not None  # the water is too near the sensor
        volume_m3 = gauge.capacity_m3 if is_blind else gauge.volume_m3 if gauge.is_usable else None
        if volume_m3 is None:
            self.is_full = False
            return math.inf
        full_m3 = gauge.full_m3 - REOPEN_BELOW * gauge.capacity_m3 * self.is_full
        is_full = self.output is None and volume_m3 >= full_m3
        is_at_limit = is_full or volume_m3 <= self._tank.empty_level * gauge.capacity_m3
        is_sure = self._at_limit.update(is_at_limit, now.monotonic_s) >= CONFIRM_LIMIT_S
        self.is_full = is_full and is_sure
        if is_sure and now.monotonic_s - self._requested_s["limit"] >= REPEAT_LIMIT_S:
            self._requested_s["limit"] = now.monotonic_s
            self._events.replan(Cause.FULL if is_full else Cause.EMPTY, self.device)
        return RECHECK_S if is_at_limit and not is_sure else math.inf

    def _measure(self, gauge: LevelGauge, now: Moment, inputs: Inputs) -> float:
        gauge.update(inputs.sensor(self._tank.level), now.monotonic_s, self._filling)
        if self._failed.is_set != self._failed.update(gauge.fault is not None, now.monotonic_s):
            self._events.alarm(AlarmCode.LEVEL_SENSOR, self.device, gauge.fault() if gauge.fault else None)
        if gauge.volume_m3 is not None and gauge.is_current:
            overflow_m3 = max(gauge.capacity_m3 * 0.995, gauge.full_m3 + gauge.capacity_m3 * 0.01)
            is_overflowing = self._overflowing.update(gauge.volume_m3 >= overflow_m3, now.monotonic_s)
            self._events.alarm(AlarmCode.OVERFLOW, self.device, phrases.OVERFLOW() if is_overflowing else None)
            self._check_band(gauge.volume_m3, now)
        return gauge.wait_s(now.monotonic_s)

    def _filling_certainty(self, valve: OutputControl, inputs: Inputs) -> float:
        """How certain it is that water is coming in, from 0 to 1."""
        if not (self.gauge and valve.is_on and valve.read_back.is_on):
            return 0.0
        if (flow_lps := inputs.sensor(self._tank.flow)) is not None:
            return float(flow_lps / 1000 * self._tank.stuck_after_s > 0.01 * self.gauge.capacity_m3)
        return FALLBACK_FILLING if valve.why is Why.FALLBACK else 1.0

    def _veto(self, valve: OutputControl, now: Moment, inputs: Inputs) -> Why | None:
        tank, gauge, has_float = self._tank, self.gauge, False
        is_full = gauge is not None and self._is_full(gauge, valve, now, inputs)
        if tank.float_switch:
            is_high = inputs.switch(tank.float_switch)
            is_full |= self._floated.update(self._floated.is_set if is_high is None else is_high, now.monotonic_s)
            has_float = self._float_silent.update(is_high is None, now.monotonic_s) < FLOAT_UNSEEN_S
        if is_full:
            return Why.FULL
        if has_float or (gauge and gauge.is_usable) or valve.spec.is_safe_on:
            return None
        why = valve.desired.why
        is_allowed = why is Why.LOCAL_SWITCH or (tank.without_level == "timeline" and why is not Why.FALLBACK)
        return None if is_allowed else Why.SAFE_STATE

    def _is_full(self, gauge: LevelGauge, valve: OutputControl, now: Moment, inputs: Inputs) -> bool:
        if gauge.blind_s is not None:
            return True
        if gauge.volume_m3 is None or not gauge.is_usable:
            return self._full.update(False, now.monotonic_s)
        if self._full.is_set:
            return self._full.update(gauge.volume_m3 > self._reopen_m3, now.monotonic_s)
        self._reopen_m3 = min(gauge.volume_m3, gauge.full_m3) - REOPEN_BELOW * gauge.capacity_m3
        is_full = self._full.update(self._headroom_m3(gauge, valve, now, inputs) <= 0, now.monotonic_s)
        return is_full or (not valve.is_on and self._full.due_s < math.inf)  # stay shut while "full" is being confirmed

    def _headroom_m3(self, gauge: LevelGauge, valve: OutputControl, now: Moment, inputs: Inputs) -> float:
        """The room that would be left once the valve had closed, if it were told to now."""
        headroom_m3 = gauge.full_m3 - (gauge.volume_m3 or 0.0)
        lag_s = now.monotonic_s - gauge.accepted_s + CONFIRM_FULL_S + valve.spec.travel_s
        if not valve.is_on or headroom_m3 > gauge.capacity_m3 * lag_s / self._tank.fastest_fill_s:
            return headroom_m3
        trend = gauge.trend()
        rise_m3_per_s = trend.m3_per_s - 2 * trend.error_m3_per_s if trend else 0.0
        return headroom_m3 - lag_s * max(rise_m3_per_s, (inputs.sensor(self._tank.flow) or 0.0) / 1000, 0.0)

    def _check_filling(self, valve: OutputControl, now: Moment, inputs: Inputs) -> float:
        """Warns of a tank that will be full too soon, and returns how long the open valve may go unwatched."""
        gauge, fill_s = self.gauge, self._tank.fastest_fill_s
        if gauge is None or gauge.volume_m3 is None or not gauge.is_usable:
            return fill_s / 200
        if self._full.due_s < math.inf:
            return RECHECK_S
        soonest_s = (gauge.full_m3 - gauge.volume_m3) / gauge.capacity_m3 * fill_s
        if soonest_s < WARNING_S and valve.why is None and (trend := gauge.trend()):
            sure_m3_per_s = trend.m3_per_s - 3 * trend.error_m3_per_s
            left_s = (gauge.full_m3 - trend.volume_m3) / sure_m3_per_s if sure_m3_per_s > 0 else math.inf
            if left_s < min(WARNING_S, valve.desired.lasts_s) and self._claim_request("full", now):
                self._events.replan(Cause.NEARLY_FULL, self.device, until_s=now.utc_s + max(left_s, 0.0))
        return max((soonest_s - valve.spec.travel_s) / 2, fill_s / 200)

    def _check_band(self, volume_m3: float, now: Moment) -> None:
        timeline = self._downlink.timeline
        if timeline is None or not now.is_trusted or (band := timeline.bands.get(self.device)) is None:
            return
        if timeline.revision != self._revision:
            self._revision, self._outside.since_s = timeline.revision, None
        low_m3, high_m3 = band_at(band, now.utc_s) or (-math.inf, math.inf)
        outside_s = self._outside.update(not low_m3 <= volume_m3 <= high_m3, now.monotonic_s)
        if outside_s >= self._timing.band_patience_s and self._claim_request("band", now):
            detail = phrases.OUTSIDE_BAND(m3=round(volume_m3, 1), low_m3=round(low_m3, 1), high_m3=round(high_m3, 1))
            self._events.replan(Cause.LEVEL_LOW if volume_m3 < low_m3 else Cause.LEVEL_HIGH, self.device, detail)

    def _claim_request(self, about: str, now: Moment) -> bool:
        if now.monotonic_s - self._requested_s[about] < self._timing.replan_every_s:
            return False
        self._requested_s[about] = now.monotonic_s
        return True
