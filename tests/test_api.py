import subprocess
import sys

import pytest

import tankwise
from tankwise.examples import example_path


def test_a_plan_from_python_starts_from_the_levels_given():
    folder = example_path("eight-tanks")
    plan = tankwise.plan(str(folder / "scheme.toml"), levels=folder / "levels.csv", effort=0.05)
    assert (plan["format"], plan["served_fraction"], plan["initial_m3"]["T1"]) == (1, 1, 116)
    assert (plan["slots"][0]["start_s"], plan["slots"][-1]["end_s"]) == (0, 86_400)


def test_a_missing_file_is_an_input_error(tmp_path):
    with pytest.raises(tankwise.InputError, match=r"none\.toml"):
        tankwise.plan(tmp_path / "none.toml")


def test_importing_the_package_loads_no_planner():
    script = "import sys, tankwise; print(tankwise.__all__, {'numpy', 'planner'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "['InputError', 'plan'] set()\n"
