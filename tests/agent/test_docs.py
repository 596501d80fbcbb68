import re
from pathlib import Path

from agent.config import PumpConfig, TankConfig, Timing
from agent.protocol.downlink import Action, Command, Timeline
from agent.protocol.uplink import Ack, AlarmCode, Cause, EventKind, Refusal, Telemetry, Why
from agent.runtime.broker import BrokerSettings
from tankwise.cli import main

AGENT, MQTT = ((Path(__file__).parents[2] / "docs" / name).read_text("utf-8") for name in ("agent.md", "mqtt.md"))


def test_the_example_node_file_is_valid_and_every_key_is_described(tmp_path):
    (tmp_path / "node.toml").write_text(re.findall(r"```toml\n(.*?)```", AGENT, re.DOTALL)[0])
    assert main(["agent", str(tmp_path / "node.toml"), "--check"]) == 0
    keys = [key for model in (BrokerSettings, TankConfig, PumpConfig, Timing) for key in model.model_fields]
    assert [key for key in keys if f"`{key}" not in AGENT] == []


def test_the_example_messages_are_valid_and_every_word_is_described():
    examples = re.findall(r"```json\n(.*?)```", MQTT, re.DOTALL)
    for model, example in zip((Timeline, Command, Ack, Telemetry), examples, strict=True):
        assert model.model_validate_json(example, extra="forbid").v == 1
    words = [word for enum in (Action, AlarmCode, Cause, EventKind, Refusal, Why) for word in enum]
    assert [word for word in words if f"`{word}`" not in MQTT] == []
