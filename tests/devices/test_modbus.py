import asyncio
import contextlib
import math
import struct
import time

import pytest
from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from firmware_bridge.actuators import Fault, OutputState
from firmware_bridge.errors import DeviceError, PortError
from firmware_bridge.simulated import SimulatedBus, SimulatedDevice
from tests.devices.rig import KINDS, Clock, hardware, served
from tests.support.system import free_port

DEVICES = {"relays": ("waveshare-relay", 1), "probe": ("qdy30a", 2)}
TABLES = {
    "sensors": {
        "level": {"device": "probe", "quantity": "level_m"},
        "code": {"device": "probe", "quantity": "unit_code"},
    },
    "switches": {"float": {"device": "relays", "channel": 3}},
    "outputs": {
        "inlet": {"kind": "solenoid", "device": "relays", "channel": 1},
        "pump": {"kind": "pump", "device": "relays", "channel": 2, "lease_s": 60},
        "latch": {"kind": "latching", "device": "relays", "channel": 5, "close_channel": 6},
    },
}


class Bench:
    def __init__(self):
        self.clock = Clock()
        self.relays, self.probe = SimulatedDevice("waveshare-relay", self.clock), SimulatedDevice("qdy30a")
        self.units = {1: self.relays, 2: self.probe}
        self.probe.set("level_m", 1.25)
        self.probe.set("unit_code", 17)
        self.changes = []
        self.relays.on_change = lambda channel, is_on: self.changes.append((channel, is_on))

    def node(self, bus, timeout_s=5):
        return hardware(bus, DEVICES, self.clock, timeout_s, **TABLES)

    async def eventually(self, read):
        """The first good answer, with the clock moved past every rest."""
        deadline_s = time.monotonic() + 60
        while True:
            self.clock.now_s += 10
            try:
                return await read()
            except DeviceError:
                assert time.monotonic() < deadline_s
                await asyncio.sleep(0.005)


@pytest.fixture
def bench():
    return Bench()


@pytest.mark.parametrize("kind", KINDS)
async def test_reads_and_switches(bench, kind):
    async with served(bench.units, kind) as bus, bench.node(bus) as node:
        bench.relays.set_input(3, True)
        answers = await asyncio.gather(node.read("level"), node.read_switch("float"), node.drive("inlet", True))
        assert answers == [1.25, True, OutputState(True)]
        assert await node.drive("inlet", False) == OutputState(False)
    assert bench.changes == [(1, True), (1, False)]


async def test_an_output_that_already_agrees_costs_one_request(bench):
    async with served(bench.units) as bus, bench.node(bus) as node:
        await node.drive("inlet", False)
    assert bench.relays.requests == 1


async def test_two_ignored_off_writes_are_retried_and_more_are_a_fault(bench):
    async with served(bench.units) as bus, bench.node(bus) as node:
        await node.drive("inlet", True)
        bench.relays.writes_to_ignore = 2
        assert await node.drive("inlet", False) == OutputState(False)
        await node.drive("inlet", True)
        bench.relays.writes_to_ignore = math.inf
        assert await node.drive("inlet", False) == OutputState(True, fault=Fault.NOT_FOLLOWING)
        bench.relays.writes_to_ignore = 0
        bench.clock.now_s += 5
        assert await node.drive("inlet", False) == OutputState(False)


async def test_the_lease_is_renewed_and_drops_the_relay_when_the_node_freezes(bench):
    async with served(bench.units) as bus, bench.node(bus) as node:
        for bench.clock.now_s in range(0, 300, 10):
            assert await node.drive("pump", True) == OutputState(True)
        assert bench.changes == [(2, True)]
        bench.clock.now_s += 60
        assert not bench.relays.relay(2)
        assert await node.drive("pump", True) == OutputState(False, fault=Fault.DROPPED_OUT)


async def test_a_latching_valve_gets_one_close_pulse_at_boot(bench):
    async with served(bench.units) as bus, bench.node(bus) as node:
        assert [await node.drive("latch", False) for _ in range(3)] == [OutputState(False)] * 3
    assert bench.changes == [(6, True), (6, False)]
    assert bench.clock.now_s == pytest.approx(0.1)


async def test_making_safe_stops_the_pump_before_it_shuts_a_valve(bench):
    async with served(bench.units) as bus, bench.node(bus) as node:
        for output in ("inlet", "pump"):
            await node.drive(output, True)
        assert set((await node.make_safe()).values()) == {OutputState(False)}
    assert bench.changes[2:4] == [(2, False), (1, False)]


@pytest.mark.parametrize("kind", KINDS)
async def test_a_device_unplugged_for_100_cycles_holds_up_no_other_and_recovers(bench, kind):
    async with served(bench.units, kind) as bus, bench.node(bus, timeout_s=0.1) as node:
        bench.probe.is_dead, waits, line = True, [], node.lines["bus"]
        ask = line.ask
        line.ask = lambda request, gap_s: waits.append(request.unit_id) or ask(request, gap_s)
        switched = 0
        for cycle in range(100):
            bench.clock.now_s = cycle / 5
            with pytest.raises(DeviceError, match="unit 2"):
                await node.read("level")
            switched += (await node.drive("inlet", cycle % 20 < 10)).fault is None
        assert waits.count(2) == 5  # after 0, 1, 3, 7 and 15 s
        assert switched > 50  # all 100, unless this machine stalls past the short timeout
        bench.probe.is_dead = False
        assert await bench.eventually(lambda: node.read("level")) == 1.25


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("delay_s", [0.06, 0.12, 0.17])
async def test_a_late_reply_is_never_credited_to_another_register(bench, kind, delay_s):
    async with served(bench.units, kind) as bus, bench.node(bus, timeout_s=0.05) as node:
        bench.probe.reply_delay_s = delay_s
        with pytest.raises(DeviceError):
            await node.read("level")
        bench.probe.reply_delay_s = 0.03  # slow enough for the late reply to get in first
        assert await bench.eventually(lambda: node.read("code")) == 17
        assert await bench.eventually(lambda: node.read("level")) == 1.25


async def test_a_unit_that_owes_several_replies_is_heard_out_before_it_is_trusted(bench):
    async def stalling_probe(reader, writer):
        """It keeps its first three requests, and then works through everything at its own pace."""
        held = [await reader.readexactly(8) for _ in range(3)]
        with contextlib.suppress(asyncio.IncompleteReadError), contextlib.closing(writer):
            while True:
                request = held.pop(0) if held else await reader.readexactly(8)
                await asyncio.sleep(0.07)
                pdu = b"\x03" + bench.probe.answer(3, *struct.unpack(">HH", request[2:6]))
                writer.write(FramerRTU(DecodePDU(is_server=True)).encode(pdu, 2, 0))

    async with await asyncio.start_server(stalling_probe, "127.0.0.1", 0) as server:
        bus = {"kind": "rtu-over-tcp", "host": "127.0.0.1", "port": server.sockets[0].getsockname()[1]}
        async with bench.node(bus, timeout_s=0.1) as node:
            with pytest.raises(DeviceError):
                await node.read("level")
            assert await bench.eventually(lambda: node.read("code")) == 17


async def test_an_adapter_that_echoes_works_and_its_echo_is_not_success(bench):
    async with served(bench.units, "rtu", echo=True) as bus, bench.node(bus) as node:
        assert await node.read("level") == 1.25
        assert node.lines["bus"].echoes
        assert await node.drive("inlet", True) == OutputState(True)
    async with served(bench.units, "rtu", echo=True) as bus, bench.node(bus, timeout_s=0.05) as node:
        bench.relays.is_dead = True
        assert await node.drive("inlet", False) == OutputState(None, fault=Fault.UNREACHABLE)


async def test_a_gateway_that_is_away_at_boot_and_restarts_later_is_found_again(bench):
    port = free_port()
    async with bench.node({"kind": "tcp", "host": "127.0.0.1", "port": port}) as node:
        with pytest.raises(PortError, match=f"cannot open 127.0.0.1:{port}: connection refused"):
            await node.read("level")
        for _ in range(2):
            async with SimulatedBus(bench.units, port=port):
                assert await bench.eventually(lambda: node.read("level")) == 1.25


async def test_a_missing_or_busy_serial_port_is_explained(bench, tmp_path):
    with pytest.raises(PortError, match="Is the adapter plugged in"):
        await bench.node({"kind": "rtu", "path": str(tmp_path / "ttyUSB0")}).read("level")
    async with served(bench.units, "rtu") as bus, bench.node(bus) as agent, bench.node(bus) as second:
        await agent.read("level")
        with pytest.raises(PortError, match="Stop the agent first"):
            await second.read("level")
