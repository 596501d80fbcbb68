"""Real servers on 127.0.0.1: an MQTT broker, a link to it that can be cut, and a node's Modbus devices."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Self

from amqtt.broker import Broker

from agent.runtime.broker import BrokerSettings
from firmware_bridge.simulated import SimulatedBus, SimulatedDevice
from tankwise.twin.hardware import INSTRUMENT_UNIT, RELAY_BOARD, RELAY_UNIT, Instrument

LOOPBACK = "127.0.0.1"
_CHUNK_BYTES = 65_536


def local_broker(port: int) -> BrokerSettings:
    return BrokerSettings(host=LOOPBACK, port=port, tls=False, longest_retry_s=0.2)


@contextlib.asynccontextmanager
async def embedded_broker() -> AsyncIterator[BrokerSettings]:
    """It lets anyone on this machine in, so it is for the demo only."""
    anyone = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    # We listen for it, as amqtt cannot say which free port it was given.
    broker = Broker({"listeners": {"default": {"type": "external"}}, "plugins": anyone})
    await broker.start()
    server = await asyncio.start_server(partial(broker.stream_connected, listener_name="default"), LOOPBACK, 0)
    try:
        yield local_broker(server.sockets[0].getsockname()[1])
    finally:
        server.close()
        await broker.shutdown()


def modbus_devices(instrument: Instrument, switch: Callable[[bool], object]) -> SimulatedBus:
    """A node's relay board and instrument, to be served with `async with`."""
    relays, meter = SimulatedDevice(RELAY_BOARD), SimulatedDevice(instrument.profile)
    relays.on_change = lambda _channel, is_on: switch(is_on)
    meter.set(instrument.quantity, instrument.read)
    return SimulatedBus({RELAY_UNIT: relays, INSTRUMENT_UNIT: meter})


class MobileLink:
    """Passes TCP on to the broker, until it is cut."""

    def __init__(self, host: str, port: int) -> None:
        self._broker = host, port
        self._is_up = asyncio.Event()
        self._is_up.set()
        self._ends: set[asyncio.StreamWriter] = set()

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(self._connect, LOOPBACK, 0)
        self.port: int = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        self.cut(True)

    @property
    def is_up(self) -> bool:
        return self._is_up.is_set()

    def cut(self, is_cut: bool) -> None:
        """Connections are dropped, and new ones hang until the link is back."""
        if is_cut:
            self._is_up.clear()
            for end in self._ends:
                end.close()
        else:
            self._is_up.set()

    async def _connect(self, from_node: asyncio.StreamReader, to_node: asyncio.StreamWriter) -> None:
        with contextlib.closing(to_node), contextlib.suppress(OSError, asyncio.CancelledError):
            await self._is_up.wait()
            from_broker, to_broker = await asyncio.open_connection(*self._broker)
            await asyncio.gather(self._pass_on(from_node, to_broker), self._pass_on(from_broker, to_node))

    async def _pass_on(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._ends.add(writer)
        try:
            while self.is_up and (data := await reader.read(_CHUNK_BYTES)):
                writer.write(data)
                await writer.drain()
        finally:
            self._ends.discard(writer)
            writer.close()
