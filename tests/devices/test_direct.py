"""Devices wired straight to the Pi: GPIO lines and the UART sensor."""

import asyncio
import os

import pytest

from firmware_bridge.actuators import Fault, OutputState
from firmware_bridge.config import HardwareConfig
from firmware_bridge.drivers import stream_frames
from firmware_bridge.errors import DeviceError
from firmware_bridge.hardware import Hardware
from tests.devices.rig import pty

gpiod = pytest.importorskip("gpiod")


class Chip:
    """Stands in for the kernel behind gpiod, and records each line's electrical level from its claim on."""

    def __init__(self):
        self.levels, self.settings = {}, {}

    def request_lines(self, path, config, consumer):
        for line, settings in config.items():
            assert line not in self.settings, "claimed twice"
            self.settings[line] = settings
            if settings.direction is gpiod.line.Direction.OUTPUT:
                self.set_value(line, settings.output_value)
            else:
                self.levels[line] = [settings.bias is gpiod.line.Bias.PULL_UP]
        return self

    def set_value(self, line, value):
        self.levels.setdefault(line, []).append(bool(value.value) != self.settings[line].active_low)

    def get_value(self, line):
        return gpiod.line.Value(int(self.levels[line][-1] != self.settings[line].active_low))

    def release(self):
        pass


@pytest.fixture
def chip(monkeypatch):
    chip = Chip()
    monkeypatch.setattr(gpiod, "request_lines", chip.request_lines)
    return chip


def pins(path="/dev/gpiochip0", safe_state="off", **device):
    return Hardware(
        HardwareConfig(
            devices={"pins": {"chip": path} | device},
            switches={"float": {"device": "pins", "channel": 27}},
            outputs={"inlet": {"kind": "solenoid", "device": "pins", "channel": 17, "safe_state": safe_state}},
        )
    )


@pytest.mark.parametrize("active_low", [True, False])
async def test_the_active_level_never_appears_until_it_is_asked_for(chip, active_low):
    async with pins(active_low=active_low) as node:
        await node.make_safe()
        assert chip.levels[17] == [active_low]
        assert await node.drive("inlet", True) == OutputState(True)
        assert chip.levels[17] == [active_low, not active_low]


async def test_a_line_is_claimed_in_its_safe_state(chip):
    async with pins(safe_state="on") as node:
        await node.make_safe()
    assert chip.levels[17] == [True]


@pytest.mark.parametrize(("pull", "closed_level"), [("up", False), ("down", True)])
async def test_a_contact_closes_against_its_pull(chip, pull, closed_level):
    async with pins(pull=pull) as node:
        assert not await node.read_switch("float")
        chip.levels[27].append(closed_level)
        assert await node.read_switch("float")


async def test_a_missing_chip_is_a_fault_and_not_a_crash(tmp_path):
    async with pins(str(tmp_path / "gpiochip9")) as node:
        assert (await node.drive("inlet", False)).fault is Fault.UNREACHABLE
        with pytest.raises(DeviceError, match=r"line 27 of .*gpiochip9"):
            await node.read_switch("float")


def test_stream_frames_resynchronise_on_the_checksum():
    data = bytes.fromhex("FF 00 FF 01 FF FF FF 07 A1 A6 FF 07 A1 A7 FF 07")
    assert stream_frames(data, header_in_sum=True) == [b"\x01\xff", b"\x07\xa1"]


async def read_stream(profile, frame):
    with pty() as (far, path):
        sensors = {"gap": {"device": "sonar", "quantity": "distance_m"}}
        node = Hardware(HardwareConfig(devices={"sonar": {"path": path, "profile": profile}}, sensors=sensors))
        os.write(far, bytes.fromhex("FF 01 00 00"))  # stale: sent before the reading was asked for
        await asyncio.sleep(0.05)
        reading = asyncio.ensure_future(node.read("gap"))
        while not reading.done():
            os.write(far, bytes.fromhex(frame))
            await asyncio.sleep(0.01)
        return reading.result()


@pytest.mark.parametrize(
    ("profile", "frame"), [("a02yyuw", "FF 07 A1 A7"), ("jsn-sr04t", "FF 07 A1 A7"), ("aj-sr04m", "FF 07 A1 A8")]
)
async def test_a_uart_sensor_gives_a_fresh_distance(profile, frame):
    assert await read_stream(profile, frame) == pytest.approx(1.953)


@pytest.mark.parametrize(("frame", "message"), [("FF 00 1E 1D", "outside its range"), ("FF 07 A1 A8", "good checksum")])
async def test_a_uart_sensor_that_is_blind_or_of_another_make_gives_no_reading(frame, message):
    with pytest.raises(DeviceError, match=message):
        await read_stream("a02yyuw", frame)
