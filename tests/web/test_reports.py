"""Yesterday, three tanks of 100 m3 and 1,000 people each. The pump gives 18 m3/h and takes 10 kW."""

import csv
from dataclasses import replace

import pytest
from sqlalchemy import delete, insert, update

from planner.flows.readings import Sample, Telemetry
from planner.monitoring.totals.daily import Totals
from planner.monitoring.totals.report import Period, equity
from planner.monitoring.totals.sums import Known, add_up
from planner.scheme.model import Combination, Source, Station, TariffBand, Upstream
from planner.store import tables
from planner.store.tables import day_totals
from tests.monitoring.support import with_balancing_reservoir
from tests.service.support import DAY, HOUR, NOON, at
from tests.web.support import Served, site_of

YESTERDAY = NOON - DAY - 12 * HOUR
TARIFF = (TariffBand(0, 2), TariffBand(6 * HOUR, 4))


def day_of_readings(devices="PABC"):
    """All is on until noon, so each tank gets 72 m3 by its meter. C's village draws only half of it."""
    for time_s in range(0, DAY + 1, 600):
        for device in devices:
            total_m3 = 6 * min(time_s / HOUR, 12)
            volume_m3 = 20 + total_m3 - (1.5 if device == "C" else 3) * time_s / HOUR
            level = {} if device == "P" else {"volume_m3": volume_m3, "total_m3": total_m3}
            yield YESTERDAY + time_s, device, {"is_on": time_s < 12 * HOUR} | level


@pytest.fixture
def served():
    site = site_of("ABC", population=1000)
    return Served(replace(site, scheme=replace(site.scheme, tariff=TARIFF)))


def report(served, period="2027-01-14"):
    Totals(served.engine).add_up_due(served.now)
    return served.program(f"at {served.now}", "viewer").get(f"/api/v1/schemes/three/report?period={period}").json()


def test_a_days_water_equity_energy_cost_and_saving(served):
    served.store_readings(day_of_readings())
    found = report(served)
    villages = [(one["inflow_m3"], one["delivered_m3"], one["litres_per_person_day"]) for one in found["villages"]]
    assert villages == [pytest.approx(one, abs=0.2) for one in [(72, 72, 72), (72, 72, 72), (72, 36, 36)]]
    total = found["total"]
    assert (total["delivered_m3"], total["litres_per_person_day"]) == pytest.approx((180, 60), abs=0.2)
    assert total["coverage"] == 1
    assert (total["energy_kwh"], total["cost"], total["supply_hours"]) == (120, 6 * 10 * 2 + 6 * 10 * 4, 12)
    assert total["equity"] == pytest.approx(1 - (1 / 6 + 1 / 6 + 1 / 3) / 2.5, abs=0.001)
    assert total["saving"] == pytest.approx(120 * 3.5 - 360, abs=25)  # float valves pump at about the mean price


def test_a_month_adds_up_its_days_and_downloads(served):
    served.store_readings(day_of_readings())
    assert [day["period"] for day in report(served, "2027-01")["days"]] == ["2027-01-14", "2027-01-15"]
    browser = served.browser("vani", "viewer")
    assert "Readings cover 67% of this time" in browser.read("/schemes/three/reports?period=2027-01")
    answer = browser.get("/schemes/three/report.csv?period=2027-01&by=day")
    first, second = csv.DictReader(answer.text.removeprefix("\ufeff").splitlines())
    assert list(first)[:4] == ["period", "inflow_m3", "delivered_m3", "demand_m3"]
    assert [float(value) for value in list(first.values())[1:4]] == pytest.approx([216, 180, 216], abs=0.2)
    assert (list(second)[11:14], second["basis"]) == (["basis", "error_m3", "unknown_days"], "unknown")
    assert answer.headers["content-disposition"].endswith("three-2027-01-by-day.csv")


def test_a_silent_node_is_a_gap_until_its_backlog_comes_and_totals_outlive_the_readings(served):
    served.store_readings(day_of_readings("PAB"))
    assert [one["coverage"] for one in report(served)["villages"]] == [1, 1, 0]
    served.store_readings(day_of_readings("C"))
    served.now += DAY
    whole = report(served)
    assert (whole["total"]["coverage"], whole["total"]["delivered_m3"]) == (1, pytest.approx(180, abs=0.2))
    with served.database.begin() as connection:
        connection.execute(delete(tables.readings).where(tables.readings.c.time_s < YESTERDAY + 20 * HOUR))
        connection.execute(update(day_totals).values(due_s=0))
    served.now += 1
    assert report(served) == whole


def store_totals(served, *days):
    """Each day has a basis and an error for each of A and B, which both got 100 m3."""
    with served.database.begin() as connection:
        for number, marks in enumerate(days, 1):
            key = {"scheme": "three", "day": f"2026-12-{number:02}", "covered_s": DAY}
            sums = dict.fromkeys(("supply_s", "energy_kwh", "cost"), 0)
            connection.execute(insert(day_totals).values(**key, **sums, elapsed_s=DAY))
            water = dict.fromkeys(("demand_m3", "inflow_m3", "delivered_m3"), 100) | {"dry_s": 0}
            for tank, (basis, error_m3) in zip("AB", marks, strict=True):
                row = key | water | {"tank": tank, "basis": basis, "error_m3": error_m3}
                connection.execute(insert(tables.tank_totals).values(row))


def test_a_period_is_marked_by_the_errors_of_its_days(served):
    store_totals(served, [("measured", 2), ("unknown", 12)], *[[("measured", 2), ("estimated", 3)]] * 4)
    found = report(served, "2026-12")
    marks = [(one["basis"], one["error_m3"], one["unknown_days"]) for one in (*found["villages"], *found["days"][:2])]
    assert marks == [("measured", 10, 0), ("estimated", 24, 1), ("unknown", 14, 1), ("estimated", 5, 0)]
    browser = served.browser("vani", "viewer")
    month, day = (browser.read(f"/schemes/three/reports?period={period}") for period in ("2026-12", "2026-12-01"))
    assert "A 500.0 measured" in month and "B 1 day unknown ≈500.0 ± 24.0" in month
    assert "Water delivered Unknown" in day and "B Unknown perhaps 100.0 ?" in day


def test_an_earlier_releases_day_is_an_estimate_with_no_error(served):
    store_totals(served, [(None, None)] * 2)
    total = report(served, "2026-12-01")["total"]
    assert (total["basis"], total["error_m3"], total["delivered_m3"]) == ("estimated", None, 200)


def test_meters_outrank_the_flows_and_lift_pumps_count():
    site, times_s = site_of("A"), range(0, HOUR + 1, 600)
    lift = Station("lift", "river", "R", ("L",), (Combination(frozenset("L"), 5, 3),))
    scheme = replace(site.scheme, upstream=Upstream((Source("river"),), stations=(lift,)))
    samples = [Sample(t, "A", True, 0, flow_lps=1) for t in times_s] + [Sample(t, "L", True) for t in times_s]
    samples += [Sample(t, "P", True, power_kw=7) for t in times_s]
    found = add_up(scheme, Known(site.flows), Telemetry.from_samples(samples), 0, HOUR)
    assert (found.villages[0].inflow_m3, found.villages[0].dry_s, found.energy_kwh) == pytest.approx((3.6, HOUR, 7 + 3))


def test_a_balancing_reservoir_is_no_village_and_gravity_counts_while_the_pump_is_off():
    site = with_balancing_reservoir()
    is_on = {"P": (True, False), "R": (True, False), "A": (False, True), "B": (False, False)}  # in each of two hours
    samples = [Sample(t, device, its[t >= HOUR]) for device, its in is_on.items() for t in range(0, 2 * HOUR + 1, 600)]
    found = add_up(site.scheme, Known(site.flows), Telemetry.from_samples(samples), 0, 2 * HOUR)
    assert [(one.tank, one.inflow_m3) for one in found.villages] == [("A", 18), ("B", 0)]
    assert (found.energy_kwh, found.supply_s, found.covered_s) == pytest.approx((10, HOUR, 2 * HOUR))


def test_the_day_on_which_the_clocks_go_back_has_25_hours():
    site = site_of("ABC")
    site = replace(site, scheme=replace(site.scheme, timezone="Europe/Paris"))
    served, start_s = Served(site, now=at("2026-10-26T12:00+01:00")), at("2026-10-25T00:00+02:00")
    served.store_readings((start_s + t, device, {"is_on": True}) for t in range(0, 26 * HOUR, 600) for device in "PABC")
    assert report(served, "2026-10-25")["total"]["energy_kwh"] == 250


def test_a_surplus_is_not_inequity_and_february_ends_in_time():
    assert (equity([1, 1.8]), equity([0.5, 0.5]), equity([0, 0])) == (1, 1, None)
    assert [Period.named(month).last.day for month in ("2028-02", "2027-12")] == [29, 31]
