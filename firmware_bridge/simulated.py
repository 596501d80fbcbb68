"""Stand-ins for Modbus devices, built from the drivers' own profiles and served by pymodbus on loopback."""

import asyncio
import math
import struct
import time
from collections.abc import Callable, Mapping
from typing import Any, Literal, Self

from pymodbus import FramerType
from pymodbus.exceptions import NoSuchIdException
from pymodbus.pdu import ExceptionResponse, ModbusPDU
from pymodbus.pdu.utils import pack_bitstring
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from firmware_bridge.profile import Profile, load_profile

_NO_SUCH_ADDRESS, _ILLEGAL_VALUE = 2, 3


class _Refusal(Exception):
    """Its argument is the Modbus exception code."""


class SimulatedDevice:
    def __init__(self, profile: str | Profile, clock: Callable[[], float] = time.monotonic) -> None:
        self.profile = load_profile(profile) if isinstance(profile, str) else profile
        self.is_dead = False
        self.reply_delay_s = 0.0  # real time, as timeouts are
        self.writes_to_ignore: float = 0  # each is acknowledged and has no effect; math.inf sticks the relays
        self.fault_bits = 0
        self.requests = 0
        self.on_change: Callable[[int, bool], object] = lambda channel, is_on: None
        self._clock = clock
        self._values: dict[str, float | Callable[[], float]] = {}
        self._inputs: dict[int, bool | Callable[[], bool]] = {}
        self._on_until_s: dict[int, float] = {}

    def set(self, quantity: str, value: float | Callable[[], float]) -> None:
        """A callable is evaluated at each poll."""
        if quantity not in self.profile.quantities:
            raise KeyError(f"the {self.profile.model} has no {quantity}")
        self._values[quantity] = value

    def set_input(self, channel: int, is_closed: bool | Callable[[], bool]) -> None:
        self._inputs[channel] = is_closed

    def relay(self, channel: int) -> bool:
        """A timer that has run out is noticed, and `on_change` told, when the relay is next looked at."""
        if self._on_until_s.get(channel, math.inf) <= self._clock():
            self.set_relay(channel, False)
        return channel in self._on_until_s

    def set_relay(self, channel: int, is_on: bool, for_s: float = math.inf) -> None:
        was_on = self._on_until_s.pop(channel, None) is not None
        if is_on:
            self._on_until_s[channel] = self._clock() + for_s
        if is_on != was_on:
            self.on_change(channel, is_on)

    def answer(self, function: int, address: int, value: int) -> bytes:
        """The reply's data, after its function code."""
        self.requests += 1
        if function >= 5:
            self._write(function, address, value)
            return struct.pack(">HH", address, value)
        addresses = range(address, address + value)
        if function <= 2:
            data = pack_bitstring([self._channel(function, at) for at in addresses])
        else:
            words = self._words(function, addresses)
            data = b"".join(words.get(at) or self._channel(function, at).to_bytes(2) for at in addresses)
        return bytes([len(data)]) + data

    def _words(self, function: int, addresses: range) -> dict[int, bytes]:
        words = {}
        for name, spec in self.profile.quantities.items():
            if spec.function != function:
                continue
            if spec.fault_address is not None:
                words[spec.fault_address] = self.fault_bits.to_bytes(2)
            if spec.address in addresses:
                value = self._values.get(name, min(max(0.0, spec.min_value), spec.max_value))
                data = spec.encode(value() if callable(value) else value, self.profile.word_order)
                words |= {spec.address + word: data[2 * word : 2 * word + 2] for word in range(spec.words)}
        return words

    def _channel(self, function: int, address: int) -> bool:
        for bank, state in ((self.profile.relays, self.relay), (self.profile.inputs, self._input)):
            if bank and bank.read_function == function and 0 <= address - bank.address < bank.count:
                return state(address - bank.address + 1)
        raise _Refusal(_NO_SUCH_ADDRESS)

    def _input(self, channel: int) -> bool:
        is_closed = self._inputs.get(channel, False)
        return bool(is_closed() if callable(is_closed) else is_closed)

    def _write(self, function: int, address: int, value: int) -> None:
        relays = self.profile.relays
        if not relays or function != relays.write_function:
            raise _Refusal(_NO_SUCH_ADDRESS)
        timer = relays.timer
        if 0 <= address - relays.address < relays.count and value in (relays.on, relays.off):
            channel, is_on, for_s = address - relays.address + 1, value == relays.on, math.inf
        elif timer and 0 <= address - timer.address < relays.count and 0 < value - timer.base <= timer.max_ticks:
            channel, is_on, for_s = address - timer.address + 1, True, (value - timer.base) * timer.tick_s
        else:
            raise _Refusal(_ILLEGAL_VALUE)
        self.relay(channel)
        if self.writes_to_ignore > 0:
            self.writes_to_ignore -= 1
        else:
            self.set_relay(channel, is_on, for_s)


class _Message(ModbusPDU):
    """Any request or reply of functions 1 to 6, as bytes: pymodbus's own refuse a relay board's timed write."""

    devices: Mapping[int, SimulatedDevice]
    data = b""

    @classmethod
    def x_calculateRtuFrameSize(cls, data: bytes) -> int:
        return 8

    def x_decode(self, data: bytes) -> None:
        self.data = data

    def x_encode(self) -> bytes:
        return self.data

    async def datastore_update(self, context: Any, device_id: int) -> ModbusPDU:
        device = self.devices.get(device_id)
        if device is None or device.is_dead:
            raise NoSuchIdException(str(device_id))  # the server then stays silent
        reply: ModbusPDU = self
        try:
            self.data = device.answer(self.function_code, *struct.unpack(">HH", self.data))
        except _Refusal as refusal:
            reply = ExceptionResponse(self.function_code, refusal.args[0])
        if device.reply_delay_s:
            await asyncio.sleep(device.reply_delay_s)
        return reply


class SimulatedBus:
    """Serves devices by unit id: on 127.0.0.1 at `port` (0 picks a free one), or with kind "rtu" on a serial `path`."""

    def __init__(
        self,
        devices: Mapping[int, SimulatedDevice],
        kind: Literal["rtu", "tcp", "rtu-over-tcp"] = "tcp",
        port: int = 0,
        path: str = "",
    ) -> None:
        self.devices, self.kind, self.port, self.path = devices, kind, port, path

    async def __aenter__(self) -> Self:
        options: dict[str, Any] = {
            "context": SimDevice(0, SimData(0, datatype=DataType.REGISTERS)),  # required, and never consulted
            "framer": FramerType.SOCKET if self.kind == "tcp" else FramerType.RTU,
            "ignore_missing_devices": True,
            "custom_pdu": [
                type("Message", (_Message,), {"function_code": code, "devices": self.devices}) for code in range(1, 7)
            ],
        }
        self._server = (
            ModbusSerialServer(port=self.path, **options)
            if self.kind == "rtu"
            else ModbusTcpServer(address=("127.0.0.1", self.port), **options)
        )
        await self._server.serve_forever(background=True)
        if isinstance(self._server.transport, asyncio.Server):
            self.port = self._server.transport.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._server.shutdown()  # type: ignore[no-untyped-call]
