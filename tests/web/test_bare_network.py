"""A bare EPANET network has no villages, but has its pages and alarms all the same."""

import pytest

from planner.monitoring.totals.daily import Totals
from planner.service.schemes.files import SchemeFiles
from tests.scheduling.network.support import one_tank
from tests.scheduling.network.test_service import town_file
from tests.web.support import Served
from tests.web.test_pages import crawl

HERE = "/schemes/town"


@pytest.fixture
def town(tmp_path, monkeypatch):
    monkeypatch.setattr(Served, "watch", lambda served, _minutes: served)  # until its nodes have their levels
    [found] = SchemeFiles([town_file(tmp_path, one_tank().replace("P Well", "Lift Well"))], tmp_path / "data").changes()
    town = Served(found.site)
    monkeypatch.undo()
    town.nodes["Lift"].volume_m3, town.nodes["T"].volume_m3 = None, 630.0
    return town.watch(5)


def test_every_page_works_and_nothing_fails_behind_them(town, caplog):
    Totals(town.engine).add_up_due(town.now)
    browser = town.browser("asha", "admin")
    assert {f"{HERE}/devices/T", f"{HERE}/devices/Lift", f"{HERE}/plan"} <= crawl(browser).keys()
    assert "a bare network has none" in browser.read(f"{HERE}/reports")
    assert browser.submit(f"{HERE}/preview", action="announce", minutes="60").status_code == 200
    assert not [record for record in caplog.records if record.levelname == "ERROR"]


def test_a_silent_node_is_an_alarm_and_a_dry_tank_is_a_shortage(town):
    town.nodes["Lift"].is_linked, town.nodes["T"].volume_m3 = False, 0.0
    assert {alarm.key for alarm in town.watch(20).alarms} == {("node_silent", "Lift"), ("tank_low", "T")}
    assert "T has no water" in town.browser("asha", "viewer").read(HERE)
