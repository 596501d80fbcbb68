import pytest

from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from planner.scheme.model import Limits, Pump, Scheme, SupplyWindow, Tank, TariffBand
from tankwise.examples import example_path
from tests.files.support import lps, refusal, write

TEXT = """name = "hill"
timezone = "Asia/Kolkata"
objective = "cost"
[flows]
table = "states.csv"
[limits]
min_slot_minutes = 0.5
min_valve_minutes = 15
min_pump_minutes = 20
max_pump_starts = 4
min_level = 0.1
max_level = 0.9
[patterns]
day = [1, 3]
[[tariff]]
from = "22:00"
price = 4
[[tariff]]
from = 06:00:00
price = 8
[[supply]]
from = "21:30:15"
to = "24:00"
[[pumps]]
id = "P1"
[[tanks]]
id = "east"
capacity_m3 = 50
daily_demand_m3 = 100
pattern = "day"
priority = 1
population = 1800
max_level = 0.8
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_key(tmp_path, encoding):
    assert load_scheme(write(tmp_path / "s.toml", TEXT, encoding)) == Scheme(
        "hill",
        (Tank("east", 50, 100, (1, 3), priority=1, population=1800, max_level=0.8),),
        (Pump("P1"),),
        "Asia/Kolkata",
        "cost",
        Limits(30, 900, 1200, 4, 0.1, 0.9),
        (TariffBand(21_600, 8), TariffBand(79_200, 4)),
        (SupplyWindow(77_415, 0),),
        table=tmp_path / "states.csv",
    )


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (
            "Kolkata",
            "Kolkatta",
            'line 2, timezone: "Asia/Kolkatta" is not a known time zone. Did you mean "Asia/Kolkata"?',
        ),
        ("Asia/Kolkata", "Asia", "not a known time zone"),
        ('"cost"', '"money"', 'Use "cost" or "time"'),
        ("[limits]", 'network = "n.inp"\n[limits]', "both a table and a network"),
        ('table = "states.csv"', 'network = "n.inp"', 'line 26, tanks[1]: tank "east" names no valve'),
        ("[limits]", 'shared_pipes = [["east", "west"]]\n[limits]', 'no tank "west"'),
        ("min_slot_minutes", "min_slot_mins", 'Did you mean "min_slot_minutes"?'),
        ("max_level = 0.9", "max_level = 90", "line 12, limits.max_level: 90 is not a fraction"),
        ("max_level = 0.8", "max_level = 0.1", "min_level 0.1 is not below max_level 0.1"),
        ("[1, 3]", "[0, 0]", "line 14, patterns.day: every step is 0"),
        ("[1, 3]", "[1, -3]", "patterns.day[2]: -3 is out of range"),
        ('"22:00"', '"25:00"', 'line 16, tariff[1].from: "25:00" is not a time of day'),
        ('"22:00"', '"6:00"', "line 19, tariff[2].from: an earlier band starts at the same time"),
        ("price = 4", "price = nan", "tariff[1].price"),
        ('"east"', '"p1"', 'line 27, tanks[1].id: the id "P1" is used twice'),
        ('"east"', '"\\u001b[2J"', "control character"),
        ("capacity_m3 = 50", "capacity_m3 = 0", "more than 0"),
        ("capacity_m3 = 50", "capacity_m3 = true", "wrong kind"),
        ('pattern = "day"', 'pattern = "days"', 'Did you mean "day"?'),
        ("[[tanks]]", "[tanks]", "double brackets"),
        ('name = "hill"', "format = 2", "Upgrade Tankwise"),
    ],
)
def test_a_wrong_key_is_named(tmp_path, old, new, expected):
    assert expected in refusal(load_scheme, write(tmp_path / "s.toml", TEXT.replace(old, new)))


def test_a_scheme_with_no_flows_loads_but_cannot_be_planned(tmp_path):
    scheme = load_scheme(write(tmp_path / "s.toml", TEXT.replace('[flows]\ntable = "states.csv"', "")))
    assert "s.toml: the scheme names no source of flows" in refusal(load_flows, scheme)


def test_too_many_tanks(tmp_path):
    tanks = "".join(f'[[tanks]]\nid = "T{n}"\ncapacity_m3 = 1\ndaily_demand_m3 = 1\n' for n in range(501))
    assert "at most 500" in refusal(load_scheme, write(tmp_path / "s.toml", tanks))


@pytest.mark.parametrize("name", ["eight-tanks/scheme.toml", "lab-five/short.toml", "village-12/scheme.toml"])
def test_the_examples_give_water_to_every_tank(name):
    scheme = load_scheme(example_path(name))
    flows = load_flows(scheme)
    assert all(lps(flows, *scheme.pump_ids, tank)[index] > 0 for index, tank in enumerate(scheme.tank_ids))
