import copy
import pickle

import numpy as np
import pytest

from planner.flows.learned.refine import RefinedFlows, refine
from planner.flows.learned.version import FlowsVersion
from planner.flows.readings import Interval, Sample, Telemetry
from planner.flows.table import TableFlows
from tests.survey.cases import example, loaded, mean_error, random_states, three_tanks, true_lps
from tests.survey.days import BLOCKED, WORN, Passing, Village, edited_network, with_draw


def test_spells_come_from_samples_in_any_order_and_a_silence_is_unknown(tmp_path):
    scheme, _ = loaded(three_tanks(tmp_path))
    samples = [Sample(t, device, device != "C") for t in range(0, 6001, 600) for device in "PBC"]
    samples += [
        Sample(t, "A", is_on) for t, is_on in [(6000, False), (0, True), (900, False), (1500, False), (5400, False)]
    ]
    assert Telemetry.from_samples(samples + samples[:5]).intervals(scheme) == [
        Interval(0, 900, frozenset("PAB")),
        Interval(900, 1500, frozenset("PB")),
        Interval(1500, 5400, None),
        Interval(5400, 6000, frozenset("PB")),
    ]


@pytest.mark.parametrize(("name", "has_meters"), [("village-12", False), ("eight-tanks", False), ("eight-tanks", True)])
def test_noise_raises_no_finding_and_the_flows_come_closer_to_the_truth(name, has_meters):
    scheme, flows = example(name)
    village = Village(scheme, flows, seed=3, has_meters=has_meters)
    assert village.run(14) == [set()] * 14
    version = FlowsVersion.model_validate_json(village.version.model_dump_json())
    assert version == village.version
    assert version.number == 14
    refined, states = pickle.loads(pickle.dumps(RefinedFlows(scheme, flows, version))), random_states(scheme, 50)
    truth_lps = np.array([village.water.flows.in_state(on).inflow_lps for on in states])
    assert mean_error(true_lps(refined, states), truth_lps) < mean_error(true_lps(flows, states), truth_lps) / 2


FAULTS = {
    ("worn_pump", "P1"): lambda village, folder: village.becomes(flows=edited_network(folder, *WORN)),
    ("blocked_branch", "T5"): lambda village, folder: village.becomes(flows=edited_network(folder, *BLOCKED)),
    ("leak", "T3"): lambda village, _: village.becomes(scheme=with_draw(village.scheme, "T3", leak_lps=0.4)),
    ("leak", "P1"): lambda village, _: setattr(village, "main_leak_lps", 4.0),
    ("passing_valve", "T2"): lambda village, _: village.becomes(flows=Passing(village.flows, 1, 0.6)),
}


@pytest.fixture(scope="module")
def learned_village():
    village = Village(*example("village-12"), seed=1)
    assert village.run(5)[-1] == set()
    return village


@pytest.mark.parametrize("fault", FAULTS, ids="-".join)
def test_a_lasting_fault_is_named_on_its_third_day_and_cleared_when_mended(fault, learned_village, tmp_path):
    village = copy.copy(learned_village)
    village.becomes()  # with water of its own
    began_s = village.water.time_s
    FAULTS[fault](village, tmp_path)
    assert village.run(4) == [set(), set(), {fault}, {fault}]
    [finding] = village.version.findings
    assert f'"{fault[1]}"' in str(finding.message)
    assert finding.since_s == began_s
    village.becomes()
    village.main_leak_lps = 0.0
    assert village.run(2) == [{fault}, set()]


def test_a_meter_shows_a_valve_that_has_passed_from_the_start():
    village = Village(*example("village-12"), has_meters=True)
    village.becomes(flows=Passing(village.flows, 1, 0.6))
    assert village.run(3)[-1] == {("passing_valve", "T2")}


def test_more_demand_is_not_a_leak_and_a_brief_air_lock_is_no_finding(tmp_path):
    village = Village(*example("village-12"), seed=2)
    village.run(5)
    village.becomes(flows=edited_network(tmp_path, *BLOCKED))
    assert village.run(1) == [set()]
    assert village.version.corrections["T5"].factor > 0.65  # one day moves the table only so far
    village.becomes(scheme=with_draw(village.scheme, "T3", scale=1.4))
    assert village.run(5) == [set()] * 5


def test_a_state_outside_the_table_joins_it_once_it_is_well_measured(tmp_path):
    scheme, truth = loaded(three_tanks(tmp_path))
    missing = frozenset("PAB")
    table = TableFlows(scheme, {on: flow for on, flow in truth.states.items() if on != missing})
    village = Village(scheme, table, has_meters=True, every_s=120)
    village.becomes(flows=truth)
    village.run(4)
    refined = RefinedFlows(scheme, table, village.version)
    assert missing in refined.listed_states()
    assert not refined.in_state(missing).is_predicted
    assert refined.in_state(missing).inflow_lps == pytest.approx(
        village.water.flows.in_state(missing).inflow_lps, rel=0.02
    )


def test_corrections_are_not_applied_to_a_table_that_has_been_replaced(tmp_path):
    scheme, flows = loaded(three_tanks(tmp_path))
    village, on = Village(scheme, flows), frozenset("PABC")
    village.run(1)
    new = TableFlows(scheme, {state: f._replace(inflow_lps=0.9 * f.inflow_lps) for state, f in flows.states.items()})
    assert any(RefinedFlows(scheme, flows, village.version).in_state(on).inflow_lps != flows.in_state(on).inflow_lps)
    assert all(RefinedFlows(scheme, new, village.version).in_state(on).inflow_lps == new.in_state(on).inflow_lps)


def test_a_day_with_little_or_nothing_in_it_changes_nothing(tmp_path):
    scheme, flows = loaded(three_tanks(tmp_path))
    village = Village(scheme, flows)
    samples = village.day()
    first = refine(scheme, flows, None, Telemetry.from_samples(samples))
    assert refine(scheme, flows, first, Telemetry.from_samples(samples)) == first.model_copy(update={"number": 2})
    later = [sample._replace(time_s=sample.time_s + 86_400) for sample in samples]
    for poor in (
        [],
        [sample for sample in later if sample.device != "A"],
        [sample._replace(is_on=None) for sample in later],
        [sample._replace(is_on=False) for sample in later],
        [Sample(*sample[:3]) for sample in later],
        later[:8],
    ):
        version = refine(scheme, flows, first, Telemetry.from_samples(poor))
        assert not version.findings
        assert [c.factor for c in version.corrections.values()] == [c.factor for c in first.corrections.values()]
