"""The service's three tanks, as a scheme file in which A has more keys."""

from dataclasses import replace

from planner.enrolment.nodes import load_nodes
from planner.scheme.load import load_scheme
from tests.service.support import three_tanks

HOURS = 'outlet_hours = [{ from = "06:00", to = "08:00" }, { from = "17:00", to = "18:00" }]\n'
BY_HAND = HOURS + 'outlet_control = "hand"\n'


def scheme_with(folder, a="", rest="", b="", timezone="Asia/Kolkata"):
    text = f'name = "three"\ntimezone = "{timezone}"\n{rest}\n[patterns]\neven = [1]\nearly = [3, 1]\nlate = [0, 1]\n'
    text += '[[pumps]]\nid = "P"\n'
    for tank, keys in zip("ABC", (a, b, ""), strict=True):
        pattern = "" if "pattern" in keys else 'pattern = "even"\n'
        text += (
            f'[[tanks]]\nid = "{tank}"\ncapacity_m3 = 100\ndaily_demand_m3 = 72\npopulation = 1000\n{pattern}{keys}\n'
        )
    (folder / "scheme.toml").write_text(text)
    return load_scheme(folder / "scheme.toml")


def unplanned(folder, *keys, **more):
    """With no flows, so that no time goes on plans and estimates."""
    return replace(site_with(folder, *keys, **more), flows=None)


def site_with(folder, *keys, **more):
    scheme = scheme_with(folder, *keys, **more)
    return replace(three_tanks(), scheme=scheme, nodes=load_nodes(folder, scheme))
