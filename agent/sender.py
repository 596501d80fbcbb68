"""Decides what to send from the outbox, and when: new records first, then the backlog, a batch at a time."""

import math
from dataclasses import dataclass

from agent.config import Timing
from agent.outbox import BATCH_BYTES, Outbox, corrected
from agent.protocol.downlink import Receipt
from agent.protocol.uplink import MAX_RECORDS, Event, Reading, Telemetry

LIVE_FOR_S = 900.0
LONGEST_TIMEOUT_S = 900.0


@dataclass
class _Live:
    record: Reading | Event
    size_bytes: int
    made_s: float
    sent_s: float | None = None


class Sender:
    """A recent record goes on the live topic. If it gets no receipt, it waits in the outbox as backlog."""

    def __init__(self, outbox: Outbox, timing: Timing) -> None:
        self._outbox, self._timing = outbox, timing
        self._live: dict[int, _Live] = {}
        self._live_bytes = 0
        self._send_s = math.inf
        self._timeout_s = math.inf
        self._timeout_length_s = timing.receipt_timeout_s
        self._batch: tuple[str, int, float] | None = None
        """The backlog on its way: its stream, one of its sequence numbers, and when it was sent."""
        self._has_backlog = True
        self.is_acknowledged = False
        """A receipt has come since the last silence, so the backlog will not be sent in vain."""

    @property
    def due_s(self) -> float:
        return min(self._send_s, self._timeout_s)

    def add(self, record: Reading | Event, monotonic_s: float, is_urgent: bool) -> None:
        size_bytes = self._outbox.add(record)
        while self._live and (len(self._live) >= MAX_RECORDS or self._live_bytes + size_bytes > BATCH_BYTES):
            self._move_to_backlog(next(iter(self._live)))
        self._live[record.seq] = _Live(record, size_bytes, monotonic_s)
        self._live_bytes += size_bytes
        is_filling = len(self._live) > MAX_RECORDS / 2 or self._live_bytes > BATCH_BYTES / 2
        timing = self._timing
        # A batch leaves with its last reading, so that what the planner sees is as fresh as it can be.
        wait_s = 0.0 if is_urgent or is_filling else max(timing.report_every_s - timing.reading_every_s, 0.0)
        is_last = self._send_s - monotonic_s < timing.reading_every_s / 2
        self._send_s = min(self._send_s, monotonic_s + (0.0 if is_last else wait_s))

    def correct_times(self, shift_s: int) -> None:
        self._outbox.correct_times(shift_s)
        for live in self._live.values():
            live.record = corrected(live.record, shift_s)

    def restart(self, monotonic_s: float) -> None:
        """On a new connection: whatever was on its way is lost."""
        self._timeout_length_s = self._timing.receipt_timeout_s
        self._resend(monotonic_s)

    def confirm(self, receipt: Receipt) -> None:
        self._outbox.confirm(receipt)
        is_new = False
        if receipt.stream == self._outbox.stream:
            for seq in [seq for seq in self._live if _covers(receipt, seq)]:
                self._live_bytes -= self._live.pop(seq).size_bytes
                is_new = True
        if self._batch and receipt.stream == self._batch[0] and _covers(receipt, self._batch[1]):
            self._batch, is_new = None, True
        if is_new:
            self.is_acknowledged, self._timeout_length_s = True, self._timing.receipt_timeout_s
            self._set_timeout()

    def retry_if_overdue(self, monotonic_s: float) -> bool:
        """If a receipt is overdue, doubles the timeout, arranges to send again, and returns True."""
        if monotonic_s < self._timeout_s:
            return False
        self._timeout_length_s = max(min(2 * self._timeout_length_s, LONGEST_TIMEOUT_S), self._timing.receipt_timeout_s)
        self._resend(monotonic_s)
        return True

    def messages(self, monotonic_s: float) -> list[Telemetry]:
        messages: list[Telemetry] = []
        if monotonic_s >= self._send_s:
            self._send_s = math.inf
            if unsent := [live for live in self._live.values() if live.sent_s is None]:
                for live in unsent:
                    live.sent_s = monotonic_s
                messages.append(Telemetry.of(self._outbox.stream, [live.record for live in unsent]))
        if self._has_backlog and self.is_acknowledged and self._batch is None:
            batch = self._outbox.backlog(self._live)
            self._has_backlog = batch is not None
            if batch:
                self._batch = batch.stream, batch.seqs[0], monotonic_s
                messages.append(batch)
        if messages:
            self._set_timeout()
        return messages

    def _resend(self, monotonic_s: float) -> None:
        """Only the newest reading and recent events are worth sending live again."""
        newest = max((seq for seq, live in self._live.items() if isinstance(live.record, Reading)), default=None)
        for seq, live in list(self._live.items()):
            live.sent_s = None
            if monotonic_s - live.made_s > LIVE_FOR_S or (isinstance(live.record, Reading) and seq != newest):
                self._move_to_backlog(seq)
        self.is_acknowledged, self._batch = False, None
        self._send_s, self._timeout_s = monotonic_s, math.inf

    def _move_to_backlog(self, seq: int) -> None:
        self._live_bytes -= self._live.pop(seq).size_bytes
        self._has_backlog = True

    def _set_timeout(self) -> None:
        sent_s = [live.sent_s for live in self._live.values() if live.sent_s is not None]
        self._timeout_s = min([*sent_s, self._batch[2] if self._batch else math.inf]) + self._timeout_length_s


def _covers(receipt: Receipt, seq: int) -> bool:
    return any(start <= seq < end for start, end in receipt.stored)
