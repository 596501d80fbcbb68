"""What is known of one state, in the form in which it is stored."""

from collections.abc import Iterable
from typing import Annotated

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer

from planner.flows.base import Flows, StateFlow
from planner.scheme.model import Scheme, State

_TABLE_ERROR = 0.01
"""A table gives no errors. The fit raises this if the rows disagree with each other."""

StoredState = Annotated[State, PlainSerializer(sorted, return_type=list[str], when_used="json")]


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Measurement(Stored):
    on: StoredState
    inflow_lps: dict[str, float]
    error_lps: dict[str, float]
    """Standard errors. Both are by open tank; one that could not be read is left out."""
    power_kw: float | None = None
    measured_at_s: float | None = None
    """Unix time."""

    def is_complete(self, scheme: Scheme) -> bool:
        return self.on.difference(scheme.pump_ids) <= self.inflow_lps.keys()

    def flow(self, scheme: Scheme) -> StateFlow:
        return StateFlow(np.array([self.inflow_lps.get(tank, 0.0) for tank in scheme.tank_ids]), self.power_kw or 0.0)


def carries_water(scheme: Scheme, on: State) -> bool:
    """A valve is open, and a pump runs unless the scheme has none."""
    return not on.isdisjoint(scheme.tank_ids) and (not scheme.pumps or not on.isdisjoint(scheme.pump_ids))


def with_power(scheme: Scheme, on: State, flow: StateFlow, pump_kw: float) -> StateFlow:
    """With `pump_kw` for each running pump, unless the power is known."""
    return flow._replace(power_kw=flow.power_kw or pump_kw * len(on.intersection(scheme.pump_ids)))


def as_measurements(scheme: Scheme, flows: Flows, states: Iterable[State]) -> list[Measurement]:
    measurements = []
    for on in states:
        flow = flows.in_state(on)
        inflow_lps = {t: float(lps) for t, lps in zip(scheme.tank_ids, flow.inflow_lps, strict=True) if t in on}
        floor_lps = sum(inflow_lps.values()) / max(len(inflow_lps), 1) / 4
        error_lps = {tank: _TABLE_ERROR * max(lps, floor_lps) for tank, lps in inflow_lps.items()}
        measurements.append(Measurement(on=on, inflow_lps=inflow_lps, error_lps=error_lps, power_kw=flow.power_kw))
    return measurements


def describe(scheme: Scheme, on: State) -> str:
    return " ".join(device for device in (*scheme.pump_ids, *scheme.tank_ids) if device in on) or "all off"
