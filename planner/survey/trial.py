"""Reading one held state from the telemetry."""

from typing import NamedTuple

import numpy as np

from planner.flows.learned.balance import Balance
from planner.flows.learned.measurement import Measurement
from planner.flows.readings import Interval, Series, Telemetry
from planner.scheme.model import Scheme

HISTORY_S = 7200.0
"""The levels of so long before a trial show how each tank is being drawn."""


class TrialResult(NamedTuple):
    measurement: Measurement
    error: float
    """The worst over its tanks, as a share of the flow. Infinite while one is unread or the flow has not settled."""


def read_trial(scheme: Scheme, telemetry: Telemetry, intervals: list[Interval], settle_s: float) -> TrialResult:
    """Of the last of `intervals`. Its first `settle_s` are left out, or more if the meters show it still changing."""
    held = intervals[-1]
    assert held.on is not None
    meters = [telemetry.flows_lps(device).between(held.start_s, held.end_s) for device in held.on]
    steady_s = max(held.start_s + settle_s, *(_steady_from_s(meter) for meter in meters))
    is_settled = steady_s <= (held.start_s + settle_s + held.end_s) / 2
    steady_s = min(steady_s, held.end_s)
    from_s = held.start_s - HISTORY_S
    before = [one._replace(start_s=max(one.start_s, from_s)) for one in intervals[:-1] if one.end_s > from_s]
    cut = [*before, held._replace(end_s=steady_s), held._replace(start_s=steady_s)]
    [measurement] = Balance(scheme, telemetry, cut).measure(np.array([-1] * (len(cut) - 1) + [0]), [held.on])
    if not is_settled or not measurement.is_complete(scheme):
        return TrialResult(measurement, np.inf)
    # A trickle is judged against the state's mean flow, since it matters little to the plan.
    mean_lps = max(float(np.mean(list(measurement.inflow_lps.values()))), 1e-12)
    return TrialResult(
        measurement, max(measurement.error_lps[t] / max(lps, mean_lps) for t, lps in measurement.inflow_lps.items())
    )


def _steady_from_s(meter: Series) -> float:
    """The cut that leaves the most precise mean (the marginal standard error rule), unless it gains little."""
    if len(meter.values) < 8:
        return -np.inf
    backwards = (meter.values - meter.values[-1])[::-1]
    counts = np.arange(1, len(backwards) + 1)
    variance = np.cumsum(backwards**2) / counts - (np.cumsum(backwards) / counts) ** 2
    floor = (0.005 * np.median(meter.values)) ** 2
    scores = ((variance + floor) / counts)[::-1][: len(counts) * 3 // 4]
    return float(meter.times_s[np.argmax(scores <= 1.2 * scores.min())])
