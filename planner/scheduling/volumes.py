"""The levels that a plan of top-fed tanks leads to."""

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.flows.origins import NetFlows
from planner.scheduling.plan import Plan
from planner.scheduling.topology import Topology, edges_of, totals, village_flows
from planner.scheme.horizon import Horizon
from planner.scheme.model import Scheme


def balances_m3(scheme: Scheme, flows: Flows, horizon: Horizon, plan: Plan) -> tuple[Floats, Floats]:
    """The times at which any level bends, and [time, storage] volumes there, even where those pass full or empty."""
    flows, net_flows, topology = village_flows(scheme, flows), NetFlows(scheme), Topology(scheme)
    times_s = np.union1d(edges_of(plan.slots), horizon.edges_s)
    net_lps = np.array([net_flows.net_lps(flows.in_state(slot.on)) for slot in plan.slots])
    shares = np.array([plan.shares.get(tank, plan.served_fraction) for tank in scheme.tank_ids])
    gained_m3 = totals(plan.slots, net_lps / 1000, times_s) - shares * horizon.drawn_m3(times_s)
    if topology.reservoirs:
        gained_m3 = np.hstack([gained_m3, topology.gained_m3(flows, plan.slots, times_s)[:, : topology.reservoirs]])
    return times_s, gained_m3 + [plan.initial_m3.get(storage.id, 0.0) for storage in scheme.storages]


def planned_volumes_m3(scheme: Scheme, flows: Flows, horizon: Horizon, plan: Plan) -> tuple[Floats, Floats]:
    """The same, except that a village draws nothing while its tank is empty."""
    times_s, volumes_m3 = balances_m3(scheme, flows, horizon, plan)
    unmet_m3 = np.minimum.accumulate(np.minimum(volumes_m3, 0), axis=0)
    is_village = [bool(one.pattern) and one.id not in scheme.reservoir_ids for one in scheme.storages]
    return times_s, volumes_m3 - unmet_m3 * is_village
