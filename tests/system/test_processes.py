"""`tankwise serve` and `tankwise agent` as separate processes, against Mosquitto and real Modbus servers."""

import asyncio
import contextlib
import json
import os
import sqlite3
import subprocess
import sys
import time
from collections import defaultdict
from functools import partial

from agent.config import Timing
from agent.runtime.broker import BrokerSettings
from agent.runtime.clock import FastClock
from planner.enrolment.keyring import load_keyring
from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from planner.service.record import RECORD
from tankwise.twin.conditions import midnight
from tankwise.twin.demo.loopback import modbus_devices
from tankwise.twin.hardware import NodeHardware, instrument_of
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import NO_NOISE

SPEED = 300
BAND_S = 900
DEVICES = ("P", "A", "B")

# There is power in every other quarter of an hour, and the tanks start low, so the plan switches in each of them.
SUPPLY = "".join(
    f'[[supply]]\nfrom = "{hour:02}:{minute:02}"\nto = "{hour:02}:{minute + 15}"\n'
    for hour in range(24)
    for minute in (0, 30)
)
TANKS = "".join(
    f'[[tanks]]\nid = "{tank}"\ncapacity_m3 = 2000\ndaily_demand_m3 = 300\npattern = "even"\n' for tank in "AB"
)
SCHEME = f"""name = "kills"
timezone = "UTC"
objective = "cost"
[flows]
table = "states.csv"
[limits]
min_level = 0.5
[patterns]
even = [1]
[[pumps]]
id = "P"
{TANKS}{SUPPLY}"""
STATES = "on,power_kw,A_lps,B_lps\nP A B,10,10,10\n"
# A second's stall on a busy machine is five minutes here, so nothing is given up for lost and the pump has no guard.
SERVICE = "[planning]\neffort = 0.01\nlost_after_s = 86400\nack_timeout_s = 86400\nresend_s = 600\n"
KIT = NodeHardware(Timing(poll_s=30, pump_poll_s=30, reading_every_s=120, report_every_s=120, receipt_timeout_s=600))
UNGUARDED = {"P": {"output": "output", "unguarded": True, "restart_delay_s": 0}}


def toml_of(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {toml_of(item)}" for key, item in value.items()) + "}"
    return json.dumps(value)


class Rig:
    def __init__(self, folder, broker_port):
        self.folder, self.broker_port, self.processes = folder, broker_port, {}
        (folder / "data").mkdir()
        for name, text in {"scheme.toml": SCHEME, "states.csv": STATES, "data/service.toml": SERVICE}.items():
            (folder / name).write_text(text)
        scheme = load_scheme(folder / "scheme.toml")
        self.water = WaterModel(scheme, load_flows(scheme), {"A": 700, "B": 700}, midnight(scheme))
        self.clock = FastClock(self.water.start_s, SPEED)
        self.switchings = []

    async def wire(self, stack, device):
        instrument = instrument_of(self.water, Sensors(self.water, NO_NOISE), device)
        bus = await stack.enter_async_context(modbus_devices(instrument, partial(self.switch, device)))
        broker = BrokerSettings(host="127.0.0.1", port=self.broker_port, tls=False, longest_retry_s=0.5)
        key = load_keyring(self.folder / "data").current.public
        config = KIT.node_config(self.water, device, key, broker, bus.port).model_dump(
            mode="json", exclude_defaults=True
        )
        config |= {"pumps": UNGUARDED} if device == "P" else {}
        (self.folder / f"{device}.toml").write_text("".join(f"{k} = {toml_of(v)}\n" for k, v in config.items()))

    def switch(self, device, is_on):
        self.water.advance_to(self.clock.utc_s())
        self.water.switch(device, is_on)
        self.switchings.append((self.water.time_s, device, is_on))

    def start(self, name):
        serve = [
            "serve",
            "scheme.toml",
            "--data",
            "data",
            "--broker",
            f"localhost:{self.broker_port}",
            "--workers",
            "1",
        ]
        with (self.folder / f"{name}.log").open("ab") as log:
            self.processes[name] = subprocess.Popen(
                [sys.executable, "-m", "tankwise", *(serve if name == "service" else ["agent", f"{name}.toml"])],
                cwd=self.folder,
                env=os.environ | self.clock.environment(),
                stdout=log,
                stderr=log,
            )

    def kill(self, name):
        process = self.processes.pop(name)
        process.kill()
        process.wait()

    def query(self, sql):
        try:
            with contextlib.closing(sqlite3.connect(f"file:{self.folder}/data/tankwise.db?mode=rw", uri=True)) as db:
                return db.execute(sql).fetchall()
        except sqlite3.OperationalError:  # the service has yet to make it
            return []

    async def until(self, condition, what):
        deadline_s = time.monotonic() + 90
        while not condition():
            for name, process in self.processes.items():
                assert process.poll() is None, (self.folder / f"{name}.log").read_text()
            assert time.monotonic() < deadline_s, f"gave up waiting for {what}"
            await asyncio.sleep(0.05)
            self.water.advance_to(self.clock.utc_s())

    async def until_switched(self, devices=DEVICES):
        """Until each device has been seen to go both on and off."""
        start, wanted = len(self.switchings), {(device, is_on) for device in devices for is_on in (True, False)}
        await self.until(lambda: wanted <= {row[1:] for row in self.switchings[start:]}, f"{devices} to switch")

    async def until_heard(self):
        sql = f"SELECT DISTINCT node FROM readings WHERE time_s > {self.clock.utc_s()}"
        await self.until(lambda: len(self.query(sql)) == len(DEVICES), "a fresh reading from every node")

    def records(self):
        """The sequence numbers that are stored, by node and stream."""
        found = defaultdict(list)
        both = "SELECT node, stream, seq FROM readings UNION ALL SELECT node, stream, seq FROM events WHERE seq >= 0"
        for node, stream, seq in self.query(f"{both} ORDER BY seq"):
            found[node, stream].append(seq)
        return found

    def is_stored_once(self):
        return all(seqs == list(range(len(seqs))) for seqs in self.records().values())


async def test_the_plan_and_the_readings_survive_kills_of_the_service_the_broker_and_an_agent(tmp_path, mosquitto):
    rig = Rig(tmp_path, mosquitto.port)
    async with contextlib.AsyncExitStack() as stack:
        for device in DEVICES:
            await rig.wire(stack, device)
        stack.callback(lambda: [rig.kill(name) for name in list(rig.processes)])
        for name in ("service", *DEVICES):
            rig.start(name)
        await rig.until(lambda: rig.query("SELECT 1 FROM events WHERE code = 'done'"), "the first rollout")
        await rig.until_heard()
        rolled_out = len(rig.switchings)

        rig.kill("service")
        await rig.until_switched()
        rig.start("service")
        await rig.until_heard()

        mosquitto.kill()
        broker_killed_s = rig.clock.utc_s()
        await rig.until_switched()

        # With the broker still down, so that its plan and its unsent readings can only come from its disk.
        rig.kill("A")
        agent_killed_s = rig.clock.utc_s()
        rig.start("A")
        await rig.until_switched(["A"])
        await asyncio.to_thread(mosquitto.start)
        await rig.until_heard()

        unsent = (
            f"SELECT 1 FROM readings WHERE node = 'A' AND time_s BETWEEN {broker_killed_s} + 1 AND {agent_killed_s}"
        )
        await rig.until(lambda: rig.query(unsent) and rig.is_stored_once(), "every record to be stored once")

    assert sorted(node for node, _ in rig.records()) == ["A", "A", "B", "P"]
    [(body,)] = rig.query("SELECT body FROM plans")
    tracks = RECORD.validate_json(body).tracks
    # A busy machine may make a switching late, but each is towards what the plan has just asked for.
    for time_s, device, is_on in rig.switchings[rolled_out:]:
        wanted = tracks[device] if is_on else ~tracks[device]
        assert wanted.within(int(time_s) - BAND_S // 2, int(time_s) + 2), (time_s, device, is_on)
    assert rig.water.totals().overflow_m3 == 0
