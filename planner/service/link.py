"""The service's connection to the broker. It reconnects for ever, and keeps what arrives until it is taken."""

import asyncio
import logging
from collections import deque
from collections.abc import Iterable, Sequence

import aiomqtt

from agent.protocol.broker import BrokerSettings, Connector
from agent.protocol.topics import EVERY_UPLINK, Channel
from agent.protocol.wire import MOST_UPLINK_BYTES, Packet

log = logging.getLogger(__name__)

# Nodes repeat whatever gets no answer, so a full queue may drop its oldest.
_MOST_LIVE, _MOST_BACKLOG = 20_000, 2_000
_LIVE_BATCH, _BACKLOG_BATCH = 1_000, 20
_LONGEST_PAUSE_S = 5.0


class Link:
    def __init__(
        self,
        broker: BrokerSettings,
        wake: asyncio.Event,
        name: str = "planner",
        filters: Sequence[str] = (EVERY_UPLINK,),
    ) -> None:
        self._connector, self._wake, self._name, self._filters = Connector(broker), wake, name, filters
        self._client: aiomqtt.Client | None = None
        self._live: deque[tuple[str, bytes]] = deque(maxlen=_MOST_LIVE)
        self._backlog: deque[tuple[str, bytes]] = deque(maxlen=_MOST_BACKLOG)

    @property
    def is_connected(self) -> bool:
        return self._client is not None

    @property
    def has_messages(self) -> bool:
        return bool(self._live or self._backlog)

    def take(self) -> list[tuple[str, bytes]]:
        """A batch. History from an outage is rationed, so that it cannot hold up what is happening now."""
        return [
            queue.popleft()
            for queue, most in ((self._live, _LIVE_BATCH), (self._backlog, _BACKLOG_BATCH))
            for _ in range(min(len(queue), most))
        ]

    async def publish(self, packets: Iterable[Packet]) -> None:
        """What cannot be sent is dropped: all of it is repeated until it is answered."""
        try:
            for packet in packets:
                if self._client:
                    await self._client.publish(*packet)
        except aiomqtt.MqttError as error:
            log.warning("Could not publish: %s", error)

    async def run(self) -> None:
        failures, host = 0, self._connector.settings.host
        while True:
            try:
                async with self._connector.client(self._name) as client:
                    await client.subscribe([(topics, 1) for topics in self._filters])
                    log.info("Connected to the broker at %s", host)
                    failures, self._client = 0, client
                    self._wake.set()
                    async for message in client.messages:
                        self._keep(message.topic.value, message.payload)
            except aiomqtt.MqttError as error:
                if not failures:
                    log.warning("No link to the broker at %s: %s. Trying again until there is.", host, error)
            finally:
                self._client = None
            await asyncio.sleep(min(self._connector.retry_delay_s(failures), _LONGEST_PAUSE_S))
            failures += 1

    def _keep(self, topic: str, payload: bytes) -> None:
        queue = self._backlog if topic.endswith(Channel.BACKLOG) else self._live
        queue.append((topic, payload[: MOST_UPLINK_BYTES + 1]))  # enough to be refused for its size
        self._wake.set()
