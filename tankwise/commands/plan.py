"""`tankwise plan`: a day's schedule for a scheme, or for the pumps of a bare EPANET network."""

import argparse
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from planner.reports.baselines import Baseline, baselines
from planner.reports.exports import epanet_controls, plan_json
from planner.reports.summary import Summary
from planner.scheduling.request import Settings
from planner.scheduling.solver.budget import OutOfTime
from planner.scheme.form import weekday_of
from planner.scheme.model import Scheme
from tankwise import arguments, network_options
from tankwise.day_plan import DayToPlan
from userfiles.errors import InputError
from userfiles.output import check_output, write_output

_NO_VALID_PLAN = 1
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
        "--day",
        type=_weekday,
        default=0,
        metavar="mon|tue|...",
        help="whose supply hours and tariff to use, where they differ by weekday (default: mon)",
    )
    arguments.add_search_options(parser, effort=1.0)
    outputs = parser.add_argument_group("files to write")
    for name, (metavar, summary) in _OUTPUTS.items():
        outputs.add_argument(f"--{name.replace('_', '-')}", type=Path, metavar=metavar, help=summary)
    network_options.add_options(parser)


def run(args: argparse.Namespace) -> int:
    _check_outputs(args, [args.file, args.levels])
    day = DayToPlan.read(args.file, args.levels, network_options.read_rules(args), args.day)
    scheme = day.scheme
    network_options.check(args, scheme)
    _check_outputs(args, [scheme.table, scheme.network, scheme.upstream.production.history])
    # First, so that their time is within the limit. They have no rule for what lies upstream of the tanks.
    has_baselines = args.report and scheme.villages and not scheme.upstream
    usual = baselines(scheme, day.flows, day.horizon) if has_baselines else []
    settings = Settings(_seconds_to_plan(args, scheme), args.seed, args.effort, _WORKERS)
    try:
        summary = day.planned(network_options.with_method(settings, args))
    except OutOfTime:
        print(f"{args.file}: no plan could be replayed in {args.time_limit:g} s. Raise --time-limit.", file=sys.stderr)
        return _NO_VALID_PLAN
    try:
        _write_outputs(args, day, summary, usual)
    finally:  # a full disk must not lose the plan, nor a closed pipe the files
        print(summary.text())
    return _NO_VALID_PLAN if summary.plan.violations else 0


def _weekday(name: str) -> int:
    try:
        return weekday_of(name)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _check_outputs(args: argparse.Namespace, inputs: list[Path | None]) -> None:
    paths = [path for name in _OUTPUTS if (path := getattr(args, name))]
    for index, path in enumerate(paths):
        check_output(path, inputs)
        if path.resolve() in (other.resolve() for other in paths[:index]) and not path.is_char_device():
            raise InputError(path, "two outputs have this name", "Give each its own.")


def _seconds_to_plan(args: argparse.Namespace, scheme: Scheme) -> float | None:
    """What is left of the limit, less the time to write the outputs and exit."""
    if args.time_limit is None:
        return None
    finishing_s = 0.08 + len(scheme.tanks) * (0.004 if args.report or args.run_sheet else 0.002)
    return max(float(args.time_limit - (time.monotonic() - args.started_s) - finishing_s), 0.05)


def _write_outputs(args: argparse.Namespace, day: DayToPlan, summary: Summary, usual: Sequence[Baseline]) -> None:
    scheme, plan = summary.scheme, summary.plan
    if args.json:
        write_output(args.json, plan_json(summary))
    if args.csv:
        write_output(args.csv, summary.timetable.to_csv())
    if args.controls:
        links = {device: device for device in (*scheme.all_pump_ids, *scheme.upstream.valve_ids)}
        links |= {tank.id: tank.valve or tank.id for tank in scheme.tanks}
        speeds = day.flows.pump_speeds() if hasattr(day.flows, "pump_speeds") else {}  # as an EPANET file declares them
        write_output(args.controls, epanet_controls(plan, links, speeds))
    if args.run_sheet:
        from planner.reports.run_sheet import run_sheet

        write_output(args.run_sheet, run_sheet(summary))
    if args.report:
        from planner.reports.report import plan_report

        horizon = day.horizon
        write_output(args.report, plan_report(summary, horizon, day.scheduler.volumes_m3(plan, horizon), usual))
