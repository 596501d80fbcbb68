"""A pump lifts 10 L/s or so from a river to a town, which draws 5 L/s. A tank of 100 m2 floats on the main."""

import json
from contextlib import closing

import numpy as np
import pytest
from pytest import approx

from planner.scheduling.load import load_any_flows, load_any_scheme
from planner.settings import PlanningSettings
from tankwise.cli import main
from tankwise.examples import example_path
from tankwise.twin.hardware import NodeHardware
from tankwise.twin.outcome import Outcome
from tankwise.twin.virtual.scheme import VirtualScheme
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import Noise
from tests.scheduling.network.support import two_wells
from tests.twin.schemes import HOUR_S, START, START_S

NETWORK = """[JUNCTIONS]
Header 0 0
Town 0 5
[RESERVOIRS]
River 0
[TANKS]
T 30 2 1 3 11.283792
[PIPES]
Main Header Town 100 300 130
Riser Town T 100 300 130
[PUMPS]
P River Header HEAD C
[CURVES]
C 10 32
[PATTERNS]
Tariff 1 5
[CONTROLS]
LINK P OPEN IF NODE T BELOW 1.5
LINK P CLOSED IF NODE T ABOVE 2.5
{controls}
[ENERGY]
Global Price 1
Global Pattern Tariff
[TIMES]
Pattern Timestep 12:00
Start ClockTime {clock}
[OPTIONS]
Units LPS
"""


@pytest.fixture
def town(tmp_path):
    def water(controls="", clock="00:00", **more):
        (tmp_path / "town.inp").write_text(NETWORK.format(controls=controls, clock=clock))
        (tmp_path / "town.toml").write_text('[network]\nfile = "town.inp"\n')
        scheme = load_any_scheme(tmp_path / "town.toml")
        return WaterModel(scheme, load_any_flows(scheme)[0], {}, START, **more)

    return water


def after(water, hours):
    water.advance_to(START_S + hours * HOUR_S)
    return water.totals()


def test_with_the_pump_off_the_town_has_only_what_lies_above_the_tanks_lowest_level(town):
    totals = after(water := town(), 10)
    assert (totals.demand_m3, totals.unserved_m3, water.volume_m3("T")) == approx((180, 80, 100), abs=0.5)
    assert water.balance("T").dry_s == approx((10 - 100 / 18) * HOUR_S, abs=60)


def test_a_pump_runs_from_the_moment_that_it_is_switched(town):
    water = town()
    after(water, 0.01)
    water.switch("P", True)
    assert water.pump_flow_lps("P") == approx(10, rel=0.01)
    after(water, 0.02)
    water.switch("P", False)
    totals = after(water, 1)
    assert (water.balance("River").demand_m3, totals.pumped_m3) == approx((0.36, 0.36), rel=0.01)
    assert totals.energy_kwh == approx(9.81 * 0.01 * 32 / 0.75 * 0.01, rel=0.01)


def test_a_full_tank_takes_no_more(town):
    (water := town()).switch("P", True)
    totals = after(water, 12)
    assert (water.volume_m3("T"), water.pump_flow_lps("P"), totals.overflow_m3) == approx((300, 5, 0), abs=0.5)


def test_the_files_timers_act_on_its_other_links_every_day(town):
    water = town("LINK Main CLOSED AT TIME 1\nLINK Main OPEN AT TIME 3")
    water.switch("P", True)
    assert after(water, 48).deadhead_s == approx(2 * 2 * HOUR_S, abs=2)


@pytest.mark.parametrize(("clock", "price"), [("00:00", 1), ("06:00", 5)])
def test_the_files_day_is_tied_to_the_local_clock(town, clock, price):
    (water := town(clock=clock)).switch("P", True)
    totals = after(water, 1)
    assert totals.cost == approx(price * totals.energy_kwh)


def test_the_float_policy_is_the_files_own_controls(town):
    totals = after(water := town(has_floats=True), 48)
    volumes_m3 = [moment.volumes_m3[0] for moment in water.history]
    assert (min(volumes_m3), max(volumes_m3), totals.unserved_m3) == approx((150, 250, 0), abs=0.1)


def test_the_pump_strays_from_its_curve_by_the_stated_deviation(town):
    waters = [town(noise=Noise(), seed=seed) for seed in range(60)]
    for water in waters:
        water.switch("P", True)
    assert np.std([water.pump_flow_lps("P") for water in waters]) == approx(0.5, rel=0.3)


def test_both_policies_meet_the_same_noisy_demand(town):
    switched, floats = (after(town(noise=Noise(), has_floats=has_floats), 24) for has_floats in (False, True))
    assert switched.demand_m3 == approx(floats.demand_m3, rel=1e-4)
    assert floats.demand_m3 != approx(24 * 18, rel=0.001)


def test_simulate_runs_hill_town_for_less_than_its_own_controls(tmp_path):
    out, report = tmp_path / "out.json", tmp_path / "report.html"
    town = example_path("hill-town/town.toml")
    assert main(["simulate", str(town), "--days", "1", "--json", str(out), "--report", str(report)]) == 0
    figures = json.loads(out.read_text())
    assert (figures["unserved_m3"], figures["overflow_m3"], figures["deadhead_s"]) == approx((0, 0, 0), abs=1e-3)
    assert figures["saving_over_float"] > 0.1
    assert figures["sources"]["River"]["daily_m3"] == approx([figures["pumped_m3"]], rel=1e-4)
    assert figures["pumped_m3"] == approx(figures["demand_m3"] + figures["stored_change_m3"], rel=1e-4)
    assert "Reservoir Hill" in report.read_text() and "float valves" not in report.read_text().lower()


def test_a_run_with_no_valid_plan_says_why_and_has_no_cost_per_m3(tmp_path, caplog):
    (tmp_path / "wells.inp").write_text(two_wells())
    (tmp_path / "wells.toml").write_text('[network]\nfile = "wells.inp"\nmin_pressure = 80\n')
    scheme = load_any_scheme(tmp_path / "wells.toml")
    water = WaterModel(scheme, flows := load_any_flows(scheme)[0], {}, START)
    twin = VirtualScheme(water, Sensors(water, Noise()), flows, NodeHardware(), PlanningSettings(effort=0.001))
    with closing(twin.service.database):
        twin.event_queue.run_until(START_S + 300)
    totals = water.totals()
    assert totals.unserved_m3 == approx(totals.demand_m3, rel=1e-4) and totals.pumped_m3 >= 0
    assert Outcome(water, totals, 1).cost_per_m3 is None
    assert "no valid plan was found" in caplog.text and "Traceback" not in caplog.text
