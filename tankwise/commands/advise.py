"""`tankwise advise`: what a scheme would save with each next part, and which valve to motorise first."""

import argparse
import time
from pathlib import Path

from planner.reports.advice import advice_json, advice_text
from planner.scheduling.advice import advise
from planner.scheduling.load import load_any_flows, load_any_scheme
from planner.scheduling.request import Settings
from planner.scheme.horizon import nominal_day
from tankwise import arguments
from userfiles.errors import InputError
from userfiles.output import check_output, write_output

_NO_VALID_PLAN = 1


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="SCHEME.toml")
    arguments.add_search_options(parser, effort=0.5)
    parser.add_argument("--json", type=Path, metavar="OUT", help="write the advice, for programs")


def run(args: argparse.Namespace) -> int:
    scheme = load_any_scheme(args.file)
    if not scheme.villages:
        remedy = "Draft a scheme of village tanks with `tankwise init`."
        raise InputError(args.file, "a bare network has no valves to advise on", remedy)
    if args.json:
        check_output(args.json, [args.file, scheme.table, scheme.network])
    flows, _ = load_any_flows(scheme)
    limit_s = (
        None if args.time_limit is None else max(args.time_limit - (time.monotonic() - args.started_s) - 0.2, 0.05)
    )
    advice = advise(scheme, flows, nominal_day(scheme), Settings(limit_s, args.seed, args.effort))
    try:
        if args.json:
            write_output(args.json, advice_json(advice))
    finally:
        print(advice_text(advice))
    return 0 if advice.as_it_is else _NO_VALID_PLAN
