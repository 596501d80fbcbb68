"""What the service does about a diagnosis, and about a pump with no power."""

from dataclasses import replace

import numpy as np
import pytest

from agent.protocol.uplink import Alarm, DeviceReading, Reading, Telemetry
from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.flows.faulty import FaultyFlows
from planner.scheduling.scheduler import scheduler_for
from planner.scheme.horizon import nominal_day
from planner.scheme.model import Limits, Pump
from planner.service.control.diagnoses import take_up
from planner.service.jobs.demand import with_fair_draws
from planner.service.jobs.run import make_plan
from tests.service.support import DAY, HOUR, Bench, three_tanks


def diagnose(bench, *found):
    with bench.engine.context(bench.site.id, bench.now) as (_, context):
        take_up(context, [Diagnosis(ailment, device, bench.now) for ailment, device in found], [])
    return bench.run(300)


def seconds_on(times, record):
    return sum(to_s - from_s for from_s, to_s in times.within(record.start_s, record.end_s))


def cut_power(bench, code="no_power", pump="P"):
    """Its readings go on, with the pump held off."""
    node = bench.nodes[pump]
    devices = {pump: DeviceReading(on=False, why=code)}
    node.reading = lambda now: Telemetry(
        stream="first", readings=[Reading(seq=next(node.seqs), at_s=now, devices=devices)]
    )
    bench.say(pump, node.request(bench.now, "guard", detail=code))
    bench.say(pump, node.status(alarms=[Alarm(code=code, device=pump)]))


def restore_power(bench):
    del bench.nodes["P"].reading
    bench.say("P", bench.nodes["P"].status(alarms=[]))


def test_a_valve_that_is_stuck_shut_is_tried_beside_others_and_costs_them_nothing():
    bench = diagnose(Bench(scheduler=scheduler_for).run(600), (Ailment.VALVE_SHUT, "A"))
    record, times = bench.plans[-1], bench.plans[-1].on_times
    assert bench.reasons() == [["The valve of A seems stuck shut"]]
    assert seconds_on(times["P"] - times["A"], record) == seconds_on(times["P"] - times["B"] - times["C"], record) == 0
    assert min(record.curves["B"].volumes_m3 + record.curves["C"].volumes_m3) > 5
    assert record.curves["A"].at(record.end_s) < 1
    assert diagnose(bench).reasons()[-1] == ["No longer so: The valve of A seems stuck shut"]


def test_when_every_valve_seems_shut_the_pump_goes_on_trying():
    bench = diagnose(Bench(scheduler=scheduler_for).run(600), *((Ailment.VALVE_SHUT, tank) for tank in "ABC"))
    assert seconds_on(bench.plans[-1].on_times["P"], bench.plans[-1]) > 6 * HOUR


def test_a_valve_that_is_stuck_open_takes_its_share_in_every_state_and_is_credited_only_when_planned():
    site = three_tanks()
    flows = FaultyFlows(site.scheme, site.flows, {"A": True}, {"C": 0.5})
    assert flows.in_state(frozenset("PB")).inflow_lps.tolist() == [0, 2.5, 0]
    assert flows.in_state(frozenset("PAC")).inflow_lps.tolist() == [2.5, 0, 1.25]


def test_a_full_tank_whose_valve_is_stuck_open_stops_no_pump():
    bench = Bench(scheduler=scheduler_for).run(600)
    bench.nodes["A"].volume_m3 = 100
    record = diagnose(bench, (Ailment.VALVE_OPEN, "A")).plans[-1]
    assert min(record.curves["B"].volumes_m3 + record.curves["C"].volumes_m3) > 5


@pytest.mark.parametrize(("scale", "gain", "fair_m3"), [(4, 1, 72), (1, 0.25, 18), (1.2, 1, None)])
def test_a_village_that_needs_far_more_of_the_main_is_held_to_its_share(scale, gain, fair_m3):
    request = replace(Bench().run(600).requests[0], gains={"A": gain})
    fair = with_fair_draws(request, nominal_day(request.scheme).with_draw(0, 0, DAY, scale=scale))
    assert (fair and fair.drawn_m3(np.array([DAY]))[0].tolist()) == (fair_m3 and pytest.approx([fair_m3, 72, 72]))


@pytest.mark.parametrize("code", ["no_power", "lost_phase", "no_flow"])
def test_a_pump_with_no_supply_stays_in_the_plan_and_its_restart_is_no_new_start(code):
    bench = Bench(three_tanks(limits=Limits(min_slot_s=600, min_level=0.1))).run(HOUR)
    cut_power(bench, code)
    bench.run(2 * HOUR)
    assert "P" in bench.on() and not bench.state.faults
    restore_power(bench)
    situation = bench.run(1).requests[-1].situation
    assert bench.reasons()[-1] == ["P can run again, and has water to make up"]
    assert "P" in situation.on and situation.starts_today == {"P": 1}


def test_a_short_cut_makes_no_replan():
    bench = Bench().run(HOUR)
    cut_power(bench)
    restore_power(bench.run(120))
    assert not bench.run(HOUR).reasons()


def test_a_pump_that_trips_with_one_valve_open_no_longer_relies_on_it_alone():
    bench = Bench().run(HOUR)
    assert bench.on() == {"P", "A"}
    cut_power(bench, "no_flow")
    assert bench.run(600).on() == {"P", "B"}


def test_a_pump_is_planned_around_only_while_another_can_stand_in():
    site = three_tanks()
    scheme = replace(site.scheme, pumps=(Pump("P"), Pump("Q")))
    states = site.flows.states | {on - {"P"} | {"Q"}: flow for on, flow in site.flows.states.items()}
    nodes = (*site.nodes, replace_id(site.nodes[0], "Q"))
    bench = Bench(replace(site, scheme=scheme, flows=type(site.flows)(scheme, states), nodes=nodes)).run(HOUR)
    cut_power(bench)
    assert bench.run(120).requests[-1].forced["P"].off.is_on(bench.now + 600)
    cut_power(bench, pump="Q")
    assert not bench.run(120).requests[-1].forced


def replace_id(node, name):
    return node.model_copy(update={"id": name, "devices": (name,)})


def test_the_limit_on_starts_gives_way_before_villages_run_dry_and_says_so():
    site = three_tanks(limits=Limits(min_slot_s=600, min_level=0.1, max_pump_starts=2))
    request = Bench(site, scheduler=scheduler_for).run(600).requests[0]

    def violations(volume_m3):
        volumes_m3 = dict.fromkeys("ABC", volume_m3)
        situation = replace(request.situation, volumes_m3=volumes_m3, starts_today={"P": 2})
        return [str(one) for one in make_plan(replace(request, situation=situation, last=None)).record.plan.violations]

    request = replace(request, levels={tank: replace(one, read_s=1) for tank, one in request.levels.items()})
    assert violations(70) == []
    assert "P must start more than the 2 times a day allowed, or villages would run dry." in violations(15)


def test_valves_wait_open_for_a_pump_that_has_lost_the_time():
    bench = Bench(scheduler=scheduler_for).run(600)
    bench.say("P", bench.nodes["P"].status(is_clock_trusted=False))
    record = bench.run(600).plans[-1]
    idle = ~record.on_times["P"]
    assert seconds_on(idle, record) > HOUR
    assert not any(seconds_on(idle - record.on_times[tank], record) for tank in "ABC")


def test_a_pump_that_both_trips_and_does_not_obey_makes_no_flood_of_replans():
    bench = Bench().run(HOUR)
    alarms = [Alarm(code=code, device="P") for code in ("no_flow", "not_obeying")]
    bench.say("P", bench.nodes["P"].status(alarms=alarms))
    assert len(bench.run(HOUR // 2).reasons()) == 1


def test_a_level_that_stands_still_while_it_is_filled_is_blamed_on_its_probe_even_across_a_restart():
    bench = Bench()
    for _ in range(4):
        bench.restart()
        del bench.engine.watcher.look_if_due
        bench.run(HOUR // 2)
    assert [(one.ailment, one.device) for one in bench.state.diagnoses][:1] == [(Ailment.PROBE_STUCK, "A")]
    assert bench.plans[-1].levels["A"].is_estimated and bench.plans[-1].levels["A"].volume_m3 > 60


def test_a_scheme_is_still_planned_if_the_estimator_fails(monkeypatch, caplog):
    monkeypatch.setattr("planner.service.watching.Lookout.look", lambda *_: 1 / 0)
    bench = Bench()
    del bench.engine.watcher.look_if_due
    assert bench.run(600).plans and "could not be checked" in caplog.text
