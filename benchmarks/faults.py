"""The real service and nodes through seeded link, clock and device faults. See docs/figures.md."""

import argparse
import json
import logging
import os
import random
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import combinations
from logging.handlers import BufferingHandler
from pathlib import Path

import numpy as np
from sqlalchemy import select

from agent.config import Timing
from benchmarks.fault_injection import HOUR_S, FaultInjector
from planner.flows.base import StateFlow
from planner.flows.table import TableFlows
from planner.scheme.model import Limits, Pump, Scheme, Tank, TariffBand
from planner.settings import PlanningSettings
from planner.store import tables
from tankwise.twin.conditions import midnight, only_errors_logged
from tankwise.twin.hardware import NodeHardware
from tankwise.twin.virtual.scheme import VirtualScheme
from tankwise.twin.water.model import Sensors, Totals, WaterModel
from tankwise.twin.water.noise import Noise, stream
from userfiles.output import write_output

DAYS_A_RUN = 5
FAULTS_A_DAY = 2
SHARE_OF_ROLLOUT_STEPS = 0.15
CATCHING_UP_S = 3 * HOUR_S

HOUSEHOLD = (0.2, 0.2, 0.9, 2.2, 1.7, 1.0, 0.8, 0.8, 1.4, 1.6, 0.8, 0.4)
HARDWARE = NodeHardware(
    Timing(poll_s=300, reading_every_s=900, report_every_s=3600, receipt_timeout_s=240),
    valve_lease_s=300,
    pump_lease_s=30,
)
PLANNING = PlanningSettings(effort=0.002, time_limit_s=None, resend_s=90)
# With the draw as planned, whatever dead-heads a pump can only be the link's or the clock's doing.
SENSOR_NOISE_ONLY = Noise(daily_demand=0, hourly_demand=0, branch_flow=0)


@dataclass
class Run:
    seed: int
    with_devices: bool
    totals: Totals
    overflow_m3_healthy_tanks: float
    counts: Counter[str]
    injected: Counter[str]
    injected_in_rollouts: Counter[str]


def random_scheme(numbers: random.Random) -> tuple[Scheme, TableFlows]:
    """A pump and three tanks, each of which takes some hours to fill."""
    demands_m3 = [round(numbers.uniform(30, 60)) for _ in range(3)]
    tanks = tuple(
        Tank(f"T{index + 1}", round(m3 * numbers.uniform(1.2, 1.8)), m3, HOUSEHOLD)
        for index, m3 in enumerate(demands_m3)
    )
    scheme = Scheme(
        "faults",
        tanks,
        (Pump("P"),),
        timezone=numbers.choice(["Asia/Kolkata", "UTC", "America/Lima"]),
        limits=Limits(min_slot_s=900, min_valve_s=900, min_pump_s=900, min_level=0.15, max_level=0.9),
        tariff=(TariffBand(6 * HOUR_S, 8), TariffBand(numbers.randrange(10, 23) * HOUR_S, 5)),
    )
    crowding = numbers.choice([0.3, 0.9])  # at 0.9 a second open valve adds little, and one at a time is as cheap
    alone_lps = np.array([1000 * tank.capacity_m3 / (numbers.uniform(6, 8) * HOUR_S) for tank in tanks])
    states = {}
    for opened in (chosen for count in (1, 2, 3) for chosen in combinations(scheme.tank_ids, count)):
        inflow_lps = alone_lps * np.isin(scheme.tank_ids, opened) / len(opened) ** crowding
        states[frozenset({"P", *opened})] = StateFlow(inflow_lps, 2 + 0.4 * float(inflow_lps.sum()))
    return scheme, TableFlows(scheme, states)


def build(seed: int, numbers: random.Random, noise: Noise) -> VirtualScheme:
    scheme, flows = random_scheme(numbers)
    travel_s = numbers.choice([0, 20, 60])
    water = WaterModel(scheme, flows, {}, midnight(scheme), noise, seed, travel_s)
    # Plans that lean on one valve at a time leave no second path to hide a mistake.
    planning = PLANNING.model_copy(update={"min_open_valves": numbers.choice([1, 2])})
    return VirtualScheme(water, Sensors(water, noise, seed), flows, HARDWARE, planning, seed)


def run_one(seed: int) -> Run:
    """Even seeds have link and clock faults alone. Odd ones add device faults, and demand and flows that stray."""
    with_devices, numbers = seed % 2 == 1, stream(seed, "faults")
    twin = build(seed, numbers, Noise() if with_devices else SENSOR_NOISE_ONLY)
    faults, end_s = FaultInjector(twin, numbers, with_devices), midnight(twin.water.scheme, DAYS_A_RUN).timestamp()
    faults.inject_until(end_s, FAULTS_A_DAY, SHARE_OF_ROLLOUT_STEPS)
    errors = BufferingHandler(capacity=1_000_000)
    logging.getLogger().addHandler(errors)
    with only_errors_logged():
        twin.event_queue.run_until(end_s)
        written = {key for key, is_on_disk in faults.readings.items() if is_on_disk}
        twin.event_queue.run_until(twin.event_queue.now_s + CATCHING_UP_S)
    logging.getLogger().removeHandler(errors)
    reading = tables.readings.c
    with twin.service.database.begin() as connection:
        stored = [tuple(row) for row in connection.execute(select(reading.node, reading.stream, reading.seq))]
        plans = len(connection.execute(select(tables.plans.c.number)).all())
    twin.service.database.close()
    counts = Counter(
        readings_written=len(written),
        readings_lost=len(written.difference(stored)),
        readings_twice=len(stored) - len(faults.readings.keys() & stored),  # under the same number or under another
        plans=plans,
        errors_logged=len(errors.buffer),
    )
    overflow_m3 = faults.overflow_of_healthy_tanks_m3()
    return Run(
        seed, with_devices, twin.water.totals(), overflow_m3, counts, faults.injected, faults.injected_in_rollouts
    )


def breaks_a_promise(run: Run) -> bool:
    is_dead_headed = run.totals.longest_deadhead_s > (60 if run.with_devices else 0)
    wrongs = (run.counts[name] for name in ("readings_lost", "readings_twice", "errors_logged"))
    return is_dead_headed or run.overflow_m3_healthy_tanks > 0 or any(wrongs)


def figures(runs: list[Run]) -> dict[str, object]:
    return {
        "scheme_days": DAYS_A_RUN * len(runs),
        "deadhead_s_link_faults": sum(run.totals.deadhead_s for run in runs if not run.with_devices),
        "longest_deadhead_s": max(run.totals.longest_deadhead_s for run in runs),
        "overflow_m3_healthy_tanks": sum(run.overflow_m3_healthy_tanks for run in runs),
        **{name: sum(run.counts[name] for run in runs) for name in runs[0].counts},
        "deadhead_s": sum(run.totals.deadhead_s for run in runs),
        "unserved_fraction": sum(run.totals.unserved_m3 for run in runs) / sum(run.totals.demand_m3 for run in runs),
        "faults": dict(sorted(sum((run.injected for run in runs), Counter()).items())),
        "faults_in_rollouts": dict(sum((run.injected_in_rollouts for run in runs), Counter())),
        "failed_seeds": [run.seed for run in runs if breaks_a_promise(run)],
    }


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--days", type=int, default=1000, help="scheme-days in all")
    parser.add_argument("--seed", type=int, default=0, help=f"of the first run; each run is {DAYS_A_RUN} days")
    parser.add_argument("--jobs", type=int, default=min(os.cpu_count() or 1, 8), help="processes")
    args = parser.parse_args(argv)
    started_s = time.monotonic()
    runs = []
    with ProcessPoolExecutor(args.jobs) as pool:
        for run in pool.map(run_one, range(args.seed, args.seed + max(1, -(-args.days // DAYS_A_RUN)))):
            runs.append(run)
            status = "BROKE A PROMISE" if breaks_a_promise(run) else "ok"
            print(f"seed {run.seed}: {status}, {run.totals.deadhead_s:.0f} s dead-heading", file=sys.stderr)
    result = figures(runs) | {"seconds": round(time.monotonic() - started_s, 1)}
    write_output(args.out, json.dumps(result, indent=2) + "\n")
    print(json.dumps(result, indent=2))
    return 1 if result["failed_seeds"] else 0


if __name__ == "__main__":
    raise SystemExit(main())
