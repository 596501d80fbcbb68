"""Schemes whose tanks are filled from the top, so that flows depend on the state and not on the levels."""

import math
from collections.abc import Iterable
from datetime import datetime
from typing import NamedTuple

import numpy as np

from planner.scheme.model import ALL_OFF, DAY_S, Scheme
from tankwise.twin.events import Faults, Kind
from tankwise.twin.water.hydraulics import Balances, Rates, Setting
from tankwise.twin.water.mains import Mains
from tankwise.twin.water.noise import Noise, factor, stream
from tankwise.twin.water.outlets import Outlets
from tankwise.twin.water.periods import periods_from, week_s
from tankwise.twin.water.true_flows import TrueFlows

_START_SHARE = 0.7  # of the working range


class _Transfer(NamedTuple):
    origin: str | None
    """None in a scheme that names no source."""
    destination: str
    lps: float
    is_lost: bool = False
    """On the way there."""


class TopFed:
    """A full tank or reservoir overflows. An empty reservoir passes on only what flows into it."""

    baseline = "float valves"

    def __init__(
        self, scheme: Scheme, flows: TrueFlows, start: datetime, noise: Noise, seed: int, mains: Mains, faults: Faults
    ) -> None:
        self.source_ids, self.supplied = scheme.upstream.source_ids, scheme.villages
        ranges_m3 = {tank.id: scheme.working_range_m3(tank) for tank in scheme.storages}
        self.starting_m3 = {tank: low + _START_SHARE * (high - low) for tank, (low, high) in ranges_m3.items()}
        self._scheme, self._flows, self._mains, self._faults = scheme, flows, mains, faults
        numbers = stream(seed, "stations")
        self._factors = {station: factor(numbers, noise.branch_flow) for station in scheme.upstream.stations}
        self._periods = periods_from(scheme, start, noise, seed)
        self._period = next(self._periods)
        self.outlets = Outlets(scheme)

    def rates(self, time_s: float, setting: Setting, balances: Balances) -> Rates:
        while time_s >= self._period.end_s:
            self._period = next(self._periods)
        scheme, period = self._scheme, self._period
        idle, power_changes_in_s = self._outside_their_hours(time_s)
        unpowered = setting.unpowered.union(idle, () if period.may_supply else scheme.all_pump_ids)
        on = setting.on - unpowered
        flowing = on if period.may_supply else ALL_OFF
        mains = self._mains.deliver(
            time_s, flowing - scheme.upstream.switched, setting.ajar, period.may_supply, balances
        )
        lifts = {station: station.combination(flowing) for station in self._factors}
        asked = [
            *(
                _Transfer(
                    one.origin, one.destination, lift.flow_lps * self._factors[one] * self._faults.unworn(lift.on)
                )
                for one, lift in lifts.items()
            ),
            *(
                _Transfer(origin, tank, lps * share)
                for tank, lps, origins in zip(scheme.tank_ids, mains.inflow_lps, mains.origins, strict=True)
                if lps
                for origin, share in origins.items()
            ),
            *(
                _Transfer(tank.origin, tank.id, lps, is_lost=True)
                for tank in scheme.tanks
                if (lps := mains.lost_lps.get(tank.id))
            ),
        ]
        shares = _shares_met(asked, [name for name in scheme.reservoir_ids if balances[name].level <= 0])
        inflow_lps = dict.fromkeys(balances, 0.0)
        sent_lps, outflow_lps = inflow_lps.copy(), inflow_lps | self._draws_lps()
        draws_hold_s = self.outlets.limit(time_s, outflow_lps, period.in_hours, balances)
        given_lps, lost_lps = [transfer.lps * shares.get(transfer.origin, 1) for transfer in asked], 0.0
        for (origin, destination, _, is_lost), lps in zip(asked, given_lps, strict=True):
            sent_lps[destination] += lps
            inflow_lps[destination] += lps * (not is_lost)
            lost_lps += lps * is_lost
            if origin:
                outflow_lps[origin] += lps
        pump_lps = self._flows.pump_lps(on, sent_lps)
        pump_kw = {pump: mains.power_kw / len(pump_lps) for pump in pump_lps}
        for lift, lps in zip(lifts.values(), given_lps, strict=False):
            pump_lps |= {pump: lps / len(lift.on) for pump in lift.on}
            pump_kw |= {pump: lift.power_kw / len(lift.on) for pump in lift.on}
        net_lps = {name: lps - outflow_lps[name] for name, lps in inflow_lps.items()}
        waits_s = [power_changes_in_s, draws_hold_s, mains.holds_s, self._mains.floats_hold_s(balances, net_lps)]
        waits_s += [balances[name].time_to_reach_s(0, net_lps[name]) for name in scheme.reservoir_ids]
        power_kw = mains.power_kw + sum(lift.power_kw for lift in lifts.values())
        return Rates(
            min(period.end_s, time_s + min(waits_s)),
            on,
            inflow_lps,
            outflow_lps,
            pump_lps,
            pump_kw,
            power_kw,
            power_kw * period.price_per_kwh,
            mains.is_deadheading,
            frozenset(name for name in scheme.reservoir_ids if shares.get(name, 1) < 1),
            unpowered,
            mains.unfilled,
            lost_lps,
        )

    def min_pump_lps(self, pump: str) -> float:
        if pump in self._scheme.upstream.pump_ids:
            return min(one.flow_lps / len(one.on) for one in self._scheme.upstream.station_of(pump).combinations)
        flows = self._flows
        through_one_lps = [sum(flows.in_state(frozenset({pump, tank})).inflow_lps) for tank in flows.paths[pump]]
        return min((lps for lps in through_one_lps if lps > 0), default=1e-3) / len(flows.paths)

    def _draws_lps(self) -> dict[str, float]:
        draws_lps = dict(zip(self._scheme.tank_ids, self._period.draw_lps, strict=True))
        for event in self._faults.active:
            if event.kind == Kind.DEMAND_SURGE and event.device:
                draws_lps[event.device] *= event.size or 0.0
        return draws_lps

    def _outside_their_hours(self, time_s: float) -> tuple[Iterable[str], float]:
        """The devices of the stations that are outside their own supply hours, and how long that holds at least."""
        if not (stations := [station for station in self._factors if station.supply]):
            return (), math.inf
        now_s = week_s(self._scheme, time_s)
        idle = [one for one in stations if not any(window.holds(np.array(now_s)) for window in one.supply)]
        edges_s = [edge_s for one in stations for window in one.supply for edge_s in (window.from_s, window.to_s)]
        holds_s = min((edge_s - now_s) % DAY_S or DAY_S for edge_s in edges_s)
        return (device for station in idle for device in station.devices), holds_s


def _shares_met(asked: list[_Transfer], empty: list[str]) -> dict[str | None, float]:
    """The share that each empty reservoir gives of what is asked of it."""
    shares: dict[str | None, float] = {}
    for name in empty * len(empty):  # each pass carries a shortage at least one reservoir down a chain
        asked_lps = sum(one.lps for one in asked if one.origin == name)
        coming = (one for one in asked if one.destination == name and not one.is_lost)
        coming_lps = sum(one.lps * shares.get(one.origin, 1) for one in coming)
        shares[name] = min(coming_lps / asked_lps, 1.0) if asked_lps else 1.0
    return shares
