"""A bare network in the real service, with stand-ins for its nodes."""

import shutil
from dataclasses import replace

import pytest

from planner.scheduling.load import load_any_scheme
from planner.scheduling.network.check import PlanChecker
from planner.scheduling.network.schedule import of_slots
from planner.scheduling.network.scheduler import NetworkScheduler
from planner.scheduling.request import Settings, Situation
from planner.scheduling.scheduler import scheduler_for
from planner.scheduling.solver.budget import Budget
from planner.scheme.horizon import nominal_day
from planner.scheme.model import Scheme
from planner.service.control.rollout import Step
from planner.service.control.state import Announcement
from planner.service.schemes.files import SchemeFiles
from tankwise.cli import main
from tests.scheduling.network.support import DAY, HILL_TOWN, HOUR, network, one_tank, two_wells
from tests.service.support import NOON, Bench
from userfiles.errors import InputError

QUICK = Settings(effort=0.2)
FROM_MIDNIGHT = nominal_day(Scheme("any", ()))


def town_file(tmp_path, text, rules=""):
    (tmp_path / "town.inp").write_text(text)
    path = tmp_path / "town.toml"
    path.write_text(f'timezone = "Asia/Kolkata"\n[network]\nfile = "town.inp"\n{rules}')
    return path


def serving(tmp_path, text, rules="", tank_m3=None):
    [found] = SchemeFiles(
        [town_file(tmp_path, text.replace("P Well", "Lift Well"), rules)], tmp_path / "data"
    ).changes()
    bench = Bench(found.version.load(), scheduler=scheduler_for)
    for name, node in bench.nodes.items():
        node.volume_m3 = tank_m3 if name == "T" else None
    return bench.run(600)


def hours_on(bench, start_s, end_s):
    return sum("Lift" in bench.on(time_s) for time_s in range(start_s, end_s, 60)) / 60


def test_the_pump_s_node_gets_a_day_that_refills_a_low_tank_and_then_the_repeating_day(tmp_path):
    # The repeating day has about 640 m3 at noon, and pumps six hours. Each hour adds 36 m3.
    bench = serving(tmp_path, one_tank(), tank_m3=500.0)
    [record] = bench.plans
    lack_m3 = record.curves["T"].at(record.end_s + DAY) - 500
    assert bench.state.rollout.step == Step.DONE and not record.plan.limited_by and lack_m3 > 50
    assert record.plan.initial_m3["T"] == pytest.approx(500)
    assert hours_on(bench, record.start_s, record.end_s) == pytest.approx(6 + lack_m3 / 36, rel=0.05)
    midnight_s = NOON + 12 * HOUR + 3 * DAY
    assert hours_on(bench, midnight_s + 8 * HOUR, midnight_s + 16 * HOUR) == pytest.approx(6, abs=0.1)
    assert hours_on(bench, midnight_s + 16 * HOUR, midnight_s + 32 * HOUR) == 0
    assert bench.nodes["T"].timeline.bands["T"].points


def test_an_announced_power_cut_is_planned_around(tmp_path):
    bench = serving(tmp_path, one_tank(), tank_m3=630.0)
    cut_s = NOON + 20 * HOUR, NOON + 24 * HOUR
    bench.act().announce(Announcement(*cut_s))
    record = bench.run(600).plans[-1]
    assert record.number == 2 and not record.plan.limited_by and hours_on(bench, *cut_s) == 0


def test_a_network_with_no_tank_keeps_its_pressures_when_a_pump_is_overridden(tmp_path):
    bench = serving(tmp_path, two_wells(), "min_pressure = 30")
    pump = min(bench.on())
    bench.act().override(pump, False, bench.now + 2 * HOUR)
    record = bench.run(600).plans[-1]
    assert record.number > 1 and not record.plan.limited_by
    assert bench.on() and pump not in bench.on()


def test_a_town_with_every_pump_held_off_is_stored_as_having_no_water(tmp_path):
    bench = serving(tmp_path, two_wells(), "min_pressure = 30")
    first = bench.plans[-1].plan
    assert first.served_fraction == 1 and not first.violations
    # Six junctions draw 12 L/s, times a pattern whose mean is 0.775.
    assert sum(its.drawn_m3 for its in first.sources.values()) == pytest.approx(72 * 0.775 * 86.4, rel=0.002)
    for pump in bench.site.scheme.pump_ids:
        bench.act().override(pump, False, bench.now + DAY)
    plan = bench.run(600).plans[-1].plan
    assert plan.served_fraction < 0.02 and "network.unserved" in [one.code for one in plan.violations]
    assert sum(its.drawn_m3 for its in plan.sources.values()) < 0.02 * 72 * 86.4


def test_a_day_that_was_stored_without_its_replay_has_the_same_volumes():
    scheduler = NetworkScheduler(network(one_tank(more="[TIMES]\nStart ClockTime 7 am")))
    day = scheduler.plan_day(FROM_MIDNIGHT, Settings(effort=0.05))
    volumes_m3 = scheduler.volumes_m3(day, FROM_MIDNIGHT)[1]
    assert volumes_m3[[0, 7 * 12], 0] == pytest.approx([day.initial_m3["T"], 200 * 3.1416], rel=0.002)
    assert scheduler.volumes_m3(replace(day, epanet_check=None), FROM_MIDNIGHT)[1] == pytest.approx(volumes_m3, abs=0.1)


def test_a_later_start_keeps_the_tariff_and_the_timers_on_the_clock():
    # The file's day starts at 07:00, so power is cheap from 15:00 to 23:00, and the farm draws from 09:00 to 13:00.
    farm = "[RESERVOIRS]\nFarm 0\n[PIPES]\nSpur Homes Farm 900 50 130 0 Closed"
    timers = "[CONTROLS]\nLINK Spur OPEN AT TIME 2\nLINK Spur CLOSED AT TIME 6\n[TIMES]\nStart ClockTime 7 am"
    model = network(one_tank(more=f"{farm}\n{timers}"))
    scheduler, later = NetworkScheduler(model), replace(FROM_MIDNIGHT, start_clock_s=10 * HOUR + 1234)
    day = scheduler.plan_day(FROM_MIDNIGHT, QUICK)
    live = scheduler.replan(later, Situation({}), day, QUICK)
    assert all(start_s >= 15 * HOUR and end_s <= 23 * HOUR for start_s, end_s in day.on_intervals("P"))
    assert not live.limited_by and live.cost == pytest.approx(day.cost, rel=0.03)
    assert PlanChecker(model, Budget()).replay(of_slots(day.slots, ["P"])).cost > 2 * day.cost


def test_a_network_with_no_valid_day_is_not_rolled_out():
    with pytest.raises(InputError, match="no valid plan was found"):
        NetworkScheduler(network(one_tank(demand=12))).replan(FROM_MIDNIGHT, Situation({}), None, Settings(effort=0.02))


def test_the_example_enrols_a_node_for_each_pump_and_tank(tmp_path):
    shutil.copytree(HILL_TOWN.parent, tmp_path / "town")
    path, options = tmp_path / "town/town.toml", ["--data", str(tmp_path / "data"), "--out", str(tmp_path / "out")]
    assert main(["enroll", str(path), "--host", "localhost", *options]) == 0
    assert len(list((tmp_path / "out/hill-town").iterdir())) == 5


@pytest.mark.parametrize(
    ("text", "rules", "message"),
    [
        (one_tank(), "max_start = 3", "max_starts"),
        (one_tank(), "min_pressure_at = {Hmes = 3}", 'Did you mean "Homes"'),
        (one_tank().replace("P Well", "T Well"), "", 'the id "T" is used twice'),
    ],
    ids=range(3),
)
def test_a_bad_file_is_explained(tmp_path, text, rules, message):
    with pytest.raises(InputError, match=message):
        load_any_scheme(town_file(tmp_path, text, rules))
