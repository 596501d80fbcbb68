import random

from agent.protocol.wire import Packet
from benchmarks.fault_injection import Interference
from tankwise.twin.virtual.broker import Broker, VirtualConnection
from tankwise.twin.virtual.events import EventQueue
from tankwise.twin.water.model import WaterModel
from tests.twin.schemes import PUMPED, START, two_tanks

WILL = Packet("up", b"gone", retain=True)


class Pair:
    def __init__(self):
        self.event_queue = EventQueue(WaterModel(two_tanks(), PUMPED, {"A": 5, "B": 5}, START))
        self.broker, self.received, self.connections = Broker(self.event_queue, random.Random(0)), [], []
        self.node = VirtualConnection(self.broker, lambda topic: False, self.received.append, self.connections.append)
        self.service = VirtualConnection(
            self.broker, lambda topic: True, self.received.append, lambda is_connected: None
        )
        self.node.open(WILL)
        self.service.open()
        self.wait(1)

    def wait(self, seconds):
        self.event_queue.run_until(self.event_queue.now_s + seconds)


def test_interference_loses_repeats_and_reorders():
    pair = Pair()
    pair.node.interference = Interference(loss=0.2, repeat=0.2, late=0.5, longest_delay_s=100)
    pair.node.send(Packet("up", bytes([number])) for number in range(100))
    pair.wait(101)
    numbers = [packet.payload[0] for packet in pair.received]
    assert 60 < len(set(numbers)) < 100
    assert len(numbers) > len(set(numbers))
    assert numbers != sorted(numbers)


def test_a_cut_link_swallows_traffic_before_either_end_notices():
    pair = Pair()
    pair.node.cut(True)
    pair.node.send([Packet("up", b"lost")])
    pair.wait(100)
    assert (pair.received, pair.connections) == ([], [True])
    pair.wait(200)
    assert (pair.received, pair.connections) == ([WILL], [True, False])
    pair.node.cut(False)
    pair.wait(30)
    assert pair.connections == [True, False, True]


def test_retained_packets_reach_a_late_client_unless_the_broker_has_crashed():
    pair = Pair()
    pair.service.close()
    pair.node.send([Packet("up", b"status", retain=True), Packet("other", b"passing")])
    pair.wait(1)
    pair.service.open()
    pair.wait(1)
    assert [packet.payload for packet in pair.received] == [b"status"]
    pair.broker.crash(True)
    pair.broker.crash(False)
    pair.wait(30)
    assert (len(pair.received), pair.connections) == (1, [True, False, True])
