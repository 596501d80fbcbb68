"""Float valves, valves turned by hand, hourly levels, levels by eye, and none at all."""

import random
from dataclasses import replace

import numpy as np
import pytest

from planner.estimation.diagnosis import Ailment
from planner.estimation.estimate import estimate
from planner.estimation.explanations import Explanations
from planner.estimation.watch import Lookout, Watch
from planner.flows.readings import Sample, Telemetry
from planner.scheme.model import Control, Limits
from tests.support.readings import HOUR_S, HOUSEHOLD, START_S, small_scheme

SCHEME, FLOWS = small_scheme()


def worked_by(control):
    tanks = tuple(replace(tank, control=control) for tank in SCHEME.tanks)
    return replace(SCHEME, tanks=tanks, limits=Limits(max_level=0.95))


def water(hours, opened, seed=0):
    """Volumes and inflows by [minute, tank]. Every inlet has a ball valve, and the pump runs ten hours a day."""
    numbers, volume_m3, volumes, inflows = random.Random(seed), np.array([30.0, 50, 60, 80]), [], []
    branches, thirst = ([numbers.gauss(1, spread) for _ in range(4)] for spread in (0.05, 0.08))
    for minute in range(60 * hours):
        on = frozenset(tank for tank, m3 in zip(SCHEME.tank_ids, volume_m3, strict=True) if m3 < 96) & opened(minute)
        lps = FLOWS.in_state(on | {"P"}).inflow_lps if on and is_pumping(minute) else np.zeros(4)
        inflows.append(0.06 * lps * branches * np.clip((97 - volume_m3) / 5, 0, 1))
        volumes.append(volume_m3)
        usual_m3 = 80 / 1440 * HOUSEHOLD[minute % 1440 // 120] / np.mean(HOUSEHOLD)
        volume_m3 = (volume_m3 + inflows[-1] - usual_m3 * np.array(thirst)).clip(0)
    return np.array(volumes), np.array(inflows)


def is_pumping(minute):
    return minute % 720 < 300


def readings(volumes, every_min, is_by_eye=False, error_m3=1):
    numbers = random.Random(1)
    samples = [Sample(START_S + 60 * minute, "P", is_pumping(minute)) for minute in range(0, len(volumes), 5)]
    for minute in range(7, len(volumes), every_min):
        for tank, m3 in zip(SCHEME.tank_ids, volumes[minute], strict=True):
            samples.append(Sample(START_S + 60 * minute, tank, None, numbers.gauss(m3, error_m3), is_by_eye=is_by_eye))
    return samples


def all_open(minute):
    return frozenset(SCHEME.tank_ids)


def misses_m3(found, volumes, from_h):
    is_late = (found.edges_s >= START_S + from_h * HOUR_S) & (found.edges_s < START_S + 60 * len(volumes))
    true_m3 = volumes[((found.edges_s[is_late] - START_S) // 60).astype(int)]
    return np.abs(found.volume_m3[is_late] - true_m3), found.volume_error_m3[is_late]


@pytest.mark.parametrize(("every_min", "is_by_eye", "mean_m3"), [(1, False, 1), (60, False, 2), (720, True, 5)])
def test_float_tanks_are_followed_with_no_diagnosis(every_min, is_by_eye, mean_m3):
    volumes, inflows = water(36, all_open)
    assert (volumes > 94).any(axis=0).all()
    telemetry = Telemetry.from_samples(readings(volumes, every_min, is_by_eye, 4 if is_by_eye else 1))
    found = estimate(worked_by(Control.FLOAT), FLOWS, telemetry, START_S, START_S + 36 * HOUR_S)
    assert found.diagnoses == ()
    misses, errors = misses_m3(found, volumes, 2)
    assert misses.mean() < mean_m3 and (misses < 3 * errors + 2).all()
    assert np.diff(found.edges_s) @ found.inflow_lps / 1000 == pytest.approx(inflows.sum(axis=0), rel=0.15)


def test_float_tanks_that_nobody_reads_are_known_once_they_must_be_full():
    volumes, _ = water(48, all_open)
    telemetry = Telemetry.from_samples(one for one in readings(volumes, 720) if one.device == "P")
    found = estimate(worked_by(Control.FLOAT), FLOWS, telemetry, START_S, START_S + 48 * HOUR_S)
    assert found.volume_error_m3[0].min() > 25 and found.volume_error_m3[-1].max() < 20
    assert misses_m3(found, volumes, 42)[0].max() < 10


def taps(*turns):
    first = [Sample(START_S - 9 * 86_400, tank, True, is_by_eye=True) for tank in SCHEME.tank_ids]
    return first + [Sample(START_S + hour * HOUR_S, "T2", is_on, is_by_eye=True) for hour, is_on in turns]


def test_a_reported_position_stands_until_the_next_beside_a_level_of_the_same_second():
    telemetry = Telemetry.from_samples([*taps((2, False)), Sample(START_S + 2 * HOUR_S, "T2", None, 40)])
    cuts_s, positions = telemetry.switchings(["T1", "T2"], np.array([START_S, START_S + 9 * HOUR_S], float))
    assert ((cuts_s - START_S).tolist(), positions.tolist()) == ([0, 2 * HOUR_S, 9 * HOUR_S], [[1, 1], [1, 0]])
    assert (telemetry.start_s, telemetry.volumes_m3("T2").values.tolist()) == (START_S + 2 * HOUR_S, [40])


@pytest.mark.parametrize("every_min", [5, 60])
def test_a_turn_that_was_tapped_but_not_made_shows_in_the_levels_until_the_next_tap(every_min):
    """Hourly levels cannot well tell it from a heavy draw, so they make only a suspect."""
    volumes, _ = water(18, lambda minute: all_open(minute) - ({"T2"} if 5 * 60 <= minute < 16 * 60 else set()))
    samples, watch, seen = readings(volumes, every_min) + taps((5, False), (11, True), (16, True)), Watch(), {}
    lookout = Lookout(Explanations(worked_by(Control.HAND), FLOWS), "")
    for now_s in range(START_S + 3 * HOUR_S, START_S + 18 * HOUR_S, 1800):
        arrived = Telemetry.from_samples(one for one in samples if one.time_s <= now_s)
        watch, suspects = lookout.look(watch, arrived, now_s, 120)
        shut = [one.device for one in watch.diagnoses if one.ailment == Ailment.VALVE_SHUT and not one.until_s]
        seen[(now_s - START_S) / HOUR_S] = suspects if every_min == 60 else shut
    assert (seen[12], seen[15], seen[17.5]) == ([], ["T2"], [])
    volume_m3, error_m3 = watch.levels["T2"]
    assert volume_m3 == pytest.approx(volumes[(now_s - START_S) // 60, 1], abs=3 * error_m3) and error_m3 < 8
