from collections import Counter
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest

from planner.flows.table import TableFlows
from planner.scheduling.valves.bound.proof import lower_bound
from planner.scheme.model import Limits, SupplyWindow
from planner.survey.record import SurveyRecord
from planner.survey.surveyor import TrialSettings
from tankwise.cli import main
from tankwise.examples import example_path
from tankwise.twin.survey import simulate_survey
from tests.survey.cases import example, loaded, mean_error, three_tanks, true_lps

BALANCED = """sources = [{id = "river"}]
reservoirs = [{id = "upper", capacity_m3 = 100, from = "river"}]
tanks = [{id = "A", capacity_m3 = 100, daily_demand_m3 = 24, from = "upper"}]
"""


def test_the_command_finds_states_within_two_percent_of_the_best(tmp_path, capsys):
    path, out = example_path("eight-tanks/scheme.toml"), tmp_path / "new" / "states.csv"
    assert main(["survey", str(path), "--simulate", "--budget", "32", "--seed", "1", "--out", str(out)]) == 0
    assert "32/32" in capsys.readouterr().out
    scheme, truth = example("eight-tanks")
    table = TableFlows.read(out, scheme)
    states = table.listed_states()
    assert len(states) == 32
    assert 0.001 < mean_error(true_lps(table, states), true_lps(truth, states)) < 0.03
    bound = lower_bound(scheme, TableFlows(scheme, {on: truth.in_state(on) for on in states}))
    assert bound.served_fraction == 1
    assert bound.objective < 1.02 * 4854.9


def test_a_seed_repeats_and_a_budget_may_exceed_the_states_that_there_are(tmp_path):
    def survey(seed):
        command = ["survey", str(three_tanks(tmp_path)), "--simulate", "--budget", "50", "--seed", seed]
        assert main([*command, "--out", str(tmp_path / "out.csv")]) == 0
        return (tmp_path / "out.csv").read_text()

    first = survey("1")
    assert len(first.splitlines()) == 1 + 7
    assert survey("1") == first != survey("2")


def test_it_keeps_to_supply_hours_headroom_and_pump_starts_and_keeps_the_village_in_water(tmp_path):
    scheme, truth = loaded(three_tanks(tmp_path))
    limits = Limits(min_slot_s=900, max_pump_starts=3, min_level=0.1, max_level=0.9)
    scheme = replace(scheme, limits=limits, supply=(SupplyWindow(2 * 3600, 20 * 3600),))
    steps = {}

    def note(record):
        if record.step:
            steps[record.step.since_s] = record.step.on

    record, water = simulate_survey(
        scheme, truth, SurveyRecord(budget=7), TrialSettings(precision=0.01), on_progress=note
    )
    assert len(record.measurements) == 7
    for (from_s, on), (to_s, _) in pairwise(steps.items()):
        assert not on or 2 * 3600 <= (from_s - water.start_s) % 86_400 <= 20 * 3600 - (to_s - from_s)
    starts = [now.time_s for before, now in pairwise(water.history) if "P" in now.on - before.on]
    assert max(Counter((time_s - water.start_s) // 86_400 for time_s in starts).values()) <= 3
    assert np.max([moment.volumes_m3 for moment in water.history]) <= 0.9 * 60
    assert (water.totals().unserved_m3, water.totals().deadhead_s) == (0, 0)


def test_meters_make_it_quicker_and_better(tmp_path):
    scheme, truth = loaded(three_tanks(tmp_path))
    (_, slow), (record, quick) = (
        simulate_survey(scheme, truth, SurveyRecord(budget=5), TrialSettings(), m) for m in (False, True)
    )
    assert quick.time_s < slow.time_s
    for measurement in record.measurements:
        assert measurement.flow(scheme).inflow_lps == pytest.approx(truth.in_state(measurement.on).inflow_lps, rel=0.01)


def test_only_the_states_of_a_partial_table_are_tried(tmp_path):
    scheme, truth = loaded(three_tanks(tmp_path))
    some = TableFlows(scheme, {on: flow for on, flow in truth.states.items() if len(on) == 3})
    record, _ = simulate_survey(scheme, some, SurveyRecord(budget=12), TrialSettings())
    assert {measurement.on for measurement in record.measurements} == set(some.states)


def test_a_tank_too_small_to_survey_is_refused_at_once(tmp_path, capsys):
    path = three_tanks(tmp_path)
    path.write_text(path.read_text().replace("capacity_m3 = 60", "capacity_m3 = 1", 1))
    assert main(["survey", str(path), "--simulate", "--out", str(tmp_path / "out.csv")]) == 2
    assert 'tank "A" would fill too quickly' in capsys.readouterr().err


def test_a_scheme_with_a_balancing_reservoir_is_refused(tmp_path, capsys):
    (path := tmp_path / "scheme.toml").write_text(BALANCED)
    assert main(["survey", str(path), "--out", str(tmp_path / "out.csv")]) == 2
    assert 'the balancing reservoir "upper". Plan from an EPANET network.' in capsys.readouterr().err


def test_a_bare_network_is_refused(tmp_path, capsys):
    assert main(["survey", str(example_path("hill-town/town.toml")), "--out", str(tmp_path / "out.csv")]) == 2
    assert "no states to measure" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--simulate", "--out: it is missing"),
        ("--simulate --out states.csv", "would destroy an input"),
        ("--simulate --sheet s.csv", "Choose one way"),
        ("--meters --out o.csv", "only for --simulate"),
        ("--sheet s.csv --out o.csv", "nothing to write yet"),
        ("--sheet states.csv", "may hold readings"),
        ("--out o.csv", "tankwise serve"),
        ("--out o.csv --data .", "heard from no node"),
    ],
)
def test_bad_options(options, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["survey", str(three_tanks(tmp_path)), *options.split()]) == 2
    assert words in capsys.readouterr().err
