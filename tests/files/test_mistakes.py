"""What a new user gets wrong, and what they are told."""

from pathlib import Path

import pytest

from planner.flows.load import load_flows_and_notices
from planner.scheme.load import checked_timezone, load_scheme
from tankwise.cli import main
from tankwise.examples import example_path
from userfiles.errors import InputError

SCHEME = """
flows.table = "states.csv"
pumps = [{ id = "P" }]
tanks = [{ id = "T", capacity_m3 = 100, daily_demand_m3 = 20 }]
"""


@pytest.fixture
def refused(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*words):
        assert main([str(word) for word in words]) == 2
        return capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    "name", ["IST", "India", "Asia", "Asia/Delhi", "Asia/Mumbai", "Asia/Chennai", "Asia/Bangalore", "Kolkata", "+05:30"]
)
def test_an_indian_scheme_is_never_pointed_to_a_zone_that_only_looks_alike(name):
    with pytest.raises(InputError, match='"Asia/Kolkata"'):
        checked_timezone(name, "here")


@pytest.mark.parametrize("command", [["simulate"], ["survey", "--simulate", "--out", "states.csv"]])
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("hill-town/network.inp", "drafts one from an EPANET network"),
        ("eight-tanks/states.csv", "drafts one from a table"),
    ],
)
def test_another_kind_of_file_is_not_called_bad_toml(refused, command, name, expected):
    assert expected in refused(*command, example_path(name))


def test_a_bare_network_cannot_be_surveyed(refused):
    assert "a bare network has no inlet valves" in refused(
        "survey", "--simulate", "--out", "s.csv", example_path("hill-town/town.toml")
    )


def test_init_does_not_read_a_scheme_as_a_table(refused):
    assert "goes after --out" in refused("init", "mine.toml")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("# to do\n", "it is empty. Add a [[tanks]] entry"),
        (f'name = ""{SCHEME}', "line 1, name: it is empty"),
        (f"limits.min_slot_minutes = 2000{SCHEME}", "at most 1,440.\n"),
    ],
)
def test_a_wrong_scheme_is_explained_in_plain_words(refused, text, expected):
    Path("scheme.toml").write_text(text)
    assert expected in refused("plan", "scheme.toml")


def test_a_missing_file_is_matched_by_more_than_its_suffix(refused):
    Path("east.toml").touch()
    assert "Check the path" in refused("plan", "hill.toml")
    assert 'Did you mean "east.toml"' in refused("plan", "east")


@pytest.mark.parametrize(("on", "is_told"), [("T", True), ("P T", False)])
def test_a_pump_left_out_of_a_state_is_pointed_out(tmp_path, on, is_told):
    (tmp_path / "scheme.toml").write_text(SCHEME)
    (tmp_path / "states.csv").write_text(f"on,power_kw,T_lps\n{on},4,10\n")
    _, notices = load_flows_and_notices(load_scheme(tmp_path / "scheme.toml"))
    assert any('no pump on, as in "T"' in notice for notice in notices) == is_told


def test_the_examples_can_be_had_without_a_checkout(refused):
    scheme = Path("examples/eight-tanks/tariff.toml")
    assert "tankwise init --examples" in refused("plan", scheme)
    assert main(["init", "--examples"]) == 0
    assert load_flows_and_notices(load_scheme(scheme))[1] == ()

    scheme.write_text("my edits")
    assert "already exists" in refused("init", "--examples")
    assert scheme.read_text() == "my edits"
