"""The installer, units and container files, as far as they can be tried with no Pi, systemd, Docker or network."""

import os
import re
import subprocess
import tomllib

import pytest

from tests.deploy.site import DEPLOY, ROOT, Site
from tests.support.system import require

UNITS = sorted((DEPLOY / "systemd").glob("*.service"))
# Makes a "venv" of copies of itself, and records what pip is asked for.
FAKE_PYTHON = """#!/bin/sh
case "$*" in
    "-m venv "*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python" && cp "$0" "$3/bin/tankwise" ;;
    "-m pip "*) echo "$*" >> "$LOG" && [ -z "$PIP_FAILS" ] ;;
esac
"""


def test_the_agents_requirements_are_the_first_group_in_pyproject():
    text = (ROOT / "pyproject.toml").read_text()
    group = re.search(r"# The agent's.*?\n(.*?)\n\s*#", text, re.DOTALL)[1]
    listed = [line for line in (DEPLOY / "agent-requirements.txt").read_text().splitlines() if line[0] != "#"]
    assert sorted(listed) == sorted(tomllib.loads(f"names = [{group}]")["names"])


def test_the_image_is_given_every_package_of_the_wheel():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]["targets"]["wheel"]
    copied = re.findall(r"^COPY (\w+) ", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    assert sorted(copied) == sorted([*wheel["packages"], *wheel["force-include"]])


def test_the_installer_passes_shellcheck():
    subprocess.run([require("shellcheck"), DEPLOY / "install-agent.sh", DEPLOY / "tankwise"], check=True)


@pytest.mark.parametrize("unit", UNITS, ids=lambda unit: unit.stem)
def test_systemd_accepts_the_unit_and_rates_it_well_confined(unit, tmp_path):
    analyze, copy = require("systemd-analyze", "systemd"), tmp_path / unit.name
    copy.write_text(re.sub(r"/opt/tankwise/current/bin/tankwise|/usr/sbin/mosquitto", "/bin/true", unit.read_text()))
    result = subprocess.run([analyze, "verify", copy], capture_output=True, text=True)
    assert (result.returncode, [line for line in result.stderr.splitlines() if "tankwise" in line]) == (0, [])
    subprocess.run([analyze, "security", "--offline=true", "--threshold=25", copy], check=True, capture_output=True)


class Pi:
    def __init__(self, folder):
        self.root, self.log, self.python = folder / "the root", folder / "pip.log", folder / "python"
        self.python.write_text(FAKE_PYTHON)
        self.python.chmod(0o755)
        site = Site(folder)
        site.enroll("T1", "--host", "water.example.org")
        self.bundle, self.settings = site.bundle("T1"), self.root / "etc/tankwise"

    def install(self, *words, pip_fails=""):
        environment = os.environ | {"PYTHON": str(self.python), "LOG": str(self.log), "PIP_FAILS": pip_fails}
        command = [DEPLOY / "install-agent.sh", "--prefix", self.root, *words]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    @property
    def release(self):
        return (self.root / "opt/tankwise/current/bin/tankwise").resolve(strict=True).parents[1].name


def test_the_installer_takes_only_the_agents_dependencies(tmp_path):
    pi = Pi(tmp_path)
    assert pi.install(pi.bundle).returncode == 0
    dependencies, package = pi.log.read_text().splitlines()
    assert dependencies.endswith("agent-requirements.txt")
    assert "--no-deps" in package
    modes = {path.name: path.stat().st_mode & 0o777 for path in pi.settings.iterdir()}
    assert modes == dict.fromkeys(["node.toml", "ca.crt", "password"], 0o640)
    assert (pi.root / "etc/systemd/system/tankwise-agent.service").is_file()


def test_an_upgrade_keeps_the_settings_and_a_failed_one_keeps_the_release(tmp_path):
    pi = Pi(tmp_path)
    pi.install(pi.bundle)
    (pi.settings / "node.toml").write_text("# edited")
    assert (pi.install(pip_fails="yes").returncode, pi.release) == (1, "a")
    assert (pi.install(pi.bundle).returncode, pi.release) == (0, "b")
    assert (pi.settings / "node.toml").read_text() == "# edited"


def test_the_installer_refuses_a_wrong_bundle_before_it_changes_anything(tmp_path):
    pi = Pi(tmp_path)
    for words, message in (([pi.bundle.parent], "there is no node.toml"), ([], "No node is installed")):
        result = pi.install(*words)
        assert (result.returncode, message in result.stderr) == (2, True)
    assert not pi.root.exists()
