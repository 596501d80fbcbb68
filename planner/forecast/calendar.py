"""Which days are working days: from the weekday, public holidays, the user's list, and the history itself."""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import cache
from importlib.resources import files

import holidays
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from planner.arrays import Bools, Floats
from planner.forecast.profile import Week
from planner.forecast.smoothing import DAY_H, TINY, filled, known_mean, known_median
from userfiles.errors import InputError, suggest

NO_HOLIDAYS = "none"
_EPOCH = date(1970, 1, 1)
_NEARBY_DAYS = 10
_MAX_SERIES = 48
_MIN_WORKING_DAYS = 20
_MIN_MATCHES = 4


@dataclass(frozen=True, eq=False)
class Calendar:
    public: Container[date] | None = None
    """None when the country is not known."""
    extra: frozenset[date] = frozenset()
    weekend: tuple[int, ...] = (5, 6)
    """Monday is 0. A holiday is taken to be like the last of these."""

    def week(self, history: Floats, first_hour: int, days: int) -> Week:
        """The kinds of `days` days of 24 hours from `first_hour`, where `history` ([series, hour]) also starts."""
        dates, working, was_rest = self._classify(history, first_hour, days)
        weekdays = np.array([day.weekday() for day in dates])
        is_holiday = self._listed(dates) | (working & _recurring(dates, was_rest))
        kinds = np.repeat(np.where(is_holiday, self.weekend[-1], weekdays), DAY_H)[first_hour % DAY_H :]
        group = np.array([weekday if weekday in self.weekend else -1 for weekday in range(7)])
        return Week(kinds[: days * DAY_H].reshape(days, DAY_H), (group[:, None] == group).astype(float))

    def likely_country(self, history: Floats, first_hour: int) -> str | None:
        """The country whose public holidays are the weekdays that looked like days of rest, if one fits well."""
        _, _, was_rest = self._classify(history, first_hour, -(-history.shape[1] // DAY_H))
        found = {day for day, is_rest in was_rest.items() if is_rest}
        if len(found) < _MIN_MATCHES:
            return None
        fits = {}
        for country in sorted(_regions()):
            public = holidays.country_holidays(country, years={day.year for day in was_rest})
            listed = set(public) & set(was_rest)
            if len(listed & found) >= _MIN_MATCHES and tuple(sorted(public.weekend)) == self.weekend:
                fits[country] = len(listed & found) / len(listed | found)
        return max((country for country in fits if fits[country] > 0.6), key=fits.__getitem__, default=None)

    def _listed(self, dates: list[date]) -> Bools:
        return np.array([day in self.extra or (self.public is not None and day in self.public) for day in dates])

    def _classify(self, history: Floats, first_hour: int, days: int) -> tuple[list[date], Bools, dict[date, bool]]:
        """The dates, which of them are working days, and whether each of those looked like a day of rest."""
        first_day, lead_in_h = divmod(first_hour, DAY_H)
        dates = [_EPOCH + timedelta(days=first_day + day) for day in range(days + 1)]
        weekdays = np.array([day.weekday() for day in dates])
        working = ~np.isin(weekdays, self.weekend) & ~self._listed(dates)
        padding = ((0, 0), (lead_in_h, len(dates) * DAY_H - lead_in_h - history.shape[1]))
        by_date = np.pad(history[:_MAX_SERIES], padding, constant_values=np.nan).reshape(-1, len(dates), DAY_H)
        if working.sum() < _MIN_WORKING_DAYS:
            return dates, working, {}
        likeness = _likeness_to_rest(by_date, working, weekdays == self.weekend[-1])
        classified = np.flatnonzero(working & np.isfinite(likeness))
        if len(classified) < _MIN_WORKING_DAYS or np.median(np.abs(likeness[classified])) > 0.12:
            return dates, working, {}  # the two kinds of day are too alike to tell apart
        return dates, working, {dates[index]: likeness[index] > 0.6 for index in classified}


def calendar_for(timezone: str | None, region: str | None = None, extra: Iterable[date] = ()) -> Calendar:
    """`region` is a country ("IN"), a part of one ("IN-KA"), "none", or None for the country of the time zone."""
    if region is None:
        region = _zone_countries().get(timezone or "")
        if region is None or region not in _regions():
            return Calendar(None, frozenset(extra))
    if region.casefold() == NO_HOLIDAYS:
        return Calendar(frozenset(), frozenset(extra))
    public = _public_holidays(region)
    return Calendar(public, frozenset(extra), tuple(sorted(public.weekend)))


@cache
def _public_holidays(region: str) -> holidays.HolidayBase:
    country, _, part = region.strip().upper().partition("-")
    if country not in _regions():
        remedy = f'Give a two-letter country code such as "IN", a region such as "IN-KA", or "{NO_HOLIDAYS}".'
        raise InputError("holidays", f'no holidays are known for "{region}"', remedy)
    try:
        return holidays.country_holidays(country, subdiv=part or None)
    except NotImplementedError:
        known = [f"{country}-{name}" for name in holidays.country_holidays(country).subdivisions]
        raise InputError("holidays", f'{country} has no region "{part}"', suggest(region, [country, *known])) from None


@cache
def _regions() -> frozenset[str]:
    return frozenset(holidays.registry.EntityLoader.get_country_codes())


@cache
def _zone_countries() -> dict[str, str]:
    folder = files("tzdata.zoneinfo")
    rows = [line.split("\t") for line in folder.joinpath("zone.tab").read_text("utf-8").splitlines()]
    countries = {row[2]: row[0] for row in rows if not row[0].startswith("#")}
    links = [line.split() for line in folder.joinpath("tzdata.zi").read_text("utf-8").splitlines() if line[:2] == "L "]
    # Old names such as Asia/Calcutta. Those with no slash, such as CET, span many countries.
    return {old: countries[new] for _, new, old in links if new in countries and "/" in old} | countries


def _likeness_to_rest(by_date: Floats, working: Bools, resting: Bools) -> Floats:
    """For each date, 0 if its shape is that of the working days nearby, and 1 if that of a day of rest."""
    shape = by_date - known_mean(by_date, 2)[..., None]
    work = np.pad(
        np.where(working[:, None], shape, np.nan), ((0, 0), (_NEARBY_DAYS,) * 2, (0, 0)), constant_values=np.nan
    )
    departure = shape - known_median(sliding_window_view(work, 2 * _NEARBY_DAYS + 1, axis=1), axis=3)
    contrast = filled(known_median(departure[:, resting], axis=1))[:, None]
    noise = known_mean(np.where(working[:, None], np.abs(departure), np.nan), (1, 2))[:, None, None]
    weight = filled(contrast / (noise**2 + TINY * np.abs(contrast).max(axis=2, keepdims=True) ** 2 + TINY**3))
    evidence = (np.isfinite(departure) * contrast * weight).sum(axis=(0, 2))
    likeness = (filled(departure) * weight).sum(axis=(0, 2)) / (evidence + TINY)
    return np.where(evidence > 0.5 * evidence.max(), likeness, np.nan)


def _recurring(dates: list[date], was_rest: dict[date, bool]) -> Bools:
    """Days that looked like days of rest, and the same dates in later years, until one looks otherwise."""
    latest: dict[tuple[int, int], bool] = {}
    found = []
    for day in dates:
        if day in was_rest:
            latest[day.month, day.day] = was_rest[day]
        found.append(latest.get((day.month, day.day), False))
    return np.array(found)
