"""All the tanks and pumps of one node."""

import math
from collections.abc import Mapping

from pydantic import BaseModel

from agent.config import NodeConfig
from agent.control.cycle import EventLog, Inputs
from agent.control.pump import PumpControl
from agent.control.tank import TankControl
from agent.downlink_state import DownlinkState
from agent.protocol.uplink import DeviceInfo, DeviceReading, Override
from agent.timekeeper import Moment


class Memory(BaseModel):
    """What the controls must not forget in a power cut."""

    blind_tanks: list[str]


class Site:
    def __init__(
        self, config: NodeConfig, downlink: DownlinkState, events: EventLog, blind_zones_m: Mapping[str, float]
    ) -> None:
        tanks = {
            name: TankControl(name, config, downlink, events, blind_zones_m.get(name, 0.0)) for name in config.tanks
        }
        pumps = [PumpControl(name, config, downlink, events, tanks) for name in config.pumps]
        # Tanks go first, as pumps look at their sumps and outlets.
        self._controls: list[TankControl | PumpControl] = [*tanks.values(), *pumps]
        self._outputs = [control.output for control in self._controls if control.output]
        self._gauges = {name: tank.gauge for name, tank in tanks.items() if tank.gauge}
        self._shown: dict[str, object] = {}

    def step(self, now: Moment, inputs: Inputs) -> tuple[dict[str, bool], float]:
        """The state for each output, and how long it can stand."""
        wait_s = math.inf
        for control in self._controls:
            wait_s = min(wait_s, control.step(now, inputs))
        return {output.name: bool(output.is_on) for output in self._outputs}, wait_s

    def has_news(self) -> bool:
        """True once for each change in where a device is, or why, when that has been read back."""
        has_news = False
        for output in self._outputs:
            seen = output.seen
            if (seen.is_on == output.is_on or seen.fault) and self._shown.get(output.name) != (seen.is_on, output.why):
                self._shown[output.name], has_news = (seen.is_on, output.why), True
        return has_news

    def readings(self, inputs: Inputs) -> dict[str, DeviceReading]:
        return {control.device: control.reading(inputs) for control in self._controls}

    def devices(self) -> dict[str, DeviceInfo]:
        return {control.device: control.info() for control in self._controls}

    def overrides(self) -> tuple[Override, ...]:
        return tuple(output.desired.override for output in self._outputs if output.desired.override)

    def blind_tanks(self) -> list[str]:
        return [name for name, gauge in self._gauges.items() if gauge.blind_s is not None]

    def recall(self, memory: Memory, monotonic_s: float) -> None:
        for name in self._gauges.keys() & memory.blind_tanks:
            self._gauges[name].blind_s = monotonic_s
