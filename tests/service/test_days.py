"""The daily job and whole plans, with the real scheduler."""

import pickle
from dataclasses import replace
from datetime import time

import numpy as np
import pytest

from agent.protocol.schedule import band_at
from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.forecast.draws import Draws
from planner.scheduling.scheduler import scheduler_for
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import nominal_day
from planner.scheme.model import Limits, SupplyWindow
from planner.service import queries
from planner.service.control.intervals import IntervalSet
from planner.service.control.state import Announcement
from planner.service.jobs.bands import band_of
from planner.service.jobs.demand import with_leaks, with_surges, without_faults
from planner.service.jobs.run import make_plan
from planner.service.record import Curve
from planner.settings import PlanningSettings
from tests.service.support import DAY, HOUR, NOON, Bench, at, three_tanks

NIGHT = (SupplyWindow(22 * HOUR, 6 * HOUR),)
SELDOM = {"lost_after_s": DAY}


@pytest.mark.parametrize(
    ("zone", "midnight", "hours", "power_ends"),
    [
        ("Europe/Lisbon", "2027-03-28T00:00+00:00", 23, "2027-03-28T06:00+01:00"),
        ("Europe/Lisbon", "2027-10-31T00:00+01:00", 25, "2027-10-31T06:00+00:00"),
        ("Asia/Kolkata", "2027-03-28T00:00+05:30", 24, "2027-03-28T06:00+05:30"),
    ],
)
def test_a_plan_covers_the_local_day_and_keeps_to_its_power_hours(zone, midnight, hours, power_ends):
    bench = Bench(three_tanks(timezone=zone, supply=NIGHT), at(midnight), scheduler_for, **SELDOM)
    first, second = bench.run(hours * HOUR + 600, HOUR).plans
    assert (first.end_s - first.start_s, second.start_s) == (hours * HOUR, first.end_s)
    pump, morning = first.on_times["P"], at(power_ends)
    assert pump.within(first.start_s, morning)
    assert pump.within(morning + 30 * DAY - 60, morning + 30 * DAY)  # water is short, so it uses all the power
    assert not pump.within(morning, morning + 16 * HOUR)
    assert not pump.within(morning + 30 * DAY, morning + 30 * DAY + 16 * HOUR)


@pytest.mark.parametrize("start", ["2027-03-27T12:00+00:00", "2027-10-30T12:00+01:00"])
def test_a_daily_job_in_the_hour_that_is_skipped_or_repeated_fires_once(start):
    bench = Bench(three_tanks(timezone="Europe/Lisbon"), at(start), daily_at=time(1, 30), **SELDOM)
    day = int(start[8:10])
    assert [reasons[0][-2:] for reasons in bench.run(DAY, 6 * HOUR).reasons()] == [str(day + 1)]


def test_days_missed_while_the_service_was_down_are_made_up_by_one_plan():
    bench = Bench().run(600)
    bench.now += 3 * DAY
    bench.restart()
    assert bench.run(600).reasons() == [["The daily plan for 2027-01-18"]]
    bench.restart()
    assert len(bench.run(600).reasons()) == 1


def test_a_replan_is_told_how_long_devices_have_run_and_how_often_the_pump_has_started():
    bench = Bench().run(2 * HOUR, 60)
    bench.act().replan()
    situation = bench.run(1).requests[-1].situation
    assert (situation.on, situation.starts_today) == ({"P", "A"}, {"P": 1})
    assert situation.held_s["P"] == pytest.approx(2 * HOUR + 180 - 240, abs=60)


def test_a_pump_keeps_its_least_run_across_a_replan():
    bench = Bench(three_tanks(limits=Limits(min_slot_s=600, min_pump_s=3 * HOUR, min_level=0.1))).run(HOUR)
    for tank in "ABC":
        bench.nodes[tank].volume_m3 = 70
    bench.scheduler, started = scheduler_for, bench.plans[0].start_s
    bench.engine.set_site(replace(bench.site, fingerprint="edited"))
    assert bench.run(60).plans[-1].on_times["P"].within(started, started + 3 * HOUR) == ((started, started + 3 * HOUR),)


def test_a_preview_plans_for_a_power_cut_and_an_extra_demand_in_another_process():
    bench = Bench(scheduler=scheduler_for).run(600)
    bench.act().announce(Announcement(NOON + 2 * HOUR, NOON + 4 * HOUR, "A", 30))
    request = bench.act().preview(Announcement(NOON + HOUR, NOON + 9 * HOUR))
    record = make_plan(pickle.loads(pickle.dumps(request))).record
    assert not record.on_times["P"].within(NOON + HOUR, NOON + 9 * HOUR)
    assert sum(record.hourly_draw_m3["A"]) == pytest.approx(72 + 30, abs=0.1)


def test_the_repeating_day_also_fits_around_a_lost_pump():
    bench = Bench(scheduler=scheduler_for).run(600)
    held = bench.plans[0].on_times["P"]
    bench.nodes["P"].is_linked, bench.nodes["A"].volume_m3 = False, 20
    record = bench.run(HOUR).plans[-1]
    assert record.on_times["P"].agrees_with(held, bench.now)
    assert all(bench.on(time) != {"P"} for time in range(bench.now, bench.now + 3 * DAY, 30))
    assert all(0 < curve.at(record.end_s + DAY) < 100 for curve in record.curves.values())


@pytest.mark.parametrize(("supply", "keeps_margins"), [((), True), ((SupplyWindow(0, 20 * HOUR),), False)])
def test_the_margins_give_way_before_any_water_is_withheld(supply, keeps_margins):
    """Four hours with no power take 12 m3. The range is 14 m3, and the full headroom would take 3.5 of them."""
    site = three_tanks(limits=Limits(min_level=0.85, max_level=0.99), supply=supply)
    (record,) = Bench(site, scheduler=scheduler_for).run(60).plans
    assert record.repeating.served_fraction == pytest.approx(1)
    volumes_m3 = planned_volumes_m3(site.scheme, site.flows, nominal_day(site.scheme), record.repeating)[1]
    assert 85 - 0.2 <= volumes_m3.min() < volumes_m3.max() <= 99 + 0.2
    assert (np.ptp(volumes_m3, axis=0).max() <= 14 - 3.5 + 0.2) == keeps_margins


def test_draws_and_flows_are_learned_each_day_and_earlier_versions_kept():
    bench = Bench(now=at("2027-01-15T18:00+05:30"))
    for _ in range(7 * 6):
        bench.nodes["B"].volume_m3 -= 1  # 6 m3 an hour, where the scheme says 3
        bench.run(600, 600)
    assert np.median(bench.read(queries.draws, 0)["B"].lps) == pytest.approx(6 / 3.6, rel=0.02)
    assert sum(bench.plans[-1].hourly_draw_m3["B"][:6]) == pytest.approx(36, rel=0.1)
    assert bench.read(queries.flows_version).number == 1


@pytest.mark.parametrize(("m3_per_hour", "expected_m3"), [(3.5, 24), (6, 48), (15, 120)])
def test_only_a_draw_far_above_the_usual_is_taken_to_go_on(m3_per_hour, expected_m3):
    scheme = three_tanks().scheme
    draws = Draws(NOON - HOUR * np.arange(3.0, 0, -1), np.full(3, m3_per_hour / 3.6), np.zeros(3, bool))
    horizon = with_surges(scheme, nominal_day(scheme), {"A": draws}, NOON)
    assert horizon.drawn_m3(np.array([8.0 * HOUR]))[0] == pytest.approx([expected_m3, 24, 24])


@pytest.mark.parametrize(("age_h", "until_s", "expected_m3"), [(1, None, 24 + 28.8), (1, NOON, 24), (7, None, 24)])
def test_a_leak_too_new_to_show_in_the_draws_is_supplied(age_h, until_s, expected_m3):
    leak = Diagnosis(Ailment.TANK_LEAK, "A", NOON - age_h * HOUR, 1.0, until_s)
    request = replace(Bench().run(60).requests[0], diagnoses=(leak,), start_s=NOON)
    horizon = with_leaks(request, *2 * [nominal_day(request.scheme)])
    assert horizon.drawn_m3(np.array([8.0 * HOUR]))[0] == pytest.approx([expected_m3, 24, 24])


@pytest.mark.parametrize(
    ("ailment", "until_h", "hours"),
    [(Ailment.TANK_LEAK, None, [0, 1, 2, 3]), (Ailment.TANK_LEAK, 3, [0, 3]), (Ailment.PROBE_DRIFT, None, [0])],
)
def test_the_forecast_forgets_a_mended_leak_and_never_learns_a_drift(ailment, until_h, hours):
    draws = {"A": Draws(NOON + HOUR * np.arange(4.0), np.arange(4.0), np.zeros(4, bool))}
    fault = Diagnosis(ailment, "A", NOON + HOUR, 1.0, until_h and NOON + until_h * HOUR)
    assert without_faults(draws, [fault])["A"].lps.tolist() == hours


def test_the_band_leaves_a_tank_little_room_before_it_is_a_pumps_only_path():
    curve, alone = Curve((0, 12 * HOUR, 24 * HOUR), (20, 80, 20)), IntervalSet.between(11 * HOUR, 12 * HOUR)
    band = band_of(three_tanks().scheme.tanks[0], curve, DAY, PlanningSettings(), alone=alone)
    assert [band_at(band, hour * HOUR)[1] for hour in (2, 9, 18)] == pytest.approx([30 + 50, 65 + 12, 50 + 50], abs=1.5)


def test_the_band_is_tight_only_before_the_tank_runs_low():
    tank = three_tanks().scheme.tanks[0]
    curve = Curve((0, 10 * HOUR, 12 * HOUR, 24 * HOUR), (80, 80, 20, 80))
    band = band_of(tank, curve, DAY, PlanningSettings(dry_level=0.05, look_ahead_s=2 * HOUR))
    lows_m3 = [band_at(band, hour * HOUR)[0] for hour in (2, 9, 12)]
    assert lows_m3 == pytest.approx([5, 80 - 15, 5], abs=1.5)
