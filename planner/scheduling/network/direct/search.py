"""Pump scheduling with no tanks, after Scarpa: choose each area's pumps, then improve the whole.

With nothing stored, the periods of the day depend on each other only through the pumps' starts.
"""

from itertools import groupby

import numpy as np

from planner.arrays import Bools, Ints
from planner.epanet.project import EN
from planner.scheduling.network.direct.areas import Districts
from planner.scheduling.network.direct.swaps import Demand, Swapper, Terms
from planner.scheduling.network.hydraulics import Instants, Run, shortfall_m
from planner.scheduling.network.incumbent import GRACE_S, Incumbent
from planner.scheduling.network.schedule import from_changes
from planner.scheduling.solver.budget import OutOfTime
from planner.scheme.model import DAY_S

_MIN_PERIOD_S = 1800
_STRICT = 1000
_PRICE_PER_M = 0.15  # of a period's cost, for each metre that a pressure is short


class DirectSearch:
    def __init__(self, incumbent: Incumbent, rng: np.random.Generator) -> None:
        self.network, self.incumbent, self.budget, self.rng = incumbent.network, incumbent, incumbent.budget, rng
        self.instants = Instants(self.network, self.budget)
        self.districts = Districts(self.instants)
        self.swapper = Swapper(self.instants, self.districts.station_of)
        self.is_coupled = False

    def run(self, own: Run) -> None:
        self._cut_day(own)
        self.running = np.ones((len(self.starts_s), len(self.network.pumps)), bool)
        try:
            self._choose_by_area()
            self._improve_all()
        except OutOfTime:
            self.budget.deadline_s += GRACE_S
            self._fill_rests()
            self._offer()

    def _improve_all(self) -> None:
        while self._goes_on():
            before = self.running.copy()
            self._couple()
            for periods in self._blocks():
                if self._goes_on():
                    self._improve(periods)
            if self.is_coupled:
                self._drop_intervals()
            if (before != self.running).any():
                self._offer()

    def _goes_on(self) -> bool:
        return self.budget.has_work_left(self.incumbent.last_gain_s)

    def _cut_day(self, own: Run) -> None:
        """Periods that are alike share a Demand. One of several steps is solved at its lowest and highest demand."""
        network, project = self.network, self.instants.project
        edges_s = [edge_s for hold in network.holds for edge_s in (hold.start_s, hold.end_s)]
        changes_s = own.time_s[1:][[old != new for old, new in zip(own.valves, own.valves[1:], strict=False)]]
        times_s = np.unique([*network.period_starts_s, *changes_s, *edges_s])
        times_s = times_s[times_s < DAY_S]
        self.starts_s = times_s[np.unique(times_s // _MIN_PERIOD_S, return_index=True)[1]]
        period = np.searchsorted(self.starts_s, times_s, "right") - 1
        self.hours = np.diff(self.starts_s, append=DAY_S) / 3600
        self.price_per_kw = np.zeros((len(self.starts_s), len(network.pumps)))
        lengths_s = np.diff(times_s, append=DAY_S)
        np.add.at(self.price_per_kw, period, network.prices_at(times_s) * lengths_s[:, None] / 3600)
        self.held = np.full(self.price_per_kw.shape, -1)  # or 0 or 1, for a pump held off or on in mid-period
        middles_s = self.starts_s + self.hours * 1800
        for hold in network.holds:
            is_within = (hold.start_s <= middles_s) & (middles_s < hold.end_s)
            self.held[is_within, network.pump_ids.index(hold.device)] = hold.is_on
        sources = [project.nodes[line.id] - 1 for line in project.inp.lines("RESERVOIRS")]
        alike: dict[object, Demand] = {}
        self.demands: list[Demand] = []
        for index, prices in enumerate(self.price_per_kw):
            seen = {}
            for time_s in times_s[period == index].tolist():
                valves = own.valves_at(time_s)
                self.instants.at(time_s, (True,) * len(network.pumps), (), valves)
                drawn = project.node_values(EN.EN_FULLDEMAND)
                key = drawn.sum(), drawn.tobytes(), project.node_values(EN.EN_HEAD)[sources].tobytes(), valves
                seen[key] = time_s, valves
            ends = tuple(dict.fromkeys([max(seen), min(seen)]))
            shape = (prices / (np.abs(prices).max() or 1)).round(3).tobytes()
            demand = Demand([seen[end] for end in ends])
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
        """Periods that are given one set of pumps: all that are alike, or only neighbours once they are coupled."""
        periods = range(len(self.demands))
        if self.is_coupled:
            runs = groupby(periods, lambda period: (self.demands[period], self.running[period].tobytes()))
            return [np.array(list(run)) for _, run in runs]
        return [np.flatnonzero([each is demand for each in self.demands]) for demand in dict.fromkeys(self.demands)]

    def _improve(self, periods: Ints) -> None:
        """Starts again from another period's pumps, or from these with a few stations set at random."""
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
        demand, old = self.demands[periods[0]], self.running[periods[0]].copy()
        rules, price_per_kw = self.network.rules, self.price_per_kw[periods].sum(0)
        is_free, of_running = self.held[periods[0]] < 0, np.zeros(len(old))
        if self.is_coupled:
            toggled = self.running.copy()
            toggled[periods] ^= True
            is_free &= _starts(toggled) <= self.network.max_starts
            of_running = 2 * rules.switch_price * (_starts(toggled) - _starts(self.running)) * np.where(old, -1, 1)
        scale = float(self.swapper.outcome(demand, old).power_kw @ np.abs(price_per_kw)) or 1.0
        strict = Terms(price_per_kw, of_running, _STRICT * (scale + rules.switch_price), is_free)
        lenient = strict._replace(price_per_m=_PRICE_PER_M * scale + 20 * rules.switch_price)
        new = self.swapper.descend(demand, np.where(is_free, start, old), lenient)
        if self.swapper.outcome(demand, new).violation_m:
            new = self.swapper.descend(demand, new, strict)
        self.running[periods] = min(
            old, new, key=lambda state: strict.merit(state, self.swapper.outcome(demand, state))
        )

    def _couple(self) -> None:
        """Ties the periods together when starts are priced or over their limit. No move may then break that limit."""
        is_over_limit = _starts(self.running).max() > self.network.max_starts
        if not self.is_coupled and (self.network.rules.switch_price or is_over_limit):
            self.is_coupled = True
            self._fill_rests()
            self._drop_intervals()
            self._offer()

    def _fill_rests(self) -> None:
        """A pump with too many starts runs on through its shortest rests."""
        for pump, column in enumerate(self.running.T):
            excess = max(int(_starts(column)) - self.network.max_starts, 0)
            rests = [rest for rest in _stretches(~column) if (self.held[rest, pump] < 0).all()]
            for rest in sorted(rests, key=lambda rest: self.hours[rest].sum())[:excess]:
                column[rest] = True

    def _drop_intervals(self) -> None:
        """Switches a pump off from a start to its stop, which a move within one period cannot do."""

        def badness(periods: Ints) -> tuple[float, float]:
            outcomes = [self.swapper.outcome(self.demands[period], self.running[period]) for period in periods]
            cost = float((np.array([each.power_kw for each in outcomes]) * self.price_per_kw[periods]).sum())
            switching = 2 * self.network.rules.switch_price * _starts(self.running).sum()
            return sum(each.violation_m for each in outcomes), cost + switching

        intervals = [(periods, pump) for pump, column in enumerate(self.running.T) for periods in _stretches(column)]
        for index in self.rng.permutation(len(intervals)):
            periods, pump = intervals[index]
            if (self.held[periods, pump] < 0).all():
                before = badness(periods)
                self.running[periods, pump] = False
                self.running[periods, pump] = before <= badness(periods)

    def _offer(self) -> None:
        """A replay that fails where the search saw nothing wrong has found a moment that must be watched too."""
        checked = self.incumbent.offer(from_changes(self.starts_s.tolist(), self.running.tolist()))
        for run in (checked.replay.run, checked.fine.run) if not checked.is_sound else ():
            rows = np.flatnonzero(shortfall_m(run.margin_m, run.code))
            periods = np.searchsorted(self.starts_s, run.time_s[rows], "right") - 1
            for row, period in zip(rows.tolist(), periods.tolist(), strict=True):
                demand, moment = self.demands[period], (int(run.time_s[row]), run.valves[row])
                if moment not in demand.moments and not self.swapper.outcome(demand, self.running[period]).violation_m:
                    self.demands[period] = Demand([*demand.moments, moment])


def _starts(running: Bools) -> Ints:
    starts: Ints = (running & ~np.roll(running, 1, 0)).sum(0)
    return starts


def _stretches(is_on: Bools) -> list[Ints]:
    """The periods of each unbroken time on, round the clock."""
    order = np.roll(np.arange(len(is_on)), -int(is_on.argmin()))
    return [np.array(list(periods)) for on, periods in groupby(order, lambda period: is_on[period]) if on]
