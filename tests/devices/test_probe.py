import asyncio
import math
import signal
import sys
import termios

import pytest

from agent.config import load_node
from agent.lock import sole_use_of
from agent.runner import node_folder
from firmware_bridge.diagnosis import explain_silence
from firmware_bridge.profile import load_profile
from firmware_bridge.simulated import SimulatedDevice
from firmware_bridge.trial import Trial
from tankwise.cli import main
from tests.devices.rig import Clock, hardware, served
from userfiles.toml import toml_string

NODE = """
scheme = "s"
node = "n"
planner_keys = ["AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA="]
broker.host = "localhost"
tanks.T1 = { valve = "inlet", level = "level", float_switch = "float", capacity_m3 = 10, depth_m = 2 }
pumps.P1 = { output = "pump", flow = "flow", min_flow_lps = 1 }
devices.relays = { bus = "line", profile = "waveshare-relay" }
devices.probe = { bus = "line", profile = "qdy30a", unit_id = 2 }
devices.meter = { bus = "line", profile = "tuf-2000m", unit_id = 3 }
sensors.level = { device = "probe", quantity = "level_m" }
sensors.flow = { device = "meter", quantity = "flow_lps" }
switches.float = { device = "relays", channel = 1 }
outputs.inlet = { kind = "solenoid", device = "relays", channel = 1 }
outputs.pump = { kind = "pump", device = "relays", channel = 2, lease_s = 60 }
[buses.line]
timeout_s = 5
"""


class Site:
    def __init__(self, path):
        self.path, self.clock, self.changes, self.said = path, Clock(), [], []
        self.relays = SimulatedDevice("waveshare-relay", self.clock)
        self.relays.on_change = lambda channel, is_on: self.changes.append((channel, is_on))
        self.units = {1: self.relays, 2: SimulatedDevice("qdy30a"), 3: SimulatedDevice("tuf-2000m")}
        self.units[2].set("level_m", 1.25)
        self.units[3].set("sound_speed_m_per_s", 1482.3)

    def edit(self, old, new):
        self.path.write_text(self.path.read_text().replace(old, new))

    async def probe(self, *options):
        return await asyncio.to_thread(main, ["probe", str(self.path), *options])

    async def start(self, *options):
        command = [sys.executable, "-m", "tankwise", "probe", self.path, *options]
        return await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)

    def trial(self):
        return Trial(load_node(self.path), self.path, self.said.append, self.clock, self.clock.sleep)


@pytest.fixture
async def site(tmp_path):
    site = Site(tmp_path / "node.toml")
    async with served(site.units) as bus:
        site.path.write_text(NODE + "\n".join(f"{key} = {toml_string(value)}" for key, value in bus.items()))
        yield site


async def test_it_shows_readings_and_switches_nothing(site, capsys):
    site.relays.set_relay(2, True)
    assert await site.probe() == 0
    assert capsys.readouterr().out.splitlines() == [
        "sensor  level  level_m = 1.25  [Depth of water: 1.25 m]  (unit_code 0, decimal_places 0, range_top_counts 0)",
        "sensor  flow   flow_lps = 0  [Flow rate: 0 L/s]",
        "switch  float  false (contact open)",
        "output  inlet  relay 1 off",
        "output  pump   relay 2 on",
    ]
    assert site.changes == [(2, True)]


async def test_a_wrong_word_order_is_found_even_with_no_flow(site, capsys):
    site.edit("unit_id = 3", 'unit_id = 3, word_order = "high-first"')
    assert await site.probe() == 1
    assert 'but 1482 with its words swapped. Set word_order = "low-first"' in capsys.readouterr().out


async def test_a_wrong_profile_is_explained(site, capsys):
    site.units[2] = SimulatedDevice("sdm120")
    assert await site.probe() == 1
    assert "probe: Unit 2 answers, but not as a QDY30A level probe" in capsys.readouterr().out


async def explain(bus, unit_id, profile="qdy30a", expected="", timeouts_s=(0.02, 0.1, 0.3)):
    """Quick on an idle machine; on a loaded one, longer timeouts are tried."""
    for timeout_s in timeouts_s:
        config = hardware(bus, {"it": (profile, unit_id)}, timeout_s=timeout_s).config
        if expected in (advice := await explain_silence(config, "it", load_profile(profile))):
            break
    assert expected in advice


async def test_a_wrong_unit_id_is_found():
    async with served({5: SimulatedDevice("qdy30a")}, "rtu") as bus:
        await explain(bus, 2, expected="answers with unit_id = 5 in [devices.it]. Set that")


@pytest.mark.parametrize(("unit_id", "also"), [(1, "."), (4, " and unit_id = 1 in [devices.it].")])
async def test_a_wrong_baud_rate_is_found(unit_id, also):
    def only_at_2400(master, data):
        return data if termios.tcgetattr(master)[4] == termios.B2400 else b""

    async with served({1: SimulatedDevice("sdm120")}, "rtu", garble=only_at_2400) as bus:
        await explain(bus, unit_id, "sdm120", f"answers with baud = 2400 in [buses.bus]{also}")


async def test_a_gateway_that_speaks_rtu_frames_is_found():
    async with served({1: SimulatedDevice("qdy30a")}, "rtu-over-tcp") as bus:
        await explain(bus | {"kind": "tcp"}, 1, expected='kind = "rtu-over-tcp" in [buses.bus]')


async def test_a_device_that_never_answers_gets_its_profiles_hint():
    async with served({}) as bus:
        await explain(bus, 1, "tuf-2000m", "--scan tries every unit id. It ships in Modbus ASCII")


async def test_a_trial_proves_the_lease_and_ends_safe(site):
    assert await site.trial().run("pump", 5, {})
    assert site.changes == [(2, True), (2, False)]
    assert site.said[1:] == [
        "pump: the lease held while it was renewed, and dropped the relay when it was not",
        "pump: safe, off",
    ]


@pytest.mark.parametrize(("flaw", "message"), [("no renewal", "although its lease"), ("no timer", "protects nothing")])
async def test_a_trial_exposes_a_board_whose_timer_is_no_lease(site, flaw, message):
    set_relay = site.relays.set_relay

    def flawed(channel, is_on, for_s=math.inf):
        if flaw == "no timer":
            set_relay(channel, is_on)
        elif not (is_on and site.relays.relay(channel)):
            set_relay(channel, is_on, for_s)

    site.relays.set_relay = flawed
    assert not await site.trial().run("pump", 5, {})
    assert message in site.said[1]
    assert site.changes == [(2, True), (2, False)]


async def test_a_trial_leaves_no_motor_driven(site):
    site.edit('"solenoid"', '"motorised", close_channel = 3, travel_s = 2')
    assert await site.trial().run("inlet", 1, {})
    assert site.changes == [(1, True), (1, False), (3, True), (3, False)]


async def test_an_interruption_does_not_cut_the_way_back_short(site):
    site.edit('"solenoid"', '"motorised", close_channel = 3, travel_s = 2')
    trial = asyncio.create_task(site.trial().run("inlet", 1, {}))
    site.relays.on_change = lambda channel, is_on: site.changes.append((channel, is_on)) or trial.cancel()
    with pytest.raises(asyncio.CancelledError):
        await trial
    assert site.changes == [(1, True), (1, False), (3, True), (3, False)]


async def test_an_output_that_cannot_be_made_safe_is_reported(site):
    site.relays.set_relay(2, True)
    site.relays.writes_to_ignore = math.inf
    assert not await site.trial().make_safe()
    assert site.said[0].startswith("pump: NOT SAFE: the relay ignores writes")


async def test_a_test_needs_consent_and_a_real_name(site, capsys):
    assert [await site.probe("--test", "pump"), await site.probe("--test", "inlt", "--yes")] == [2, 2]
    assert ("add --yes" in (errors := capsys.readouterr().err)) and 'Did you mean "inlet"' in errors
    assert site.changes == []


async def test_it_keeps_out_of_a_running_agents_way(site, capsys):
    with sole_use_of(node_folder(load_node(site.path), site.path), site.path):
        assert await site.probe("--test", "inlet", "--yes") == 2
    assert "an agent is already running" in capsys.readouterr().err
    assert site.changes == []


async def test_a_valve_is_not_tested_into_a_full_tank(site):
    site.relays.set_input(1, True)
    output, _ = await (process := await site.start("--test", "inlet", "--yes")).communicate()
    assert (process.returncode, site.changes) == (1, [])
    assert b'"float" forbids it' in output


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGHUP])
async def test_an_interrupted_test_returns_the_output_to_its_safe_state(site, how):
    process = await site.start("--test", "inlet", "--yes", "--seconds", "30")
    assert (await process.stdout.readline()).startswith(b"inlet: on")
    process.send_signal(how)
    await process.communicate()
    assert (process.returncode, site.changes) == (130, [(1, True), (1, False)])


async def test_safe_stops_everything(site):
    for channel in (1, 2):
        site.relays.set_relay(channel, True)
    assert await site.probe("--safe") == 0
    assert site.changes[2:] == [(2, False), (1, False)]


def test_profiles_are_listed_as_untried(capsys):
    assert main(["probe", "--profiles"]) == 0
    assert "qdy30a           QDY30A level probe (not yet tried on hardware)" in capsys.readouterr().out
