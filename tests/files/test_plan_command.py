import shutil
import subprocess
import sys

import pytest

from tankwise.examples import example_path
from tests.files.support import planned, tankwise, write


@pytest.fixture
def one_tank(tmp_path):
    """20 m3 are needed from a pump of 10 m3/h, and the first four hours cost 8, 3, 9 and 4."""
    write(tmp_path / "states.csv", "on,power_kw,T (m3/h)\nP T,1,10\n")
    bands = ", ".join(f'{{ from = "0{hour}:00", price = {price} }}' for hour, price in enumerate([8, 3, 9, 4, 50]))
    return write(
        tmp_path / "scheme.toml",
        f'tariff = [{bands}]\npumps = [{{ id = "P" }}]\nflows.table = "states.csv"\n'
        'tanks = [{ id = "T", capacity_m3 = 100, daily_demand_m3 = 20 }]\n',
    )


def test_the_two_cheapest_hours_are_printed_and_exported(one_tank, tmp_path, capsys):
    files = {"--controls": "c.txt", "--csv": "p.csv", "--report": "r.html", "--run-sheet": "s.html"}
    plan = planned(one_tank, *(word for option, name in files.items() for word in (option, tmp_path / "out" / name)))
    assert [(slot["start_s"], slot["end_s"]) for slot in plan["slots"] if slot["on"]] == [
        (3600, 7200),
        (10_800, 14_400),
    ]
    assert plan["format"] == 1
    assert [plan[key] for key in ("cost", "lower_bound", "served_fraction")] == pytest.approx([7, 7, 1], abs=0.01)
    assert "P  01:00-02:00  03:00-04:00" in capsys.readouterr().out
    assert "LINK P OPEN AT TIME 3.00007" in (tmp_path / "out" / "c.txt").read_text()
    assert all("03:00" in (tmp_path / "out" / name).read_text() for name in files.values())


def test_a_plan_starts_from_the_given_levels(tmp_path):
    folder = shutil.copytree(example_path("eight-tanks"), tmp_path / "case")
    plan = planned(folder / "scheme.toml", "--levels", folder / "levels.csv")
    assert (plan["initial_m3"]["T1"], plan["initial_m3"]["T6"]) == (116, 462)


def test_a_scheme_accepts_a_switch_price_of_nothing(one_tank, tmp_path):
    assert tankwise("plan", tmp_path / "scheme.toml", "--switch-price", "0") == 0


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["nothing.toml"], "nothing.toml: there is no such file"),
        (["states.csv"], "this is not a scheme"),
        (["scheme.toml", "--json", "states.csv"], "destroy an input"),
        (["scheme.toml", "--json", "a", "--csv", "a"], "two outputs"),
        (["scheme.toml", "--report", "."], "a folder"),
        (["scheme.toml", "--switch-price", "1"], "--switch-price: it is for a bare EPANET network"),
        (["scheme.toml", "--max-starts", "3"], "--max-starts: it is for a bare EPANET network"),
        ([example_path("hill-town/network.inp"), "--levels", "states.csv"], "--levels: it is for a scheme"),
        (["scheme.toml", "--levels", "states.csv"], 'states.csv, line 1: there is no "tank" column'),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(one_tank, tmp_path, monkeypatch, capsys, words, expected):
    monkeypatch.chdir(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert tankwise("plan", *words) == 2
    assert expected in capsys.readouterr().err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_plain_plan_loads_no_heavy_package(one_tank):
    heavy = {"scipy", "jinja2", "rich", "python_calamine", "charset_normalizer", "epanet_plus", "sqlalchemy"}
    code = f"import sys, tankwise.cli as c; c.main(sys.argv[1:]); print({heavy} & sys.modules.keys())"
    run = subprocess.run(
        [sys.executable, "-c", code, "plan", one_tank, "--effort", "0.01"], capture_output=True, text=True
    )
    assert run.stdout.endswith("set()\n"), run.stdout + run.stderr
