import math
from dataclasses import replace

import pytest

from planner.service import queries
from planner.service.control.state import Announcement, Stage
from tests.service.support import DAY, HOUR, NOON, Bench, three_tanks
from userfiles.errors import InputError


@pytest.fixture
def bench():
    """Pumping into A."""
    return Bench().run(600)


def stages(bench):
    return [override.stage for override in bench.state.overrides]


def test_an_override_is_pending_until_its_node_confirms_it(bench):
    bench.nodes["C"].is_linked = False
    bench.act().override("C", True, bench.now + HOUR)
    assert stages(bench.run(30)) == [Stage.SENT]
    bench.nodes["C"].is_linked = True
    assert stages(bench.run(60)) == [Stage.CONFIRMED]
    assert "C" in bench.on()
    assert bench.run(HOUR).reasons() == [["C is overridden ON"], ["The override of C ended"]]
    assert [(e.actor, e.message) for e in bench.read(queries.events) if e.actor] == [
        ("asha", "asha overrode C ON until 15 Jan 13:10")
    ]


def test_shutting_the_only_open_valve_waits_for_another_path(bench):
    bench.act().override("A", False, bench.now + HOUR)
    assert stages(bench.run(1)) == [Stage.WAITING]
    assert stages(bench.run(300)) == [Stage.CONFIRMED]
    assert bench.on() == {"P", "B"}


def test_stopping_a_pump_never_waits(bench):
    bench.act().override("P", False, bench.now + HOUR)
    bench.step()
    assert "P" not in bench.on()


def test_starting_a_pump_waits_for_a_valve():
    bench = Bench()
    bench.act().override("P", True, NOON + HOUR)
    assert stages(bench.run(1)) == [Stage.WAITING]
    assert stages(bench.run(200)) == [Stage.CONFIRMED]
    assert bench.on() == {"P", "A"}


def test_a_cancelled_override_counts_until_its_node_confirms_the_end(bench):
    bench.act().override("C", True, bench.now + HOUR)
    bench.run(10).nodes["C"].is_linked = False
    bench.act().cancel_override("C")
    assert stages(bench.run(30)) == [Stage.CANCELLING]
    bench.nodes["C"].is_linked = True
    assert (stages(bench.run(60)), bench.nodes["C"].override) == ([], None)


def test_a_new_override_replaces_the_old(bench):
    bench.act().override("C", True, bench.now + HOUR)
    bench.run(10).act().override("C", False, bench.now + HOUR)
    assert [(o.is_on, o.stage) for o in bench.run(400).state.overrides] == [(False, Stage.CONFIRMED)]
    assert "C" not in bench.on()


def test_a_tank_out_of_service_stays_shut_and_raises_no_requests(bench):
    bench.act().set_in_service("A", False)
    bench.run(400)
    assert not any("A" in bench.on(time) for time in range(bench.now, bench.now + 3 * DAY, 600))
    assert not bench.nodes["A"].timeline.bands
    bench.act().set_in_service("A", True)
    assert bench.run(1).nodes["A"].timeline.bands


def test_a_preview_changes_nothing(bench):
    notice, before = Announcement(NOON + HOUR, NOON + 3 * HOUR), bench.state
    assert bench.act().preview(notice).announcements == (notice,)
    assert bench.state == before
    bench.act().announce(notice)
    assert bench.run(1).requests[-1].announcements == (notice,)
    bench.act().withdraw(notice)
    assert bench.run(1).requests[-1].announcements == ()


def test_a_level_read_by_eye_is_planned_from(bench):
    bench.nodes["B"].volume_m3 = None
    bench.run(HOUR).act().enter_level("B", 20)
    level = bench.run(60).plans[-1].levels["B"]
    assert (level.volume_m3, level.is_estimated) == (pytest.approx(20 - 3 * 240 / HOUR, abs=0.05), False)


def test_a_survey_drives_a_scheme_with_no_flows_and_falls_back_by_itself():
    bench = Bench(replace(three_tanks(), flows=None)).run(100)
    bench.act().hold({"P", "B"}, bench.now + HOUR, read_every_s=5)
    assert (bench.run(1).on(), bench.run(60).on()) == ({"B"}, {"P", "B"})
    bench.act().hold({"P", "C"}, bench.now + HOUR)
    assert (bench.run(1).on(), bench.run(120).on()) == ({"P", "B", "C"}, {"P", "C"})
    bench.act().hold({"P"}, bench.now + HOUR)
    assert bench.run(120).on() == set()
    bench.act().hold({"P", "A"}, bench.now + HOUR)
    assert (bench.run(120).on(), bench.on(bench.now + HOUR), bench.plans) == ({"P", "A"}, set(), [])


def test_the_plan_returns_when_a_survey_lets_go(bench):
    bench.act().hold({"P", "C"}, bench.now + HOUR)
    assert (bench.run(200).on(), bench.on(bench.now + HOUR)) == ({"P", "C"}, {"P", "A"})
    bench.act().release()
    assert bench.run(400).on() == {"P", "B"}


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda act: act.override("a", True, NOON + DAY), 'Did you mean "A"'),
        (lambda act: act.override("A", True, NOON), "within the next 168 hours"),
        (lambda act: act.override("A", True, math.nan), "within the next 168 hours"),
        (lambda act: act.set_in_service("P", False), 'there is no "P"'),
        (lambda act: act.enter_level("A", 500), "from 0 to 100"),
        (lambda act: act.announce(Announcement(NOON + DAY, NOON + HOUR)), "ends before it starts"),
        (lambda act: act.announce(Announcement(NOON, NOON + DAY, "A", -1)), "above 0"),
    ],
)
def test_a_bad_action_is_refused_and_changes_nothing(bench, action, words):
    before = bench.state
    with pytest.raises(InputError, match=words):
        action(bench.act())
    assert bench.state == before
