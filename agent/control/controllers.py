"""Steps the controllers of all the tanks and pumps of one node."""

import math
from collections.abc import Mapping

from pydantic import BaseModel

from agent.control.cycle import Inputs, NodeContext
from agent.control.outlet import OutletControl
from agent.control.pump import MeteredPump, PumpControl
from agent.control.tank import TankControl
from agent.disk import Disk, StateFile
from agent.protocol.uplink import DeviceInfo, DeviceReading, Override
from agent.timekeeper import Moment


class _Saved(BaseModel):
    """What the controllers must not forget in a power cut."""

    blind_tanks: list[str]


class Controllers:
    def __init__(self, node: NodeContext, disk: Disk, blind_zones_m: Mapping[str, float], monotonic_s: float) -> None:
        tanks = {name: TankControl(name, node, blind_zones_m.get(name, 0.0)) for name in node.config.tanks}
        pumps = [
            PumpControl(name, pump.output, node, tanks) if pump.output else MeteredPump(name, node)
            for name, pump in node.config.pumps.items()
        ]
        outlets = [OutletControl(name, output, node) for name, output in node.config.outlets.items()]
        # Tanks go first, as pumps look at their sumps and outlets.
        self._controls: list[TankControl | OutletControl | PumpControl | MeteredPump] = [
            *tanks.values(),
            *outlets,
            *pumps,
        ]
        self._outputs = [control.output for control in self._controls if control.output]
        self._gauges = {name: tank.gauge for name, tank in tanks.items() if tank.gauge}
        self._reported: dict[str, object] = {}
        self._file = StateFile(disk, "controls", _Saved)
        self._saved = self._file.load() or _Saved(blind_tanks=[])
        for name in self._gauges.keys() & self._saved.blind_tanks:
            self._gauges[name].blind_s = monotonic_s

    def step(self, now: Moment, inputs: Inputs) -> tuple[dict[str, bool], float]:
        """The state for each output, and how long it can stand."""
        wait_s = math.inf
        for control in self._controls:
            wait_s = min(wait_s, control.step(now, inputs))
        return {output.name: bool(output.is_on) for output in self._outputs}, wait_s

    def take_switchings(self) -> bool:
        """Whether any output's read-back state, or the reason for it, has changed since the last call."""
        has_switched = False
        for output in self._outputs:
            is_on, fault = output.read_back.is_on, output.read_back.fault
            if (is_on == output.is_on or fault) and self._reported.get(output.name) != (is_on, output.why):
                self._reported[output.name], has_switched = (is_on, output.why), True
        return has_switched

    def readings(self, inputs: Inputs) -> dict[str, DeviceReading]:
        return {control.device: control.reading(inputs) for control in self._controls}

    def devices(self) -> dict[str, DeviceInfo]:
        return {control.device: control.info() for control in self._controls}

    def overrides(self) -> tuple[Override, ...]:
        return tuple(output.desired.override for output in self._outputs if output.desired.override)

    def save_if_due(self) -> None:
        blind_tanks = [name for name, gauge in self._gauges.items() if gauge.blind_s is not None]
        if blind_tanks != self._saved.blind_tanks:
            self._saved = _Saved(blind_tanks=blind_tanks)
            self._file.save(self._saved)
