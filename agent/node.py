"""A whole node without its I/O: values and times in; output states and packets out."""

import logging
import math
import random
from collections.abc import Callable, Mapping
from importlib.metadata import version

from agent.config import NodeConfig
from agent.control.controllers import Controllers
from agent.control.cycle import Debounced, EventLog, Inputs, NodeContext
from agent.disk import Disk
from agent.downlink_state import DownlinkState
from agent.outbox import Outbox
from agent.protocol import phrases
from agent.protocol.signing import Verify, is_signed
from agent.protocol.uplink import AlarmCode, Event, EventKind, Reading, Status
from agent.protocol.wire import Packet, encode_uplink
from agent.sender import Sender
from agent.session import Session
from agent.storage import Storage
from agent.timekeeper import Moment, Timekeeper

__all__ = ["Inputs", "Node"]

log = logging.getLogger(__name__)

SOFTWARE = version("tankwise")[:40]
SHORTEST_WAIT_S = 0.05
CLOCK_ALARM_AFTER_S = 300.0
DISK_CLEAR_AFTER_S = 600.0


class Node:
    """Take a step, `decide` and then `report`, at `due_s`, which any call may bring forward.

    A restart is a new Node on the same storage.
    """

    def __init__(
        self,
        config: NodeConfig,
        storage: Storage,
        monotonic_s: float,
        utc_s: float,
        boot_id: str | None = None,
        rng: random.Random | None = None,
        blind_zones_m: Mapping[str, float] | None = None,
        verify: Verify = is_signed,
    ) -> None:
        rng = rng or random.SystemRandom()
        self.address, self._timing = config.address, config.timing
        self.stream = f"{rng.getrandbits(48):012x}"
        self.will = encode_uplink(self.address, Status(is_online=False, stream=self.stream))
        self.on_record: Callable[[str, Reading | Event, bool], None] | None = None
        """Called with the stream, each new record, and whether that reached the disk."""
        self._disk, self._events = Disk(storage), EventLog()
        self.clock = Timekeeper(self._disk, config.timing, monotonic_s, utc_s, boot_id, rng)
        switched = {name for name, tank in config.tanks.items() if tank.valve}
        switched |= {name for name, pump in config.pumps.items() if pump.output} | config.outlets.keys()
        self._downlink = DownlinkState(self._disk, config.planner_keys, switched, monotonic_s)
        context = NodeContext(config, self._downlink, self._events)
        self._controllers = Controllers(context, self._disk, blind_zones_m or {}, monotonic_s)
        self.outbox = Outbox(self._disk, self.stream)
        self._sender = Sender(self.outbox, config.timing)
        self._session = Session(context, self.stream, self.clock, self._sender, self._status, verify)
        self._last = self.clock.at(monotonic_s)
        self._untrusted = Debounced(CLOCK_ALARM_AFTER_S, 0.0)
        self._disk_failing, self._disk_failures = Debounced(0.0, DISK_CLEAR_AFTER_S), 0
        self._control_due_s = self._reading_due_s = monotonic_s
        self._is_reading_urgent = False
        self._events.add(EventKind.STARTED, SOFTWARE)

    @property
    def due_s(self) -> float:
        return min(self._control_due_s, self._reading_due_s, self._session.due_s)

    def decide(self, monotonic_s: float, inputs: Inputs) -> dict[str, bool]:
        """The state for each output. It never touches the disk, so a card that hangs cannot delay an OFF."""
        self.clock.observe(monotonic_s, inputs.utc_s, inputs.utc_error_s)
        self._downlink.expire_overrides(now := self._advance(monotonic_s))
        outputs, wait_s = self._controllers.step(now, inputs)
        self._control_due_s = monotonic_s + min(max(wait_s, SHORTEST_WAIT_S), self._timing.poll_s)
        return outputs

    def report(self, monotonic_s: float, inputs: Inputs) -> list[Packet]:
        """Saves what is new, and returns what to publish."""
        now = self._last
        is_untrusted = self._untrusted.update(not now.is_trusted, monotonic_s)
        self._events.alarm(AlarmCode.CLOCK, None, phrases.NO_TIME() if is_untrusted else None)
        self.clock.save_if_due()
        self._downlink.save_if_due()
        self._controllers.save_if_due()
        is_urgent = self._controllers.take_switchings() or self._is_reading_urgent or bool(self._events.pending)
        if is_urgent or monotonic_s >= self._reading_due_s:
            self._record(now, inputs, is_urgent)
        self._check_disk(now, inputs)
        return self._session.due_packets(now)

    def receive(self, topic: str, payload: bytes, monotonic_s: float) -> list[Packet]:
        packets, needs_step = self._session.receive(topic, payload, self._advance(monotonic_s))
        if needs_step:
            self._control_due_s = min(self._control_due_s, monotonic_s)
            if every_s := self._downlink.watch_every_s(monotonic_s):
                self._reading_due_s = min(self._reading_due_s, monotonic_s + every_s)
            return packets
        return packets + self._session.due_packets(self._advance(monotonic_s))

    def connected(self, monotonic_s: float) -> list[Packet]:
        """The step that this makes due sends the status and a fresh reading; until then there is nothing to send."""
        self._session.connect(self._advance(monotonic_s))
        self._is_reading_urgent, self._control_due_s = True, min(self._control_due_s, monotonic_s)
        return []

    def disconnected(self) -> None:
        self._session.is_connected = False

    def _advance(self, monotonic_s: float) -> Moment:
        """Reads the clock. When the time first becomes known, it corrects the records whose times were guessed."""
        last, now = self._last, self.clock.at(monotonic_s)
        self._events.is_status_due |= last.is_trusted != now.is_trusted
        if last.error_s == math.inf and now.error_s < math.inf:
            self._sender.correct_times(round(now.utc_s - last.utc_s - (monotonic_s - last.monotonic_s)))
        self._last = now
        return now

    def _record(self, now: Moment, inputs: Inputs, is_urgent: bool) -> None:
        """Puts a reading and the pending events in the outbox, in one write."""
        now_s, seq, at_s = now.monotonic_s, self.outbox.next_seq, int(now.utc_s)
        guessed = True if now.error_s == math.inf else None
        records: list[Reading | Event] = [
            Reading(seq=seq, at_s=at_s, is_time_guessed=guessed, devices=self._controllers.readings(inputs))
        ]
        for event in self._events.pending:
            level = logging.WARNING if event.kind in (EventKind.ALARM, EventKind.REFUSED) else logging.INFO
            log.log(level, "%s", ": ".join(filter(None, (event.kind, event.code, event.device, event.detail))))
            stamp = {"seq": seq + len(records), "at_s": at_s, "is_time_guessed": guessed}
            records.append(event.model_copy(update=stamp))
        self._events.pending.clear()
        watch_every_s = self._downlink.watch_every_s(now_s)
        for record in records:
            self._sender.add(record, now_s, is_urgent or watch_every_s is not None)
        is_durable = self.outbox.flush()
        if self.on_record:
            for record in records:
                self.on_record(self.stream, record, is_durable)
        if dropped := self.outbox.make_room():
            self._events.add(EventKind.DROPPED, phrases.DROPPED(count=dropped))
        self._is_reading_urgent = False
        if now_s >= self._reading_due_s:
            every_s = min(self._timing.reading_every_s, watch_every_s or math.inf)
            self._reading_due_s = now_s + every_s - (now_s - self._reading_due_s) % every_s

    def _check_disk(self, now: Moment, inputs: Inputs) -> None:
        disk = self._disk
        has_failed = disk.error is not None or disk.failures != self._disk_failures
        self._disk_failures = disk.failures
        if self._disk_failing.is_set != self._disk_failing.update(has_failed, now.monotonic_s):
            detail = phrases.DISK_FAILS(error=disk.error) if disk.error else phrases.DISK_FLAKY()
            self._events.alarm(AlarmCode.DISK, None, detail if has_failed else None)
            self._record(now, inputs, is_urgent=True)

    def _status(self, now: Moment, count: int) -> Status:
        return Status(
            is_online=True,
            stream=self.stream,
            count=count,
            at_s=int(now.utc_s),
            revision=self._downlink.revision,
            keys_revision=self._downlink.keys_revision,
            is_clock_trusted=now.is_trusted,
            clock_error_s=round(now.error_s, 1) if now.error_s < math.inf else None,
            devices=self._controllers.devices(),
            overrides=self._controllers.overrides(),
            alarms=tuple(self._events.alarms.values()),
            backlog=len(self.outbox),
            report_every_s=max(self._timing.report_every_s, self._timing.reading_every_s),
            software=SOFTWARE,
        )
