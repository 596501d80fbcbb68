"""The simulated water: the devices as they really stand, the balance of every storage, and the run's totals.

A model of the pipes (`Hydraulics`) gives the flows that hold until the next event, such as a switching, a change in
demand or a reservoir running dry. Volumes follow exactly from those.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from planner.flows.base import Flows
from planner.scheduling.network.model import Network
from planner.scheme.model import ALL_OFF, Scheme, State
from tankwise.twin.water.balance import WaterBalance
from tankwise.twin.water.float_policy import FloatControlled
from tankwise.twin.water.hydraulics import Hydraulics, Rates
from tankwise.twin.water.network import SteppedNetwork
from tankwise.twin.water.noise import NO_NOISE, Noise, factor, stream
from tankwise.twin.water.periods import next_midnight
from tankwise.twin.water.top_fed import TopFed
from tankwise.twin.water.true_flows import TrueFlows

_SHORTEST_STEP_S = 1e-3  # so that rounding cannot stall a run


@dataclass
class _Device:
    """A valve passes water beyond half of its travel. A pump has no travel."""

    travel_s: float
    is_told_on: bool = False
    is_jammed: bool = False
    is_on: bool = False
    position: float = 0.0
    """From 0, shut, to 1, open, as it was at `since_s`."""
    since_s: float = 0.0

    def record_travel(self, time_s: float) -> None:
        if not self.is_jammed:
            moved = (time_s - self.since_s) / self.travel_s if self.travel_s else 1.0
            self.position = min(1.0, self.position + moved) if self.is_told_on else max(0.0, self.position - moved)
        self.since_s = time_s

    def flips_at_s(self) -> float:
        if self.is_jammed or self.is_on == self.is_told_on:
            return math.inf
        return self.since_s + abs(self.position - 0.5) * self.travel_s


class Moment(NamedTuple):
    time_s: float
    volumes_m3: tuple[float, ...]
    """In the order of `scheme.storages`."""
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


class WaterModel:
    """Times are Unix seconds. Every change takes effect at `time_s`, which only `advance_to` moves.

    With `has_floats` the scheme's own floats work the pumps and valves, and `switch` does nothing.
    """

    def __init__(
        self,
        scheme: Scheme,
        flows: Flows,
        volumes_m3: Mapping[str, float],
        start: datetime,
        noise: Noise = NO_NOISE,
        seed: int = 0,
        travel_s: float = 0,
        has_floats: bool = False,
    ) -> None:
        self.scheme, self.travel_s = scheme, travel_s
        self.flows = TrueFlows(scheme, flows, noise.branch_flow, seed)
        self.hydraulics: Hydraulics = (
            SteppedNetwork(scheme, flows, start, noise, seed, has_floats)
            if isinstance(flows, Network)
            else (FloatControlled if has_floats else TopFed)(scheme, self.flows, start, noise, seed)
        )
        self.start_s = self.time_s = self._booked_s = float(int(start.timestamp()))
        self.on: State = ALL_OFF
        """The pumps that really run and the valves that really pass water."""
        self.history: list[Moment] = []
        self._balances = {source: WaterBalance(math.inf, math.inf) for source in self.hydraulics.source_ids}
        for tank in (*scheme.storages, *self.hydraulics.supplied):
            volume_m3 = min(max(volumes_m3.get(tank.id, self.hydraulics.starting_m3[tank.id]), 0.0), tank.capacity_m3)
            self._balances[tank.id] = WaterBalance(tank.capacity_m3, volume_m3, tank.pattern is None)
        self._supplied = [self._balances[tank.id] for tank in self.hydraulics.supplied]
        self._initial_m3 = sum(tank.volume_m3 for tank in self._supplied)
        self._devices = {valve: _Device(travel_s) for valve in scheme.all_valve_ids}
        self._devices |= {pump: _Device(0) for pump in scheme.all_pump_ids}
        self._midnight_s = next_midnight(scheme, self.time_s).timestamp()
        self._demand_scales: dict[str, float] = {}
        self._has_supply = True
        self._cost = self._energy_kwh = 0.0
        self._valve_operations = self._pump_starts = 0
        self._deadheads: list[tuple[float, float]] = []
        self._update_rates()

    def advance_to(self, time_s: float) -> None:
        while self._next_change_s <= time_s:
            self.time_s = self._next_change_s
            self._book()
            if self.time_s >= self._midnight_s:
                self._midnight_s = next_midnight(self.scheme, self.time_s).timestamp()
                for balance in self._balances.values():
                    balance.end_day()
            self._update_rates()
        self.time_s = max(self.time_s, time_s)

    def switch(self, device: str, is_on: bool) -> None:
        if self._devices[device].is_told_on != is_on:
            self._devices[device].record_travel(self.time_s)
            self._devices[device].is_told_on = is_on
            self._update_rates()

    def jam(self, device: str, is_jammed: bool) -> None:
        """A jammed valve or a welded contactor stays as it is, whatever it is told."""
        self._devices[device].record_travel(self.time_s)
        self._devices[device].is_jammed = is_jammed
        self._update_rates()

    def scale_demand(self, tank: str, scale: float) -> None:
        self._demand_scales[tank] = scale
        self._update_rates()

    def cut_supply(self, is_cut_off: bool) -> None:
        """No power at the pumps, or no water at the source."""
        self._has_supply = not is_cut_off
        self._update_rates()

    def volume_m3(self, storage: str) -> float:
        balance = self._balances[storage]
        gained_m3 = self._rates.net_lps(storage) * (self.time_s - self._booked_s) / 1000
        return min(max(balance.volume_m3 + gained_m3, 0.0), balance.capacity_m3)

    def inflow_lps(self, storage: str) -> float:
        return self._rates.inflow_lps[storage]

    def pump_flow_lps(self, pump: str) -> float:
        return self._rates.pump_lps.get(pump, 0.0)

    @property
    def power_kw(self) -> float:
        return self._rates.power_kw

    def balance(self, name: str) -> WaterBalance:
        """Of a storage or a source, up to now."""
        self._book()
        return self._balances[name]

    def totals(self) -> Totals:
        self._book()
        lengths_s, tanks = [end_s - start_s for start_s, end_s in self._deadheads], self._supplied
        return Totals(
            cost=self._cost,
            energy_kwh=self._energy_kwh,
            demand_m3=sum(tank.demand_m3 for tank in tanks),
            pumped_m3=sum(tank.filled_m3 for tank in tanks),
            unserved_m3=sum(tank.unserved_m3 - min(tank.volume_m3, 0.0) for tank in tanks),
            overflow_m3=sum(storage.overflow_m3 for storage in self._balances.values()),
            stored_change_m3=sum(max(tank.volume_m3, 0.0) for tank in tanks) - self._initial_m3,
            deadhead_s=math.fsum(lengths_s),
            longest_deadhead_s=max(lengths_s, default=0.0),
            valve_operations=self._valve_operations,
            pump_starts=self._pump_starts,
        )

    def _book(self) -> None:
        """Add the steady flows since the last booking to the balances and the meters."""
        start_s, self._booked_s = self._booked_s, self.time_s
        if not (length_s := self.time_s - start_s):
            return
        rates = self._rates
        for name, balance in self._balances.items():
            balance.add(rates.inflow_lps[name] * length_s / 1000, rates.outflow_lps[name] * length_s / 1000)
            balance.dry_s += length_s * (name in rates.dry)
        self._energy_kwh += rates.power_kw * length_s / 3600
        self._cost += rates.cost_per_h * length_s / 3600
        if rates.is_deadheading:
            goes_on = self._deadheads and self._deadheads[-1][1] == start_s
            self._deadheads.append((self._deadheads.pop()[0] if goes_on else start_s, self.time_s))

    def _update_rates(self) -> None:
        """Work out the flows that hold from now, and when they next change by themselves."""
        self._book()
        for device in self._devices.values():
            if device.flips_at_s() <= self.time_s:
                device.is_on = device.is_told_on
        switched_on = frozenset(name for name, device in self._devices.items() if device.is_on)
        rates = self.hydraulics.rates(self.time_s, switched_on, self._has_supply, self._balances)
        scaled_lps = {tank: rates.outflow_lps[tank] * scale for tank, scale in self._demand_scales.items()}
        self._rates: Rates = rates._replace(outflow_lps={**rates.outflow_lps, **scaled_lps})
        self._valve_operations += len((rates.on ^ self.on).intersection(self.scheme.all_valve_ids))
        self._pump_starts += len((rates.on - self.on).intersection(self.scheme.all_pump_ids))
        self.on = rates.on
        flips_s = (device.flips_at_s() for device in self._devices.values())
        self._next_change_s = min(max(rates.until_s, self.time_s + _SHORTEST_STEP_S), self._midnight_s, *flips_s)
        if self.history and self.history[-1].time_s == self.time_s:
            self.history.pop()
        volumes_m3 = tuple(self.volume_m3(storage.id) for storage in self.scheme.storages)
        self.history.append(Moment(self.time_s, volumes_m3, self.on, self._cost))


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
