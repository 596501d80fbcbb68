"""The half of `tankwise plan` that takes a bare EPANET network."""

import argparse
import sys
import time
from typing import TYPE_CHECKING

from planner.scheme.model import NetworkRules
from tankwise import arguments
from userfiles.errors import InputError
from userfiles.output import write_output

if TYPE_CHECKING:
    from planner.reports.network_summary import NetworkSummary

NO_VALID_PLAN = 1
_USUAL_PIECES = 3
_FINISHING_S = 0.4
_MIN_SEARCH_S = 0.5  # a slow start must not leave the search with nothing


def add_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("for a bare EPANET network, in the file's units")
    group.add_argument("--max-starts", type=arguments.whole_number(0, 1440), metavar="N", help="for each pump in a day")
    group.add_argument(
        "--min-pressure",
        type=_pressure,
        nargs="+",
        action="extend",
        metavar="[NODE=]P",
        help="at every junction with a demand (default: 0), or at one junction; may be repeated",
    )
    group.add_argument("--no-saturation", action="store_true", help="no tank may become full or empty")
    group.add_argument("--max-velocity", type=arguments.number(0.01, 100), metavar="V", help="in any pipe")
    group.add_argument(
        "--switch-price", type=arguments.number(0, 1e9), default=0.0, metavar="PRICE", help="for each start and stop"
    )
    group.add_argument(
        "--method",
        choices=("search", "milp", "both"),
        help="search against EPANET (the default), the piecewise-linear MILP alone, or the MILP and then the search",
    )
    group.add_argument(
        "--pieces",
        type=arguments.whole_number(1, 15),
        metavar="N",
        help=f"for each of the MILP's pipes and pumps (default: {_USUAL_PIECES}); alone, it means --method both",
    )


def read_rules(args: argparse.Namespace) -> NetworkRules:
    pressures = dict(args.min_pressure or ())
    everywhere = pressures.pop("", 0.0)
    return NetworkRules(
        args.max_starts, everywhere, pressures, args.max_velocity, args.no_saturation, args.switch_price
    )


def run(args: argparse.Namespace) -> int:
    # Imported here, as every `tankwise plan` loads this module for its options.
    from planner.reports.network_summary import NetworkSummary
    from planner.scheduling.network.budget import OutOfTime
    from planner.scheduling.network.model import load_network
    from planner.scheduling.network.scheduler import Method, plan_network
    from planner.scheduling.request import Settings

    if args.pieces and args.method == "search":
        raise InputError("--pieces", "the search has no pieces", "Leave it out, or use --method milp or both.")
    network = load_network(args.file, read_rules(args))
    seconds = args.time_limit
    if seconds is not None:
        seconds = max(seconds - (time.monotonic() - args.started_s) - _FINISHING_S, _MIN_SEARCH_S)
    settings = Settings(time_limit_s=seconds, seed=args.seed, effort=args.effort)
    method: Method = args.method or ("both" if args.pieces else "search")
    try:
        result = plan_network(network, settings, method, args.pieces or _USUAL_PIECES)
    except OutOfTime:
        print(f"{args.file}: no plan could be replayed in {args.time_limit:g} s. Raise --time-limit.", file=sys.stderr)
        return NO_VALID_PLAN
    summary = NetworkSummary(result)
    try:
        _write_outputs(args, summary)
    finally:  # a full disk must not lose the plan, nor a closed pipe the files
        print(summary.text())
    return 0 if result.is_valid else NO_VALID_PLAN


def _write_outputs(args: argparse.Namespace, summary: "NetworkSummary") -> None:
    from planner.reports.exports import epanet_controls, plan_json
    from planner.reports.network_report import network_report
    from planner.reports.run_sheet import run_sheet

    plan, pumps = summary.result.plan, summary.result.network.pumps
    if args.json:
        write_output(args.json, plan_json(plan, **summary.json_keys()))
    if args.csv:
        write_output(args.csv, summary.timetable.to_csv())
    if args.controls:
        links, speeds = {pump.id: pump.id for pump in pumps}, {pump.id: pump.speed for pump in pumps}
        write_output(args.controls, epanet_controls(plan, links, speeds))
    if args.run_sheet:
        write_output(args.run_sheet, run_sheet(summary.title, summary.timetable))
    if args.report:
        write_output(args.report, network_report(summary))


def _pressure(text: str) -> tuple[str, float]:
    if text.lower().endswith(".inp"):
        raise argparse.ArgumentTypeError(f'"{text}" will not do. Put the network\'s file before --min-pressure.')
    node, _, value = text.rpartition("=")
    return node, arguments.number(0, 1e5)(value)
