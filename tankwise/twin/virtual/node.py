"""The real node and its real actuator, on simulated hardware in virtual time."""

import math
import random
from collections.abc import Callable

from agent.config import NodeConfig
from agent.node import Inputs, Node
from agent.protocol.signing import Verify
from agent.protocol.uplink import Event, Reading
from agent.protocol.wire import Packet
from agent.storage import MemoryStorage
from firmware_bridge.actuators import MAX_STEPS, Feedback, OutputState, make_actuator
from tankwise.twin.instruments import instruments_at, wired
from tankwise.twin.virtual.broker import Broker, VirtualConnection
from tankwise.twin.virtual.events import EventQueue, Timer
from tankwise.twin.virtual.polling import IdlePolls
from tankwise.twin.water.model import Sensors, WaterModel

_NTP_ERROR_S = 0.5
_TICK_S = 1e-3  # Unix times lose their last digits, which must not wake a node just before it is due


class RelayBoard:
    def __init__(
        self, event_queue: EventQueue, water: WaterModel, device: str, is_renewed: bool, is_inverted: bool = False
    ) -> None:
        """With `is_renewed`, a lease begins to run out only at `lose_agent`."""
        self.is_on = False
        self.is_silent = False
        """It answers nothing, though a lease still runs out."""
        self._event_queue, self._water, self._device, self._is_renewed = event_queue, water, device, is_renewed
        self._is_inverted = is_inverted
        self._lease_s = self._until_s = math.inf
        self._timer = Timer(event_queue, self._end_lease)

    def set(self, is_on: bool, for_s: float | None = None) -> None:
        self.is_on, self._lease_s, self._until_s = is_on, for_s or math.inf, math.inf
        self._water.switch(self._device, is_on != self._is_inverted)
        if not self._is_renewed:
            self.lose_agent()

    def lose_agent(self) -> None:
        self._until_s = min(self._until_s, self._event_queue.now_s + self._lease_s)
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
        sensors: Sensors,
        numbers: random.Random,
        verify: Verify,
        skips_idle_polls: bool = False,
    ) -> None:
        self.config = config
        self.instruments = instruments_at(water, sensors, config.node)
        self.storage = MemoryStorage()
        self.board = RelayBoard(broker.event_queue, water, config.node, skips_idle_polls)
        self._outlets = {
            name: RelayBoard(broker.event_queue, water, outlet, skips_idle_polls, config.outputs[name].invert)
            for outlet, name in config.outlets.items()
        }
        """By output. Each is one more relay of the same board."""
        self._relays = [self.board, *self._outlets.values()]
        downlink = config.address.downlink.removesuffix("#")
        self.link = VirtualConnection(
            broker, lambda topic: topic.startswith(downlink), self._receive, self._connection_changed
        )
        self.has_ntp = True
        self.wall_offset_s = 0.0
        self.crystal_rate = 1.0
        """How fast its clock runs against true time. A change takes effect at the next boot."""
        self.on_record: Callable[[str, Reading | Event, bool], None] | None = None
        self._sensors, self._switches = wired(config, self.instruments)
        self._event_queue, self._numbers, self._verify = broker.event_queue, numbers, verify
        self._timer = Timer(broker.event_queue, self._cycle)
        self._node: Node | None = None
        self._boot_s, self._rate = broker.event_queue.now_s, 1.0
        self._stops = 1
        self._power_cuts, self._off_since_s = 0, 0.0
        self._behind_s: float | None = None
        """From a boot until it has a link: the time that its wall clock lost."""
        self._poll_due_s = math.inf
        self._idle = IdlePolls(config, water, self.instruments) if skips_idle_polls else None
        water.listeners.append(self._poll_if_needed)

    def start(self) -> None:
        """Starts the agent, once every `stop` has been matched."""
        self._stops -= 1
        if self._stops:
            return
        config, boot_id = self._idle.config if self._idle else self.config, str(self._boot_s)
        clocks_s = self._monotonic_s(), self._wall_s()
        self._node = node = Node(config, self.storage, *clocks_s, boot_id, self._numbers, verify=self._verify)
        node.on_record = self.on_record
        self._actuators = {name: make_actuator(output) for name, output in self.config.outputs.items()}
        self._read_back: dict[str, OutputState] = {}
        self.link.open(node.will)
        self._wake_when_due(node)

    def stop(self) -> None:
        """Kills the agent. The relay stays as it is, until its lease runs out."""
        self._stops += 1
        self._node = None
        for relay in self._relays:
            relay.lose_agent()
        self.link.close()

    def reboot(self) -> None:
        """While the agent is stopped: the monotonic clock starts again."""
        self._boot_s, self._rate = self._event_queue.now_s, self.crystal_rate

    def cut_power(self, is_cut: bool) -> None:
        """With no battery clock, its wall clock goes on from where it stopped. Cuts may overlap."""
        self._power_cuts += 1 if is_cut else -1
        if is_cut and self._power_cuts == 1:
            self._off_since_s = self._event_queue.now_s
            self.stop()
            for relay in self._relays:
                relay.set(False)
        elif not self._power_cuts:
            lost_s = 0.0 if self.config.timing.clock_has_battery else self._event_queue.now_s - self._off_since_s
            self._behind_s = (self._behind_s or 0.0) + lost_s
            self.reboot()
            self.start()

    def silence_board(self, is_silent: bool) -> None:
        for relay in self._relays:
            relay.is_silent = is_silent
            relay.lose_agent()
        if self._idle:
            self._idle.watch()
            self._poll_if_needed()

    def _monotonic_s(self) -> float:
        return (self._event_queue.now_s - self._boot_s) * self._rate

    def _wall_s(self) -> float:
        return self._event_queue.now_s + self.wall_offset_s - (self._behind_s or 0.0)

    def _cycle(self) -> None:
        if (node := self._node) is None:
            return
        now_s = self._monotonic_s()
        if now_s >= node.due_s or self._event_queue.now_s >= self._poll_due_s:
            self._poll_due_s, inputs = math.inf, self._inputs()
            for name, is_on in node.decide(now_s, inputs).items():
                self._read_back[name] = self._drive(name, is_on, now_s)
            self.link.send(node.report(now_s, inputs))
        self._wake_when_due(node)
        self._poll_if_needed()

    def _inputs(self) -> Inputs:
        if self._idle:
            self._idle.before_poll()
        sensors = {name: read() for name, read in self._sensors.items()}
        switches = {name: None if self.board.is_silent else read() for name, read in self._switches.items()}
        error_s = _NTP_ERROR_S if self.has_ntp and self._behind_s is None else None
        return Inputs(sensors, switches, self._read_back, self._wall_s(), error_s)

    def _poll_if_needed(self) -> None:
        if self._idle:
            self._poll_due_s = min(self._poll_due_s, self._event_queue.now_s + self._idle.wait_s())
            self._timer.fire_by(self._poll_due_s)

    def _drive(self, name: str, is_wanted_on: bool, now_s: float) -> OutputState:
        board, channel = self._outlets.get(name, self.board), self.config.outputs[name].channel
        for _ in range(MAX_STEPS):
            seen = Feedback(None if board.is_silent else {channel: board.is_on})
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
            self._behind_s = None
            self.link.send(node.connected(self._monotonic_s()))
            self._wake_when_due(node)
        elif node:
            node.disconnected()

    def _wake_when_due(self, node: Node) -> None:
        self._timer.fire_by(max(self._boot_s + node.due_s / self._rate, self._event_queue.now_s) + _TICK_S)
