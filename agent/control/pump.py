"""A pump: it runs when it is wanted and none of its guards holds it off."""

import math
from collections.abc import Mapping

from agent.control.cycle import Inputs, NodeContext
from agent.control.fallback import PumpFallback
from agent.control.held_flow import HeldFlow
from agent.control.lockout import Lockout
from agent.control.meters import Meters
from agent.control.output import OutputControl
from agent.control.run_guard import RunGuard
from agent.control.sump import SumpGuard
from agent.control.supply import Supply
from agent.control.tank import TankControl
from agent.protocol.uplink import DeviceInfo, DeviceReading, Why
from agent.timekeeper import Moment
from firmware_bridge.actuators import Fault

CLEAR_TRIPS_AFTER_S = 120.0


class MeteredPump:
    """One that is started by hand. Its meters are silent whenever it has no power, so that is no fault."""

    output = None

    def __init__(self, device: str, node: NodeContext) -> None:
        self.device, self._meters = device, Meters(device, node.config.pumps[device], node)

    def info(self) -> DeviceInfo:
        return DeviceInfo(kind="meter")

    def reading(self, inputs: Inputs) -> DeviceReading:
        return DeviceReading.of(self._meters.values(inputs))

    def step(self, now: Moment, inputs: Inputs) -> float:
        return math.inf


class PumpControl:
    def __init__(self, device: str, output: str, node: NodeContext, tanks: Mapping[str, TankControl]) -> None:
        self.device, self._poll_s = device, node.config.timing.pump_poll_s
        self._pump = pump = node.config.pumps[device]
        self.output = OutputControl(device, output, pump, node)
        self._fills = tanks[pump.fills] if pump.fills else None
        self._outlets = [valve for name in pump.outlets if (valve := tanks[name].output)]
        self._meters, self._held_flow = Meters(device, pump, node), HeldFlow(pump.min_flow_lps or 0.0)
        self._supply, self._sump = Supply(device, output, node), SumpGuard(device, node, tanks)
        self._run, self._lockout, self._fallback = RunGuard(pump), Lockout(device, node), PumpFallback(device, node)
        self._started_s: float | None = None
        self._stopped_s: float | None = None

    def info(self) -> DeviceInfo:
        return DeviceInfo(kind="pump", travel_s=self.output.spec.travel_s)

    def reading(self, inputs: Inputs) -> DeviceReading:
        state = {"on": self.output.read_back.is_on, "why": self.output.why}
        return DeviceReading.of({**state, **self._meters.values(self._without_held_flow(inputs))})

    def step(self, now: Moment, inputs: Inputs) -> float:
        """Returns how long it can wait for the next step."""
        output, supply, now_s = self.output, self._supply, now.monotonic_s
        running_s = None if self._started_s is None else now_s - self._started_s
        relay = output.read_back_in(inputs)
        self._held_flow.update(inputs.sensor(self._pump.flow), relay.is_on, now_s)
        inputs = self._without_held_flow(inputs)
        flows = running_s is not None and (inputs.sensor(self._pump.flow) or 0.0) > (self._pump.min_flow_lps or 0.0)
        wait_s = supply.update(now_s, inputs, relay, running_s, flows)
        self._lockout.end_early(supply.is_off)
        if running_s is not None and not supply.veto(now_s):
            wait_s = min(wait_s, self._guard(running_s, now_s, inputs))
        self._check_meters(now_s, inputs)
        output.desired.is_on_in_fallback = self._fallback.wants_on(now, running_s is not None)
        # A contactor needs the mains to pull in.
        is_unpowered = relay.fault is Fault.JAMMED and running_s is not None and not (supply.is_good or flows)
        output.observe(now, inputs, is_excused=is_unpowered)
        # Starting counts as stopping: the pump may have been running a moment before the power came back.
        if self._stopped_s is None or (running_s is not None and relay.fault is Fault.DROPPED_OUT):
            self._stop(now_s)
        veto, for_s = self._veto(now_s, inputs)
        output.command(now, veto, for_s, on_trial=Why.NO_POWER if supply.is_presumed_off else None)
        if output.is_on and self._started_s is None:
            self._started_s = now_s
            self._run.start(now_s)
        elif not output.is_on and self._started_s is not None:
            self._stop(now_s)
        if output.desired.is_on or self._fallback.is_active:
            wait_s = min(wait_s, for_s or self._poll_s)
        return min(wait_s, output.wait_s(now))

    def _stop(self, now_s: float) -> None:
        self._started_s, self._stopped_s = None, now_s

    def _without_held_flow(self, inputs: Inputs) -> Inputs:
        if self._held_flow.is_held and self._pump.flow:
            return inputs._replace(sensors={**inputs.sensors, self._pump.flow: None})
        return inputs

    def _check_meters(self, now_s: float, inputs: Inputs) -> None:
        """A power cut or a drained main silences meters that are sound."""
        pump, is_held = self._pump, self._held_flow.is_held
        if self._supply.is_off or inputs.sensor(pump.flow) is not None:
            self._run.unmetered_s = 0.0
        may_be_drained = self._run.unmetered_s < pump.fill_s and not is_held
        excused = self._meters.sensors if self._supply.is_off else [pump.flow] if may_be_drained else []
        self._meters.update(now_s, inputs, excused, held=pump.flow if is_held else None)

    def _veto(self, now_s: float, inputs: Inputs) -> tuple[Why | None, float | None]:
        sump_veto = self._sump.veto(now_s, inputs, self._started_s is not None)
        if supply_veto := self._supply.veto(now_s):
            return supply_veto
        if sump_veto:
            return sump_veto, None
        if self._fills and self._fills.is_full:
            return Why.FULL, None
        if lockout := self._lockout.veto(now_s):
            return lockout
        if self._outlets and not any(valve.is_on and valve.read_back.is_on for valve in self._outlets):
            return Why.NO_PATH, None
        if self._started_s is None:
            if not self._pump.fill_s and self._run.suspicion(inputs) is Why.SAFE_STATE:
                return Why.SAFE_STATE, None
            if (delay_s := (self._stopped_s or 0.0) + self._pump.restart_delay_s - now_s) > 0:
                return Why.RESTART_DELAY, delay_s
        return None, None

    def _guard(self, running_s: float, now_s: float, inputs: Inputs) -> float:
        """Stops the running pump if it must, and returns how long until it might have to."""
        left_s, why = self._run.check(now_s, inputs)
        if left_s <= 0:
            self._trip(why, running_s, now_s)
        elif self._run.is_sound and running_s >= CLEAR_TRIPS_AFTER_S:
            self._lockout.clear()
        return left_s

    def _trip(self, why: Why, running_s: float, now_s: float) -> None:
        if why in (Why.NO_FLOW, Why.SAFE_STATE) and self._supply.takes_blame(now_s):
            return
        is_in_fallback = self.output.desired.why is Why.FALLBACK
        if is_in_fallback and why in (Why.NO_FLOW, Why.OVER_PRESSURE):
            self._fallback.meet_shut_valves(now_s, running_s, self._pump.priming_s)
            return
        if is_in_fallback and why is Why.SAFE_STATE:
            self._fallback.rest_unmetered(now_s)
        self._lockout.trip(why, now_s, self._supply.is_good)
