"""A broker and its links in virtual time, with every way that a mobile link misbehaves."""

import random
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from agent.protocol.wire import Packet
from tankwise.twin.virtual.events import EventQueue

_DELAY_S = 0.25
_SILENCE_NOTICED_S = 225.0  # one and a half keepalives
_LONGEST_REDIAL_S = 20.0


@dataclass(frozen=True)
class Interference:
    """The chances that a packet is lost, repeated or late. Late packets are overtaken, which reorders them."""

    loss: float = 0.0
    repeat: float = 0.0
    late: float = 0.0
    longest_delay_s: float = 0.0


class Broker:
    def __init__(self, event_queue: EventQueue, numbers: random.Random) -> None:
        self.event_queue, self.numbers = event_queue, numbers
        self.links: list[VirtualConnection] = []
        self.retained: dict[str, Packet] = {}

    def publish(self, packet: Packet) -> None:
        if packet.retain:
            self.retained[packet.topic] = packet
        for link in self.links:
            if link.wants(packet.topic):
                link.deliver(packet)

    def crash(self, is_down: bool) -> None:
        """It forgets all that was retained, and sends no wills."""
        self.retained.clear()
        for link in self.links:
            link.cut(is_down)
            if is_down:
                link.drop(with_will=False)


class VirtualConnection:
    """One client's way to the broker."""

    def __init__(
        self,
        broker: Broker,
        wants: Callable[[str], bool],
        on_packet: Callable[[Packet], None],
        on_connection: Callable[[bool], None],
    ) -> None:
        self.wants = wants
        self.interference: Interference | None = None
        self._broker, self._event_queue, self._numbers = broker, broker.event_queue, broker.numbers
        self._on_packet, self._on_connection = on_packet, on_connection
        self._will: Packet | None = None
        self._is_wanted = self._is_connected = False
        self._cuts = 0
        self._cut_s = 0.0
        broker.links.append(self)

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
            self._event_queue.after(self._numbers.uniform(1, _LONGEST_REDIAL_S), self._connect)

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
        if self._cuts or not self._is_connected:
            return
        trouble, chance = self.interference, self._numbers.random
        if trouble is None:
            self._event_queue.after(_DELAY_S, partial(arrive, packet))
            return
        for _ in range(1 + (chance() < trouble.repeat)):
            if chance() >= trouble.loss:
                delay_s = _DELAY_S + (chance() ** 2 * trouble.longest_delay_s if chance() < trouble.late else 0)
                self._event_queue.after(delay_s, partial(arrive, packet))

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
