"""The real service and nodes through seeded faults of links, nodes, power and water. See docs/figures.md."""

import argparse
import json
import os
import pickle
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does

from benchmarks.fault_figures import TOLERANCE, breaks_a_promise, figures, first_alarm, targets_missed
from benchmarks.fault_runs import DAYS_A_RUN, JAMMED_SCHEME, PLANNING, Jam, Run, jam_one, run_one
from planner.scheme.load import load_scheme
from tankwise.arguments import whole_number
from tankwise.examples import example_path
from tankwise.twin.enrolled import EnrolledHardware
from tankwise.twin.events import Kind
from tankwise.twin.simulation import CHECK_ALARMS_EVERY_S
from userfiles.output import write_output

T = TypeVar("T")


def _kept(folder: Path | None, name: str, make: Callable[[], T]) -> T:
    if folder is None:
        return make()
    if not (path := folder / f"{name}.pickle").exists():
        folder.mkdir(parents=True, exist_ok=True)
        (whole := path.with_suffix(".part")).write_bytes(pickle.dumps(make()))
        whole.replace(path)
    found: T = pickle.loads(path.read_bytes())
    return found


def _line(run: Run) -> str:
    wrong_days = sum(abs(one.error or 0) > TOLERANCE for one in run.report_errors)
    parts = [
        f"seed {run.seed}: {'BROKE A PROMISE' if breaks_a_promise(run) else 'ok'}",
        f"{run.mix}, {run.tanks} tanks",
        f"{run.shortage.beyond_floats_m3:.1f} m3 unserved beyond floats",
        f"{run.totals.longest_deadhead_s:.0f} s dead-heading at most",
        f"{len(run.alarms)} alarms",
        f"{sum(one.is_named for one in run.namings)} of {len(run.namings)} named" if run.namings else "",
        f"restarts in {max(run.restarts_s):.0f} s at most" if run.restarts_s else "",
        f"flows within {max(map(abs, run.flow_errors)):.1%}" if run.flow_errors else "",
        f"{wrong_days} days misreported",
        f"{run.counts['plans']} plans, {run.cpu_s:.0f} s of CPU",
    ]
    return ", ".join(filter(None, parts))


def _details(run: Run) -> list[str]:
    return [
        str(run.equipment),
        *run.story,
        *(
            f"{one.fault.kind} {one.fault.device}: {'named' if one.is_named else 'NOT NAMED'}, first by "
            + first_alarm(one.first, one.fault.device)
            + ("" if one.late_s is None else f", {one.late_s / 60:.0f} min after it was relied on")
            for one in run.namings
        ),
        *(
            f"{one.tank}'s water on day {one.day}: {'unknown' if one.error is None else f'{one.error:+.1%}'}"
            for one in run.report_errors
            if one.error is None or abs(one.error) > TOLERANCE
        ),
    ]


def _settings(hardware: EnrolledHardware) -> list[str]:
    """Wherever a run departs from what `tankwise enroll` writes and from the service's defaults."""
    return [
        f"Plans are searched for at effort {PLANNING.effort}, with no time limit.",
        f"Alarms are checked every {CHECK_ALARMS_EVERY_S} s, and a day's totals are added up once, at 03:00.",
        "A node's polls are skipped while nothing that it guards against is near.",
        "A plain reading waits up to 54 s to be stored with others, unless the service is about to read.",
        *(f"Nodes have {key} = {every_s}." for key, every_s in hardware.slower_timing.items()),
    ]


def _arguments(argv: list[str] | None, tanks: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, epilog="With --days or --jam, only what is given is run.")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--days", type=whole_number(1, 10**6), help="scheme-days in all (default: 1000)")
    parser.add_argument("--seed", type=int, default=0, help=f"of the first run; each run is {DAYS_A_RUN} days")
    parser.add_argument("--jam", nargs="*", metavar="TANK", help="the valves of village-12 to jam (default: all)")
    for name in ("reading", "report"):
        parser.add_argument(f"--{name}-every", type=whole_number(60, 300), metavar="S", help="for a quicker run")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep each run there, and make none of those again")
    parser.add_argument("--verbose", action="store_true", help="list each run's faults, alarms and dry spells")
    parser.add_argument("--jobs", type=whole_number(1, 64), default=min(os.cpu_count() or 1, 8), help="processes")
    args = parser.parse_args(argv)
    if unknown := sorted({*(args.jam or ())} - {*tanks}):
        parser.error(f"village-12 has no tank {unknown[0]}. Use one of: {', '.join(tanks)}.")
    if args.days is None and args.jam is None:
        args.days, args.jam = 1000, []
    args.days, args.jam = args.days or 0, () if args.jam is None else args.jam or tanks
    return args


def main(argv: list[str] | None = None) -> int:
    args = _arguments(argv, load_scheme(example_path(JAMMED_SCHEME)).tank_ids)
    started_s = time.monotonic()
    hardware = EnrolledHardware(reading_every_s=args.reading_every, report_every_s=args.report_every)
    lengths = [min(DAYS_A_RUN, args.days - done) for done in range(0, args.days, DAYS_A_RUN)]
    runs, jams, say = list[Run](), list[Jam](), partial(print, file=sys.stderr, sep="\n    ", flush=True)

    def write() -> dict[str, Any]:
        """After every run, so that a benchmark which is stopped leaves the figures so far."""
        found = figures(runs, jams)
        found |= {"targets_missed": targets_missed(found), "settings": _settings(hardware)}
        found["seconds"] = round(time.monotonic() - started_s, 1)
        write_output(args.out, json.dumps(found, indent=2) + "\n")
        return found

    with ProcessPoolExecutor(args.jobs) as pool:
        submit = partial(pool.submit, _kept, args.keep)
        seeds = enumerate(lengths, args.seed)
        running = [submit(f"{seed}-{days}", partial(run_one, seed, days, hardware)) for seed, days in seeds]
        kinds = Kind.VALVE_SHUT, Kind.VALVE_OPEN
        jamming = [
            submit(f"{tank}-{kind}", partial(jam_one, tank, kind, hardware)) for tank in args.jam for kind in kinds
        ]
        for run in (future.result() for future in running):
            runs.append(run)
            say(_line(run), *(_details(run) if args.verbose else ()))
            write()
        for jam in (future.result() for future in jamming):
            jams.append(jam)
            outcome = f"DRIED {', '.join(jam.dry_m3)}" if jam.dry_m3 else "ok"
            say(f"village-12, {jam.kind} {jam.tank}: {outcome}", *(jam.story if args.verbose else ()))
            write()
    print(json.dumps(result := write(), indent=2))
    return 1 if result["failed_seeds"] or result["targets_missed"] else 0


if __name__ == "__main__":
    raise SystemExit(main())
