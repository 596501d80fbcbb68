"""The service, the broker and an agent are killed in turn, while a fast clock runs on."""

import asyncio
import contextlib
from collections import defaultdict

from agent.config import Timing
from agent.runtime.clock import FastClock
from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from planner.service.record import RECORD
from tankwise.twin.conditions import midnight
from tankwise.twin.hardware import NodeHardware
from tankwise.twin.water.model import WaterModel
from tests.system.processes import Processes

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
HARDWARE = NodeHardware(
    Timing(poll_s=30, pump_poll_s=30, reading_every_s=120, report_every_s=120, receipt_timeout_s=600)
)
UNGUARDED = {"P": {"output": "output", "unguarded": True, "restart_delay_s": 0}}


class Rig(Processes):
    def __init__(self, folder, broker_port):
        (folder / "scheme.toml").write_text(SCHEME)
        (folder / "states.csv").write_text(STATES)
        scheme = load_scheme(folder / "scheme.toml")
        water = WaterModel(scheme, load_flows(scheme), {"A": 700, "B": 700}, midnight(scheme))
        super().__init__(folder, broker_port, water, SERVICE)
        self.clock = FastClock(water.start_s, SPEED)
        self.environment, self.switchings = self.clock.environment(), []

    def switch(self, device, is_on):
        self.water.advance_to(self.clock.utc_s())
        self.water.switch(device, is_on)
        self.switchings.append((self.water.time_s, device, is_on))

    async def until(self, condition, what):
        def is_met():
            self.water.advance_to(self.clock.utc_s())
            return condition()

        await super().until(is_met, what)

    async def until_switched(self, devices=DEVICES):
        """Until each device has been seen to go both on and off."""
        start, wanted = len(self.switchings), {(device, is_on) for device in devices for is_on in (True, False)}
        await self.until(lambda: wanted <= {row[1:] for row in self.switchings[start:]}, f"{devices} to switch")

    async def until_all_report(self):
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
        await rig.start_all(stack, HARDWARE, P={"pumps": UNGUARDED})
        await rig.until(lambda: rig.query("SELECT 1 FROM events WHERE code = 'done'"), "the first rollout")
        await rig.until_all_report()
        rolled_out = len(rig.switchings)

        rig.kill("service")
        await rig.until_switched()
        rig.start("service")
        await rig.until_all_report()

        mosquitto.kill()
        broker_killed_s = rig.clock.utc_s()
        await rig.until_switched()

        # With the broker still down, so that its plan and its unsent readings can only come from its disk.
        rig.kill("A")
        agent_killed_s = rig.clock.utc_s()
        rig.start("A")
        await rig.until_switched(["A"])
        await asyncio.to_thread(mosquitto.start)
        await rig.until_all_report()

        unsent = (
            f"SELECT 1 FROM readings WHERE node = 'A' AND time_s BETWEEN {broker_killed_s} + 1 AND {agent_killed_s}"
        )
        await rig.until(lambda: rig.query(unsent) and rig.is_stored_once(), "every record to be stored once")

    assert sorted(node for node, _ in rig.records()) == ["A", "A", "B", "P"]
    [(body,)] = rig.query("SELECT body FROM plans")
    tracks = RECORD.validate_json(body).on_times
    # A busy machine may make a switching late, but each is towards what the plan has just asked for.
    for time_s, device, is_on in rig.switchings[rolled_out:]:
        wanted = tracks[device] if is_on else ~tracks[device]
        assert wanted.within(int(time_s) - BAND_S // 2, int(time_s) + 2), (time_s, device, is_on)
    assert rig.water.totals().overflow_m3 == 0
