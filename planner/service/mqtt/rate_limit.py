"""Limits each node's traffic with a token bucket, before any time is spent on parsing or storing it."""

from collections.abc import Callable
from typing import NamedTuple

from agent.protocol.topics import Address, Channel, parse_topic
from agent.protocol.wire import MAX_UPLINK_BYTES, BadMessage


class _Allowance(NamedTuple):
    burst_bytes: int
    bytes_per_s: int


# A node sends at most a message a second, as in a survey. Its outbox holds 256 MiB, all of which may come at once.
_LIVE, _BACKLOG = _Allowance(2**20, 8192), _Allowance(256 * 2**20, 1024)
_MIN_BYTES = 2048  # what a message counts as, however short: each costs a receipt or a decision


class RateLimiter:
    def __init__(self, check_node: Callable[[Address], object], monotonic_s: Callable[[], float]) -> None:
        """`check_node` raises BadMessage for an unknown node, so only enrolled nodes take up memory here."""
        self._check_node, self._monotonic_s = check_node, monotonic_s
        self._buckets: dict[tuple[Address, bool], tuple[float, float]] = {}
        """By node and whether it is for backlog: the bytes left, and when they were counted."""

    def admit(self, topic: str, size_bytes: int) -> None:
        """Counts a message, or raises BadMessage. A node repeats whatever gets no answer, so nothing is lost."""
        if (parsed := parse_topic(topic)) is None:
            raise BadMessage("not a topic that nodes publish on")
        address, channel = parsed
        self._check_node(address)
        if size_bytes > MAX_UPLINK_BYTES:
            raise BadMessage(f"{size_bytes} bytes is over the limit of {MAX_UPLINK_BYTES}")
        is_backlog, now_s, cost_bytes = channel == Channel.BACKLOG, self._monotonic_s(), max(size_bytes, _MIN_BYTES)
        allowance = _BACKLOG if is_backlog else _LIVE
        left_bytes, counted_s = self._buckets.get((address, is_backlog), (allowance.burst_bytes, now_s))
        left_bytes = min(left_bytes + (now_s - counted_s) * allowance.bytes_per_s, allowance.burst_bytes)
        if cost_bytes > left_bytes:
            raise BadMessage("its node is sending more than its allowance")
        self._buckets[address, is_backlog] = left_bytes - cost_bytes, now_s
