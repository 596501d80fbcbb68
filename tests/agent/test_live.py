"""The whole agent against real Modbus servers and a real Mosquitto with TLS, with more failures from the field."""

import asyncio
import signal
import socket
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import pytest

from agent.node import Node
from agent.protocol.downlink import Timeline
from agent.protocol.schedule import Schedule
from agent.protocol.signing import SigningKey
from agent.protocol.topics import Address, Channel
from agent.protocol.uplink import Event
from agent.protocol.wire import encode_downlink
from agent.runner import run_agent
from agent.runtime.clock import FastClock, SystemClock
from planner.enrolment import certificates
from tests.agent.field import Field, until
from tests.agent.nodes import ADDRESS, DAY_S, KEY, MIDNIGHT_S, PUMP, TANK, command, merged, timeline
from userfiles.errors import InputError

ALL_DAY = ((0, DAY_S),)
QUICK = merged(TANK, {"broker": {"longest_retry_s": 0.05}, "buses": {"lan": {"timeout_s": 5}}, "timing": {"poll_s": 1}})


def field_of(tmp_path, speed=20, base=QUICK, **changes):
    return Field(tmp_path, merged(base, changes), FastClock(MIDNIGHT_S, speed))


async def polls(field, count=3):
    enough = field.relays.requests + count
    await until(lambda: field.relays.requests >= enough, "the agent to poll")


async def shut(field):
    field.start_task()
    await field.hand_over(timeline(5, T=()))
    await until(lambda: not field.relays.relay(1), "the valve to close")
    field.switchings.clear()


async def test_a_forged_a_replayed_and_another_nodes_plan_are_each_refused(tmp_path, caplog):
    caplog.set_level("DEBUG", "agent")
    async with field_of(tmp_path) as field:
        await shut(field)
        bad = [
            encode_downlink(ADDRESS, timeline(6, T=ALL_DAY), [SigningKey.generate()]),
            encode_downlink(Address(ADDRESS.scheme, "other"), timeline(7, T=ALL_DAY), [KEY]),
            encode_downlink(ADDRESS, timeline(4, T=ALL_DAY), [KEY]),
        ]
        for packet in bad:
            await field.planner.publish(ADDRESS.topic(Channel.TIMELINE), packet.payload, qos=1, retain=True)
        await until(lambda: (4, "stale") in field.acks, "the replay to be refused")
        await until(lambda: any(getattr(one, "kind", "") == "refused" for one in field.stored.values()), "a report")
        await polls(field)
        assert caplog.text.count("not signed for this node") == 2
        assert field.status.revision == 5 and not field.switchings
        await field.hand_over(timeline(6, T=ALL_DAY))
        await until(lambda: field.relays.relay(1), "a true plan to open the valve")


async def test_an_old_retained_on_command_and_ten_reconnections_move_nothing(tmp_path):
    async with field_of(tmp_path) as field:
        await shut(field)
        field.link.cut(True)
        await until(lambda: not field.links[-1], "the link to drop")
        topic, payload, *_ = encode_downlink(ADDRESS, command(1, field.clock.utc_s(), "on", "T"), [KEY])
        await field.planner.publish(topic, payload, qos=1, retain=True)
        for _ in range(10):
            acks = len(field.acks)
            field.link.cut(True)
            field.link.cut(False)
            await until(lambda acks=acks: len(field.acks) > acks, "the retained timeline to be acknowledged again")
        await polls(field)
        assert field.links.count(True) >= 11 and not field.switchings and set(field.acks) == {(5, None)}


async def test_an_idle_client_whose_traffic_is_silently_dropped_reconnects_unaided(tmp_path):
    idle = {"reading_every_s": DAY_S, "receipt_timeout_s": DAY_S}
    async with field_of(tmp_path, broker={"keepalive_s": 1}, timing=idle) as field:
        await shut(field)
        field.link.is_silent = True
        await until(lambda: not field.links[-1], "the agent to notice")
        field.link.is_silent = False
        await field.hand_over(timeline(6, T=ALL_DAY))
        await until(lambda: field.relays.relay(1), "the valve to open")


async def test_with_traffic_silently_dropped_every_sequence_number_is_stored_exactly_once(tmp_path):
    timing = {"reading_every_s": 2, "report_every_s": 2, "receipt_timeout_s": 10}
    async with field_of(tmp_path, broker={"timeout_s": 1, "keepalive_s": 3600}, timing=timing) as field:
        await shut(field)
        field.link.is_silent = True
        await until(lambda: field.link.swallowed and not field.links[-1], "an overdue receipt to expose the link")
        field.link.is_silent, healed_s = False, field.clock.utc_s()

        def is_whole():
            times_s = [record.at_s for record in field.stored.values()]
            return max(times_s) > healed_s and sorted(seq for _, seq in field.stored) == list(range(len(times_s)))

        await until(is_whole, "every record")


async def test_a_device_unplugged_for_100_cycles_stops_nothing_else_and_recovers(tmp_path):
    changes = {"buses": {"lan": {"timeout_s": 0.1}}, "pumps": {"P": {"restart_delay_s": 0}}}
    async with field_of(tmp_path, 100, merged(QUICK, PUMP), **changes) as field:
        field.meter.set("flow_lps", 10)
        field.start_task()
        await field.hand_over(timeline(T=ALL_DAY))
        field.probe.is_dead, enough = True, field.meter.requests + 100
        await until(lambda: field.meter.requests >= enough and "level_sensor" in field.alarms, "100 cycles")
        await field.hand_over(timeline(2, T=ALL_DAY, P=ALL_DAY))
        await until(lambda: field.relays.relay(3) and not field.relays.relay(1), "the pump to run, the valve shut")
        field.probe.is_dead = False
        await until(lambda: field.relays.relay(1) and "level_sensor" not in field.alarms, "the probe to recover")


async def test_a_board_that_ignores_two_off_writes_is_told_again(tmp_path):
    async with field_of(tmp_path) as field:
        field.start_task()
        await field.hand_over(timeline(T=ALL_DAY))
        await until(lambda: field.relays.relay(1), "the valve to open")
        field.relays.writes_to_ignore = 2
        await field.hand_over(timeline(2, T=()))
        await until(lambda: not field.relays.relay(1), "the valve to close")
        assert field.relays.writes_to_ignore == 0


async def test_a_state_folder_that_cannot_be_written_does_not_stop_control(tmp_path):
    (tmp_path / "state").write_text("a file, where a folder should be")
    async with field_of(tmp_path) as field:
        field.start_task()
        await field.send(timeline(T=()))
        await until(lambda: (1, "disk") in field.acks and "disk" in field.alarms and field.relays.relay(1), "the alarm")
        await field.send(command(1, field.clock.utc_s(), "off", "T"))
        await until(lambda: not field.relays.relay(1), "the valve to close")
        await until(lambda: any(isinstance(one, Event) and one.code == "disk" for one in field.stored.values()), "it")


async def test_a_second_agent_is_refused_and_a_crash_leaves_the_outputs_safe(tmp_path, monkeypatch):
    async with field_of(tmp_path) as field:
        task = field.start_task()
        await until(lambda: field.relays.relay(1), "the valve to open")
        with pytest.raises(InputError, match="already running"):
            await run_agent(field.config, field.node_file, field.clock, asyncio.Event())
        monkeypatch.setattr(Node, "report", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            await task
        assert not field.relays.relay(1)


async def test_only_a_node_that_does_not_know_the_date_overlooks_a_certificates_dates(tmp_path, monkeypatch, caplog):
    async with field_of(tmp_path) as field:
        monkeypatch.setattr(certificates, "_VALID_FROM", datetime(9000, 1, 1, tzinfo=UTC))
        certificates.issue_broker_certificate(tmp_path, ["127.0.0.1"])
        field.broker.process.send_signal(signal.SIGHUP)
        await until(lambda: "Reloading config" in field.broker.log.read_text(), "the broker to reload")
        task = field.start_task()
        await until(lambda: "not yet valid" in caplog.text, "the certificate to be refused")
        field.stop.set()
        await task
        monkeypatch.setattr(FastClock, "utc_error_s", lambda _: None)
        field.start_task()
        await until(lambda: field.status and field.status.is_clock_trusted, "the time from the planner")


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's boot id and signals")
async def test_a_process_that_is_frozen_killed_and_restarted_after_its_slot_with_no_broker(tmp_path):
    clock = SystemClock()
    settings = merged(QUICK, {"outputs": {"inlet": {"lease_s": 3}}, "timing": {"poll_s": 0.2}})
    async with Field(tmp_path, settings, clock) as field:
        notices = field.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
        notices.bind(address := str(Path(field.enter_context(tempfile.TemporaryDirectory())) / "notify"))
        process = field.start_process(NOTIFY_SOCKET=address, WATCHDOG_USEC="60000000")
        await until(lambda: field.status and field.status.is_clock_trusted and field.relays.relay(1), "the agent")
        assert notices.recv(100) == b"READY=1\nWATCHDOG=1"
        end_s = int(clock.utc_s()) + 4
        await field.hand_over(Timeline(revision=1, schedules={"T": Schedule(on=[(0, end_s)], repeat_from_s=end_s)}))

        process.send_signal(signal.SIGSTOP)
        await until(lambda: not field.relays.relay(1), "the board's timer to drop the relay", timeout_s=3.5)
        process.kill()
        await until(lambda: not field.status.is_online and clock.utc_s() > end_s + 1, "the last will")

        field.link.cut(True)
        field.relays.set_relay(1, True)
        polled = field.probe.requests
        field.relays.on_change = lambda *_: field.switchings.append(field.probe.requests - polled)
        field.switchings.clear()
        field.start_process()
        await until(lambda: field.switchings, "the valve to close")
        assert field.switchings == [1]  # in the first cycle


async def test_sigterm_leaves_the_valve_safe_says_goodbye_and_exits_0(tmp_path):
    async with field_of(tmp_path) as field:
        process = field.start_process(**field.clock.environment())
        await field.hand_over(timeline(T=ALL_DAY))
        await until(lambda: field.relays.relay(1), "the valve to open")
        process.terminate()
        await until(lambda: process.poll() is not None and not field.status.is_online, "the agent to exit")
        assert process.returncode == 0 and not field.relays.relay(1)
        assert "Traceback" not in (tmp_path / "agent.log").read_text()
