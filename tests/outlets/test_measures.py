"""Yesterday at A, whose 1,000 people draw 24 m3 an hour from 06:00 to 08:00 and from 17:00 to 18:00."""

import csv
import json
from datetime import date, timedelta

import pytest

from planner.monitoring.measures import Measures
from planner.monitoring.totals.daily import Totals
from planner.service.queries import position_row
from planner.store import tables
from planner.store.database import upsert
from tests.outlets.support import BY_HAND, HOURS, scheme_with, unplanned
from tests.service.support import DAY, HOUR, NOON
from tests.web.support import Served

YESTERDAY, TODAY = NOON - DAY - 12 * HOUR, date(2027, 1, 15)
FIGURES = "metered_m3", "outlet_supply_hours", "least_chlorine_mg_per_l", "least_pressure_m"


def is_due(hour):
    return 6 <= hour % 24 < 8 or 17 <= hour % 24 < 18


def drawn_m3(hour):
    return 24 * (min(max(hour - 6, 0), 2) + min(max(hour - 17, 0), 1))


def store(served, every_s=300, level=lambda hour: 80, valve=is_due, device="A", **sensors):
    """Each is a function of the hour from yesterday's midnight."""
    rows = []
    for time_s in range(-HOUR, DAY + 4 * HOUR, every_s):
        hour = time_s / HOUR
        more = json.dumps({name: read(hour) for name, read in sensors.items()})
        rows.append((YESTERDAY + time_s, device, {"more": more, "volume_m3": level and level(hour)}))
        rows += [(YESTERDAY + time_s, "A outlet", {"more": None, "is_on": valve(hour)})] if valve else []
    served.store_readings(rows)


def report(served, period="2027-01-14"):
    Totals(served.engine).add_up_due(served.now)
    return served.program("a program", "viewer").get(f"/api/v1/schemes/three/report?period={period}").json()


def figures(village):
    return [village[key] for key in FIGURES]


def when_settled(value, otherwise):
    """Stale water stands at the analyser, and the pipes are empty, until some minutes after an opening."""
    return lambda hour: value if is_due(hour) and is_due(hour - 0.1) else otherwise


def test_a_day_that_is_measured_reaches_the_report_the_file_and_the_page(tmp_path, database):
    served = Served(unplanned(tmp_path, HOURS), database=database)
    sensors = {"chlorine_mg_per_l": when_settled(0.3, 0.02), "village_pressure_m": when_settled(4, 0)}
    store(served, outlet_total_m3=lambda hour: (99_970 + drawn_m3(hour)) % 100_000, **sensors)
    store(
        served, level=None, valve=None, device="P", groundwater_m=lambda hour: 0 if hour == 3 else 12 - 4 * (hour > 20)
    )
    found = report(served)
    a, b, _ = found["villages"]
    assert figures(a) == figures(found["total"]) == [pytest.approx(72), pytest.approx(2.67), 0.3, 4]
    assert (a["basis"], a["delivered_m3"], a["litres_per_person_day"]) == ("measured", 72, 72)
    assert figures(b) == [None] * 4 and served.watch(2).titles == []
    assert found["borewells"] == [
        {"device": "P", "period": "2027-01-14", "least_groundwater_m": 8, "rest_groundwater_m": 12}
    ]
    browser = served.browser("asha", "viewer")
    rows = list(csv.DictReader(browser.get("/schemes/three/report.csv?period=2027-01-14").text.splitlines()))
    assert [figures(row) for row in rows[:2]] == [["72.0", "2.67", "0.3", "4.0"], [""] * 4]
    assert "P,2027-01-14,8.0,12.0" in browser.get("/schemes/three/report.csv?period=2027-01&by=borewell").text
    assert "A 72.0 1 day 2.67 0.3 4" in browser.read("/schemes/three/reports?period=2027-01")
    page = browser.read("/schemes/three/devices/A?days=7")
    assert all(title in page for title in ("Outlet meter", "Residual chlorine", "Litres a person", "Hours of supply"))
    assert "Groundwater at rest" in browser.read("/schemes/three/devices/P")


@pytest.mark.parametrize(
    ("every_s", "counter", "metered_m3", "basis"),
    [
        (3600, lambda hour: 500 + drawn_m3(hour), 72, "measured"),
        (300, lambda hour: int(drawn_m3(hour)) + 700 * (hour < 12), 72, "measured"),
        (3600, lambda hour: drawn_m3(hour) + (700 if hour < 6.5 else -24), None, "unknown"),
        (300, lambda hour: 500, 0, "unknown"),
    ],
    ids=["hourly", "reset while shut", "reset in a supply", "dead"],
)
def test_the_meter_counts_only_where_it_tells(tmp_path, every_s, counter, metered_m3, basis):
    served = Served(unplanned(tmp_path, HOURS))
    store(
        served,
        every_s,
        level=None,
        valve=is_due if every_s < HOUR else None,
        outlet_total_m3=counter,
        groundwater_m=abs,
    )
    village = report(served)["villages"][0]
    assert (village["metered_m3"], village["basis"]) == (pytest.approx(metered_m3), basis)
    assert not any("a person" in title for title in served.watch(2).titles)


def test_a_meter_that_the_levels_deny_is_not_believed(tmp_path):
    served = Served(unplanned(tmp_path, HOURS))
    store(served, level=lambda hour: 90 - drawn_m3(hour), outlet_total_m3=lambda hour: drawn_m3(hour) / 2)
    served.store_readings(
        (time_s + 1, one, {"is_on": False}) for time_s in range(YESTERDAY - HOUR, NOON - HOUR, 600) for one in "PABC"
    )
    village = report(served)["villages"][0]
    assert (village["metered_m3"], village["basis"], village["outlet_supply_hours"]) == (36, "unknown", 3)
    assert served.watch(2).titles == []


@pytest.mark.parametrize(
    ("taps", "hours"),
    [([(6.25, True), (8.25, False), (17, True), (19, False)], 4), ([(6.25, True), (8.25, False), (17, True)], None)],
)
def test_a_hand_valves_hours_are_known_only_from_its_taps(tmp_path, taps, hours):
    """It was in fact shut at 18:00, so the pressure of 0 after that is no fault."""
    served = Served(unplanned(tmp_path, BY_HAND))
    store(served, valve=None, chlorine_mg_per_l=lambda hour: 0.3 * (6.25 <= hour < 8.25 or 17 <= hour < 18))
    rows = [position_row("three", "A outlet", on, int(YESTERDAY + h * HOUR), 0) for h, on in [(-6, False), *taps]]
    with served.database.begin() as connection:
        upsert(connection, tables.readings, rows)
    assert figures(report(served)["villages"][0]) == [None, hours, 0.3, None]


def test_a_dry_tank_supplies_nothing_and_its_pressure_is_not_judged(tmp_path):
    served = Served(unplanned(tmp_path, HOURS))
    store(served, level=lambda hour: 50 * (hour < 7), village_pressure_m=lambda hour: 4 * (6 <= hour < 7))
    assert figures(report(served)["villages"][0]) == [None, 1, None, 4]
    assert served.watch(7).titles == ["The village of A had water for only 1 h on 2027-01-14"]


@pytest.mark.parametrize(
    ("rest", "chlorine", "titles"),
    [
        ("", lambda hour: 0.3 * (hour != 17.75), []),
        ("", lambda hour: 0.3 if hour < 17 else 0.1, ["Too little chlorine at A: 0.1 mg/L"]),
        ("", lambda hour: 0.8, ["Too much chlorine at A: 0.8 mg/L"]),
        ("[standards]\nmax_chlorine_mg_per_l = 1", lambda hour: 0.8, []),
    ],
)
def test_chlorine_is_judged_by_the_last_supply(tmp_path, rest, chlorine, titles):
    served = Served(unplanned(tmp_path, HOURS, rest))
    store(served, chlorine_mg_per_l=chlorine)
    report(served)
    assert served.watch(2).titles == titles


def measure(served, days_ago, device="A", **values):
    row = Measures(str(TODAY - timedelta(days_ago)), device, **values)
    with served.database.begin() as connection:
        upsert(connection, tables.day_measures, [{"scheme": "three", **row._asdict()}])
    return served


def test_an_alarm_ends_only_well_within_its_range(tmp_path):
    served = Served(unplanned(tmp_path))
    for pressure_m in 2.05, 1.9, 2.05, 1.95, 2.1, 2.3:
        measure(served, 0, last_pressure_m=pressure_m).watch(12)
    assert [news.partition(":")[0] for news in served.news] == ["Alarm raised", "Alarm cleared"]


def test_too_few_litres_count_only_beyond_their_error_and_only_if_asked_for(tmp_path):
    served = Served(unplanned(tmp_path))
    assert measure(served, 2, litres_per_person=54, error_litres=2).watch(2).titles == []
    store(served, valve=None, outlet_total_m3=lambda hour: 2 * hour)
    report(served)
    assert served.watch(2).titles == ["The village of A got only 48 L a person on 2027-01-14"]
    assert scheme_with(tmp_path).standards is None


def test_a_borewell_falls_by_its_level_at_rest(tmp_path):
    served = Served(unplanned(tmp_path, rest="[standards]\nmin_groundwater_m = 2"))
    for days_ago in range(2, 20):
        measure(served, days_ago, "P", least_groundwater_m=3, rest_groundwater_m=30 if days_ago == 9 else 12)
    assert measure(served, 1, "P", least_groundwater_m=3, rest_groundwater_m=8).watch(2).titles == []
    measure(served, 2, "P", least_groundwater_m=3, rest_groundwater_m=8.5)
    assert served.watch(2).titles == ["The groundwater at P has fallen by 3.5 m within a month"]
    assert measure(served, 0, "P", least_groundwater_m=1.5).watch(2).titles == ["The groundwater at P fell to 1.5 m"]


def test_another_makers_meter_can_be_the_outlets(tmp_path):
    entry = '[[sensors]]\ndevice = "A"\nprofile = "milesight-em300-di"\nscale = 0.01\n'
    entry += 'topic = "meters/{0}"\nquantity = "{0}"\n'
    inlet, outlet = scheme_with(tmp_path, rest=entry.format("total_m3") + entry.format("outlet_total_m3")).sensors
    assert (outlet.quantity, outlet.mapping) == ("outlet_total_m3", inlet.mapping)
