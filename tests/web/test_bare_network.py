"""A bare EPANET network has no villages, but has its pages, reports and alarms all the same."""

import pytest

from planner.monitoring.totals.daily import Totals
from planner.scheduling.scheduler import scheduler_for
from tests.monitoring.support import bare_network
from tests.scheduling.network.support import one_tank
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


def test_a_silent_node_stands_for_the_dry_tank_which_is_a_shortage(town):
    town.nodes["Lift"].is_linked, town.nodes["T"].volume_m3 = False, 0.0
    [silence] = [alarm for alarm in town.watch(20).alarms if alarm.key == ("node_silent", "Lift")]
    assert "T is dry" in town.words(*silence.effects)
    assert "The town may be short of water T is dry." in town.browser("asha", "viewer").read(HERE)
