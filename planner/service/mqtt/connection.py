"""The service's connection to a broker. It reconnects for ever, and hands on what arrives."""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Sequence, Set
from contextlib import suppress

import aiomqtt

from agent.protocol.topics import EVERY_UPLINK, ROOT, Channel
from agent.protocol.wire import Packet
from agent.runtime.broker import BrokerSettings, Connector

log = logging.getLogger(__name__)

_EVERY_STATUS = f"{ROOT}/+/+/{Channel.STATUS}"
_LONGEST_PAUSE_S = 5.0
_LONGEST_DRAIN_S = 0.25
_TOPICS_A_PACKET = 200
_QUIET_ROUNDS = 8  # of the event loop; a message takes a few to get from the socket to here


class BrokerConnection:
    def __init__(
        self,
        broker: BrokerSettings | None,
        wake: asyncio.Event,
        name: str = "planner",
        filters: Sequence[str] = (EVERY_UPLINK,),
    ) -> None:
        """With no broker, as for schemes with no hardware, it never connects."""
        self._connector = Connector(broker) if broker else None
        self._wake, self._name, self._filters = wake, name, filters
        self._client: aiomqtt.Client | None = None
        self._received = 0
        self._share = next(("/".join(one.split("/")[:2]) + "/" for one in filters if one.startswith("$share/")), "")
        self._wanted: Set[str] = frozenset()
        self._followed: Set[str] = frozenset()

    @property
    def is_connected(self) -> bool:
        return self._client is not None

    async def drain(self) -> None:
        """Reads on while messages keep coming. Left in the socket, urgent ones would wait behind backlog or a flood."""
        end_s, quiet = time.monotonic() + _LONGEST_DRAIN_S, 0
        while quiet < _QUIET_ROUNDS and time.monotonic() < end_s:
            before = self._received
            await asyncio.sleep(0)
            quiet = quiet + 1 if self._received == before else 0

    async def publish(self, packets: Iterable[Packet]) -> None:
        """What cannot be sent is dropped: all of it is repeated until it is answered."""
        if client := self._client:
            results = await asyncio.gather(*(client.publish(*packet) for packet in packets), return_exceptions=True)
            if error := next(filter(None, results), None):
                log.warning("Could not publish: %s", error)

    async def follow(self, topics: Set[str]) -> None:
        """Keeps it subscribed to these sensors' topics, beside its filters."""
        self._wanted = topics
        if client := self._client:
            with suppress(aiomqtt.MqttError):  # the next call tries again
                await self._follow(client)

    async def run(self, on_message: Callable[[str, bytes], None]) -> None:
        if self._connector is None:
            return
        failures, host = 0, self._connector.settings.host
        while True:
            try:
                async with self._connector.client(self._name) as client:
                    await self._subscribe(client)
                    log.info("Connected to the broker at %s", host)
                    failures, self._client = 0, client
                    self._wake.set()
                    async for message in client.messages:
                        self._received += 1
                        # What the broker kept of a sensor may be of any age. A node's messages say their own.
                        if not message.retain or message.topic.value.startswith(f"{ROOT}/"):
                            on_message(message.topic.value, message.payload)
            except aiomqtt.MqttError as error:
                if not failures:
                    log.warning("No link to the broker at %s: %s. Trying again until there is.", host, error)
            finally:
                self._client = None
            await asyncio.sleep(min(self._connector.retry_delay_s(failures), _LONGEST_PAUSE_S))
            failures += 1

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        client.pending_calls_threshold = 10**6  # a batch of receipts is no cause for a warning
        self._followed = frozenset()
        await self._follow(client)
        if self._filters:
            await client.subscribe([(topics, 1) for topics in self._filters])
        if self._share:
            # A shared subscription is sent nothing that was retained, and each node's last status is wanted.
            await client.subscribe(_EVERY_STATUS)
            await client.unsubscribe(_EVERY_STATUS)

    async def _follow(self, client: aiomqtt.Client) -> None:
        if (wanted := self._wanted) is self._followed:
            return
        for topic in self._followed - wanted:
            await client.unsubscribe(self._share + topic)
        new = [(self._share + topic, 0) for topic in sorted(wanted - self._followed)]
        for first in range(0, len(new), _TOPICS_A_PACKET):
            await client.subscribe(new[first : first + _TOPICS_A_PACKET])
        self._followed = wanted
