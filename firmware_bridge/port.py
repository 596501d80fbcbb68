"""A serial port or TCP connection that opens when first needed, and again after it is lost."""

import asyncio
import contextlib
import errno
import os

from pymodbus.transport.serialtransport import create_serial_connection

from firmware_bridge.config import Bus
from firmware_bridge.errors import PortError

_KEPT_BYTES = 1024  # a babbling line must not fill the memory
_REMEDIES = {
    errno.ENOENT: "there is no such port. Is the adapter plugged in?",
    errno.EACCES: 'permission is denied. Add this user to the group "dialout"',
    errno.EAGAIN: "another program holds it. Stop the agent first",
    errno.EBUSY: "another program holds it. Stop the agent first",
}


class Port:
    def __init__(self, bus: Bus) -> None:
        self.bus = bus
        self.received = bytearray()
        self.received_s = 0.0  # the event loop's time at the last byte
        self._transport: asyncio.Transport | None = None
        self._arrival = asyncio.Event()

    @property
    def is_open(self) -> bool:
        return self._transport is not None

    async def open(self) -> None:
        if self._transport:
            return
        bus, loop = self.bus, asyncio.get_running_loop()
        try:
            if bus.host:
                async with asyncio.timeout(max(bus.timeout_s, 1.0)):
                    self._transport, _ = await loop.create_connection(lambda: _Listener(self), bus.host, bus.port)
            else:
                parity = bus.parity[0].upper()
                self._transport, _ = await create_serial_connection(
                    loop, lambda: _Listener(self), bus.path, bus.baud, 8, parity, bus.stop_bits
                )
                await asyncio.sleep(0)  # the transport starts reading on the event loop's next pass
        except Exception as error:  # pyserial lets termios.error and ValueError through beside OSError
            raise PortError(f"cannot open {bus.address}: {_reason(error)}") from error

    def send(self, data: bytes) -> None:
        if not self._transport:
            raise PortError(f"{self.bus.address} was disconnected")
        self._transport.write(data)

    async def wait(self, until_s: float) -> None:
        """Until more bytes come, the port is lost, or the event loop's time is `until_s`."""
        self._arrival.clear()
        timer = asyncio.get_running_loop().call_at(until_s, self._arrival.set)
        try:
            await self._arrival.wait()
        finally:
            timer.cancel()

    def take(self, data: bytes) -> None:
        self.received += data
        del self.received[:-_KEPT_BYTES]
        self.received_s = asyncio.get_running_loop().time()
        self._arrival.set()

    def close(self, only: asyncio.BaseTransport | None = None) -> None:
        """With `only`, leave any newer connection alone."""
        if self._transport and only in (None, self._transport):
            transport, self._transport = self._transport, None
            with contextlib.suppress(OSError):
                transport.close()
            self.received.clear()
            self._arrival.set()


class _Listener(asyncio.Protocol):
    """One for each connection, so that the end of an old one is not taken for the end of its successor."""

    def __init__(self, port: Port) -> None:
        self._port = port
        self._transport: asyncio.BaseTransport | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = transport

    def data_received(self, data: bytes) -> None:
        self._port.take(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._port.close(only=self._transport)


def _reason(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer. Check its power, cable and address"
    number = error.errno if isinstance(error, OSError) else None
    if number and number > 0:
        return _REMEDIES.get(number) or os.strerror(number).lower()
    return str(error)
