"""What is stored as a code with arguments is worded when it is shown, on the scheme's clock."""

import json

from sqlalchemy import update

from planner.monitoring.status import Status
from planner.scheduling.scheduler import scheduler_for
from planner.service.control.state import Stage
from planner.store import tables
from planner.web import phrases
from planner.web.present import Health, LinkStatus
from planner.web.task_list import Cue
from tests.monitoring.support import site_of_file, with_balancing_reservoir
from tests.scheduling.upstream.schemes import reservoir, source, station, tank, written
from tests.service.support import DAY
from tests.web.support import Served
from tests.web.test_pages import crawl
from userfiles.words import amount_text

HERE = "/schemes/three"


def test_every_state_that_a_page_names_has_its_wording():
    worded = {Health: phrases.HEALTH, LinkStatus: phrases.LINK, Status: phrases.STATUS, Stage: phrases.STAGE}
    worded[Cue] = phrases.CUE
    assert all(set(states) == words.keys() for states, words in worded.items())


def test_pages_word_the_stored_codes_and_not_the_stored_english(database):
    served = Served(database=database)
    served.nodes["A"].is_linked = False
    served.watch(20)
    with database.begin() as connection:
        for table, column in ((tables.alarms, "title"), (tables.events, "message"), (tables.summaries, "headline")):
            connection.execute(update(table).values({column: "stale"}))
    browser = served.browser("vani", "viewer")
    assert "Not sure that every village will have water" in browser.read("/")
    assert "Alarm raised: Node A has been silent since 12:0" in browser.read(f"{HERE}/log?show=alarms")
    served.now += DAY
    assert "Node A has been silent since Fri 12:0" in browser.read(f"{HERE}/alarms")


def test_the_api_gives_codes_and_arguments_beside_its_sentences_and_none_for_an_old_row(served):
    served.report("A", "overflow")
    program = served.watch(1).program("robot", "viewer")
    [alarm] = program.get(f"/api/v1{HERE}/alarms").json()["alarms"]
    assert (alarm["title"], alarm["code"], alarm["arguments"]) == (
        "A is overflowing",
        "alarm.overflow",
        {"device": "A"},
    )
    assert alarm["advice_phrases"] == [{"code": "advice.shut_inlet", "arguments": {}, "sentence": alarm["advice"]}]
    [event] = [one for one in program.get(f"/api/v1{HERE}/events").json()["events"] if one["kind"] == "alarm"]
    assert (event["code"], event["arguments"]["title"]["code"]) == ("alarm.log.raised", "alarm.overflow")
    assert program.get(f"/api/v1{HERE}").json()["code"] == "status.villages_ok"

    with served.database.begin() as connection:
        connection.execute(update(tables.alarms).values(phrases=None))
    [old] = program.get(f"/api/v1{HERE}/alarms").json()["alarms"]
    assert (old["title"], old["advice"], old["code"]) == (alarm["title"], alarm["advice"], None)
    [row] = served.watch(1).everything_stored()["alarms"]
    assert (row.id, json.loads(row.phrases)["title"][0]["code"], len(served.news)) == (old["id"], "alarm.overflow", 1)


def test_a_staged_schemes_pages_and_api_give_each_sources_production(tmp_path):
    parts = source(more="max_daily_m3 = 500\ncost_per_m3 = 2"), reservoir(), station(), tank(more='from = "hill"')
    site = site_of_file(written(tmp_path, *parts))
    served = Served(site, scheduler=scheduler_for, levels_m3={"A": 100, "hill": 200})
    plan = served.program("robot", "viewer").get(f"/api/v1/schemes/{site.id}/plan").json()
    river = plan["sources"]["river"]
    assert river["production_m3"] > river["drawn_m3"] > 0 and (river["max_daily_m3"], plan["violations"]) == (500, [])
    row = " ".join(amount_text(river[key]) for key in ("production_m3", "drawn_m3", "max_daily_m3", "cost"))
    browser = served.browser("vani", "viewer")
    for page in (browser.read(f"/schemes/{site.id}{path}") for path in ("", "/plan")):
        assert f"river {row}" in page and f"The margin is {plan['margin']['rate']:.1%}" in page


def test_a_balancing_reservoir_is_shown_as_a_reservoir_with_its_valve():
    served = Served(with_balancing_reservoir(), scheduler=scheduler_for, levels_m3={"A": 60, "B": 60, "R": 150})
    crawl(browser := served.browser("asha", "operator"))
    assert " R Reservoir 75% OK Valve " in browser.read(HERE)
    kinds = {one["id"]: one["kind"] for one in browser.get(f"/api/v1{HERE}").json()["devices"]}
    assert kinds == {"P": "pump", "R": "reservoir", "A": "tank", "B": "tank"}
