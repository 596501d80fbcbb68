"""The twin's own model of a main, and from it the flows of the states that a scheme's table does not list.

The head that drives a state's flows is taken as 1. The pumps and the shared main lose A Q^2 of it, where Q is their
flow, and each branch passes c sqrt(h), where h is what is left. So h = 1 / (1 + A (sum of c)^2).
"""

import math
from collections.abc import Mapping
from statistics import linear_regression, median

import numpy as np

from planner.flows.base import Flows, StateFlow
from planner.scheme.model import Scheme, State

MOST_SHARED_LOSS = 0.9
USUAL_SHARED_LOSS = 0.5
"""Both of the head, at a main's highest flow."""
HIGHEST_LOAD = 1.4
"""The most that a pump gives, against its duty."""
_SHUT_OFF_POWER = 0.5  # of a centrifugal pump's power at its duty
_TELLING_SPREAD = 1.1  # flows that are closer than this say little about a loss


def power_share(moved_lps: float, duty_lps: float) -> float:
    """Of the power at its duty. A pump draws less when it is throttled, and more when it has an easier way."""
    load = min(moved_lps / duty_lps, HIGHEST_LOAD) if duty_lps else 1.0
    return _SHUT_OFF_POWER + (1 - _SHUT_OFF_POWER) * load


class UnlistedStates:
    """Valves pass through these as they change over, when one sticks, and when a node shuts one by itself.

    Each branch's c comes from the most alike state that is listed, and A from how the listed ones' tanks rob one
    another. The product makes another guess (planner/flows/any_state.py), which this must not share.
    """

    def __init__(self, scheme: Scheme, flows: Flows, pumps_of: Mapping[str, State]) -> None:
        self._flows, self._listed, self._tanks = flows, flows.listed_states() or (), scheme.tank_ids
        self._pumps, self._pumps_of = frozenset(scheme.pump_ids), pumps_of
        supplies = [(pumps_of[tank.id], tank.origin) for tank in scheme.tanks]
        self._main_of = [tuple(i for i, other in enumerate(supplies) if other == own) for own in supplies]
        self._losses: dict[tuple[tuple[int, ...], State], float] = {}

    def in_state(self, on: State) -> StateFlow:
        conductances, losses, mixed = np.zeros(len(self._tanks)), np.zeros(len(self._tanks)), {}
        for index, tank in enumerate(self._tanks):
            if tank in on and (alike := self._most_alike(on, self._pumps_of[tank], tank)):
                flow, main = self._flows.in_state(alike), self._main_of[index]
                losses[index] = loss = self._loss(main, alike & self._pumps_of[tank])
                head = 1 - loss * flow.inflow_lps[list(main)].sum() ** 2
                conductances[index] = flow.inflow_lps[index] / math.sqrt(head)
                if flow.mixed_origins and tank in flow.mixed_origins:
                    mixed[tank] = flow.mixed_origins[tank]
        together = np.array([conductances[list(main)].sum() for main in self._main_of])
        inflow_lps, power_kw = conductances / np.sqrt(1 + losses * together**2), 0.0
        if on & self._pumps and (alike := self._most_alike(on, self._pumps)):
            duty, is_pumped = self._flows.in_state(alike), [bool(self._pumps_of[tank]) for tank in self._tanks]
            power_kw = duty.power_kw * power_share(inflow_lps[is_pumped].sum(), duty.inflow_lps[is_pumped].sum())
        return StateFlow(inflow_lps, power_kw, is_predicted=True, mixed_origins=mixed)

    def _most_alike(self, on: State, pumps: State, tank: str | None = None) -> State | None:
        """Of those with this tank open, and with any of these pumps running only if some are now."""
        is_unpumped = on.isdisjoint(pumps)
        alike = (one for one in self._listed if (tank is None or tank in one) and one.isdisjoint(pumps) == is_unpumped)
        return min(alike, key=lambda one: (len((one ^ on) & self._pumps), len(one ^ on)), default=None)

    def _loss(self, main: tuple[int, ...], running: State) -> float:
        """A. From state to state a branch's flow q follows q^2 = c^2 (1 - A Q^2), which is a straight line."""
        if (main, running) not in self._losses:
            pumps = self._pumps_of[self._tanks[main[0]]]
            rows = [self._flows.in_state(one).inflow_lps for one in self._listed if one & pumps == running]
            inflows_lps = np.array(rows)[:, main]
            totals_lps, found = inflows_lps.sum(axis=1), []
            for branch_lps in inflows_lps.T:
                with_it_lps = totals_lps[branch_lps > 0]
                if len(with_it_lps) and with_it_lps.max() > _TELLING_SPREAD * with_it_lps.min():
                    line = linear_regression((with_it_lps**2).tolist(), (branch_lps[branch_lps > 0] ** 2).tolist())
                    found.append(-line.slope / line.intercept if line.slope < 0 else 0.0)
            highest_lps = float(totals_lps.max())
            share = min(median(found) * highest_lps**2, MOST_SHARED_LOSS) if found else USUAL_SHARED_LOSS
            self._losses[main, running] = share / highest_lps**2 if highest_lps else 0.0
        return self._losses[main, running]
