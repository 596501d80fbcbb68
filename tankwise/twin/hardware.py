"""The equipment of the twin's nodes: one node for each tank and pump, with a relay board and one instrument."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from agent.config import NodeConfig, Timing
from agent.runtime.broker import BrokerSettings
from planner.enrolment.nodes import Node
from tankwise.twin.water.model import Sensors, WaterModel

RELAY_BOARD, RELAY_UNIT, RELAY_CHANNEL = "waveshare-relay", 1, 1
INSTRUMENT_UNIT = 2
OUTPUT, SENSOR = "output", "sensor"
DEPTH_M = 4.0

_MODBUS_PATIENCE_S = 10.0  # real seconds: a busy machine must not pass for a dead device
_LONGEST_FILL_S = 86_400.0
_FILL_MARGIN = 0.8
_NO_FLOW_SHARE = 0.25  # of the least that the pump gives through one valve


@dataclass(frozen=True)
class Instrument:
    profile: str
    quantity: str
    read: Callable[[], float]


@dataclass(frozen=True)
class NodeHardware:
    timing: Timing = field(default_factory=Timing)
    valve_lease_s: float | None = None
    pump_lease_s: float | None = None

    def node_config(
        self, water: WaterModel, device: str, planner_key: str, broker: BrokerSettings, modbus_port: int = 502
    ) -> NodeConfig:
        """What the node's node.toml would hold."""
        profile, quantity = _instrument_kind(water, device)
        output: dict[str, Any] = {"device": "relays", "channel": RELAY_CHANNEL}
        outputs = {OUTPUT: output}
        if device in water.scheme.upstream.reservoir_ids:
            outputs, worked = {}, {"tanks": {device: _level_table(water, device)}}
        elif device in water.scheme.all_pump_ids:
            output |= {"kind": "pump", "lease_s": self.pump_lease_s}
            min_lps = _NO_FLOW_SHARE * water.hydraulics.min_pump_lps(device)
            worked = {"pumps": {device: {"output": OUTPUT, "flow": SENSOR, "min_flow_lps": min_lps}}}
        else:
            kind = "motorised" if water.travel_s else "solenoid"
            output |= {"kind": kind, "travel_s": water.travel_s, "lease_s": self.valve_lease_s}
            worked = {"tanks": {device: _tank_table(water, device)}}
        bus = {"kind": "tcp", "host": "127.0.0.1", "port": modbus_port, "timeout_s": _MODBUS_PATIENCE_S}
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
                **worked,
            }
        )


def enrolled_nodes(water: WaterModel) -> tuple[Node, ...]:
    """As the service lists them."""
    devices = water.scheme.device_ids
    return tuple(Node(id=device, devices=(device,), travel_s=round(water.travel_s)) for device in devices)


def instrument_of(water: WaterModel, sensors: Sensors, device: str) -> Instrument:
    """A flow meter for a pump, and a level probe for a tank."""
    profile, quantity = _instrument_kind(water, device)
    if device in water.scheme.all_pump_ids:
        return Instrument(profile, quantity, lambda: sensors.pump_flow_lps(device))
    store = _store_of(water, device)
    m_per_m3 = DEPTH_M / water.balance(store).capacity_m3
    return Instrument(profile, quantity, lambda: sensors.volume_m3(store) * m_per_m3)


def _store_of(water: WaterModel, device: str) -> str:
    """A gravity main's valve is the inlet of its reservoir."""
    upstream = water.scheme.upstream
    return upstream.station_of(device).destination if device in upstream.valve_ids else device


def _instrument_kind(water: WaterModel, device: str) -> tuple[str, str]:
    return ("tuf-2000m", "flow_lps") if device in water.scheme.all_pump_ids else ("qdy30a", "level_m")


def _level_table(water: WaterModel, store: str) -> dict[str, Any]:
    return {"level": SENSOR, "capacity_m3": water.balance(store).capacity_m3, "depth_m": DEPTH_M, "full_level": 0.96}


def _tank_table(water: WaterModel, tank: str) -> dict[str, Any]:
    if tank in water.scheme.upstream.valve_ids:
        return _level_table(water, _store_of(water, tank)) | {"valve": OUTPUT}
    capacity_m3 = water.balance(tank).capacity_m3
    alone = water.flows.pumps_of(tank) | {tank}
    max_lps = water.flows.in_state(alone).inflow_lps[water.scheme.tank_ids.index(tank)]
    fill_s = _FILL_MARGIN * 1000 * capacity_m3 / max_lps if max_lps else _LONGEST_FILL_S
    return {
        "valve": OUTPUT,
        "level": SENSOR,
        "capacity_m3": capacity_m3,
        "depth_m": DEPTH_M,
        "fastest_fill_s": min(max(fill_s, 1.0), _LONGEST_FILL_S),
    }
