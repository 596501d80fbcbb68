"""Hand, float and radio devices: a pump counts only on what is known, and water keeps flowing."""

import pytest

from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.monitoring.totals.sums import Known, add_up
from planner.service import queries
from planner.service.actions import ActionRefused
from planner.service.control.diagnoses import take_up
from planner.service.control.levels import follow_levels
from planner.service.control.positions import believed_on
from planner.service.control.state import Stage, TaskStage
from planner.service.maintenance.rollup import Rollup
from planner.settings import StorageSettings
from tests.service.by_hand import ByHand, worked
from tests.service.support import DAY, HOUR, NOON

HANDS = {"A": "hand", "B": "hand", "C": "hand"}
FLOATS = dict.fromkeys(HANDS, "float")


def in_turn(**more):
    return ByHand(worked(**HANDS), "PA", "PB", "PC", **more)


def look(bench, error_m3=1.0, **volumes_m3):
    """As the estimator would."""
    with bench.engine.context(bench.site.id, bench.now) as (_, context):
        context.state.looked_s = bench.now
        follow_levels(context, bench.site.flows, {tank: (m3, error_m3) for tank, m3 in volumes_m3.items()})
    return bench.run(0)


def test_the_last_path_is_shut_only_after_the_next_is_open_and_a_late_turn_stops_no_pump():
    bench = in_turn().until(12, 50)
    assert bench.ready() == []
    assert bench.until(13, 20).ready() == [("B", True)]
    assert bench.on() == {"P", "A"}
    assert bench.turn("B").ready() == [("A", False)]
    assert bench.turn("A").until(13, 50).on() == {"P", "B"}
    assert bench.reasons() == []


def test_a_pump_is_cut_before_its_last_path_shuts_and_waits_for_the_tap():
    bench = ByHand(worked(**HANDS), "PA", "", "PB").until(12, 59)
    assert (bench.task("A").stage, bench.on()) == (TaskStage.CLEARING, {"P", "A"})
    assert bench.until(13, 1).ready() == [("A", False)]
    bench.turn("A").until(14, 5)
    assert bench.turn("B", is_tapped=False).until(14, 10).on() == {"B"}
    bench.act().confirm_task(bench.task("B").id)
    assert bench.run(1).on() == {"P", "B"}
    assert bench.reasons() == []


def test_with_its_link_down_a_pump_runs_on_and_keeps_its_last_path():
    bench = ByHand(worked(**HANDS), "PA", "", "PB")
    bench.nodes["P"].is_linked = False
    assert bench.until(13, 15).ready() == []
    assert bench.until(14, 5).on() == {"P", "A"}
    assert "P" in bench.on(NOON + DAY + 600)
    assert bench.turn("B").ready() == [("A", False)]


def test_when_nobody_taps_water_flows_replans_are_few_and_one_alarm_says_so():
    bench = in_turn()
    for _ in range(3 * 6):
        assert bench.run(600).on() == {"P", "A"}
    assert len(bench.reasons()) == 2
    [title] = bench.watch(6).titles
    assert title.startswith("No turn has been confirmed since")


def test_one_missed_turn_is_asked_for_again_with_no_alarm_and_its_late_tap_counts_once():
    bench = in_turn().until(13, 10)
    missed, kept = bench.task("B"), bench.task("C")
    bench.watch(25)
    assert "Not done in time: Open the valve of B" in bench.reasons()[0]
    assert bench.requests[-1].unconfirmed == ((missed.ready_s, float("inf")),)
    assert bench.task("B").id != missed.id and bench.task("C").id == kept.id and not bench.alarms
    bench.turned_on.add("B")
    bench.act().confirm_task(missed.id, bench.now - 60)
    assert bench.run(0).ready() == [("A", False)]
    bench.turn("A").until(14).turn("C").turn("B")
    bench.act().confirm_task(missed.id)
    bench.act().fail_task(missed.id)
    assert not bench.run(120).state.positions["B"].is_on
    assert len(bench.reasons()) == 1


def test_a_tap_that_arrives_after_a_later_report_changes_only_the_history():
    bench = in_turn().until(13, 10)
    task = bench.task("B")
    bench.act().report_position("B", False)
    bench.act().confirm_task(task.id, bench.now - 300)
    assert not bench.state.positions["B"].is_on
    with bench.database.begin() as connection:
        assert queries.telemetry(connection, bench.site, NOON, bench.now).positions("B").values.tolist() == [0, 1, 0]


def test_a_turn_that_could_not_be_made_holds_its_valve_for_a_while():
    bench = in_turn().until(13)
    bench.act().fail_task(bench.task("B").id)
    bench.run(120)
    assert bench.reasons() == [["Could not be done: Open the valve of B"]]
    assert bench.requests[-1].forced["B"].off.within(NOON, NOON + DAY)[0][1] == NOON + 2 * HOUR
    assert bench.task("B").due_s >= NOON + 2 * HOUR
    bench.act().fail_task(bench.task("A").id)
    assert bench.run(120).requests[-1].forced["A"].on and not bench.requests[-1].jammed


def test_a_wrong_tap_that_the_water_shows_is_asked_for_again_and_not_taken_for_a_jam():
    bench = in_turn().until(13)
    bench.act().confirm_task(bench.task("B").id)
    diagnosis = Diagnosis(Ailment.VALVE_SHUT, "B", bench.now)

    def diagnose():
        with bench.engine.context(bench.site.id, bench.now) as (_, context):
            take_up(context, [diagnosis], [])
            return believed_on(context, "B")

    assert bench.run(900) and diagnose() is False
    assert ("B", True) in bench.run(300).ready()
    assert not bench.requests[-1].jammed
    assert bench.turn("B") and diagnose() is True


def test_a_tank_that_stays_empty_has_its_valve_asked_for_again_while_the_pump_runs_on():
    bench = ByHand(worked(**HANDS), "PA", replan_gap_s=DAY)
    assert look(bench, A=3, B=50, C=50).run(300).ready() == []
    assert look(bench.until(13), A=3, B=50, C=50).run(300).ready() == [("A", True)]
    assert "A stays empty, so its valve may not be open" in bench.reasons()[0] and "P" in bench.on()
    assert look(bench.turn("A"), A=3, B=50, C=50).run(300).ready() == []


def test_a_hand_pump_starts_after_its_path_and_stops_before_it():
    bench = ByHand(worked(P="hand", **HANDS), "", "PA", found_on="").until(13, 5)
    assert bench.ready() == [("A", True)]
    assert bench.turn("A").ready() == [("P", True)]
    assert bench.turn("P").until(14, 15).ready() == [("P", False)]
    assert bench.turn("P").ready() == [("A", False)]


def test_a_shutting_is_taken_back_when_a_running_hand_pump_loses_its_other_path():
    bench = ByHand(worked(P="hand", **HANDS), "PA", "PB", found_on="PA").until(13)
    assert bench.turn("B").ready() == [("A", False)]
    bench.act().report_position("B", False)
    assert bench.run(0).ready() == []


def test_motor_valves_stay_open_for_a_hand_pump_that_is_stopped_late():
    bench = ByHand(worked(P="hand"), "", "PA", found_on="").until(13)
    assert {"P", "A"} <= bench.turn("P").until(14, 20).on()


def test_a_pump_runs_only_while_some_float_tank_surely_has_room():
    bench = ByHand(worked(**FLOATS), "PABC")
    assert "P" in look(bench, A=95, B=95, C=60).run(600).on()
    assert "P" not in look(bench, A=95, B=95, C=80, error_m3=8).run(60).on()
    assert "P" not in look(bench, A=88, B=88, C=88).run(60).on()
    assert "P" in look(bench, A=88, B=88, C=70).run(60).on()
    look(bench, A=95, B=95, C=95)
    with bench.engine.context(bench.site.id, bench.now) as (_, context):
        context.state.looked_s += 2 * HOUR  # as after looks that failed
    assert "P" in bench.run(60).on()


def test_the_service_sees_a_level_leave_its_band_and_a_reckoned_level_is_an_estimate():
    bench = in_turn(replan_gap_s=0)
    assert look(bench, A=50, B=50, C=50).run(120).reasons() == []
    assert look(bench, A=50, B=2, C=50).run(120).reasons() == [["B is below its planned band"]]
    level = bench.plans[-1].levels["B"]
    assert level.is_estimated and level.volume_m3 < 3


def test_a_level_only_node_is_sent_nothing_and_a_full_float_tank_is_no_overflow():
    bench = ByHand(worked(["P", "A", "B"], A="float", B="hand", C="float"), "PABC", found_on="B")
    bench.report("A", "overflow")
    assert bench.watch(20).titles == []
    assert bench.nodes["A"].timeline is bench.nodes["B"].timeline is None
    assert bench.state.rollout.step == "done" and bench.status[::2] == ("unsure", "No level is known for C.")
    bench.act().enter_level("C", 50)
    assert bench.status[0] == "ok"
    bench.say("B", bench.nodes["B"].status(devices={"B": {"kind": "valve"}}))
    assert bench.watch(17).titles == ["Node B works B, but the scheme file says that no node does"]


def test_what_cannot_be_sent_is_refused_and_a_radio_valves_override_is_a_task():
    bench = ByHand(worked(A="hand", B="float", C="radio"), "PAB")
    for action, words in [
        (lambda act: act.override("A", False, NOON + HOUR), "turned by hand"),
        (lambda act: act.override("B", False, NOON + HOUR), "float valve"),
        (lambda act: act.hold(["P", "A"], NOON + HOUR), "--sheet"),
        (lambda act: act.report_position("B", True), 'no "B"'),
        (lambda act: act.confirm_task(7), "not on the list"),
    ]:
        with pytest.raises(ActionRefused, match=words):
            action(bench.act())
    bench.act().override("C", True, NOON + HOUR)
    bench.act().set_in_service("A", False)
    assert bench.run(200).ready() == [("C", True), ("A", False)]
    assert bench.turn("C").state.overrides[0].stage == Stage.CONFIRMED


def test_the_daily_plan_keeps_the_routine():
    bench = ByHand(worked(**HANDS), "PABC", found_on="ABC", now=NOON + 11 * HOUR + 3000)
    bench.scheduler.states = [frozenset("PAB")]
    first, daily = bench.run(600).plans
    assert daily.repeating == first.repeating and daily.plan.on_at(0) == {"P", "A", "B"}


def test_reports_count_a_reported_position_until_the_next_and_a_float_as_open():
    bench = ByHand(worked(P="hand", A="hand", B="float", C="hand"), "PA", found_on="PA")
    with bench.database.begin() as connection:
        telemetry = queries.telemetry(connection, bench.site, NOON, NOON + HOUR)
    sums = add_up(bench.site.scheme, Known(bench.site.flows), telemetry, NOON, NOON + HOUR)
    assert (sums.heard_s, sums.energy_kwh) == (HOUR, pytest.approx(10))
    assert [(round(one.inflow_m3), one.basis) for one in sums.villages] == [(9, "unknown")] * 2 + [(0, "unknown")]


def test_a_position_outlasts_the_roll_up():
    bench = in_turn().until(13).turn("B")
    later_s = NOON + 60 * DAY
    list(Rollup(bench.database, StorageSettings()).steps(later_s))
    with bench.database.begin() as connection:
        reported = queries.telemetry(connection, bench.site, NOON - 1, later_s).reported
        assert reported == queries.telemetry(connection, bench.site, later_s, later_s).reported
    assert reported == {"A": {NOON: True}, "B": {NOON + HOUR: True}, "C": {NOON: False}}


def test_every_page_opens_for_a_scheme_with_no_node():
    bench = ByHand(worked(P="hand", A="hand", B="float", C="radio"), "PABC", found_on="PAC")
    browser = bench.browser("asha", "operator")
    for page in ("", "/plan", "/reports", "/log", "/devices/P", "/devices/A", "/devices/B", "/devices/C"):
        assert "ilent" not in browser.read(f"/schemes/three{page}")
    assert bench.watch(20).titles == []
