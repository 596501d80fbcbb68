"""From each tank's past draws to what the planner needs: the draws to come, and a reserve."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime
from zoneinfo import ZoneInfo

import numpy as np

from planner.arrays import Bools, Floats
from planner.forecast.calendar import calendar_for
from planner.forecast.clock import HOUR_S, binned, clock_hour, clock_s
from planner.forecast.cuts import cut_draw_m3
from planner.forecast.draws import Draws
from planner.forecast.model import MAX_HISTORY_H, forecast
from planner.forecast.reserve import M3_PER_LPS_HOUR, daily_errors_m3, reserves_m3
from planner.forecast.smoothing import DAY_H, known_median
from planner.scheme.horizon import Horizon, horizon_between, nominal_day
from planner.scheme.model import Scheme, Tank
from userfiles.errors import InputError

_MAX_OF_RANGE = 0.4
_UNSUPPLIED_MARGIN = 1.1


@dataclass(frozen=True)
class DemandSettings:
    service_level: float = 0.95
    """The share of days on which the reserve is to be enough."""
    cover_hours: int = 6
    """How long an unforeseen draw may go on before a new plan makes it good."""
    holidays: str | None = None
    """A country ("IN"), a region ("IN-KA") or "none". By default, the country of the time zone."""
    extra_holidays: tuple[date, ...] = ()

    def __post_init__(self) -> None:
        if not 0.5 <= self.service_level < 1:
            raise InputError("service_level", f"{self.service_level} will not do", "Give 0.5 or more, and below 1.")
        if not 1 <= self.cover_hours <= DAY_H:
            raise InputError("cover_hours", f"{self.cover_hours} will not do", "Give a whole number from 1 to 24.")
        calendar_for(None, self.holidays)


@dataclass(frozen=True, eq=False)
class Weather:
    hour_s: Floats
    """Unix times, past and to come."""
    values: Floats
    """[hour, variable]: temperature, rain or anything else, in any unit."""


@dataclass(frozen=True, eq=False)
class DemandForecast:
    scheme: Scheme
    """Each tank's demand and pattern are the first 24 hours' forecast, and its `min_level` holds its reserve."""
    horizon: Horizon
    reserve_m3: dict[str, float]
    """What the service level asks for. `min_level` may hold less, to leave the tank a working range."""
    daily_errors_m3: Floats
    """[tank, past day], for `error_covariance` and `margin_curve`."""


def forecast_demand(
    scheme: Scheme,
    draws: Mapping[str, Draws],
    start: datetime,
    end: datetime,
    settings: DemandSettings | None = None,
    weather: Weather | None = None,
    cut_s: int = 0,
    low_level: float = 0,
) -> DemandForecast:
    """A tank with no draws keeps the scheme's pattern. Draws from `start` on are ignored.

    A balancing reservoir gets no demand and no reserve: what leaves it is the inflow of other tanks. Each village's
    `min_level` is also to hold its draw through a power cut of `cut_s`, and all that above `low_level`, up to
    three times that.
    """
    settings, zone = settings or DemandSettings(), ZoneInfo(scheme.timezone)
    start_hour, end_hour = clock_hour(np.array([start.timestamp(), end.timestamp()]), zone).tolist()
    patterns = np.diff(nominal_day(scheme).drawn_m3(HOUR_S * np.arange(DAY_H + 1.0)), axis=0).T / M3_PER_LPS_HOUR
    past = [None if tank.is_balancing else draws.get(tank.id) for tank in scheme.tanks]
    history, origin = _history(past, patterns, start_hour, zone)
    has_outlet = np.array([scheme.outlet_of(tank) is not None for tank in scheme.tank_ids], bool)
    is_shut = (patterns <= 1e-9) & has_outlet[:, None]
    history = _within_hours(history, origin, is_shut)
    hours = max(end_hour + 2, start_hour + DAY_H) - origin  # with room for the clocks to go back
    conditions = None
    if weather is not None:
        index = clock_hour(weather.hour_s, zone) - origin + history.shape[1]
        conditions = np.array([binned(index, values, history.shape[1] + hours) for values in weather.values.T])
    calendar = calendar_for(scheme.timezone, settings.holidays, settings.extra_holidays)
    made = forecast(history, origin, hours, calendar, patterns, conditions)
    lps = np.maximum(made.values, 0) * ~is_shut[:, (origin + np.arange(hours)) % DAY_H]

    first_day = lps[:, start_hour - origin :][:, :DAY_H]
    by_clock = np.roll(first_day, start_hour, axis=1)
    is_known = np.isfinite(history).sum(axis=1) > 0
    tanks = [_with_day(tank, by_clock[i], patterns[i]) if is_known[i] else tank for i, tank in enumerate(scheme.tanks)]
    is_tracked = np.array([tank.pattern is not None and not tank.is_balancing for tank in tanks])
    reserves = is_tracked * reserves_m3(made.errors, first_day, settings.service_level, settings.cover_hours)
    expected = replace(scheme, tanks=tuple(tanks))
    floors_m3 = reserves + is_tracked * cut_draw_m3(nominal_day(expected), cut_s)
    # A tank that is small for its demand needs its working range more than that.
    low_m3 = is_tracked * low_level * np.array([tank.capacity_m3 for tank in tanks])
    expected = _with_reserves(expected, np.maximum(floors_m3, np.minimum(floors_m3 + low_m3, 3 * low_m3)))

    horizon = horizon_between(scheme, start, end)
    if is_known.any():
        horizon = horizon.cut_at(np.arange(-horizon.start_clock_s % HOUR_S, horizon.length_s, HOUR_S, dtype=float))
        hour = clock_hour(int(start.timestamp()) + (horizon.edges_s[:-1] + horizon.edges_s[1:]) / 2, zone)
        hourly = np.where(is_tracked, lps.T[np.maximum(hour - origin, 0)], first_day.mean(axis=1))
        reshaped = _reshaped(horizon.draw_lps, patterns.T[hour % DAY_H], hourly)
        horizon = replace(horizon, draw_lps=np.where(is_known, reshaped, horizon.draw_lps))
    reserve_m3 = dict(zip(scheme.tank_ids, reserves.tolist(), strict=True))
    return DemandForecast(expected, horizon, reserve_m3, daily_errors_m3(made.errors))


def _history(draws: list[Draws | None], patterns: Floats, start_hour: int, zone: ZoneInfo) -> tuple[Floats, int]:
    """[tank, clock hour], and the hour after its last. That is where the readings end, unless they are stale."""
    history = np.full((len(draws), MAX_HISTORY_H), np.nan)
    for tank, past in enumerate(draws):
        if past is None:
            continue
        index = (clock_s(np.asarray(past.hour_s, float), zone) / HOUR_S).round().astype(np.intp)
        index += MAX_HISTORY_H - start_hour
        is_bound = np.asarray(past.is_lower_bound, bool)
        free, bound = (
            binned(index, np.where(kept, past.lps, np.nan), MAX_HISTORY_H).reshape(-1, DAY_H)
            for kept in (~is_bound, is_bound)
        )
        usual = known_median(free[-28:], axis=0)
        usual = np.where(np.isnan(usual), np.roll(patterns[tank], -start_hour), usual)
        # What an empty tank gave says nothing of the demand, unless even that was more than usual.
        history[tank] = np.where(np.isnan(free) & (bound > usual), bound, free).ravel()
    seen = np.flatnonzero(np.isfinite(history).any(axis=0))
    if not len(seen):
        return history[:, :0], start_hour
    unread_h = int(MAX_HISTORY_H - 1 - seen[-1])
    unread_h = unread_h if unread_h < DAY_H else 0
    return history[:, seen[0] : MAX_HISTORY_H - unread_h], start_hour - unread_h


def _within_hours(history: Floats, origin: int, is_shut: Bools) -> Floats:
    """Moves what was drawn while an outlet should have been shut, as after a late turn, to the nearest of its hours.

    `is_shut` is by [tank, hour of the day].
    """
    hours = np.arange(history.shape[1])
    for tank in np.flatnonzero(is_shut.any(axis=1) & ~is_shut.all(axis=1)):
        away = (np.flatnonzero(~is_shut[tank]) - np.arange(DAY_H)[:, None] + DAY_H // 2) % DAY_H - DAY_H // 2
        shifts = away[np.arange(DAY_H), np.abs(away).argmin(axis=1)][(origin - len(hours) + hours) % DAY_H]
        is_moved = (shifts != 0) & np.isfinite(history[tank])
        is_kept = is_moved & (hours + shifts >= 0) & (hours + shifts < len(hours))
        history[tank] += np.bincount((hours + shifts)[is_kept], history[tank, is_kept], len(hours))
        history[tank, is_moved] = 0
    return history


def _reshaped(nominal_lps: Floats, nominal_hour_lps: Floats, hour_lps: Floats) -> Floats:
    """The forecast for each hour, spread within it as the scheme's pattern is."""
    is_drawn = nominal_hour_lps > 1e-9
    return hour_lps * np.where(is_drawn, nominal_lps / np.where(is_drawn, nominal_hour_lps, 1), 1)


def _with_day(tank: Tank, day_lps: Floats, nominal_day_lps: Floats) -> Tank:
    tank = replace(tank, daily_demand_m3=float(day_lps.sum() * M3_PER_LPS_HOUR))
    if tank.pattern is None or not day_lps.any():
        return tank
    steps = math.lcm(len(tank.pattern), DAY_H)
    nominal = np.repeat(tank.pattern, steps // len(tank.pattern)).reshape(DAY_H, -1)
    nominal = nominal * nominal_day_lps.mean() / (nominal.mean() or 1)
    return replace(tank, pattern=tuple(_reshaped(nominal, nominal_day_lps[:, None], day_lps[:, None]).ravel().tolist()))


def _with_reserves(scheme: Scheme, reserves: Floats) -> Scheme:
    """Raises each tank's `min_level` to hold its reserve. The water below the scheme's own counts towards that."""
    tanks, unsupplied = [], _unsupplied_draw_m3(nominal_day(scheme))
    for tank, reserve_m3, unsupplied_m3 in zip(scheme.tanks, reserves, unsupplied, strict=True):
        low_m3, high_m3 = scheme.working_range_m3(tank)
        # A reserve that left too little to last between supply windows would itself cause rationing.
        limit_m3 = min(low_m3 + _MAX_OF_RANGE * (high_m3 - low_m3), high_m3 - _UNSUPPLIED_MARGIN * unsupplied_m3)
        min_m3 = min(reserve_m3, limit_m3)
        tanks.append(replace(tank, min_level=float(min_m3 / tank.capacity_m3)) if min_m3 > low_m3 else tank)
    return replace(scheme, tanks=tuple(tanks))


def _unsupplied_draw_m3(day: Horizon) -> Floats:
    """For each tank, the most that is drawn in one stretch with no supply."""
    by_period = np.diff(day.drawn_m3(day.edges_s), axis=0)
    stretch_m3 = max_m3 = np.zeros(by_period.shape[1])
    for period in [*range(len(by_period))] * 2:  # twice round, for a stretch across midnight
        stretch_m3 = (stretch_m3 + by_period[period]) * (not day.may_supply[period])
        max_m3 = np.maximum(max_m3, stretch_m3)
    return max_m3
