"""Plans that can be worked out on paper. Each also passes the referee."""

from dataclasses import replace

import pytest

from planner.flows.load import load_flows
from planner.scheduling.plan import Slot
from planner.scheduling.request import Hold, Situation
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from tests.scheduling.upstream.referee import referee
from tests.scheduling.upstream.schemes import (
    NIGHT_IS_CHEAP,
    QUICK,
    hours,
    hours_on,
    link,
    planned,
    reservoir,
    source,
    station,
    tank,
    written,
)
from tests.support.planning import limits_text, replan

ONE_LIFT = source(), reservoir(), station()
ONE_CHEAP_HOUR = '[[tariff]]\nfrom = "02:00"\nprice = 1\n[[tariff]]\nfrom = "03:00"\nprice = 9\n'
TWO_CHEAP_HOURS = ONE_CHEAP_HOUR + '[[tariff]]\nfrom = "05:00"\nprice = 1\n[[tariff]]\nfrom = "06:00"\nprice = 9\n'


def test_the_lift_runs_its_five_hours_at_night(tmp_path):
    plan = planned(written(tmp_path, NIGHT_IS_CHEAP, *ONE_LIFT, tank()))
    assert (plan.cost, plan.served_fraction, plan.limited_by) == (pytest.approx(50), 1, ())


def test_with_a_small_reservoir_the_village_fills_at_night_too(tmp_path):
    plan = planned(written(tmp_path, NIGHT_IS_CHEAP, source(), reservoir(m3=30), station(), tank()))
    assert (plan.cost, plan.served_fraction) == (pytest.approx(50), 1)


def test_the_cheap_source_is_used_up_and_the_dear_one_has_the_rest_and_the_margin(tmp_path):
    sources = source("river", "max_daily_m3 = 108\ncost_per_m3 = 1"), source("well", "cost_per_m3 = 4")
    path = written(tmp_path, *sources, reservoir(), station(), station("bore", ("well", "hill"), ["W"]), tank())
    plan = planned(path)
    assert (hours_on(plan, "L"), hours_on(plan, "W"), plan.water_cost) == (3, 2, pytest.approx(108 + 4 * 72))
    # 10 days in 365 lie beyond 1.92 standard deviations, and the error is taken to be 10%.
    assert plan.margin.rate == pytest.approx(0.192, abs=0.008)
    assert [its.production_m3 for its in plan.sources.values()] == pytest.approx([108, 72 + 180 * plan.margin.rate])


def test_water_that_is_paid_for_in_any_case_is_used_first(tmp_path):
    sources = source("river", "cost_per_m3 = 1"), source("board", "min_daily_m3 = 72\ncost_per_m3 = 4")
    plan = planned(written(tmp_path, *sources, reservoir(), station(), station("b", ("board", "hill"), ["W"]), tank()))
    assert (hours_on(plan, "L"), hours_on(plan, "W")) == (3, 2)


@pytest.mark.parametrize(
    ("upstream", "share", "named"),
    [
        ((source(more="max_daily_m3 = 180"), reservoir(), station()), 0.5, "The source river"),
        ((source(), reservoir(), station(lps=2.5)), 0.6, "The station lift"),
        ((source(), reservoir(), station(more='supply = [{ from = "22:00", to = "02:00" }]')), 0.4, "for 4 h a day"),
        ((source(), reservoir(), station(pumps="LM", lps=2.5), link(3, 'stations = ["lift"]')), 0.6, "The link main"),
        ((source(), reservoir(), link(2.5)), 0.6, "The link main"),
        ((source(more="max_daily_m3 = 90"),), 0.25, "The source river"),
        ((source(more="max_daily_m3 = 0"), reservoir(), station()), 0, "The source river"),
    ],
    ids=["source", "station", "hours", "shared main", "gravity main", "no reservoir", "dry source"],
)  # fmt: skip
def test_a_shortage_is_shared_equally_and_its_cause_is_named(tmp_path, upstream, share, named):
    plan = planned(written(tmp_path, *upstream, tank("A", 240), tank("B", 120)))
    assert plan.shares == pytest.approx({"A": share, "B": share}, abs=0.005)
    assert plan.shortfall_m3 == pytest.approx({"A": 240 * (1 - share), "B": 120 * (1 - share)}, abs=1.5)
    assert named in limits_text(plan)


def test_a_higher_priority_is_served_first(tmp_path):
    upstream = source(more="max_daily_m3 = 180"), reservoir(), station()
    plan = planned(written(tmp_path, *upstream, tank("A", 120, more="priority = 1"), tank("B", 120)))
    assert plan.shares == pytest.approx({"A": 1, "B": 0.5}, abs=0.005)


def test_too_little_storage_between_the_power_hours_is_named(tmp_path):
    """Six hours of power could lift 432 m3, but 60 + 30 m3 must last the other 18: 120 m3 a day."""
    lift = station(lps=20, more='supply = [{ from = "00:00", to = "06:00" }]')
    plan = planned(written(tmp_path, source(), reservoir(m3=60), lift, tank(demand=240, m3=30)))
    assert 0.44 < plan.served_fraction <= 0.52
    assert "The working range of hill is too small" in limits_text(plan)


def test_a_booster_never_empties_its_sump(tmp_path):
    """The intake gives 18 m3/h and the sump holds 36, so of the 180 m3 only 144 can be boosted in the cheap hours."""
    intake = station("intake", ("river", "sump"), ["I"], lps=5, kw=0.01)
    upstream = source(), reservoir("sump", 36), reservoir(), intake, station(way=("sump", "hill"))
    assert planned(written(tmp_path, NIGHT_IS_CHEAP, *upstream, tank())).cost == pytest.approx(40 + 50, abs=10.5)


def test_stations_on_one_main_take_turns(tmp_path):
    """Together they would be done within the cheap six hours. In turn they need ten."""
    main = link(15, 'stations = ["lift", "other"]')
    upstream = source(), reservoir(), station(), station("other", pumps="M"), main
    assert planned(written(tmp_path, NIGHT_IS_CHEAP, *upstream, tank(demand=360))).cost == pytest.approx(60 + 200)


@pytest.mark.parametrize(
    ("tariff", "pumps", "limit", "scheme_limit", "cost"),
    [
        (TWO_CHEAP_HOURS, "L", "", "", 20),
        (TWO_CHEAP_HOURS, "L", "max_switchings = 2", "", 10 + 90),
        (TWO_CHEAP_HOURS, "L", "", "max_pump_starts = 1", 10 + 90),
        (TWO_CHEAP_HOURS, "L", "min_switch_minutes = 120", "", 10 + 90),
        (ONE_CHEAP_HOUR, "LM", "", "", 20),
        # One pump for a step, both for three steps, and one for a step: a single step falls outside the cheap hour.
        (ONE_CHEAP_HOUR, "LM", "max_pumps_changed = 1", "", 17.5 + 22.5),
        (ONE_CHEAP_HOUR, "LM", "max_ramp_lps = 10", "", 17.5 + 22.5),
    ],
    ids=["free", "count", "starts", "least time", "free pair", "pumps changed", "ramp"],
)
def test_each_limit_on_switching_costs_what_it_should(tmp_path, tariff, pumps, limit, scheme_limit, cost):
    upstream = source(), reservoir(more="end_band = 0"), station(pumps=pumps, more=limit)
    assert planned(written(tmp_path, tariff, *upstream, tank(demand=72), limits=scheme_limit)).cost == pytest.approx(
        cost
    )


def test_the_end_band_takes_up_what_whole_steps_cannot(tmp_path):
    """Steps of 9 m3 give 99 or 108, never 103."""
    loose = planned(written(tmp_path, *ONE_LIFT, tank(demand=103)))
    assert loose.served_fraction == 1 and abs(loose.final_m3["hill"] - loose.initial_m3["hill"]) > 3
    exact = planned(written(tmp_path, source(), reservoir(more="end_band = 0"), station(), tank(demand=103)))
    assert exact.served_fraction == pytest.approx(99 / 103, abs=0.005)


def test_two_reservoirs_feed_their_own_villages_through_a_pump(tmp_path):
    upstream = *ONE_LIFT, reservoir("top", 100), station("booster", ("hill", "top"), "B")
    tanks = tank("A", 108, more='from = "hill"'), tank("Z", 72, more='from = "top"')
    plan = planned(written(tmp_path, *upstream, *tanks, pump="P"))
    assert (hours_on(plan, "L"), hours_on(plan, "B"), plan.served_fraction) == (5, 2, 1)


def test_from_an_empty_reservoir_the_village_waits_for_the_lift(tmp_path):
    lift = station(more='supply = [{ from = "06:00", to = "20:00" }]')
    plan = planned(written(tmp_path, source(), reservoir(), lift, tank()), {"hill": 0, "A": 100})
    assert hours(plan, "A")[0][0] >= 6 and plan.served_fraction == 1


def test_stored_water_makes_up_for_a_short_source(tmp_path):
    path = written(tmp_path, source(more="max_daily_m3 = 90"), reservoir(), station(), tank())
    assert planned(path, {"hill": 400, "A": 200}).served_fraction > 0.6


def test_a_time_limit_of_nothing_still_gives_water(tmp_path):
    path = written(tmp_path, NIGHT_IS_CHEAP, *ONE_LIFT, tank())
    assert planned(path, settings=replace(QUICK, time_limit_s=0.01)).served_fraction > 0.9


def test_the_referee_catches_a_spoilt_plan(tmp_path):
    path = written(tmp_path, source(more="max_daily_m3 = 200"), reservoir(), station(more="max_switchings = 2"), tank())
    plan, scheme = planned(path), load_scheme(path)
    always = replace(plan, slots=tuple(replace(slot, on=slot.on | {"L"}) for slot in plan.slots))
    assert {"hill leaves its range", "river is overdrawn or misstated", "the cost is misstated"} <= set(
        referee(scheme, load_flows(scheme), always)
    )


class TestFromHowThingsStand:
    def replanned(self, folder, *upstream, hill_m3=100, **situation):
        scheme = load_scheme(written(folder, NIGHT_IS_CHEAP, *upstream, tank()))
        situation = Situation({"hill": hill_m3, "A": 20}, **{"on": frozenset(), **situation})
        return replan(scheme, load_flows(scheme), nominal_day(scheme), situation, QUICK)

    def test_a_pump_that_has_just_stopped_rests(self, tmp_path):
        upstream = source(), reservoir(), station(more="min_switch_minutes = 120")
        assert hours(self.replanned(tmp_path, *upstream, hill_m3=10, held_s={"L": 1800}), "L")[0][0] >= 1.5

    def test_the_twin_of_a_failed_pump_takes_over(self, tmp_path):
        plan = self.replanned(
            tmp_path, source(), reservoir(), station(pumps="LM"), holds=(Hold("L", 0, 86_400, False),)
        )
        assert hours_on(plan, "L") == 0 < hours_on(plan, "M") and plan.served_fraction == 1

    def test_what_a_source_gave_earlier_today_counts(self, tmp_path):
        upstream = source(more="max_daily_m3 = 216"), reservoir(), station()
        plan = self.replanned(tmp_path, *upstream, hill_m3=0, today=(Slot(0, 4 * 3600, frozenset("L")),))
        assert hours_on(plan, "L") == 2

    @pytest.mark.parametrize(("run_s", "is_used_up"), [(45, False), (900, True)])
    def test_switchings_earlier_today_count_unless_they_were_false_starts(self, tmp_path, run_s, is_used_up):
        today = Slot(0, 60, frozenset()), Slot(60, 60 + run_s, frozenset("L")), Slot(60 + run_s, 3600, frozenset())
        plan = self.replanned(
            tmp_path, source(), reservoir(), station(more="max_switchings = 2"), hill_m3=0, today=today
        )
        assert plan.served_fraction == 1 and ("set aside" in limits_text(plan)) == is_used_up

    def test_no_limit_on_switching_is_worth_an_overflow(self, tmp_path):
        upstream = source(), reservoir(), station(lps=100, more="min_switch_minutes = 60")
        plan = self.replanned(tmp_path, *upstream, hill_m3=400, on=frozenset("L"), held_s={"L": 0})
        assert "L" not in plan.slots[0].on and "set aside" in limits_text(plan)
