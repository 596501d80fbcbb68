"""The simulated water: the devices as they really stand, the balance of every storage, and the run's totals.

A model of the pipes (`Hydraulics`) gives the flows that hold until the next event, such as a switching, a change in
demand or a reservoir running dry. Volumes follow exactly from those.
"""

import heapq
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

from planner.flows.base import Flows
from planner.scheduling.network.model import Network
from planner.scheme.model import Control, Scheme, State
from tankwise.twin.events import STUCK_VALVES, SUPPLY_FAULTS, Equipment, Faults, FieldEvent, Kind, LevelSource
from tankwise.twin.water.balance import WaterBalance
from tankwise.twin.water.devices import Device
from tankwise.twin.water.float_policy import FloatControlled
from tankwise.twin.water.hydraulics import Hydraulics, Rates, Setting
from tankwise.twin.water.mains import Mains
from tankwise.twin.water.network import SteppedNetwork
from tankwise.twin.water.noise import NO_NOISE, Noise, factor, stream
from tankwise.twin.water.outlets import Outlets
from tankwise.twin.water.periods import next_midnight
from tankwise.twin.water.top_fed import TopFed
from tankwise.twin.water.true_flows import TrueFlows

_SHORTEST_STEP_S = 1e-3  # so that rounding cannot stall a run
_HOUSEHOLD_STORES = 0.5  # of a day's demand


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
    rebound_m3: float
    leaked_m3: float
    """Below the tanks."""
    lost_m3: float
    """Above the tanks: to leaks, and to mains that drain."""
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
        equipment: Equipment | None = None,
    ) -> None:
        self.scheme, self.travel_s, self._has_floats = scheme, travel_s, has_floats
        self.equipment, self.faults = equipment or Equipment(), Faults()
        if scheme.node_outlets:  # the node that works an outlet reads the level too
            levels: dict[str, LevelSource] = {**self.equipment.levels, **dict.fromkeys(scheme.node_outlets, "node")}
            self.equipment = replace(self.equipment, levels=levels)
        self.flows = TrueFlows(scheme, flows, noise.branch_flow, seed)
        # Where floats run the scheme, they are its only valves.
        floats = frozenset() if has_floats else scheme.worked_by(Control.FLOAT)
        fitted = replace(
            self.equipment, float_valves=frozenset() if has_floats else self.equipment.float_valves | floats
        )
        mains = Mains(scheme, self.flows, fitted, self.faults)
        self.hydraulics: Hydraulics = (
            SteppedNetwork(scheme, flows, start, noise, seed, has_floats)
            if isinstance(flows, Network)
            else (FloatControlled if has_floats else TopFed)(scheme, self.flows, start, noise, seed, mains, self.faults)
        )
        self.outlets = self.hydraulics.outlets if isinstance(self.hydraulics, TopFed) else Outlets(scheme)
        self.start_s = self.time_s = self._booked_s = float(int(start.timestamp()))
        self.on: State = floats
        """The pumps that really run and the valves that are more than half open."""
        self.history: list[Moment] = []
        self.events: list[FieldEvent] = []
        self.listeners: list[Callable[[], object]] = []
        """Called whenever the rates or the faults may have changed."""
        self._due: list[tuple[float, int, bool, FieldEvent]] = []
        self._balances = {source: WaterBalance(math.inf, math.inf) for source in self.hydraulics.source_ids}
        for tank in (*scheme.storages, *self.hydraulics.supplied):
            volume_m3 = min(max(volumes_m3.get(tank.id, self.hydraulics.starting_m3[tank.id]), 0.0), tank.capacity_m3)
            stores_m3 = _HOUSEHOLD_STORES * tank.daily_demand_m3 if tank.pattern else 0.0
            self._balances[tank.id] = WaterBalance(tank.capacity_m3, volume_m3, tank.pattern is None, stores_m3)
        self._supplied = [self._balances[tank.id] for tank in self.hydraulics.supplied]
        self._initial_m3 = sum(tank.volume_m3 for tank in self._supplied)
        self._devices = {valve: Device(0 if has_floats else travel_s) for valve in scheme.all_valve_ids}
        self._devices |= {tank: Device(0, is_told_on=True, position=1.0) for tank in floats}
        self._devices |= {pump: Device(0) for pump in scheme.all_pump_ids}
        self._midnight_s = next_midnight(scheme, self.time_s).timestamp()
        self._cost = self._energy_kwh = self._lost_m3 = 0.0
        self._valve_operations = self._pump_starts = 0
        self.deadheads: list[tuple[float, float]] = []
        self._update_rates()

    def play(self, event: FieldEvent) -> None:
        """It begins and ends by itself, at its own times."""
        self.events.append(event)
        for time_s, is_start in ((event.start_s, True), (event.end_s, False)):
            heapq.heappush(self._due, (self.start_s + time_s, len(self.events), not is_start, event))
        self._update_rates()

    def advance_to(self, time_s: float) -> None:
        while self.next_change_s <= time_s:
            self.time_s = self.next_change_s
            self._book()
            if self.time_s >= self._midnight_s:
                self._midnight_s = next_midnight(self.scheme, self.time_s).timestamp()
                for balance in self._balances.values():
                    balance.end_day()
            self._update_rates()
        self.time_s = max(self.time_s, time_s)

    def switch(self, device: str, is_on: bool) -> None:
        if device in self.outlets:
            self.outlets.switch(device, is_on)
            self._update_rates()
        elif self._devices[device].is_told_on != is_on:
            self._devices[device].record_travel(self.time_s)
            self._devices[device].is_told_on = is_on
            self._update_rates()

    def is_told_on(self, device: str) -> bool:
        return self.outlets.is_open(device) if device in self.outlets else self._devices[device].is_told_on

    def volume_m3(self, storage: str) -> float:
        balance = self._balances[storage]
        gained_m3 = self.net_lps(storage) * (self.time_s - self._booked_s) / 1000
        return min(max(balance.volume_m3 + gained_m3, 0.0), balance.capacity_m3)

    def net_lps(self, storage: str) -> float:
        return self.rates.net_lps(storage) - sum(self._more_lps.get(storage, ()))

    def inflow_lps(self, storage: str) -> float:
        return self.rates.inflow_lps[storage]

    def pump_flow_lps(self, pump: str) -> float:
        return self.rates.pump_lps.get(pump, 0.0)

    @property
    def power_kw(self) -> float:
        return self.rates.power_kw

    def balance(self, name: str) -> WaterBalance:
        """Of a storage or a source, up to now."""
        self._book()
        return self._balances[name]

    def totals(self) -> Totals:
        self._book()
        lengths_s, tanks = [end_s - start_s for start_s, end_s in self.deadheads], self._supplied
        return Totals(
            cost=self._cost,
            energy_kwh=self._energy_kwh,
            demand_m3=sum(tank.demand_m3 for tank in tanks),
            pumped_m3=sum(tank.filled_m3 for tank in tanks),
            unserved_m3=sum(tank.unserved_m3 - min(tank.volume_m3, 0.0) for tank in tanks),
            overflow_m3=sum(storage.overflow_m3 for storage in self._balances.values()),
            stored_change_m3=sum(max(tank.volume_m3, 0.0) for tank in tanks) - self._initial_m3,
            rebound_m3=sum(tank.rebound_m3 for tank in tanks),
            leaked_m3=sum(tank.leaked_m3 for tank in tanks),
            lost_m3=self._lost_m3,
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
        rates, m3_per_lps = self.rates, length_s / 1000
        for name, balance in self._balances.items():
            more_m3 = [lps * m3_per_lps for lps in self._more_lps.get(name, ())]
            balance.add(rates.inflow_lps[name] * m3_per_lps, rates.outflow_lps[name] * m3_per_lps, *more_m3)
            balance.dry_s += length_s * (name in rates.dry)
        self._lost_m3 += rates.lost_lps * m3_per_lps
        self._energy_kwh += rates.power_kw * length_s / 3600
        self._cost += rates.cost_per_h * length_s / 3600
        if rates.is_deadheading:
            goes_on = self.deadheads and self.deadheads[-1][1] == start_s
            self.deadheads.append((self.deadheads.pop()[0] if goes_on else start_s, self.time_s))

    def _update_rates(self) -> None:
        """Work out the flows that hold from now, and when they next change by themselves."""
        self._book()
        while self._due and self._due[0][0] <= self.time_s:
            _, _, is_over, event = heapq.heappop(self._due)
            (self.faults.active.remove if is_over else self.faults.active.append)(event)
            if event.kind in STUCK_VALVES and event.device:
                self._stick(event.device)
        stages = {name: device.stage(self.time_s) for name, device in self._devices.items()}
        setting = Setting(
            frozenset(name for name, (position, _) in stages.items() if position > 0.5),
            {name: position for name, (position, _) in stages.items() if 0 < position < 1},
            frozenset(pump for pump in self.scheme.all_pump_ids if self.faults.find(pump, *SUPPLY_FAULTS)),
        )
        self.rates: Rates = self.hydraulics.rates(self.time_s, setting, self._balances)
        self._valve_operations += len((self.rates.on ^ self.on).intersection(self.scheme.all_valve_ids))
        self._pump_starts += len((self.rates.on - self.on).intersection(self.scheme.all_pump_ids))
        self.on = self.rates.on
        until_s = min(self.rates.until_s, self.time_s + self._update_other_draws(), *(s for _, s in stages.values()))
        event_s = self._due[0][0] if self._due else math.inf
        self.next_change_s: float = min(max(until_s, self.time_s + _SHORTEST_STEP_S), self._midnight_s, event_s)
        if self.history and self.history[-1].time_s == self.time_s:
            self.history.pop()
        volumes_m3 = tuple(self._balances[storage.id].volume_m3 for storage in self.scheme.storages)
        self.history.append(Moment(self.time_s, tuple(max(m3, 0.0) for m3 in volumes_m3), self.on, self._cost))
        for listener in self.listeners:
            listener()

    def _update_other_draws(self) -> float:
        """Leaks below the villages' tanks, and the rebound after a dry spell. Returns how long they hold."""
        self._more_lps: dict[str, tuple[float, float]] = {}
        holds_s = math.inf
        for tank in self.scheme.villages:
            leak_lps = sum(self.faults.sizes(tank.id, Kind.TANK_LEAK)) if self.faults.active else 0.0
            leak_lps += self.outlets.wasted_lps(tank.id)
            rebound_lps, wait_s = self._balances[tank.id].rebound(self.rates.net_lps(tank.id) - leak_lps)
            if self.outlets.is_shut(tank.id):
                rebound_lps, wait_s = 0.0, math.inf
            holds_s = min(holds_s, wait_s)
            if leak_lps or rebound_lps:
                self._more_lps[tank.id] = leak_lps, rebound_lps
        return holds_s

    def _stick(self, valve: str) -> None:
        """Holds it as the latest fault of it says, or frees it."""
        device, event = self._devices[valve], self.faults.find(valve, *STUCK_VALVES)
        device.record_travel(self.time_s)
        device.is_jammed = event is not None
        if event and event.kind != Kind.VALVE_STUCK:
            device.position = float(event.kind == Kind.VALVE_OPEN)
        elif event and event.size is not None:
            device.position = event.size
        elif event and self._has_floats:
            device.position = float(valve in self.on)


class Sensors:
    """The water as noisy instruments see it."""

    def __init__(self, water: WaterModel, noise: Noise, seed: int = 0) -> None:
        self._water, self.deviation, self._seed, self._numbers = water, noise.sensor, seed, stream(seed, "sensors")
        self._capacities_m3 = {tank.id: tank.capacity_m3 for tank in water.scheme.storages}

    def error(self, deviation: float) -> float:
        return self._numbers.gauss(0, deviation)

    def bias(self, meter: str) -> float:
        """The share by which a meter is wrong for the whole run."""
        return stream(self._seed, f"meter {meter}").gauss(0, self.deviation)

    def volume_m3(self, tank: str) -> float:
        error_m3 = self.error(self.deviation) * self._capacities_m3[tank]
        return max(0.0, self._water.volume_m3(tank) + error_m3)

    def inflow_lps(self, tank: str) -> float:
        return self._water.inflow_lps(tank) * factor(self._numbers, self.deviation)

    def power_kw(self) -> float:
        return self._water.power_kw * factor(self._numbers, self.deviation)
