import csv
import html
import re
from dataclasses import replace

import pytest

from planner.enrolment.nodes import Node
from planner.flows.learned.measurement import Measurement
from planner.flows.learned.version import FlowsVersion, RefinedState
from planner.monitoring.reader import SnapshotReader
from planner.monitoring.totals.daily import Totals
from planner.scheme.model import Combination, Reservoir, Source, Station, Upstream
from planner.service.actions import Actions
from planner.service.site import Site
from planner.store import tables
from planner.store.database import upsert
from planner.survey.record import SurveyRecord
from planner.web.links import scheme_path
from tests.service.support import DAY, HOUR, three_tanks
from tests.web.support import Served, site_of
from userfiles.words import amount_text

HERE = "/schemes/three"
NAMES = ['<script>alert("x")</script>', "=1+1", "a/b?c#d%2F {{7*7}}", "..", "\u0917\u093e\u0901\u0935 '1'"]


def crawl(browser):
    """Every page that links lead to from the list of schemes. Of reports, only the present ones."""
    pages, waiting = {}, ["/"]
    while waiting:
        if (path := waiting.pop()) not in pages:
            pages[path] = answer = browser.get(path)
            assert answer.status_code == 200, path
            for link in map(html.unescape, re.findall(r'<a [^>]*href="([^"]*)"', answer.text)):
                if not re.search(r"period=(?!2027-01(-15)?(&|$))|days=7", link):
                    waiting.append(path.partition("?")[0] + link if link.startswith("?") else link)
    return pages


def test_names_with_markup_or_a_formula_stay_text_in_every_page_and_download(database):
    served = Served(site_of(NAMES, name='<img src=x> "a/b"'), database=database)
    for name in NAMES:
        served.say(
            name, served.nodes[name].status(alarms=[{"code": "not_obeying", "device": name, "detail": "<img>\0"}])
        )
        served.act().override(name, True, served.now + HOUR)
    Totals(served.watch(1).engine).add_up_due(served.now)
    pages = crawl(served.browser("<img onerror=x>", "admin"))
    for name in NAMES:
        assert f"Tank {name}" in html.unescape(pages[scheme_path(served.site.id, "devices", name)].text)
    for path, answer in pages.items():
        if "report.csv" not in path:
            assert (answer.text.count("<script"), answer.text.count("<img")) == (1, 1), path
            assert "default-src 'none'" in answer.headers["content-security-policy"]
    download = pages[f"{scheme_path(served.site.id, 'report.csv')}?period=2027-01"]
    rows = list(csv.reader(download.content.decode("utf-8-sig").splitlines()))
    assert [row[0] for row in rows] == ["tank", NAMES[0], "'=1+1", *NAMES[2:]]


def test_every_page_works_before_there_are_flows_a_plan_or_a_reading(served):
    site = three_tanks("new")
    served.engine.set_site(Site(replace(site.scheme, pumps=()), None, site.nodes[1:]))
    pages = crawl(served.browser("root", "admin", "new"))
    assert "The scheme&#39;s flows must be surveyed first." in pages["/schemes/new"].text
    assert len(pages) > 15


def test_reservoirs_lift_pumps_and_gravity_mains_have_their_pages(served):
    lift = Station("lift", "river", "R", ("L",), (Combination(frozenset("L"), 5, 3),))
    main = Station("G", "river", "R", ("G",), (Combination(frozenset("G"), 5, 0),), is_gravity=True)
    scheme = replace(served.site.scheme, upstream=Upstream((Source("river"),), (Reservoir("R", 200, 0),), (lift, main)))
    nodes = (*served.site.nodes, Node(id="L", devices=("L", "R", "G")))
    served.engine.set_site(replace(served.site, scheme=scheme, nodes=nodes))
    served.store_readings([(served.now, "R", {"volume_m3": 150})])
    pages = crawl(browser := served.browser("asha", "operator"))
    assert {f"{HERE}/devices/{device}" for device in "LRG"} <= pages.keys()
    assert "R 75% OK Reservoir" in browser.read(HERE)


def test_schemes_are_listed_worst_first_and_an_old_check_is_not_passed_off_as_fresh(served):
    served.add_scheme("a-new-one")
    browser = served.browser("chief", "viewer", "")
    assert re.findall(r"/schemes/([\w-]+)", browser.get("/").text) == ["a-new-one", "three"]
    served.set_levels(0, "A")
    served.watch(6)
    assert re.findall(r"/schemes/([\w-]+)", browser.get("/").text) == ["three", "a-new-one"]
    assert "a-new-one" not in browser.read("/?find=THR")
    served.now += HOUR
    assert browser.read("/").count("Not checked lately") == 2


def test_a_silent_tank_shows_an_estimate_and_the_age_of_its_reading(served):
    served.nodes["B"].is_linked = False
    served.run(40 * 60)
    page = served.browser("vani", "viewer").read(HERE)
    assert re.search(r"B about 5\d% Silent Was open Silent · 41 min ago", page)
    assert "Not sure that every village will have water" in page


def test_an_open_page_is_sent_only_the_parts_that_changed(served):
    browser = served.browser("vani", "viewer")
    held = {"x-live": " ".join(re.findall(r'data-live="([^"]+)"', browser.get(HERE).text))}
    assert browser.get(HERE, headers=held).json()["parts"] == {}
    served.set_levels(60, "C")
    served.run(1)
    assert browser.get(HERE, headers=held).json()["parts"].keys() == {"devices"}


def test_todays_chart_has_what_ran_and_leaves_a_gap_where_nothing_is_known(served):
    start_s = served.now - 4 * HOUR - 300
    hours = [(0, True), (0.25, True), (0.5, False), (2, True)]
    served.store_readings((int(start_s + h * HOUR), "A", {"is_on": on, "volume_m3": 40}) for h, on in hours)
    today = served.backend.histories.today(SnapshotReader(served.engine).take("three", served.now))
    assert [(a - start_s, b - start_s) for a, b in today.ran["A"][:2]] == [(0, 1800), (7200, 7200 + 1200)]
    assert [str(m3) for m3 in today.actual_m3["A"].values[2:5]] == ["40.0", "nan", "40.0"]


def test_the_flows_page_has_the_survey_and_each_states_age_and_uncertainty(served):
    def measured(kind, tank, days):
        flows = {"inflow_lps": {tank: 4.8}, "error_lps": {tank: 0.12}}
        return kind(on=frozenset({"P", tank}), measured_at_s=served.now - days * DAY, **flows)

    survey = SurveyRecord(budget=7, measurements=(measured(Measurement, "B", 9),), status="Waiting for room in C.")
    Actions(served.engine, "three", "survey", served.now).save_document("survey", survey.model_dump_json())
    body = FlowsVersion(states=(measured(RefinedState, "A", 3),)).model_dump_json()
    with served.database.begin() as connection:
        upsert(connection, tables.flow_versions, [{"scheme": "three", "number": 0, "body": body}])
    page = served.browser("vani", "viewer").read(f"{HERE}/flows")
    assert "1 of 7 states measured Waiting for room in C." in page
    assert "P on A 4.8 ± 0.12 Measured in use, 3 days ago" in page
    assert re.search(r"P on B 4\.\d+ ± 0\.\d+ Surveyed, 9 days ago", page)
    assert "P on C 5 10.0 kW · From the table, age unknown" in page


@pytest.mark.parametrize("path", ["reports?period=2027-13", "log?before=-1", "flows?page=x", "devices/A?days=999"])
def test_a_bad_address_gets_a_page_that_says_so(served, path):
    answer = served.browser("vani", "viewer").get(f"{HERE}/{path}")
    assert (answer.status_code, "That did not work" in answer.text) == (422, True)


def test_a_tanks_page_gives_its_reserve(served):
    reserve_m3 = served.plans[-1].reserve_m3["A"]
    page = served.browser("asha", "viewer").read("/schemes/three/devices/A")
    assert reserve_m3 > 0
    assert f"a reserve of {amount_text(reserve_m3)} m³, and plans keep {amount_text(10 + reserve_m3)} m³" in page
