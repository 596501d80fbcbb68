"""Flows for every state: the measured ones as they are, and the rest from a fitted model."""

from collections.abc import Mapping

import numpy as np

from planner.flows.base import Flows, StateFlow
from planner.flows.learned.measurement import as_measurements
from planner.flows.learned.model import FlowModel, every_state, fit_model, states_of, switches
from planner.scheme.model import ALL_OFF, Scheme, State
from userfiles.errors import InputError

_MAX_FITTED = 600  # more rows than this add time, not accuracy
_MAX_CACHED = 50_000


class PredictedFlows:
    def __init__(self, model: FlowModel, measured: Mapping[State, StateFlow]) -> None:
        self.model = model
        self._measured = {**measured, ALL_OFF: StateFlow(np.zeros(len(model.scheme.tanks)), 0.0)}
        self._predicted: dict[State, StateFlow] = {}

    def listed_states(self) -> None:
        return None

    def in_state(self, on: State) -> StateFlow:
        if on in self._measured:
            return self._measured[on]
        if on not in self._predicted:
            self._predict(on)
        return self._predicted[on]

    def _predict(self, on: State) -> None:
        scheme = self.model.scheme
        asked = switches(scheme, [on])
        # The scheduler asks for every state of a small scheme, and one batch is far quicker than many calls.
        if not self._predicted and (every := every_state(scheme)) is not None:
            asked = np.vstack([asked, every])
        if len(self._predicted) > _MAX_CACHED:
            self._predicted.clear()
        for state, inflow_lps, power_kw in zip(states_of(scheme, asked), *self.model.predict(asked), strict=True):
            self._predicted[state] = StateFlow(inflow_lps, float(power_kw), is_predicted=True)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_predicted": {}}


def predict_missing(scheme: Scheme, table: Flows) -> PredictedFlows:
    if scheme.balancing_ids:
        cause = "the states of a scheme with balancing reservoirs on its mains cannot be predicted"
        raise InputError(scheme.path or scheme.name, cause, "Remove `predict` from [flows], or give a network.")
    states = list(table.listed_states() or ())
    drawn = np.random.default_rng(0).permutation(len(states))[:_MAX_FITTED]
    measurements = as_measurements(scheme, table, [states[index] for index in sorted(drawn)])
    unseen = [device for device in (*scheme.pump_ids, *scheme.tank_ids) if not any(device in on for on in states)]
    model = None if unseen else fit_model(scheme, measurements)
    if model is None:
        cause = f'no state has "{unseen[0]}" on' if unseen else "no water flows in any state"
        remedy = "Measure such a state, or remove `predict` from [flows]."
        raise InputError(scheme.table or scheme.name, f"{cause}, so other states cannot be predicted", remedy)
    return PredictedFlows(model, {on: table.in_state(on) for on in states})
