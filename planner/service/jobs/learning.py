"""What a planning job learns from the last day's readings: flows, filling time, draws and the levels of blind tanks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planner.estimation.diagnosis import PROBE_AILMENTS, Ailment
from planner.estimation.estimate import Estimate, estimate
from planner.estimation.steps import STEP_S
from planner.flows.base import Flows, known_states
from planner.flows.faulty import FaultyFlows
from planner.flows.learned.refine import RefinedFlows, refine
from planner.flows.learned.version import FlowsVersion
from planner.forecast.draws import Draws
from planner.scheme.model import Scheme
from planner.service.jobs.demand import recovered_draws
from planner.service.jobs.inputs import PlanRequest
from planner.service.record import Level, expecting

_KNOWN_FILL_S = 300  # an error below which the learned filling time replaces the stated one
_MOST_DRIFT = 0.25  # of capacity
_CHANGED, _SURE = 0.12, 2.5  # a gain counts once it is this far from 1, and this many of its errors


class Learned(NamedTuple):
    request: PlanRequest
    """With the filling time, the gains and the levels of blind tanks."""
    flows: Flows
    """As they are now, with the faults in them."""
    draws: dict[str, Draws]
    version: FlowsVersion | None
    """Newly refined, by a daily job."""


def learn(request: PlanRequest) -> Learned:
    scheme, version, refined = request.scheme, request.flows_version, None
    found = _estimate(request, version)
    if found and request.is_daily and any(interval.on is not None for interval in found.intervals):
        refined = refine(scheme, request.flows, version, found.ordinary_telemetry(scheme), found.intervals)
        refined = refined.model_copy(update={"fill_s": found.fill_s, "fill_error_s": found.fill_error_s})
        found = _against(found, _flows(request, version), _flows(request, version := refined))
    request, flows = _as_found(request, found) if found else request, _flows(request, version)
    if request.jammed or request.gains:
        flows = FaultyFlows(scheme, flows, request.jammed, request.gains)
    return Learned(request, flows, recovered_draws(scheme, found) if found else {}, refined)


def _as_found(request: PlanRequest, found: Estimate) -> PlanRequest:
    scheme, levels = request.scheme, dict(request.levels)
    for one in (one for one in request.diagnoses if one.ailment in PROBE_AILMENTS and one.until_s is None):
        if one.device in scheme.tank_ids:
            index = scheme.tank_ids.index(one.device)
            volume_m3 = request.watched_m3.get(one.device, float(found.volume_m3[-1, index]))
            if one.ailment == Ailment.PROBE_DRIFT:  # to guess low is safe, as a full tank shuts its own valve
                drifted_m3 = max(one.size, 0) * (request.asked_s - one.since_s) / 1000
                volume_m3 = max(volume_m3 - min(drifted_m3, _MOST_DRIFT * scheme.tanks[index].capacity_m3), 0)
            levels[one.device] = Level(volume_m3, is_estimated=True, read_s=one.since_s)
    if found.fill_error_s < _KNOWN_FILL_S:
        scheme = replace(scheme, pumps=tuple(replace(pump, fill_s=round(found.sure_fill_s)) for pump in scheme.pumps))
    # A sudden change in the flows counts at once. A slow one is left to the daily refinement.
    has_changed = np.abs(found.gains - 1) > np.maximum(_CHANGED, _SURE * found.gain_errors)
    gains = {scheme.tank_ids[index]: float(found.gains[index]) for index in np.flatnonzero(has_changed)}
    situation = replace(request.situation, volumes_m3={tank: level.volume_m3 for tank, level in levels.items()})
    return replace(request, scheme=scheme, levels=levels, gains=gains, situation=situation)


def _against(found: Estimate, old: Flows, new: Flows) -> Estimate:
    """With its gains over the new flows, which have taken up some of them."""
    is_known = known_states(old)
    met = [(on, end_s - start_s) for start_s, end_s, on in found.intervals if on and is_known(on)]
    old_l, new_l = (
        sum((its.in_state(on).inflow_lps * length_s for on, length_s in met), 0 * found.gains) for its in (old, new)
    )
    return replace(found, gains=found.gains * np.divide(old_l, new_l, out=np.ones_like(old_l), where=new_l > 0))


def _flows(request: PlanRequest, version: FlowsVersion | None) -> Flows:
    return RefinedFlows(request.scheme, request.flows, version) if version else request.flows


def _estimate(request: PlanRequest, version: FlowsVersion | None) -> Estimate | None:
    """Up to now, from the first reading. None if there is nothing to go on."""
    first_s, end_s = request.telemetry.start_s, request.asked_s
    if request.failure or not request.scheme.tanks or first_s is None or first_s > end_s - STEP_S:
        return None
    start_s = end_s - int(end_s - first_s) // STEP_S * STEP_S
    fill = (version.fill_s, version.fill_error_s) if version and version.fill_error_s else None
    scheme = expecting(request.scheme, request.last, request.diagnoses)
    found = estimate(scheme, _flows(request, version), request.telemetry, start_s, end_s, request.diagnoses, fill)
    return _without(found, scheme, request.unconfirmed) if request.unconfirmed else found


def _without(found: Estimate, scheme: Scheme, spans: Sequence[tuple[float, float]]) -> Estimate:
    """Without the levels and the states of these times. One valve changes every tank's flow."""
    telemetry = found.telemetry.without_probes((tank, *span) for tank in scheme.tank_ids for span in spans)
    intervals = [
        one._replace(on=None) if any(one.start_s < to_s and from_s < one.end_s for from_s, to_s in spans) else one
        for one in found.intervals
    ]
    is_out = np.any([(found.edges_s[:-1] < to_s) & (from_s < found.edges_s[1:]) for from_s, to_s in spans], axis=0)
    inflow_lps = np.where(is_out[:, None], np.nan, found.inflow_lps)
    return replace(found, telemetry=telemetry, intervals=intervals, inflow_lps=inflow_lps)
