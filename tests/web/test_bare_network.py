"""A bare EPANET network has no villages, but has its pages, reports and alarms all the same."""

import pytest

from planner.monitoring.totals.daily import Totals
from planner.scheduling.scheduler import scheduler_for
from tests.monitoring.support import bare_network
from tests.scheduling.network.support import one_tank, two_wells
from tests.service.support import DAY, HOUR, NOON
from tests.web.support import Served
from tests.web.test_pages import crawl

HERE = "/schemes/town"


@pytest.fixture
def town(tmp_path):
    return Served(bare_network(tmp_path, one_tank()), scheduler=scheduler_for, levels_m3={"T": 630.0})


def test_every_page_works_and_none_speaks_of_villages(town, caplog):
    Totals(town.engine).add_up_due(town.now)
    browser = town.browser("asha", "admin")
    pages = crawl(browser)
    assert {f"{HERE}/devices/T", f"{HERE}/devices/Lift", f"{HERE}/plan"} <= pages.keys()
    assert [path for path, answer in pages.items() if "village" in answer.text.lower()] == []
    assert "The town would have water" in browser.submit(f"{HERE}/preview", action="announce", minutes="60").text
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_the_page_and_the_api_give_what_is_drawn_from_each_source(town):
    sources = town.program("robot", "viewer").get(f"/api/v1{HERE}/plan").json()["sources"]
    assert sources["Well"]["drawn_m3"] == pytest.approx(216, rel=0.15)  # the town draws 2.5 L/s
    assert f"Well {sources['Well']['production_m3']:.1f}" in town.browser("asha", "viewer").read(HERE)


def test_the_report_has_the_energy_and_its_cost_at_the_networks_prices(town):
    """The pump runs from 07:00 to 09:00: an hour at a price of 5 and an hour at 1. Only the first is metered."""
    midnight_s, day = NOON - DAY - 12 * HOUR, town.plans[-1].repeating
    town.store_readings(
        (midnight_s + t, "Lift", {"is_on": 7 * HOUR <= t < 9 * HOUR, "power_kw": 3 if t < 8 * HOUR else 0})
        for t in range(0, DAY + 1, 600)
    )
    Totals(town.engine).add_up_due(town.now)
    total = town.program("robot", "viewer").get(f"/api/v1{HERE}/report?period=2027-01-14").json()["total"]
    planned_kw = 3600 * day.energy_kwh / day.supply_s
    found = total["energy_kwh"], total["cost"], total["supply_hours"], total["coverage"]
    assert found == pytest.approx((3 + planned_kw, 5 * 3 + planned_kw, 2, 1), abs=0.01)
    assert f"Cost {total['cost']:.1f}" in town.browser("asha", "viewer").read(f"{HERE}/reports?period=2027-01-14")


def test_a_silent_node_stands_for_the_dry_tank_which_is_a_shortage(town):
    town.nodes["Lift"].is_linked, town.nodes["T"].volume_m3 = False, 0.0
    [silence] = [alarm for alarm in town.watch(20).alarms if alarm.key == ("node_silent", "Lift")]
    assert "T is dry" in town.words(*silence.effects)
    assert "The town may be short of water T is dry." in town.browser("asha", "viewer").read(HERE)


def test_the_preview_of_a_power_cut_in_a_pumped_town_is_not_ok(tmp_path):
    town = Served(bare_network(tmp_path, two_wells()), scheduler=scheduler_for, levels_m3={})
    page = town.browser("asha", "operator").submit(f"{HERE}/preview", action="announce", minutes="240").text
    assert 'class="status bad"' in page and "Limits that it breaks" in page and "would have water" not in page
