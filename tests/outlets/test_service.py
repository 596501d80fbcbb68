"""The service sends an outlet's hours to its node, or lists them as tasks. The bench starts at noon."""

from agent.protocol.schedule import intervals_between
from agent.protocol.uplink import DeviceInfo
from planner.service.control.state import TaskStage
from tests.outlets.support import BY_HAND, HOURS, site_with, unplanned
from tests.service.support import DAY, HOUR, NOON, at
from tests.web.support import Served

OUTLET = "A outlet"


def opens(served, from_s=NOON):
    found = intervals_between(served.nodes["A"].timeline.outlets[OUTLET], from_s, from_s + DAY)
    return [[(time_s - from_s) / HOUR + 12 for time_s in window] for window in found]


def pending(served):
    return [(task.is_on, (task.due_s - NOON) / HOUR + 12) for task in served.state.tasks if task.is_pending]


def go_to(served, hour):
    served.run(int(NOON + (hour - 12) * HOUR - 600 - served.now), report_every_s=600)
    return served.watch(10)


def test_its_node_has_the_hours_for_ever_and_no_pump_counts_on_it(tmp_path):
    served = Served(site_with(tmp_path, HOURS))
    assert opens(served) == opens(served, NOON + 40 * DAY) == [[17, 18], [30, 32]]
    assert served.nodes["B"].timeline.outlets is None and list(served.nodes["A"].timeline.schedules) == ["A"]
    assert served.site.paths["P"] == {"A", "B", "C"} and not served.state.tasks
    served.act().set_in_service("A", False)
    assert opens(served.run(600)) == [[17, 18], [30, 32]]


def test_a_node_that_works_nothing_else_hears_of_a_change_of_the_clocks_in_time(tmp_path):
    site = unplanned(tmp_path, HOURS + 'control = "float"\noutlet_control = "node"', timezone="Europe/London")
    served = Served(site, now=at("2027-03-26T03:00Z"))
    first = served.nodes["A"].timeline
    assert served.run(HOUR).nodes["A"].timeline is first
    assert opens(served.run(2 * HOUR), at("2027-03-28T11:00Z")) == [[17, 18], [30, 32]]


def test_it_is_overridden_and_alarmed_with_no_replan(tmp_path):
    served = Served(site_with(tmp_path, HOURS))
    plans, browser, node = len(served.plans), served.browser("asha", "operator"), served.nodes["A"]
    assert "06:00\u201308:00, 17:00\u201318:00" in browser.read("/schemes/three/devices/A")
    browser.submit("/schemes/three/actions", action="override", device=OUTLET, on="true", minutes="30")
    served.watch(1)
    assert (node.override.device, served.state.overrides[0].stage) == (OUTLET, "confirmed")
    assert "A outlet held open" in browser.read("/schemes/three/devices/A")
    served.act().cancel_override(OUTLET)
    served.say("A", node.status(alarms=[{"code": "not_obeying", "device": OUTLET}]))
    event = node.request(served.now, "guard").events[0].model_copy(update={"device": OUTLET})
    served.say("A", node.reading(served.now).model_copy(update={"events": (event,)}))
    assert served.watch(5).titles == ["The valve of A outlet is not obeying"]
    assert len(served.plans) == plans and not served.state.faults and not served.state.overrides


def test_a_node_that_lacks_the_output_is_named(tmp_path):
    served = Served(site_with(tmp_path, HOURS))
    served.say("A", served.nodes["A"].status(devices={"A": DeviceInfo(kind="valve")}))
    assert served.watch(22).titles == ["Node A does not work A outlet"]


def test_a_replan_neither_moves_nor_withdraws_its_tasks_and_none_is_made_for_them(tmp_path):
    served = Served(site_with(tmp_path, BY_HAND), now=NOON + 5 * HOUR - 300, turn_patience_s=60)
    ids, plans = [task.id for task in served.state.tasks if task.is_pending], len(served.plans)
    assert served.run(300).state.tasks[0].is_overdue and len(served.plans) == plans
    served.act().replan()
    assert [task.id for task in served.run(60).state.tasks if task.is_pending][:4] == ids[:4]
    assert len(served.plans) == plans + 1


def test_by_hand_each_window_is_two_tasks(tmp_path):
    served = Served(unplanned(tmp_path, BY_HAND))
    assert pending(served) == [(True, 17), (False, 18), (True, 30), (False, 32)]
    opening = served.state.tasks[0]
    assert (go_to(served, 17).state.tasks[0].id, served.state.tasks[0].stage) == (opening.id, TaskStage.READY)
    assert go_to(served, 17.6).titles == ["Not done since 17:00: Open the outlet from A to the village"]
    served.act().confirm_task(opening.id)
    assert pending(served.watch(12))[0] == (False, 18) and served.titles == []

    # It was shut, and nobody said so: the village must still get its next supply.
    assert pending(go_to(served, 30.1))[0] == (True, 30)
    assert [task.stage for task in served.state.tasks[:3]] == [TaskStage.DONE, TaskStage.MISSED, TaskStage.READY]
    served.act().fail_task(served.state.tasks[2].id)
    assert (
        served.watch(7).titles == ["Not done since 06:00: Open the outlet from A to the village"]
        and not served.state.faults
    )


def test_an_opening_is_asked_for_in_a_window_that_has_begun(tmp_path):
    served = Served(unplanned(tmp_path, BY_HAND), now=NOON + 5 * HOUR + 1800)
    assert pending(served)[:2] == [(True, 17), (False, 18)]
    browser, task = served.browser("asha", "operator"), served.state.tasks[0]
    assert "Do it now Open the outlet from A to the village 17:00" in browser.read("/schemes/three/tasks")
    for action, is_on in ("confirm_task", False), ("undo_task", True):
        browser.submit("/schemes/three/tasks", action=action, task=task.id)
        assert pending(served.run(60))[0][0] == is_on
    assert browser.get("/api/v1/schemes/three/tasks").json()["tasks"][0]["control"] == "hand"
    browser.submit("/schemes/three/tasks", action="report_position", device=OUTLET, on="true")
    assert pending(served.run(60))[0] == (False, 18)
