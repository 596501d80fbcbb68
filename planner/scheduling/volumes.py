"""The levels that a plan leads to."""

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.scheduling.plan import Plan
from planner.scheme.horizon import Horizon
from planner.scheme.model import Scheme


def planned_volumes_m3(scheme: Scheme, flows: Flows, horizon: Horizon, plan: Plan) -> tuple[Floats, Floats]:
    """The times at which any level bends, and [time, tank] volumes there; straight lines join them."""
    edges_s = np.array([0, *(slot.end_s for slot in plan.slots)], float)
    times_s = np.union1d(edges_s, horizon.edges_s)
    inflow_lps = np.array([flows.in_state(slot.on).inflow_lps for slot in plan.slots])
    slot = np.clip(np.searchsorted(edges_s, times_s[:-1], side="right") - 1, 0, len(plan.slots) - 1)
    filled_m3 = np.cumsum(inflow_lps[slot] * np.diff(times_s)[:, None], axis=0) / 1000
    filled_m3 = np.vstack([np.zeros(len(scheme.tanks)), filled_m3])
    initial_m3 = np.array([plan.initial_m3.get(tank, 0.0) for tank in scheme.tank_ids])
    shares = np.array([plan.shares.get(tank, plan.served_fraction) for tank in scheme.tank_ids])
    volumes_m3 = initial_m3 + filled_m3 - shares * horizon.drawn_m3(times_s)
    unmet_m3 = np.minimum.accumulate(np.minimum(volumes_m3, 0), axis=0)  # an empty tank gives nothing
    return times_s, volumes_m3 - unmet_m3 * [tank.pattern is not None for tank in scheme.tanks]
