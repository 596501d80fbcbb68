import numpy as np
import pytest

from planner.forecast.reserve import (
    daily_errors_m3,
    error_covariance,
    margin_curve,
    margins_m3,
    reserves_m3,
    shortfalls_m3,
)


def test_shortfall_is_the_worst_stretch_of_the_day():
    errors_lps = np.array([-5, 1, 1, -1, 2, *[0] * 19], float)
    assert [shortfalls_m3(errors_lps, hours) / 3.6 for hours in (1, 3, 4, 24)] == pytest.approx([2, 2, 3, 3])
    assert shortfalls_m3(-np.ones(24), 6) == 0
    assert np.isnan(shortfalls_m3(np.where(np.arange(24) < 12, 1, np.nan), 6))


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_service_level_holds_for_heavy_tails(level):
    errors_lps = np.random.default_rng(0).standard_t(3, (2000, 61, 24))
    reserves = reserves_m3(errors_lps[:, :-1], np.ones((2000, 24)), level, 6)
    assert (shortfalls_m3(errors_lps[:, -1], 6) <= reserves).mean() == pytest.approx(level, abs=0.02)


@pytest.mark.parametrize("cover_hours", [1, 6, 24])
def test_with_no_history_the_level_holds_for_the_assumed_errors(cover_hours):
    random = np.random.default_rng(0)
    errors_lps = 0.1 * random.standard_normal((4000, 1)) + 0.2 * random.standard_normal((4000, 24))
    (reserve,) = reserves_m3(np.full((1, 7, 24), np.nan), np.ones((1, 24)), 0.95, cover_hours)
    assert (shortfalls_m3(errors_lps, cover_hours) <= reserve).mean() == pytest.approx(0.95, abs=0.03)


def test_covariance_is_the_unbiased_estimate_and_survives_gaps():
    daily_m3 = daily_errors_m3(np.random.default_rng(0).standard_normal((3, 30, 24)))
    assert error_covariance(daily_m3) == pytest.approx(np.cov(daily_m3))
    daily_m3[0, :20] = daily_m3[1, 15:] = daily_m3[2] = np.nan
    covariance = error_covariance(daily_m3)
    assert np.diag(covariance) == pytest.approx([*np.nanvar(daily_m3[:2], axis=1, ddof=1), 0])
    assert np.linalg.eigvalsh(covariance).min() >= -1e-9


def test_a_shared_source_needs_less_margin_than_its_tanks_apart():
    covariance = np.diag([9.0, 16.0])
    assert margins_m3(covariance, delta=4).tolist() == [6, 8]
    assert margins_m3(covariance, delta=4, groups=np.ones((1, 2))).tolist() == [10]


def test_more_margin_means_fewer_changes_of_plan():
    curve = margin_curve(np.array([[-10.0, 0, 10]]), demand_m3=100)  # the deviation is 10
    assert curve.margin_rate == pytest.approx(0.1 * np.sqrt(curve.delta))
    assert curve.changed_days.tolist() == (curve.delta < 1).tolist()
    assert (curve.days, curve.min_delta(0.5), curve.min_delta(0.1)) == (3, 0, 1)
