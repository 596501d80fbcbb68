"""An MQTT broker in virtual time, and connections to it that can fail as a mobile link does."""

import random
from collections.abc import Callable, Iterable
from functools import partial

from agent.protocol.wire import Packet
from tankwise.twin.virtual.events import EventQueue

_DELAY_S = 0.25
_SILENCE_NOTICED_S = 225.0  # one and a half keepalives
_LONGEST_RECONNECT_S = 20.0


class Broker:
    def __init__(self, event_queue: EventQueue, numbers: random.Random) -> None:
        self.event_queue, self.numbers = event_queue, numbers
        self.connections: list[VirtualConnection] = []
        self.retained: dict[str, Packet] = {}

    def publish(self, packet: Packet) -> None:
        if packet.retain:
            self.retained[packet.topic] = packet
        for connection in self.connections:
            if connection.wants(packet.topic):
                connection.deliver(packet)

    def crash(self, is_down: bool) -> None:
        """It forgets all that was retained, and sends no wills."""
        self.retained.clear()
        for connection in self.connections:
            connection.cut(is_down)
            if is_down:
                connection.drop(with_will=False)


class VirtualConnection:
    """One client's connection. `wants` is its subscription: it says which topics are delivered."""

    def __init__(
        self,
        broker: Broker,
        wants: Callable[[str], bool],
        on_packet: Callable[[Packet], None],
        on_connection: Callable[[bool], None],
    ) -> None:
        self.wants = wants
        self.interference: Callable[[random.Random], list[float]] | None = None
        """Gives the extra delay of each copy of a packet that gets through: none is a loss, and two a repeat."""
        self._broker, self._event_queue, self._numbers = broker, broker.event_queue, broker.numbers
        self._on_packet, self._on_connection = on_packet, on_connection
        self._will: Packet | None = None
        self._is_wanted = self._is_connected = False
        self._cuts = 0
        self._cut_s = 0.0
        broker.connections.append(self)

    def open(self, will: Packet | None = None) -> None:
        self._is_wanted, self._will = True, will
        self._event_queue.after(_DELAY_S, self._connect)

    def close(self) -> None:
        """The client has died."""
        self._is_wanted = False
        self.drop(with_will=True)

    def cut(self, is_cut: bool) -> None:
        """Traffic vanishes, and for a while neither end knows. Cuts may overlap."""
        self._cuts += 1 if is_cut else -1
        if is_cut and self._cuts == 1:
            self._cut_s = self._event_queue.now_s
            self._event_queue.after(_SILENCE_NOTICED_S, partial(self._notice_silence, self._cut_s))
        elif not self._cuts:
            self._event_queue.after(self._numbers.uniform(1, _LONGEST_RECONNECT_S), self._connect)

    def drop(self, with_will: bool) -> None:
        if self._is_connected:
            self._is_connected = False
            self._on_connection(False)
            if with_will and self._will:
                self._broker.publish(self._will)

    def send(self, packets: Iterable[Packet]) -> None:
        for packet in packets:
            self._carry(packet, self._broker.publish)

    def deliver(self, packet: Packet) -> None:
        self._carry(packet, self._arrive)

    def _carry(self, packet: Packet, arrive: Callable[[Packet], None]) -> None:
        if self._is_connected and not self._cuts:
            for delay_s in self.interference(self._numbers) if self.interference else [0.0]:
                self._event_queue.after(_DELAY_S + delay_s, partial(arrive, packet))

    def _arrive(self, packet: Packet) -> None:
        if self._is_connected:
            self._on_packet(packet)

    def _connect(self) -> None:
        if self._is_wanted and not self._is_connected and not self._cuts:
            self._is_connected = True
            self._on_connection(True)
            for packet in list(self._broker.retained.values()):
                if self.wants(packet.topic):
                    self.deliver(packet)

    def _notice_silence(self, cut_s: float) -> None:
        if self._cuts and cut_s == self._cut_s:
            self.drop(with_will=True)
