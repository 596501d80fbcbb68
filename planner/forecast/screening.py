"""Readings that no demand explains: a logger's error codes, and a meter that drops to zero."""

import numpy as np

from planner.arrays import Floats
from planner.forecast.smoothing import filled, known_median

_ABSURD_PEAKS = 6


def screened(values: Floats) -> Floats:
    """[series, day, hour] with such readings made gaps. Milder spikes are left for the profile to clip."""
    usual, lately = (filled(known_median(np.abs(days), axis=1))[:, None] for days in (values, values[:, -5:]))
    peak = np.maximum(_peak(usual), _peak(lately) * (np.isfinite(values[:, -5:]).sum(axis=(1, 2)) > 72)[:, None, None])
    absurd = (np.abs(values) > _ABSURD_PEAKS * peak) & (peak > 0)
    is_zero = values == 0
    is_rare = is_zero.sum(axis=(1, 2), keepdims=True) < 0.1 * np.isfinite(values).sum(axis=(1, 2), keepdims=True)
    never_idle = np.minimum(usual, lately).min(axis=-1, keepdims=True) > 0.15 * peak
    return np.where(absurd | (is_zero & is_rare & never_idle), np.nan, values)


def _peak(day: Floats) -> Floats:
    peak: Floats = day.max(axis=-1, keepdims=True)
    return peak
