"""`tankwise plan`: a day's schedule for a scheme, or for the pumps of a bare EPANET network."""

import argparse
import time
from collections.abc import Sequence
from pathlib import Path

from planner.flows.base import Flows
from planner.reports.baselines import Baseline, baselines
from planner.reports.exports import epanet_controls
from planner.reports.summary import Summary
from planner.scheduling.request import Settings
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from planner.scheme.model import Scheme
from tankwise import arguments
from tankwise.commands import plan_network
from tankwise.day_plan import DayToPlan
from userfiles.errors import InputError
from userfiles.output import check_output, write_output

_WORKERS = 2  # each is a search of its own, so a fixed number keeps the plan the same on any machine
_OUTPUTS = {
    "json": ("OUT", "the plan, for programs"),
    "report": ("OUT.html", "one page with the schedule, the levels, the tariff and the saving"),
    "csv": ("OUT.csv", "a row for each slot, for a spreadsheet"),
    "controls": ("OUT.txt", "the schedule as an EPANET [CONTROLS] section"),
    "run_sheet": ("OUT.html", "a sheet to print, for valves that are turned by hand"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="SCHEME.toml|NETWORK.inp")
    parser.add_argument(
        "--levels",
        type=Path,
        metavar="LEVELS.csv",
        help="start from these levels at midnight (default: the day repeats)",
    )
    parser.add_argument(
        "--time-limit",
        type=arguments.number(0, 1e6),
        metavar="SECONDS",
        help="for the whole command; the best plan so far is returned",
    )
    parser.add_argument(
        "--seed", type=arguments.seed, default=0, metavar="N", help="the same seed gives the same plan (default: 0)"
    )
    parser.add_argument(
        "--effort", type=arguments.number(0.001, 1000), default=1.0, metavar="X", help="scales the search (default: 1)"
    )
    outputs = parser.add_argument_group("files to write")
    for name, (metavar, summary) in _OUTPUTS.items():
        outputs.add_argument(f"--{name.replace('_', '-')}", type=Path, metavar=metavar, help=summary)
    plan_network.add_options(parser)


def run(args: argparse.Namespace) -> int:
    _check_outputs(args, [args.file, args.levels])
    if args.file.suffix.lower() == ".inp":
        if args.levels:
            remedy = "Set the levels under [TANKS], or draft a scheme with `tankwise init`."
            raise InputError("--levels", "it is for a scheme, not a bare network", remedy)
        return plan_network.run(args)
    _check_is_for_scheme(args)
    scheme = load_scheme(args.file)
    _check_outputs(args, [scheme.table, scheme.network, scheme.upstream.production.history])
    day = DayToPlan.read(scheme, args.levels)
    # First, so that their time is within the limit.
    usual = baselines(scheme, day.flows, nominal_day(scheme)) if args.report and not scheme.upstream else []
    summary = day.planned(Settings(_seconds_to_plan(args, scheme), args.seed, args.effort, _WORKERS))
    try:
        _write_outputs(args, day, summary, usual)
    finally:  # a full disk must not lose the plan, nor a closed pipe the files
        print(summary.text(day.notices(summary)))
    return 0


def _check_outputs(args: argparse.Namespace, inputs: list[Path | None]) -> None:
    paths = [path for name in _OUTPUTS if (path := getattr(args, name))]
    for index, path in enumerate(paths):
        check_output(path, inputs)
        if path.resolve() in (other.resolve() for other in paths[:index]) and not path.is_char_device():
            raise InputError(path, "two outputs have this name", "Give each its own.")


def _check_is_for_scheme(args: argparse.Namespace) -> None:
    network_options = argparse.ArgumentParser()
    plan_network.add_options(network_options)
    for name, default in vars(network_options.parse_args([])).items():
        if getattr(args, name) != default:
            remedy = "Leave it out: a scheme's limits go under [limits] in its file."
            raise InputError(f"--{name.replace('_', '-')}", "it is for a bare EPANET network", remedy)


def _seconds_to_plan(args: argparse.Namespace, scheme: Scheme) -> float | None:
    """What is left of the limit, less the time to write the outputs and exit."""
    if args.time_limit is None:
        return None
    finishing_s = 0.08 + len(scheme.tanks) * (0.004 if args.report or args.run_sheet else 0.002)
    return max(float(args.time_limit - (time.monotonic() - args.started_s) - finishing_s), 0.05)


def _write_outputs(args: argparse.Namespace, day: DayToPlan, summary: Summary, usual: Sequence[Baseline]) -> None:
    scheme, plan = summary.scheme, summary.plan
    if args.json:
        write_output(args.json, day.json(summary))
    if args.csv:
        write_output(args.csv, summary.timetable.to_csv())
    if args.controls:
        links = {device: device for device in (*scheme.all_pump_ids, *scheme.upstream.valve_ids)}
        links |= {tank.id: tank.valve or tank.id for tank in scheme.tanks}
        write_output(args.controls, epanet_controls(plan, links, _pump_speeds(day.flows)))
    if args.run_sheet:
        from planner.reports.run_sheet import run_sheet

        write_output(args.run_sheet, run_sheet(scheme.name, summary.timetable))
    if args.report:
        from planner.reports.report import plan_report

        write_output(args.report, plan_report(summary, nominal_day(scheme), usual, day.notices(summary)))


def _pump_speeds(flows: Flows) -> dict[str, float]:
    from planner.flows.network import NetworkFlows

    return flows.pump_speeds() if isinstance(flows, NetworkFlows) else {}
