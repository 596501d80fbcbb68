"""A node's real surroundings on loopback: Modbus devices, Mosquitto with TLS, a poor link and a stand-in planner."""

import asyncio
import contextlib
import os
import subprocess
import sys

from agent.config import load_node
from agent.protocol.downlink import Receipt, TimeAnswer
from agent.protocol.topics import EVERY_UPLINK
from agent.protocol.uplink import Ack, Status, Telemetry, TimeRequest
from agent.protocol.wire import decode_uplink, encode_downlink
from agent.runner import run_agent
from agent.runtime.broker import BrokerSettings, Connector
from firmware_bridge.simulated import SimulatedBus, SimulatedDevice
from planner.enrolment.broker import hash_password, new_password
from planner.enrolment.certificates import authority_file, issue_broker_certificate
from tankwise.twin.demo.loopback import LOOPBACK, MobileLink
from tests.agent.nodes import KEY, merged, write_toml
from tests.support.mosquitto import Mosquitto


async def until(condition, what, timeout_s=60):
    try:
        async with asyncio.timeout(timeout_s):
            while not (value := condition()):
                await asyncio.sleep(0.01)
    except TimeoutError:
        raise AssertionError(f"gave up waiting for {what}") from None
    return value


class PoorLink(MobileLink):
    """While silent it swallows everything and closes nothing; a connection that lost a byte stays dead."""

    def __init__(self, port, clock):
        super().__init__(LOOPBACK, port)
        self.clock, self.is_silent, self.carried, self.swallowed = clock, False, [], 0

    async def _pass_on(self, reader, writer):
        self._ends.add(writer)
        is_dead = False
        with contextlib.suppress(OSError):
            while data := await reader.read(65_536):
                if is_dead := is_dead or self.is_silent:
                    self.swallowed += len(data)
                else:
                    self.carried.append((self.clock.monotonic_s(), len(data)))
                    writer.write(data)
        if not (is_dead or self.is_silent):
            writer.close()


class Field(contextlib.AsyncExitStack):
    def __init__(self, folder, settings, clock):
        super().__init__()
        self.folder, self.settings, self.clock = folder, settings, clock
        self.relays = SimulatedDevice("waveshare-relay", clock.monotonic_s)
        self.probe, self.meter = SimulatedDevice("qdy30a"), SimulatedDevice("tuf-2000m")
        self.probe.set("level_m", lambda: 2 + self.probe.requests % 7 / 1000)
        self.units = {1: self.relays, 2: self.probe, 3: self.meter}
        self.switchings, self.packets, self.heard, self.stored, self.links = [], [], [], {}, []
        self.relays.on_change = lambda channel, is_on: self.switchings.append(is_on)

    async def __aenter__(self):
        folder, password = self.folder, new_password()
        issue_broker_certificate(folder, [LOOPBACK])
        pem, passwords = folder / "broker" / "server.pem", folder / "passwords"
        passwords.write_text(f"someone:{hash_password(password)}\n")
        tls = f"certfile {pem}\nkeyfile {pem}\ncafile {authority_file(folder)}\npassword_file {passwords}"
        self.broker = self.enter_context(Mosquitto(folder / "mosquitto", tls))
        self.link = await self.enter_async_context(PoorLink(self.broker.port, self.clock))
        bus = await self.enter_async_context(SimulatedBus(self.units))
        access = {"tls": True, "ca_file": str(authority_file(folder)), "username": "someone", "password": password}
        wiring = {"broker": access | {"port": self.link.port}, "buses": {"lan": {"port": bus.port}}}
        self.node_file = write_toml(folder / "node.toml", merged(self.settings, wiring))
        self.config = load_node(self.node_file)
        connector = Connector(BrokerSettings(host=LOOPBACK, port=self.broker.port, **access))
        self.planner = await self.enter_async_context(connector.client("planner"))
        await self.planner.subscribe(EVERY_UPLINK)
        self.callback(asyncio.create_task(self._answer()).cancel)
        return self

    def start_task(self):
        self.stop = asyncio.Event()
        task = asyncio.create_task(run_agent(self.config, self.node_file, self.clock, self.stop, self.links.append))
        self.push_async_callback(asyncio.wait, [task])
        self.callback(self.stop.set)
        return task

    def start_process(self, **environment):
        with (self.folder / "agent.log").open("ab") as log:
            words = [sys.executable, "-m", "tankwise", "agent", self.node_file]
            process = subprocess.Popen(words, stderr=log, env=os.environ | environment)
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    async def send(self, message):
        await self.planner.publish(*encode_downlink(self.config.address, message, [KEY]))

    async def hand_over(self, timeline):
        await self.send(timeline)
        await until(lambda: self.status and self.status.revision == timeline.revision, "the timeline to be held")

    @property
    def status(self):
        return next((message for message in reversed(self.heard) if isinstance(message, Status)), None)

    @property
    def alarms(self):
        return {alarm.code for alarm in self.status.alarms or ()}

    @property
    def acks(self):
        return [(message.number, message.refusal) for message in self.heard if isinstance(message, Ack)]

    async def _answer(self):
        async for packet in self.planner.messages:
            _, message = decode_uplink(packet.topic.value, packet.payload)
            self.packets.append((packet.topic.value, packet.payload))
            self.heard.append(message)
            if isinstance(message, TimeRequest):
                await self.send(TimeAnswer(nonce=message.nonce, time_s=self.clock.utc_s()))
            elif isinstance(message, Telemetry):
                for record in (*message.readings, *message.events):
                    assert self.stored.setdefault((message.stream, record.seq), record) == record
                await self.send(Receipt.of(message.stream, message.seqs))
