"""The real node and its real actuator, on simulated hardware in virtual time."""

import math
import random
from collections.abc import Callable

from agent.config import NodeConfig
from agent.node import Inputs, Node
from agent.protocol.uplink import Event, Reading
from agent.protocol.wire import Packet
from agent.storage import MemoryStorage
from firmware_bridge.actuators import MAX_STEPS, Feedback, OutputState, make_actuator
from tankwise.twin.hardware import RELAY_CHANNEL, SENSOR
from tankwise.twin.virtual.broker import Broker, VirtualConnection
from tankwise.twin.virtual.events import EventQueue, Timer
from tankwise.twin.water.model import WaterModel

_SEEN = {is_on: Feedback({RELAY_CHANNEL: is_on}) for is_on in (False, True)}
_NTP_ERROR_S = 0.5
_TICK_S = 1e-3  # Unix times lose their last digits, which must not wake a node just before it is due


class RelayBoard:
    def __init__(self, event_queue: EventQueue, water: WaterModel, device: str) -> None:
        self.is_on = False
        self.is_silent = False
        """It answers nothing, though a lease still runs out."""
        self._event_queue, self._water, self._device = event_queue, water, device
        self._until_s = math.inf
        self._timer = Timer(event_queue, self._end_lease)

    def set(self, is_on: bool, for_s: float | None = None) -> None:
        self.is_on, self._until_s = is_on, self._event_queue.now_s + (for_s or math.inf)
        self._water.switch(self._device, is_on)
        self._timer.fire_by(self._until_s)

    def _end_lease(self) -> None:
        if self._until_s <= self._event_queue.now_s:
            self.set(False)
        self._timer.fire_by(self._until_s)


class VirtualNode:
    def __init__(
        self,
        config: NodeConfig,
        broker: Broker,
        water: WaterModel,
        read_sensor: Callable[[], float | None],
        numbers: random.Random,
    ) -> None:
        self.config = config
        self.read_sensor = read_sensor
        self.storage = MemoryStorage()
        self.board = RelayBoard(broker.event_queue, water, config.node)
        downlink = config.address.downlink.removesuffix("#")
        self.link = VirtualConnection(
            broker, lambda topic: topic.startswith(downlink), self._receive, self._connection_changed
        )
        self.has_ntp = True
        self.wall_offset_s = 0.0
        self.crystal_rate = 1.0
        """How fast its clock runs against true time. A change takes effect at the next boot."""
        self.on_record: Callable[[str, Reading | Event, bool], None] | None = None
        self._event_queue, self._numbers = broker.event_queue, numbers
        self._timer = Timer(broker.event_queue, self._cycle)
        self._node: Node | None = None
        self._boot_s, self._rate = broker.event_queue.now_s, 1.0
        self._stops = 1

    def start(self) -> None:
        """Starts the agent, once every `stop` has been matched."""
        self._stops -= 1
        if self._stops:
            return
        wall_s, boot_id = self._event_queue.now_s + self.wall_offset_s, str(self._boot_s)
        self._node = node = Node(self.config, self.storage, self._monotonic_s(), wall_s, boot_id, self._numbers)
        node.on_record = self.on_record
        self._actuators = {name: make_actuator(output) for name, output in self.config.outputs.items()}
        self._read_back: dict[str, OutputState] = {}
        self.link.open(node.will)
        self._wake_when_due(node)

    def stop(self) -> None:
        """Kills the agent. The relay stays as it is."""
        self._stops += 1
        self._node = None
        self.link.close()

    def reboot(self) -> None:
        """While the agent is stopped: the monotonic clock starts again."""
        self._boot_s, self._rate = self._event_queue.now_s, self.crystal_rate

    def _monotonic_s(self) -> float:
        return (self._event_queue.now_s - self._boot_s) * self._rate

    def _cycle(self) -> None:
        if (node := self._node) is None:
            return
        now_s = self._monotonic_s()
        if now_s >= node.due_s:
            wall_s, error_s = self._event_queue.now_s + self.wall_offset_s, _NTP_ERROR_S if self.has_ntp else None
            inputs = Inputs({SENSOR: self.read_sensor()}, {}, self._read_back, wall_s, error_s)
            for name, is_on in node.decide(now_s, inputs).items():
                self._read_back[name] = self._drive(name, is_on, now_s)
            self.link.send(node.report(now_s, inputs))
        self._wake_when_due(node)

    def _drive(self, name: str, is_wanted_on: bool, now_s: float) -> OutputState:
        board = self.board
        for _ in range(MAX_STEPS):
            seen = Feedback(None) if board.is_silent else _SEEN[board.is_on]
            step = self._actuators[name].step(is_wanted_on, now_s, seen)
            if not step.writes or board.is_silent:
                break
            for write in step.writes:
                board.set(write.is_on, write.for_s)
        return step.state

    def _receive(self, packet: Packet) -> None:
        if node := self._node:
            self.link.send(node.receive(packet.topic, packet.payload, self._monotonic_s()))
            self._wake_when_due(node)

    def _connection_changed(self, is_connected: bool) -> None:
        if (node := self._node) and is_connected:
            self.link.send(node.connected(self._monotonic_s()))
            self._wake_when_due(node)
        elif node:
            node.disconnected()

    def _wake_when_due(self, node: Node) -> None:
        self._timer.fire_by(max(self._boot_s + node.due_s / self._rate, self._event_queue.now_s) + _TICK_S)
