"""Each tank's inflow and level by stretch: the estimator's, or its own meter's where the levels bear that out."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.diagnosis import Ailment
from planner.estimation.estimate import GUESSED, Estimate
from planner.estimation.filters import EMPTY
from planner.flows.base import Flows
from planner.flows.learned.refine import RefinedFlows
from planner.flows.readings import Series, Telemetry
from planner.monitoring.totals.counters import counted
from planner.monitoring.totals.stretches import Stretches
from planner.scheme.model import Scheme

_METER_ERROR = 0.01  # water meters are sold as within 2%
DAILY_ERROR = 0.005  # how far a day's flows may be from the usual
_FLOW_AILMENTS = Ailment.WEAK_INFLOW, Ailment.BRANCH_LEAK, Ailment.MAIN_LEAK, Ailment.WEAK_SUPPLY
DOUBTED = 1.5  # standard errors


@dataclass(eq=False)
class Inflows:
    """By [stretch, tank]. Errors are standard ones, and may well all lean one way."""

    m3: Floats
    """NaN where it is not known."""
    error_m3: Floats
    is_metered: Bools
    volume_m3: Floats
    """By [edge, tank]."""
    is_level_read: Bools
    is_heard: Bools
    """Whether its valve's position was reported."""
    is_unsettled: Bools
    """By stretch alone: the main may be filling, or a fault is in doubt."""

    @property
    def is_covered(self) -> Bools:
        """While nothing can flow in, a tank's silence loses nothing, so long as it is heard before and after."""
        is_within = np.maximum.accumulate(self.is_heard) & np.maximum.accumulate(self.is_heard[::-1])[::-1]
        is_covered: Bools = np.isfinite(self.m3) & (is_within | self.is_metered)
        return is_covered


def inflows_of(
    scheme: Scheme, flows: Flows | None, telemetry: Telemetry, stretches: Stretches, found: Estimate | None
) -> Inflows:
    """With no estimate, as before a survey, only a meter can tell what came through an open valve."""
    on = np.column_stack([stretches.positions(telemetry, tank) for tank in scheme.tank_ids])
    probed = [stretches.latest(telemetry.probed_m3(tank)) for tank in scheme.tank_ids]
    is_idle = sum((stretches.positions(telemetry, pump) for pump in scheme.pump_ids), np.zeros(len(on))) == 0
    is_pumped = [bool(scheme.pumps) and tank.origin not in scheme.balancing_ids for tank in scheme.tanks]
    inflows = Inflows(
        np.where((on == 0) | np.outer(is_idle, is_pumped), 0, np.nan),
        np.zeros(on.shape),
        np.zeros(on.shape, bool),
        np.column_stack([_through(telemetry.volumes_m3(tank), stretches.edges_s) for tank in scheme.tank_ids]),
        np.isfinite(probed).T,
        np.isfinite(on),
        np.zeros(len(on), bool),
    )
    if flows and found:
        _take_estimate(scheme, flows, stretches, found, inflows)
    for index, tank in enumerate(scheme.tank_ids):
        metered_m3 = read_meter_m3(telemetry, stretches, tank, inflows.m3[:, index])
        _take_meter(inflows, index, metered_m3, is_shut=on[:, index] == 0)
    return inflows


def _through(series: Series, times_s: Floats) -> Floats:
    return np.interp(times_s, *series) if len(series.times_s) else np.zeros(len(times_s))


def _take_estimate(scheme: Scheme, flows: Flows, stretches: Stretches, found: Estimate, inflows: Inflows) -> None:
    """One day's levels tell a flow less well than all the days before, so the learned one holds until they deny it."""
    gain, gain_error, error = found.past_gains, found.past_gain_errors, found.inflow_error
    other_error = np.sqrt((error**2 - (gain_error / gain) ** 2).clip(0))
    learned_error = np.hypot(flows.errors, DAILY_ERROR) if isinstance(flows, RefinedFlows) else np.inf
    doubt = (np.abs(gain - 1) - DOUBTED * gain_error).clip(0)
    is_as_learned = np.hypot(learned_error, doubt) < gain_error
    for one in (one for one in found.diagnoses if one.ailment in _FLOW_AILMENTS):
        is_its = [one.device == tank or one.device not in scheme.tank_ids for tank in scheme.tank_ids]
        is_as_learned &= ~np.outer([one.holds(time_s) for time_s in found.edges_s[1:]], is_its)
    own = np.searchsorted(found.edges_s, stretches.middles_s) - 1
    lps = (found.inflow_lps / np.where(is_as_learned, gain, 1))[own]
    error = np.where(is_as_learned, np.hypot(np.hypot(learned_error, doubt), other_error), error)[own]
    inflows.m3 = lps * stretches.lengths_s[:, None] / 1000
    inflows.error_m3 = np.nan_to_num(inflows.m3) * error
    for index in np.flatnonzero(found.is_level_read.any(axis=0)):
        inflows.volume_m3[:, index] = np.interp(stretches.edges_s, found.edges_s, found.volume_m3[:, index])
    for interval in (one for one in found.intervals if one.on is None):
        inflows.is_unsettled |= stretches.between(interval.start_s, interval.end_s)
    is_empty = inflows.volume_m3[1:] < [EMPTY * tank.capacity_m3 for tank in scheme.tanks]
    inflows.m3[is_empty & inflows.is_level_read & (found.inflow_error[own] >= GUESSED) & (lps > 0)] = 0


def read_meter_m3(telemetry: Telemetry, stretches: Stretches, device: str, expected_m3: Floats) -> Floats:
    """By its counter, or else its flow rate. A meter that shows no flow against the estimate may be dead."""
    read_m3 = stretches.latest(telemetry.flows_lps(device)).clip(0) * stretches.lengths_s / 1000
    read_m3[(read_m3 == 0) & (expected_m3 > 0)] = np.nan
    expected_m3 = np.where(np.isnan(read_m3), expected_m3, read_m3)
    on = stretches.positions(telemetry, device)
    counted_m3 = counted(telemetry.counter_m3(device), stretches.edges_s, on, expected_m3)
    return np.where(np.isnan(counted_m3), read_m3, counted_m3)


def _take_meter(inflows: Inflows, tank: int, metered_m3: Floats, is_shut: Bools) -> None:
    m3, error_m3 = inflows.m3[:, tank], inflows.error_m3[:, tank]
    # The valve passes a little, or the meter goes on counting its last flow. Neither is credited.
    is_denied = is_shut & (m3 == 0) & (metered_m3 > 0)
    error_m3[is_denied] = GUESSED * metered_m3[is_denied]
    inflows.is_metered[:, tank] = is_taken = np.isfinite(metered_m3) & ~is_denied
    m3[is_taken], error_m3[is_taken] = metered_m3[is_taken], _METER_ERROR * metered_m3[is_taken]
