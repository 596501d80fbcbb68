"""What the baselines share: every state's flows, and a plan in the contract's form."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.scheme.horizon import Horizon, nominal_day
from planner.scheme.model import ALL_OFF, Scheme, State


@dataclass(frozen=True)
class Enumerated:
    scheme: Scheme
    day: Horizon
    states: list[State]
    inflow_m3_per_h: Floats
    """[state, tank]"""
    power_kw: Floats

    def plan(self, rows: Sequence[int], lengths_h: Sequence[float], initial_m3: Sequence[float]) -> dict[str, Any]:
        times_s = np.round(np.append(0, np.cumsum(lengths_h)) * 3600).astype(int)
        power_kw = np.repeat(self.power_kw[list(rows)], np.diff(times_s))
        price = self.day.price_per_kwh[self.day.period_at(np.arange(len(power_kw), dtype=float))]
        slots = [
            {"start_s": int(start_s), "end_s": int(end_s), "on": sorted(self.states[row])}
            for start_s, end_s, row in zip(times_s, times_s[1:], rows, strict=False)
            if end_s > start_s
        ]
        levels_m3 = dict(zip(self.scheme.tank_ids, map(float, initial_m3), strict=True))
        return {"slots": slots, "initial_m3": levels_m3, "cost": float(power_kw @ price) / 3600}


def enumerated(scheme: Scheme, flows: Flows) -> Enumerated:
    states = flows.listed_states() or [
        frozenset([*scheme.pump_ids, *itertools.compress(scheme.tank_ids, is_open)])
        for is_open in itertools.product((0, 1), repeat=len(scheme.tanks))
    ]
    flowing = {on: flow for on in states if (flow := flows.in_state(on)).inflow_lps.sum() > 0.01}
    inflow_lps = np.array([np.zeros(len(scheme.tanks)), *(flow.inflow_lps for flow in flowing.values())])
    power_kw = np.array([0.0, *(flow.power_kw for flow in flowing.values())])
    return Enumerated(scheme, nominal_day(scheme), [ALL_OFF, *flowing], inflow_lps * 3.6, power_kw)
