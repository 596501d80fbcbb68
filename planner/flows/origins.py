"""What a state takes from the sources and reservoirs that supply the tanks."""

from collections.abc import Sequence

import numpy as np

from planner.arrays import Floats
from planner.flows.base import StateFlow
from planner.scheme.model import Scheme


class Origins:
    """For some of a scheme's sources and storages, in the order given."""

    def __init__(self, scheme: Scheme, suppliers: Sequence[str]) -> None:
        self._suppliers, self._tank_ids = suppliers, scheme.tank_ids
        self._shares = np.array([[tank.origin == one for one in suppliers] for tank in scheme.tanks], float)
        self._shares.shape = len(scheme.tanks), len(suppliers)

    def shares(self, flow: StateFlow) -> Floats:
        """[tank, supplier]: the part of each tank's inflow that comes from each."""
        if not flow.mixed_origins:
            return self._shares
        shares = self._shares.copy()
        for tank, mix in flow.mixed_origins.items():
            shares[self._tank_ids.index(tank)] = [mix.get(supplier, 0.0) for supplier in self._suppliers]
        return shares

    def outflow_lps(self, flow: StateFlow) -> Floats:
        outflow_lps: Floats = flow.inflow_lps @ self.shares(flow)
        return outflow_lps


class NetFlows:
    """Signed flows: what enters each of `scheme.tanks`, less what a balancing reservoir passes on to others."""

    def __init__(self, scheme: Scheme) -> None:
        self._origins = Origins(scheme, scheme.tank_ids) if scheme.balancing_ids else None

    def net_lps(self, flow: StateFlow) -> Floats:
        return flow.inflow_lps - self._origins.outflow_lps(flow) if self._origins else flow.inflow_lps
