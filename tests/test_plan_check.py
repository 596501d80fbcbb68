"""The planner benchmark's check, on a plan that can be worked out on paper."""

import pytest

from benchmarks.plan_check import check_plan

SCHEME = """
flows.table = "states.csv"
patterns.even = [1]
tariff = [{ from = "06:00", price = 5 }, { from = "22:00", price = 2 }]
pumps = [{ id = "P" }]
tanks = [{ id = "A", capacity_m3 = 40, daily_demand_m3 = 36, pattern = "even" }]
"""


@pytest.fixture
def scheme(tmp_path):
    """A 3 kW pump gives the day's 36 m3 in two hours."""
    (tmp_path / "states.csv").write_text("on,power_kw,A_lps\nP A,3,5\n")
    (tmp_path / "scheme.toml").write_text(SCHEME)
    return tmp_path / "scheme.toml"


def plan(until_s=7200, day_s=86400, initial_m3=1, cost=12):
    slots = [{"start_s": 0, "end_s": until_s, "on": ["P", "A"]}, {"start_s": until_s, "end_s": day_s, "on": []}]
    return {"slots": slots, "initial_m3": {"A": initial_m3}, "cost": cost}


def test_a_sound_plan_passes_with_its_figures(scheme):
    figures = {"cost": 12, "supply_s": 7200, "valve_operations": 2, "least_share": 1, "final_m3": {"A": 1}}
    assert check_plan(scheme, plan()) == figures | {"faults": []}


@pytest.mark.parametrize(
    ("wrong", "fault"),
    [
        ({"cost": 11}, "the plan claims a cost of 11.00"),
        ({"initial_m3": 10}, "A leaves its range"),
        ({"until_s": 7500, "cost": 12.5}, "A does not end where it began"),
        ({"day_s": 80000}, "the slots do not cover the day"),
    ],
)
def test_a_wrong_plan_is_named(scheme, wrong, fault):
    assert check_plan(scheme, plan(**wrong))["faults"] == [fault]


def test_given_levels_outrank_those_that_the_plan_claims(scheme):
    (levels := scheme.with_name("levels.csv")).write_text("tank,volume_m3\nA,10\n")
    assert check_plan(scheme, plan(), levels)["faults"] == ["A leaves its range"]
