"""Each fault in a small scheme whose branches, draws and probes all stray from the file."""

import random

import numpy as np
import pytest

from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.estimation.estimate import estimate
from planner.estimation.explanations import Explanations
from planner.estimation.watch import WATCH_JSON, Lookout, Watch
from planner.flows.readings import Sample, Telemetry
from planner.flows.table import TableFlows
from tests.support.readings import HOUR_S, START_S, Trouble, run, small_scheme

SCHEME, FLOWS = small_scheme()


def found(readings, scheme=SCHEME, flows=FLOWS):
    return estimate(scheme, flows, readings.telemetry, START_S, readings.end_s)


def named(result):
    return {(one.ailment, one.device) for one in result.diagnoses}


def daily_m3(result):
    return np.nansum(result.inflow_lps * np.diff(result.edges_s)[:, None], axis=0) / 1000


@pytest.mark.parametrize("seed", [0, 1])
def test_a_sound_scheme_has_no_diagnosis_and_its_inflows_are_right(seed):
    readings = run(SCHEME, FLOWS, 30, seed=seed)
    result = found(readings)
    assert (result.diagnoses, result.sure_fill_s) == ((), 0)
    assert daily_m3(result) == pytest.approx(readings.inflow_m3.sum(axis=0), rel=0.08)


def test_villages_that_draw_at_other_hours_than_the_file_says_are_no_fault():
    assert not named(found(run(SCHEME, FLOWS, 30, pattern=(0, 0, 0, 5, 0, 0, 0, 0, 3, 0, 0, 0))))


@pytest.mark.parametrize(
    ("trouble", "ailment"),
    [
        (Trouble("shut", "T2", 1), Ailment.VALVE_SHUT),
        (Trouble("open", "T2", 1), Ailment.VALVE_OPEN),
        (Trouble("frozen", "T2", 5), Ailment.PROBE_STUCK),
        (Trouble("stuck", "T2", 9), Ailment.PROBE_STUCK),
        (Trouble("drift", "T2", 0, size=0.04), Ailment.PROBE_DRIFT),
        (Trouble("drift", "T2", 30, size=0.03), Ailment.PROBE_DRIFT),
        (Trouble("leak_below", "T2", 1, size=1.2), Ailment.TANK_LEAK),
        (Trouble("weak", "T2", 0, size=0.55), Ailment.WEAK_INFLOW),
        (Trouble("leak_above", "T2", 24, size=0.6), Ailment.BRANCH_LEAK),
        (Trouble("weak", "", 0, size=0.35), Ailment.WEAK_SUPPLY),
        (Trouble("leak_above", "", 0, size=0.35), Ailment.MAIN_LEAK),
    ],
    ids=lambda value: getattr(value, "kind", None),
)
def test_each_fault_is_named_and_nothing_else(trouble, ailment):
    hours = 6 if ailment == Ailment.PROBE_DRIFT and not trouble.from_h else trouble.from_h + 24
    assert named(found(run(SCHEME, FLOWS, hours, [trouble]))) == {(ailment, trouble.device or "P")}


@pytest.mark.parametrize(("size", "ailment"), [(0.015, Ailment.PROBE_DRIFT), (-0.015, Ailment.TANK_LEAK)])
def test_a_slow_drift_is_found_before_it_is_a_tenth_of_the_tank_and_ends_with_it(size, ailment):
    scheme, flows = small_scheme(3, pattern=(0, 0, 1, 6, 1, 0, 0, 0, 4, 4, 0, 0))
    readings = run(scheme, flows, 38, [Trouble("drift", "T2", 20, 33, size)])
    early = estimate(scheme, flows, readings.telemetry, START_S, readings.felt_s["drift"])
    assert named(early) == {(ailment, "T2")}
    assert early.diagnoses[0].size == pytest.approx(abs(size) * 100 / 3.6, rel=0.35)
    assert [one.until_s is None for one in found(readings, scheme, flows).diagnoses] == [False]


def test_a_drift_that_would_be_more_than_the_tank_is_taken_back():
    readings, known = run(SCHEME, FLOWS, 1), Diagnosis(Ailment.PROBE_DRIFT, "T2", START_S - 30 * HOUR_S, 1.0)
    (drift,) = estimate(SCHEME, FLOWS, readings.telemetry, START_S, readings.end_s, [known]).diagnoses
    assert drift.until_s == drift.since_s


def test_a_valve_that_was_taken_for_shut_is_not_once_its_tank_rises():
    readings, known = (
        run(SCHEME, FLOWS, 24, [Trouble("weak", "T2", 0, size=0.55)]),
        Diagnosis(Ailment.VALVE_SHUT, "T2", 0),
    )
    result = estimate(SCHEME, FLOWS, readings.telemetry, START_S, readings.end_s, [known])
    assert [(one.ailment, one.device) for one in result.diagnoses if not one.until_s] == [(Ailment.WEAK_INFLOW, "T2")]


def test_water_that_stops_while_the_valve_stays_open_is_an_air_lock():
    assert run(SCHEME, FLOWS, 10).inflow_m3[-90:, 1].all()
    assert named(found(run(SCHEME, FLOWS, 16, [Trouble("shut", "T2", 9.5)]))) == {(Ailment.AIR_LOCK, "T2")}


def test_a_dead_supply_is_not_laid_at_the_valves():
    readings = run(SCHEME, FLOWS, 16, [Trouble("shut", "P", 1)], has_meter=False)
    assert named(found(readings)) == {(Ailment.NO_SUPPLY, "P")}


def test_a_tank_behind_a_shut_valve_is_credited_with_nothing_and_its_neighbours_with_more():
    readings = run(SCHEME, FLOWS, 24, [Trouble("shut", "T2", 1)])
    result = found(readings)
    assert daily_m3(result) == pytest.approx(readings.inflow_m3.sum(axis=0), rel=0.08, abs=3)


def test_a_valve_is_found_with_a_table_that_lacks_the_state_without_it():
    crowded = TableFlows(SCHEME, {on: flow for on, flow in FLOWS.states.items() if len(on) > 2})
    assert (Ailment.VALVE_SHUT, "T2") in named(found(run(SCHEME, FLOWS, 24, [Trouble("shut", "T2", 1)]), flows=crowded))


def test_a_blind_tanks_level_is_reckoned_and_a_level_by_eye_corrects_it():
    readings = run(SCHEME, FLOWS, 14, [Trouble("frozen", "T2", 5)])
    assert found(readings).volume_m3[-1, 1] == pytest.approx(readings.volume_m3[-1, 1], abs=10)
    readings.telemetry = readings.telemetry.extended([Sample(readings.end_s - 90, "T2", None, 90, is_by_eye=True)])
    assert found(readings).volume_m3[-1, 1] == pytest.approx(90, abs=1)


def test_the_filling_time_is_learned_and_its_water_is_not_credited():
    readings = run(SCHEME, FLOWS, 48, fill_s=900)
    result = found(readings)
    assert (result.diagnoses, result.sure_fill_s) == ((), pytest.approx(900, abs=250))
    assert daily_m3(result) == pytest.approx(readings.inflow_m3.sum(axis=0), rel=0.08)


def test_a_silent_node_makes_its_own_inflow_unknown_and_no_diagnosis():
    readings = run(SCHEME, FLOWS, 24)
    tables = dict(readings.telemetry.tables)
    tables["T2"] = tables["T2"][tables["T2"][:, 0] < START_S + 6 * HOUR_S]
    result = estimate(SCHEME, FLOWS, Telemetry(tables), START_S, readings.end_s)
    assert not result.diagnoses
    assert np.isnan(result.inflow_lps).any(axis=0).tolist() == [False, True, False, False]


@pytest.mark.parametrize("is_restarted", [False, True])
def test_looks_from_what_was_stored_find_a_fault_within_the_hour_and_its_end(is_restarted):
    readings, explanations = run(SCHEME, FLOWS, 22, [Trouble("shut", "T2", 1, 14)]), Explanations(SCHEME, FLOWS)
    watch, standing_s, lookout = Watch(), [], Lookout(explanations, "")
    for now_s in range(START_S + 600, readings.end_s, 600):
        arrived = {device: rows[rows[:, 0] < now_s - 120] for device, rows in readings.telemetry.tables.items()}
        watch = WATCH_JSON.validate_json(WATCH_JSON.dump_json(watch))
        lookout = Lookout(explanations, "") if is_restarted else lookout
        watch, _ = lookout.look(watch, Telemetry(arrived), now_s, 120)
        standing_s += [now_s for one in watch.diagnoses if one.until_s is None]
    assert [(one.ailment, one.device) for one in watch.diagnoses] == [(Ailment.VALVE_SHUT, "T2")]
    # The pump's first run with T2 open is only minutes long. The second begins soon after eight.
    assert standing_s[0] < START_S + 9 * HOUR_S
    assert (np.diff(standing_s) == 600).all() and watch.diagnoses[0].until_s >= START_S + 13.9 * HOUR_S


def test_a_look_takes_in_readings_that_came_late():
    telemetry, lookout = run(SCHEME, FLOWS, 1).telemetry, Lookout(Explanations(SCHEME, FLOWS), "")
    silent = Telemetry({device: rows for device, rows in telemetry.tables.items() if device != "T2"})
    before, _ = lookout.look(Watch(), silent, START_S + HOUR_S, 120)
    after, _ = lookout.look(before, telemetry, START_S + HOUR_S + 1, 120)
    assert before.levels["T2"][1] > 20 and after.levels["T2"][1] < 3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_nonsense_readings_leave_it_with_finite_figures(seed):
    numbers, (scheme, flows) = random.Random(seed), small_scheme(3, has_pump=seed > 0)

    def value(most):
        return numbers.choice([None, 0, -most / 10, most, numbers.uniform(0, most)])

    samples = [
        Sample(
            START_S + numbers.randrange(8 * HOUR_S),
            device,
            numbers.choice([True, True, False, None]),
            value(150),
            value(10**seed),
        )
        for device in scheme.device_ids
        for _ in range(numbers.choice([1, 50, 500]))
    ]
    result = estimate(scheme, flows, Telemetry.from_samples(samples), START_S, START_S + 8 * HOUR_S)
    assert np.isfinite([*result.volume_m3.flat, *result.gains, *result.inflow_error.flat, result.fill_s]).all()
