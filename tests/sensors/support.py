"""Scheme files with sensors, and messages in the forms that the servers document. All values are made up."""

import json

from planner.scheme.load import load_scheme

EUI = "a84041000000a001"
CHIRPSTACK = f"application/5f0c1e2a-7b44-4c1d-9a3e-0d6b8f21c7aa/device/{EUI}/event/up"
THINGS_STACK = "v3/water@ttn/devices/tank-a/up"
LEVEL = {"quantity": "level_m", "field": "depth", "depth_m": 4}
UC511 = {"profile": "milesight-uc511", "every_minutes": 10}


def entry(kind="sensors", **keys):
    keys = {"device": "A", "topic": CHIRPSTACK} | keys
    return f"[[{kind}]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def scheme_file(folder, *entries, name="three", radio=""):
    """Like `three_tanks`: each holds 100 m3 and needs 72 m3 a day."""
    lines = [f'name = "{name}"', 'timezone = "Asia/Kolkata"', "[patterns]", "even = [1]", "[[pumps]]", 'id = "P"']
    for tank in "ABC":
        lines += ["[[tanks]]", f'id = "{tank}"', "capacity_m3 = 100", "daily_demand_m3 = 72", 'pattern = "even"']
        lines += ['control = "radio"'] * (tank in radio)
    path = folder / f"{name}.toml"
    path.write_text("\n".join([*lines, *entries]), "utf-8")
    return path


def scheme_with(folder, *entries, **more):
    return load_scheme(scheme_file(folder, *entries, **more))
