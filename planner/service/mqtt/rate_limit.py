"""Limits each node's traffic with a token bucket, before any time is spent on parsing or storing it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from agent.protocol.topics import Address, Channel, parse_topic
from agent.protocol.wire import MAX_UPLINK_BYTES, BadMessage


class _Allowance(NamedTuple):
    burst_bytes: int
    bytes_per_s: int


# A node sends at most a message a second, as in a survey. Its outbox holds 256 MiB, all of which may come at once.
_LIVE, _BACKLOG = _Allowance(2**20, 8192), _Allowance(256 * 2**20, 1024)
_MIN_BYTES = 2048  # what a message counts as, however short: each costs a receipt or a decision


@dataclass
class _Bucket:
    left_bytes: float
    at_s: float


class RateLimiter:
    def __init__(self, check_node: Callable[[Address], object], monotonic_s: Callable[[], float]) -> None:
        """`check_node` raises BadMessage for an unknown node, so only enrolled nodes take up memory here."""
        self._check_node, self._monotonic_s = check_node, monotonic_s
        self._buckets: dict[tuple[Address, bool], _Bucket] = {}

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
        bucket = self._buckets.setdefault((address, is_backlog), _Bucket(allowance.burst_bytes, now_s))
        earned_bytes = (now_s - bucket.at_s) * allowance.bytes_per_s
        bucket.left_bytes, bucket.at_s = min(bucket.left_bytes + earned_bytes, allowance.burst_bytes), now_s
        if cost_bytes > bucket.left_bytes:
            raise BadMessage("its node is sending more than its allowance")
        bucket.left_bytes -= cost_bytes
