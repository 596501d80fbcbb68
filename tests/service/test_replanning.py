from dataclasses import replace

import pytest

from agent.protocol.signing import SigningKey
from agent.protocol.uplink import Alarm, DeviceInfo, Override, Status
from planner.enrolment.keyring import Keyring
from planner.scheduling.plan import Slot
from planner.service import queries
from planner.service.control import decide
from planner.service.control.rollout import Step
from planner.service.engine import Engine
from planner.service.jobs.run import make_plan
from tests.service.support import DAY, HOUR, KEYRING, NOON, Bench, InTurn, three_tanks


@pytest.fixture
def bench():
    """Pumping into A."""
    bench = Bench().run(600)
    assert bench.on() == {"P", "A"}
    return bench


def test_the_valve_opens_a_margin_before_the_pump_starts():
    bench = Bench().run(60)
    start = bench.plans[0].start_s
    assert [bench.on(start + offset) for offset in (-61, -60, -1, 0)] == [set(), {"A"}, {"A"}, {"A", "P"}]


def test_the_log_says_if_the_change_to_the_repeating_day_would_break_a_limit():
    class StartsJustAfterNoon(InTurn):
        def plan_day(self, horizon, settings):
            slots = Slot(0, 12 * HOUR + 540, frozenset()), Slot(12 * HOUR + 540, DAY, frozenset("PA"))
            return replace(super().plan_day(horizon, settings), slots=slots)

    for scheduler, is_broken in ((InTurn(), False), (StartsJustAfterNoon(), True)):
        [line] = [one for one in Bench(scheduler=scheduler).run(60).read(queries.events) if one.kind == "plan"]
        assert ("repeating day breaks a limit. Two switchings are closer" in line.message) == is_broken


def test_a_longer_travel_time_that_the_node_reports_wins():
    bench = Bench()
    bench.say("A", bench.nodes["A"].status(devices={"A": DeviceInfo(kind="valve", travel_s=90)}))
    assert bench.run(60).on(bench.plans[0].start_s - 120) == {"A"}


def test_a_burst_of_requests_makes_one_replan(bench):
    bench.run(HOUR)
    for tank in "ABA":
        bench.say(tank, bench.nodes[tank].request(bench.now, "level_low"))
        bench.run(10)
    assert bench.run(HOUR).reasons() == [["A is below its planned band", "B is below its planned band"]]


def test_levels_get_at_most_a_replan_an_hour_and_a_repeated_request_none(bench):
    request = bench.nodes["B"].request(bench.now, "level_low")
    bench.say("B", request)
    assert not bench.run(HOUR - 700).reasons()
    assert len(bench.run(200).reasons()) == 1
    bench.say("B", request)
    assert len(bench.run(2 * HOUR).reasons()) == 1


def test_a_lost_node_is_planned_around_with_an_estimated_level_until_it_returns(bench):
    bench.nodes["A"].is_linked = False
    bench.run(HOUR).act().replan()
    request = bench.run(60).requests[-1]
    assert request.situation.unreliable_valves == {"A"}
    assert {tank for tank, level in bench.plans[-1].levels.items() if level.is_estimated} == {"A"}
    assert bench.plans[-1].levels["A"].volume_m3 > 52  # it has been filling
    assert bench.on(bench.now + HOUR) > {"P", "A"}
    bench.nodes["A"].is_linked = True
    bench.say("A", bench.nodes["A"].status())
    reasons = [its[-1] for its in bench.run(300).reasons()]
    assert reasons == ["Node A is lost", "asha asked for a replan", "Node A is back"]


def test_a_short_drop_of_the_link_makes_no_replan(bench):
    bench.say("A", Status(is_online=False, stream="first"))
    bench.nodes["A"].is_linked = False
    bench.run(400)
    bench.nodes["A"].is_linked = True
    assert not bench.run(HOUR).reasons()


def test_nodes_are_not_blamed_for_the_service_being_down(bench):
    bench.now += 5 * HOUR
    bench.restart()
    bench.step()
    assert not bench.run(HOUR).reasons()


def test_valves_keep_a_path_for_a_lost_pump_whatever_the_plan_says(bench):
    bench.nodes["P"].is_linked = False
    bench.act().replan()
    bench.run(HOUR)
    assert bench.reasons() == [["asha asked for a replan"], ["Node P is lost"]]
    assert bench.requests[-1].forced["P"].on.is_on(bench.now + 20 * HOUR)
    assert all(bench.on(time) != {"P"} for time in range(bench.now, bench.now + 3 * DAY, 30))


def test_a_valve_that_does_not_obey_is_held_as_it_stands_and_tried_less_and_less_often(bench):
    bench.say("B", bench.nodes["B"].status(alarms=[Alarm(code="not_obeying", device="B")]))
    assert (
        bench.run(4 * HOUR).reasons() == [["B has failed, or is held by a guard"]] * 3
    )  # at once, after 1 hour, and after 2 more
    assert bench.requests[1].forced["B"].off.is_on(bench.requests[1].start_s)
    assert "B" in bench.requests[1].situation.unreliable_valves


def test_a_fault_that_clears_at_once_makes_no_replan(bench):
    for code in ("guard", "resumed"):
        bench.say("B", bench.nodes["B"].request(bench.now, code))
        bench.run(20)
    assert not bench.run(HOUR).reasons()


def test_a_guard_that_lets_go_ends_the_wait(bench):
    for code in ("guard", "resumed"):
        bench.say("P", bench.nodes["P"].request(bench.now, code))
        bench.run(600)
    assert (bench.reasons()[-1], "P" in bench.on()) == (["P works again"], True)


def test_wild_figures_from_one_node_do_not_stop_its_scheme(bench):
    node, far = bench.nodes["C"], 2**37 - 1
    node.volume_m3 = 1e300
    bench.say("C", node.status(revision=2**53 - 1, overrides=[Override(device="C", on=False, until_s=far)]))
    bench.say("C", node.request(bench.now, "nearly_full", until_s=far))
    assert bench.run(HOUR).on() == {"P", "B"}
    assert bench.plans[-1].levels["C"].volume_m3 < 50


def test_the_pump_is_told_to_stop_before_its_only_tank_is_full(bench):
    full = bench.now + 600
    bench.say("A", bench.nodes["A"].request(bench.now, "nearly_full", until_s=full))
    bench.run(1)
    assert (bench.on(full - 61), bench.on(full - 60)) == ({"P", "A"}, {"A"})
    assert bench.run(600).on() == {"P", "B"}


def test_a_full_tank_that_no_pump_relies_on_makes_no_replan(bench):
    bench.say("B", bench.nodes["B"].request(bench.now, "full"))
    assert not bench.run(2 * HOUR).reasons()


def test_a_local_switch_is_planned_around(bench):
    until = bench.now + 2 * HOUR
    bench.say("A", bench.nodes["A"].status(overrides=[Override(device="A", on=False, until_s=until)]))
    bench.run(1)
    assert "P" not in bench.on()
    assert bench.run(600).on() == {"P", "B"}
    assert bench.run(2 * HOUR).reasons()[-1] == ["The override of A ended"]


def test_a_node_with_no_clock_is_doubted(bench):
    bench.say("B", bench.nodes["B"].status(is_clock_trusted=False))
    assert bench.run(600).on() == {"P", "C"}
    assert bench.reasons() == [["Node B cannot follow its timeline"]]


@pytest.mark.parametrize("step", [Step.WIDEN, Step.SWITCH, Step.NARROW])
@pytest.mark.parametrize("was_published", [False, True])
def test_a_restart_in_any_step_finishes_the_rollout(bench, step, was_published):
    bench.act().replan()
    bench.step()
    for _ in range(list(Step).index(step)):
        bench.step()
    bench.step() if was_published else bench.engine.decide(bench.now)
    assert bench.state.rollout.step == step
    bench.restart()
    assert bench.run(400).on() == {"P", "B"}
    assert (bench.state.rollout.step, len(bench.plans)) == (Step.DONE, 2)


def test_a_job_that_died_with_the_service_is_done_again_and_counted_once(bench):
    bench.act().replan()
    (job,) = bench.engine.decide(bench.now).jobs
    late = make_plan(bench.engine.plan_request(job, bench.now), bench.scheduler)
    bench.restart()
    bench.run(1).engine.accept(late, bench.now)
    assert (len(bench.plans), bench.engine.plan_request(job, bench.now)) == (2, None)


def test_a_failed_job_is_logged_and_tried_again(bench):
    bench.act().replan()
    (job,) = bench.engine.decide(bench.now).jobs
    bench.engine.fail(job, "out of memory", bench.now)
    assert bench.read(queries.events)[-1].message == "No plan could be made: out of memory"
    assert not bench.run(800).reasons()
    assert bench.run(200).reasons() == [["asha asked for a replan"]]


def test_two_services_can_take_turns_on_one_database(bench):
    engines = [bench.engine, Engine(bench.database, [bench.site], KEYRING, bench.settings)]
    bench.act().replan()
    for step in range(6):
        bench.engine = engines[step % 2]
        bench.step()
    assert (bench.state.rollout.step, len(bench.plans), bench.on(bench.now + 300)) == (Step.DONE, 2, {"P", "B"})


def test_a_wiped_node_gets_its_timeline_again(bench):
    node = bench.nodes["B"]
    held, node.timeline, node.stream = node.timeline, None, "second"
    bench.say("B", node.status())
    assert bench.run(1).nodes["B"].timeline == held


def test_revisions_go_above_what_a_node_holds_after_a_restore(bench):
    node = bench.nodes["B"]
    node.timeline = node.timeline.model_copy(update={"revision": 2 * NOON})
    bench.say("B", node.status())
    assert bench.run(1).nodes["B"].timeline.revision == 2 * NOON + 1


def test_nodes_follow_a_rotated_key(bench):
    bench.keyring = Keyring(1, (SigningKey.generate(), KEYRING.current))
    bench.restart()
    bench.act().replan()
    assert bench.run(400).on() == {"P", "B"}
    assert {node.keys for node in bench.nodes.values()} == {(bench.keyring.current.public,)}
    (receipt,) = bench.say("A", bench.nodes["A"].reading(bench.now))
    assert receipt.payload.count(b"\n") == 1


def test_an_edited_scheme_is_replanned(bench):
    bench.engine.set_site(replace(bench.site, fingerprint="edited"))
    assert bench.run(100).reasons() == [["The scheme was edited"]]


def test_one_broken_scheme_does_not_stop_the_others(monkeypatch):
    bench, daily = Bench(), decide._request_daily_plan
    bench.engine.set_site(three_tanks("broken"))
    monkeypatch.setattr(
        decide, "_request_daily_plan", lambda context: daily(context if context.site.id == "three" else None)
    )
    assert bench.run(600).on() == {"P", "A"}
