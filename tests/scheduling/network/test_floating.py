from dataclasses import replace

import numpy as np
import pytest

from planner.scheduling.network.floating.evaluation import Candidate, PenaltyEvaluator
from planner.scheduling.network.floating.sensitivity import Lineariser, Switching
from planner.scheduling.network.hydraulics import Instants
from planner.scheduling.network.schedule import Timeline, of_slots
from planner.scheduling.network.search import best_plan
from planner.scheduling.request import Hold, Settings
from planner.scheduling.solver.budget import Budget
from tests.scheduling.network.support import DAY, HILL_TOWN, HOUR, is_sound, network, one_tank, planned


def hours_on(plan, pump="P"):
    return sum(end_s - start_s for start_s, end_s in plan.on_intervals(pump)) / HOUR


def test_it_pumps_the_day_s_draw_in_the_cheap_hours_and_no_more():
    plan = planned(one_tank())
    [(start_s, end_s)] = plan.on_intervals("P")
    assert is_sound(plan) and 8 * HOUR <= start_s < end_s <= 16 * HOUR
    assert plan.epanet_check.replay.pumped_m3 == pytest.approx(2.5 * 86.4, rel=0.01)


def test_a_small_tank_takes_several_starts_and_never_fills():
    # It holds 50 m3 and gives 9 m3 an hour.
    plan = planned(one_tank(diameter=4), effort=0.2, max_starts=5, no_saturation=True)
    assert is_sound(plan) and 4 <= plan.pump_starts <= 5
    assert all(end_s - start_s >= 300 for start_s, end_s, _ in of_slots(plan.slots, ["P"])[0].stretches())


def test_a_pressure_floor_brings_pumping_forward():
    # The floor allows a fall of 0.1 m, which is three and a half hours' draw.
    plan = planned(one_tank(), effort=0.2, min_pressure=29.9)
    assert is_sound(plan) and plan.on_intervals("P")[0][0] < 3.5 * HOUR
    assert min(plan.epanet_check.trace.volumes_m3[0]) / (100 * np.pi) == pytest.approx(1.9, abs=0.02)


@pytest.mark.parametrize("start", [0.001, 4])
def test_a_tank_may_start_all_but_empty_or_full(start):
    assert is_sound(planned(one_tank(start=start), effort=0.2))


def test_a_tank_with_a_volume_curve():
    plan = planned(one_tank(diameter="1 0 Cone", more="[CURVES]\nCone 0 0\nCone 2 100\nCone 4 600"))
    assert is_sound(plan) and plan.initial_m3 == {"T": 100}


def test_a_tank_fed_by_gravity_is_let_fill():
    more = "[TANKS]\nLow 10 1 0 2 3\n[JUNCTIONS]\nFarm 0 0.2\n"
    more += "[PIPES]\nFeed Homes Low 500 40 130 0 CV\nOut Low Farm 9 99 130"
    plan = planned(one_tank(more=more), effort=0.2)
    assert is_sound(plan) and max(plan.epanet_check.trace.volumes_m3[1]) == pytest.approx(2 * np.pi * 1.5**2, abs=0.001)
    assert hours_on(plan) < 7.5


def test_too_small_a_pump_gets_the_nearest_plan_and_its_violation():
    plan = planned(one_tank(demand=12))
    assert plan.violations and hours_on(plan) == pytest.approx(24)
    assert str(plan.violations[0]).startswith("Tank T ends")


def test_units_do_not_change_the_plan():
    in_gpm = (
        one_tank(demand=39.626)
        .replace("T 28 2 0 4 20", "T 91.864 6.5617 0 13.123 65.617")
        .replace("10 300 130", "32.8 11.811 130")
        .replace("C 10 30", "C 158.5 98.425")
        .replace("LPS", "GPM")
    )
    metric, other = planned(one_tank()), planned(in_gpm)
    assert other.cost == pytest.approx(metric.cost, rel=0.003)
    assert other.initial_m3["T"] == pytest.approx(metric.initial_m3["T"], rel=0.001)


def test_it_plans_around_holds():
    holds = Hold("P", 8 * HOUR, 14 * HOUR, False), Hold("P", 0, HOUR, True)
    plan = planned(one_tank(), effort=0.2, holds=holds)
    assert is_sound(plan) and hours_on(plan) == pytest.approx(6, abs=0.3)
    assert [bool(plan.on_at(hour * HOUR)) for hour in (0.5, 8.1, 13.9, 14.1, 15.9)] == [1, 0, 0, 1, 1]


def test_the_town_beats_its_float_switches_and_a_price_on_switching_cuts_the_starts():
    text = HILL_TOWN.read_text()
    free, priced = planned(text, 0.15, min_pressure=20), planned(text, 0.15, min_pressure=20, switch_price=400)
    assert is_sound(free) and is_sound(priced)
    assert (
        max(free.epanet_check.replay.cost, free.epanet_check.five_minute.cost)
        < 0.75 * free.epanet_check.own_controls.cost
    )
    assert priced.pump_starts < free.pump_starts


def test_the_same_seed_gives_the_same_plan():
    first, second = (planned(HILL_TOWN.read_text(), 0.04, seed=3, max_starts=2) for _ in range(2))
    assert first == second


def test_with_no_time_at_all_the_file_s_own_schedule_is_replayed_and_offered(monkeypatch):
    monkeypatch.setattr("planner.scheduling.network.search.GRACE_S", 1000)
    monkeypatch.setattr("planner.scheduling.network.search._MIN_SEARCH_S", 0)
    plan = best_plan(network(HILL_TOWN.read_text()), Settings(time_limit_s=0))
    assert plan.length_s == DAY and plan.cost == pytest.approx(plan.epanet_check.own_controls.cost, rel=0.01)


@pytest.mark.parametrize("may_fill", [frozenset(), frozenset({0})])
def test_the_linear_model_agrees_with_moving_a_switching_in_epanet(may_fill):
    model, budget = network(HILL_TOWN.read_text().replace("Timestep 1:00\nP", "Timestep 0:15\nP")), Budget()
    model = replace(model, tanks=(replace(model.tanks[0], start=4.5 if may_fill else 3), model.tanks[1]))
    instants = Instants(model, budget)
    evaluator = PenaltyEvaluator(model, instants, budget)
    schedule = (
        Timeline(False, (500, 19_000, 40_000, 70_000)),
        Timeline(),
        Timeline(False, (1000, 20_000, 50_000, 70_400)),
    )
    here = evaluator.evaluate(Candidate(schedule, may_fill), (900,))
    assert (here.runs[0].level[:, 0].max() > 5.999) == bool(may_fill)
    switchings = sorted(Switching(time_s, pump) for pump, line in enumerate(schedule) for time_s in line.times_s)
    linear = Lineariser(evaluator, instants).linearise(here.runs[0], here.volumes_m3[0], (False,) * 3, switchings)
    for index, (time_s, pump) in enumerate(switchings):
        moved = list(schedule)
        moved[pump] = Timeline(False, tuple(each + 30 * (each == time_s) for each in schedule[pump].times_s))
        there = evaluator.evaluate(Candidate(tuple(moved), may_fill), (900,))
        gained_m3 = there.volumes_m3[0][-1] - here.volumes_m3[0][-1]
        np.testing.assert_allclose(30 * linear.d_volume[-1, :, index], gained_m3, rtol=0.1, atol=0.08)
        assert 30 * linear.d_cost[index] == pytest.approx(there.cost - here.cost, rel=0.1, abs=0.1)
