"""Schemes with round numbers. 10 L/s is 36 m3 an hour, and 9 m3 a step."""

import itertools

from planner.flows.load import load_flows
from planner.scheduling.request import Settings, Situation
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from tests.scheduling.upstream.referee import referee
from tests.support.planning import plan_day, replan

QUICK = Settings(effort=0.03, ration_to_keep_range=True)
NIGHT_IS_CHEAP = '[[tariff]]\nfrom = "00:00"\nprice = 1\n[[tariff]]\nfrom = "06:00"\nprice = 5\n'


def source(name="river", more=""):
    return f'[[sources]]\nid = "{name}"\n{more}\n'


def reservoir(name="hill", m3=400, more=""):
    return f'[[reservoirs]]\nid = "{name}"\ncapacity_m3 = {m3}\n{more}\n'


def station(name="lift", way=("river", "hill"), pumps=("L",), more="", lps=10, kw=10):
    listed = ", ".join(f'{{ id = "{pump}", flow_lps = {lps}, power_kw = {kw} }}' for pump in pumps)
    return f'[[stations]]\nid = "{name}"\nfrom = "{way[0]}"\nto = "{way[1]}"\npumps = [{listed}]\n{more}\n'


def link(lps, ends='from = "river"\nto = "hill"'):
    return f'[[links]]\nid = "main"\nmax_lps = {lps}\n{ends}\n'


def tank(name="A", demand=180, m3=200, more=""):
    return f'[[tanks]]\nid = "{name}"\ncapacity_m3 = {m3}\ndaily_demand_m3 = {demand}\npattern = "even"\n{more}\n'


def written(folder, *parts, lps=20, pump=None, limits=""):
    """Each open tank gets `lps`, by gravity or from `pump` at 5 kW."""
    text = "".join(parts)
    tanks = [block.split('"')[1] for block in text.split("[[tanks]]")[1:]]
    rows = [["on", "power_kw", *(f"{name}_lps" for name in tanks)]]
    for count in range(1, len(tanks) + 1):
        for on in itertools.combinations(tanks, count):
            rows.append([" ".join([pump or "", *on]), 5 * bool(pump), *(lps * (name in on) for name in tanks)])
    (folder / "states.csv").write_text("\n".join(",".join(map(str, row)) for row in rows))
    head = f'[flows]\ntable = "states.csv"\n[limits]\nmin_slot_minutes = 5\n{limits}\n[patterns]\neven = [1]\n'
    (folder / "scheme.toml").write_text(head + text + (f'[[pumps]]\nid = "{pump}"\n' if pump else ""))
    return folder / "scheme.toml"


def planned(path, levels=None, settings=QUICK):
    """The plan, once the referee has passed it."""
    scheme = load_scheme(path)
    flows = load_flows(scheme)
    if levels is None:
        plan = plan_day(scheme, flows, settings)
    else:
        plan = replan(scheme, flows, nominal_day(scheme), Situation(levels), settings)
    faults = referee(scheme, flows, plan, levels)
    assert not faults, (faults, plan.limited_by)
    return plan


def hours(plan, device):
    return [(start_s / 3600, end_s / 3600) for start_s, end_s in plan.on_intervals(device)]


def hours_on(plan, device):
    return sum(end - start for start, end in hours(plan, device))
