"""Which states are worth measuring next.

The first few teach the model the network. After that the model predicts the rest, and the day's LP says which of
them a plan would use.
"""

from collections.abc import Collection, Sequence

import numpy as np

from planner.arrays import Floats
from planner.flows.base import StateFlow
from planner.flows.learned.measurement import Measurement, carries_water, with_power
from planner.flows.learned.model import FlowModel, fit_model, switches
from planner.flows.table import TableFlows
from planner.scheduling.valves.bound.proof import lower_bound
from planner.scheme.model import Scheme, State

_RANDOM_STATES = 100
_MAX_NEIGHBOURS = 1500
_PRICING_ROUNDS = 3
_ANY_KW = 1.0  # with no power meter, every running pump counts the same
_OPTIMISM = 0.5  # standard errors added to an uncertain flow, so that such states get tried
_MIN_GAIN = 0.003  # how much better than the measured states another must look


class StateSelector:
    def __init__(self, scheme: Scheme, budget: int, seed: int = 0, allowed: Sequence[State] | None = None) -> None:
        """`allowed`: the only states that can be tried. None: any."""
        self._scheme, self._budget, self._seed = scheme, budget, seed
        self._allowed = None if allowed is None else dict.fromkeys(on for on in allowed if carries_water(scheme, on))
        self._devices = (*scheme.pump_ids, *scheme.tank_ids)
        self._shortlist: list[State] = []
        self.model: FlowModel | None = None
        self.exploring_states = max(1, min(len(self._devices), budget // 4))
        """How many states are measured first, just to fit the model."""

    def next_batch(self, measurements: Sequence[Measurement]) -> list[State]:
        """The states for the next field sheet, all of which are measured before any result is seen."""
        done = len({measurement.on for measurement in measurements})
        size = self.exploring_states - done if done < self.exploring_states else len(self._devices)
        return self.rank(measurements)[: min(size, self._budget - done)] if done < self._budget else []

    def rank(self, measurements: Sequence[Measurement], refused: Collection[State] = ()) -> list[State]:
        """Refits `model`, and returns the states not yet measured, the most valuable first."""
        self.model = fit_model(self._scheme, measurements, self.model)
        measured = dict.fromkeys(measurement.on for measurement in measurements)
        rng = np.random.default_rng([self._seed, len(measured), len(refused)])
        tried = {*measured, *refused}
        untried = self._untried(self._random_states(rng), tried)
        if self.model is None or not untried:
            return untried
        if len(measured) < self.exploring_states:
            error = self.model.error_lps(switches(self._scheme, untried)) / self.model.usual_lps
            return [untried[index] for index in np.argsort(-(error**2).mean(axis=1))]
        return self._rank_by_value(self.model, measurements, untried, tried, rng)

    def _rank_by_value(
        self,
        model: FlowModel,
        measurements: Sequence[Measurement],
        untried: list[State],
        tried: set[State],
        rng: np.random.Generator,
    ) -> list[State]:
        scheme = self._scheme
        known = {m.on: with_power(scheme, m.on, m.flow(scheme), _ANY_KW) for m in model.reconcile(measurements)}
        usual_error_lps = model.error_lps(switches(scheme, list(known))).max(axis=0) / 2
        shortlist = self._untried(self._shortlist, tried) or untried[:_RANDOM_STATES]
        optimistic = _optimistic_flows(model, list(dict.fromkeys([*shortlist, *untried])), usual_error_lps)
        for _ in range(_PRICING_ROUNDS):
            bound = lower_bound(scheme, TableFlows(scheme, known | {on: optimistic[on] for on in shortlist}))
            seconds = {on: time_s for on, time_s in bound.seconds_by_state.items() if on and time_s > 0}
            nearby = self._untried(self._neighbours(list(seconds), rng), tried | optimistic.keys())
            optimistic |= _optimistic_flows(model, nearby, usual_error_lps)
            ranking = sorted(optimistic, key=lambda on: (-seconds.get(on, 0), bound.reduced_cost(optimistic[on])))
            shortlist = ranking[: 5 * len(scheme.tanks)]
        self._shortlist = shortlist
        if len(seconds.keys() - known.keys()) > self._budget - len(known):
            # The best plan is out of reach, so each trial must pay off with the states already measured.
            bound = lower_bound(scheme, TableFlows(scheme, known))
            return sorted(shortlist, key=lambda on: bound.reduced_cost(optimistic[on]))
        return shortlist

    def _untried(self, states: Sequence[State], tried: Collection[State]) -> list[State]:
        return [
            on
            for on in dict.fromkeys(states)
            if on not in tried and carries_water(self._scheme, on) and (self._allowed is None or on in self._allowed)
        ]

    def _random_states(self, rng: np.random.Generator) -> list[State]:
        """Every valve open comes first: it is the gentlest on a pump, and shows every tank's flow at once."""
        scheme = self._scheme
        states = [frozenset((*scheme.pump_ids[:1], *scheme.tank_ids))]
        if self._allowed is not None:
            allowed = list(self._allowed)
            return states + [allowed[index] for index in rng.permutation(len(allowed))[: _RANDOM_STATES + self._budget]]
        for _ in range(_RANDOM_STATES + self._budget):
            share = rng.uniform(0.25, 0.75)
            tanks = [tank for tank in scheme.tank_ids if rng.random() < share]
            pumps = rng.permutation(len(scheme.pumps))[: 1 + rng.binomial(max(len(scheme.pumps) - 1, 0), share / 2)]
            states.append(frozenset([*tanks, *(scheme.pump_ids[pump] for pump in pumps)]))
        return states

    def _neighbours(self, states: list[State], rng: np.random.Generator) -> list[State]:
        """One device switched; and, while there is room, one device exchanged for another."""
        devices = self._devices
        moves = [(on, {device}) for on in states for device in devices]
        for on in states:
            inside, outside = ([device for device in devices if (device in on) == side] for side in (True, False))
            picks = rng.random((len(devices) if outside else 0, 2)) * [len(inside), len(outside)]
            moves += [(on, {inside[first], outside[second]}) for first, second in picks.astype(int)]
        return [moves[index][0] ^ moves[index][1] for index in rng.permutation(len(moves))[:_MAX_NEIGHBOURS]]


def _optimistic_flows(model: FlowModel, states: list[State], usual_error_lps: Floats) -> dict[State, StateFlow]:
    """Predictions, raised where they are less sure than those of measured states."""
    scheme, on = model.scheme, switches(model.scheme, states)
    inflow_lps, power_kw = model.predict(on)
    optimistic_lps = inflow_lps * (1 - _MIN_GAIN) + _OPTIMISM * np.maximum(model.error_lps(on) - usual_error_lps, 0)
    return {
        state: with_power(scheme, state, StateFlow(lps, float(kw)), _ANY_KW)
        for state, lps, kw in zip(states, optimistic_lps, power_kw, strict=True)
    }
