"""A fitted model of a scheme's flows and power, in the scheme's own names and units."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.flows.learned.fitting import Fit, Observations, first_hydraulics, fit_hydraulics
from planner.flows.learned.hydraulics import Hydraulics
from planner.flows.learned.measurement import Measurement, carries_water
from planner.flows.learned.power import PowerCurves, fit_power
from planner.scheme.model import Scheme, State

_BATCH_CELLS = 1_000_000  # bounds the memory of the solver's [state, port, port] arrays
_MAX_LISTED_DEVICES = 13
_LAYOUT_WORK = 6e8  # it cuts the search short only beyond about 50 tanks


@dataclass(frozen=True, eq=False)
class FlowModel:
    """Its methods take states as rows of `switches(scheme, states)`."""

    scheme: Scheme
    fit: Fit
    unit_lps: float
    power: PowerCurves

    @property
    def usual_lps(self) -> Floats:
        return self.fit.hydraulics.usual_flow[: len(self.scheme.tanks)] * self.unit_lps

    def predict(self, on: Bools) -> tuple[Floats, Floats]:
        """[state, tank] inflows in L/s, and each state's power in kW."""
        model = self.fit.hydraulics
        flow = np.zeros(on.shape)
        for rows in self._batches(on):
            flow[rows] = model.solve(on[rows])
        power_kw = self.power.power_kw(on[:, model.tanks :], (flow / model.usual_flow)[:, model.tanks :])
        return flow[:, : model.tanks] * self.unit_lps, power_kw

    def error_lps(self, on: Bools) -> Floats:
        """[state, tank] standard errors of the predicted inflows."""
        model = self.fit.hydraulics
        variance = np.zeros((len(on), model.tanks))
        for rows in self._batches(on):
            # Running backwards keeps the doubt about a tank that is only just starved.
            flow = model.solve(on[rows], on[rows] & (np.arange(model.ports) < model.tanks))
            state, tank = np.nonzero(on[rows, : model.tanks])
            gradient = model.gradient(flow, state, model.response(flow)[state, tank])
            spread = np.sqrt(np.einsum("ij,ij->i", gradient @ self.fit.covariance, gradient))
            spread = np.maximum(spread + np.minimum(flow[state, tank], 0) / 2, 0)
            variance[rows[state], tank] = spread**2 + (self.fit.misfit * model.usual_flow[tank]) ** 2
        return np.sqrt(variance) * self.unit_lps

    def reconcile(self, measurements: Sequence[Measurement]) -> list[Measurement]:
        """Each reading weighed against what all the others imply. A tank that could not be read is filled in."""
        on = switches(self.scheme, [measurement.on for measurement in measurements])
        (inflow_lps, power_kw), error_lps = self.predict(on), self.error_lps(on)
        reconciled = []
        for row, measurement in enumerate(measurements):
            flows, errors = {}, {}
            for column in np.flatnonzero(on[row, : len(self.scheme.tanks)]):
                tank, lps, error = self.scheme.tank_ids[column], inflow_lps[row, column], error_lps[row, column]
                if tank in measurement.inflow_lps:
                    misfit_lps = self.fit.misfit * self.usual_lps[column]
                    trust = misfit_lps**2 / (misfit_lps**2 + measurement.error_lps[tank] ** 2)
                    # Far beyond the misfit of all the others, a reading is more likely wrong than the model.
                    lps += np.clip(trust * (measurement.inflow_lps[tank] - lps), -3 * misfit_lps, 3 * misfit_lps)
                    error = min(error, measurement.error_lps[tank])
                flows[tank], errors[tank] = max(float(lps), 0.0), float(error)
            power = float(power_kw[row]) or None
            if power and measurement.power_kw:
                power = (power + measurement.power_kw) / 2
            update = {"inflow_lps": flows, "error_lps": errors, "power_kw": power}
            reconciled.append(measurement.model_copy(update=update))
        return reconciled

    def _batches(self, on: Bools) -> Iterator[Ints]:
        """The rows in which water can flow, a few at a time."""
        tanks = len(self.scheme.tanks)
        rows = np.flatnonzero(on[:, :tanks].any(axis=1) & on[:, tanks:].any(axis=1))
        size = _BATCH_CELLS // on.shape[1] ** 2 + 1
        return (rows[first : first + size] for first in range(0, len(rows), size))


def switches(scheme: Scheme, states: Sequence[State]) -> Bools:
    """[state, port]: the tanks, then the pumps or a gravity source that is always on."""
    ports = (*scheme.tank_ids, *scheme.pump_ids)
    on = np.array([[port in state for port in ports] for state in states], bool).reshape(len(states), len(ports))
    return on if scheme.pumps else np.pad(on, ((0, 0), (0, 1)), constant_values=True)


def states_of(scheme: Scheme, on: Bools) -> list[State]:
    ports = (*scheme.tank_ids, *scheme.pump_ids)
    return [frozenset(port for port, is_on in zip(ports, row, strict=False) if is_on) for row in on.tolist()]


def every_state(scheme: Scheme) -> Bools | None:
    """All in which water can flow, or None when they are too many to list."""
    devices, tanks = len(scheme.tanks) + len(scheme.pumps), len(scheme.tanks)
    if devices > _MAX_LISTED_DEVICES:
        return None
    on = (np.arange(2**devices)[:, None] >> np.arange(devices) & 1).astype(bool)
    if not scheme.pumps:
        on = np.pad(on, ((0, 0), (0, 1)), constant_values=True)
    every: Bools = on[on[:, :tanks].any(axis=1) & on[:, tanks:].any(axis=1)]
    return every


def fit_model(
    scheme: Scheme, measurements: Sequence[Measurement], earlier: FlowModel | None = None
) -> FlowModel | None:
    """None when no water was seen to flow. An `earlier` model of the same scheme makes it quicker."""
    measurements = [m for m in measurements if carries_water(scheme, m.on) and m.inflow_lps]
    totals_lps = [total for m in measurements if (total := sum(m.inflow_lps.values())) > 0]
    if not totals_lps:
        return None
    unit_lps = float(np.median(totals_lps))
    seen = _observations(scheme, measurements, unit_lps)
    known = np.unique(
        switches(scheme, [frozenset(scheme.tank_ids), *scheme.shared_pipes])[:, : len(scheme.tanks)], axis=0
    )
    start = first_hydraulics(_usual_flow(scheme, seen), known)
    if earlier is not None:
        start = _carried_over(earlier.fit.hydraulics, start)
    affordable = max(2, int(_LAYOUT_WORK / len(measurements) / start.ports**3))
    fit = fit_hydraulics(start, seen, len(known), rounds=min(affordable, 25 if earlier is None else 6))
    pumps = slice(len(scheme.tanks), None)
    share = (fit.hydraulics.solve(seen.on) / start.usual_flow)[:, pumps]
    power = fit_power(seen.on[:, pumps], share, np.array([m.power_kw or 0.0 for m in measurements]))
    return FlowModel(scheme, fit, unit_lps, power)


def _observations(scheme: Scheme, measurements: Sequence[Measurement], unit_lps: float) -> Observations:
    rows = [
        (state, column, m.inflow_lps[tank] / unit_lps, m.error_lps[tank] / unit_lps)
        for state, m in enumerate(measurements)
        for column, tank in enumerate(scheme.tank_ids)
        if tank in m.inflow_lps
    ]
    return Observations(switches(scheme, [m.on for m in measurements]), *map(np.array, zip(*rows, strict=True)))


def _usual_flow(scheme: Scheme, seen: Observations) -> Floats:
    """By port. A tank that was never open is taken to be like the others."""
    tanks = len(scheme.tanks)
    flow = np.maximum(seen.flow, 0)
    typical = float(np.sqrt(np.mean(flow**2)))
    squares, counts = np.bincount(seen.tank, flow**2, tanks), np.bincount(seen.tank, minlength=tanks)
    by_tank = np.sqrt((squares + 0.1 * typical**2) / (counts + 0.1))
    return np.concatenate([by_tank, np.full(seen.on.shape[1] - tanks, 1 / seen.on[:, tanks:].sum(axis=1).mean())])


def _carried_over(earlier: Hydraulics, start: Hydraulics) -> Hydraulics:
    resistances = earlier.parameters[earlier.first_pipe :]
    kept = (resistances > 0) | (np.arange(len(resistances)) < len(start.pipes))
    carried = earlier.with_pipes(earlier.pipes[kept], resistances[kept])
    return Hydraulics(start.usual_flow, carried.pipes, carried.parameters)
