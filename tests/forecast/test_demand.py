from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from planner.forecast.demand import DemandSettings, Weather, forecast_demand
from planner.forecast.draws import Draws
from planner.scheme.horizon import horizon_between, nominal_day
from planner.scheme.model import Limits, Scheme, SupplyWindow, Tank
from userfiles.errors import InputError

START = datetime(2026, 6, 10, tzinfo=ZoneInfo("Asia/Kolkata"))
END = START + timedelta(days=1)
TANK = Tank("T", capacity_m3=100, daily_demand_m3=172.8, pattern=(1, 3))  # 1 L/s, then 3 L/s
SCHEME = Scheme("one", (TANK,), timezone="Asia/Kolkata")
NOMINAL_LPS = np.repeat([1.0, 3.0], 12)


def past(lps, is_bound=False, end=START):
    lps = np.ravel(lps)
    return {"T": Draws(end.timestamp() + 3600 * np.arange(-len(lps), 0), lps, np.resize(is_bound, len(lps)))}


def noisy(days, noise):
    return NOMINAL_LPS * (1 + noise * np.random.default_rng(0).standard_normal((days, 24)))


def day_m3(seen):
    return seen.horizon.drawn_m3(seen.horizon.edges_s[-1:])[0, 0]


def test_no_history_gives_the_pattern_and_an_assumed_reserve():
    seen = forecast_demand(SCHEME, {}, START, END)
    assert np.array_equal(seen.horizon.draw_lps, horizon_between(SCHEME, START, END).draw_lps)
    assert 10 < seen.reserve_m3["T"] < 25
    assert seen.scheme.tanks[0] == replace(TANK, min_level=seen.reserve_m3["T"] / 100)


def test_history_takes_over_from_the_pattern_smoothly():
    totals = [
        day_m3(forecast_demand(SCHEME, past(np.resize(1.5 * NOMINAL_LPS, 24 * n)), START, END)) for n in (0, 1, 3, 28)
    ]
    assert totals[0] < totals[1] < totals[2]
    assert totals[1] < 0.97 * totals[3]
    assert totals[3] == pytest.approx(1.5 * 172.8, rel=0.01)


def test_a_wrong_shape_is_unlearned():
    seen = forecast_demand(SCHEME, past(np.tile(NOMINAL_LPS[::-1], 42)), START, END)
    assert seen.horizon.draw_lps[:, 0] == pytest.approx(NOMINAL_LPS[::-1], abs=0.1)
    assert nominal_day(seen.scheme).draw_lps == pytest.approx(seen.horizon.draw_lps)


def test_a_start_in_mid_hour_after_the_last_reading_keeps_to_the_clock():
    start = START + timedelta(hours=9, minutes=20)
    seen = forecast_demand(SCHEME, past(np.tile(NOMINAL_LPS, 14)), start, start + timedelta(hours=30))
    times_s = np.linspace(0, 30 * 3600, 50)
    nominal = horizon_between(SCHEME, start, start + timedelta(hours=30))
    assert seen.horizon.drawn_m3(times_s) == pytest.approx(nominal.drawn_m3(times_s), abs=0.01)


@pytest.mark.parametrize(("day", "hours"), [((2027, 3, 28), 23), ((2027, 10, 31), 25)])
def test_days_on_which_the_clocks_change(day, hours):
    start = datetime(*day, tzinfo=ZoneInfo("Europe/Lisbon"))
    scheme = replace(SCHEME, timezone="Europe/Lisbon")
    seen = forecast_demand(scheme, past(np.tile(NOMINAL_LPS, 14), end=start), start, start + timedelta(days=1))
    assert day_m3(seen) == pytest.approx(172.8 + 3.6 * (hours - 24), abs=0.01)


def test_a_pattern_finer_than_an_hour_keeps_its_detail():
    scheme = replace(SCHEME, tanks=(replace(TANK, pattern=(0, 1) * 24),))
    seen = forecast_demand(scheme, past(np.full(24 * 28, 3.0)), START, END)
    assert seen.horizon.draw_lps[:2, 0] == pytest.approx([0, 6], abs=0.1)
    assert nominal_day(seen.scheme).draw_lps == pytest.approx(seen.horizon.draw_lps)


def test_hours_spent_empty_do_not_lower_the_forecast():
    is_empty = np.arange(24) >= 18
    seen = forecast_demand(SCHEME, past(np.tile(np.where(is_empty, 0.2, NOMINAL_LPS), 21), is_empty), START, END)
    assert day_m3(seen) == pytest.approx(172.8, rel=0.01)


def test_an_empty_tank_that_passes_more_than_expected_raises_it():
    assert day_m3(forecast_demand(SCHEME, past(np.tile(2 * NOMINAL_LPS, 21), True), START, END)) > 330


def test_the_reserve_follows_the_errors_and_the_service_level():
    def reserve(noise, level):
        return forecast_demand(SCHEME, past(noisy(60, noise)), START, END, DemandSettings(level)).reserve_m3["T"]

    assert 2 * reserve(0.05, 0.95) < reserve(0.2, 0.95)
    assert reserve(0.2, 0.7) < reserve(0.2, 0.95)


def test_the_floor_leaves_a_working_range():
    small = replace(SCHEME, tanks=(replace(TANK, capacity_m3=10),), limits=Limits(min_level=0.1, max_level=0.9))
    assert forecast_demand(small, {}, START, END).scheme.tanks[0].min_level == pytest.approx(0.1 + 0.4 * 0.8)


def test_the_floor_leaves_enough_to_last_until_the_supply_returns():
    scheme = replace(SCHEME, supply=(SupplyWindow(6 * 3600, 18 * 3600),))  # 86.4 m3 is drawn overnight
    assert forecast_demand(scheme, {}, START, END).scheme.tanks[0].min_level == pytest.approx(1 - 1.1 * 0.864)


def test_a_floor_that_already_holds_the_reserve_stays():
    scheme = replace(SCHEME, limits=Limits(min_level=0.3))
    assert forecast_demand(scheme, {}, START, END).scheme == scheme


def test_a_tank_with_no_pattern_gets_only_a_daily_volume():
    seen = forecast_demand(
        replace(SCHEME, tanks=(replace(TANK, pattern=None),)), past(np.tile(2 * NOMINAL_LPS, 28)), START, END
    )
    assert seen.horizon.draw_lps == pytest.approx(4, abs=0.1)
    assert (seen.scheme.tanks[0].pattern, seen.reserve_m3) == (None, {"T": 0})


def test_a_hot_day_is_foreseen():
    heat = np.append(np.random.default_rng(2).standard_normal(120), 2)
    draws = past(noisy(120, 0.03) * (1 + 0.1 * heat[:-1, None]))
    weather = Weather(START.timestamp() + 3600 * np.arange(-120 * 24, 24), np.repeat(25 + 4 * heat, 24)[:, None])
    assert day_m3(forecast_demand(SCHEME, draws, START, END, weather=weather)) == pytest.approx(1.2 * 172.8, rel=0.04)


@pytest.mark.parametrize("wrong", [{"service_level": 95}, {"cover_hours": 0}, {"holidays": "XX"}, {"holidays": "IN-Q"}])
def test_bad_settings_are_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        DemandSettings(**wrong)


def test_what_leaves_a_balancing_reservoir_is_no_demand_and_needs_no_reserve():
    scheme = replace(SCHEME, tanks=(TANK, Tank("R", 100, 0, (1.0,), is_balancing=True)))
    draws = past(noisy(28, 0.2))
    seen = forecast_demand(scheme, draws | {"R": draws["T"]}, START, END)
    assert (seen.scheme.tanks[1], seen.reserve_m3["R"]) == (scheme.tanks[1], 0)
    assert not seen.horizon.draw_lps[:, 1].any() and np.isnan(seen.daily_errors_m3[1]).all()
    assert seen.reserve_m3["T"] > 0
