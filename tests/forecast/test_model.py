from datetime import date, timedelta

import numpy as np
import pytest

from planner.forecast.calendar import Calendar, calendar_for
from planner.forecast.model import forecast

MONDAY = date(2026, 1, 5)
WORKDAY = 10 + 4 * np.sin(np.arange(24) / 24 * 2 * np.pi)
WEEKEND = 9 + 4 * np.cos(np.arange(24) / 24 * 2 * np.pi)


def hour_of(day):
    return (day - date(1970, 1, 1)).days * 24


def town(days, noise=0.2, series=1, off=()):
    """From MONDAY on."""
    dates = [MONDAY + timedelta(days=day) for day in range(days)]
    clean = np.concatenate([WEEKEND if day.weekday() > 4 or day in off else WORKDAY for day in dates])
    return clean + noise * np.random.default_rng(0).standard_normal((series, len(clean)))


def ahead(history, hours=24, calendar=None):
    return forecast(history, hour_of(MONDAY) + history.shape[1], hours, calendar or Calendar())


@pytest.mark.parametrize("known_h", [56 * 24, 58 * 24 + 13])
def test_three_weeks_ahead_follow_the_weekdays_from_any_hour(known_h):
    made = ahead(town(84)[:, :known_h], 504).values
    assert np.abs(made - town(84, noise=0)[:, known_h:][:, :504]).mean() < 0.2


def test_a_listed_holiday_is_like_a_sunday():
    made = ahead(town(56), calendar=Calendar(extra=frozenset([MONDAY + timedelta(days=56)])))
    assert np.abs(made.values - WEEKEND).mean() < 0.3


def test_an_unlisted_holiday_is_remembered_a_year_later():
    feast = date(2026, 3, 10)
    history = town((feast.replace(year=2027) - MONDAY).days, off=[feast])
    first, second = ahead(history, 48).values.reshape(2, 24)
    assert np.abs(first - WEEKEND).mean() < 0.3
    assert np.abs(second - WORKDAY).mean() < 0.3


def test_the_country_is_recognised_from_its_days_off():
    calendar, first_hour = Calendar(), hour_of(MONDAY)
    assert calendar.likely_country(town(600, off=calendar_for(None, "JP").public), first_hour) == "JP"
    assert calendar.likely_country(town(600), first_hour) is None
    odd_days = [MONDAY + timedelta(days=day) for day in range(9, 600, 43)]
    assert calendar.likely_country(town(600, off=odd_days), first_hour) is None


def test_holidays_come_from_the_zone_or_the_region():
    assert date(2026, 1, 26) in calendar_for("Asia/Kolkata").public
    assert date(2026, 1, 26) in calendar_for("Asia/Calcutta").public
    assert date(2026, 1, 26) not in calendar_for("Asia/Kolkata", "none").public
    assert calendar_for("UTC").public is None
    assert date(2026, 1, 6) in calendar_for(None, "de-by").public
    assert date(2026, 1, 6) not in calendar_for(None, "DE").public
    assert calendar_for("Africa/Cairo").weekend == (4, 5)


@pytest.mark.parametrize("wrong", [np.nan, 0, -9999, 1e30, 40])
def test_gaps_and_bad_readings_barely_matter(wrong):
    history = town(56)
    history[0, np.random.default_rng(1).choice(history.shape[1] - 24, 20)] = wrong
    assert np.abs(ahead(history).values - WORKDAY).mean() < 0.35


def test_an_error_code_in_the_last_hour_is_ignored():
    history = town(56)
    history[0, -1] = 9999
    assert np.abs(ahead(history).values - WORKDAY).max() < 0.5


def test_a_new_leak_is_followed_within_days():
    history = town(56)
    history[0, -72:] += 5
    assert np.abs(ahead(history).values - WORKDAY - 5).mean() < 1


def test_the_unit_does_not_matter():
    history = town(28, series=2)
    units = np.array([[1e-6], [1e6]])
    assert ahead(history * units).values / units == pytest.approx(ahead(history).values, rel=1e-4)


def test_idle_flat_and_empty_series_do_not_disturb_the_others():
    history = town(28, series=30)
    history[0], history[1], history[2] = 0, 7, np.nan
    history[3] *= np.arange(history.shape[1]) % 24 == 6
    made = ahead(history).values
    assert made[:2] == pytest.approx(np.repeat([[0], [7]], 24, axis=1), abs=1e-3)
    assert np.isnan(made[2]).all()
    assert made[3] == pytest.approx(WORKDAY * (np.arange(24) == 6), abs=0.6)
    assert np.abs(made[4:] - WORKDAY).mean() < 0.2


@pytest.mark.parametrize("seed", range(20))
def test_any_ragged_history_gives_a_forecast_of_its_own_size(seed):
    random = np.random.default_rng(seed)
    history = town(70, noise=1, series=2)[:, : int(2 ** random.uniform(0, 10.7))]
    history[:, 1:][random.random(history[:, 1:].shape) < random.random()] = np.nan
    history[1, random.integers(1, 500) :] = np.nan
    made = ahead(history, 200).values
    assert made.min() >= 0
    assert made.max() < 25


def test_past_errors_are_out_of_sample():
    history = town(84, noise=1, series=3)
    errors = ahead(history).errors
    made_then = ahead(history[:, : -7 * 24]).values
    assert errors[:, -7] == pytest.approx(history[:, -7 * 24 : -6 * 24] - made_then, abs=0.02)
