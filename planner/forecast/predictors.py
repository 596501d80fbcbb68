"""Corrections to the profile's forecast. The regression learns how much of each one a series needs."""

from collections.abc import Iterator

import numpy as np

from planner.arrays import Floats
from planner.forecast.profile import Profile, Week
from planner.forecast.smoothing import DAY_H, blurred, day_mean, delayed, fading_mean, fading_sum, filled

Predictor = tuple[float, Floats]
"""The weight to give it before anything is learned, and its values, which broadcast to [series, day, hour]."""

_HOURS_AHEAD = np.arange(DAY_H)


class Predictors:
    def __init__(self, profile: Profile, week: Week, weather: Floats) -> None:
        """`weather` is [variable, day, hour], running on into the forecast."""
        self._profile, self._week = profile, week
        self._residual = filled(profile.residual)
        self._size = day_mean(profile.spread)
        self._recent_effect, self._recent_group = week.effects(profile.residual, 6)
        self._fast_level = fading_mean(profile.plain, 2, profile.level, 0.1)
        self._weather = weather

    def at_lead(self, lead_days: int) -> list[Predictor]:
        error = filled(self._profile.plain - delayed(self._profile.level, lead_days))
        return [
            *self._levels(lead_days, error),
            *self._weekdays(lead_days),
            *self._last_day(lead_days, error),
            *self._neighbours(),
            *self._weather_changes(lead_days),
        ]

    def _levels(self, lead_days: int, error: Floats) -> Iterator[Predictor]:
        profile = self._profile
        to_slow = profile.slow_level - profile.level
        detail = to_slow - blurred(to_slow, 2)
        yield 0.1, to_slow
        yield 0.35, detail
        yield 0.0, day_mean(to_slow)
        yield 0.1, day_mean(self._fast_level - profile.level)
        yield 0.0, profile.pattern - profile.level
        yield 0.0, blurred(profile.level, 0.8) - profile.level
        yield 0.0, profile.spread * fading_mean(np.sign(profile.residual), 14)
        # How far the fine shape of the day has lately tended to return to the old one.
        earlier = delayed(detail, lead_days, 0)
        agreement, power = (fading_sum(day_mean(earlier * other), 10) for other in (error, earlier))
        yield 0.2, detail * agreement / (power + 0.3 * self._size**2)

    def _weekdays(self, lead_days: int) -> Iterator[Predictor]:
        effect = self._week.pick(self._profile.effect, lead_days)
        yield 0.0, effect
        yield 0.0, blurred(effect, 1.2) - effect
        yield -0.1, self._week.pick(self._profile.group_effect, lead_days) - effect
        yield 0.15, self._week.pick(self._recent_group, lead_days)
        yield 0.0, self._week.pick(self._recent_effect, lead_days)

    def _last_day(self, lead_days: int, error: Floats) -> Iterator[Predictor]:
        residual, fade = self._residual, 1 / lead_days
        yield 0.2 * (lead_days == 1), residual[..., -1:] * np.exp(-_HOURS_AHEAD / 1.5)
        yield 0.2 * fade, day_mean(residual[..., -8:]) * np.exp(-_HOURS_AHEAD / 24)
        yield 0.0, day_mean(residual[..., -8:]) * (self._profile.spread / self._size - 1)
        yield 0.1 * fade, blurred(residual, 1.5)
        yield 0.2 * fade, day_mean(self._profile.clipped[..., -3:]) * np.exp(-_HOURS_AHEAD / 12)
        yield 0.1 * fade, np.median(self._profile.clipped, axis=-1, keepdims=True)
        yield 0.5, self._carry_over(lead_days, error)

    def _carry_over(self, lead_days: int, error: Floats) -> Floats:
        """A ridge regression, for each hour ahead, on the residuals of five parts of the last day."""
        parts = np.concatenate([day_mean(part) for part in np.split(self._residual, [8, 16, 21, 23], axis=-1)], axis=-1)
        size = np.maximum(self._size, day_mean(np.abs(error)) / 3)
        earlier = delayed(parts, lead_days, 0)
        size = np.maximum(size, day_mean(np.abs(earlier)) / 3)
        earlier = (earlier / size)[..., None]
        gram = fading_sum(earlier * earlier.swapaxes(-1, -2), 60) + 15 * np.eye(parts.shape[-1])
        moments = fading_sum(earlier * (blurred(error, 0.6) / size)[:, :, None], 60)
        carried: Floats = (np.linalg.solve(gram, parts[..., None]) * moments).sum(axis=2)
        return carried

    def _neighbours(self) -> Iterator[Predictor]:
        """What the other series did yesterday: weather and local events reach them all."""
        scores = np.clip(self._residual / self._size, -4, 4)
        others = (scores.sum(axis=0) - scores) / max(len(scores) - 1, 1)
        yield 0.0, blurred(others, 2) * self._profile.spread
        yield 0.0, day_mean(others) * self._profile.spread

    def _weather_changes(self, lead_days: int) -> Iterator[Predictor]:
        """The level already holds the recent weather, so only a change from it counts."""
        days = self._residual.shape[1]
        recent = fading_mean(self._weather[:, :days], 5)
        for change in filled(self._weather[:, lead_days : lead_days + days] - recent):
            change = change / (change.std() or 1)
            yield 0.0, change * self._profile.spread
            yield 0.0, day_mean(change) * self._profile.spread
