import pickle
import shutil
from dataclasses import replace

import numpy as np
import pytest

from planner.flows.learned.hydraulics import Hydraulics
from planner.flows.learned.model import fit_model, switches
from planner.flows.learned.predicted import predict_missing
from planner.flows.table import TableFlows
from planner.scheduling.request import Settings
from planner.scheme.model import ALL_OFF
from planner.survey.table import reconciled
from tankwise.examples import example_path
from tests.support.planning import plan_day
from tests.survey.cases import example, loaded, mean_error, noisy, random_states, true_lps
from userfiles.errors import InputError


def squares(heights, heads, own):
    """With no shared pipe, and every loss `own` times the square of the flow."""
    ports = len(heights) + len(heads)
    return Hydraulics(
        np.ones(ports), np.zeros((0, len(heights)), bool), np.array([2, 2, *heights, *heads, *own], float)
    )


@pytest.mark.parametrize(
    ("heights", "heads", "expected"),
    [
        ([0], [8], [2, 2]),  # 8 - q^2 = q^2
        ([0, 0], [5], [1, 1, 2]),  # 5 - (2q)^2 = q^2
        ([0, 6], [8], [2, 0, 2]),  # the head of 4 does not reach the second inlet
        ([0], [5, 5], [2, 1, 1]),  # two pumps share the flow
        ([0], [8, 3], [2, 2, 0]),  # the weak pump is shut in by the strong one
        ([9], [8], [0, 0]),
    ],
)
def test_flows_that_can_be_worked_out_on_paper(heights, heads, expected):
    model = squares(heights, heads, [1] * len(expected))
    assert model.solve(np.ones((1, len(expected)), bool))[0] == pytest.approx(expected, abs=0.002)


@pytest.mark.parametrize("name", ["eight-tanks", "village-12", "lab-five"])
def test_it_predicts_unmeasured_states_without_the_layout(name):
    scheme, flows = example(name)
    states = random_states(scheme, 6 * len(scheme.tanks))
    measured, unseen = states[: 4 * len(scheme.tanks)], states[4 * len(scheme.tanks) :]
    inflow_lps, power_kw = fit_model(scheme, noisy(scheme, flows, measured, 0.02)).predict(switches(scheme, unseen))
    assert mean_error(inflow_lps, true_lps(flows, unseen)) < 0.02
    assert power_kw == pytest.approx([flows.in_state(on).power_kw for on in unseen], rel=0.04)


@pytest.mark.parametrize("per_tank", [1, 3])
def test_its_errors_are_neither_too_small_nor_useless(per_tank):
    scheme, flows = example("village-12")
    scores = []
    for seed in range(5):
        states = random_states(scheme, 12 * per_tank + 60, seed)
        model, on = fit_model(scheme, noisy(scheme, flows, states[60:], 0.04, seed)), switches(scheme, states[:60])
        missed_lps = np.abs(model.predict(on)[0] - true_lps(flows, states[:60]))
        scores += list(missed_lps[on[:, :12]] / model.error_lps(on)[on[:, :12]])
    assert np.mean(np.array(scores) < 2) > 0.9
    assert np.mean(np.array(scores) < 0.5) < 0.65


def test_a_known_layout_helps():
    scheme, flows = example("village-12")
    beyond = ["1 2 3 4 9 10 11 12", "2 9", "3 4 10 11 12", "10 11 12", "5 6 7 8", "6 7 8", "7 8"]
    laid_out = replace(scheme, shared_pipes=tuple(frozenset(f"T{n}" for n in pipe.split()) for pipe in beyond))
    errors = {scheme: 0.0, laid_out: 0.0}
    for seed in range(4):
        states = random_states(scheme, 70, seed)
        for which in errors:
            model = fit_model(which, noisy(scheme, flows, states[:10], 0.03, seed))
            errors[which] += mean_error(model.predict(switches(scheme, states[10:]))[0], true_lps(flows, states[10:]))
    assert errors[laid_out] < 0.8 * errors[scheme]


def test_two_unlike_pumps(tmp_path):
    shutil.copytree(example_path("village-12"), tmp_path, dirs_exist_ok=True)
    network, path = tmp_path / "network.inp", tmp_path / "scheme.toml"
    text = network.read_text().replace("HEAD HQ", "HEAD HQ\nP2 SUMP J0 HEAD SMALL")
    network.write_text(text.replace("[CURVES]", "[CURVES]\nSMALL 15 80"))
    path.write_text(path.read_text() + '\n[[pumps]]\nid = "P2"\n')
    scheme, flows = loaded(path)
    states = random_states(scheme, 100)
    inflow_lps, power_kw = fit_model(scheme, noisy(scheme, flows, states[:48], 0.02)).predict(
        switches(scheme, states[48:])
    )
    assert mean_error(inflow_lps, true_lps(flows, states[48:])) < 0.02
    assert mean_error(power_kw, np.array([flows.in_state(on).power_kw for on in states[48:]])) < 0.03


def test_reconciling_removes_much_of_the_noise_and_a_wild_reading():
    scheme, flows = example("village-12")
    states = random_states(scheme, 40)
    read = noisy(scheme, flows, states, 0.05)
    tank = min(read[0].inflow_lps)
    read[0].inflow_lps[tank] *= 3
    before, after = (np.array([m.flow(scheme).inflow_lps for m in each]) for each in (read, reconciled(scheme, read)))
    truth_lps = true_lps(flows, states)
    assert mean_error(after, truth_lps) < mean_error(before, truth_lps) / 2
    assert after[0] == pytest.approx(truth_lps[0], rel=0.15)


def test_measured_states_win_and_the_rest_are_marked_in_a_plan(tmp_path):
    scheme, flows = example("eight-tanks")
    rows = {on: flows.in_state(on) for on in random_states(scheme, 16)}
    (tmp_path / "states.csv").write_text(TableFlows(scheme, rows).to_csv())
    text = (example_path("eight-tanks") / "scheme.toml").read_text()
    (tmp_path / "scheme.toml").write_text(text.replace("[flows]", "[flows]\npredict = true"))
    scheme, learned = loaded(tmp_path / "scheme.toml")
    learned = pickle.loads(pickle.dumps(learned))
    assert learned.listed_states() is None
    for on, flow in rows.items():
        assert list(learned.in_state(on).inflow_lps) == list(flow.inflow_lps)
    assert not learned.in_state(ALL_OFF).inflow_lps.any()
    assert not learned.in_state(frozenset({"T1"})).inflow_lps.any()
    plan = plan_day(scheme, learned, Settings(effort=0.02))
    assert plan.served_fraction == 1
    assert plan.lower_bound is None
    assert any(slot.is_predicted for slot in plan.slots)
    assert all(slot.is_predicted == (slot.on not in rows) for slot in plan.slots if "P1" in slot.on)


def test_a_tank_that_was_never_open_cannot_be_predicted():
    scheme, flows = example("eight-tanks")
    rows = {on: flows.in_state(on) for on in flows.listed_states() if "T3" not in on}
    with pytest.raises(InputError, match='no state has "T3" on'):
        predict_missing(scheme, TableFlows(scheme, rows))
