"""How much dearer is the best plan from a survey's states than the best from all states, on the true flows?"""

import argparse
import json
import os
import time
from pathlib import Path
from statistics import median

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from planner.flows.base import Flows
from planner.flows.load import load_flows
from planner.flows.table import TableFlows
from planner.scheduling.request import Settings
from planner.scheduling.scheduler import scheduler_for
from planner.scheduling.valves.bound.proof import lower_bound
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from planner.scheme.model import DAY_S, Scheme
from planner.survey.record import SurveyRecord
from planner.survey.surveyor import TrialSettings
from planner.survey.table import table_of
from tankwise.examples import example_path
from tankwise.twin.survey import simulate_survey


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("schemes", nargs="*", type=Path, help="scheme files (default: three of the examples)")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--per-tank", type=float, default=4, help="the budget, in states for each tank")
    parser.add_argument("--effort", type=float, default=0.3, help="of each plan; 0 compares only the LP bounds")
    parser.add_argument("--meters", action="store_true")
    args = parser.parse_args()
    paths = args.schemes or [example_path(name) / "scheme.toml" for name in ("eight-tanks", "village-12", "lab-five")]
    figures = {str(path) if args.schemes else path.parent.name: _measure(load_scheme(path), args) for path in paths}
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps(figures, indent=2) + "\n")


def _measure(scheme: Scheme, args: argparse.Namespace) -> dict[str, object]:
    truth = load_flows(scheme)
    best = _objectives(scheme, truth, args.effort)
    runs = []
    for seed in range(args.seeds):
        started_s = time.process_time()
        record = SurveyRecord(budget=round(args.per_tank * len(scheme.tanks)), seed=seed)
        record, water = simulate_survey(scheme, truth, record, TrialSettings(), args.meters)
        read = table_of(scheme, record.measurements).states
        cpu_s = time.process_time() - started_s
        true = {on: truth.in_state(on) for on in read}
        found, totals = _objectives(scheme, TableFlows(scheme, true), args.effort), water.totals()
        missed_lps = sum(abs(read[on].inflow_lps - true[on].inflow_lps).sum() for on in read)
        runs.append(
            {
                "states": len(read),
                **{f"{name}_excess_percent": 100 * (found[name] / best[name] - 1) for name in best if name != "served"},
                "served_fraction": found["served"],
                "flow_error_percent": 100 * missed_lps / sum(flow.inflow_lps.sum() for flow in true.values()),
                "days": (water.time_s - water.start_s) / DAY_S,
                "unserved_percent": 100 * totals.unserved_m3 / totals.demand_m3,
                "overflow_m3": totals.overflow_m3,
                "deadhead_s": totals.deadhead_s,
                "cpu_s": cpu_s,
            }
        )
        print(scheme.name, seed, *(f"{name}={value:.3g}" for name, value in runs[-1].items()), flush=True)
    return {"all_states": best, "median": {name: median(run[name] for run in runs) for name in runs[0]}, "runs": runs}


def _objectives(scheme: Scheme, flows: Flows, effort: float) -> dict[str, float]:
    bound = lower_bound(scheme, flows)
    if not effort:
        return {"bound": bound.objective, "served": bound.served_fraction}
    plan = scheduler_for(scheme, flows).plan_day(nominal_day(scheme), Settings(effort=effort))
    objective = plan.cost if scheme.objective == "cost" else plan.supply_s
    return {"bound": bound.objective, "plan": objective, "served": plan.served_fraction}


if __name__ == "__main__":
    main()
