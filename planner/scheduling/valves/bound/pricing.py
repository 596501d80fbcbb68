"""What water and time are worth in each period, and the search for states that beat those prices."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.problem import Problem
from planner.scheduling.valves.states import IDLE

_MAX_CANDIDATES = 400


@dataclass(frozen=True)
class Prices:
    edges_h: Floats
    tariff: Floats
    zone: Ints
    water: Floats
    """[period, tank]"""
    time_by_main: Floats
    """[period, main]"""

    @property
    def time(self) -> Floats:
        time: Floats = self.time_by_main.sum(axis=1)
        return time

    def period_at(self, time_h: Floats | float) -> Ints:
        return np.asarray(np.searchsorted(self.edges_h[1:-1], time_h, side="right"))

    def water_by_period(self, problem: Problem) -> Floats:
        """For the problem's own periods, which may be shorter than these."""
        return self.water[self.period_at(problem.edges_h[:-1] + 1e-9)]

    def reduced_costs(self, problem: Problem, rows: Ints, main: int | None = None) -> Floats:
        """[period, state]: what an hour of the state loses against the LP's own choice. Infinite where it is barred.

        With `main`, an index, the states are that main's own.
        """
        time, mask = (self.time, -1) if main is None else (self.time_by_main[:, main], problem.states.main_masks[main])
        priced, flat = problem.hourly_costs(rows)
        reduced = self.tariff[:, None] * priced + flat - self.water @ problem.states.fill[rows].T - time[:, None]
        return np.where(problem.rules.allowed(rows, mask).T[self.zone], reduced, np.inf)


def candidates(problem: Problem, prices: Prices) -> Ints:
    """The states that lose least against the LP in some period."""
    reduced = prices.reduced_costs(problem, np.arange(len(problem.states)))
    ranks = np.argsort(np.argsort(reduced, axis=1), axis=1).min(axis=0, where=np.isfinite(reduced), initial=10**9)
    ranks[IDLE] = -1
    best: Ints = np.argsort(ranks, kind="stable")[: min(_MAX_CANDIDATES, np.count_nonzero(ranks < 10**9))]
    return best


def climb(problem: Problem, prices: Prices, rng: np.random.Generator, budget: Budget) -> None:
    """From each period's best known state, switch one device at a time while that pays, and keep where it leads."""
    states, rules = problem.states, problem.rules
    reduced = prices.reduced_costs(problem, np.arange(1, len(states)))
    for period, zone in enumerate(rules.zones[index] for index in prices.zone):
        if not np.isfinite(reduced[period]).any() or budget.seconds_left() < 0:
            continue
        water, per_kw = prices.water[period], problem.rates.per_kwh * prices.tariff[period]
        mask, solves = states.masks[1 + int(reduced[period].argmin())], states.solves
        fill, power_kw = states.probe(mask)
        best = per_kw * power_kw - water @ fill
        for flip in _flips(problem, mask, rng):
            if flip & (zone.held_on | zone.held_off):
                continue
            fill, power_kw = states.probe(mask ^ flip)
            if fill.any() and (value := per_kw * power_kw - water @ fill) < best - 1e-12:
                mask, best = mask ^ flip, value
                states.find(mask)
        budget.charge((states.solves - solves) * states.solve_s)


def _flips(problem: Problem, mask: int, rng: np.random.Generator) -> list[int]:
    """Each device alone, and each running pump swapped for a resting one."""
    pumps = [1 << place for place in range(problem.tank_count, len(problem.states.devices))]
    swaps = [running | resting for running in pumps if mask & running for resting in pumps if not mask & resting]
    flips = [1 << place for place in range(len(problem.states.devices))] + swaps
    return [flips[index] for index in rng.permutation(len(flips))]
