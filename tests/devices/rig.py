"""Small rigs that the driver tests share."""

import asyncio
import contextlib
import os
import tty

from firmware_bridge.config import HardwareConfig
from firmware_bridge.hardware import Hardware
from firmware_bridge.simulated import SimulatedBus

KINDS = ["tcp", "rtu-over-tcp", "rtu"]


class Clock:
    def __init__(self):
        self.now_s = 0.0

    def __call__(self):
        return self.now_s

    async def sleep(self, seconds):
        self.now_s += seconds


@contextlib.contextmanager
def pty():
    """The far end's descriptor, and the path of the port."""
    far, near = os.openpty()
    tty.setraw(near)
    try:
        yield far, os.ttyname(near)
    finally:
        os.close(far)
        os.close(near)


@contextlib.contextmanager
def on_readable(descriptor, handle):
    loop = asyncio.get_running_loop()
    loop.add_reader(descriptor, lambda: handle(os.read(descriptor, 1024)))
    try:
        yield
    finally:
        loop.remove_reader(descriptor)


@contextlib.asynccontextmanager
async def served(devices, kind="tcp", echo=False, garble=lambda master, data: data):
    """Yields the [buses] table that reaches the devices. "rtu" runs over two bridged ptys."""
    if kind != "rtu":
        async with SimulatedBus(devices, kind) as bus:
            yield {"kind": kind, "host": "127.0.0.1", "port": bus.port}
        return
    with pty() as (master, master_path), pty() as (slave, slave_path):

        def forward(data):
            if echo:
                os.write(master, data)
            os.write(slave, garble(master, data))

        with on_readable(master, forward), on_readable(slave, lambda data: os.write(master, data)):
            async with SimulatedBus(devices, kind, path=slave_path):
                yield {"kind": kind, "path": master_path}


def hardware(bus, devices, clock=None, timeout_s=5, **tables):
    """`devices` maps a name to its profile and unit id. The long timeout is for tests that expect a reply."""
    clock = clock or Clock()
    config = {
        "buses": {"bus": bus | {"timeout_s": timeout_s}},
        "devices": {name: {"bus": "bus", "profile": of, "unit_id": unit} for name, (of, unit) in devices.items()},
    }
    return Hardware(HardwareConfig.model_validate(config | tables), clock=clock, sleep=clock.sleep)
