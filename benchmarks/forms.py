"""What does a scheme cost, and how well does it supply, with hand valves, floats and few sensors?

Exits 1 if a form leaves too much unserved, spills too much, or has an alarm that stands for a day.
"""

import argparse
import json
import os
import sys
import time
from collections import Counter
from dataclasses import replace
from itertools import cycle
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from sqlalchemy import select

from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from planner.scheme.model import Control, Scheme
from planner.settings import PlanningSettings
from planner.store.tables import alarms
from tankwise.examples import example_path
from tankwise.twin.conditions import midnight
from tankwise.twin.events import Equipment, LevelSource
from tankwise.twin.outcome import stored_replans
from tankwise.twin.simulation import QUICK_HARDWARE, Simulation
from tankwise.twin.water.noise import Noise

_STANDING_S = 24 * 3600


class Form(NamedTuple):
    example: str
    controls: tuple[Control, ...]
    """Given to the tanks in turn."""
    level: LevelSource = "radio"
    pump: Control = Control.NODE
    most_unserved: float = 0.005


FORMS = {
    "by-hand-6": Form("by-hand-6", (Control.HAND,), most_unserved=0.01),
    "nodes": Form("village-12", (Control.NODE,)),
    "mixed": Form("village-12", (Control.NODE, Control.HAND, Control.FLOAT)),
    "floats": Form("village-12", (Control.FLOAT,)),
    "by-eye": Form("village-12", (Control.FLOAT,), "eye"),
    "no-hardware": Form("village-12", (Control.FLOAT,), "eye", Control.HAND),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--form", action="append", choices=FORMS, help="default: all")
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--effort", type=float, default=0.05, help="(default: that of `tankwise simulate`)")
    args = parser.parse_args()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    figures = {}
    for name in args.form or FORMS:
        figures[name] = _measure(FORMS[name], args)
        args.out.write_text(json.dumps(figures, indent=2) + "\n")
        print(name, figures[name], flush=True)
    return int(not all(its["meets_targets"] for its in figures.values()))


def scheme_of(form: Form) -> Scheme:
    """Any hand devices are turned by the staff of `by-hand-6`."""
    scheme, by_hand = (load_scheme(example_path(name) / "scheme.toml") for name in (form.example, "by-hand-6"))
    tanks = tuple(replace(tank, control=control) for tank, control in zip(scheme.tanks, cycle(form.controls)))
    scheme = replace(scheme, tanks=tanks, pumps=tuple(replace(pump, control=form.pump) for pump in scheme.pumps))
    if not scheme.worked_by(Control.HAND):
        return scheme
    limits = replace(scheme.limits, hand_turn_s=by_hand.limits.hand_turn_s)
    return replace(scheme, staff=by_hand.staff, limits=limits)


def _measure(form: Form, args: argparse.Namespace) -> dict[str, Any]:
    scheme, days, started_s = scheme_of(form), args.days, time.process_time()
    equipment = Equipment(levels={tank.id: form.level for tank in scheme.tanks if tank.control != Control.NODE})
    run = Simulation(scheme, load_flows(scheme), {}, days, Noise(), args.seed, (), equipment, hardware=QUICK_HARDWARE)
    with run.running(PlanningSettings(effort=args.effort, time_limit_s=None)) as twin:
        for day in range(1, days + 1):
            twin.event_queue.run_until(end_s := midnight(scheme, day).timestamp())
            so_far = twin.water.totals()
            print(f"day {day}: {so_far.unserved_m3:.0f} m3 unserved, {so_far.overflow_m3:.0f} spilt", flush=True)
        with twin.service.database.begin() as connection:
            replans = stored_replans(connection, scheme.name)
            raised = connection.execute(select(alarms).where(alarms.c.raised_s.is_not(None))).all()
    totals, floats = twin.water.totals(), run.with_floats().totals
    unserved, overflow = totals.unserved_m3 / totals.demand_m3, totals.overflow_m3 / totals.pumped_m3
    longest_s = max(((one.cleared_s or end_s) - one.raised_s for one in raised), default=0)
    return {
        "cost_per_m3": round(totals.cost / totals.pumped_m3, 3),
        "float_valves_cost_per_m3": round(floats.cost / floats.pumped_m3, 3),
        "turns_a_day": round(twin.operator.turns / days, 1),
        "unserved_percent": round(100 * unserved, 3),
        "overflow_percent": round(100 * overflow, 3),
        "deadhead_s": round(totals.deadhead_s),
        "pump_starts_a_day": round(totals.pump_starts / days, 1),
        "replans_a_day": round(len(replans) / days, 1),
        "alarms": dict(Counter(one.kind for one in raised)),
        "alarm_titles": [one.title for one in raised],
        "longest_alarm_h": round(longest_s / 3600, 1),
        "cpu_s": round(time.process_time() - started_s),
        "meets_targets": unserved < form.most_unserved and overflow < 0.01 and longest_s < _STANDING_S,
    }


if __name__ == "__main__":
    sys.exit(main())
