"""Splits a series into a level for each hour, a weekday effect and a residual, as known at the end of each day."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats, Ints
from planner.forecast.smoothing import TINY, blurred, day_mean, delayed, fading_mean, fading_sum, filled

_LEVEL_HALF_LIFE_DAYS = 5
_SLOW_HALF_LIFE_DAYS = 22
_EFFECT_HALF_LIFE_DAYS = 60
_SPREAD_HALF_LIFE_DAYS = 20
_PATTERN_HALF_LIFE_DAYS = 7
_CLIP_SPREADS = 3.5


@dataclass(frozen=True, eq=False)
class Week:
    kinds: Ints
    """[day, hour], running on into the forecast: the weekday, or for a holiday the weekly day of rest."""
    alike: Floats
    """[weekday, weekday]: 1 where two days share a group. The working days are one group."""

    def pick(self, by_kind: Floats, lead_days: int) -> Floats:
        """From [series, day, weekday, hour], the entry for the kind of day that comes `lead_days` later."""
        kinds = self.kinds[None, lead_days : lead_days + by_kind.shape[1], None, :]
        return np.take_along_axis(by_kind, kinds, axis=2)[:, :, 0]

    def effects(self, deviations: Floats, half_life_days: float) -> tuple[Floats, Floats]:
        """The mean deviation of each weekday, and of its group. A weekday seen little takes after its group."""
        is_kind = self._is_kind(deviations.shape[1])
        total = fading_sum(filled(deviations)[:, :, None] * is_kind, half_life_days)
        count = fading_sum(np.isfinite(deviations)[:, :, None] * is_kind, half_life_days)
        group = (self.alike @ total) / (self.alike @ count + 0.35)
        return (total + 4 * group) / (count + 4), group

    def times_seen(self, values: Floats) -> Floats:
        """How often each hour has been read so far on days of its group."""
        counts = np.cumsum(np.isfinite(values)[:, :, None] * self._is_kind(values.shape[1]), axis=1)
        return self.pick(self.alike @ counts, 0)

    def _is_kind(self, days: int) -> Floats:
        is_kind: Floats = (self.kinds[:days, None, :] == np.arange(7)[:, None]).astype(float)
        return is_kind


@dataclass(frozen=True, eq=False)
class Profile:
    """Arrays are [series, day, hour]; the effects are [series, day, weekday, hour]."""

    pattern: Floats
    """The starting pattern, scaled to the recent volume."""
    level: Floats
    slow_level: Floats
    effect: Floats
    group_effect: Floats
    plain: Floats
    """The series with its spikes clipped and the weekday effect taken out."""
    residual: Floats
    """`plain` less the level of the day before."""
    clipped: Floats
    """What the clipping took off: a burst, or the start of a lasting change."""
    spread: Floats
    """The usual size of the residual."""


def decompose(values: Floats, week: Week, pattern: Floats, pattern_days: float) -> Profile:
    """At first `pattern` counts as `pattern_days` days of history; then it fades."""
    days_seen = np.cumsum(np.isfinite(values), axis=1)
    trust = pattern_days * np.exp2(-days_seen / _PATTERN_HALF_LIFE_DAYS) + TINY
    scaled = _scaled_pattern(values, pattern)

    def levels(plain: Floats) -> tuple[Floats, Floats]:
        slow = fading_mean(plain, _SLOW_HALF_LIFE_DAYS, scaled, trust)
        return fading_mean(plain, _LEVEL_HALF_LIFE_DAYS, slow, 0.1 + trust), slow

    def effects(series: Floats, plain: Floats) -> tuple[Floats, Floats]:
        # Without the pattern, whose own errors would be put down to the first weekdays seen.
        return week.effects(series - fading_mean(plain, _LEVEL_HALF_LIFE_DAYS), _EFFECT_HALF_LIFE_DAYS)

    effect, group = effects(values, values)
    is_familiar = (days_seen > 3) & (week.times_seen(values) > 2)  # a first Sunday is not a spike
    despiked = values
    for _ in range(2):  # a spike also bends the first pass's idea of the days after it
        level = levels(despiked - week.pick(effect, 0))[0]
        expected = delayed(level + week.pick(effect, 1))
        spread = blurred(fading_mean(np.abs(despiked - expected), _SPREAD_HALF_LIFE_DAYS), 1.5)
        limit = _CLIP_SPREADS * delayed(spread)
        can_clip = (limit > TINY) & is_familiar
        despiked = np.where(can_clip, np.clip(values, expected - limit, expected + limit), values)
        effect, group = effects(despiked, despiked - week.pick(effect, 0))
    plain = despiked - week.pick(effect, 0)
    level, slow = levels(plain)
    residual = plain - delayed(level)
    spread = blurred(fading_mean(np.abs(residual), _SPREAD_HALF_LIFE_DAYS), 1) + TINY
    residual *= days_seen / (days_seen + 3)  # a young level has itself moved most of the way
    return Profile(scaled, level, slow, effect, group, plain, residual, filled(values - despiked), spread)


def _scaled_pattern(values: Floats, pattern: Floats) -> Floats:
    """One number is learned sooner than 24, so the volume follows the history before the shape does."""
    one_day = day_mean(np.abs(pattern)) + TINY
    drawn = fading_sum(day_mean(filled(values)), _PATTERN_HALF_LIFE_DAYS)
    expected = fading_sum(day_mean(np.isfinite(values) * pattern), _PATTERN_HALF_LIFE_DAYS)
    return pattern * (drawn + one_day) / (np.abs(expected) + one_day)
