"""A plan for other programs."""

import json
from collections.abc import Mapping

from planner.epanet.inp import Line
from planner.scheduling.plan import Plan
from userfiles.phrase import sentences

PLAN_FORMAT = 1


def plan_json(plan: Plan, **extra: object) -> str:
    """One slot a line. `extra` keys are added, or replace ours."""
    slots = [
        {"start_s": int(slot.start_s), "end_s": int(slot.end_s), "on": sorted(slot.on)}
        | ({"predicted": True} if slot.is_predicted else {})
        for slot in plan.slots
    ]
    values = {
        "format": PLAN_FORMAT,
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
        "notes": plan.notes,
        "shortfall_m3": dict(plan.shortfall_m3),
        "shares": dict(plan.shares),
        "initial_m3": dict(plan.initial_m3),
        "final_m3": dict(plan.final_m3),
    } | extra
    lines = [f"  {json.dumps(key)}: {json.dumps(value)}," for key, value in values.items()]
    listed = ",\n".join(f"    {json.dumps(slot)}" for slot in slots)
    return "\n".join(["{", *lines, '  "slots": [', listed, "  ]", "}\n"])


def epanet_controls(plan: Plan, links: Mapping[str, str], speeds: Mapping[str, float] | None = None) -> str:
    """A [CONTROLS] section. `links` gives each device's link.

    OPEN would run a pump at full speed, so one in `speeds` is given that speed instead.
    """
    lines = ["[CONTROLS]", "; In place of the network's own controls, rules and speed patterns on these links."]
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
