"""Schemes with no hardware, through the commands."""

import json
import random

import pytest

from agent.config import load_node
from agent.node import Inputs, Node
from agent.storage import MemoryStorage
from tankwise.cli import main
from tankwise.commands import serve
from tankwise.twin.virtual.operator import Habits
from tests.twin.test_simulate import SCHEME, STATES

EAST, WEST = "<b>/+", "ಕೆರೆ"


@pytest.fixture
def scheme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = SCHEME
    for device, control in (("P", "hand"), (EAST, "hand"), (WEST, "float")):
        text = text.replace(f'id = "{device}"\n', f'id = "{device}"\ncontrol = "{control}"\n')
    (tmp_path / "states.csv").write_text(STATES, "utf-8")
    (tmp_path / "scheme.toml").write_text(text, "utf-8")
    return "scheme.toml"


def test_an_operator_and_a_ball_valve_supply_a_scheme_with_no_node(scheme, tmp_path):
    (tmp_path / "events.toml").write_text(f'[equipment]\nlevel = "eye"\nlevels = {{ "{EAST}" = "radio" }}\n', "utf-8")
    assert not main(
        ["simulate", scheme, *["--days", "1", "--effort", "0.002", "--events", "events.toml", "--json", "out.json"]]
    )
    figures = json.loads((tmp_path / "out.json").read_text("utf-8"))
    assert figures["turns"] >= 2 and figures["pumped_m3"] > 0.5 * figures["demand_m3"]
    assert figures["unserved_m3"] == figures["tanks"][WEST]["overflow_m3"] == 0
    assert figures["deadhead_s"] <= Habits().latest_s
    assert not {one["code"] for one in figures["alarms"]} & {"node_silent", "no_contact", "sensor_fault"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[equipment]\nlevels = { P = "eye" }', '"P" is not a hand, float or radio tank'),
        ('[equipment]\nlevel = "guess"', "radio"),
        ('[[events]]\nkind = "link_down"\ndevice = "P"', '"P" has no node'),
    ],
)
def test_what_such_a_scheme_lacks_cannot_be_played(scheme, tmp_path, capsys, text, words):
    (tmp_path / "events.toml").write_text(text)
    assert main(["simulate", scheme, "--events", "events.toml"]) == 2
    assert words in capsys.readouterr().err


def test_it_is_served_with_no_broker_until_a_node_is_enrolled_to_measure(scheme, tmp_path, monkeypatch, capsys):
    brokers = []

    async def served(installation, broker, *_):
        brokers.append((broker, [node.id for site in installation.engine.sites.values() for node in site.nodes]))
        installation.engine.database.close()

    monkeypatch.setattr(serve, "_serve", served)
    monkeypatch.setattr(serve, "start_log", lambda: None)
    assert not main(["serve", scheme])
    assert not main(["enroll", scheme, "--host", "localhost"]) and not (tmp_path / "bundles").exists()
    assert not main(["enroll", scheme, "house", "--devices", "P", WEST])
    assert not main(["serve", scheme])
    assert brokers[0] == (None, []) and brokers[1][0] and brokers[1][1] == ["house"]
    [draft] = tmp_path.glob("bundles/*/house/node.toml")
    config = load_node(draft)
    assert not config.outputs and config.pumps["P"].flow and config.tanks[WEST].level
    node = Node(config, MemoryStorage(), 0.0, 1.8e9, "boot", random.Random(0))
    assert node.decide(0.0, Inputs(dict.fromkeys(config.sensors, 2.0), {}, {}, 1.8e9, 0.5)) == {}
