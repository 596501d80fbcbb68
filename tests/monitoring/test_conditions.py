from dataclasses import replace

import pytest

from planner.enrolment.nodes import Node
from planner.flows.learned.version import Finding, FlowsVersion
from planner.monitoring import phrases
from planner.monitoring.monitor import Monitor
from planner.monitoring.projection import LevelReading, project_level
from planner.monitoring.reader import SnapshotReader
from planner.scheme.model import Combination, Reservoir, Source, Station, SupplyWindow, Upstream
from planner.service.control.context import SchemeContext
from planner.service.control.state import SchemeState
from planner.service.record import Curve
from planner.settings import PlanningSettings
from planner.store import tables
from planner.store.database import upsert
from tests.monitoring.support import Even, Watched
from tests.service.support import HOUR, InTurn, three_tanks
from userfiles.phrase import Phrase


@pytest.fixture
def bench():
    return Watched()


def keys(bench):
    return [(alarm.kind, alarm.subject, alarm.severity) for alarm in bench.alarms]


def answer(bench):
    return bench.status[:2]


def test_a_healthy_scheme_has_no_alarms(bench):
    assert (bench.watch(30).news, answer(bench)) == ([], ("ok", "Every village should have water today"))


@pytest.mark.parametrize(
    ("node", "codes", "kind", "severity", "advice"),
    [
        ("A", ["overflow"], "overflow", "critical", "Shut its inlet"),
        ("A", ["not_obeying"], "not_obeying", "warning", "Check the valve"),
        ("P", ["not_obeying", "no_flow"], "not_obeying", "critical", "starter"),
        ("A", ["level_sensor", "sensor"], "sensor_fault", "warning", "by eye"),
        ("A", ["not_obeying", "level_sensor", "overflow"], "not_obeying", "critical", "relay board"),
        ("P", ["dry_sump", "no_flow"], "pump_stopped", "critical", "sump"),
        ("A", ["disk"], "node_fault", "warning", "SD card"),
        ("A", ["from_a_later_release"], "node_fault", "warning", "log"),
    ],
)
def test_what_a_node_reports_is_one_alarm_that_says_what_to_do_and_clears(bench, node, codes, kind, severity, advice):
    bench.report(node, *codes)
    assert keys(bench.watch(17)) == [(kind, node, severity)]
    assert advice in bench.words(*bench.alarms[0].advice)
    bench.report(node)
    assert (bench.watch(12).alarms, len(bench.news)) == ([], 2)


def test_a_failed_level_sensor_leaves_the_answer_unsure_until_the_level_is_read_by_eye(bench):
    bench.report("A", "level_sensor")
    bench.set_levels(None, "A")
    assert answer(bench.run(31 * 60))[0] == "unsure"
    bench.act().enter_level("A", 40)
    assert answer(bench)[0] == "ok"


def test_a_node_cannot_raise_an_alarm_for_another(bench):
    bench.say("A", bench.nodes["A"].status(alarms=[{"code": "overflow", "device": "B"}]))
    assert bench.watch(3).alarms == []


def test_a_level_that_hovers_at_the_limit_is_one_alarm_which_worsens_when_it_is_dry(bench):
    bench.set_levels(7, "A")
    bench.watch(70)
    for volume_m3 in (9, 7, 11, 7):
        bench.set_levels(volume_m3, "A")
        bench.watch(12)
    assert bench.news == ["Alarm raised: A is low, at 7%"]
    bench.set_levels(0, "A")
    assert keys(bench.watch(35)) == [("tank_low", "A", "critical")]
    assert answer(bench) == ("short", "A has no water")
    bench.set_levels(30, "A")
    assert (bench.watch(12).alarms, len(bench.news)) == ([], 3)


def test_a_tank_that_the_plan_leaves_to_drain_is_forecast_to_run_dry():
    bench = Watched(scheduler=InTurn()).watch(20)  # only A is filled, and the others last until the morning
    assert [title[:-5] for title in bench.titles] == [f"{tank} may run dry at about Sat " for tank in "BC"]
    assert answer(bench) == ("short", "2 of 3 villages may be short of water")


@pytest.mark.parametrize(
    ("planned_m3", "now_m3", "dry_after_h"),
    [
        ((50, 20, 20), 50, None),
        ((50, 20, 20), 11, 3),
        ((50, 20, 20), 20, None),  # it would be dry in 6 hours, but a replan comes first
        ((30, 0, 0), 32, 10),
        ((30, 0, 0), 38, 12),
    ],
)
def test_the_forecast_lays_the_plans_fall_on_the_present_level(planned_m3, now_m3, dry_after_h):
    """The tank holds 100 m3, so it is dry at 2. The plan has it fall by 3 m3 an hour for 10 hours."""
    site = three_tanks()
    context, curve = (
        SchemeContext(site, PlanningSettings(), SchemeState(), 0),
        Curve((0, 10 * HOUR, 48 * HOUR), planned_m3),
    )
    dry_s = project_level(context, site.scheme.tanks[0], LevelReading(0, now_m3), curve).dry_s()
    assert dry_s == (dry_after_h and pytest.approx(dry_after_h * HOUR))


def test_a_silent_node_and_its_dry_tank_are_one_alarm(bench):
    bench.set_levels(1, "A")
    bench.watch(1)
    bench.nodes["A"].is_linked = False
    assert keys(bench.watch(20)) == [("node_silent", "A", "critical")]
    assert bench.alarms[0].effects == (phrases.DRY(tank="A"),)


def test_a_power_cut_that_silences_the_nodes_one_by_one_is_one_alarm(bench):
    for is_linked in (False, True):
        for node in bench.nodes.values():
            node.is_linked = is_linked
            bench.watch(1)
        bench.watch(20)
        assert is_linked or answer(bench)[0] == "unsure"
    assert [news.partition(": No word from")[0] for news in bench.news] == ["Alarm raised", "Alarm cleared"]


def test_silence_is_an_alarm_even_when_the_service_has_no_broker(bench):
    for minutes in (11, 15):
        bench.monitor.check_due(bench.now + 60 * minutes)
    assert bench.titles == ["No word from any of the 4 nodes"]


def test_a_pump_house_with_no_power_outside_the_supply_hours_is_no_alarm():
    bench = Watched(three_tanks(supply=(SupplyWindow(13 * 3600, 20 * 3600),)))
    bench.nodes["P"].is_linked = False
    assert bench.watch(65).alarms == []
    assert keys(bench.watch(15)) == [("node_silent", "P", "warning")]


def test_a_failed_pump_stands_for_every_tank_that_it_leaves_dry(bench):
    bench.report("P", "no_flow")
    bench.set_levels(0)
    assert keys(bench.watch(30)) == [("pump_stopped", "P", "critical")]
    assert (len(bench.alarms[0].effects), len(bench.news)) == (3, 1)


def test_many_tanks_low_for_no_known_fault_are_one_alarm_until_the_last_recovers(bench):
    bench.set_levels(0)
    assert keys(bench.watch(32)) == [("tank_low", "", "critical")]
    bench.set_levels(50, "AB")
    assert bench.watch(15).titles == ["Too little water for 1 tank: C"]
    bench.act().override("P", False, bench.now + 3600)
    assert bench.watch(1).alarms[0].advice == (phrases.PUMP_OVERRIDDEN(pump="P"),)
    assert sum("raised" in news for news in bench.news) == 1


def test_rationing_names_its_limit_and_stands_for_the_low_tanks():
    bench = Watched(
        scheduler=Even(served_fraction=0.6, limited_by=(Phrase.of_sentence("The power is on for only 8 hours."),))
    )
    bench.set_levels(0)
    (alarm,) = bench.watch(30).alarms
    assert str(alarm.title) == "Water is rationed: every village gets 60% of the demand"
    assert bench.words(*alarm.advice).startswith("The power is on for only 8 hours.")


def test_a_tank_out_of_service_raises_nothing(bench):
    bench.act().set_in_service("A", False)
    bench.set_levels(0, "A")
    bench.report("A", "level_sensor")
    bench.watch(1).nodes["A"].is_linked = False
    assert (bench.watch(30).news, answer(bench)[0]) == ([], "ok")


def test_a_finding_is_an_alarm_until_a_later_day_drops_it(bench):
    leak = Finding(kind="leak", device="B", since_s=0, size=0.4, message="Look for a leak in it.")
    for number, findings in enumerate([(leak,), ()]):
        body = FlowsVersion(number=number, findings=findings).model_dump_json()
        with bench.database.begin() as connection:
            upsert(connection, tables.flow_versions, [{"scheme": "three", "number": number, "body": body}])
        assert [alarm.advice for alarm in bench.watch(12).alarms] == [(one.message,) for one in findings]


def test_a_failed_lift_pump_stands_for_the_empty_reservoir_and_all_below_it(bench):
    lift = Station("lift", "river", "R", ("L",), (Combination(frozenset("L"), 5, 3),))
    upstream = Upstream((Source("river"),), (Reservoir("R", 200, 0),), (lift,))
    scheme = replace(
        bench.site.scheme, upstream=upstream, tanks=tuple(replace(t, origin="R") for t in bench.site.scheme.tanks)
    )
    nodes = (*bench.site.nodes, Node(id="L", devices=("L", "R")))
    bench.engine.set_site(replace(bench.site, scheme=scheme, nodes=nodes))
    with bench.engine.context("three", bench.now) as (connection, context):
        for node, code in (("L", "not_obeying"), ("P", "dry_sump")):
            context.state.nodes[node].status = bench.nodes["P"].status(alarms=[{"code": code, "device": node}])
        row = {"scheme": "three", "node": "L", "stream": "s", "seq": 0, "device": "R", "is_time_guessed": False}
        upsert(connection, tables.readings, [row | {"time_s": bench.now, "stored_s": bench.now, "volume_m3": 0}])
    bench.monitor.check_due(bench.now + 60)
    assert keys(bench) == [("not_obeying", "L", "critical")]
    assert set(map(str, bench.alarms[0].effects)) == {"Pump P stopped: its sump is too low", "R is dry"}


def test_a_restart_tells_nothing_twice(bench):
    bench.report("A", "overflow")
    bench.watch(2).restart()
    bench.monitor = Monitor(bench.engine, SnapshotReader(bench.engine), bench.outbox)
    assert bench.watch(5).news == ["Alarm raised: A is overflowing"]


@pytest.mark.parametrize(("full_m3", "is_wrong"), [(98, False), (70, False), (9.8, True), (980, True)])
def test_a_node_that_has_its_tanks_size_wrong_is_an_alarm(bench, full_m3, is_wrong):
    bench.say("A", bench.nodes["A"].status(devices={"A": {"kind": "valve", "full_m3": full_m3}}))
    assert keys(bench.watch(17)) == [("node_fault", "A", "warning")] * is_wrong


def test_a_revoked_node_is_not_blamed_on_its_modem(bench):
    nodes = tuple(node.model_copy(update={"is_revoked": node.id == "A"}) for node in bench.site.nodes)
    bench.engine.set_site(replace(bench.site, nodes=nodes))
    (alarm,) = bench.watch(5).alarms
    assert (str(alarm.title), "tankwise enroll" in bench.words(*alarm.advice)) == ("Node A is revoked", True)


def test_a_failed_level_sensor_warns_that_the_valve_may_stay_shut(bench):
    bench.report("A", "level_sensor")
    assert "may keep its valve shut" in bench.words(*bench.watch(7).alarms[0].advice)
