"""python -m benchmarks.fleet --out FILE: a district of 500 schemes under load and failure, and one a tenth the size."""

import argparse
import asyncio
import gc
import json
import os
import resource
import signal
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.fleet.rig import Rig
from benchmarks.fleet.trial import Trial

_STEADY_S = 30
_LONGEST_S = 1500


async def measure(folder, count, is_whole):
    with Rig(folder, count) as rig:
        rig.start()
        trial = Trial(rig)
        gc.freeze()
        try:
            await trial.first_plans()
            await trial.steady(_STEADY_S)
            if is_whole:
                await trial.flood(_STEADY_S)
            await trial.mass_return()
            await (trial.kills() if is_whole else trial.settle())
            trial.count()
            if not is_whole:
                trial.upkeep()
        except (TimeoutError, asyncio.CancelledError):
            print(json.dumps(trial.figures), file=sys.stderr)
            for program in (*rig.services, *rig.workers):
                print(f"{program.log.name} ends:\n{program.log.read_text()[-1500:]}", file=sys.stderr)
            raise
        finally:
            trial.fleet.is_linked = False
        return trial.figures


def summary(large, small):
    both = [large["in_all"], small["in_all"]]
    growth = {
        stage: {key: sum(large[stage][key].values()) / sum(small[stage][key].values()) for key in ("cpu_s", "peak_mib")}
        for stage in ("first_plans", "steady", "mass_return")
    }
    return {
        "nodes": 10 * large["schemes"],
        "ingest_p99_s": max(large["steady"]["ingest_p99_s"], large["flood"]["others_ingest_p99_s"]),
        "urgent_replan_s": max(large["mass_return"]["urgent_replans_s"]),
        **{
            key: sum(one[key] for one in both)
            for key in ("readings_lost", "readings_twice", "unsafe_timelines", "rollouts_unfinished")
        },
        "growth": {"work": large["schemes"] / small["schemes"], **growth},
        "large": large,
        "small": small,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--schemes", type=int, default=500, help="of ten nodes each; at least 10 (default: 500)")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="a new folder in which to leave the logs")
    args = parser.parse_args()
    if args.schemes < 10:
        parser.error("--schemes must be at least 10")
    max_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if max_files < 10 * args.schemes + 500:
        parser.error(f"each node needs a socket, and `ulimit -Hn` is {max_files}. Raise it, or give fewer --schemes")
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(max_files, 2**16), max_files))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that the servers are stopped too
    began_s, load = time.monotonic(), os.getloadavg()[0]
    with tempfile.TemporaryDirectory(prefix="tankwise-fleet-") as scratch:
        small, large = (
            asyncio.run(
                asyncio.wait_for(measure((args.keep or Path(scratch)) / name, count, name == "large"), _LONGEST_S)
            )
            for name, count in (("small", args.schemes // 10), ("large", args.schemes))
        )
    figures = summary(large, small) | {"seconds": time.monotonic() - began_s, "cores": os.cpu_count(), "load": load}
    figures = json.loads(json.dumps(figures), parse_float=lambda number: round(float(number), 2))
    args.out.parent.mkdir(parents=True, exist_ok=True)
    args.out.write_text(json.dumps(figures, indent=1) + "\n")
    print(json.dumps({key: value for key, value in figures.items() if key not in ("large", "small")}, indent=1))


if __name__ == "__main__":
    main()
