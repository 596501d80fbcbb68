"""Keeps a connection to the broker, and passes packets through it."""

import asyncio
import contextlib
import logging
import time
from collections import deque

import aiomqtt

from agent.protocol.topics import Address, Channel
from agent.protocol.wire import MAX_DOWNLINK_BYTES, Packet
from agent.runtime.broker import Connector

log = logging.getLogger(__name__)

MAX_WAITING = 32
STEADY_AFTER_S = 60.0


class Connection:
    """Nothing is kept across connections: the node repeats whatever matters until it is answered."""

    def __init__(self, connector: Connector, address: Address, will: Packet, wake: asyncio.Event) -> None:
        self._connector, self._address, self._will, self._wake = connector, address, will, wake
        self._retained = {address.topic(Channel.TIMELINE), address.topic(Channel.KEYS)}
        self._outgoing: asyncio.Queue[Packet] | None = None
        self._last_error = ""
        self._is_closing = False
        self.incoming: deque[Packet | bool] = deque()
        """Packets, with True at each connection and False at each loss of one."""

    def send(self, packets: list[Packet]) -> None:
        if self._outgoing is not None:
            for packet in packets:
                self._outgoing.put_nowait(packet)

    async def run(self) -> None:
        failures = 0
        while not self._is_closing:
            started_s = time.monotonic()
            try:
                async with self._connector.client(self._address.prefix, self._will) as client:
                    await self._run_connected(client)
            except (aiomqtt.MqttError, OSError, ValueError) as error:
                if str(error) != self._last_error and not self._is_closing:
                    log.warning("No link to %s: %s. Carrying on without it.", self._connector.settings.host, error)
                self._last_error = str(error)
            if not self._is_closing:
                was_steady = not self._last_error or time.monotonic() - started_s > STEADY_AFTER_S
                failures = 0 if was_steady else failures + 1
                await asyncio.sleep(self._connector.retry_delay_s(failures))

    async def close(self, running: asyncio.Task[None]) -> None:
        """A broker does not publish the last will after a clean disconnect, so it is sent first."""
        self._is_closing = True
        if (outgoing := self._outgoing) is not None:
            outgoing.put_nowait(self._will)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(outgoing.join(), 2.0)
        running.cancel()
        await asyncio.wait([running], timeout=2.0)

    async def _run_connected(self, client: aiomqtt.Client) -> None:
        await client.subscribe(self._address.downlink, qos=1)
        log.info("Connected to %s", self._connector.settings.host)
        self._last_error, self._outgoing = "", asyncio.Queue()
        self._deliver(True)
        tasks = [asyncio.create_task(self._receive(client)), asyncio.create_task(self._publish(client, self._outgoing))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            self._outgoing = None
            self._deliver(False)
            for task in tasks:
                task.cancel()
                task.add_done_callback(lambda task: task.cancelled() or task.exception())

    async def _receive(self, client: aiomqtt.Client) -> None:
        async for message in client.messages:
            topic = message.topic.value
            if message.retain and topic not in self._retained:
                log.warning("Ignored a retained message on %r", topic)
            elif len(self.incoming) < MAX_WAITING:
                self._deliver(Packet(topic, bytes(message.payload[: MAX_DOWNLINK_BYTES + 1])))

    async def _publish(self, client: aiomqtt.Client, outgoing: asyncio.Queue[Packet]) -> None:
        while outgoing is self._outgoing:
            await client.publish(*await outgoing.get())  # at QoS 1, it raises unless the broker answers in time
            outgoing.task_done()

    def _deliver(self, item: Packet | bool) -> None:
        self.incoming.append(item)
        self._wake.set()
