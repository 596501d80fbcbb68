"""The MILP for the stations: flows and pump combinations in 15-minute steps (Hirano's section 6.2).

Volumes are in `unit_m3` and money in `unit_cost`. Every limit on a level can be broken at a price, so there
is always a schedule, and the prices say what gives way first.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.solver.lp import Program, Solution, Term
from planner.scheduling.topology import edges_of, joined
from planner.scheduling.upstream.problem import Problem
from planner.scheduling.upstream.production import UNSERVED, ProductionTargets
from planner.scheduling.upstream.switching import Switching
from planner.scheme.model import ALL_OFF

_PAST_PRODUCTION = 0.02
_ENDING_LOW = 1.5  # more than the water would cost, so that no plan looks cheap by draining a reservoir
_SLOW_RECOVERY_AN_HOUR = 1.0
_PAST_BAND_FROM_LEVELS = UNSERVED / 5
PAST_RANGE, _PAST_CAPACITY = 30 * UNSERVED, 300 * UNSERVED


class Withdrawals(Protocol):
    """What the villages take from the reservoirs and sources."""

    times_s: Floats
    """Between these, and the steps' edges, they take it evenly."""

    def add_to(self, program: Program, times_s: Floats) -> Ints:
        """[interval, node]: variables for the volumes taken between these times."""


class FixedWithdrawals:
    def __init__(self, problem: Problem, villages: Plan) -> None:
        self._problem, self._slots, self.times_s = problem, villages.slots, edges_of(villages.slots)

    def add_to(self, program: Program, times_s: Floats) -> Ints:
        problem = self._problem
        taken = np.diff(problem.topology.taken_m3(problem.flows, self._slots, times_s), axis=0) / problem.unit_m3
        return program.variables(taken.shape, taken, taken)


@dataclass(frozen=True, eq=False)
class Lifts:
    slots: tuple[Slot, ...]
    running: Bools
    """[step, combination], for one station after another."""
    start_m3: Floats
    set_aside: list[str]
    """The stations whose switching limits could not be kept."""
    solution: Solution


class LiftModel:
    def __init__(
        self, problem: Problem, targets: ProductionTargets, withdrawals: Withdrawals, cushion: float = 0.0
    ) -> None:
        """`cushion` is the share of each working range to leave unused at either end."""
        self.problem, self.program = problem, Program()
        self.stations = [Switching(self.program, problem, choices) for choices in problem.choices]
        self._times_s = np.union1d(problem.edges_s, withdrawals.times_s)
        self._step = np.searchsorted(problem.edges_s, self._times_s[:-1], side="right") - 1
        first = self.program.width
        self._taken = withdrawals.add_to(self.program, self._times_s)
        self.withdrawal_columns = np.arange(first, self.program.width)
        self.are_withdrawals_fixed = isinstance(withdrawals, FixedWithdrawals)
        self._volumes = [self._add_reservoir(index, cushion) for index in range(problem.topology.reservoirs)]
        for index, production_m3 in enumerate(targets.production_m3):
            self._add_source(index, production_m3)
        self._add_links()

    def lifts(self, solution: Solution) -> Lifts:
        problem, values = self.problem, solution.values
        running = [
            [one.choices.combinations[index].on for index in values[one.x].argmax(axis=1)] for one in self.stations
        ]
        edges_s = problem.edges_s.astype(int).tolist()
        slots = (
            Slot(edges_s[step], edges_s[step + 1], ALL_OFF.union(*(its[step] for its in running)))
            for step in range(len(edges_s) - 1)
        )
        return Lifts(
            joined(slots),
            np.hstack([values[one.x] > 0.5 for one in self.stations] or [np.zeros((1, 0), bool)]),
            np.array([values[volume[0]] for volume in self._volumes]) * problem.unit_m3,
            [one.choices.station.id for one in self.stations if values[one.excess].sum() > 0.5],
            solution,
        )

    def _gains(self, node: int) -> list[Term]:
        """What the node gains in each interval."""
        per_lps = np.diff(self._times_s) / 1000 / self.problem.unit_m3
        return [(self._taken[:, node], -1.0)] + [
            (station.x[self._step], sign * np.outer(per_lps, station.choices.flow_lps))
            for station, sign in zip(self.stations, self.problem.topology.gain[:, node], strict=True)
            if sign
        ]

    def _add_reservoir(self, index: int, cushion: float) -> Ints:
        """Equation 11: V[t+1] = V[t] + what it gains, within the working range."""
        problem, program, points = self.problem, self.program, len(self._times_s)
        capacity = problem.scheme.upstream.reservoirs[index].capacity_m3 / problem.unit_m3
        low, high = problem.range_m3[:, index] / problem.unit_m3
        low, high = low + cushion * (high - low), high - cushion * (high - low)
        volume = program.variables(points, low=-np.inf)
        program.rows(points - 1, 0, 0, (volume[:-1], 1), (volume[1:], -1), *self._gains(index))
        start = None if problem.start_m3 is None else problem.start_m3[index] / problem.unit_m3
        if start is not None:
            program.row(start, start, (volume[0], 1))
        for sign, limit, extreme in ((-1, -low, 0.0), (1, high, capacity)):
            if start is not None and sign * start > limit:  # it starts outside, and is to come back soon
                outside = program.variables(points - 1, cost=_SLOW_RECOVERY_AN_HOUR * np.diff(self._times_s) / 3600)
                program.rows(points - 1, -np.inf, limit, (volume[1:], sign), (outside, -1))
                limit = sign * start
            furthest = program.variables(2, high=[max(extreme - limit, 0), np.inf], cost=[PAST_RANGE, _PAST_CAPACITY])
            program.rows(points, -np.inf, limit, (volume, sign), (np.tile(furthest, (points, 1)), -1))
        self._add_end_band(index, volume, capacity)
        return volume

    def _add_end_band(self, index: int, volume: Ints, capacity: float) -> None:
        """The last volume is within the band about the first, or about the repeating day's."""
        problem, band = self.problem, self.problem.scheme.upstream.reservoirs[index].end_band * capacity
        if problem.target_m3 is None:
            target, price, terms = 0.0, PAST_RANGE, [(volume[-1], 1.0), (volume[0], -1.0)]
        else:
            target, price, terms = (
                problem.target_m3[index] / problem.unit_m3,
                _PAST_BAND_FROM_LEVELS,
                [(volume[-1], 1.0)],
            )
        missed = self.program.variables(4, high=[band, band, np.inf, np.inf], cost=[_ENDING_LOW, 0, price, price])
        self.program.row(target, target, *terms, (missed, [1, -1, 1, -1]))

    def _add_source(self, index: int, production_m3: float) -> None:
        """Equation 10: it gives no more than its production, unless that pays; and never more than its daily limit."""
        problem, program, source = self.problem, self.program, self.problem.scheme.upstream.sources[index]
        given = program.variables(len(self._step))
        program.rows(len(given), 0, 0, (given, 1), *self._gains(problem.topology.reservoirs + index))
        program.at_most(1, production_m3 / problem.unit_m3, _PAST_PRODUCTION, (given[None], 1))
        paid = program.variables(
            1, source.min_daily_m3 / problem.unit_m3, cost=source.cost_per_m3 * problem.unit_m3 / problem.unit_cost
        )
        program.row(0, np.inf, (paid, 1), (given, -1))
        for day in problem.days if source.max_daily_m3 is not None else ():
            within = (self._times_s[:-1] >= day.start_s) & (self._times_s[:-1] < day.end_s)
            program.at_most(
                1, problem.allowance_m3(day)[index] / problem.unit_m3, 3 * _PAST_CAPACITY, (given[within][None], 1)
            )

    def _add_links(self) -> None:
        """Equation 7: the stations on a link together pass no more than it can. Only holds can force them to."""
        price = PAST_RANGE if self.problem.situation and self.problem.situation.holds else np.inf
        for link in self.problem.scheme.upstream.links:
            on_it = [one for one in self.stations if one.choices.station.id in link.stations]
            if len(on_it) > 1:
                terms = [(one.x, one.choices.flow_lps / link.max_lps) for one in on_it]
                self.program.at_most(len(on_it[0].x), 1, price, *terms)
