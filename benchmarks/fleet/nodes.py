"""Nodes that each hold their own MQTT connection and follow the agent's rules for sending. They have no devices."""

import asyncio
import itertools
import random
import time
from socket import SHUT_RDWR

import paho.mqtt.client as mqtt
from pydantic_core import to_json

from agent.config import Timing
from agent.protocol.base import DAY_S
from agent.protocol.downlink import Receipt, Timeline
from agent.protocol.schedule import intervals_between, is_on_at, merge
from agent.protocol.topics import Address, Channel
from agent.protocol.uplink import MAX_RECORDS, Ack, Event, Status, Telemetry
from agent.protocol.wire import decode_downlink, encode_uplink
from planner.enrolment.nodes import TRAVEL_S

PUMP, TANKS = "P", [f"T{number}" for number in range(1, 10)]
EVERY_S = 60
STREAM = "3f9c0a71d2be"
_LEVEL = {"level_m": 2.013, "volume_m3": 50.32}
_TIMEOUT_S = Timing().receipt_timeout_s


class Node:
    def __init__(self, fleet, scheme, device):
        self.fleet, self.device, self.address = fleet, device, Address(scheme, device)
        self.counts, self.seqs = itertools.count(), itertools.count()
        self.timeline, self.client, self.is_up = None, None, False
        self.made = 0
        self.waiting = {}
        """The time of each reading that has no receipt yet. It forgets the others, as a real node does."""
        self.live = {}
        """When each of those that go as live readings, not as backlog, was first sent."""
        self.batch, self.is_heard = None, False
        self.timeout_s, self.timer = _TIMEOUT_S, None

    def connect(self):
        if self.client or not self.fleet.is_linked:
            return
        loop, client = asyncio.get_running_loop(), mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        client.on_socket_open = lambda _, __, socket: loop.add_reader(socket, client.loop_read)
        client.on_socket_close = lambda _, __, socket: (loop.remove_reader(socket), self._closed())
        client.on_socket_register_write = lambda _, __, socket: loop.add_writer(socket, client.loop_write)
        client.on_socket_unregister_write = lambda _, __, socket: loop.remove_writer(socket)
        client.on_connect, client.on_message = self._connected, self._received
        client.will_set(*encode_uplink(self.address, Status(is_online=False, stream=STREAM)))
        self.client = client
        try:
            client.connect("127.0.0.1", self.fleet.port, keepalive=0)
        except OSError:
            self._closed()

    def _closed(self):
        self.client, self.is_up = None, False
        if self.fleet.is_linked:
            asyncio.get_running_loop().call_later(self.fleet.random.uniform(2, 12), self.connect)

    def _connected(self, client, *_):
        self.is_up, self.timeout_s = True, _TIMEOUT_S
        client.subscribe(self.address.downlink, qos=1)
        self._begin_again()

    def _begin_again(self):
        """Whatever was on its way is taken for lost. The newest reading goes live, and the rest is backlog."""
        revision = self.timeline.revision if self.timeline else 0
        known = {"revision": revision, "is_clock_trusted": True, "report_every_s": EVERY_S}
        self.publish(Status(is_online=True, stream=STREAM, count=next(self.counts), backlog=len(self.waiting), **known))
        self.batch, self.is_heard = None, False
        self.live = dict(sorted(self.live.items())[-1:])
        self._send(Channel.LIVE, self.live)

    def _timed_out(self):
        self.timer, self.timeout_s = None, 2 * self.timeout_s
        self._begin_again()

    def publish(self, message):
        if self.is_up:
            self.client.publish(*encode_uplink(self.address, message))

    def read(self):
        seq = self._make(int(time.time()))
        self.live[seq] = time.monotonic()
        self._send(Channel.LIVE, [seq])

    def add_backlog(self, count):
        """Readings from an outage, a minute apart and older than all its others."""
        for _ in range(count):
            self._make(self.fleet.began_s - EVERY_S * (self.made + 1))
        self._send_backlog()

    def ask_for_replan(self):
        event = Event(seq=next(self.seqs), at_s=int(time.time()), kind="replan", code="level_low", device=self.device)
        self.publish(Telemetry(stream=STREAM, events=[event]))

    def _make(self, at_s):
        self.waiting[seq := next(self.seqs)] = at_s
        self.made += 1
        self.fleet.waiting += 1
        return seq

    def _send_backlog(self):
        if self.is_heard and self.batch is None:
            seqs = sorted(self.waiting.keys() - self.live.keys())[-MAX_RECORDS:]
            self.batch = seqs[0] if seqs else None
            # One batch in twenty goes twice, as after a lost receipt.
            for _ in range(1 + (self.fleet.random.random() < 0.05)):
                self._send(Channel.BACKLOG, seqs)

    def _send(self, channel, seqs):
        if not (seqs and self.is_up):
            return
        is_on = bool(self.timeline) and is_on_at(self.timeline.schedules[self.device], time.time())
        measures = {"flow_lps": 12.0 * is_on, "power_kw": 10.0 * is_on} if self.device == PUMP else _LEVEL
        devices = {self.device: {"on": is_on} | measures}
        # Not through the models: millions of them would cost this process more than they cost the services.
        readings = [{"seq": seq, "at_s": self.waiting[seq], "devices": devices} for seq in seqs]
        self.client.publish(self.address.topic(channel), to_json({"v": 1, "stream": STREAM, "readings": readings}))
        self.fleet.sent += len(readings)
        self.timer = self.timer or asyncio.get_running_loop().call_later(self.timeout_s, self._timed_out)

    def _received(self, _client, _data, packet):
        message = decode_downlink(self.address, packet.topic, packet.payload, self.fleet.public_keys)
        if isinstance(message, Receipt) and message.stream == STREAM:
            self._confirm([seq for run in message.stored for seq in range(*run) if seq in self.waiting])
        elif isinstance(message, Timeline):
            if self.timeline is None or message.revision > self.timeline.revision:
                self.timeline = message
                self.fleet.check_safety(self.address.scheme)
            numbers = {"count": next(self.counts), "number": message.revision, "held": self.timeline.revision}
            refusal = "stale" if message.revision < self.timeline.revision else None
            self.publish(Ack(stream=STREAM, subject="timeline", refusal=refusal, **numbers))

    def _confirm(self, seqs):
        if not seqs:
            return
        for seq in seqs:
            del self.waiting[seq]
            if sent_s := self.live.pop(seq, None):
                self.fleet.answered[self, sent_s] = time.monotonic() - sent_s
        self.fleet.waiting -= len(seqs)
        self.batch = self.batch if self.batch in self.waiting else None
        self.is_heard, self.timeout_s = True, _TIMEOUT_S
        if self.timer and not self.live and self.batch is None:
            self.timer = self.timer.cancel()
        self._send_backlog()


class Fleet:
    def __init__(self, schemes, port, public_keys):
        self.port, self.public_keys, self.random = port, public_keys, random.Random(1)
        self.schemes = {scheme: [Node(self, scheme, device) for device in (PUMP, *TANKS)] for scheme in schemes}
        self.nodes = [node for nodes in self.schemes.values() for node in nodes]
        self.began_s, self.is_linked, self.is_reading = int(time.time()), False, True
        self.waiting = self.sent = self.timelines = self.unsafe = 0
        self.answered = {}
        """By node and time of sending: how long a live reading's receipt took."""

    def read_each_minute(self):
        loop = asyncio.get_running_loop()

        def read(node):
            if self.is_reading or node.waiting:  # backlog goes only after a receipt for something
                loop.call_later(EVERY_S, read, node)
                node.read()

        for node in self.nodes:
            loop.call_later(self.random.uniform(0, EVERY_S), read, node)

    async def connect(self):
        """As fast as the broker takes them: its queue of new connections holds a hundred."""
        self.is_linked = True
        for first in range(0, len(self.nodes), 80):
            for node in (some := self.nodes[first : first + 80]):
                node.connect()
            while not some[-1].is_up:
                await asyncio.sleep(0.001)

    def disconnect(self):
        self.is_linked = False
        for node in self.nodes:
            if node.client:
                node.client.socket().shutdown(SHUT_RDWR)  # with no goodbye, so that the broker sends its will

    def waits_s(self, from_s, to_s, but=None):
        """From sending to the receipt, for each live reading of that time. One with no receipt has waited until now."""
        now_s = time.monotonic()
        waits_s = self.answered | {(node, at_s): now_s - at_s for node in self.nodes for at_s in node.live.values()}
        return [wait_s for (node, at_s), wait_s in waits_s.items() if from_s <= at_s < to_s and node is not but]

    def check_safety(self, scheme):
        """If nothing more ever arrived, would the pump run in the next three days with no valve fully open?"""
        now_s, (pump, *valves) = int(time.time()), self.schemes[scheme]

        def on_intervals(node, from_s):
            schedule = node.timeline and node.timeline.schedules[node.device]
            return intervals_between(schedule, from_s, now_s + 3 * DAY_S) if schedule else ()

        has_path = merge((a + TRAVEL_S, b) for valve in valves for a, b in on_intervals(valve, now_s - TRAVEL_S))
        self.timelines += 1
        self.unsafe += any(
            not any(a <= start and end <= b for a, b in has_path) for start, end in on_intervals(pump, now_s)
        )
