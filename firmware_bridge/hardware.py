"""All that is wired to one node, by the names in its node.toml."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Self

from firmware_bridge.actuators import MAX_STEPS, Feedback, OutputState, make_actuator
from firmware_bridge.config import HardwareConfig
from firmware_bridge.drivers import Driver, GpioDriver, ModbusDriver, StreamDriver
from firmware_bridge.errors import DeviceError
from firmware_bridge.modbus import Line
from firmware_bridge.wiring import load_profiles, with_lease


class Hardware:
    """Ports open on first use and reopen by themselves. `clock` times leases, travel and retries, not timeouts."""

    def __init__(
        self,
        config: HardwareConfig,
        node_file: Path = Path("node.toml"),
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], Awaitable[None]] = asyncio.sleep,
    ) -> None:
        self.config, self._clock, self._sleep = config, clock, sleep
        self.profiles = load_profiles(config, node_file)
        self.lines = {name: Line(bus) for name, bus in config.buses.items()}
        self.drivers = {name: self._driver(name) for name in config.devices}
        self.outputs = {name: with_lease(out, self.profiles.get(out.device)) for name, out in config.outputs.items()}
        self._actuators = {name: make_actuator(output) for name, output in self.outputs.items()}
        self._locks = {name: asyncio.Lock() for name in self.outputs}

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Let go of every port, switching nothing."""
        for driver in self.drivers.values():
            driver.close()

    async def read(self, sensor: str) -> float:
        """The reading, in the unit that ends its quantity's name. Raises DeviceError."""
        spec = self.config.sensors[sensor]
        return await self.drivers[spec.device].read(spec.quantity) * spec.scale + spec.offset

    async def read_switch(self, switch: str) -> bool:
        """Raises DeviceError."""
        spec = self.config.switches[switch]
        return await self.drivers[spec.device].read_input(spec.channel) != spec.invert

    async def read_relays(self, output: str) -> dict[int, bool]:
        """By channel. Raises DeviceError."""
        return await self.drivers[self.outputs[output].device].read_relays(self.outputs[output].channels)

    def blind_zone_m(self, sensor: str) -> float:
        """How near the water may come before this sensor's readings mean nothing."""
        spec = self.config.sensors[sensor]
        return self.profiles[spec.device].quantities[spec.quantity].blind_zone_m

    async def drive(self, output: str, is_on: bool) -> OutputState:
        """Bring the output towards `is_on`, and say where it really is. Call it every cycle: it renews the lease."""
        spec, actuator = self.outputs[output], self._actuators[output]
        async with self._locks[output]:
            for _ in range(MAX_STEPS):
                feedback = await self._read_feedback(output)
                step = actuator.step(is_on, self._clock(), feedback)
                if not step.writes:
                    break
                with contextlib.suppress(DeviceError):  # the next read-back shows what came of it
                    for write in step.writes:
                        await self.drivers[spec.device].write(write)
                if step.wait_s:
                    await self._sleep(step.wait_s)
        return step.state

    async def make_safe(self) -> dict[str, OutputState]:
        """Send every output towards its safe state, pumps before valves."""
        pumps_first = sorted(self.outputs.items(), key=lambda item: item[1].kind != "pump")
        return {name: await self.drive(name, output.is_safe_on) for name, output in pumps_first}

    async def _read_feedback(self, name: str) -> Feedback:
        try:
            output, relays = self.outputs[name], await self.read_relays(name)
        except DeviceError:
            return Feedback(None)
        return Feedback(
            relays, await self._switch_or_none(output.on_switch), await self._switch_or_none(output.off_switch)
        )

    async def _switch_or_none(self, switch: str | None) -> bool | None:
        try:
            return None if switch is None else await self.read_switch(switch)
        except DeviceError:
            return None

    def _driver(self, name: str) -> Driver:
        device = self.config.devices[name]
        if device.bus is not None:
            return ModbusDriver(self.lines[device.bus], device, self.profiles[name], self._clock)
        if device.path:
            return StreamDriver(device, self.profiles[name], self._clock)
        safe_levels = {
            channel: output.close_channel is None and not output.rests_safe
            for output in self.config.outputs.values()
            if output.device == name
            for channel in output.channels
        }
        return GpioDriver(device, safe_levels)
