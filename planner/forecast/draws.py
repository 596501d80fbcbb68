"""A tank's hourly draw, recovered from its level and its inflow."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from planner.arrays import Bools, Floats
from planner.forecast.clock import HOUR_S, clock_s

_LONGEST_STEP_S = 2.1 * HOUR_S
_SMOOTHING_S = 600
_MIN_SEEN_S = HOUR_S / 2
_EDGE_SHARE = 0.01
_SPIKE_NOISES = 5


@dataclass(frozen=True, eq=False)
class Draws:
    hour_s: Floats
    """The Unix time at which each hour of the local clock starts."""
    lps: Floats
    """Noise can take a small draw below zero. It is left there so that sums stay true."""
    is_lower_bound: Bools
    """The tank was empty for most of the hour: people wanted at least this."""


def recover_draws(
    time_s: ArrayLike, volume_m3: ArrayLike, inflow_lps: ArrayLike, capacity_m3: float, timezone: str = "UTC"
) -> Draws:
    """Draw = inflow - rise, for each whole hour that the readings cover.

    `inflow_lps[i]` is the mean from the reading before to reading i. NaN is unknown, in either array. Nothing is
    taken from the time in which the tank was empty, was being filled while full, or went unread for over two hours.
    """
    times_s, first = np.unique(np.asarray(time_s, float), return_index=True)
    volumes_m3, inflows_lps = np.asarray(volume_m3, float)[first], np.asarray(inflow_lps, float)[first]
    if np.isfinite(volumes_m3).sum() < 2:
        return Draws(np.empty(0), np.empty(0), np.empty(0, bool))
    received_m3 = np.cumsum(np.nan_to_num(inflows_lps) * np.diff(times_s, prepend=times_s[0]) / 1000)
    unknown_steps = np.cumsum(np.isnan(inflows_lps))
    kept = np.isfinite(volumes_m3)
    is_spike, noise_m3 = _spikes((received_m3 - volumes_m3)[kept], capacity_m3)
    kept[kept] = ~is_spike
    times_s, volumes_m3, received_m3 = times_s[kept], volumes_m3[kept], received_m3[kept]

    edge_m3 = _EDGE_SHARE * capacity_m3 + min(2 * noise_m3, 3 * _EDGE_SHARE * capacity_m3)
    steady_m3 = np.where(np.gradient(times_s) <= _SMOOTHING_S / 2, _running_median(volumes_m3), volumes_m3)
    is_empty = np.minimum(steady_m3[:-1], steady_m3[1:]) <= edge_m3
    may_spill = (np.maximum(steady_m3[:-1], steady_m3[1:]) >= capacity_m3 - edge_m3) & (np.diff(received_m3) > 0)
    is_known = (np.diff(times_s) <= _LONGEST_STEP_S) & (np.diff(unknown_steps[kept]) == 0) & ~may_spill

    edges_s = _hour_edges_s(times_s[0], times_s[-1], ZoneInfo(timezone))
    drawn_m3 = np.diff(received_m3 - volumes_m3)
    free_s, free_m3 = _by_hour(times_s, drawn_m3, is_known & ~is_empty, edges_s)
    known_s, known_m3 = _by_hour(times_s, drawn_m3, is_known, edges_s)
    is_bound = free_s < _MIN_SEEN_S
    lps = 1000 * np.where(is_bound, known_m3 / HOUR_S, free_m3 / np.maximum(free_s, 1))
    is_covered = known_s >= _MIN_SEEN_S
    return Draws(edges_s[:-1][is_covered], lps[is_covered], is_bound[is_covered])


def _spikes(drawn_m3: Floats, capacity_m3: float) -> tuple[Bools, float]:
    """Stray readings, and the sensor's noise. The total drawn only rises, and a running median leaves a rise alone."""
    if len(drawn_m3) < 5:
        return np.zeros(len(drawn_m3), bool), 0.0
    noise_m3 = float(np.median(np.abs(np.diff(drawn_m3, 2)))) / (0.6745 * 6**0.5)
    trend_m3 = np.median(np.diff(drawn_m3)) * np.arange(len(drawn_m3))
    # A spike on a slope shifts the median of its neighbours, and a steep slope hides it: try both ways.
    off_m3 = np.minimum(*(np.abs(values - _running_median(values)) for values in (drawn_m3, drawn_m3 - trend_m3)))
    return off_m3 > max(_SPIKE_NOISES * noise_m3, _EDGE_SHARE * capacity_m3), noise_m3


def _running_median(values: Floats) -> Floats:
    if len(values) < 5:
        return values
    return np.median(sliding_window_view(np.pad(values, 2, "reflect"), 5), axis=1)


def _hour_edges_s(from_s: float, to_s: float, zone: ZoneInfo) -> Floats:
    past_the_hour_s = clock_s(np.array([from_s]), zone)[0] % HOUR_S
    return np.arange(round(from_s + -past_the_hour_s % HOUR_S), to_s + 1, HOUR_S, dtype=float)


def _by_hour(times_s: Floats, drawn_m3: Floats, counts: Bools, edges_s: Floats) -> tuple[Floats, Floats]:
    """The seconds and the volume in each hour, from the steps that count."""
    counted_s = np.concatenate([[0], np.cumsum(np.diff(times_s) * counts)])
    total_m3 = np.concatenate([[0], np.cumsum(drawn_m3 * counts)])
    at_s = np.interp(edges_s, times_s, counted_s)
    # Averaging the readings round each edge takes out most of the noise, and what is left cancels between hours.
    reach_s = np.minimum(_SMOOTHING_S, np.minimum(at_s, counted_s[-1] - at_s))
    around_s = at_s[:, None] + reach_s[:, None] * np.linspace(-1, 1, 41)
    return np.diff(at_s), np.diff(np.interp(around_s, counted_s, total_m3).mean(axis=1))
