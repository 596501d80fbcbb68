from datetime import datetime, timedelta

import numpy as np
import pytest

from planner.flows.load import load_flows
from planner.scheduling.upstream.history import read_daily_errors_m3
from planner.scheduling.upstream.margin import margin_for
from planner.scheduling.upstream.problem import Problem
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from tests.files.support import refusal, write
from tests.scheduling.upstream.schemes import planned, reservoir, source, station, tank, written


def task_of(folder, production=""):
    parts = f"[production]\n{production}\n", source(), reservoir(), station(), tank("A", 100), tank("B", 100)
    scheme = load_scheme(written(folder, *parts))
    return Problem(scheme, load_flows(scheme), nominal_day(scheme))


@pytest.mark.parametrize(("correlation", "sigma_m3"), [(1, 20), (0, 14.14)])
def test_errors_that_differ_partly_cancel_in_a_reservoir(tmp_path, correlation, sigma_m3):
    margin = margin_for(task_of(tmp_path, f"error_correlation = {correlation}"), None)
    assert margin.by_node_m3.sum() == pytest.approx(1.92 * sigma_m3, rel=0.04)
    # The normal distribution leaves a half beyond 0, and 15.9% beyond one standard deviation.
    assert [margin.reached(m3 / 200, 1).changes_a_year for m3 in (0, sigma_m3)] == pytest.approx(
        [182.5, 57.9], rel=0.06
    )


def test_past_errors_replace_the_assumed_ones(tmp_path):
    errors_m3 = np.random.default_rng(1).normal(0, 5, 400)
    together, opposed = (margin_for(task_of(tmp_path), np.array([errors_m3, sign * errors_m3])) for sign in (1, -1))
    assert together.by_node_m3.sum() == pytest.approx(1.92 * 2 * errors_m3.std(), rel=0.04)
    assert opposed.by_node_m3.sum() == pytest.approx(0, abs=1e-4)


def test_the_margin_gives_way_before_any_demand_does(tmp_path):
    plan = planned(written(tmp_path, source(more="max_daily_m3 = 190"), reservoir(), station(), tank()))
    assert (plan.served_fraction, 180 * plan.margin.rate) == (1, pytest.approx(10))


def history(folder, header, days=40):
    scales, start = np.random.default_rng(0).normal(1, 0.2, days), datetime.fromisoformat("2026-03-02")
    rows = (
        f"{start + timedelta(hours=hour):%Y-%m-%d %H:%M},{3.6 * scales[hour // 24]:.3f}" for hour in range(24 * days)
    )
    return write(folder / "draws.csv", "\n".join([header, *rows]))


def test_a_history_gives_the_errors_of_the_tanks_that_it_has(tmp_path):
    scheme = task_of(tmp_path).scheme
    errors_m3 = read_daily_errors_m3(history(tmp_path, "time,B (m3/h)"), scheme)
    assert np.isnan(errors_m3[0]).all() and np.nanstd(errors_m3[1]) == pytest.approx(0.2 * 86.4, rel=0.35)
    assert "no column holds a tank's draw" in refusal(read_daily_errors_m3, history(tmp_path, "time,C"), scheme)
    assert "fewer than 9 whole days" in refusal(read_daily_errors_m3, history(tmp_path, "time,B", days=3), scheme)
