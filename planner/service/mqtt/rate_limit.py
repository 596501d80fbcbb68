"""Limits each sender's traffic with a token bucket, before any time is spent on parsing or storing it."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from agent.protocol.topics import Address, Channel, parse_topic
from agent.protocol.wire import MAX_UPLINK_BYTES, BadMessage


class _Allowance(NamedTuple):
    burst_bytes: int
    bytes_per_s: int


# A node sends at most a message a second, as in a survey. Its outbox holds 256 MiB, all of which may come at once.
_LIVE, _BACKLOG = _Allowance(2**20, 8192), _Allowance(256 * 2**20, 1024)
SENSOR = _Allowance(2**18, 1024)  # each of its messages takes its scheme's lock
_MIN_BYTES = 2048  # what a message counts as, however short: each costs a receipt or a decision


class Buckets:
    def __init__(self, monotonic_s: Callable[[], float]) -> None:
        self._monotonic_s = monotonic_s
        self._buckets: dict[Hashable, tuple[float, float]] = {}
        """By sender: the bytes left, and when they were counted."""

    def take(self, sender: Hashable, allowance: _Allowance, size_bytes: int) -> None:
        """Counts a message, or raises BadMessage."""
        if size_bytes > MAX_UPLINK_BYTES:
            raise BadMessage(f"{size_bytes} bytes is over the limit of {MAX_UPLINK_BYTES}")
        now_s, cost_bytes = self._monotonic_s(), max(size_bytes, _MIN_BYTES)
        left_bytes, counted_s = self._buckets.get(sender, (allowance.burst_bytes, now_s))
        left_bytes = min(left_bytes + (now_s - counted_s) * allowance.bytes_per_s, allowance.burst_bytes)
        if cost_bytes > left_bytes:
            raise BadMessage("its sender has used up its allowance")
        self._buckets[sender] = left_bytes - cost_bytes, now_s


class RateLimiter:
    def __init__(self, check_node: Callable[[Address], object], monotonic_s: Callable[[], float]) -> None:
        """`check_node` raises BadMessage for an unknown node, so only enrolled nodes take up memory here."""
        self._check_node, self._buckets = check_node, Buckets(monotonic_s)

    def admit(self, topic: str, size_bytes: int) -> None:
        """Counts a message, or raises BadMessage. A node repeats whatever gets no answer, so nothing is lost."""
        if (parsed := parse_topic(topic)) is None:
            raise BadMessage("not a topic that nodes publish on")
        address, channel = parsed
        self._check_node(address)
        is_backlog = channel == Channel.BACKLOG
        self._buckets.take((address, is_backlog), _BACKLOG if is_backlog else _LIVE, size_bytes)
