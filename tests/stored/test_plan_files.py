"""`tankwise plan --json` still has every key that the release wrote, for each kind of scheme."""

import json

import pytest

from tankwise.cli import main
from tests.stored.support import RELEASE, shape

COMMANDS = {
    "tanks": ["villages/scheme.toml"],
    "staged": ["two-sources/scheme.toml"],
    "network": ["hill-town/network.inp", "--max-starts", "3", "--min-pressure", "20"],
}
# Whether a plan has any of these depends on the search.
OPTIONAL = ("/slots/*/predicted", "/notes/*", "/limited_by/*")


@pytest.mark.parametrize("kind", COMMANDS)
def test_a_plan_has_every_released_key_with_the_same_type(kind, tmp_path):
    file, *options = COMMANDS[kind]
    out = tmp_path / "plan.json"
    assert main(["plan", str(RELEASE / "schemes" / file), *options, "--effort", "0.02", "--json", str(out)]) == 0
    released, today = (json.loads(one.read_text("utf-8")) for one in (RELEASE / "plans" / f"{kind}.json", out))
    assert {(path, type_) for path, type_ in shape(released) - shape(today) if path not in OPTIONAL} == set()
    assert today["format"] == released["format"]
    assert all(isinstance(sentence, str) for sentence in today["notes"] + today["limited_by"])
    assert all(type(slot[key]) is int for slot in today["slots"] for key in ("start_s", "end_s"))
