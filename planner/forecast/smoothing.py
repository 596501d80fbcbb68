"""Running statistics over arrays whose axes are [series, day, ..., hour]. NaN is a gap. None looks at a later day."""

from functools import cache

import numpy as np

from planner.arrays import Floats

DAY_H = 24
TINY = 1e-9


def fading_sum(values: Floats, half_life_days: float) -> Floats:
    """S[d] = sum over i <= d of values[i] / 2^((d - i) / half-life). Good for up to 900 half-lives."""
    growth = np.exp2(np.arange(values.shape[1]) / half_life_days).reshape(-1, *[1] * (values.ndim - 2))
    total: Floats = np.cumsum(values * growth, axis=1) / growth
    return total


def fading_mean(
    values: Floats, half_life_days: float, guess: Floats | float = 0, weight: Floats | float = TINY
) -> Floats:
    """The mean so far, with `guess` counting as `weight` days."""
    count = fading_sum(np.isfinite(values).astype(float), half_life_days)
    return (fading_sum(filled(values), half_life_days) + weight * guess) / (count + weight)


def filled(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0)


def delayed(values: Floats, days: int = 1, before: float = np.nan) -> Floats:
    """Each day holds what stood `days` earlier."""
    moved = np.full_like(values, before)
    moved[:, days:] = values[:, :-days]
    return moved


def day_mean(values: Floats) -> Floats:
    mean: Floats = values.mean(axis=-1, keepdims=True)
    return mean


def known_mean(values: Floats, axis: int | tuple[int, ...]) -> Floats:
    """NaN, with no warning, where nothing is known."""
    count = np.isfinite(values).sum(axis=axis)
    return np.where(count > 0, filled(values).sum(axis=axis) / np.maximum(count, 1), np.nan)


def known_median(values: Floats, axis: int) -> Floats:
    """NaN, with no warning, where nothing is known."""
    ordered = np.sort(values, axis=axis)
    count = np.isfinite(values).sum(axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, index, axis) for index in (np.maximum(count - 1, 0) // 2, count // 2))
    return np.squeeze((low + high) / 2, axis)


def blurred(values: Floats, width_h: float) -> Floats:
    """Averaged with the neighbouring hours, round the clock."""
    return values @ _kernel(width_h)


@cache
def _kernel(width_h: float) -> Floats:
    apart_h = np.abs(np.arange(DAY_H)[:, None] - np.arange(DAY_H))
    weights = np.exp(-0.5 * (np.minimum(apart_h, DAY_H - apart_h) / width_h) ** 2)
    kernel: Floats = weights / weights.sum(axis=0)
    return kernel
