"""From `outlet_hours` in the scheme file to the draws and the turns that plans work with."""

import re
from datetime import UTC, datetime

import numpy as np
import pytest

from planner.forecast.demand import forecast_demand
from planner.forecast.draws import Draws
from planner.reports.run_sheet import run_sheet
from planner.reports.summary import Summary
from planner.scheduling.plan import Plan, Slot
from planner.scheme.horizon import nominal_day, outlet_openings_s
from tests.outlets.support import BY_HAND, HOURS, scheme_with, site_with
from tests.service.support import DAY, HOUR, NOON, at
from userfiles.errors import InputError

STAFF = '[limits]\nhand_turn_minutes = 30\n[[staff]]\nfrom = "05:00"\nto = "18:00"\n'


def hours(*windows):
    return "outlet_hours = [" + ", ".join(f'{{ from = "{a}", to = "{b}" }}' for a, b in windows) + "]\n"


def hourly_m3(horizon):
    return np.diff(horizon.drawn_m3(HOUR * np.arange(25.0))[:, 0])


def by_hour(**m3):
    return pytest.approx([m3.get(f"h{hour}", 0) for hour in range(24)], abs=0.5)


def test_the_draw_is_the_pattern_within_the_hours(tmp_path):
    early = nominal_day(scheme_with(tmp_path, HOURS + 'pattern = "early"'))
    assert hourly_m3(early) == by_hour(h6=72 * 3 / 7, h7=72 * 3 / 7, h17=72 / 7)
    overnight = nominal_day(scheme_with(tmp_path, hours(("23:47", "00:59"))))
    assert hourly_m3(overnight) == by_hour(h23=13, h0=59)
    assert len(overnight.edges_s) == 4


def test_a_forecast_keeps_a_late_valves_water_within_its_hours(tmp_path):
    scheme, midnight_s = scheme_with(tmp_path, BY_HAND), NOON - 12 * HOUR
    day_m3 = np.zeros(24)
    day_m3[[3, 6, 7, 8, 13, 17, 18]] = np.nan, 20, 30, 10, -1, 21, 10
    hours_s = np.arange(midnight_s - 14 * DAY, midnight_s, HOUR, dtype=float)
    draws = {"A": Draws(hours_s, np.tile(day_m3, 14) / 3.6, np.zeros(len(hours_s), bool))}
    found = forecast_demand(scheme, draws, *(datetime.fromtimestamp(midnight_s + s, UTC) for s in (0, DAY)))
    for horizon in found.horizon, nominal_day(found.scheme):
        assert np.flatnonzero(hourly_m3(horizon) > 1e-9).tolist() == [6, 7, 17]
        assert hourly_m3(horizon)[[6, 7, 17]] == pytest.approx([20, 40, 30], rel=0.06)


def test_other_turns_keep_away_from_an_outlets(tmp_path):
    day = nominal_day(scheme_with(tmp_path, BY_HAND, STAFF, 'control = "hand"'))
    assert (np.array(day.staff_s) / HOUR).tolist() == [[5, 5.5], [6.5, 7.5], [8.5, 16.5]]
    assert nominal_day(scheme_with(tmp_path, HOURS, STAFF, 'control = "hand"')).staff_s == ((5 * HOUR, 18 * HOUR),)


def test_the_hours_follow_the_local_clock_through_its_change(tmp_path):
    scheme = scheme_with(tmp_path, hours(("06:00", "08:00")), timezone="Europe/London")
    found = outlet_openings_s(scheme, scheme.outlets[0], at("2027-03-27T00:00Z"), at("2027-03-29T00:00Z"))
    assert [start_s for start_s, _ in found] == [at("2027-03-27T06:00Z"), at("2027-03-28T05:00Z")]


@pytest.mark.parametrize(
    ("keys", "rest", "words"),
    [
        ('outlet_control = "hand"', "", "outlet_control: the outlet has no hours"),
        (hours(("06:00", "06:00")), "", "begins and ends at 06:00"),
        (hours(("22:00", "06:30"), ("06:00", "07:00")), "", "from 22:00 runs into the one from 06:00"),
        (hours(("06:00:30", "07:00")), "", "whole minutes"),
        (hours(("06:00", "07:00")) + 'pattern = "late"', "", "is 0 throughout these hours"),
        (
            hours(("17:00", "18:01")) + 'control = "hand"',
            STAFF,
            r"at 18:01, which is outside the \[\[staff\]\] hours\.",
        ),
        (BY_HAND, STAFF + 'days = ["mon", "tue", "wed", "thu", "fri", "sat"]', "hours on Sunday"),
        (hours(("06:00", "06:20")) + 'control = "float"', STAFF, 'at 06:20 is too near that of "A outlet" at 06:00'),
        ("", "[standards]\nmin_pressure_m = 8", "min_pressure_m 8 is not below max_pressure_m 7"),
        ("", '[[sensors]]\ndevice = "P"\ntopic = "m"\nquantity = "outlet_total_m3"', '"P" supplies no village'),
    ],
)
def test_mistakes_are_named(tmp_path, keys, rest, words):
    with pytest.raises(InputError, match=words):
        scheme_with(tmp_path, keys, rest)


def test_the_run_sheet_has_the_outlets_turns_among_the_others(tmp_path):
    site = site_with(tmp_path, BY_HAND, STAFF, 'control = "hand"')
    slots = Slot(0, 7 * HOUR, frozenset()), Slot(7 * HOUR, 9 * HOUR, frozenset("PB")), Slot(9 * HOUR, DAY, frozenset())
    summary = Summary(site.scheme, site.flows, Plan(slots, dict.fromkeys("ABC", 50), 0, 0))
    words = " ".join(re.sub("<[^>]*>", " ", run_sheet(summary)).split())
    assert "06:00 Open A outlet 07:00 Open B 08:00 Close A outlet 09:00 Close B 17:00 Open A outlet" in words
