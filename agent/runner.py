"""The one loop that owns a node's devices, disk, link and clock. It decides nothing."""

import asyncio
import hashlib
import logging
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import TypeVar

from agent.config import NodeConfig
from agent.lock import sole_use_of
from agent.mqtt import Connection
from agent.node import Inputs, Node
from agent.runtime.broker import Connector
from agent.runtime.clock import Clock
from agent.runtime.watchdog import Watchdog
from agent.storage import DiskStorage
from firmware_bridge.actuators import OutputState
from firmware_bridge.errors import DeviceError
from firmware_bridge.hardware import Hardware

log = logging.getLogger(__name__)
T = TypeVar("T")

WALL_CLOCK_AGREES_S = 3600.0


async def run_agent(
    config: NodeConfig,
    node_file: Path,
    clock: Clock,
    stop: asyncio.Event,
    on_link: Callable[[bool], object] = lambda is_connected: None,
    watchdog: Watchdog | None = None,
) -> None:
    """Runs until `stop`, and leaves every output in its safe state. Cancelling it switches nothing, like a kill."""
    connector = Connector(config.broker.relative_to(node_file.parent))
    folder = node_folder(config, node_file)
    async with Hardware(config, node_file, clock.monotonic_s, clock.sleep) as hardware:
        with sole_use_of(folder, node_file):
            loop = _Loop(config, folder, clock, hardware, connector, on_link)
            linking = asyncio.create_task(loop.connection.run())
            stopping = asyncio.create_task(stop.wait())
            for task in linking, stopping:
                task.add_done_callback(lambda _: loop.wake.set())
            try:
                await loop.run(stop, linking, watchdog or Watchdog())
            except Exception:
                await hardware.make_safe()
                raise
            else:
                await hardware.make_safe()
            finally:
                stopping.cancel()
                await loop.connection.close(linking)


def node_folder(config: NodeConfig, node_file: Path) -> Path:
    """A folder for each identity, so that a card enrolled again never obeys or reports as the node it once was."""
    return config.state_folder(node_file) / hashlib.sha256(config.address.prefix.encode()).hexdigest()[:12]


class _Loop:
    def __init__(
        self,
        config: NodeConfig,
        folder: Path,
        clock: Clock,
        hardware: Hardware,
        connector: Connector,
        on_link: Callable[[bool], object],
    ) -> None:
        self._config, self._clock, self._hardware = config, clock, hardware
        self._connector, self._on_link = connector, on_link
        self._node = Node(
            config.model_copy(update={"outputs": hardware.outputs}),  # with the leases that the profiles add
            DiskStorage(folder),
            clock.monotonic_s(),
            clock.utc_s(),
            clock.boot_id(),
            blind_zones_m={
                name: hardware.blind_zone_m(tank.level) for name, tank in config.tanks.items() if tank.level
            },
        )
        self._read_back: dict[str, OutputState] = {}
        self._silent: set[str] = set()
        self.wake = asyncio.Event()
        self.connection = Connection(connector, config.address, self._node.will, self.wake)

    async def run(self, stop: asyncio.Event, linking: asyncio.Task[None], watchdog: Watchdog) -> None:
        node, clock = self._node, self._clock
        node.clock.observe(clock.monotonic_s(), clock.utc_s(), clock.utc_error_s())
        self._check_dates_if_known()
        while not stop.is_set():
            self.wake.clear()
            if linking.done():
                linking.result()
            self._take_messages()
            if clock.monotonic_s() >= node.due_s:
                await self._cycle()
            watchdog.feed()
            await clock.wait(self.wake, max(min(node.due_s - clock.monotonic_s(), watchdog.every_s), 0.0))

    def _take_messages(self) -> None:
        node, connection = self._node, self.connection
        while connection.incoming:
            item, now_s = connection.incoming.popleft(), self._clock.monotonic_s()
            if not isinstance(item, bool):
                connection.send(node.receive(item.topic, item.payload, now_s))
                continue
            if item:
                connection.send(node.connected(now_s))
            else:
                node.disconnected()
            self._on_link(item)

    async def _cycle(self) -> None:
        config, hardware, clock = self._config, self._hardware, self._clock
        sensors = {name: await self._read(hardware.read, name) for name in config.sensors}
        switches = {name: await self._read(hardware.read_switch, name) for name in config.switches}
        now_s = clock.monotonic_s()
        inputs = Inputs(sensors, switches, self._read_back, clock.utc_s(), clock.utc_error_s())
        wanted = self._node.decide(now_s, inputs)
        # Pumps stop first and start last.
        for name in sorted(wanted, key=lambda name: 2 * wanted[name] if config.outputs[name].kind == "pump" else 1):
            self._read_back[name] = await hardware.drive(name, wanted[name])
        self.connection.send(self._node.report(now_s, inputs))
        self._check_dates_if_known()

    async def _read(self, read: Callable[[str], Awaitable[T]], name: str) -> T | None:
        try:
            value = await read(name)
        except DeviceError as error:
            if name not in self._silent:
                log.warning("Cannot read %s: %s", name, error)
            self._silent.add(name)
            return None
        if name in self._silent:
            self._silent.remove(name)
            log.info("%s answers again", name)
        return value

    def _check_dates_if_known(self) -> None:
        now = self._node.clock.at(self._clock.monotonic_s())
        self._connector.check_dates(now.is_trusted and abs(now.utc_s - self._clock.utc_s()) < WALL_CLOCK_AGREES_S)
