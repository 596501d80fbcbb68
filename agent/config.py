"""node.toml: who a node is, how it reaches the planner, and which tanks and pumps it controls."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from agent.geometry import SHAPE_REMEDY, Metres, Shape
from agent.protocol.base import DAY_S, Id
from agent.protocol.downlink import PUBLIC_KEY
from agent.protocol.topics import Address
from agent.protocol.uplink import MAX_MORE_QUANTITIES
from agent.runtime.broker import BrokerSettings
from firmware_bridge.config import HardwareConfig, Table, check_name
from userfiles.outlets import outlet_id
from userfiles.quantities import (
    GROUNDWATER,
    OUTLET_TOTAL,
    QUANTITIES,
    VILLAGE_PRESSURE,
    Quantity,
    by_register,
    quantity_in,
)
from userfiles.toml import read_toml

MAX_DEVICES = 32
Seconds = Annotated[float, Field(ge=0.1, le=7 * DAY_S)]

SWITCH_KEYS = ("float_switch", "sump_switch", "power_switch", "hand_switch", "off_switch")
_VOLTAGE_REGISTERS = ("voltage_v", "voltage_l2_v", "voltage_l3_v")
_LEVEL_REGISTERS = ("level_m", "distance_m", "pressure_kpa")
# Keys that name the sensor of one quantity. `meters` takes sensors of any.
_METER_KEYS = {
    "flow": "flow_lps",
    "total": "total_m3",
    "pressure": "pressure_m",
    "power": "power_kw",
    "energy": "energy_kwh",
    "outlet_total": OUTLET_TOTAL,
    "village_pressure": VILLAGE_PRESSURE,
    "groundwater": GROUNDWATER,
}


class Timing(Table):
    poll_s: Seconds = 5.0
    pump_poll_s: float = Field(default=10.0, ge=0.1, le=30)
    """The longest pause while a pump runs, whatever `poll_s` says: a guard sees only what it polls."""
    reading_every_s: Seconds = 60.0
    report_every_s: Seconds = 120.0
    receipt_timeout_s: Seconds = 60.0
    time_sync_every_s: Seconds = 21_600.0
    clock_drift_ppm: float = Field(default=50.0, ge=0, le=10_000)
    clock_has_battery: bool = False
    local_override_s: Seconds = 14_400.0
    band_patience_s: Seconds = 300.0
    """How long a level must stay outside its band before the node asks for a replan."""
    replan_every_s: Seconds = 1800.0


class Controlled(Table):
    """What tanks and pumps have in common. Each value is a name in [sensors] or [switches]."""

    flow: str | None = None
    total: str | None = None
    groundwater: str | None = None
    meters: tuple[str, ...] = Field(default=(), max_length=MAX_MORE_QUANTITIES)
    """Further sensors to report, of any declared quantity."""
    hand_switch: str | None = None
    off_switch: str | None = None


class TankConfig(Controlled, Shape):
    valve: str | None = None
    outlet_valve: str | None = None
    outlet_total: str | None = None
    village_pressure: str | None = None
    """These three are on the way to the village. `flow` and `total` are the inlet's."""
    level: str | None = None
    float_switch: str | None = None
    sensor_height_m: Metres | None = None
    full_level: float = Field(default=0.98, ge=0.1, le=1)
    empty_level: float = Field(default=0.03, ge=0, le=0.8)
    """The node tells the service at this level. For a reservoir, the service then stops the pumps that draw on it."""
    fastest_fill_s: Seconds = 1800.0
    """The shortest time in which it could fill from empty. It sets how often the level is polled near full."""
    stuck_after_s: Seconds = 1800.0
    without_level: Literal["safe_state", "timeline"] = "safe_state"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.level is None and not (self.valve and self.float_switch):
            raise ValueError('nothing tells when this tank is full. Add "level", or a "float_switch" for its valve.')
        if self.level is not None and not self.curve:
            raise ValueError(f"a level cannot become a volume without the tank's shape. {SHAPE_REMEDY}")
        if self.sensor_height_m and self.curve and self.sensor_height_m < self.curve[-1][0]:
            raise ValueError("the sensor would be under water. Give sensor_height_m from the floor up to its face.")
        if self.valve is None:
            self._refuse("a tank with no valve", "hand_switch", "off_switch")
        return self


class PumpConfig(Controlled):
    output: str | None = None
    """None: it is started by hand, and this node only reads its meters."""
    pressure: str | None = None
    power: str | None = None
    energy: str | None = None
    voltages: tuple[str, ...] = Field(default=(), max_length=3)
    """One sensor for each phase of its supply."""
    min_voltage_v: float = Field(default=180.0, gt=0)
    power_switch: str | None = None
    """A contact that is true while its supply is good."""
    min_flow_lps: float | None = Field(default=None, gt=0)
    max_flow_lps: float | None = Field(default=None, gt=0)
    max_pressure_m: float | None = Field(default=None, gt=0)
    min_power_kw: float | None = Field(default=None, gt=0)
    unguarded: bool = False
    priming_s: float = Field(default=30.0, ge=1, le=600)
    fill_s: float = Field(default=1500.0, ge=0, le=4 * 3600)
    """The longest that its main takes to fill from empty, and so the longest that it runs with its meters silent."""
    sump_switch: str | None = None
    sump: str | None = None
    min_sump_level: float = Field(default=0.1, ge=0, le=0.8)
    fills: str | None = None
    """A reservoir here: the pump stops while it is full."""
    outlets: tuple[str, ...] = ()
    longest_run_s: Seconds | None = None
    rest_s: Seconds = 900.0
    restart_delay_s: float = Field(default=180.0, ge=0, le=DAY_S)
    fallback: Literal["demand", "timeline", "off"] = "demand"
    """How it runs while the node does not know the time."""

    @property
    def is_guarded(self) -> bool:
        """Whether a meter would show that its valves are shut."""
        return bool(self.min_flow_lps or self.max_pressure_m or self.min_power_kw)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.output is None:
            measured = {"flow", "total", "meters", "pressure", "power", "energy", "groundwater"}
            self._refuse('a pump with no "output"', *sorted(self.model_fields_set - measured))
            if not any(getattr(self, key) for key in measured):
                raise ValueError('this pump is neither worked nor measured. Add "output", or a meter such as "flow".')
            return self
        guards = {"min_flow_lps": "flow", "max_flow_lps": "flow", "max_pressure_m": "pressure", "min_power_kw": "power"}
        for limit, meter in guards.items():
            if getattr(self, limit) is not None:
                self._need(f'"{limit}"', meter)
        if self.max_flow_lps and self.max_flow_lps <= (self.min_flow_lps or 0.0):
            raise ValueError('no flow would be allowed. Put "max_flow_lps" above "min_flow_lps".')
        if len(set(self.voltages)) < len(self.voltages):
            raise ValueError('"voltages" names a sensor twice, so a phase would go unwatched. Give one for each phase.')
        if not self.is_guarded and not self.unguarded:
            raise ValueError(
                "nothing would stop this pump running against closed valves. Give flow with min_flow_lps, pressure "
                "with max_pressure_m, or power with min_power_kw; or unguarded = true if its starter protects it."
            )
        return self


class NodeConfig(HardwareConfig):
    format: Literal[1] = 1
    scheme: Id
    node: Id
    planner_keys: tuple[str, ...] = Field(min_length=1, max_length=4)
    state_dir: Path | None = None
    broker: BrokerSettings
    timing: Timing = Field(default_factory=Timing)
    tanks: dict[Id, TankConfig] = Field(default_factory=dict, max_length=MAX_DEVICES)
    pumps: dict[Id, PumpConfig] = Field(default_factory=dict, max_length=MAX_DEVICES)

    @property
    def address(self) -> Address:
        return Address(self.scheme, self.node)

    @property
    def outlets(self) -> dict[str, str]:
        """The output of each valve to a village, by that valve's id."""
        return {outlet_id(name): tank.outlet_valve for name, tank in self.tanks.items() if tank.outlet_valve}

    def state_folder(self, node_file: Path) -> Path:
        from_systemd = os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        return node_file.parent / (self.state_dir or from_systemd or "state")

    def meters_of(self, part: Controlled) -> list[tuple[str, Quantity]]:
        """The name and the quantity of each sensor that is reported for a tank or a pump, other than its level's."""
        keyed = [(name, QUANTITIES[one]) for key, one in _METER_KEYS.items() if (name := getattr(part, key, None))]
        return keyed + [(name, found) for name in part.meters if (found := quantity_in(self.sensors[name].quantity))]

    @field_validator("planner_keys")
    @classmethod
    def _check_keys(cls, keys: tuple[str, ...]) -> tuple[str, ...]:
        if not all(re.fullmatch(PUBLIC_KEY, key) for key in keys):
            raise ValueError("a key is 44 characters of base64. Copy it again from `tankwise enroll`.")
        return keys

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if not self.tanks and not self.pumps:
            raise ValueError("this node has nothing to work. Add a [tanks.ID] or a [pumps.ID] table.")
        for both in self.tanks.keys() & self.pumps.keys():
            raise ValueError(f'"{both}" is both a tank and a pump. Use the ids in the scheme file.')
        for table, part in self._parts():
            for key in SWITCH_KEYS:
                check_name(table, key, getattr(part, key, None), self.switches, "[switches]")
            self._check_sensors(table, part)
        return self

    def _check_sensors(self, table: str, part: Controlled) -> None:
        wanted: list[tuple[str, str | None, tuple[str, ...]]] = [
            ("level", getattr(part, "level", None), _LEVEL_REGISTERS),
            *((key, getattr(part, key, None), _registers(QUANTITIES[one])) for key, one in _METER_KEYS.items()),
            *(("voltages", name, _VOLTAGE_REGISTERS) for name in getattr(part, "voltages", ())),
            *(("meters", name, tuple(by_register())) for name in part.meters),
        ]
        for key, name, registers in wanted:
            fitting = {name: one for name, one in self.sensors.items() if one.quantity.endswith(registers)}
            check_name(table, key, name, fitting, f"[sensors] of {' or '.join(registers)}")
        if isinstance(part, TankConfig) and part.outlet_total and part.outlet_total in (part.total, *part.meters):
            raise ValueError(
                f'[{table}] has "{part.outlet_total}" on both its inlet and its outlet. Name it only once.'
            )
        reported = [one.name for _, one in self.meters_of(part)] + ["level_m"] * bool(getattr(part, "level", None))
        for twice in (name for name in reported if reported.count(name) > 1):
            raise ValueError(f'[{table}] has two sensors of {twice}. Take one out of "meters".')

    @model_validator(mode="after")
    def _check_outputs(self) -> Self:
        owners: dict[str, str] = {}
        keys = ("valve", "outlet_valve", "output")
        for table, key, name in (
            (table, key, getattr(part, key, None)) for table, part in self._parts() for key in keys
        ):
            is_pump = key == "output"
            fitting = {name: output for name, output in self.outputs.items() if (output.kind == "pump") == is_pump}
            check_name(table, key, name, fitting, f"{'pumps' if is_pump else 'valves'} in [outputs]")
            owner = f"the outlet of [{table}]" if key == "outlet_valve" else f"[{table}]"
            if name is not None and owners.setdefault(name, owner) != owner:
                raise ValueError(f'{owners[name]} and {owner} both work "{name}". Give each its own output.')
        for name in self.outputs.keys() - owners.keys():
            raise ValueError(f"no tank or pump works [outputs.{name}]. Name it as a valve or an output, or remove it.")
        return self

    @model_validator(mode="after")
    def _check_tanks(self) -> Self:
        for name, tank in self.tanks.items():
            is_distance = tank.level is not None and self.sensors[tank.level].quantity.endswith("distance_m")
            if is_distance != (tank.sensor_height_m is not None):
                raise ValueError(
                    f'in [tanks.{name}], "sensor_height_m" goes with a sensor of distance_m, and only with one. '
                    + ("Give its height above the floor." if is_distance else "Remove it.")
                )
        measured = {name: tank for name, tank in self.tanks.items() if tank.level}
        valved = {name: tank for name, tank in self.tanks.items() if tank.valve}
        for name, pump in self.pumps.items():
            check_name(f"pumps.{name}", "sump", pump.sump, measured, "[tanks] with a level")
            check_name(f"pumps.{name}", "fills", pump.fills, measured, "[tanks] with a level")
            for outlet in pump.outlets:
                check_name(f"pumps.{name}", "outlets", outlet, valved, "[tanks] with a valve")
        return self

    def _parts(self) -> Iterator[tuple[str, TankConfig | PumpConfig]]:
        yield from ((f"tanks.{name}", tank) for name, tank in self.tanks.items())
        yield from ((f"pumps.{name}", pump) for name, pump in self.pumps.items())


def _registers(quantity: Quantity) -> tuple[str, ...]:
    """What device profiles call the registers that can give it."""
    alike = (quantity, QUANTITIES[quantity.like]) if quantity.like else (quantity,)
    return tuple(one.register or one.name for one in alike if one.register is not None)


def load_node(path: Path) -> NodeConfig:
    return read_toml(path, NodeConfig)
