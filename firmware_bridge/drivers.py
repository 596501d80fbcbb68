"""The three ways to reach a device: Modbus, a UART stream and GPIO lines."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, closing
from typing import TYPE_CHECKING

from firmware_bridge.actuators import Write
from firmware_bridge.config import Bus, Device
from firmware_bridge.errors import DeviceError, NoReply, PortError
from firmware_bridge.modbus import Line, Request
from firmware_bridge.port import Port
from firmware_bridge.profile import Inputs, Profile

if TYPE_CHECKING:
    import gpiod

LONGEST_BACKOFF_S = 10.0
STREAM_WAIT_S = 1.0  # a sensor sends every 0.1 to 0.3 s


class Driver:
    """Each kind overrides what it can do; the configuration is checked so that nothing else is asked of it."""

    async def read(self, quantity: str) -> float:
        raise DeviceError("it measures nothing")

    async def read_input(self, channel: int) -> bool:
        raise DeviceError("it has no inputs")

    async def read_relays(self, channels: Sequence[int]) -> dict[int, bool]:
        raise DeviceError("it has no relays")

    async def write(self, write: Write) -> None:
        raise DeviceError("it has no relays")

    def close(self) -> None:
        """Let go of the port, switching nothing."""


class Backoff:
    """Keeps a silent device from costing a timeout on every call: reads fail at once for a time that doubles."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._lock = asyncio.Lock()  # so that calls queued behind a timeout fail at once too
        self._failure: DeviceError | None = None
        self._until_s = self._delay_s = 0.0

    @asynccontextmanager
    async def attempt(self) -> AsyncIterator[None]:
        async with self._lock:
            if self._failure and self._clock() < self._until_s:
                raise self._failure.with_traceback(None)
            try:
                yield
            except (NoReply, PortError) as failure:
                self._delay_s = min(max(2 * self._delay_s, 1.0), LONGEST_BACKOFF_S)
                self._failure, self._until_s = failure, self._clock() + self._delay_s
                raise
            self._failure, self._delay_s = None, 0.0


class ModbusDriver(Driver):
    def __init__(self, line: Line, device: Device, profile: Profile, clock: Callable[[], float]) -> None:
        self._line, self._unit_id, self._profile = line, device.unit_id, profile
        self._word_order = device.word_order or profile.word_order
        self._backoff = Backoff(clock)

    async def read(self, quantity: str) -> float:
        spec = self._profile.quantities[quantity]
        if spec.fault_address is not None:
            bits = int.from_bytes(await self._read(spec.function, spec.fault_address, 1))
            if faults := [text for bit, text in enumerate(spec.fault_bits) if text and bits >> bit & 1]:
                raise DeviceError(f"it reports {', '.join(faults)}")
        return spec.decode(await self._read(spec.function, spec.address, spec.words), self._word_order)

    async def read_input(self, channel: int) -> bool:
        assert self._profile.inputs
        return (await self._read_bank(self._profile.inputs, [channel]))[channel]

    async def read_relays(self, channels: Sequence[int]) -> dict[int, bool]:
        assert self._profile.relays
        return await self._read_bank(self._profile.relays, channels)

    async def write(self, write: Write) -> None:
        relays = self._profile.relays
        assert relays
        address, value = relays.address, relays.on if write.is_on else relays.off
        if write.for_s and relays.timer:
            address, value = relays.timer.address, relays.timer.value(write.for_s)
        request = Request(self._unit_id, relays.write_function, address + write.channel - 1, value)
        await self._line.ask(request, self._profile.gap_s)

    def close(self) -> None:
        self._line.close()

    async def _read_bank(self, bank: Inputs, channels: Sequence[int]) -> dict[int, bool]:
        if bank.read_function <= 2:
            bits = int.from_bytes(await self._read(bank.read_function, bank.address, bank.count), "little")
            return {channel: bool(bits >> (channel - 1) & 1) for channel in channels}
        return {
            channel: any(await self._read(bank.read_function, bank.address + channel - 1, 1)) for channel in channels
        }

    async def _read(self, function: int, address: int, count: int) -> bytes:
        async with self._backoff.attempt():
            return await self._line.ask(Request(self._unit_id, function, address, count), self._profile.gap_s)


def stream_frames(data: bytes, header_in_sum: bool) -> list[bytes]:
    """The two data bytes of each good frame. 0xFF occurs in data too, so only the checksum marks a frame."""
    frames, start = [], 0
    while 0 <= (start := data.find(0xFF, start)) <= len(data) - 4:
        if (0xFF * header_in_sum + data[start + 1] + data[start + 2]) & 0xFF == data[start + 3]:
            frames.append(data[start + 1 : start + 3])
            start += 4
        else:
            start += 1
    return frames


class StreamDriver(Driver):
    """Listens only while it is being read, so that a reading is always fresh and an idle node stays asleep."""

    def __init__(self, device: Device, profile: Profile, clock: Callable[[], float]) -> None:
        assert profile.stream
        self._port = Port(Bus(kind="rtu", path=device.path, baud=profile.baud))
        self._profile, self._header_in_sum = profile, profile.stream.header_in_sum
        self._backoff = Backoff(clock)

    async def read(self, quantity: str) -> float:
        async with self._backoff.attempt():
            with closing(self._port):
                frame = await self._next_frame()
        return self._profile.quantities[quantity].decode(frame)

    async def _next_frame(self) -> bytes:
        port, loop = self._port, asyncio.get_running_loop()
        await port.open()
        until_s = loop.time() + STREAM_WAIT_S
        while not (frames := stream_frames(bytes(port.received), self._header_in_sum)):
            if loop.time() >= until_s or not port.is_open:
                what = "no frame with a good checksum" if port.received else "nothing"
                raise NoReply(f"{what} comes from {port.bus.address}", bytes(port.received))
            await port.wait(until_s)
        return frames[-1]


class GpioDriver(Driver):
    """Claims each line when it is first used, an output together with its level, so that no relay clicks."""

    def __init__(self, device: Device, first_levels: Mapping[int, bool]) -> None:
        self._device, self._first_levels = device, first_levels
        self._claims: dict[int, gpiod.LineRequest] = {}

    async def read_input(self, channel: int) -> bool:
        return self._use(channel)

    async def read_relays(self, channels: Sequence[int]) -> dict[int, bool]:
        return {channel: self._use(channel) for channel in channels}

    async def write(self, write: Write) -> None:
        self._use(write.channel, write.is_on)

    def close(self) -> None:
        while self._claims:
            self._claims.popitem()[1].release()

    def _use(self, line: int, set_to: bool | None = None) -> bool:
        try:
            from gpiod.line import Value

            claim = self._claims.get(line) or self._claims.setdefault(line, self._claim(line))
            if set_to is not None:
                claim.set_value(line, Value(int(set_to)))
            return claim.get_value(line) is Value.ACTIVE
        except (ImportError, OSError, ValueError) as error:
            if line in self._claims:
                self._claims.pop(line).release()
            raise PortError(f"cannot use line {line} of {self._device.chip}: {error}") from error

    def _claim(self, line: int) -> "gpiod.LineRequest":
        import gpiod
        from gpiod.line import Bias, Direction, Value

        device = self._device
        if line in self._first_levels:
            level = Value(int(self._first_levels[line]))
            settings = gpiod.LineSettings(Direction.OUTPUT, active_low=device.active_low, output_value=level)
        else:
            bias = {"up": Bias.PULL_UP, "down": Bias.PULL_DOWN, "none": Bias.DISABLED}[device.pull]
            # A contact closes against its pull: with a pull-up, closed is low.
            settings = gpiod.LineSettings(Direction.INPUT, bias=bias, active_low=device.pull == "up")
        return gpiod.request_lines(str(device.chip), {line: settings}, consumer="tankwise")
