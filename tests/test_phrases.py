"""Reasons, alarms and events as codes with arguments."""

import importlib
import json
from pathlib import Path
from string import Formatter

import numpy as np
import pytest
from babel.messages.extract import extract_from_dir
from pydantic import TypeAdapter

from userfiles import phrase
from userfiles.phrase import Phrase, plural, wording

ROOT = Path(__file__).parents[1]
LOW = wording("test.low", "{tank} is low, at {fraction:.0%}")
DRY = plural("test.dry", "{tanks:list} is dry from {from_s:when}", "{tanks:list} are dry from {from_s:when}")
BECAUSE = wording("test.because", "Replanned: {reasons:list}")
PHRASES = TypeAdapter(tuple[Phrase, ...])


def test_a_phrase_is_worded_only_when_it_is_shown():
    assert str(LOW(tank="{east}", fraction=np.float64(0.12))) == "{east} is low, at 12%"
    assert DRY(tanks=["A", "B"], count=2, from_s=0).sentence(when=lambda _: "noon") == "A, B are dry from noon"
    nested = BECAUSE(reasons=[DRY(tanks=["A"], count=1, from_s=0), Phrase.of_sentence("as asked")])
    assert nested.sentence(when=lambda _: "noon") == "Replanned: A is dry from noon, as asked"


def test_it_is_the_same_after_it_is_stored():
    new = (BECAUSE(reasons=[LOW(tank="A", fraction=0.5), Phrase.of_sentence("old")]), Phrase.of_sentence("As it was."))
    stored = PHRASES.dump_json(new)
    assert PHRASES.validate_json(stored) == new
    assert [json.loads(stored)[0]["sentence"], json.loads(stored)[1]] == [
        "Replanned: A is low, at 50%, old",
        "As it was.",
    ]


@pytest.mark.parametrize(
    ("code", "arguments"), [("test.later", {}), ("test.low", {"tank": "A"}), ("test.low", {"tank": 1, "fraction": "x"})]
)
def test_what_cannot_be_worded_shows_its_stored_sentence(code, arguments):
    stored = {"code": code, "arguments": arguments, "sentence": "As it was."}
    assert str(Phrase.from_json(stored)) == "As it was."
    assert Phrase.from_json(stored).to_json() == stored


def test_a_code_has_one_wording():
    with pytest.raises(ValueError, match="two wordings"):
        wording("test.low", "Something else")


def test_babel_extracts_every_wording_and_each_stands_once():
    packages, keywords = ("agent", "planner", "userfiles"), {"wording": ((1, "c"), 2), "plural": ((1, "c"), 2, 3)}
    found = [
        (package, *one)
        for package in packages
        for one in extract_from_dir(ROOT / package, keywords=keywords, directory_filter=lambda _: True)
    ]
    for package, file, *_ in found:
        importlib.import_module(".".join([package, *Path(file).with_suffix("").parts]))
    known = {code: one for code, one in phrase._WORDINGS.items() if not code.startswith("test.")}
    assert sorted(code for *_, code in found) == sorted(known)
    assert len({one.english for one in known.values()}) == len(known) > 30
    for one in known.values():
        assert all(name.isidentifier() for _, name, _, _ in Formatter().parse(one.english) if name is not None), one
