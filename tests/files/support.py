"""Small schemes and networks with answers that can be worked out on paper."""

import json

import pytest

from planner.flows.load import load_flows_and_notices
from planner.scheme.load import load_scheme
from tankwise.cli import main
from userfiles.errors import InputError

GRAVITY = """[JUNCTIONS]
J 0
I 0
[RESERVOIRS]
S 20
T 18
[PIPES]
M S J 1000 100 130
C I T 0.01 100 130 0 CV
[VALVES]
V J I 100 TCV 0
[OPTIONS]
Units LPS
"""
"""2 m of head along 1,000 m of 100 mm pipe: 2.96 L/s."""

PUMPED = """[JUNCTIONS]
J 0
[RESERVOIRS]
S 0
T 18
[PIPES]
V J T 1000 100 130
[PUMPS]
M S J HEAD H
[CURVES]
H 10 30
[OPTIONS]
Units LPS
"""
"""A pump of 10 L/s at 30 m, lifting 18 m: 8.64 L/s."""


def write(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return path


def network_flows(folder, inp, valves=None, pumps=(), encoding="utf-8"):
    """The flows and the notices of a scheme on this network."""
    write(folder / "n.inp", inp, encoding)
    text = '[flows]\nnetwork = "n.inp"\n' + "".join(f'[[pumps]]\nid = "{pump}"\n' for pump in pumps)
    for tank, valve in (valves or {"T": "V"}).items():
        text += f'[[tanks]]\nid = "{tank}"\nvalve = "{valve}"\ncapacity_m3 = 10\ndaily_demand_m3 = 20\n'
    return load_flows_and_notices(load_scheme(write(folder / "s.toml", text)))


def lps(flows, *on):
    return flows.in_state(frozenset(on)).inflow_lps.tolist()


def refusal(function, *arguments, **options):
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return str(caught.value)


def tankwise(*words):
    return main([str(word) for word in words])


def planned(scheme_path, *options):
    out = scheme_path.with_name("plan.json")
    assert tankwise("plan", scheme_path, "--effort", 0.02, "--json", out, *options) == 0
    return json.loads(out.read_text())
