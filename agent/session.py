"""A node's side of the protocol, with no socket: it handles the planner's messages and says what to publish."""

import logging
import math
from collections.abc import Callable

from agent.control.cycle import NodeContext
from agent.protocol.downlink import Command, KeySet, Receipt, TimeAnswer, Timeline
from agent.protocol.signing import Verify
from agent.protocol.uplink import Ack, EventKind, Refusal, Status, Subject, Uplink
from agent.protocol.wire import BadMessage, Packet, decode_downlink, encode_uplink
from agent.sender import Sender
from agent.timekeeper import Moment, Timekeeper
from userfiles.phrase import Phrase

log = logging.getLogger(__name__)

REFUSALS_EVERY_S = 600.0
WAIT_FOR_TIME_S = 10.0


class Session:
    def __init__(
        self,
        node: NodeContext,
        stream: str,
        clock: Timekeeper,
        sender: Sender,
        status: Callable[[Moment, int], Status],
        verify: Verify,
    ) -> None:
        self._address, self._downlink, self._events = node.config.address, node.downlink, node.events
        self._stream, self._clock, self._sender, self._status = stream, clock, sender, status
        self._verify = verify
        self._count = 0
        self._refused_s = -math.inf
        self._hold_s = -math.inf
        self._was_silent = False
        self.is_connected = False

    @property
    def due_s(self) -> float:
        if not self.is_connected:
            return math.inf
        return min(max(self._sender.due_s, self._hold_s), self._clock.request_due_s)

    def connect(self, now: Moment) -> None:
        self.is_connected = self._events.is_status_due = True
        self._sender.restart(now.monotonic_s)
        self._clock.ask_soon(now.monotonic_s)
        # Readings wait a moment for the time, so that they need not go out with a guess.
        self._hold_s = -math.inf if now.is_trusted else now.monotonic_s + WAIT_FOR_TIME_S

    def receive(self, topic: str, payload: bytes, now: Moment) -> tuple[list[Packet], bool]:
        """Returns the replies, and whether the controllers should run again at once."""
        if not payload:
            return [], False  # someone cleared a retained message
        try:
            message = decode_downlink(self._address, topic, payload, self._downlink.keys, self._verify)
        except BadMessage as error:
            return [], self._refuse(Phrase.from_json(error.args[0]), now)
        if isinstance(message, Receipt):
            self._sender.confirm(message)
            if self._was_silent and self._sender.is_acknowledged:
                # The planner may have been down, and a shared subscription gets no retained messages.
                self._was_silent, self._events.is_status_due = False, True
                self._clock.ask_soon(now.monotonic_s)
            return [], False
        if isinstance(message, TimeAnswer):
            self._clock.accept(message, now.monotonic_s)
            self._hold_s = -math.inf
            return [], abs(self._clock.at(now.monotonic_s).utc_s - now.utc_s) > 1 or not now.is_trusted
        return [encode_uplink(self._address, self._apply(message, now))], True

    def due_packets(self, now: Moment) -> list[Packet]:
        if not self.is_connected:
            return []
        now_s = now.monotonic_s
        messages: list[Uplink] = []
        if now_s >= self._clock.request_due_s:
            messages.append(self._clock.request(now_s))
        if self._sender.retry_if_overdue(now_s):
            # The broker acknowledges a status itself, so sending one also finds out a link that has died in silence.
            self._was_silent = self._events.is_status_due = True
        if self._events.is_status_due:
            self._events.is_status_due = False
            messages.append(self._status(now, self._next_count()))
        if now_s >= self._hold_s:
            messages += self._sender.messages(now_s)
        return [encode_uplink(self._address, message) for message in messages]

    def _apply(self, message: Timeline | KeySet | Command, now: Moment) -> Ack:
        downlink = self._downlink
        before = downlink.revision, downlink.keys_revision
        if isinstance(message, Timeline):
            subject, number, refusal = Subject.TIMELINE, message.revision, downlink.take_timeline(message)
            held = downlink.revision
        elif isinstance(message, KeySet):
            subject, number, refusal = Subject.KEYS, message.revision, downlink.take_keys(message)
            held = downlink.keys_revision
        else:
            subject, number, refusal = Subject.COMMAND, message.id, downlink.take_command(message, now)
            held = downlink.highest_command
        if refusal is Refusal.TRY_AGAIN:
            self._clock.ask_soon(now.monotonic_s)
        self._events.is_status_due |= before != (downlink.revision, downlink.keys_revision)
        if refusal:
            log.warning("Refused %s %d: %s", subject, number, refusal)
        else:
            log.info("Holding %s %d", subject, number)
        count = self._next_count()
        return Ack(stream=self._stream, count=count, subject=subject, number=number, held=held, refusal=refusal)

    def _refuse(self, detail: Phrase, now: Moment) -> bool:
        """Raises an event, but rarely, so that a flood of bad messages can fill neither the card nor the link."""
        if now.monotonic_s - self._refused_s < REFUSALS_EVERY_S:
            log.debug("Ignored a message on %r", str(detail))
            return False
        self._refused_s = now.monotonic_s
        self._events.add(EventKind.REFUSED, detail)
        return True

    def _next_count(self) -> int:
        self._count += 1
        return self._count
