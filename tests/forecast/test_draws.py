import numpy as np
import pytest

from planner.forecast.draws import recover_draws

MINUTES = np.arange(24 * 60 + 1)
TRUE_LPS = 2 + np.sin(np.arange(24) / 3)


def tank_day(inflow_lps, start_m3, capacity_m3=100):
    """Readings each minute of a tank that spills when full and gives nothing more than it gets when empty."""
    inflow_lps = np.broadcast_to(inflow_lps, MINUTES.shape).astype(float)
    volumes = [start_m3]
    for minute in MINUTES[1:]:
        change = (inflow_lps[minute] - TRUE_LPS[(minute - 1) // 60]) * 0.06
        volumes.append(min(max(volumes[-1] + change, 0), capacity_m3))
    return MINUTES * 60.0, np.array(volumes), inflow_lps


def hours(draws):
    return (draws.hour_s // 3600).astype(int)


def test_draw_is_inflow_less_rise():
    draws = recover_draws([0, 3600, 7200], [50, 46.4, 53.6], [0, 0, 5], 100)
    assert draws.hour_s.tolist() == [0, 3600]
    assert draws.lps == pytest.approx([1, 3], abs=0.1)
    assert draws.lps.sum() == pytest.approx(4)


def test_noise_and_spikes_barely_move_the_draw():
    time_s, volume_m3, inflow_lps = tank_day(np.where(MINUTES // 60 % 2, 4.0, 0), 50)
    random = np.random.default_rng(1)
    volume_m3 += random.normal(0, 1, len(volume_m3))
    stray = random.random(len(volume_m3)) < 0.05
    volume_m3[stray] = random.choice([0, 100], stray.sum())
    draws = recover_draws(time_s, volume_m3, inflow_lps, 100)
    assert len(draws.lps) >= 22
    assert not draws.is_lower_bound.any()
    assert np.abs(draws.lps - TRUE_LPS[hours(draws)]).mean() < 0.13  # two bare readings would give 0.31


def test_empty_hours_are_only_lower_bounds():
    draws = recover_draws(*tank_day(0.5, 30), 100)
    assert draws.is_lower_bound[5:].all()
    assert draws.lps[5:] == pytest.approx(0.5, abs=0.01)
    assert draws.lps[~draws.is_lower_bound] == pytest.approx(TRUE_LPS[:4], abs=0.06)


def test_overflow_is_not_taken_for_draw():
    draws = recover_draws(*tank_day(np.where(MINUTES <= 600, 8.0, 0), 50), 100)
    assert not set(hours(draws)) & set(range(3, 10))
    free = ~draws.is_lower_bound
    assert draws.lps[free] == pytest.approx(TRUE_LPS[hours(draws)[free]], abs=0.12)


def test_gaps_and_unknown_inflow_are_left_out():
    time_s, volume_m3, inflow_lps = tank_day(2, 60)
    volume_m3[181:420] = np.nan
    inflow_lps[601:661] = np.nan
    assert set(range(24)) - set(hours(recover_draws(time_s, volume_m3, inflow_lps, 100))) == {3, 4, 5, 6, 10}


def test_hours_follow_the_local_clock():
    assert set(recover_draws(*tank_day(2, 60), 100, "Asia/Kolkata").hour_s % 3600) == {1800}


def test_order_and_repeats_do_not_matter():
    readings = tank_day(2, 60)
    order = np.random.default_rng(0).permutation(np.tile(MINUTES, 2))
    shuffled = recover_draws(*(values[order] for values in readings), 100)
    assert shuffled.lps == pytest.approx(recover_draws(*readings, 100).lps)


@pytest.mark.parametrize("count", range(7))
def test_too_few_readings_tell_nothing(count):
    assert len(recover_draws(60.0 * np.arange(count) + 5, np.full(count, 50.0), np.zeros(count), 100).lps) == 0
