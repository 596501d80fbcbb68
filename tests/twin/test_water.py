from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from planner.scheme.model import SupplyWindow, TariffBand
from tankwise.twin.events import FieldEvent, Kind
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import Noise
from tests.twin.schemes import HOUR_S, PUMPED, START, START_S, Table, two_tanks


def running(scheme, on, flows=PUMPED, volumes_m3=(5, 5), **more):
    water = WaterModel(scheme, flows, dict(zip("AB", volumes_m3, strict=True)), START, **more)
    for device in on.split():
        water.switch(device, True)
    return water


def after(water, hours):
    water.advance_to(START_S + hours * HOUR_S)
    return water.totals()


def test_a_full_tank_spills_and_an_empty_one_goes_unserved():
    water = running(two_tanks(demand_m3=(0, 240)), "P A B", volumes_m3=(10, 0))
    totals = after(water, 1)
    assert (water.volume_m3("A"), water.volume_m3("B")) == (10, 0)
    assert (totals.pumped_m3, totals.overflow_m3, totals.unserved_m3) == approx((12, 6, 4))


def test_cost_follows_the_tariff_across_a_band_edge():
    scheme = two_tanks(tariff=(TariffBand(0, 5), TariffBand(1800, 9)))
    assert after(running(scheme, "P A"), 1).cost == approx(5 + 9)


def test_a_pump_started_before_its_valve_is_half_open_dead_heads():
    water = running(two_tanks(), "P A", travel_s=60)
    totals = after(water, 1)
    assert (totals.deadhead_s, totals.valve_operations, totals.pump_starts) == (30, 1, 1)


def test_a_jammed_valve_stays_put_until_it_is_freed():
    water = running(two_tanks(), "A")
    water.play(FieldEvent(Kind.VALVE_STUCK, "A", 0, HOUR_S))
    water.switch("A", False)
    assert water.on == {"A"}
    after(water, 1)
    assert water.on == set()


def test_nothing_flows_and_nothing_is_paid_outside_supply_hours():
    totals = after(running(two_tanks(supply=(SupplyWindow(0, 1800),)), "P A"), 2)
    assert (totals.pumped_m3, totals.energy_kwh, totals.deadhead_s) == approx((5, 1, 0))


def test_an_unlisted_state_follows_the_square_law_that_the_listed_ones_show():
    # With branches of c = 6 and 8 and a main of A = 1/64, each open branch gives c / sqrt(1 + A (sum of c)^2).
    table = Table({"P A": ([6 / 1.25, 0], 2), "P A B": ([48 / 260**0.5, 64 / 260**0.5], 2)})
    assert running(two_tanks(), "P B", table).inflow_lps("B") * 3.6 == approx(8 / 2**0.5)


def test_tanks_that_were_only_measured_alone_still_rob_one_another():
    water = running(two_tanks(), "P A B", Table({"P A": ([10, 0], 2), "P B": ([0, 10], 2)}))
    # Half of the head is lost at 10 m3/h, so each c^2 is 200 and together they have a fifth of the head.
    assert (water.inflow_lps("A") * 3.6, water.inflow_lps("B") * 3.6) == approx((40**0.5, 40**0.5))
    assert water.power_kw == approx(1 + 2 * 40**0.5 / 10)
    water.switch("P", False)
    assert (water.inflow_lps("A"), water.power_kw) == (0, 0)


def test_a_valve_on_another_pumps_main_is_no_path():
    flows = Table({"P A": ([10, 0], 2), "Q B": ([0, 10], 2), "P Q A B": ([10, 10], 4)})
    water = running(two_tanks(pumps=("P", "Q")), "P Q A", flows)
    assert after(water, 0.1).deadhead_s == approx(360)
    assert (water.pump_flow_lps("P") * 3.6, water.pump_flow_lps("Q")) == approx((10, 0))


def test_gravity_needs_no_pump():
    totals = after(running(two_tanks(pumps=()), "A", Table({"A": ([2, 0], 0)})), 1)
    assert (totals.pumped_m3, totals.cost, totals.deadhead_s) == approx((2, 0, 0))


def test_a_tank_with_no_pattern_is_served_by_water_that_comes_any_time_that_day():
    water = running(two_tanks(demand_m3=(10, 10), pattern=None), "", volumes_m3=(0, 0))
    after(water, 23)
    water.switch("A", True)
    water.switch("P", True)
    after(water, 24)
    assert (water.balance("A").unserved_m3, water.balance("B").unserved_m3) == approx((0, 10))


def test_the_day_that_the_clocks_go_back_draws_for_25_hours():
    start = datetime(2027, 10, 31, tzinfo=ZoneInfo("Europe/Lisbon"))
    water = WaterModel(two_tanks(timezone="Europe/Lisbon"), PUMPED, {"A": 5, "B": 5}, start)
    water.advance_to(start.timestamp() + 26 * HOUR_S)
    assert water.balance("A").demand_m3 == approx(26)


@given(st.lists(st.tuples(st.sampled_from("PAB"), st.booleans(), st.floats(0, 9000)), max_size=40), st.integers(0, 99))
def test_the_balance_closes_whatever_is_switched(switchings, seed):
    water = running(two_tanks(pattern=(0, 3, 1)), "", noise=Noise(), seed=seed, travel_s=40)
    for device, is_on, wait_s in switchings:
        water.switch(device, is_on)
        water.advance_to(water.time_s + wait_s)
        assert 0 <= water.volume_m3("A") <= 10
    totals = water.totals()
    served_m3 = totals.demand_m3 - totals.unserved_m3 + totals.rebound_m3
    assert totals.pumped_m3 == approx(served_m3 + totals.overflow_m3 + totals.stored_change_m3, abs=1e-6)


def test_noise_has_the_stated_deviations():
    water = running(two_tanks(), "", noise=Noise(), seed=1)
    sensors = Sensors(water, Noise())
    assert np.std([sensors.volume_m3("A") for _ in range(2000)]) == approx(0.1, rel=0.1)
    drawn_m3 = [0.0]
    for hour in range(1, 200 * 24 + 1):
        after(water, hour)
        drawn_m3.append(water.balance("A").demand_m3)
    by_day = np.diff(drawn_m3).reshape(-1, 24)
    assert by_day.mean() == approx(1, rel=0.02)
    assert by_day.mean(axis=1).std() == approx(np.hypot(0.1, 0.2 / 24**0.5), rel=0.15)
    assert (by_day / by_day.mean(axis=1, keepdims=True)).std() == approx(0.2, rel=0.1)


def test_float_valves_cycle_between_half_and_full():
    water = running(two_tanks(demand_m3=(120, 0)), "", volumes_m3=(5, 10), has_floats=True)
    totals = after(water, 5.5)  # an hour to fill, an hour to drain
    assert (totals.pumped_m3, totals.cost, totals.valve_operations) == approx((30, 6, 6))
    assert (totals.overflow_m3, totals.unserved_m3, totals.deadhead_s) == approx((0, 0, 0), abs=1e-4)


def test_under_float_valves_a_second_pump_helps_only_from_a_quarter_full_to_half():
    flows = Table({"P A": ([4, 0], 2), "Q A": ([4, 0], 2), "P Q A": ([7, 0], 4)})
    water = running(two_tanks((120, 0), pumps=("P", "Q")), "", flows, (5, 10), has_floats=True)
    after(water, 4)  # one pump loses 1 m3 an hour, and two gain 2
    states = [(next(run).time_s - START_S, on) for on, run in groupby(water.history, lambda moment: moment.on)]
    assert states == [(0, {"P", "A"}), (approx(2.5 * HOUR_S), {"P", "Q", "A"}), (approx(3.75 * HOUR_S), {"P", "A"})]


def test_under_float_valves_a_booster_runs_with_its_pump():
    water = running(two_tanks(pumps=("P", "Q")), "", Table({"P Q A": ([10, 0], 4)}), (5, 10), has_floats=True)
    assert water.on == {"P", "Q", "A"}
