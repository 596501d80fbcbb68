"""A small scheme, and stand-ins for its nodes that speak the real protocol with no sockets."""

import itertools
from datetime import datetime

import numpy as np

from agent.protocol.downlink import Action, Command, KeySet, Timeline
from agent.protocol.schedule import Schedule, is_on_at
from agent.protocol.signing import SigningKey
from agent.protocol.topics import Address, parse_topic
from agent.protocol.uplink import Ack, DeviceReading, Event, Reading, Status, Telemetry
from agent.protocol.wire import decode_downlink, encode_uplink
from planner.enrolment.keyring import Keyring
from planner.enrolment.nodes import Node
from planner.flows.base import StateFlow
from planner.flows.table import TableFlows
from planner.scheduling.plan import Plan, Slot
from planner.scheme.model import Limits, Pump, Scheme, Tank
from planner.service import queries
from planner.service.actions import Actions
from planner.service.engine import Engine
from planner.service.jobs.run import make_plan
from planner.service.site import Site
from planner.settings import PlanningSettings
from planner.store.database import Database
from tests.support.planning import StandIn

HOUR, DAY = 3600, 86_400
KEYRING = Keyring(0, (SigningKey.generate(),))
TANKS = ("A", "B", "C")


def at(text):
    return int(datetime.fromisoformat(text).timestamp())


NOON = at("2027-01-15T12:00+05:30")


def three_tanks(name="three", timezone="Asia/Kolkata", **more):
    """Each holds 100 m3 and needs 72 m3 a day. The pump gives 18 m3/h, shared among the open valves."""
    tanks = tuple(Tank(tank, 100, 72, (1.0,)) for tank in TANKS)
    limits = more.pop("limits", Limits(min_slot_s=600, min_level=0.1))
    scheme = Scheme(name, tanks, (Pump("P"),), timezone, limits=limits, **more)
    states = {
        frozenset({"P", *on}): StateFlow(np.array([5 / count * (tank in on) for tank in TANKS]), 10.0)
        for count in (1, 2, 3)
        for on in itertools.combinations(TANKS, count)
    }
    return Site(scheme, TableFlows(scheme, states), tuple(Node(id=d, devices=(d,)) for d in ("P", *TANKS)))


class InTurn(StandIn):
    """A scheduler that pumps all day through one valve: the next each time, unless it is held shut or unreliable."""

    def __init__(self):
        self.valves, self.situation, self.valve = itertools.cycle(TANKS), None, None

    def plan_day(self, horizon, settings):
        return Plan((Slot(0, DAY, frozenset()),), dict.fromkeys(TANKS, 50.0), 0, 0)

    def replan(self, horizon, situation, day, settings):
        shut = situation.unreliable_valves | {hold.device for hold in situation.holds if not hold.is_on}
        if situation is not self.situation:  # else it is the same plan, tried with smaller margins
            self.valve = next(valve for valve in self.valves if valve not in shut or shut >= set(TANKS))
        self.situation = situation
        slots = (Slot(0, horizon.length_s, frozenset({"P", self.valve})),)
        return Plan(slots, situation.volumes_m3, 0, 0, final_m3=situation.volumes_m3)


class Stub:
    def __init__(self, scheme, node):
        self.address, self.device = Address(scheme, node), node
        self.timeline, self.override, self.keys_revision = None, None, 0
        self.is_linked, self.volume_m3, self.keys = True, None if node == "P" else 50.0, [KEYRING.current.public]
        self.stream, self.counts, self.seqs = "first", itertools.count(), itertools.count()

    def is_on(self, now):
        if self.override and now < self.override.until_s:
            return self.override.action == Action.ON
        return bool(self.timeline) and is_on_at(self.timeline.schedules.get(self.device, Schedule()), now)

    def status(self, **more):
        revision = self.timeline.revision if self.timeline else 0
        known = {"revision": revision, "keys_revision": self.keys_revision, "is_clock_trusted": True}
        return Status(is_online=True, stream=self.stream, count=next(self.counts), **(known | more))

    def reading(self, now):
        devices = {self.device: DeviceReading(on=self.is_on(now), volume_m3=self.volume_m3)}
        return Telemetry(stream=self.stream, readings=[Reading(seq=next(self.seqs), at_s=now, devices=devices)])

    def request(self, now, code, **more):
        event = Event(seq=next(self.seqs), at_s=now, kind="replan", code=code, device=self.device, **more)
        return Telemetry(stream=self.stream, events=[event])

    def answer(self, packet):
        message = decode_downlink(self.address, packet.topic, packet.payload, self.keys)
        if isinstance(message, Timeline):
            self.timeline = max(self.timeline or message, message, key=lambda timeline: timeline.revision)
            subject, number, held = "timeline", message.revision, self.timeline.revision
        elif isinstance(message, Command):
            if message.action in (Action.ON, Action.OFF, Action.CANCEL):
                self.override = None if message.action == Action.CANCEL else message
            subject, number, held = "command", message.id, message.id
        elif isinstance(message, KeySet):
            self.keys, self.keys_revision = message.keys, message.revision
            subject, number, held = "keys", message.revision, message.revision
        else:
            return None
        return Ack(stream=self.stream, count=next(self.counts), subject=subject, number=number, held=held)


class Bench:
    """An engine and its nodes in virtual time. Every step checks that the pump has a path."""

    def __init__(self, site=None, now=NOON, scheduler=None, database=None, **settings):
        self.site, self.now, self.scheduler = site or three_tanks(), now, scheduler or InTurn()
        self.database, self.settings = (
            database or Database.in_memory(),
            PlanningSettings(effort=0.02, time_limit_s=None, **settings),
        )
        self.nodes = {node.id: Stub(self.site.id, node.id) for node in self.site.nodes}
        self.requests, self.keyring = [], KEYRING
        self.restart()
        for name, node in self.nodes.items():
            self.say(name, node.status())

    def restart(self):
        self.engine = Engine(self.database, [self.site], self.keyring, self.settings)
        # The stubs' levels stand still whatever is pumped, for which the estimator would rightly blame their probes.
        self.engine.watcher.look_if_due = lambda connection, context: None
        self.engine.resume(self.now)

    def say(self, node, message):
        return self.engine.receive([encode_uplink(self.nodes[node].address, message)[:2]], self.now)

    def step(self):
        """One round of decisions, with all that they send answered."""
        outcome = self.engine.decide(self.now)
        for packet in (one for one in outcome.packets if parse_topic(one.topic)):  # not a radio valve's
            name = parse_topic(packet.topic)[0].node
            if self.nodes[name].is_linked and (ack := self.nodes[name].answer(packet)):
                self.say(name, ack)
            assert self.on() != {"P"}
        for job in outcome.jobs:
            self.requests.append(self.engine.plan_request(job, self.now))
            self.engine.accept(make_plan(self.requests[-1], self.scheduler), self.now)

    def run(self, seconds, report_every_s=300):
        end, report = self.now + seconds, self.now
        while True:
            if self.now >= report:
                linked = [node for node in self.nodes.values() if node.is_linked]
                self.engine.receive([encode_uplink(n.address, n.reading(self.now))[:2] for n in linked], self.now)
                report = self.now + report_every_s
            while self.engine.next_due_s() <= self.now:
                self.step()
            assert self.on() != {"P"}
            if self.now == end:
                return self
            self.now = min(end, report, self.engine.next_due_s())

    def on(self, time=None):
        return {name for name, node in self.nodes.items() if node.is_on(time or self.now)}

    def act(self):
        return Actions(self.engine, self.site.id, "asha", self.now)

    def read(self, query, *arguments):
        with self.database.begin() as connection:
            return query(connection, self.site.id, *arguments)

    @property
    def state(self):
        return self.read(queries.scheme_state)

    @property
    def plans(self):
        return self.read(queries.plans)[::-1]

    def reasons(self):
        """Of each plan after the first."""
        return [[reason.message for reason in plan.reasons] for plan in self.plans[1:]]
