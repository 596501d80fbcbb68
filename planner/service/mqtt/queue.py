"""Messages that wait to be stored. Live ones go first; then old readings (backlog), a batch from each node in turn."""

from collections import OrderedDict, deque

from agent.protocol.topics import Channel
from agent.protocol.wire import BadMessage

Message = tuple[str, bytes]

_MAX_LIVE_BYTES, _MAX_BACKLOG_BYTES = 32 * 2**20, 128 * 2**20
_MAX_BATCHES_A_NODE = 16  # a healthy node sends one, and waits for its receipt
_OVERHEAD_BYTES = 256
# The most that `take` gives. For backlog that is about 0.3 s of work: with much less, it would hardly drain.
_LIVE_BATCH_BYTES, _BACKLOG_BATCH_BYTES = 512 * 1024, 2 * 2**20


class InboundQueue:
    def __init__(self) -> None:
        self._live: deque[Message] = deque()
        self._backlog: OrderedDict[str, list[bytes]] = OrderedDict()
        self._live_bytes = self._backlog_bytes = 0

    def __bool__(self) -> bool:
        return bool(self._live or self._backlog)

    def add(self, topic: str, payload: bytes) -> None:
        """Raises BadMessage if there is no room. Nodes repeat whatever gets no answer."""
        if not topic.endswith(Channel.BACKLOG):
            self._live.append((topic, payload))
            self._live_bytes += _size_bytes(payload)
            while self._live_bytes > _MAX_LIVE_BYTES:
                self._live_bytes -= _size_bytes(self._live.popleft()[1])
            return
        batches = self._backlog.get(topic, [])
        if payload in batches:
            return
        if len(batches) >= _MAX_BATCHES_A_NODE:
            raise BadMessage("its node sends backlog without waiting for receipts")
        if self._backlog_bytes > _MAX_BACKLOG_BYTES:
            raise BadMessage("there is no room for more backlog just now")
        self._backlog[topic] = [*batches, payload]
        self._backlog_bytes += _size_bytes(payload)

    def take(self) -> list[Message]:
        """Removes and returns the next batch to store."""
        batch, floor_bytes = [], self._live_bytes - _LIVE_BATCH_BYTES
        while self._live and self._live_bytes > floor_bytes:
            batch.append(self._live.popleft())
            self._live_bytes -= _size_bytes(batch[-1][1])
        floor_bytes = self._backlog_bytes - _BACKLOG_BATCH_BYTES
        while self._backlog and not self._live and self._backlog_bytes > floor_bytes:
            topic, (payload, *later) = self._backlog.popitem(last=False)
            if later:
                self._backlog[topic] = later
            batch.append((topic, payload))
            self._backlog_bytes -= _size_bytes(payload)
        return batch


def _size_bytes(payload: bytes) -> int:
    return len(payload) + _OVERHEAD_BYTES
