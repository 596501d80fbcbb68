import pytest

from planner.service.control.state import Announcement
from tests.service.support import HOUR, NOON

HERE = "/schemes/three"
ACT = f"{HERE}/actions"


@pytest.fixture
def asha(served):
    return served.browser("asha", "operator")


def test_an_override_is_pending_until_its_node_confirms_it_and_is_in_the_log(served, asha):
    served.nodes["A"].is_linked = False
    asha.submit(ACT, action="override", device="A", on="true", minutes="60")
    served.run(30)
    assert "A held open until 13:05 by asha Pending Sent to node A" in asha.read(HERE)
    served.nodes["A"].is_linked = True
    served.run(60)
    assert "In force Confirmed by node A" in asha.read(HERE)
    asha.submit(ACT, action="end_override", device="A")
    assert "Pending Being ended at node A" in asha.read(HERE)
    served.run(60)
    assert "held open" not in asha.read(HERE)
    log = asha.read(f"{HERE}/log")
    assert log.index("asha cancelled") < log.index("The node confirmed") < log.index("asha overrode A ON")


def test_a_set_time_is_on_the_schemes_clock_and_outranks_the_length(served, asha):
    asha.submit(ACT, action="override", device="A", on="true", minutes="60", until="2027-01-15T18:00")
    assert served.state.overrides[0].until_s == NOON + 6 * HOUR


def test_a_replan_is_pending_until_every_node_holds_it(served, asha):
    asha.submit(ACT, action="replan")
    assert "asha asked for a replan Pending A new plan is being made" in asha.read(HERE)
    served.nodes["B"].is_linked = False
    served.run(30)
    assert "Pending Not yet confirmed by 2 nodes: P, B" in asha.read(HERE)
    assert "Behind" in asha.read(f"{HERE}/devices/B")
    served.nodes["B"].is_linked = True
    served.run(60)
    assert "Pending" not in (page := asha.read(HERE))
    assert "was made, at 12:05 asha asked for a replan." in page
    assert f"{served.nodes['B'].timeline.revision} The latest" in asha.read(f"{HERE}/devices/B")


def test_a_preview_stores_nothing_and_its_button_applies_it(served, asha):
    before = served.everything_stored()
    page = asha.submit(f"{HERE}/preview", action="announce", start="2027-01-15T14:00", until="2027-01-15T16:00").text
    assert "A power cut from 14:00 to 16:00" in page
    assert served.everything_stored() == before
    cut = {"start": NOON + 2 * HOUR, "until": NOON + 4 * HOUR}
    assert all(f'name="{name}" value="{value}"' in page for name, value in cut.items())
    asha.submit(ACT, action="announce", **cut)
    assert served.state.announcements == [Announcement(*cut.values())]
    asha.submit(ACT, action="withdraw", extra_m3="0.0", **cut)
    assert served.state.announcements == []


def test_a_preview_says_who_would_run_dry(asha):
    page = asha.submit(f"{HERE}/preview", action="announce", tank="B", extra_m3="200", until="2027-01-15T16:00").text
    assert "B would run dry" in page


def test_a_level_by_eye_stands_until_the_next_reading(served, asha):
    served.run(1)
    served.now += 1
    asha.submit(ACT, action="enter_level", tank="A", percent="30")
    assert "A about 30% OK Valve open Online · just now, by eye" in asha.read(HERE)
    served.run(300)
    assert "A 50% OK" in asha.read(HERE)


def test_a_tank_goes_out_of_service_and_comes_back(served, asha):
    asha.submit(ACT, action="set_service", tank="C", in_service="false")
    assert "C is out of service Put back" in asha.read(HERE)
    asha.submit(ACT, action="set_service", tank="C", in_service="true")
    assert served.state.out_of_service == []


def test_an_alarm_is_acknowledged_once_and_only_through_its_own_scheme(served, asha):
    served.report("A", "overflow")
    (alarm,) = served.watch(1).alarms
    served.add_scheme("other")
    outsider = served.browser("omar", "operator", "other")
    assert outsider.submit("/schemes/other/actions", action="acknowledge", alarm=alarm.id).status_code == 422
    for browser in (asha, served.browser("second", "operator")):
        assert browser.submit(ACT, action="acknowledge", alarm=alarm.id).status_code == 303
    served.watch(2)
    assert "Acknowledged by asha, 12:06" in asha.read(f"{HERE}/alarms")
    assert asha.read(f"{HERE}/log").count("acknowledged: A is overflowing") == 1


def test_a_refused_form_says_why_and_comes_back_as_it_was_filled_in(asha):
    answer = asha.submit(f"{HERE}/preview", action="announce", tank="B", extra_m3="12.5", until="2027-01-14T16:00")
    assert answer.status_code == 422
    assert all(kept in answer.text for kept in ("will not do", '"B" selected', '"12.5"', '"2027-01-14T16:00"'))


def test_bad_actions_are_refused_in_words_and_change_nothing(served, asha):
    program, until = served.program("robot", "operator"), "2027-01-15T16:00"
    before = served.everything_stored()
    for fields in [
        {},
        {"action": "explode"},
        {"action": "replan", "devce": "A"},
        {"action": "override", "device": "Z", "on": True, "until": until},
        {"action": "override", "device": "A", "on": "perhaps", "until": until},
        {"action": "override", "device": "A", "on": True, "until": "9999-12-31T23:59"},
        {"action": "override", "device": "A", "on": True, "until": "2027-03-01T00:00Z"},
        {"action": "override", "device": "A", "on": True, "minutes": "\u00b2"},
        {"action": "announce", "start": "0001-01-01T00:00", "until": until},
        {"action": "announce", "until": until, "extra_m3": 5},
        {"action": "announce", "until": until, "tank": "A", "extra_m3": "inf"},
        {"action": "withdraw", "until": until},
        {"action": "enter_level", "tank": "P", "percent": 5},
        {"action": "enter_level", "tank": "A", "percent": "nan"},
        {"action": "acknowledge", "alarm": 2**70},
    ]:
        answer = program.post(f"/api/v1{ACT}", json=fields)
        assert (answer.status_code, asha.submit(ACT, **fields).status_code) == (422, 422), fields
        assert answer.json()["error"].endswith((".", "?"))
    bodies = (b"\xff{", b"[" * 5000, b'{"action": "end_override", "device": "\\ud800"}', b" " * 20_000)
    assert [program.post(f"/api/v1{ACT}", content=body).status_code for body in bodies] == [422, 422, 422, 413]
    assert served.everything_stored() == before
