"""The install guide's path: enrol, start the broker, the service and a node, and see the first plan arrive."""

import asyncio
import contextlib
import subprocess
import sys

from agent.protocol.topics import Channel
from agent.protocol.wire import decode_uplink
from firmware_bridge.simulated import SimulatedBus, SimulatedDevice
from tests.deploy.site import Cloud


@contextlib.contextmanager
def running(*words):
    process = subprocess.Popen([sys.executable, "-m", "tankwise", *words])
    try:
        yield
    finally:
        process.terminate()
        process.wait()


async def test_an_enrolled_node_takes_its_first_plan_and_then_a_rotated_key(tmp_path):
    cloud = Cloud(tmp_path, ["T1"], pumps=[])
    (tmp_path / "states.csv").write_text("on,T1_lps\nT1,2\n")
    (cloud.data / "service.toml").write_text("[planning]\neffort = 0.02\ndebounce_s = 1\nresend_s = 1\n")
    probe = SimulatedDevice("qdy30a")
    probe.set("level_m", 2)
    async with SimulatedBus({1: SimulatedDevice("waveshare-relay"), 2: probe}) as bus:
        node_file = cloud.bundle("T1") / "node.toml"
        before, _, after = node_file.read_text().partition('kind = "rtu"')
        wiring = f'kind = "tcp"\nhost = "127.0.0.1"\nport = {bus.port}\n'
        node_file.write_text(before + wiring + after.partition("baud = 9600")[2])
        with cloud.running(), running("serve", cloud.scheme, "--data", cloud.data), running("agent", node_file):
            async with cloud.observer() as observer, asyncio.timeout(90):
                await observer.subscribe(cloud.topic("T1", Channel.STATUS))
                statuses = (decode_uplink(one.topic.value, one.payload)[1] async for one in observer.messages)
                await anext(status async for status in statuses if status.revision)
                assert cloud.keys("rotate") == 0
                status = await anext(status async for status in statuses if status.keys_revision)
    assert status.keys_revision == 1
