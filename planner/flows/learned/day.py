"""A day's telemetry compared with the scheme's own flows."""

from functools import cached_property
from itertools import filterfalse

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows, StateFlow, known_states
from planner.flows.learned.balance import Balance, Estimate
from planner.flows.learned.measurement import as_measurements, carries_water
from planner.flows.learned.model import FlowModel, fit_model
from planner.flows.learned.predicted import PredictedFlows
from planner.flows.paths import is_one_main
from planner.scheme.model import State


class Day:
    def __init__(self, flows: Flows, balance: Balance) -> None:
        self.scheme, self.flows, self.balance = balance.scheme, flows, balance
        flowing = [
            interval.on if is_so else None
            for interval, is_so in zip(balance.intervals, balance.is_flowing, strict=True)
        ]
        self.states = list(dict.fromkeys(on for on in flowing if on))
        index = {on: number for number, on in enumerate(self.states)}
        self.state_of_interval = np.array([index[on] if on else -1 for on in flowing])
        lengths_s = np.diff(balance.edges_s)
        self.seconds = np.bincount(self.state_of_interval + 1, lengths_s, len(self.states) + 1)[1:]
        """By state."""

    @cached_property
    def expected(self) -> list[StateFlow]:
        """By state. A valve that shuts by itself makes states that a table does not list."""
        unlisted = set(filterfalse(known_states(self.flows), self.states))
        nothing = StateFlow(np.zeros(len(self.scheme.tanks)), 0.0, is_predicted=True)
        predicted = PredictedFlows(self.model, {}) if unlisted and self.model else None
        return [
            self.flows.in_state(on) if on not in unlisted else predicted.in_state(on) if predicted else nothing
            for on in self.states
        ]

    @cached_property
    def expected_lps(self) -> Floats:
        """[state, tank]"""
        return np.array([flow.inflow_lps for flow in self.expected]).reshape(len(self.states), len(self.scheme.tanks))

    def by_interval(self, by_state: Floats) -> Floats:
        """Zero for the intervals in which nothing flowed."""
        by_interval: Floats = np.concatenate([by_state, np.zeros((1, *by_state.shape[1:]))])[self.state_of_interval]
        return by_interval

    def ratios(self, groups: Floats) -> Estimate:
        """[group, tank]: what flowed over what was expected, for [state, group] memberships."""
        each = [
            self.balance.inflow(tank, self.by_interval(groups * self.expected_lps[:, [column]]))
            for column, tank in enumerate(self.scheme.tank_ids)
        ]
        return Estimate(*np.array(each).transpose(1, 2, 0))

    @cached_property
    def overall(self) -> Estimate:
        """The ratio for each tank, over all states."""
        values, errors = self.ratios(np.ones((len(self.states), 1)))
        return Estimate(values[0], errors[0])

    @cached_property
    def model(self) -> FlowModel | None:
        """Of the scheme's own flows. Only one branched main can be modelled."""
        if not is_one_main(self.scheme, self.flows):
            return None
        if isinstance(self.flows, PredictedFlows):
            return self.flows.model
        rng, most = np.random.default_rng(0), min(8 * len(self.scheme.tanks), 200)
        if (listed := self.flows.listed_states()) is None:
            devices = (*self.scheme.pump_ids, *self.scheme.tank_ids)
            states: list[State] = [frozenset(d for d in devices if rng.random() < 0.5) for _ in range(most)]
            states = [on for on in (*states, *self.states) if carries_water(self.scheme, on)]
        else:
            states = [listed[index] for index in rng.permutation(len(listed))[:most]]
        return fit_model(self.scheme, as_measurements(self.scheme, self.flows, states))
