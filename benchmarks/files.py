"""Every public network, drafted and bare, through the command line: a valid plan, or a reason that is checked here.

See docs/file-figures.md.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.networks import children_cpu_s, refereed
from planner.draft.jaltantra_file import read_jaltantra
from planner.scheme.form import MAX_PUMPS
from tests.files import judge_networks
from tests.files.judge_drafts import DraftJudge
from userfiles.output import write_output

_SUFFIXES = (".inp", ".xml", ".xls")
_NEAR_THE_BOUND = 0.02  # of the demand
_LEEWAY_S = 2  # past the time limit


class Ran(NamedTuple):
    code: int
    said: str
    wall_s: float
    cpu_s: float


def tankwise(*words: object) -> Ran:
    started_s, cpu_s = time.monotonic(), children_cpu_s()
    done = subprocess.run([sys.executable, "-m", "tankwise", *map(str, words)], capture_output=True, text=True)
    times = round(time.monotonic() - started_s, 1), round(children_cpu_s() - cpu_s, 1)
    return Ran(done.returncode, " ".join((done.stderr or done.stdout).split()), *times)


def measure(path: Path, shared: Path, limit_s: float, options: list[str], is_drafted: bool) -> dict[str, Any]:
    """`checked` says what shows the outcome to be right, and is None where nothing does."""
    with tempfile.TemporaryDirectory() as folder:
        case, out, found = Path(folder) / "scheme.toml" if is_drafted else path, Path(folder) / "plan.json", {}
        if is_drafted:
            if (drafted := tankwise("init", path, "--out", case)).code:
                return _refusal(path, drafted)
            found = {"init_s": drafted.wall_s, "is_town": "this is a town" in drafted.said}
        ran = tankwise("plan", case, "--json", out, "--time-limit", limit_s, *options)
        found |= {"wall_s": ran.wall_s, "cpu_s": ran.cpu_s, "is_in_time": ran.wall_s <= limit_s + _LEEWAY_S}
        if not out.exists():
            return found | _refusal(path, ran)
        plan = json.loads(out.read_text())
        found |= {"outcome": "valid" if plan["valid"] else "no plan", "cost": plan["cost"], "why": plan["limited_by"]}
        if not plan["valid"]:
            return found | {"checked": _why_no_draft_plan(case, plan) if is_drafted else _why_no_plan(path, plan)}
        return found | (_judged_draft if is_drafted else _judged_network)(shared, case, out, plan)


def _judged_network(shared: Path, path: Path, out: Path, plan: dict[str, Any]) -> dict[str, Any]:
    verdict = refereed(shared, path, out)
    checked = None if verdict["faults"] else "the referee passes it"
    return {
        "referee": verdict,
        "own_controls": plan["own_controls"],
        "pumped_m3": plan["pumped_m3"],
        "checked": checked,
    }


def _judged_draft(shared: Path, path: Path, out: Path, plan: dict[str, Any]) -> dict[str, Any]:
    judge, shares = DraftJudge(path), plan["shares"]
    faults, found = judge.faults(plan), {"least_share": min(shares.values())}
    unpumped = (judge.in_state(slot["on"]) for slot in plan["slots"] if set(judge.pumps).isdisjoint(slot["on"]))
    if "reservoirs" in judge.scheme:
        found["not_refereed"] = "it knows no balancing reservoirs"
    elif judge.pumps and any(state[0].max() > 0.01 for state in unpumped if state):
        found["not_refereed"] = "it takes no water to flow while the pumps rest"
    else:
        faults += found.setdefault("referee", refereed(shared, path, out))["faults"]
    checked = "the referee passes it" if "referee" in found else "a replay of its states passes it"
    if found["least_share"] < 0.999:
        dry, found["best_share"] = judge.best_share() or (set(), 1.0)
        least = min((share for tank, share in shares.items() if tank not in dry), default=0)
        if least < (0.999 if found["best_share"] > 0.999 else found["best_share"] - _NEAR_THE_BOUND):
            faults.append("its shortage is not shown to be the network's")
        checked += f", and no timing of the states gives over {found['best_share']:.1%}"
    return found | {"faults": faults, "checked": None if faults else checked}


def _why_no_draft_plan(path: Path, plan: dict[str, Any]) -> str | None:
    if not any(said.startswith("EPANET finds no steady flow") for said in plan["limited_by"]):
        return None
    judge = DraftJudge(path)
    unsolved = sum(judge.in_network({*judge.pumps, tank}) is None for tank in judge.ids)
    return f"with every pump on, EPANET cannot solve {unsolved} of its tanks filled alone" if unsolved else None


def _why_no_plan(path: Path, plan: dict[str, Any]) -> str | None:
    cause = plan["limited_by"][-1]
    if judge_networks.is_obstacle_true(path, plan["slots"], cause):
        return "whole days in EPANET show that obstacle, which rules out no plan"
    is_true = cause.startswith("No plan can be valid") and judge_networks.is_confirmed(path, cause)
    return "whole days in EPANET fail so under every choice of pumps" if is_true else None


def _refusal(path: Path, ran: Ran) -> dict[str, Any]:
    checked = _why_refused(path, ran.said) if ran.code == 2 else None
    return {"outcome": "refused" if ran.code == 2 else "no plan", "why": [ran.said], "checked": checked}


def _why_refused(path: Path, said: str) -> str | None:
    if path.suffix.lower() != ".inp":
        design = read_jaltantra(path)
        if design and "`tankwise init`" in said:
            return "it is a JalTantra file"
        unsized = sum(not pipe.text("Diameter") for pipe in design.tables["PIPE DATA"]) if design else 0
        return f"{unsized} pipes have no diameter" if unsized and "the number is missing" in said else None
    pumps, reservoirs = (_count_lines(path, section) for section in ("PUMPS", "RESERVOIRS"))
    if "it has no pumps" in said and not pumps:
        return "it lists no pump"
    if f"it has {pumps} pumps" in said and pumps > MAX_PUMPS:
        return f"it lists {pumps} pumps"
    if "it is a distribution network" in said and not pumps and not reservoirs:
        return "it lists no pump and no reservoir"
    return None


def _count_lines(path: Path, section: str) -> int:
    blocks = re.findall(rf"(?ims)^\s*\[{section}\](.*?)(?=^\s*\[|\Z)", path.read_text("latin-1"))
    return sum(bool(line.partition(";")[0].strip()) for block in blocks for line in block.splitlines())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, epilog="Any other option is passed on to `tankwise plan`.")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="holds networks/ and the referee")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="files' names, without their suffixes")
    parser.add_argument("--time-limit", type=float, default=30, metavar="SECONDS", help="for each plan (default: 30)")
    args, options = parser.parse_known_args()
    paths = sorted(path for path in (args.shared / "networks").rglob("*") if path.suffix.lower() in _SUFFIXES)
    if not paths:
        parser.error(f"{args.shared} holds no networks. Give --shared PATH.")
    if unknown := set(args.only or ()) - {path.stem for path in paths}:
        parser.error(f"--only: there is no network {min(unknown)}")
    results: dict[str, dict[str, Any]] = {}
    for path in (path for path in paths if not args.only or path.stem in args.only):
        for way in ("drafted", "bare"):
            found = measure(path.resolve(), args.shared, args.time_limit, options, way == "drafted")
            results.setdefault(path.name, {})[way] = found
            late = "" if found.get("is_in_time", True) else f"; LATE, at {found['wall_s']} s"
            print(f"{path.name}, {way}: {found['outcome']}; {found['checked'] or 'NOT CONFIRMED'}{late}", flush=True)
            write_output(args.out, json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
