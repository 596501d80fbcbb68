"""Schemes with round numbers."""

from datetime import UTC, datetime

import numpy as np

from planner.flows.base import StateFlow
from planner.scheme.model import Pump, Scheme, Tank

START = datetime(2027, 1, 4, tzinfo=UTC)
START_S = START.timestamp()
HOUR_S = 3600


class Table:
    """Rows of "P A B": ([m3/h into each tank], kW)."""

    def __init__(self, rows):
        self.rows = {frozenset(on.split()): row for on, row in rows.items()}

    def listed_states(self):
        return list(self.rows)

    def in_state(self, on):
        m3_per_h, power_kw = self.rows[on] if on else ([0, 0], 0)
        return StateFlow(np.array(m3_per_h) / 3.6, power_kw)


def two_tanks(demand_m3=(24, 24), pattern=(1.0,), pumps=("P",), **more):
    tanks = tuple(Tank(name, 10, demand, pattern) for name, demand in zip("AB", demand_m3, strict=True))
    return Scheme("two", tanks, tuple(Pump(pump) for pump in pumps), **more)


PUMPED = Table({"P A": ([10, 0], 2), "P B": ([0, 10], 2), "P A B": ([6, 6], 3)})
