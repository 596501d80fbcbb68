"""Switches pumps off and swaps them, for one state of demand in a directly pumped network.

EPANET measures what each pump alone does to the power and to every pressure. Sums of those effects rank thousands of
swaps at once, and only the best few are solved.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.network.hydraulics import NEGATIVE_PRESSURE, WORST_SHORTFALL_M, Instants, Valves

_AIM_M = 0.002  # the replay reaches the same state by another path, so its pressures differ a little
_WATCHED = 24  # the tightest margins, which the ranking looks at
_BEAM = 60
_DEPTH = 4
_TRIES = 6


class Outcome(NamedTuple):
    power_kw: Floats
    margins_m: Floats
    violation_m: float


@dataclass(eq=False)
class Demand:
    """The times of day that one set of pumps must serve, and what has been learnt of them."""

    moments: list[tuple[int, Valves]]
    known: dict[bytes, Outcome] = field(default_factory=dict)


class Swapper:
    def __init__(self, instants: Instants, station_of: Ints) -> None:
        self.instants, self.station_of = instants, station_of

    def outcome(self, demand: Demand, running: Bools) -> Outcome:
        if (known := demand.known.get(running.tobytes())) is None:
            powers, margins, warned = [], [], 0
            for time_s, valves in demand.moments:
                instant = self.instants.at(time_s, tuple(running.tolist()), (), valves)
                powers.append(np.nan_to_num(instant.power_kw))
                margins.append(np.fmax(self.instants.margins_m() - _AIM_M, -WORST_SHORTFALL_M))
                if instant.code not in (0, NEGATIVE_PRESSURE):
                    warned += max(1, int((running & (instant.power_kw == 0)).sum()))
            margins_m = np.concatenate([*margins, [WORST_SHORTFALL_M]])
            lack_m = -margins_m.clip(max=0)
            violation_m = float(lack_m.max() + 0.01 * lack_m.sum() + 0.01 * lack_m.any() + warned)
            if len(demand.known) * len(margins_m) > 2e6:
                demand.known.clear()
            known = demand.known[running.tobytes()] = Outcome(np.mean(powers, 0), margins_m, violation_m)
        self.instants.budget.spend(1e-5)
        return known

    def descend(self, demand: Demand, running: Bools, terms: "Terms") -> Bools:
        """Effects are measured again only in the stations that a move touched, until no move is left."""
        here = self.outcome(demand, running)
        d_cost, d_margins = np.full(len(running), np.inf), np.zeros((len(running), len(here.margins_m)))
        stale, is_fresh = np.ones(len(running), bool), True
        while True:
            merit, best = terms.merit(running, here), running
            for pump in np.flatnonzero(stale & terms.is_free):
                toggled = running ^ (np.arange(len(running)) == pump)
                there = self.outcome(demand, toggled)
                d_cost[pump] = terms.cost(toggled, there) - terms.cost(running, here)
                d_margins[pump] = there.margins_m - here.margins_m
                if (found := terms.merit(toggled, there)) < merit - 1e-9:
                    merit, best = found, toggled
            gain = terms.merit(running, here) - merit
            for pumps in self._promising(here.margins_m, d_cost, d_margins, terms.price_per_m, gain):
                swapped = running.copy()
                swapped[pumps] ^= True
                if (found := terms.merit(swapped, self.outcome(demand, swapped))) < merit - 1e-9:
                    merit, best = found, swapped
            if best is running and is_fresh:
                return running
            is_fresh = best is running
            stale = np.isin(self.station_of, self.station_of[best != running]) | is_fresh
            running, here = best, self.outcome(demand, best)

    def _promising(
        self, margins_m: Floats, d_cost: Floats, d_margins: Floats, price_per_m: float, min_gain: float
    ) -> list[list[int]]:
        """A beam search over sets of pumps to toggle, on the sum of their single effects."""
        watched = np.argsort(margins_m + 0.5 * d_margins.min(0))[:_WATCHED]
        effects, count = d_margins[:, watched].T[:, None, :], len(d_cost)
        bar = price_per_m * max(-margins_m.min(), 0) - min_gain
        sets, costs, margins = np.zeros((1, 0), np.intp), np.zeros(1), margins_m[watched, None]
        codes = np.random.default_rng(0).integers(2**62, size=count)  # so that a set has one sum in any order
        found: list[tuple[float, list[int]]] = []
        for depth in range(_DEPTH):
            min_m = (margins[:, :, None] + effects).min(0)
            cost = costs[:, None] + d_cost
            cost[np.arange(len(sets))[:, None], sets] = np.inf
            merit = cost + price_per_m * np.maximum(-min_m, 0)
            for index in np.argsort(merit, None)[: 3 * _TRIES] if depth else ():
                if merit.flat[index] < bar:
                    found.append((merit.flat[index], sorted([*sets[index // count].tolist(), int(index % count)])))
            # A set that falls short may be mended by the next toggle, so the beam is lenient with it.
            order = np.argsort(cost + 0.15 * price_per_m * np.maximum(-min_m, 0), None)[: 3 * _BEAM]
            if not len(order := order[np.isfinite(cost.flat[order])]):
                break
            unique = np.unique(np.bitwise_xor.reduce(codes[sets[order // count]], 1) ^ codes[order % count], True)[1]
            parent, pump = np.divmod(order[np.sort(unique)[: _BEAM if depth else count]], count)
            sets, costs = np.column_stack([sets[parent], pump]), cost[parent, pump]
            margins = margins[:, parent] + effects[:, 0, pump]
        self.instants.budget.spend(5e-4 + 2e-5 * count)
        distinct = dict.fromkeys(tuple(pumps) for _, pumps in sorted(found))
        return [list(pumps) for pumps in distinct][:_TRIES]


class Terms(NamedTuple):
    price_per_kw: Floats
    """Each pump's price times the hours in question."""
    price_of_running: Floats
    """What having each pump on, rather than off, does to the day's switchings."""
    price_per_m: float
    is_free: Bools
    """The pumps that may be switched."""

    def cost(self, running: Bools, outcome: Outcome) -> float:
        return float(outcome.power_kw @ self.price_per_kw + self.price_of_running @ running)

    def merit(self, running: Bools, outcome: Outcome) -> float:
        return self.cost(running, outcome) + self.price_per_m * outcome.violation_m
