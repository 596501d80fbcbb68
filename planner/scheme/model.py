"""A scheme as checked, frozen values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from planner.arrays import Bools, Floats
from planner.scheme.rating import Rating
from planner.sensors.model import RadioValve, Sender, Sensor
from userfiles.outlets import outlet_id

DAY_S = 86_400
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
EVERY_DAY = frozenset(range(7))
"""Monday is 0."""

State: TypeAlias = frozenset[str]
"""The ids of the pumps that run and of the tanks whose valves are open."""

ALL_OFF: State = frozenset()

FLOAT_BAND = 0.2
"""Of its capacity: a tank with more room than this under its working maximum has its float valve open."""


class DeviceKind(StrEnum):
    PUMP = "pump"
    GRAVITY_VALVE = "gravity_valve"
    """The valve of a gravity main into a reservoir."""
    TANK = "tank"
    """A village's tank, with its level and its inlet valve."""
    BALANCING_RESERVOIR = "balancing_reservoir"
    """It has a level and an inlet valve too, and fills other tanks."""
    RESERVOIR = "reservoir"
    """It has only a level: a sump, a reservoir that stations fill, or a bare network's tank."""


class Control(StrEnum):
    """What works a pump, or a tank's inlet."""

    NODE = "node"
    HAND = "hand"
    FLOAT = "float"
    """A ball valve: it is open until its tank is full."""
    RADIO = "radio"
    """A LoRaWAN valve, which hears a command only now and then."""


@dataclass(frozen=True)
class Tank:
    id: str
    capacity_m3: float
    daily_demand_m3: float
    pattern: tuple[float, ...] | None = None
    """Equal steps from midnight. None: only the daily volume counts, and the level is not tracked."""
    valve: str | None = None
    priority: int = 0
    """When water is short, tanks of a higher priority are served first; equals get equal shares."""
    min_level: float | None = None
    max_level: float | None = None
    """Fractions of capacity that replace the scheme's working range for this tank."""
    population: int | None = None
    origin: str | None = None
    """The reservoir or source that fills it, in a scheme that names its sources."""
    is_balancing: bool = False
    """A balancing reservoir on the mains: it is filled through a valve like any tank, and others are filled from it."""
    outlet: str | None = None
    """The node of the network at which a balancing reservoir gives its water."""
    control: Control = Control.NODE

    def __post_init__(self) -> None:
        if self.control == Control.FLOAT and not self.pattern:  # its level works its valve, so it must be tracked
            object.__setattr__(self, "pattern", (1.0,))


@dataclass(frozen=True)
class Pump:
    id: str
    rating: Rating | None = None
    fill_s: float = 0
    """After it starts into a main that no other pump is feeding, the tanks get nothing for this long."""
    control: Control = Control.NODE


@dataclass(frozen=True)
class Limits:
    min_slot_s: int = 0
    min_valve_s: int = 0
    min_pump_s: int = 0
    max_pump_starts: int | None = None
    min_level: float = 0.0
    max_level: float = 1.0
    hand_turn_s: int = 0
    """Between any two turns by hand: one person goes from each to the next."""
    max_radio_openings: int = 4
    """For each radio valve in a day. Every opening takes downlinks, which a public network rations."""


@dataclass(frozen=True)
class TariffBand:
    from_s: int
    price_per_kwh: float
    days: frozenset[int] = EVERY_DAY


@dataclass(frozen=True)
class SupplyWindow:
    """Seconds from local midnight. It wraps when `to_s` is not after `from_s`."""

    from_s: int
    to_s: int
    days: frozenset[int] = EVERY_DAY
    """On which it opens."""

    def holds(self, week_s: Floats) -> Bools:
        """At seconds from Monday's midnight. For a window of every day, the time of day will do."""
        opened, since_s = np.divmod(week_s - self.from_s, DAY_S)
        return (since_s < ((self.to_s - self.from_s) % DAY_S or DAY_S)) & np.isin(opened % 7, list(self.days))


@dataclass(frozen=True)
class Outlet:
    """The valve from a tank to its village. Its tank's pattern is 0 outside its hours, which is all that plans need."""

    tank: str
    control: Control
    hours: tuple[SupplyWindow, ...]
    """The same every day, in order and apart."""

    @property
    def id(self) -> str:
        return outlet_id(self.tank)

    @property
    def turns(self) -> list[tuple[int, bool]]:
        """The time of day of each, and whether it opens the valve."""
        return [turn for window in self.hours for turn in ((window.from_s, True), (window.to_s, False))]

    @property
    def open_s(self) -> int:
        """In a day."""
        return sum((window.to_s - window.from_s) % DAY_S for window in self.hours)

    def is_open(self, clocks_s: Floats) -> Bools:
        return np.asarray(np.any([window.holds(clocks_s) for window in self.hours], axis=0))


@dataclass(frozen=True)
class Standards:
    """What each village should get, and each borewell keep to. Only alarms and charts use them."""

    litres_per_person: float = 55.0
    chlorine_mg_per_l: tuple[float, float] = (0.2, 0.5)
    pressure_m: tuple[float, float] = (2.0, 7.0)
    supply_s: float | None = None
    """The least in a day. None: half of its outlet's hours, if it has one."""
    groundwater_m: float | None = None
    groundwater_fall_m: float = 3.0


@dataclass(frozen=True)
class Source:
    id: str
    min_daily_m3: float = 0.0
    """Produced, and paid for, whether or not it is drawn."""
    max_daily_m3: float | None = None
    cost_per_m3: float = 0.0
    outlet: str | None = None
    """Its node in the network."""


@dataclass(frozen=True)
class Reservoir(Tank):
    """A sump, a reservoir that stations fill, or a bare network's tank. It has a level, but no valve and no demand."""

    end_band: float = 0.05
    """How far from its target it may end the day, as a fraction of capacity."""


@dataclass(frozen=True)
class Combination:
    on: State
    flow_lps: float
    power_kw: float


@dataclass(frozen=True)
class Station:
    """Pumps side by side that fill a reservoir. A gravity main is a station whose one device is a valve."""

    id: str
    origin: str
    destination: str
    devices: tuple[str, ...]
    combinations: tuple[Combination, ...]
    """Those that may run, besides all-off."""
    is_gravity: bool = False
    min_switch_s: int = 0
    max_switchings: int | None = None
    max_pumps_changed: int | None = None
    max_ramp_lps: float | None = None
    supply: tuple[SupplyWindow, ...] = ()
    """Its own hours, within the scheme's."""

    def combination(self, state: State) -> Combination:
        """The one that runs in this state. One that is not listed, as after an override, is scaled from the nearest."""
        on = state.intersection(self.devices)
        nearest = min(self.combinations, key=lambda one: (abs(len(one.on) - len(on)), len(one.on ^ on)))
        scale = len(on) / len(nearest.on)
        return Combination(on, nearest.flow_lps * scale, nearest.power_kw * scale)

    def may_switch(self, old: Combination, new: Combination) -> bool:
        is_gentle = self.max_ramp_lps is None or abs(new.flow_lps - old.flow_lps) <= self.max_ramp_lps + 1e-9
        return is_gentle and (self.max_pumps_changed is None or len(old.on ^ new.on) <= self.max_pumps_changed)


@dataclass(frozen=True)
class SharedMain:
    """A limit on what some stations pass together: a shared main, or a source's yield."""

    id: str
    max_lps: float
    stations: tuple[str, ...]


@dataclass(frozen=True)
class Production:
    changes_a_year: float = 10.0
    """On how many days a year the demand may pass the margin."""
    daily_error: float = 0.1
    error_correlation: float = 0.3
    """Of each tank's daily demand, and between tanks: assumed until there is a history."""
    history: Path | None = None


@dataclass(frozen=True)
class Upstream:
    """All that lies upstream of the mains. False when the scheme names no sources."""

    sources: tuple[Source, ...] = ()
    reservoirs: tuple[Reservoir, ...] = ()
    stations: tuple[Station, ...] = ()
    links: tuple[SharedMain, ...] = ()
    production: Production = field(default_factory=Production)

    def __bool__(self) -> bool:
        return bool(self.sources)

    @cached_property
    def source_ids(self) -> tuple[str, ...]:
        return tuple(source.id for source in self.sources)

    @cached_property
    def reservoir_ids(self) -> tuple[str, ...]:
        return tuple(reservoir.id for reservoir in self.reservoirs)

    @cached_property
    def pump_ids(self) -> tuple[str, ...]:
        return tuple(pump for station in self.stations if not station.is_gravity for pump in station.devices)

    @cached_property
    def valve_ids(self) -> tuple[str, ...]:
        return tuple(station.id for station in self.stations if station.is_gravity)

    @cached_property
    def switched(self) -> State:
        return frozenset(self.pump_ids + self.valve_ids)

    def station_of(self, device: str) -> Station:
        return next(station for station in self.stations if device in station.devices)


@dataclass(frozen=True)
class NetworkRules:
    """What a bare network's plan must keep to. Pressures and velocities are in the EPANET file's units."""

    max_starts: int | None = None
    """For each pump in the repeating day, so that a run over the day's end counts once."""
    min_pressure: float = 0.0
    """At every junction that has a demand."""
    min_pressure_at: Mapping[str, float] = field(default_factory=dict, hash=False)
    max_velocity: float | None = None
    no_saturation: bool = False
    """No tank may become full or empty."""
    switch_price: float = 0.0
    """Added to the objective, though not to the cost, for each start and each stop."""


@dataclass(frozen=True)
class Scheme:
    name: str
    tanks: tuple[Tank, ...]
    """All that the mains fill through an inlet valve: the villages' tanks, then any balancing reservoirs."""
    pumps: tuple[Pump, ...] = ()
    timezone: str = "UTC"
    objective: Literal["cost", "time"] = "cost"
    limits: Limits = field(default_factory=Limits)
    tariff: tuple[TariffBand, ...] = ()
    supply: tuple[SupplyWindow, ...] = ()
    staff: tuple[SupplyWindow, ...] = ()
    """When a device may be turned by hand. None: always."""
    table: Path | None = None
    network: Path | None = None
    network_rules: NetworkRules | None = None
    """Only for a bare network, whose consumers draw straight from the pipes of `network`."""
    start_clock_s: int = 0
    """The time of day at which the day of a plan file starts: midnight, or a bare network's time zero."""
    predict: bool = False
    """States that the table lacks get their flows from a model fitted to it."""
    shared_pipes: tuple[frozenset[str], ...] = ()
    """For each stretch of main that is known, the tanks beyond it."""
    upstream: Upstream = field(default_factory=Upstream)
    sensors: tuple[Sensor, ...] = ()
    """Other makers', heard over MQTT. One that has a `gauge` gives its device's level every `every_s`."""
    radio_valves: tuple[RadioValve, ...] = ()
    outlets: tuple[Outlet, ...] = ()
    standards: Standards | None = None
    """None: the usual ones, and only for what is measured."""
    path: Path | None = field(default=None, compare=False)
    """The file that it was read from."""

    @cached_property
    def tank_ids(self) -> tuple[str, ...]:
        return tuple(tank.id for tank in self.tanks)

    @cached_property
    def villages(self) -> tuple[Tank, ...]:
        """The tanks that people draw from."""
        return tuple(tank for tank in self.tanks if not tank.is_balancing)

    @cached_property
    def balancing_ids(self) -> tuple[str, ...]:
        return tuple(tank.id for tank in self.tanks if tank.is_balancing)

    @cached_property
    def reservoir_ids(self) -> tuple[str, ...]:
        """Every storage that is not a village's tank."""
        return self.balancing_ids + self.upstream.reservoir_ids

    @cached_property
    def pump_ids(self) -> tuple[str, ...]:
        return tuple(pump.id for pump in self.pumps)

    @cached_property
    def all_pump_ids(self) -> tuple[str, ...]:
        return self.upstream.pump_ids + self.pump_ids

    @cached_property
    def all_valve_ids(self) -> tuple[str, ...]:
        return self.upstream.valve_ids + self.tank_ids

    @cached_property
    def devices(self) -> Mapping[str, DeviceKind]:
        """All that a node works or watches. Their order is part of a stored scheme's fingerprint."""
        return {
            **dict.fromkeys(self.all_pump_ids, DeviceKind.PUMP),
            **dict.fromkeys(self.upstream.valve_ids, DeviceKind.GRAVITY_VALVE),
            **dict.fromkeys(self.tank_ids, DeviceKind.TANK),
            **dict.fromkeys(self.balancing_ids, DeviceKind.BALANCING_RESERVOIR),
            **dict.fromkeys(self.upstream.reservoir_ids, DeviceKind.RESERVOIR),
        }

    @cached_property
    def device_ids(self) -> tuple[str, ...]:
        return tuple(self.devices)

    def worked_by(self, *controls: Control) -> frozenset[str]:
        """The pumps and valves on the mains that have any of these controls. All upstream of them have nodes."""
        devices: tuple[Pump | Tank, ...] = (*self.pumps, *self.tanks)
        return frozenset(device.id for device in devices if device.control in controls)

    def outlet_of(self, tank: str) -> Outlet | None:
        return next((outlet for outlet in self.outlets if outlet.tank == tank), None)

    def least_supply_s(self, tank: str) -> float | None:
        """For which its village should have water each day."""
        stated_s, outlet = self.standards.supply_s if self.standards else None, self.outlet_of(tank)
        return outlet.open_s / 2 if stated_s is None and outlet else stated_s

    @cached_property
    def node_outlets(self) -> Mapping[str, Outlet]:
        """Those that nodes work, by tank."""
        return {outlet.tank: outlet for outlet in self.outlets if outlet.control == Control.NODE}

    @cached_property
    def turned_by_hand(self) -> frozenset[str]:
        """All that is on a person's list: pumps, inlets and outlets."""
        return self.worked_by(Control.HAND) | {outlet for _, outlet, _ in self.outlet_turns}

    @cached_property
    def outlet_turns(self) -> tuple[tuple[int, str, bool], ...]:
        """A day's turns of the outlets that are worked by hand, in order: the time, the id, and whether it opens."""
        by_hand = (outlet for outlet in self.outlets if outlet.control == Control.HAND)
        return tuple(sorted((clock_s, one.id, is_on) for one in by_hand for clock_s, is_on in one.turns))

    @cached_property
    def senders(self) -> tuple[Sender, ...]:
        return *self.sensors, *self.radio_valves

    @cached_property
    def storages(self) -> tuple[Tank, ...]:
        """All that has a level: `tanks`, then the level-only reservoirs."""
        return self.tanks + self.upstream.reservoirs

    @cached_property
    def has_weekly_supply(self) -> bool:
        return any(window.days != EVERY_DAY for window in self.supply)

    @cached_property
    def differs_by_weekday(self) -> bool:
        has_weekly_staff = bool(self.worked_by(Control.HAND)) and any(one.days != EVERY_DAY for one in self.staff)
        return self.has_weekly_supply or has_weekly_staff or any(band.days != EVERY_DAY for band in self.tariff)

    @cached_property
    def is_all_nodes(self) -> bool:
        return not self.worked_by(Control.HAND, Control.FLOAT, Control.RADIO)

    def sensor_every_s(self, device: str) -> int:
        """The longest time between the reports of any of its sensors; 0 if it has none."""
        return max((sensor.every_s for sensor in self.sensors if sensor.device == device), default=0)

    def working_range_m3(self, tank: Tank) -> tuple[float, float]:
        low = self.limits.min_level if tank.min_level is None else tank.min_level
        high = self.limits.max_level if tank.max_level is None else tank.max_level
        return low * tank.capacity_m3, high * tank.capacity_m3
