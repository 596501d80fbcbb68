import json

import pytest

from planner.scheme.load import load_scheme
from tankwise.examples import example_path
from tests.files.support import tankwise, write
from tests.scheduling.upstream.schemes import planned, reservoir, source, station, tank, written
from tests.support.planning import limits_text

TWO_STAGES = """[JUNCTIONS]
S 0 -20
J 0
houses 0 1
[TANKS]
hill 15 1 0 3 8 0
low 11.5 1 0 3 6 0
[PIPES]
up J hill 1000 100 130
down hill low 1000 100 130
out low houses 100 100 130
[PUMPS]
M S J HEAD H
[CURVES]
H 10 30
[OPTIONS]
Units LPS
"""
"""A pump of 10 L/s at 30 m lifts 8.64 L/s by 18 m, and 2 m of head takes 2.96 L/s on from there."""
DRAWS = "hill" + ",0" * 30 + "\nlow" + ",0.6" * 12 + ",1.8" * 12 + "\n"


def test_the_example_passes_the_referee():
    plan = planned(example_path("two-sources/scheme.toml"))
    assert (plan.served_fraction, plan.limited_by) == (1, ())
    assert plan.sources["river"].production_m3 == pytest.approx(900)


def test_plan_writes_every_output_with_the_works_in_it(tmp_path, capsys):
    path = written(
        tmp_path, source(more="cost_per_m3 = 2"), reservoir("<hill>"), station(way=("river", "<hill>")), tank()
    )
    levels = write(tmp_path / "levels.csv", "tank,level %\nA,50\n<hill>,25\n")
    outputs = {name: tmp_path / name for name in ("json", "report", "csv", "controls", "run-sheet")}
    options = (word for name, out in outputs.items() for word in (f"--{name}", out))
    assert tankwise("plan", path, "--levels", levels, "--effort", 0.03, "--time-limit", 60, *options) == 0
    plan, said = json.loads(outputs["json"].read_text()), capsys.readouterr().out
    assert plan["initial_m3"] == {"A": 100, "<hill>": 100}
    lifted_s = sum(slot["end_s"] - slot["start_s"] for slot in plan["slots"] if "L" in slot["on"])
    assert (plan["cost"], plan["water_cost"]) == pytest.approx((10 * lifted_s / 3600, 2 * lifted_s / 100))
    assert plan["margin"]["changes_a_year"] <= 10 < plan["margin"]["curve"][1][1]
    assert "Days a year with a change of plan" in said and "L (pump)" in said
    report = outputs["report"].read_text()
    assert "against the margin" in report and "Level of &lt;hill&gt;" in report and "<hill>" not in report
    assert "LINK L " in outputs["controls"].read_text() and "end_s,L,A" in outputs["csv"].read_text()


@pytest.fixture
def drafted(tmp_path):
    def run(*options, network=TWO_STAGES, draws=DRAWS):
        files = write(tmp_path / "n.inp", network), write(tmp_path / "d.csv", draws)
        code = tankwise("init", *files, "--force", "--out", tmp_path / "s.toml", *options)
        return code or load_scheme(tmp_path / "s.toml")

    return run


def test_init_makes_two_stages_of_a_network_and_its_draws(drafted, capsys):
    scheme = drafted()
    (lift,), (hill,), (low,) = scheme.upstream.stations, scheme.upstream.reservoirs, scheme.tanks
    assert (lift.origin, lift.destination, lift.devices, hill.capacity_m3) == ("S", "hill", ("M",), 150.8)
    assert lift.combinations[0].flow_lps == pytest.approx(8.64, abs=0.006)
    assert (low.origin, low.daily_demand_m3, low.pattern) == ("hill", 103.68, (0.5,) * 12 + (1.5,) * 12)
    assert "Any daily limit on S" in capsys.readouterr().out
    assert planned(scheme.path).served_fraction == 1


def test_a_flow_control_valve_that_holds_the_lift_back_is_named(drafted):
    network = TWO_STAGES.replace("up J", "up K") + "[JUNCTIONS]\nK 0\n[VALVES]\nF J K 100 FCV 0.9\n"
    plan = planned(drafted(network=network).path)
    assert plan.served_fraction == pytest.approx(0.75, abs=0.005) and "valve-F" in limits_text(plan)


def test_a_gravity_main_and_a_second_reservoir_become_stages_too(drafted):
    network = (
        TWO_STAGES.replace("down hill", "down mid") + "[TANKS]\nmid 13.5 1 0 1 9 0\n[PIPES]\nx hill mid 1000 100 130\n"
    )
    upstream = drafted(network=network.replace("low 11.5", "low 9")).upstream
    assert [(one.origin, one.destination, one.is_gravity) for one in upstream.stations] == [
        ("S", "hill", False),
        ("hill", "mid", True),
    ]
    assert upstream.stations[1].combinations[0].flow_lps == pytest.approx(2.96, abs=0.006)


def test_a_pump_that_also_fills_a_village_is_not_taken_for_a_station(drafted):
    scheme = drafted(network=TWO_STAGES + "[TANKS]\nnear 10 1 0 3 6 0\n[PIPES]\nside J near 100 50 130\n")
    assert (scheme.upstream.stations, scheme.pump_ids, scheme.balancing_ids) == ((), ("M",), ("hill",))
    assert {tank.id: tank.origin for tank in scheme.tanks} == {"low": "hill", "near": "S", "hill": "S"}


def test_the_unit_of_the_draws_is_asked_for_only_when_the_network_cannot_tell(drafted, capsys):
    header = "Tank," + ",".join(map(str, range(24))) + "\n"
    assert drafted(draws=header + "low" + ",3.6" * 24).tanks[0].daily_demand_m3 == 86.4
    silent = TWO_STAGES.replace("houses 0 1", "houses 0 0")
    assert drafted(network=silent) == 2 and "--draw-unit" in capsys.readouterr().err
    assert drafted("--draw-unit", "m3/h", network=silent).tanks[0].daily_demand_m3 == 28.8


@pytest.mark.parametrize(
    ("draws", "said"),
    [
        (DRAWS.replace("low", "lov"), 'line 2: the network has no tank "lov"'),
        (DRAWS + "low" + ",1" * 24, "has a second row"),
        ("low" + ",1" * 23, "do not make equal steps"),
        (DRAWS.replace("0.6", "-0.6", 1), 'line 2, column "2": -0.6 is out of range'),
    ],
)
def test_a_mistake_in_the_draws_is_named(drafted, capsys, draws, said):
    assert drafted(draws=draws) == 2 and said in capsys.readouterr().err
