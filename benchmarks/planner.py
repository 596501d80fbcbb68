"""`tankwise plan` beside the paper's method and a direct MILP. See docs/planner-figures.md.

It runs the cases under examples/, judged by `plan_check`. With --shared it runs that folder's cases and its referee.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.baselines.common import enumerated
from benchmarks.baselines.direct_milp import direct_milp
from benchmarks.baselines.kurian import kurian
from benchmarks.plan_check import check_plan
from planner.flows.load import load_flows
from planner.scheduling.request import Settings
from planner.scheduling.scheduler import scheduler_for
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from tankwise.examples import example_path

TIME_LIMITS_S = {
    **{f"eight-tanks/{name}": 10 for name in ("scheme", "margins", "tight", "tariff", "power-cut")},
    "lab-five/scheme": 10,
    "lab-five/short": 10,
    "village-12/scheme": 20,
    "by-hand-6/scheme": 30,
    "frd-16/scheme": 60,
    "village-30/scheme": 60,
    "village-107/scheme": 120,
}
BASELINE_CASES = ("eight-tanks/scheme", "eight-tanks/margins")
PARTS = ("cases", "quick", "days", "baselines")


def case_file(case: str, shared: Path | None) -> Path:
    return shared / "cases" / f"{case}.toml" if shared else example_path(f"{case}.toml")


class Bench:
    def __init__(self, shared: Path | None, scratch: Path, seed: int) -> None:
        self.shared, self.scratch, self.seed = shared, scratch, seed
        self.rows: list[dict[str, Any]] = []

    def path(self, case: str) -> Path:
        return case_file(case, self.shared)

    def ours(self, case: str, limit_s: float, levels: Path | None = None, label: str = "") -> dict[str, Any]:
        (out := self.scratch / "plan.json").unlink(missing_ok=True)
        command = [sys.executable, "-m", "tankwise", "plan", str(self.path(case)), "--json", str(out)]
        command += ["--time-limit", str(limit_s), "--seed", str(self.seed), *_levels_option(levels)]
        started_s = time.monotonic()
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
            usage = os.wait4(process.pid, 0)[2]
        seconds, method = time.monotonic() - started_s, f"tankwise {limit_s:g} s {label}".strip()
        return self.judged(case, method, json.loads(out.read_text()), seconds, levels, usage.ru_maxrss / 1024)

    def in_process(self, case: str, method: str, limit_s: float) -> None:
        """Timed from the loaded scheme, for every method alike."""
        scheme = load_scheme(self.path(case))
        flows, started_s = load_flows(scheme), time.monotonic()
        if method == "tankwise, first plan":
            ours = scheduler_for(scheme, flows).plan_day(
                nominal_day(scheme), Settings(seed=self.seed, effort=0.02, ration_to_keep_range=True)
            )
            slots = [{"start_s": slot.start_s, "end_s": slot.end_s, "on": sorted(slot.on)} for slot in ours.slots]
            plan: dict[str, Any] | None = {"slots": slots, "initial_m3": ours.initial_m3, "cost": ours.cost}
        else:
            plan = (kurian if method == "Kurian P3 + P4" else direct_milp)(enumerated(scheme, flows), limit_s)
        self.judged(case, method, plan, time.monotonic() - started_s, None, None)

    def check(self, case: str, plan: dict[str, Any], levels: Path | None) -> dict[str, Any]:
        if self.shared is None:
            return check_plan(self.path(case), plan, levels)
        (path := self.scratch / "judged.json").write_text(json.dumps(plan))
        command = [str(self.shared / "referee"), str(self.path(case)), str(path), *_levels_option(levels)]
        return json.loads(subprocess.run(command, capture_output=True, check=False).stdout)

    def judged(
        self,
        case: str,
        method: str,
        plan: dict[str, Any] | None,
        seconds: float,
        levels: Path | None,
        mib: float | None,
    ) -> dict[str, Any]:
        row: dict[str, Any] = {"case": case, "method": method, "seconds": round(seconds, 2), "faults": ["no plan"]}
        if plan:
            row |= self.check(case, plan, levels)
            row |= {"lower_bound": plan.get("lower_bound"), "largest_process_mib": mib and round(mib)}
        self.rows.append(row)
        keys = ("cost", "lower_bound", "supply_s", "least_share", "valve_operations", "seconds", "largest_process_mib")
        figures = "".join(f"{'' if row.get(key) is None else format(row[key], '.6g'):>10}" for key in keys)
        print(f"{case:<22}{method:<24}{figures}  {'; '.join(row['faults'][:2]) or 'passed'}", flush=True)
        return row

    def three_days(self, case: str) -> None:
        levels = self.path(case).with_name("levels.csv")
        for day in (1, 2, 3):
            final_m3 = self.ours(case, 10, levels, f"day {day}")["final_m3"]
            with (levels := self.scratch / "levels.csv").open("w", newline="") as file:
                csv.writer(file).writerows([("tank", "volume_m3"), *final_m3.items()])


def _levels_option(levels: Path | None) -> list[str]:
    return ["--levels", str(levels)] if levels else []


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--shared", type=Path, help="a folder with cases/ and referee (default: the shipped examples)")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--cases", nargs="+", choices=list(TIME_LIMITS_S), help="default: all that are there")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each case, in place of its own")
    parser.add_argument("--baseline-seconds", type=float, default=120)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if args.shared and not (args.shared / "referee").exists():
        parser.error(f"{args.shared} has no referee. Leave out --shared to run the shipped examples.")
    cases = args.cases or [case for case in TIME_LIMITS_S if args.shared or case_file(case, None).exists()]
    if missing := [str(path) for case in cases if not (path := case_file(case, args.shared)).exists()]:
        parser.error(f"there is no {missing[0]}. Give the folder of reference cases with --shared.")
    headings = ("cost", "bound", "supply s", "share", "moves", "seconds", "MiB")
    print(
        f"{'case':<22}{'method':<24}"
        + "".join(f"{heading:>10}" for heading in headings)
        + ("  referee" if args.shared else "  check")
    )
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(args.shared, Path(scratch), args.seed)
        for case in cases if "cases" in args.parts else ():
            bench.ours(case, args.time_limit or TIME_LIMITS_S[case])
        for case in BASELINE_CASES:
            if "days" in args.parts:
                bench.three_days(case)
            if "quick" in args.parts:
                bench.ours(case, 1)
                bench.in_process(case, "tankwise, first plan", 1)
                bench.in_process(case, "Kurian P3 + P4", args.baseline_seconds)
        if "baselines" in args.parts:
            bench.in_process(BASELINE_CASES[0], "direct MILP", args.baseline_seconds)
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps(bench.rows, indent=1))


if __name__ == "__main__":
    main()
