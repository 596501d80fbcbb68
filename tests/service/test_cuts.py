"""From what a pump's node sends, through the database, to the real scheduler's plan."""

from collections import defaultdict

import pytest

from agent.protocol import phrases as node_phrases
from agent.protocol.explain import detail_fields
from agent.protocol.uplink import DeviceReading, Event, Reading, Telemetry
from planner.scheduling.scheduler import scheduler_for
from planner.scheme.model import SupplyWindow, TariffBand
from planner.service import queries
from planner.service.control.state import Announcement
from tests.service.support import DAY, HOUR, NOON, Bench, three_tanks

TWO_DAYS_AGO = NOON - 2 * DAY
CHEAP_AFTERNOON = (TariffBand(0, 8), TariffBand(14 * HOUR, 5), TariffBand(20 * HOUR, 8))


def bench_after(cuts_h, sign="no_power", detail=None, bench=None):
    """With these cuts, in hours from noon two days ago. A node with no sign at all goes off with the mains."""
    bench, spans = bench or Bench(), [(TWO_DAYS_AGO + a * HOUR, TWO_DAYS_AGO + b * HOUR) for a, b in cuts_h]
    readings = defaultdict(list)
    for seq, at_s in enumerate(range(TWO_DAYS_AGO, NOON, 300)):
        is_cut = any(a < at_s < b for a, b in spans)
        stream = "old" if sign else f"run{sum(b <= at_s for _, b in spans)}"
        devices = {"P": DeviceReading(on=False, why=sign) if is_cut else DeviceReading(on=sign == "no_flow")}
        if sign or not is_cut:
            readings[stream, seq // 50].append(Reading(seq=seq, at_s=at_s, devices=devices))
    for (stream, _), its in readings.items():
        bench.say("P", Telemetry(stream=stream, readings=its))
    for seq, at_s in enumerate(edge for span in spans for edge in span if sign):
        more = {"kind": "cleared"} if seq % 2 else {"kind": "alarm", **(detail_fields(detail) if detail else {})}
        event = Event(seq=1000 + seq, at_s=at_s, code=sign, device="P", **more)
        bench.say("P", Telemetry(stream="old", events=[event]))
    return bench


def planned(cuts_h, **more):
    bench = Bench(three_tanks(**more), scheduler=scheduler_for)
    bench.settings = bench.settings.model_copy(update={"effort": 0.002})
    bench.restart()
    bench_after(cuts_h, bench=bench).run(120)
    return bench.plans[0], next(one.message for one in bench.read(queries.events) if one.kind == "plan")


def pumping_h(record, from_h, to_h):
    return sum(b - a for a, b in record.on_times["P"].within(NOON + from_h * HOUR, NOON + to_h * HOUR)) / HOUR


@pytest.mark.parametrize("sign", ["no_power", "lost_phase", "no_flow", None])
def test_each_sign_of_a_cut_is_learned(sign):
    record = bench_after([(2, 6), (26, 30)], sign).run(120).plans[0]
    assert record.usual_cuts == ((NOON + 2 * HOUR, NOON + 6 * HOUR),)


def test_an_alarm_that_its_node_forgot_on_restarting_ends_there(database):
    bench = bench_after([(2, 6)], sign=None, bench=Bench(database=database))
    alarm = Event(seq=1000, at_s=TWO_DAYS_AGO + HOUR, kind="alarm", code="no_power", device="P")
    bench.say("P", Telemetry(stream="run0", events=[alarm]))
    assert bench.run(120).requests[0].cuts.reserve_s == 5.25 * HOUR


def test_no_flow_with_good_power_is_no_cut():
    record = bench_after([(2, 6), (26, 30)], "no_flow", node_phrases.NO_FLOW_WITH_POWER()).run(120).plans[0]
    assert (record.usual_cuts, record.cut_reserve_s) == ((), 0)


def test_the_hours_outside_the_supply_are_not_learned():
    bench = Bench(three_tanks(supply=(SupplyWindow(18 * HOUR, 14 * HOUR),)))
    record = bench_after([(2, 6), (26, 30)], bench=bench).run(120).plans[0]
    assert (record.usual_cuts, record.cut_reserve_s) == ((), 0)


@pytest.mark.parametrize(("is_withdrawn", "reserve_h"), [(False, 0), (True, 4.25)])
def test_an_announced_cut_is_not_learned(is_withdrawn, reserve_h):
    bench, cut = Bench(now=TWO_DAYS_AGO), Announcement(TWO_DAYS_AGO + 2 * HOUR, TWO_DAYS_AGO + 6 * HOUR)
    bench.act().announce(cut)
    if is_withdrawn:
        bench.act().withdraw(cut)
    bench.now = NOON
    assert bench_after([(2, 6)], bench=bench).run(120).requests[0].cuts.reserve_s == reserve_h * HOUR


def test_a_plan_keeps_out_of_a_usual_cut():
    assert pumping_h(planned([], tariff=CHEAP_AFTERNOON)[0], 2, 8) > 5
    record, line = planned([(2, 8), (26, 32)], tariff=CHEAP_AFTERNOON)
    assert pumping_h(record, 2, 8) == pumping_h(record, 26, 32) == 0
    assert record.plan.served_fraction == 1
    assert "The power is usually off from 15 Jan 14:00 until 15 Jan 20:00" in line


def test_usual_cuts_give_way_to_water_and_the_cost_is_at_the_tariff():
    """The pump needs 12 hours a day, and the cuts leave it 8."""
    record, _ = planned([(2, 18), (26, 42)])
    assert record.plan.served_fraction == record.repeating.served_fraction == 1
    assert pumping_h(record, 26, 42) == pytest.approx(4, abs=0.5)
    assert record.plan.cost == pytest.approx(record.plan.energy_kwh)


def test_a_cut_at_no_fixed_hour_earns_a_reserve():
    record, line = planned([(2, 10)])
    assert [tank.min_level for tank in record.tanks] == pytest.approx([(8.25 * 3 + record.reserve_m3["A"]) / 100] * 3)
    assert "a reserve for a power cut of 8 h 15 min" in line
