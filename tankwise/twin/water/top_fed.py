"""Schemes whose tanks are filled from the top, so that flows depend on the state and not on the levels."""

from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

import numpy as np

from planner.scheme.model import ALL_OFF, DAY_S, Scheme, State
from tankwise.twin.water.hydraulics import Balances, Rates
from tankwise.twin.water.noise import Noise, factor, stream
from tankwise.twin.water.periods import clock_s, periods_from
from tankwise.twin.water.true_flows import TrueFlows

_START_SHARE = 0.7  # of the working range


class _Transfer(NamedTuple):
    origin: str | None
    """None in a scheme that names no source."""
    destination: str
    lps: float


class TopFed:
    """A full tank or reservoir overflows. An empty reservoir passes on only what flows into it."""

    baseline = "float valves"

    def __init__(self, scheme: Scheme, flows: TrueFlows, start: datetime, noise: Noise, seed: int) -> None:
        self.source_ids, self.supplied = scheme.upstream.source_ids, scheme.villages
        ranges_m3 = {tank.id: scheme.working_range_m3(tank) for tank in scheme.storages}
        self.starting_m3 = {tank: low + _START_SHARE * (high - low) for tank, (low, high) in ranges_m3.items()}
        self._scheme, self._flows, numbers = scheme, flows, stream(seed, "stations")
        self._factors = {station: factor(numbers, noise.branch_flow) for station in scheme.upstream.stations}
        self._periods = periods_from(scheme, start, noise, seed)
        self._period = next(self._periods)

    def rates(self, time_s: float, on: State, has_supply: bool, balances: Balances) -> Rates:
        while time_s >= self._period.end_s:
            self._period = next(self._periods)
        scheme, period, has_supply = self._scheme, self._period, has_supply and self._period.may_supply
        unpowered, power_changes_in_s = self._outside_their_hours(time_s)
        on = on.difference(unpowered, () if has_supply else scheme.all_pump_ids)
        flowing = on if has_supply else ALL_OFF
        mains = self._flows.in_state(flowing - scheme.upstream.switched)
        lifts = {station: station.combination(flowing) for station in self._factors}
        asked = [
            *(_Transfer(one.origin, one.destination, lifts[one].flow_lps * self._factors[one]) for one in lifts),
            *(
                _Transfer(origin, tank, lps * share)
                for tank, lps, origins in zip(scheme.tank_ids, mains.inflow_lps, mains.origins, strict=True)
                for origin, share in origins.items()
            ),
        ]
        shares = _shares_met(asked, [name for name in scheme.reservoir_ids if balances[name].level <= 0])
        inflow_lps = dict.fromkeys(balances, 0.0)
        outflow_lps = inflow_lps | dict(zip(scheme.tank_ids, period.draw_lps, strict=True))
        given_lps = [transfer.lps * shares.get(transfer.origin, 1) for transfer in asked]
        for (origin, destination, _), lps in zip(asked, given_lps, strict=True):
            inflow_lps[destination] += lps
            if origin:
                outflow_lps[origin] += lps
        pump_lps = self._flows.pump_lps(on, inflow_lps)
        for lift, lps in zip(lifts.values(), given_lps, strict=False):
            pump_lps |= {pump: lps / len(lift.on) for pump in lift.on}
        empty_in_s = (balances[n].time_to_reach_s(0, inflow_lps[n] - outflow_lps[n]) for n in scheme.reservoir_ids)
        power_kw = mains.power_kw + sum(lift.power_kw for lift in lifts.values())
        return Rates(
            min(period.end_s, time_s + min([power_changes_in_s, *empty_in_s])),
            on,
            inflow_lps,
            outflow_lps,
            pump_lps,
            power_kw,
            power_kw * period.price_per_kwh,
            mains.is_deadheading,
            frozenset(name for name in scheme.reservoir_ids if shares.get(name, 1) < 1),
        )

    def min_pump_lps(self, pump: str) -> float:
        if pump in self._scheme.upstream.pump_ids:
            return min(one.flow_lps / len(one.on) for one in self._scheme.upstream.station_of(pump).combinations)
        flows = self._flows
        through_one_lps = [sum(flows.in_state(frozenset({pump, tank})).inflow_lps) for tank in flows.paths[pump]]
        return min((lps for lps in through_one_lps if lps > 0), default=1e-3) / len(flows.paths)

    def _outside_their_hours(self, time_s: float) -> tuple[Iterator[str], float]:
        """The devices of the stations that are outside their own supply hours, and how long that holds at least."""
        now_s = clock_s(self._scheme, time_s)
        stations = [station for station in self._factors if station.supply]
        idle = [one for one in stations if not any(window.holds(np.array(now_s)) for window in one.supply)]
        edges_s = [edge_s for one in stations for window in one.supply for edge_s in (window.from_s, window.to_s)]
        holds_s = min(((edge_s - now_s) % DAY_S or DAY_S for edge_s in edges_s), default=DAY_S)
        return (device for station in idle for device in station.devices), holds_s


def _shares_met(asked: list[_Transfer], empty: list[str]) -> dict[str | None, float]:
    """The share that each empty reservoir gives of what is asked of it."""
    shares: dict[str | None, float] = {}
    for name in empty * len(empty):  # each pass carries a shortage at least one reservoir down a chain
        asked_lps = sum(lps for origin, _, lps in asked if origin == name)
        coming_lps = sum(lps * shares.get(origin, 1) for origin, destination, lps in asked if destination == name)
        shares[name] = min(coming_lps / asked_lps, 1.0) if asked_lps else 1.0
    return shares
