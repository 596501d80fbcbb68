"""The simulated water. Flows are steady between events, so every volume is worked out exactly, with no time step."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

from planner.flows.base import Flows
from planner.scheme.model import ALL_OFF, Scheme, State
from tankwise.twin.water.account import TankAccount
from tankwise.twin.water.noise import NO_NOISE, Noise, factor, stream
from tankwise.twin.water.periods import periods_from
from tankwise.twin.water.true_flows import TrueFlows
from tankwise.twin.water.upstream import TrueUpstream


@dataclass
class _Device:
    """A valve passes water beyond half of its travel. A pump has no travel."""

    travel_s: float
    is_told_on: bool = False
    is_jammed: bool = False
    is_on: bool = False
    position: float = 0.0
    since_s: float = 0.0

    def position_at(self, time_s: float) -> float:
        if self.is_jammed:
            return self.position
        moved = (time_s - self.since_s) / self.travel_s if self.travel_s else 1.0
        return min(1.0, self.position + moved) if self.is_told_on else max(0.0, self.position - moved)

    def flips_at_s(self) -> float:
        if self.is_jammed or self.is_on == self.is_told_on:
            return math.inf
        return self.since_s + abs(self.position - 0.5) * self.travel_s


class Moment(NamedTuple):
    time_s: float
    volumes_m3: tuple[float, ...]
    """Of the tanks, then the reservoirs."""
    on: State
    """From this moment to the next."""
    cost: float


@dataclass(frozen=True)
class Totals:
    cost: float
    energy_kwh: float
    demand_m3: float
    pumped_m3: float
    unserved_m3: float
    overflow_m3: float
    stored_change_m3: float
    deadhead_s: float
    longest_deadhead_s: float
    valve_operations: int
    pump_starts: int


@dataclass
class _Meters:
    cost: float = 0.0
    energy_kwh: float = 0.0
    valve_operations: int = 0
    pump_starts: int = 0
    deadheads: list[tuple[float, float]] = field(default_factory=list)


class WaterModel:
    """Times are Unix seconds. Every change takes effect at `time_s`, which only `advance_to` moves."""

    def __init__(
        self,
        scheme: Scheme,
        flows: Flows,
        volumes_m3: Mapping[str, float],
        start: datetime,
        noise: Noise = NO_NOISE,
        seed: int = 0,
        travel_s: float = 0,
    ) -> None:
        self.scheme, self.travel_s = scheme, travel_s
        self.flows = TrueFlows(scheme, flows, noise.branch_flow, seed)
        self.upstream = TrueUpstream(scheme, volumes_m3, noise.branch_flow, seed)
        self.start_s = self.time_s = self._settled_s = float(int(start.timestamp()))
        self.on: State = ALL_OFF
        """The pumps that really run and the valves that really pass water."""
        self.history: list[Moment] = []
        self._index = {tank: index for index, tank in enumerate(scheme.tank_ids)}
        self._tanks = [
            TankAccount(tank.capacity_m3, tank.pattern is None, min(max(volumes_m3[tank.id], 0.0), tank.capacity_m3))
            for tank in scheme.tanks
        ]
        self._initial_m3 = sum(tank.balance_m3 for tank in self._tanks)
        self._devices = {tank: _Device(travel_s) for tank in scheme.all_valve_ids}
        self._valves = frozenset(self._devices)
        self._devices |= {pump: _Device(0) for pump in scheme.all_pump_ids}
        self._periods = periods_from(scheme, start, noise, seed)
        self._period = next(self._periods)
        self._draw_scales = [1.0] * len(scheme.tanks)
        self._is_cut_off = False
        self._meters = _Meters()
        self._restate()

    def advance_to(self, time_s: float) -> None:
        while self.next_change_s <= time_s:
            self.time_s = self.next_change_s
            self._settle()
            if self.time_s >= self._period.end_s:
                if self._period.ends_day:
                    for tank in self._tanks:
                        tank.write_off()
                    self.upstream.end_day()
                self._period = next(self._periods)
            self._restate()
        self.time_s = max(self.time_s, time_s)

    def switch(self, device: str, is_on: bool) -> None:
        if self._devices[device].is_told_on != is_on:
            self._pin(device).is_told_on = is_on
            self._restate()

    def jam(self, device: str, is_jammed: bool) -> None:
        """A jammed valve or a welded contactor stays as it is, whatever it is told."""
        self._pin(device).is_jammed = is_jammed
        self._restate()

    def scale_draw(self, tank: str, scale: float) -> None:
        self._settle()
        self._draw_scales[self._index[tank]] = scale
        self._restate()

    def cut_supply(self, is_cut_off: bool) -> None:
        """No power at the pumps, or no water at the source."""
        self._settle()
        self._is_cut_off = is_cut_off
        self._restate()

    def volume_m3(self, tank: str) -> float:
        account = self._account(tank)
        gained_m3 = self.net_lps(tank) * (self.time_s - self._settled_s) / 1000
        return min(max(account.balance_m3 + gained_m3, 0.0), account.capacity_m3)

    def inflow_lps(self, tank: str) -> float:
        return self._running.inflow_lps[self._index[tank]]

    def net_lps(self, tank: str) -> float:
        if tank in self.upstream.reservoirs:
            return self.upstream.net_lps(tank)
        index = self._index[tank]
        return self._running.inflow_lps[index] - self._draw_lps[index]

    def pump_flow_lps(self, pump: str) -> float:
        """Pumps that feed the same tank share its flow equally."""
        if pump not in self.on:
            return 0.0
        if pump in self.scheme.upstream.switched:
            return self.upstream.pump_flow_lps(pump)
        paths = self.flows.paths
        running = [other for other in paths if other in self.on]
        return sum(
            self.inflow_lps(tank) / sum(tank in paths[other] for other in running)
            for tank in self.scheme.tank_ids
            if tank in paths[pump]
        )

    def position(self, device: str) -> float:
        """From 0, shut, to 1, open."""
        return self._devices[device].position_at(self.time_s)

    @property
    def power_kw(self) -> float:
        return self._running.power_kw

    @property
    def has_supply(self) -> bool:
        return self._period.may_supply and not self._is_cut_off

    @property
    def deadheads(self) -> list[tuple[float, float]]:
        """The start and end of each time that a pump ran with no open path."""
        self._settle()
        return self._meters.deadheads

    def account(self, tank: str) -> TankAccount:
        self._settle()
        return self._account(tank)

    def _account(self, tank: str) -> TankAccount:
        return self.upstream.reservoirs.get(tank) or self._tanks[self._index[tank]]

    def totals(self) -> Totals:
        lengths_s = [end_s - start_s for start_s, end_s in self.deadheads]
        meters, tanks = self._meters, self._tanks
        return Totals(
            cost=meters.cost,
            energy_kwh=meters.energy_kwh,
            demand_m3=sum(tank.demand_m3 for tank in tanks),
            pumped_m3=sum(tank.filled_m3 for tank in tanks),
            unserved_m3=sum(tank.unserved_m3 - min(tank.balance_m3, 0.0) for tank in tanks),
            overflow_m3=sum(tank.overflow_m3 for tank in (*tanks, *self.upstream.reservoirs.values())),
            stored_change_m3=sum(max(tank.balance_m3, 0.0) for tank in tanks) - self._initial_m3,
            deadhead_s=math.fsum(lengths_s),
            longest_deadhead_s=max(lengths_s, default=0.0),
            valve_operations=meters.valve_operations,
            pump_starts=meters.pump_starts,
        )

    def _pin(self, name: str) -> _Device:
        """The device, with its travel so far recorded, ready to be changed."""
        self._settle()
        device = self._devices[name]
        device.position, device.since_s = device.position_at(self.time_s), self.time_s
        return device

    def _settle(self) -> None:
        """Book the steady flows up to now."""
        start_s, self._settled_s = self._settled_s, self.time_s
        if not (length_s := self.time_s - start_s):
            return
        for tank, inflow_lps, draw_lps in zip(self._tanks, self._running.inflow_lps, self._draw_lps, strict=True):
            tank.run(inflow_lps * length_s / 1000, draw_lps * length_s / 1000)
        self.upstream.run(length_s)
        meters, energy_kwh = self._meters, (self._running.power_kw + self.upstream.power_kw) * length_s / 3600
        meters.energy_kwh += energy_kwh
        meters.cost += energy_kwh * self._period.price_per_kwh
        if self._running.is_deadheading:
            goes_on = meters.deadheads and meters.deadheads[-1][1] == start_s
            meters.deadheads.append((meters.deadheads.pop()[0] if goes_on else start_s, self.time_s))

    def _restate(self) -> None:
        """Work out the flows that hold from now, and until when."""
        for device in self._devices.values():
            if device.flips_at_s() <= self.time_s:
                device.is_on = device.is_told_on
        has_supply, valves = self.has_supply, self._valves
        on = frozenset(
            name for name, device in self._devices.items() if device.is_on and (has_supply or name in valves)
        )
        on = self.upstream.powered(on, self.time_s)
        self._meters.valve_operations += sum(name in valves for name in on ^ self.on)
        self._meters.pump_starts += sum(name not in valves for name in on - self.on)
        self.on = on
        flowing = on if has_supply else ALL_OFF
        self._running, until_s = self.flows.in_state(flowing - self.scheme.upstream.switched), self._period.end_s
        if self.scheme.upstream:
            self._running = self._running._replace(inflow_lps=self.upstream.restate(flowing, self._running.inflow_lps))
            until_s = min(until_s, self.time_s + self.upstream.steady_for_s(self.time_s))
        self._draw_lps = [lps * scale for lps, scale in zip(self._period.draw_lps, self._draw_scales, strict=True)]
        self.next_change_s = min(until_s, *(device.flips_at_s() for device in self._devices.values()))
        """When the flows next change by themselves."""
        if self.history and self.history[-1].time_s == self.time_s:
            self.history.pop()
        volumes_m3 = tuple(max(tank.balance_m3, 0.0) for tank in (*self._tanks, *self.upstream.reservoirs.values()))
        self.history.append(Moment(self.time_s, volumes_m3, on, self._meters.cost))


class Sensors:
    """The water as noisy instruments see it."""

    def __init__(self, water: WaterModel, noise: Noise, seed: int = 0) -> None:
        self._water, self._deviation, self._numbers = water, noise.sensor, stream(seed, "sensors")
        self._capacities_m3 = {tank.id: tank.capacity_m3 for tank in water.scheme.storages}

    def volume_m3(self, tank: str) -> float:
        error_m3 = self._numbers.gauss(0, self._deviation) * self._capacities_m3[tank]
        return max(0.0, self._water.volume_m3(tank) + error_m3)

    def inflow_lps(self, tank: str) -> float:
        return self._water.inflow_lps(tank) * factor(self._numbers, self._deviation)

    def pump_flow_lps(self, pump: str) -> float:
        return self._water.pump_flow_lps(pump) * factor(self._numbers, self._deviation)

    def power_kw(self) -> float:
        return self._water.power_kw * factor(self._numbers, self._deviation)
