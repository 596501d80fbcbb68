"""The hourly forecast of a set of series."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats
from planner.forecast.calendar import Calendar
from planner.forecast.predictors import Predictors
from planner.forecast.profile import Profile, Week, decompose
from planner.forecast.regression import predict_walk_forward
from planner.forecast.smoothing import DAY_H, day_mean, fading_mean, filled, known_mean, known_median

MAX_HISTORY_H = 2 * 364 * DAY_H
_MAX_LEAD_DAYS = 10
_ABSURD_PEAKS = 6
_MIN_SPREAD = 1e-4
_POOL_SERIES = 24  # bounds the memory; a larger pool teaches little more
_PATTERN_DAYS = 3.0
_OWN_PATTERN_HALF_LIFE_DAYS = 180


@dataclass(frozen=True, eq=False)
class Forecast:
    values: Floats
    """[series, hour ahead]. NaN for a series with neither history nor a pattern."""
    errors: Floats
    """[series, past day, hour ahead]: actual less forecast, for a forecast made at this time on each past day.

    Only the screening of absurd readings and the spotting of unlisted holidays have any hindsight.
    """


def forecast(
    history: Floats,
    origin_hour: int,
    hours: int,
    calendar: Calendar,
    patterns: Floats | None = None,
    weather: Floats | None = None,
) -> Forecast:
    """Forecast `hours` clock hours from `origin_hour`, which counts clock hours since 1970.

    `history` is [series, hour] and ends just before the origin; NaN is a gap. `patterns` is [series, hour of the day]:
    what to expect with no history. `weather` is [variable, hour] and runs from the history's start.
    """
    # A "day" here is 24 hours that end at the origin's time of day, so every past day is a backtest of this forecast.
    days = 7 * max(-(-min(history.shape[1], MAX_HISTORY_H) // (7 * DAY_H)), 1) + 1
    lead_days = -(-hours // DAY_H)
    first_hour, skipped_h = origin_hour - days * DAY_H, history.shape[1] - days * DAY_H
    actual = _days(history, skipped_h, days)
    values = _screened(actual)
    conditions = _days(np.empty((0, 0)) if weather is None else weather, skipped_h, days + lead_days)
    week = calendar.week(values.reshape(len(values), -1), first_hour, days + lead_days)
    usual = _usual_day(values) if patterns is None else np.roll(patterns, -origin_hour, axis=1)

    ahead, errors = np.full((len(values), lead_days, DAY_H), np.nan), np.full_like(actual[:, 1:], np.nan)
    live = np.flatnonzero(np.isfinite(usual[:, 0]))
    for pool in np.array_split(live, -(-len(live) // _POOL_SERIES)) if len(live) else ():
        unit = np.fmax(known_mean(np.abs(values[pool]), (1, 2)), np.abs(usual[pool]).mean(axis=1))
        unit = np.where(unit > 0, unit, 1)[:, None, None]
        pattern = usual[pool][:, None] / unit
        if patterns is None:  # the usual day knows the future, so it may only fill hours not yet seen
            pattern = fading_mean(values[pool] / unit, _OWN_PATTERN_HALF_LIFE_DAYS, pattern)
        profile = decompose(values[pool] / unit, week, pattern, 0 if patterns is None else _PATTERN_DAYS)
        future, backtest = _forecast_pool(values[pool] / unit, profile, week, conditions, lead_days)
        ahead[pool] = future * unit
        errors[pool] = actual[pool, 1:] - backtest * unit
    floor = np.minimum(filled(values).min(axis=(1, 2)), 0)[:, None]
    return Forecast(np.maximum(ahead.reshape(len(values), -1)[:, :hours], floor), errors)


def _forecast_pool(
    values: Floats, profile: Profile, week: Week, weather: Floats, lead_days: int
) -> tuple[Floats, Floats]:
    """The days ahead, and the day-ahead forecast of each past day but the first."""
    predictors = Predictors(profile, week, weather)
    by_lead = [_at_lead(values, profile, week, predictors, lead + 1) for lead in range(min(lead_days, _MAX_LEAD_DAYS))]
    future = np.stack([made[:, -1] for made in by_lead], axis=1)
    # Further on, the last week of these repeats, but for its holidays.
    effects = profile.effect[:, -1][:, week.kinds[values.shape[1] :], np.arange(DAY_H)]
    days = np.arange(lead_days)
    like = np.where(days < _MAX_LEAD_DAYS, days, _MAX_LEAD_DAYS - 7 + (days - _MAX_LEAD_DAYS) % 7)
    return future[:, like] + effects - effects[:, like], by_lead[0][:, :-1]


def _at_lead(values: Floats, profile: Profile, week: Week, predictors: Predictors, lead_days: int) -> Floats:
    """[series, day, hour]: the forecast made at the end of each day for `lead_days` later."""
    base = profile.level + week.pick(profile.effect, lead_days)
    target = np.full_like(values, np.nan)
    target[:, :-lead_days] = values[:, lead_days:] - base[:, :-lead_days]
    target[np.cumsum(np.isfinite(values), axis=1) < 2] = np.nan
    size = day_mean(profile.spread) + _MIN_SPREAD
    defaults, columns = zip(*predictors.at_lead(lead_days), strict=True)
    stacked = np.moveaxis(np.stack([np.broadcast_to(column / size, base.shape) for column in columns]), 0, -1)
    return base + size * predict_walk_forward(stacked, np.array(defaults), target / size, lead_days)


def _days(hourly: Floats, skipped_h: int, days: int) -> Floats:
    """[row, day, hour] from the hour `skipped_h` on, with gaps where `hourly` does not reach."""
    kept = hourly[:, max(skipped_h, 0) : skipped_h + days * DAY_H]
    padded = np.full((len(hourly), days * DAY_H), np.nan)
    padded[:, max(-skipped_h, 0) :][:, : kept.shape[1]] = kept
    return padded.reshape(len(hourly), days, DAY_H)


def _screened(values: Floats) -> Floats:
    """[series, day, hour] with gaps for a logger's error codes, and for a meter that drops to zero.

    Milder spikes are left for the profile to clip.
    """
    usual, lately = (filled(known_median(np.abs(days), axis=1))[:, None] for days in (values, values[:, -5:]))
    is_read_lately = np.isfinite(values[:, -5:]).sum(axis=(1, 2), keepdims=True) > 72
    peak = np.maximum(usual, lately * is_read_lately).max(axis=-1, keepdims=True)
    absurd = (np.abs(values) > _ABSURD_PEAKS * peak) & (peak > 0)
    is_zero = values == 0
    is_rare = is_zero.sum(axis=(1, 2), keepdims=True) < 0.1 * np.isfinite(values).sum(axis=(1, 2), keepdims=True)
    never_idle = np.minimum(usual, lately).min(axis=-1, keepdims=True) > 0.15 * peak
    return np.where(absurd | (is_zero & is_rare & never_idle), np.nan, values)


def _usual_day(values: Floats) -> Floats:
    """[series, hour]: the median day, with hours that were never seen filled from their neighbours."""
    usual, hours = known_median(values, axis=1), np.arange(DAY_H)
    for day in usual:
        if (seen := np.isfinite(day)).any():
            day[:] = np.interp(hours, hours[seen], day[seen], period=DAY_H)
    return usual
