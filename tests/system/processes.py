"""`tankwise serve` and `tankwise agent` as separate processes, with real Modbus servers around simulated water."""

import asyncio
import contextlib
import json
import os
import sqlite3
import subprocess
import sys
import time
from functools import partial

from planner.enrolment.keyring import load_keyring
from tankwise.twin.demo.loopback import local_broker, modbus_devices
from tankwise.twin.hardware import instrument_of
from tankwise.twin.water.model import Sensors
from tankwise.twin.water.noise import NO_NOISE


def toml_of(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml_of(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


class Processes:
    """The service, and a node for each device that has one. Subclasses choose the clock."""

    program = ("tankwise",)

    def __init__(self, folder, broker_port, water, service_toml):
        self.folder, self.broker_port, self.water = folder, broker_port, water
        self.running, self.environment = {}, {}
        (folder / "data").mkdir()
        (folder / "data/service.toml").write_text(service_toml)

    async def start_all(self, stack, hardware, **changed_tables):
        """`changed_tables` replace tables of the node.toml of the devices that they are given for."""
        broker = local_broker(self.broker_port)
        key, sensors = load_keyring(self.folder / "data").current.public, Sensors(self.water, NO_NOISE)
        nodes = self.water.equipment.node_ids(self.water.scheme)
        for device in nodes:
            devices = modbus_devices(instrument_of(self.water, sensors, device), partial(self.switch, device))
            bus = await stack.enter_async_context(devices)
            config = hardware.node_config(self.water, device, key, broker, bus.port)
            tables = config.model_dump(mode="json", exclude_defaults=True) | changed_tables.get(device, {})
            (self.folder / f"{device}.toml").write_text("".join(f"{k} = {toml_of(v)}\n" for k, v in tables.items()))
        stack.callback(lambda: [self.kill(name) for name in list(self.running)])
        self.start("service")
        await self.until(lambda: "Connected to the broker" in self.log("service"), "the service to listen")
        for device in nodes:
            self.start(device)

    def switch(self, device, is_on):
        self.water.switch(device, is_on)

    def start(self, name):
        serve = ["serve", self.water.scheme.path, "--data", "data", "--broker", f"localhost:{self.broker_port}"]
        arguments = [*serve, "--workers", "1", "--port", "0"] if name == "service" else ["agent", f"{name}.toml"]
        with (self.folder / f"{name}.log").open("ab") as log:
            self.running[name] = subprocess.Popen(
                [sys.executable, "-m", *self.program, *arguments],
                cwd=self.folder,
                env=os.environ | self.environment,
                stdout=log,
                stderr=log,
            )

    def kill(self, name):
        process = self.running.pop(name)
        process.kill()
        process.wait()

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def query(self, sql):
        try:
            with contextlib.closing(sqlite3.connect(f"file:{self.folder}/data/tankwise.db?mode=rw", uri=True)) as db:
                return db.execute(sql).fetchall()
        except sqlite3.OperationalError:  # the service has yet to make it
            return []

    async def until(self, condition, what, timeout_s=90):
        deadline_s = time.monotonic() + timeout_s
        while not condition():
            for name, process in self.running.items():
                assert process.poll() is None, self.log(name)
            assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
            await asyncio.sleep(0.05)
