"""The task list, its API, and the other pages of schemes whose devices no node works."""

import re
from dataclasses import replace

import pytest
from sqlalchemy import select

from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.monitoring.totals.daily import Totals
from planner.service import queries
from planner.service.control.state import ReckonedLevel
from planner.store import tables
from tests.sensors.support import CHIRPSTACK, LEVEL, THINGS_STACK, UC511, entry, hear, site_with, uplink
from tests.service.by_hand import ByHand, worked
from tests.service.support import HOUR, NOON
from tests.web.support import Served
from tests.web.test_pages import crawl

HERE, TASKS, API = "/schemes/three", "/schemes/three/tasks", "/api/v1/schemes/three"
HANDS = dict.fromkeys("ABC", "hand")


@pytest.fixture
def bench():
    return ByHand(worked(**HANDS), "PA", "PB", "PC")


def tap(bench, browser, action, **fields):
    """The words of the page that it leads to."""
    answer = browser.submit(TASKS, action=action, **fields)
    assert answer.status_code == 303, answer.text
    bench.run(1)
    return browser.read(answer.headers["location"])


def audit(bench):
    return [event.message for event in bench.read(queries.events) if event.actor == "ravi"]


def stored(bench, device, column):
    row = tables.readings.c
    query = select(row.time_s, row[column]).where(row.device == device, row[column].is_not(None))
    with bench.database.begin() as connection:
        return [tuple(one) for one in connection.execute(query.order_by(row.time_s))]


def test_the_next_turn_is_cued_only_when_it_is_safe_and_a_double_tap_counts_once(bench):
    ravi = bench.browser("ravi", "operator")
    page = ravi.read(TASKS)
    assert "Not yet Open the valve of B 13:00 I did it already Could not" in page
    assert "in this order 13:00 Shut the valve of A 14:00 Open the valve of C 14:00 Shut the valve of B" in page
    task = bench.until(13, 1).task("B").id
    assert "Do it now Open the valve of B 13:00 Done Could not How full is B ?" in ravi.read(TASKS)
    assert "Do it now 13:00 Open the valve of B 3 tanks to look in See the tasks" in ravi.read(HERE)
    bench.turned_on |= {"B"}
    assert "Saved. Thank you. Do it now Shut the valve of A" in tap(bench, ravi, "confirm_task", task=task)
    assert "That is already saved. Do it now Shut the valve of A" in tap(bench, ravi, "confirm_task", task=task)
    assert "Nothing was saved. That turn is already" in tap(bench, ravi, "fail_task", task=task)
    assert audit(bench) == ["ravi did at 15 Jan 13:01: Open the valve of B"]
    assert "Late. Do it now. Shut the valve of A" in bench.until(13, 15).browser("vani", "viewer").read(TASKS)


def test_it_says_to_wait_while_the_pump_may_be_running_and_refreshes_sooner_without_javascript():
    bench = ByHand(worked(**HANDS), "PA", "", "PB")
    bench.nodes["P"].is_linked = False
    ravi = bench.until(13, 5).browser("ravi", "operator")
    assert "Wait. It is not safe yet. Shut the valve of A 13:00 The pump must stop first." in ravi.read(TASKS)
    page = ravi.get(TASKS).text
    assert ">Done<" not in page and f'<noscript><meta http-equiv="refresh" content="10; url={TASKS}">' in page


def test_a_tap_on_a_replaced_or_forgotten_task_says_what_became_of_it(bench):
    ravi, old = bench.browser("ravi", "operator"), bench.task("B").id
    bench.scheduler.states = [frozenset("PA")]
    bench.act().replan()
    assert "Nothing to turn by hand" in bench.run(1).browser("vani", "viewer").read(TASKS)
    assert "The list had changed. Look at the new list." in tap(bench, ravi, "fail_task", task=old)
    assert "Nothing was saved: that turn is too old." in tap(bench, ravi, "confirm_task", task=7)
    assert audit(bench) == []
    assert "The list had changed, but what you did is saved." in tap(bench, ravi, "confirm_task", task=old)
    assert bench.state.positions["B"].is_on
    assert "what you did" not in ravi.read(f"{TASKS}?said=done_replaced&at={bench.now - 600}")


@pytest.mark.parametrize("clock", [(12, 59), (13, 1)])
def test_a_wrong_done_is_undone_as_if_it_had_never_been_tapped(bench, clock):
    ravi, task = bench.until(*clock).browser("ravi", "operator"), bench.task("B").id
    assert "Done, {}:{:02} Open the valve of B Undo".format(*clock) in tap(bench, ravi, "confirm_task", task=task)
    for _ in range(2):
        assert "Your answer is taken back. Do it now Open the valve of B" in tap(bench, ravi, "undo_task", task=task)
    assert not any(is_on for _, is_on in stored(bench, "B", "is_on"))
    assert audit(bench)[1:] == ["ravi took back the answer to: Open the valve of B"]
    bench.until(13, 5).turn("B").run(16 * 60)
    assert "Undo" not in ravi.read(TASKS)
    refused = ravi.submit(TASKS, action="undo_task", task=task)
    assert (refused.status_code, "too late to take that back" in refused.text) == (422, True)


def test_a_wrong_could_not_is_undone_and_plans_use_the_valve_again(bench):
    ravi, task = bench.until(13, 1).browser("ravi", "operator"), bench.task("B").id
    assert "Could not, 13:01 Open the valve of B Undo" in tap(bench, ravi, "fail_task", task=task)
    assert list(bench.run(120).state.faults) == ["B"]
    assert "Do it now Open the valve of B" in tap(bench, ravi, "undo_task", task=task)
    assert (bench.run(120).state.faults, bench.reasons()[-1]) == ({}, ["B can be turned after all"])


def test_a_level_is_one_tap_and_a_slip_is_replaced(bench):
    ravi = bench.browser("ravi", "operator")
    assert "How full is C ? Empty 10% 20% 30% 40% Half" in ravi.read(f"{TASKS}?tank=C")
    tap(bench, ravi, "enter_level", tank="C", percent=0)
    page = tap(bench, ravi, "enter_level", tank="C", percent=70)
    assert [m3 for _, m3 in stored(bench, "C", "volume_m3")] == [pytest.approx(70)]
    assert "The level is saved. C: 70% Change it" in page
    assert re.findall(r"(\w) No recent reading", page) == ["A", "B"]
    assert "C about 70% OK Reported shut 5 min ago Read just now, by eye" in ravi.read(HERE)
    assert " dots" in bench.run(300).browser("vani", "viewer").get(f"{HERE}/devices/C").text
    assert ravi.submit(TASKS, action="enter_level", tank="C", percent="lots").status_code == 422
    assert ravi.submit(TASKS, action="replan").status_code == 422


def test_a_low_level_given_before_a_new_plan_starts_is_planned_for_at_once(bench):
    bench.act().replan()
    tap(bench.run(1), bench.browser("ravi", "operator"), "enter_level", tank="C", percent=10)
    assert bench.run(60).plans[-1].levels["C"].volume_m3 < 11


def test_a_new_scheme_asks_how_its_devices_stand_and_shows_no_guess_as_a_fact():
    served = Served(worked(P="hand", A="hand", B="float", C="float"))
    ravi = served.browser("ravi", "operator")
    assert "First say what is open and what is shut." in ravi.read(TASKS)
    assert "A ? No reading Open or shut? Not known No recent reading" in ravi.read(HERE)
    tap(served, ravi, "report_position", device="A", on="true")
    page = tap(served, ravi, "report_position", device="P", on="false")
    assert "First say" not in page and "P Reported stopped just now" in page

    with served.engine.context("three", served.now) as (_, context):
        context.state.reckoned = {"B": ReckonedLevel(served.now, 60, 5), "C": ReckonedLevel(served.now, 60, 30)}
        context.state.diagnoses = [Diagnosis(Ailment.VALVE_SHUT, "A", served.now)]
    page = ravi.read(HERE)
    assert "B about 60% No reading Float valve" in page and "C ? No reading Float valve" in page
    assert "Seems shut, though reported open" in page and not re.search(r"(Open|Shut) [^:]*\b[BC]\b.{0,9}\d:", page)
    preview = ravi.submit(f"{HERE}/preview", action="announce", until="2027-01-15T15:00").text
    assert "A float valve is shown only" in preview and "<b>Open</b> A</span>" in preview
    Totals(served.engine).add_up_due(served.now)
    for path, answer in crawl(ravi).items():
        assert 'value="override"' not in answer.text and not re.search(r"\b[Nn]ode\b|None\b(?! )", answer.text), path


def test_a_mixed_scheme_offers_only_overrides_that_can_work_and_lists_its_sensors(tmp_path):
    senders = entry(**LEVEL), entry("radio_valves", device="C", topic=THINGS_STACK, **UC511)
    site, mixed = site_with(tmp_path, *senders, radio="C"), worked(["P", "B"], A="float", B="hand", C="radio")
    served = ByHand(replace(site, scheme=replace(site.scheme, tanks=mixed.scheme.tanks), nodes=mixed.nodes), "PA")
    hear(served.engine, CHIRPSTACK, uplink(CHIRPSTACK, {"depth": 2.4}, served.now), served.now)
    served.act().override("C", True, served.now + 2 * HOUR)
    ravi = served.run(50 * 60).browser("ravi", "operator")
    pages = crawl(ravi)
    assert "Choose… P C For" in ravi.read(f"{HERE}/actions")
    assert [one for one in "PABC" if 'value="override"' in pages[f"{HERE}/devices/{one}"].text] == ["P", "C"]
    page = ravi.read(HERE)
    assert re.search(r"A about \d+% OK Float valve Read 50 min ago", page)
    assert (
        "B 50% Going dry Reported shut 55 min ago Online" in page and "The radio valve has not confirmed it yet" in page
    )
    assert "Depth of water 2.4 m , 50 min ago Heard 50 min ago." in ravi.read(f"{HERE}/devices/A")
    assert "Radio valve Reported shut 55 min ago Silent Never heard." in ravi.read(f"{HERE}/devices/C")
    assert "valve of C" not in ravi.read(TASKS)


def test_a_program_lists_and_answers_tasks_each_at_its_own_time(bench):
    robot = bench.until(13, 10).program("robot", "operator")
    listed = robot.get(f"{API}/tasks").json()
    first = listed["tasks"][0]
    assert listed["levels_due"] == ["A", "B", "C"]
    assert first == {"id": first["id"], "device": "B", "on": True, "control": "hand", "stage": "ready"} | {
        "due": "2027-01-15T07:30:00Z",
        "closed_at": None,
        "title": "Open the valve of B",
        "code": "turn.open",
        "arguments": {"device": "B"},
    }

    def post(action, **fields):
        return robot.post(f"{API}/actions", json={"action": action, **fields}).status_code

    assert post("confirm_task", task=first["id"], at="2027-01-10T13:02") == post("fail_task", task=1) == 422
    assert post("report_position", device="P", on=True) == 422
    assert post("confirm_task", task=first["id"], at="2027-01-15T13:02") == 202
    assert post("fail_task", task=listed["tasks"][1]["id"]) == 202
    assert post("report_position", device="C", on=True, at="2027-01-15T13:04") == 202
    assert post("enter_level", tank="C", percent=50, at="2027-01-15T13:04") == 202
    done, failed, *_ = robot.get(f"{API}/tasks").json()["tasks"]
    assert (done["stage"], done["closed_at"], failed["stage"]) == ("done", "2027-01-15T07:32:00Z", "failed")
    assert stored(bench, "C", "volume_m3") == [(NOON + HOUR + 240, 50)]
    device = robot.get(API).json()["devices"][-1]
    assert [device[key] for key in ("control", "link", "on", "seen_at")] == [
        "hand",
        "none",
        True,
        "2027-01-15T07:34:00Z",
    ]
