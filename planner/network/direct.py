"""Pump scheduling with no tanks, after Scarpa: choose each area's pumps, then improve the whole.

With nothing stored, the periods of the day depend on each other only through the pumps' starts.
"""

from itertools import groupby

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.epanet.project import EN
from planner.network.areas import Areas, Districts
from planner.network.budget import GRACE_S, Budget, OutOfTime
from planner.network.hydraulics import Instants, Run, shortfall_m
from planner.network.model import Network
from planner.network.schedule import from_changes
from planner.network.shortlist import Shortlist
from planner.network.swaps import Demand, Swapper, Tariff
from planner.scheme.model import DAY_S

_LEAST_PERIOD_S = 1800
_PRICE_PER_M = 0.15  # of a period's cost, for each metre that a pressure is short


class DirectSearch:
    def __init__(self, network: Network, shortlist: Shortlist, budget: Budget, rng: np.random.Generator) -> None:
        self.network, self.shortlist, self.budget, self.rng = network, shortlist, budget, rng
        self.instants = Instants(network, budget)
        self.districts = Districts(self.instants)
        self.swapper = Swapper(self.instants, self.districts.station_of)
        self.is_coupled = False
        self._start_price = 0.0

    def run(self, own: Run) -> None:
        self._cut_day(own)
        self.running = np.ones((len(self.starts_s), len(self.network.pumps)), bool)
        try:
            self._choose_by_area()
            self._improve_all()
        except OutOfTime:
            self.budget.deadline_s += GRACE_S
            self._offer()

    def _improve_all(self) -> None:
        rules, rounds = self.network.rules, 0
        while self._goes_on():
            rounds += 1
            if not self.is_coupled and (rules.switch_price or self._excess_hours().any()):
                self.is_coupled = rounds > 2 or self.budget.progress() > 0.3
            before = self.running.copy()
            for periods in self._blocks():
                if self._goes_on():
                    self._improve(periods)
            if self.is_coupled and self._excess_hours().any():
                self._start_price = min(3 * self._start_price or 0.02, 100)
            if (before != self.running).any():
                self._offer()

    def areas(self, run: Run) -> Areas:
        """As they are in this day when the most is pumped."""
        row = int(run.pumped_m3_per_s.sum(1).argmax())
        return self.districts.trace(int(run.time_s[row]), tuple(run.running[row].tolist()), run.valves[row])

    def _goes_on(self) -> bool:
        return self.budget.has_work_left(self.shortlist.last_gain_s)

    def _cut_day(self, own: Run) -> None:
        """Periods that are alike share a Demand. One that joins several steps must hold at its least and its most."""
        network, project = self.network, self.instants.project
        edges_s = [edge_s for hold in network.rules.holds for edge_s in (hold.start_s, hold.end_s)]
        changes_s = own.time_s[1:][[old != new for old, new in zip(own.valves, own.valves[1:], strict=False)]]
        times_s = np.unique([*network.period_starts_s, *changes_s, *edges_s])
        times_s = times_s[times_s < DAY_S]
        self.starts_s = times_s[np.unique(times_s // _LEAST_PERIOD_S, return_index=True)[1]]
        period = np.searchsorted(self.starts_s, times_s, "right") - 1
        self.hours = np.diff(self.starts_s, append=DAY_S) / 3600
        self.price_per_kw = np.zeros((len(self.starts_s), len(network.pumps)))
        np.add.at(
            self.price_per_kw, period, network.prices_at(times_s) * np.diff(times_s, append=DAY_S)[:, None] / 3600
        )
        self.held = np.full(self.price_per_kw.shape, -1)  # or 0 or 1, for a pump held off or on in mid-period
        middles_s = self.starts_s + self.hours * 1800
        for hold in network.rules.holds:
            is_within = (hold.start_s <= middles_s) & (middles_s < hold.end_s)
            self.held[is_within, network.pump_ids.index(hold.device)] = hold.is_on
        sources = [project.nodes[line.id] - 1 for line in project.inp.lines("RESERVOIRS")]
        alike: dict[object, Demand] = {}
        self.demands: list[Demand] = []
        for index, prices in enumerate(self.price_per_kw):
            seen = {}
            for time_s in times_s[period == index].tolist():
                valves = own.valves[np.searchsorted(own.time_s, time_s, "right") - 1]
                self.instants.at(time_s, (True,) * len(network.pumps), (), valves)
                drawn = project.node_values(EN.EN_FULLDEMAND)
                key = drawn.sum(), drawn.tobytes(), project.node_values(EN.EN_HEAD)[sources].tobytes(), valves
                seen[key] = time_s, valves
            ends = tuple(dict.fromkeys([max(seen), min(seen)]))
            shape = (prices / (np.abs(prices).max() or 1)).round(3).tobytes()
            demand = Demand([seen[end] for end in ends], self.held[index] < 0)
            self.demands.append(alike.setdefault((ends, shape, self.held[index].tobytes()), demand))

    def _choose_by_area(self) -> None:
        """Every period gets its areas' choice before any is improved, so that a short time limit has a plan."""
        blocks = self._blocks()
        for periods in blocks:
            chosen = self.districts.choose(*self.demands[periods[0]].moments[0])
            self.running[periods] = np.where(self.held[periods] < 0, chosen, self.held[periods])
        self._offer()
        for periods in blocks:
            self._descend(periods, self.running[periods[0]].copy())
        self._offer()

    def _blocks(self) -> list[Ints]:
        """Periods that are given one set of pumps: all that are alike, or only neighbours once starts count."""
        periods = range(len(self.demands))
        if self.is_coupled:
            runs = groupby(periods, lambda period: (self.demands[period], self.running[period].tobytes()))
            return [np.array(list(run)) for _, run in runs]
        return [np.flatnonzero([each is demand for each in self.demands]) for demand in dict.fromkeys(self.demands)]

    def _improve(self, periods: Ints) -> None:
        """Starts again from another period's pumps, or from these with a few stations upset."""
        rng, start = self.rng, self.running[periods[0]].copy()
        if self.is_coupled:
            self._descend(periods, start.copy())
        if rng.random() < (0.5 if self.is_coupled else 0.15):
            neighbours = [periods[0] - 1, (periods[-1] + 1) % len(self.running)]
            start = self.running[rng.choice(neighbours)].copy()
        else:
            for station in rng.choice(len(self.districts.stations), rng.integers(2, 6)):
                pumps = list(self.districts.stations[station])
                start[pumps] = rng.random(len(pumps)) < rng.random()
        self._descend(periods, start)

    def _descend(self, periods: Ints, start: Bools) -> None:
        demand, old = self.demands[periods[0]], self.running[periods[0]]
        price_per_kw = self.price_per_kw[periods].sum(0)
        scale = float(self.swapper.outcome(demand, old).power_kw @ np.abs(price_per_kw)) or 1.0
        of_running = self._price_of_running(periods, scale / self.hours[periods].sum())
        strict = Tariff(price_per_kw, of_running, 1000 * (scale + np.abs(of_running).max()))
        lenient = strict._replace(price_per_m=_PRICE_PER_M * scale + 10 * np.abs(of_running).max())
        new = self.swapper.descend(demand, np.where(demand.is_free, start, old), lenient)
        if self.swapper.outcome(demand, new).violation_m:
            new = self.swapper.descend(demand, new, strict)
        self.running[periods] = min(
            old, new, key=lambda state: strict.merit(state, self.swapper.outcome(demand, state))
        )

    def _price_of_running(self, periods: Ints, cost_per_hour: float) -> Floats:
        if not self.is_coupled:
            return np.zeros(len(self.network.pumps))
        prices, kept = [], self.running[periods]
        for is_on in (True, False):
            self.running[periods] = is_on
            switchings = (self.running != np.roll(self.running, 1, 0)).sum(0)
            start_price = self._start_price * cost_per_hour / len(self.districts.stations)
            prices.append(self.network.rules.switch_price * switchings + start_price * self._excess_hours())
        self.running[periods] = kept
        price: Floats = prices[0] - prices[1]
        return price

    def _excess_hours(self) -> Floats:
        """For each pump, the spells and rests that must go to keep its starts, so that shortening one counts."""
        most, excess = self.network.rules.max_starts, np.zeros(len(self.network.pumps))
        switches = self.running != np.roll(self.running, 1, 0)
        for pump in np.flatnonzero(switches.sum(0) > 2 * most) if most is not None else ():
            times_s = self.starts_s[switches[:, pump]]
            hours = np.sort(np.diff(times_s, append=times_s[0] + DAY_S)) / 3600
            excess[pump] = (1 + hours[: len(times_s) // 2 - (most or 0)]).sum()
        return excess

    def _offer(self) -> None:
        """A replay that fails where the search saw nothing wrong has found a moment that must be watched too."""
        tried = self.shortlist.offer(from_changes(self.starts_s.tolist(), self.running.tolist()))
        for run in (tried.replay.run, tried.fine.run) if not tried.is_sound else ():
            rows = np.flatnonzero(shortfall_m(run.margin_m, run.code))
            periods = np.searchsorted(self.starts_s, run.time_s[rows], "right") - 1
            for row, period in zip(rows.tolist(), periods.tolist(), strict=True):
                demand, moment = self.demands[period], (int(run.time_s[row]), run.valves[row])
                if moment not in demand.moments and not self.swapper.outcome(demand, self.running[period]).violation_m:
                    self.demands[period] = Demand([*demand.moments, moment], demand.is_free)
