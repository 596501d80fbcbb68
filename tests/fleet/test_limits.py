"""What a node may send, and the order in which it is stored."""

import pytest

from agent.outbox import BATCH_BYTES, MAX_BYTES
from agent.protocol.topics import Address, Channel
from agent.protocol.wire import MAX_UPLINK_BYTES, BadMessage
from planner.service.mqtt.queue import InboundQueue
from planner.service.mqtt.rate_limit import RateLimiter
from tests.service.support import Bench


def topic(node, channel=Channel.LIVE):
    return Address("three", node).topic(channel)


class Limited:
    def __init__(self):
        self.now_s = 0
        self.limiter = RateLimiter(Bench().engine.node_at, lambda: self.now_s)

    def admitted(self, count, topic, size_bytes=200):
        for sent in range(count):
            try:
                self.limiter.admit(topic, size_bytes)
            except BadMessage:
                return sent
        return count


def test_a_flood_is_cut_to_four_messages_a_second_and_nobody_else_is():
    limited = Limited()
    assert limited.admitted(9999, topic("A")) == 512
    assert limited.admitted(9, topic("A", Channel.STATUS)) == 0
    assert (limited.admitted(9, topic("B")), limited.admitted(9, topic("A", Channel.BACKLOG))) == (9, 9)
    limited.now_s += 10
    assert limited.admitted(9999, topic("A")) == 40


def test_a_watched_node_and_a_whole_outbox_of_backlog_are_let_in():
    limited, batches = Limited(), MAX_BYTES // BATCH_BYTES
    assert limited.admitted(2 * batches, topic("A", Channel.BACKLOG), BATCH_BYTES) == batches
    for limited.now_s in range(3600):
        assert limited.admitted(2, topic("A"), 1000) == 2


def test_strangers_and_oversized_messages_are_refused():
    limited = Limited()
    assert [limited.admitted(1, topic("A"), MAX_UPLINK_BYTES + more) for more in (0, 1)] == [1, 0]
    assert [limited.admitted(1, one) for one in (topic("stranger"), "nonsense")] == [0, 0]


def test_the_present_goes_first_and_backlog_takes_turns():
    waiting, first, second = InboundQueue(), topic("A", Channel.BACKLOG), topic("B", Channel.BACKLOG)
    for number in range(16):
        for _ in range(2):
            waiting.add(first, bytes([number]) * 60_000)
    with pytest.raises(BadMessage, match="without waiting"):
        waiting.add(first, b"more")
    waiting.add(second, b"honest")
    waiting.add(topic("C"), b"urgent")
    taken = waiting.take()
    assert [one for one, _ in taken[:3]] == [topic("C"), first, second]
    while waiting:
        taken += waiting.take()
    assert [payload[0] for one, payload in taken if one == first] == list(range(16))


def test_what_waits_is_bounded():
    waiting, payload = InboundQueue(), b" " * MAX_UPLINK_BYTES
    with pytest.raises(BadMessage, match="no room"):
        for node in range(2100):
            waiting.add(topic(str(node), Channel.BACKLOG), payload)
    for node in range(1000):
        waiting.add(topic(str(node)), payload)
    assert waiting.take()[0][0] == topic("490")
