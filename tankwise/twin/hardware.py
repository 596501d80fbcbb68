"""The equipment of the twin's nodes: one node for each device, with a relay board and one instrument."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from agent.config import NodeConfig, Timing
from agent.runtime.broker import BrokerSettings
from planner.enrolment.nodes import Node
from planner.scheme.model import DAY_S, Control, DeviceKind
from tankwise.twin.instruments import DEPTH_M, instruments_at, storage_at
from tankwise.twin.water.model import Sensors, WaterModel

RELAY_BOARD, RELAY_UNIT, RELAY_CHANNEL = "waveshare-relay", 1, 1
INSTRUMENT_UNIT = 2
OUTPUT, OUTLET, SENSOR = "output", "outlet", "sensor"

_MODBUS_TIMEOUT_S = 10.0  # real seconds: a busy machine must not pass for a dead device
_FLOW_METER, _LEVEL_PROBE = ("tuf-2000m", "flow_lps"), ("qdy30a", "level_m")
_RESERVOIR_FULL = 0.96  # of capacity: early, as the pump that must stop is far away
_FILL_MARGIN = 0.8
_NO_FLOW_SHARE = 0.25  # of the least that the pump gives


class Instrument(NamedTuple):
    profile: str
    quantity: str
    read: Callable[[], float]


@dataclass(frozen=True)
class NodeHardware:
    timing: Timing = field(default_factory=Timing)
    valve_lease_s: float | None = None
    pump_lease_s: float | None = None
    skips_idle_polls: ClassVar[bool] = False

    def node_config(
        self, water: WaterModel, device: str, planner_key: str, broker: BrokerSettings, modbus_port: int = 502
    ) -> NodeConfig:
        """What the node's node.toml would hold."""
        kind = water.scheme.devices[device]
        profile, quantity = _FLOW_METER if kind == DeviceKind.PUMP else _LEVEL_PROBE
        output: dict[str, Any] = {"device": "relays", "channel": RELAY_CHANNEL}
        if kind == DeviceKind.PUMP:
            output |= {"kind": "pump", "lease_s": self.pump_lease_s}
            min_lps = _NO_FLOW_SHARE * water.hydraulics.min_pump_lps(device)
            controlled = {"pumps": {device: {"output": OUTPUT, "flow": SENSOR, "min_flow_lps": min_lps}}}
        else:
            valve = "motorised" if water.travel_s else "solenoid"
            output |= {"kind": valve, "travel_s": water.travel_s, "lease_s": self.valve_lease_s}
            controlled = {"tanks": {device: _tank_table(water, device)}}
        outputs = {OUTPUT: output} if kind == DeviceKind.PUMP or _works_valve(water, device) else {}
        if device in water.scheme.node_outlets:
            outputs[OUTLET] = output | {"channel": RELAY_CHANNEL + 1, "invert": True, "safe_state": "on"}
            controlled["tanks"][device]["outlet_valve"] = OUTLET
        bus = {"kind": "tcp", "host": "127.0.0.1", "port": modbus_port, "timeout_s": _MODBUS_TIMEOUT_S}
        return NodeConfig.model_validate(
            {
                "scheme": water.scheme.name,
                "node": device,
                "planner_keys": [planner_key],
                "state_dir": "state",
                "broker": broker,
                "timing": self.timing,
                "buses": {"lan": bus},
                "devices": {
                    "relays": {"bus": "lan", "profile": RELAY_BOARD, "unit_id": RELAY_UNIT},
                    "instrument": {"bus": "lan", "profile": profile, "unit_id": INSTRUMENT_UNIT},
                },
                "sensors": {SENSOR: {"device": "instrument", "quantity": quantity}},
                "outputs": outputs,
                **controlled,
            }
        )


def enrolled_nodes(water: WaterModel) -> tuple[Node, ...]:
    """What `tankwise enroll` would have recorded."""
    devices = water.equipment.node_ids(water.scheme)
    return tuple(Node(id=device, devices=(device,), travel_s=round(water.travel_s)) for device in devices)


def instrument_of(water: WaterModel, sensors: Sensors, device: str) -> Instrument:
    """A flow meter for a pump, and a level probe for a tank, to be served over Modbus."""
    profile, quantity = _FLOW_METER if water.scheme.devices[device] == DeviceKind.PUMP else _LEVEL_PROBE
    read = instruments_at(water, sensors, device).readers[quantity]
    return Instrument(profile, quantity, lambda: read() or 0.0)


def _works_valve(water: WaterModel, device: str) -> bool:
    return device in water.scheme.upstream.valve_ids or device in water.scheme.worked_by(Control.NODE)


def _tank_table(water: WaterModel, device: str) -> dict[str, Any]:
    scheme, capacity_m3 = water.scheme, water.balance(storage_at(water, device)).capacity_m3
    table = {"level": SENSOR, "capacity_m3": capacity_m3, "depth_m": DEPTH_M}
    table |= {"valve": OUTPUT} if _works_valve(water, device) else {}
    if device not in scheme.tank_ids:
        return table | {"full_level": _RESERVOIR_FULL}
    max_lps = water.flows.in_state(water.flows.pumps_of(device) | {device}).inflow_lps[scheme.tank_ids.index(device)]
    fill_s = _FILL_MARGIN * 1000 * capacity_m3 / max_lps if max_lps else DAY_S
    return table | {"fastest_fill_s": min(max(fill_s, 1.0), DAY_S)}
