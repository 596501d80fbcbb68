import re
from pathlib import Path

import pytest

from firmware_bridge.config import HardwareConfig
from firmware_bridge.hardware import Hardware
from firmware_bridge.profile import load_profile, shipped_profiles
from userfiles.errors import InputError
from userfiles.toml import read_toml

BASE = """
buses.line = { kind = "rtu", path = "/dev/ttyUSB0" }
devices.relays = { bus = "line", profile = "r421a08" }
devices.node = { bus = "line", profile = "valve-node", unit_id = 2 }
devices.pins = { chip = "/dev/gpiochip0" }
outputs.inlet = { kind = "solenoid", device = "relays", channel = 1 }
"""


def load(tmp_path, extra):
    path = tmp_path / "node.toml"
    path.write_text(BASE + extra)
    return Hardware(read_toml(path, HardwareConfig), path)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ('buses.x = { kind = "tcp" }', 'needs "host"'),
        ('buses.x = { kind = "tcp", host = "h", baud = 2400 }', '"baud" does not apply'),
        ('buses.x = { kind = "rtu", path = "/dev/ttyUSB0" }', "ttyUSB0 is used twice"),
        ('devices.x = { profile = "qdy30a" }', "reached in one way"),
        ('devices.x = { bus = "lin", profile = "qdy30a" }', 'Did you mean "line"'),
        ('devices.x = { bus = "line", profile = "qdy30a" }', "unit id 1 .* is used twice"),
        ('devices.x = { bus = "line", profile = "qdy30", unit_id = 3 }', 'Did you mean "qdy30a"'),
        ('devices.x = { bus = "line", profile = "gone.toml", unit_id = 3 }', "no such file"),
        ('devices.x = { bus = "line", profile = "a02yyuw", unit_id = 3 }', "does not speak Modbus"),
        ('devices.x = { path = "/dev/serial0", profile = "qdy30a" }', "speaks Modbus"),
        ('sensors.x = { device = "node", quantity = "uptime" }', 'Did you mean "uptime_s"'),
        ('sensors.x = { device = "pins", quantity = "level_m" }', "measures something"),
        ('sensors.x = { device = "node", quantity = "uptime_s", scale = nan }', "scale"),
        ('switches.x = { device = "relays", channel = 1 }', "has no inputs"),
        ('outputs.x = { kind = "pump", device = "relays", channel = 1 }', "channel 1 .* is used twice"),
        ('outputs.x = { kind = "pump", device = "relays", channel = 0 }', "from 1 to 8"),
        ('outputs.x = { kind = "pump", device = "relays", channel = 2, safe_state = "on" }', "must stop"),
        ('outputs.x = { kind = "pump", device = "relays", channel = 2, lease_s = 300 }', "255 s at most"),
        ('outputs.x = { kind = "pump", device = "pins", channel = 2, lease_s = 60 }', "no timer"),
        ('outputs.x = { kind = "pump", device = "pins", channel = 2, on_switch = "aux" }', "Add a table"),
        ('outputs.x = { kind = "latching", device = "relays", channel = 2 }', 'needs "close_channel"'),
        ('outputs.x = { kind = "latching", device = "relays", channel = 2, close_channel = 2 }', "used twice"),
        ('outputs.x = { kind = "motorised", device = "relays", channel = 2 }', 'needs "travel_s"'),
        ('outputs.x = { kind = "solenoid", device = "relays", channel = 2, lease_s = 9, invert = true }', "safe state"),
    ],
)
def test_a_wrong_table_is_explained(tmp_path, extra, message):
    with pytest.raises(InputError, match=rf"\.toml.*{message}"):
        load(tmp_path, extra)


def test_a_lease_comes_with_a_profile_that_enables_it_and_with_no_other(tmp_path):
    node = load(tmp_path, 'outputs.far = { kind = "solenoid", device = "node", channel = 1 }')
    assert {name: output.lease_s for name, output in node.outputs.items()} == {"inlet": None, "far": 60}


def test_the_manuals_examples_load_and_it_lists_every_profile(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "devices.md").read_text(encoding="utf-8")
    for name, text in zip(("node.toml", "mine.toml"), re.findall(r"```toml\n(.*?)```", page, re.DOTALL), strict=True):
        (tmp_path / name).write_text(text)
    assert list(Hardware(read_toml(tmp_path / "node.toml", HardwareConfig)).outputs) == ["inlet"]
    assert list(load_profile("mine.toml", tmp_path).quantities) == ["flow_lps"]
    assert [name for name in shipped_profiles() if f"`{name}`" not in page] == []
