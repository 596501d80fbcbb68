"""LoRaWAN valves. At every step the pump must have a valve that is really open. No radio is used."""

import asyncio
import math
import time
from dataclasses import replace
from itertools import pairwise

import pytest

from agent.protocol.topics import parse_topic
from agent.protocol.wire import encode_uplink
from agent.runtime.broker import Connector
from planner.monitoring.alarms.sensors import sensor_conditions
from planner.monitoring.reader import SnapshotReader
from planner.scheduling.plan import Plan, Slot
from planner.scheme.model import Control
from planner.sensors.profile import profiles
from planner.sensors.topics import command_topic
from planner.service import queries
from planner.service.control.state import Task
from planner.service.jobs.run import make_plan
from planner.settings import read_settings
from tests.sensors.radio import Valve
from tests.sensors.support import CHIRPSTACK, THINGS_STACK, UC511, entry, hear, site_with, uplink
from tests.sensors.test_broker import Place, serving, things_stack, until
from tests.service.support import DAY, HOUR, NOON, TANKS, Bench
from tests.support.planning import StandIn

TOPICS = {"A": CHIRPSTACK, "B": THINGS_STACK, "C": CHIRPSTACK.replace("a001", "c003")}
START = NOON + HOUR


class Rota(StandIn):
    """From START the pump fills these tanks in turn, over and over. At a space it rests."""

    def __init__(self, turns="ABC ", turn_s=2 * HOUR):
        self.turns, self.turn_s, self.now = turns, turn_s, None

    def plan_day(self, horizon, settings):
        return Plan((Slot(0, DAY, frozenset()),), dict.fromkeys(TANKS, 50.0), 0, 0)

    def replan(self, horizon, situation, day, settings):
        from_s = self.now + 180 - START
        edges_s = [0, *range(-from_s % self.turn_s or self.turn_s, horizon.length_s, self.turn_s), horizon.length_s]
        slots = []
        for start_s, end_s in pairwise(edges_s):
            tank = self.turns[(from_s + start_s) // self.turn_s % len(self.turns)] if from_s + start_s >= 0 else " "
            slots.append(Slot(start_s, end_s, frozenset({"P", tank} if tank != " " else ())))
        return Plan(tuple(slots), situation.volumes_m3, 0, 0, final_m3=situation.volumes_m3)


class Field(Bench):
    """The pump has a node, and each tank a radio valve."""

    def __init__(self, folder, scheduler=None, is_class_c=False, loss=0.0, seed=0, is_by_hand=False, **keys):
        keys = UC511 | {"class": "C" if is_class_c else "A"} | keys
        entries = [entry("radio_valves", device=tank, topic=topic, **keys) for tank, topic in TOPICS.items()]
        site = site_with(folder, *entries, radio="ABC")
        pumps = (replace(site.scheme.pumps[0], control=Control.HAND if is_by_hand else Control.NODE),)
        site = replace(site, scheme=replace(site.scheme, pumps=pumps), nodes=site.nodes[: not is_by_hand])
        self.valves = {
            tank: Valve(topic, NOON, keys["every_minutes"] * 60, is_class_c, loss, 3 * seed + index)
            for index, (tank, topic) in enumerate(TOPICS.items())
        }
        self.filled_s, self.starts, self.is_hand_on, self.was_on = dict.fromkeys(TANKS, 0), 0, False, False
        super().__init__(site, scheduler=scheduler or Rota(), lost_after_s=DAY)

    def is_pumping(self, now):
        return self.nodes["P"].is_on(now) if self.nodes else self.is_hand_on

    def step(self):
        outcome = self.engine.decide(self.now)
        for packet in outcome.packets:
            if parse_topic(packet.topic):
                self.engine.receive(
                    [encode_uplink(self.nodes["P"].address, self.nodes["P"].answer(packet))[:2]], self.now
                )
            else:
                assert not packet.retain
                [valve] = [one for one in self.valves.values() if command_topic(one.topic) == packet.topic]
                valve.take(*packet[:2], self.now)
        for job in outcome.jobs:
            self.scheduler.now = self.now
            self.engine.accept(make_plan(self.engine.plan_request(job, self.now), self.scheduler), self.now)

    def until(self, end):
        while True:
            for valve in self.valves.values():
                valve.advance(self.now)
            while any(valve.said for valve in self.valves.values()) or self.engine.next_due_s() <= self.now:
                for valve in self.valves.values():
                    while valve.said:
                        hear(self.engine, *valve.said.pop(0), self.now)
                self.step()
            if self.now >= end:
                return self
            later = int(min(end, self.engine.next_due_s(), *(valve.next_s for valve in self.valves.values())))
            self._flow(range(self.now, later, 5))
            self.now = later

    def _flow(self, times_s):
        opened = [tank for tank, valve in self.valves.items() if valve.open_until_s]
        for now in times_s:
            is_on = self.is_pumping(now)
            assert opened or not is_on
            self.starts, self.was_on = self.starts + (is_on > self.was_on), is_on
            for tank in opened * is_on:
                self.filled_s[tank] += min(5, times_s.stop - now) / len(opened)

    def counted_until(self, tank):
        position = self.state.positions.get(tank)
        return position.until_s if position and position.is_on else None

    @property
    def alarms(self):
        return [str(one.title) for one in sensor_conditions(SnapshotReader(self.engine).take("three", self.now))]


def test_the_bytes_of_each_valve():
    frames = {name: one.valve.frame for name, one in profiles().items() if one.valve}
    assert {name: [(port, data.hex()) for port, data in (frame(120), frame(0))] for name, frame in frames.items()} == {
        "milesight-uc511": [(85, "ff1da000780000"), (85, "ff1d0000")],
        "dragino-lt-22222-l": [(2, "0500120001d4c0"), (2, "030011")],
        "strega-smart-valve": [(2, "4102"), (1, "30")],
    }
    assert frames["strega-smart-valve"](61) == frames["strega-smart-valve"](120)


@pytest.mark.parametrize("is_class_c", [False, True])
def test_a_plan_is_carried_out_with_one_start_of_the_pump_and_few_downlinks(tmp_path, is_class_c):
    field = Field(tmp_path, is_class_c=is_class_c).until(START + 7 * HOUR)
    assert field.filled_s == pytest.approx(dict.fromkeys(TANKS, 2 * HOUR), abs=120 if is_class_c else 420)
    assert (field.starts, len(field.plans), field.alarms) == (1, 1, [])
    assert max(len(valve.given) for valve in field.valves.values()) <= (1 if is_class_c else 2)
    assert [task.stage for task in field.state.tasks if task.due_s < field.now] == ["done"] * 6


@pytest.mark.parametrize("seed", range(2))
def test_with_a_third_of_all_frames_lost_the_pump_still_always_has_a_path(tmp_path, seed):
    field = Field(tmp_path, is_class_c=seed % 2, loss=1 / 3, seed=seed).until(START + 6 * HOUR)
    assert sum(field.filled_s.values()) > 3 * HOUR  # of six: this rota never makes up for a lost turn


@pytest.mark.parametrize("tank", "AB")
def test_only_an_uplink_after_this_commands_acknowledgement_is_believed(tmp_path, tank):
    field = Field(tmp_path, Rota(tank + " "), is_class_c=True).until(START - 600)
    valve = field.valves[tank]
    valve.is_linked = False
    field.until(START - 100)
    command_id, sent_s = field.state.radios[tank].command.id, START - 120

    def after(*messages):
        valve.said += messages
        return field.until(field.now + 31).counted_until(tank)

    def says(position, time_s):
        valve.count += 1
        return valve.topic, uplink(valve.topic, {"valve_1": position}, time_s, valve.count)

    assert after(says("open", sent_s + 1), valve.event("ack", "an earlier command", sent_s + 1)) is None
    assert after(valve.event("ack", command_id, sent_s + 30)) is None
    assert after(says("close", sent_s + 30)) is None
    valve.open_until_s = sent_s + int.from_bytes(valve.given[0][1][4:], "little") * 0.997 // 1
    assert START + 2 * HOUR <= after(says("open", sent_s + 35)) < valve.open_until_s
    assert field.until(START + 60).is_pumping(field.now)


def test_a_renewal_that_is_not_heard_does_not_keep_the_pump_going(tmp_path):
    field = Field(tmp_path, Rota("A   "), is_class_c=True).until(START + HOUR)
    valve, first_s = field.valves["A"], field.counted_until("A")
    field.scheduler.turns, valve._transmit = "AA  ", lambda now: None  # its uplinks go on saying that it is open
    field.act().replan()
    field.until(first_s - 1)
    assert field.counted_until("A") == first_s and len(valve.given) > 1
    assert not field.until(first_s + 1).is_pumping(field.now)
    assert field.until(START + 3 * HOUR).alarms[0].startswith("The radio valve of A is heard, but has not confirmed")


def test_hours_in_which_no_downlink_gets_through_do_not_use_up_the_days(tmp_path):
    field = Field(tmp_path, Rota("A"), is_class_c=True, every_minutes=30).until(START - 600)
    valve = field.valves["A"]
    valve.is_obedient = False
    assert len(field.until(START + 3 * HOUR).valves["A"].given) <= 6
    valve.is_obedient = True
    assert field.until(START + 6 * HOUR).filled_s["A"] > HOUR
    assert field.alarms == []


def test_a_longer_plan_renews_the_opening_and_a_shorter_one_shuts_it(tmp_path):
    field = Field(tmp_path, Rota("B   ")).until(START + HOUR)
    field.scheduler.turns = "BBB "
    field.act().replan()
    field.until(START + 3 * HOUR)
    field.scheduler.turns = "BB  "
    field.act().replan()
    field.until(START + 4 * HOUR + 900)
    assert [frame[2] for _, frame in field.valves["B"].given] == [0xA0, 0xA0, 0]
    assert (field.starts, field.valves["B"].open_until_s) == (1, None)


@pytest.mark.parametrize("tank", "AB")
def test_a_command_that_is_not_heard_in_time_is_never_heard(tmp_path, tank):
    field = Field(tmp_path, Rota(tank + "   ")).until(START - 900)
    field.valves[tank].is_linked = False
    field.until(START + 3 * HOUR)
    assert (len(field.valves[tank].given), field.filled_s[tank]) == (2, 0)
    assert tank in field.state.faults
    field.valves[tank].is_linked = True
    assert field.until(field.now + 700).valves[tank].open_until_s is None
    assert not field.state.faults


def test_one_that_falls_silent_while_open_serves_its_time_and_is_then_taken_for_shut(tmp_path):
    field = Field(tmp_path, Rota("A   ", HOUR)).until(START + 600)
    field.valves["A"].is_linked = False
    assert field.until(START + 2 * HOUR).filled_s["A"] > HOUR - 360
    assert (field.state.positions["A"].is_on, len(field.valves["A"].given), len(field.plans)) == (False, 1, 1)


def test_the_last_downlinks_go_to_water_and_the_count_outlasts_a_restart(tmp_path):
    field = Field(tmp_path, Rota("A ", HOUR), is_class_c=True, downlinks_a_day=2).until(START + HOUR + 600)
    field.restart()
    field.until(START + 8 * HOUR)
    assert [frame[2] for _, frame in field.valves["A"].given] == [0xA0, 0xA0]
    assert field.filled_s["A"] == 4 * HOUR  # the second opening bridged two that could not be sent
    assert field.alarms[0].startswith("A has too few of its 2 downlinks a day left")


def test_it_stays_open_for_a_pump_that_nobody_has_stopped(tmp_path):
    field = Field(tmp_path, Rota("A" + " " * 15, HOUR // 2), is_class_c=True, is_by_hand=True).until(START + 600)
    field.act().report_position("P", True)
    field.is_hand_on = True
    assert len(field.until(START + 3 * HOUR // 2).valves["A"].given) > 1
    field.act().report_position("P", False)
    field.is_hand_on = False
    assert field.until(field.now + 900).valves["A"].open_until_s is None


def test_one_found_open_with_no_timer_is_not_counted_on_and_is_shut(tmp_path):
    field = Field(tmp_path, Rota(" "), is_class_c=True).until(START)
    field.valves["C"].open_until_s = math.inf
    field.until(field.valves["C"].periodic_s)
    assert field.counted_until("C") <= field.now
    assert field.until(START + HOUR).valves["C"].open_until_s is None


async def test_through_both_servers_topics_on_real_brokers(tmp_path):
    place, keys = Place(tmp_path, ["T1"]), UC511 | {"class": "C"}
    place.add("three", *(entry("radio_valves", device=tank, topic=TOPICS[tank], **keys) for tank in "AB"), radio="AB")
    with place.running(), things_stack(place, tmp_path / "tts"):
        near, far = place.login("three", "chirpstack").client("a"), Connector(read_settings(place.data).things_stack[0])
        async with near, far.client("server") as far, serving(place, place.scheme) as runner:
            await near.subscribe("application/+/device/+/command/+")
            await far.subscribe("v3/water@ttn/devices/+/down/replace")
            now = int(time.time())

            def add_tasks():
                with runner.engine.context("three", now) as (_, context):
                    turns = [(tank, is_on, now + HOUR * (not is_on)) for is_on in (True, False) for tank in "AB"]
                    context.state.tasks = [Task(index, *turn) for index, turn in enumerate(turns)]

            def state(at_s=None):
                if at_s:
                    runner.engine.decide(at_s)
                with runner.engine.database.begin() as connection:
                    return queries.scheme_state(connection, "three")

            await runner.call(add_tasks)
            runner.wake.set()
            for tank, server in (("A", near), ("B", far)):
                message, valve = await asyncio.wait_for(anext(server.messages), 60), Valve(TOPICS[tank], now, 600, True)
                valve.take(message.topic.value, message.payload, time.time())
                valve.prompt_s = 0
                valve.advance(time.time())
                for topic, payload in valve.said:
                    await server.publish(topic, payload, qos=1)
            await until(lambda: all(one.report and one.command.acknowledged_s for one in state().radios.values()))
            positions = (await runner.call(state, time.time() + 31)).positions
    assert [one.is_on and HOUR <= one.until_s - now < HOUR + 300 for one in positions.values()] == [True, True]
