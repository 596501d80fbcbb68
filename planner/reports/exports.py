"""A plan for other programs."""

import json
from collections.abc import Mapping
from dataclasses import asdict

from planner.epanet.inp import Line
from planner.reports import replays
from planner.reports.summary import NO_VALID_PLAN, Summary
from planner.scheduling.plan import Plan
from planner.scheme.model import WEEKDAYS
from userfiles.phrase import sentences

PLAN_FORMAT = 1


def plan_json(summary: Summary) -> str:
    """The text of plan.json, with one slot a line."""
    scheme, plan, reservoirs = summary.scheme, summary.plan, summary.scheme.reservoir_ids
    slots = [
        {"start_s": int(slot.start_s), "end_s": int(slot.end_s), "on": sorted(slot.on)}
        | ({"predicted": True} if slot.is_predicted else {})
        for slot in plan.slots
    ]
    values: dict[str, object] = {
        "format": PLAN_FORMAT,
        "valid": not plan.violations,
        "cost": plan.cost,
        "energy_kwh": plan.energy_kwh,
        "lower_bound": plan.lower_bound,
        "gap": plan.gap,
        "served_fraction": plan.served_fraction,
        "supply_s": int(plan.supply_s),
        "valve_operations": int(plan.valve_operations),
        "pump_starts": int(plan.pump_starts),
        "limited_by": sentences(plan.limited_by),
        "violations": sentences(plan.violations),
        "notes": summary.notes(),
        "shortfall_m3": {tank: m3 for tank, m3 in plan.shortfall_m3.items() if tank not in reservoirs},
        "shares": {tank.id: summary.share(tank) for tank in scheme.villages},
        "initial_m3": dict(plan.initial_m3),
        "final_m3": dict(plan.final_m3),
    }
    if scheme.path:
        values |= {"scheme": scheme.name, "timezone": scheme.timezone, "objective": scheme.objective}
    if summary.timetable.by_hand:
        values["turns"] = len(summary.timetable.turns)
    if summary.weekday is not None:
        values["day"] = WEEKDAYS[summary.weekday][:3].lower()
    if plan.sources:
        values |= {"water_cost": plan.water_cost, "sources": {name: asdict(its) for name, its in plan.sources.items()}}
    if margin := plan.margin:
        values["margin"] = {"rate": margin.rate, "changes_a_year": margin.changes_a_year, "curve": margin.curve[::5]}
    if plan.epanet_check and scheme.network:
        values |= {"network": scheme.network.name, **replays.json_keys(plan.epanet_check)}
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}," for key, value in values.items()]
    listed = ",\n".join(f"    {json.dumps(slot)}" for slot in slots)
    return "\n".join(["{", *lines, '  "slots": [', listed, "  ]", "}\n"])


def epanet_controls(plan: Plan, links: Mapping[str, str], speeds: Mapping[str, float] | None = None) -> str:
    """A [CONTROLS] section. `links` gives each device's link.

    OPEN would run a pump at full speed, so one in `speeds` is given that speed instead.
    """
    lines = ["[CONTROLS]", "; In place of the network's own controls, rules and speed patterns on these links."]
    lines += [f"; {NO_VALID_PLAN}"] if plan.violations else []
    before = frozenset(links) - plan.slots[0].on
    for slot in plan.slots:
        # EPANET cuts the time down to whole seconds, so a little is added to keep it from landing one early.
        hours = f"{(slot.start_s + 0.25) / 3600:.5f}" if slot.start_s else "0"
        clock = f"{slot.start_s // 3600:02}:{slot.start_s % 3600 // 60:02}:{slot.start_s % 60:02}"
        for device, link in links.items():
            if (device in slot.on) != (device in before):
                speed = (speeds or {}).get(device, 1)
                action = "CLOSED" if device in before else "OPEN" if speed == 1 else f"{speed:g}"
                lines.append(f"{Line(('LINK', link, action, 'AT', 'TIME', hours)).text} ; {clock}")
        before = slot.on
    return "\n".join(lines) + "\n"
