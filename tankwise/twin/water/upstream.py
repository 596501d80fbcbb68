"""The simulated water upstream of the villages: sources, lift stations and reservoirs."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from planner.reports.baselines import FLOAT_OPENS_AT
from planner.scheme.model import ALL_OFF, DAY_S, Scheme, State, Station
from tankwise.twin.water.account import TankAccount
from tankwise.twin.water.noise import factor, stream

_EMPTY = 1e-6  # of capacity
_SHORTEST_STEP_S = 1e-3
_FLOAT_FULL, _FLOAT_DRY, _FLOAT_WET = 0.97, 0.05, 0.2


class TrueUpstream:
    """A reservoir has no float valve, so it overflows when full. An empty one gives only what flows into it."""

    def __init__(self, scheme: Scheme, volumes_m3: Mapping[str, float], deviation: float, seed: int) -> None:
        self._scheme, self._upstream, numbers = scheme, scheme.upstream, stream(seed, "stations")
        self._factors = {station.id: factor(numbers, deviation) for station in self._upstream.stations}
        self.reservoirs = {
            one.id: TankAccount(one.capacity_m3, False, min(max(volumes_m3[one.id], 0.0), one.capacity_m3))
            for one in self._upstream.reservoirs
        }
        self.dry_s = dict.fromkeys(self.reservoirs, 0.0)
        """For how long more was asked of each than it had."""
        self.given_m3 = {source: [0.0] for source in self._upstream.source_ids}
        """By day."""
        self.power_kw = 0.0
        self._on = ALL_OFF
        self._flow_lps: dict[str, float] = {}
        self._in_lps = dict.fromkeys([*self.reservoirs, *self.given_m3], 0.0)
        self._out_lps, self._dry = dict(self._in_lps), set[str]()

    def powered(self, on: State, time_s: float) -> State:
        """Without the pumps that are outside their stations' own hours."""
        return on.difference(*(one.devices for one in self._upstream.stations if not self._has_power(one, time_s)))

    def restate(self, on: State, inflow_lps: Sequence[float]) -> tuple[float, ...]:
        """Takes the state that holds from now, and gives what really flows into each tank."""
        stations, tanks = self._upstream.stations, self._scheme.tanks
        running = [station.combination(on) for station in stations]
        self._on, self.power_kw = on, sum(one.power_kw for one in running)
        mains = [
            (station.origin, station.destination, one.flow_lps * self._factors[station.id])
            for station, one in zip(stations, running, strict=True)
        ]
        mains += [(tank.origin or "", tank.id, lps) for tank, lps in zip(tanks, inflow_lps, strict=True)]
        shares = dict.fromkeys(self._in_lps, 1.0)
        empty = [name for name, its in self.reservoirs.items() if its.balance_m3 <= _EMPTY * its.capacity_m3]
        for name in empty * len(empty):
            asked_lps = sum(lps for origin, _, lps in mains if origin == name)
            coming_lps = sum(lps * shares[origin] for origin, end, lps in mains if end == name)
            shares[name] = min(coming_lps / asked_lps, 1.0) if asked_lps else 1.0
        self._dry = {name for name in empty if shares[name] < 1}
        mains = [(origin, end, lps * shares[origin]) for origin, end, lps in mains]
        self._in_lps = {node: sum(lps for _, end, lps in mains if end == node) for node in shares}
        self._out_lps = {node: sum(lps for origin, _, lps in mains if origin == node) for node in shares}
        self._flow_lps = {station.id: lps for station, (_, _, lps) in zip(stations, mains, strict=False)}
        return tuple(lps for _, _, lps in mains[len(stations) :])

    def run(self, length_s: float) -> None:
        for name, account in self.reservoirs.items():
            account.run(self._in_lps[name] * length_s / 1000, self._out_lps[name] * length_s / 1000)
            self.dry_s[name] += length_s * (name in self._dry)
        for source, days_m3 in self.given_m3.items():
            days_m3[-1] += self._out_lps[source] * length_s / 1000

    def end_day(self) -> None:
        for days_m3 in self.given_m3.values():
            days_m3.append(0.0)

    def steady_for_s(self, time_s: float) -> float:
        """Until a reservoir runs empty, or a station's hours begin or end."""
        waits_s = [
            -1000 * account.balance_m3 / self.net_lps(name)
            for name, account in self.reservoirs.items()
            if self.net_lps(name) < 0 and account.balance_m3 > _EMPTY * account.capacity_m3
        ]
        edges_s = [edge for one in self._upstream.stations for w in one.supply for edge in (w.from_s, w.to_s)]
        waits_s += [(edge_s - self._clock_s(time_s)) % DAY_S or DAY_S for edge_s in edges_s]
        return max(min(waits_s, default=math.inf), _SHORTEST_STEP_S)

    def net_lps(self, reservoir: str) -> float:
        return self._in_lps[reservoir] - self._out_lps[reservoir]

    def pump_flow_lps(self, pump: str) -> float:
        station = self._upstream.station_of(pump)
        return self._flow_lps[station.id] / len(self._on.intersection(station.devices)) if pump in self._on else 0.0

    def by_float_switches(self, levels: Mapping[str, float]) -> State:
        """Each station runs its largest combination from half full to full, while it has water and room on its links.

        The stations on the cheaper sources come first.
        """
        upstream, on = self._upstream, set[str]()
        sources = {source.id: source for source in upstream.sources}
        room_lps = {link: link.max_lps for link in upstream.links}
        for one in sorted(upstream.stations, key=lambda s: sources[s.origin].cost_per_m3 if s.origin in sources else 0):
            is_running = not self._on.isdisjoint(one.devices)
            if source := sources.get(one.origin):
                has_water = source.max_daily_m3 is None or self.given_m3[source.id][-1] < source.max_daily_m3
            else:
                has_water = levels[one.origin] > (_FLOAT_DRY if is_running else _FLOAT_WET)
            links = [link for link in upstream.links if one.id in link.stations]
            fitting = [c for c in one.combinations if all(c.flow_lps <= room_lps[link] for link in links)]
            if has_water and fitting and levels[one.destination] < (_FLOAT_FULL if is_running else FLOAT_OPENS_AT):
                largest = max(fitting, key=lambda combination: combination.flow_lps)
                on |= largest.on
                room_lps |= {link: room_lps[link] - largest.flow_lps for link in links}
        return frozenset(on)

    def _has_power(self, station: Station, time_s: float) -> bool:
        return not station.supply or any(w.holds(np.array([self._clock_s(time_s)]))[0] for w in station.supply)

    def _clock_s(self, time_s: float) -> float:
        local = datetime.fromtimestamp(time_s, ZoneInfo(self._scheme.timezone))
        return local.hour * 3600 + local.minute * 60 + local.second + local.microsecond / 1e6
