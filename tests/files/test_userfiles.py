import os
import stat
import sys
import tomllib
import unicodedata

import pytest
from hypothesis import given, strategies
from pydantic import BaseModel, ConfigDict, Field

from tests.files.support import refusal, write
from userfiles.output import check_output, write_atomic, write_output
from userfiles.text import decode, read_text
from userfiles.toml import read_toml, toml_string


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_it_was_saved(encoding, newline):
    assert decode(f"tank{newline}Béziers{newline}".encode(encoding), "f") == "tank\nBéziers\n"


@pytest.mark.parametrize(
    ("name", "page"), [("Łódź", "cp1250"), ("Река", "cp1251"), ("水塔", "gbk"), ("Müller", "cp850")]
)
def test_an_expected_name_settles_the_code_page(name, page):
    assert decode(f"tank\n{name}".encode(page), "f", [name]) == f"tank\n{name}"


def test_accents_are_composed_and_a_stray_byte_spoils_nothing_else():
    assert decode(unicodedata.normalize("NFD", "Béziers").encode() + b" \xb0", "f") == "Béziers °"


def test_a_node_without_the_detector_still_reads_a_legacy_file(monkeypatch):
    monkeypatch.setitem(sys.modules, "charset_normalizer", None)
    assert decode("# ééé\nid = 1".encode("cp1252"), "f") == "# ééé\nid = 1"


def test_files_that_cannot_be_read_say_why(tmp_path):
    write(tmp_path / "levels.csv", "x" * 11)
    assert "larger than the limit" in refusal(read_text, tmp_path / "levels.csv", 10)
    assert 'Did you mean "levels.csv"?' in refusal(read_text, tmp_path / "level.csv")
    assert "a folder" in refusal(read_text, tmp_path)
    assert "not a text file" in refusal(decode, bytes(range(256)), "f")


class Relay(BaseModel):
    model_config = ConfigDict(extra="forbid")
    channel: int = Field(ge=1)


class Node(BaseModel):
    relays: list[Relay]


@pytest.mark.parametrize(
    ("last_line", "expected"),
    [
        ("chanel = 2", 'line 4, relays[2].chanel: "chanel" is not a known key here. Did you mean "channel"?'),
        ("channel = 0", "line 4, relays[2].channel: 0 is out of range. Give a value that is at least 1."),
        ('channel = "two"', '"two" is the wrong kind of value. Give a whole number'),
        ("", 'line 3, relays[2].channel: "channel" is missing'),
        ("channel = 1,5", "decimal point"),
        ("channel = “2”", "plain quotes"),
        ("channel = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda text: text[:20],
)
def test_toml_errors_name_the_line_the_key_and_the_remedy(tmp_path, last_line, expected):
    path = write(tmp_path / "node.toml", f"[[relays]]\nchannel = 1\n[[relays]]\n{last_line}\n")
    assert expected in refusal(read_toml, path, Node)


@given(strategies.text())
def test_any_text_survives_as_a_toml_string(text):
    assert tomllib.loads(f"a = {toml_string(text)}") == {"a": text}


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = write(tmp_path / "plan.json", "old")
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in refusal(write_output, path, "new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("plan.json", "old")]


def test_a_secret_stays_private_when_it_is_replaced(tmp_path):
    write_atomic(tmp_path / "key", "one", mode=0o600)
    write_atomic(tmp_path / "key", "two")
    assert stat.S_IMODE((tmp_path / "key").stat().st_mode) == 0o600


def test_output_makes_its_folder_and_follows_a_link(tmp_path):
    (tmp_path / "latest").symlink_to(tmp_path / "plans" / "today")
    write_output(tmp_path / "latest", "plan")
    assert (tmp_path / "plans" / "today").read_text() == "plan"


def test_bad_output_paths_are_refused_beforehand(tmp_path):
    scheme = write(tmp_path / "scheme.toml", "")
    assert "a folder" in refusal(check_output, tmp_path)
    assert "is a file, not a folder" in refusal(check_output, scheme / "plan.json")
    assert "destroy an input" in refusal(check_output, scheme, [None, scheme])
