"""One tank of 100 m3, shut for half an hour and then filled at 5 L/s."""

import numpy as np
import pytest

from planner.flows.readings import Sample, Telemetry
from planner.scheme.model import Scheme, Tank
from planner.survey.trial import read_trial

SCHEME = Scheme("one", (Tank("A", 100, 172.8, (1.0,)),))  # said to draw 2 L/s
OPENS_S = 1800


def read(held_s, draw_lps=2.0, lag_s=1e-9, has_meter=False, spoil=lambda time_s, m3: m3):
    rng, samples = np.random.default_rng(0), []
    for time_s in range(0, OPENS_S + held_s + 1, 15):
        open_s = max(time_s - OPENS_S, 0)
        risen = 1 - np.exp(-open_s / lag_s)
        volume_m3 = 40 + (5 * (open_s - lag_s * risen) - draw_lps * time_s) / 1000 + rng.normal(0, 0.2)
        meter_lps = 5 * risen * rng.normal(1, 0.01) if has_meter else None
        samples.append(Sample(time_s, "A", time_s >= OPENS_S, spoil(time_s, volume_m3), meter_lps))
    telemetry = Telemetry.from_samples(samples)
    return read_trial(SCHEME, telemetry, telemetry.intervals(SCHEME), 120)


def test_the_flow_is_the_rise_plus_the_draw_that_was_seen_not_the_one_on_file():
    reading = read(1500, draw_lps=2.8)
    assert reading.measurement.inflow_lps["A"] == pytest.approx(5, abs=0.15)
    assert reading.error < 0.03


def test_a_longer_hold_is_more_precise():
    assert read(1500).error < read(400).error / 3


def test_spikes_in_the_level_are_ignored():
    reading = read(1500, spoil=lambda time_s, m3: 95 if time_s % 330 == 300 else m3)
    assert reading.measurement.inflow_lps["A"] == pytest.approx(5, abs=0.15)


def test_a_meter_is_preferred_and_waited_for_until_it_settles():
    assert read(600, has_meter=True).error < 0.01
    assert read(600, lag_s=300, has_meter=True).error == np.inf
    assert read(3000, lag_s=300, has_meter=True).measurement.inflow_lps["A"] == pytest.approx(5, rel=0.01)


@pytest.mark.parametrize("level_m3", [0.0, 100.0, None])
def test_an_empty_full_or_unread_tank_says_nothing(level_m3):
    reading = read(1500, spoil=lambda *_: level_m3)
    assert (reading.measurement.inflow_lps, reading.error) == ({}, np.inf)
