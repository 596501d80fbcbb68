"""A survey's result."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from planner.flows.learned.measurement import Measurement, with_power
from planner.flows.learned.model import fit_model, switches
from planner.flows.table import TableFlows
from planner.scheme.model import Scheme

_OUTLIER = 4.0  # standard errors


class Outlier(NamedTuple):
    """A reading that the other measurements contradict."""

    measurement: int
    tank: str
    read_lps: float
    expected_lps: float


def reconciled(scheme: Scheme, measurements: Sequence[Measurement]) -> list[Measurement]:
    """The measurements made consistent with each other, with the errors that are left."""
    model = fit_model(scheme, measurements)
    return model.reconcile(measurements) if model else []


def table_of(scheme: Scheme, measurements: Sequence[Measurement], pump_kw: float = 0.0) -> TableFlows:
    """Without the states in which nothing flowed. `pump_kw` stands in if no power was measured."""
    kept = [m for m in reconciled(scheme, measurements) if any(m.inflow_lps.values())]
    return TableFlows(scheme, {m.on: with_power(scheme, m.on, m.flow(scheme), pump_kw) for m in kept})


def outliers(scheme: Scheme, measurements: Sequence[Measurement]) -> list[Outlier]:
    if (model := fit_model(scheme, measurements)) is None:
        return []
    on = switches(scheme, [measurement.on for measurement in measurements])
    expected_lps, error_lps = model.predict(on)[0], model.error_lps(on)
    return [
        Outlier(row, tank, m.inflow_lps[tank], float(expected_lps[row, column]))
        for row, m in enumerate(measurements)
        for column, tank in enumerate(scheme.tank_ids)
        if tank in m.inflow_lps
        and abs(m.inflow_lps[tank] - expected_lps[row, column])
        > _OUTLIER * np.hypot(m.error_lps[tank], error_lps[row, column])
    ]
