"""tankwise survey: measures the flows of the states that matter most to a plan."""

import argparse
import asyncio
import contextlib
import itertools
import signal
from collections.abc import Sequence
from pathlib import Path

from agent.runtime.clock import clock_from_environment
from planner.flows.learned.measurement import Measurement, describe
from planner.flows.load import load_flows
from planner.scheduling.load import load_any_scheme
from planner.scheduling.valves.bound.proof import lower_bound
from planner.scheme.model import DAY_S, Scheme
from planner.survey.choice import StateSelector
from planner.survey.record import SurveyRecord
from planner.survey.sheet import sheet_csv, sheet_html
from planner.survey.sheet_reader import MAX_TRIALS, read_sheets
from planner.survey.surveyor import TrialSettings, check_surveyable
from planner.survey.table import outliers, table_of
from tankwise import arguments
from tankwise.twin.survey import simulate_survey
from userfiles.errors import InputError
from userfiles.output import check_output, write_output
from userfiles.text import read_bytes


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scheme", type=Path, metavar="SCHEME.toml", help="it needs no flows yet, except with --simulate")
    add("--out", type=Path, metavar="STATES.csv", help="where to write the measured states")
    budget_help = "the most states to measure (default: four for each tank)"
    add("--budget", type=arguments.whole_number(1, MAX_TRIALS), metavar="N", help=budget_help)
    add("--seed", type=arguments.seed, default=0, metavar="N", help="for the first states, and a simulation's noise")
    precision_help = "hold a state until each flow is known this well, or for an hour (default: %(default)g)"
    add(
        "--precision",
        type=arguments.number(0.5, 25),
        default=100 * TrialSettings.precision,
        metavar="PERCENT",
        help=precision_help,
    )
    add("--pump-kw", type=arguments.number(0.001, 1e5), metavar="KW", help="each pump's power, where none is measured")
    arguments.add_data_option(parser)

    live = parser.add_argument_group("through the nodes (the default), beside a running `tankwise serve`")
    live.add_argument("--restart", action="store_true", help="forget the stored survey instead of resuming it")
    add = parser.add_argument_group("by hand").add_argument
    add("--sheet", type=Path, metavar="NEW.csv", help="write the next trials as a field sheet, and NEW.html to print")
    add("--read", type=Path, nargs="+", metavar="FILLED.csv", help="all the sheets filled in so far")
    add = parser.add_argument_group("as a rehearsal").add_argument
    add("--simulate", action="store_true", help="take the scheme's [flows] as the truth, seen through noisy sensors")
    add("--meters", action="store_true", help="simulate a flow meter at each tank, not just a level sensor")


def run(args: argparse.Namespace) -> int:
    _check_options(args)
    scheme = load_any_scheme(args.scheme)
    check_surveyable(scheme)
    inputs = [args.scheme, scheme.network, scheme.table if args.simulate else None, *(args.read or ())]
    if args.out:
        check_output(args.out, inputs)
    record = SurveyRecord(budget=args.budget or 4 * len(scheme.tanks), seed=args.seed)
    pace = TrialSettings(precision=args.precision / 100)
    if args.sheet or args.read:
        measurements = _by_hand(args, scheme, record)
    elif args.simulate:
        record, water = simulate_survey(scheme, load_flows(scheme), record, pace, args.meters, _Progress(scheme).show)
        measurements, totals = record.measurements, water.totals()
        days, unserved = (water.time_s - water.start_s) / DAY_S, totals.unserved_m3 / (totals.demand_m3 or 1)
        print(f"That took {days:.1f} simulated days, with {unserved:.1%} of the demand unserved.")
    else:
        measurements = _live(args, scheme, record, pace)
    if args.out:
        _write_table(args, scheme, measurements)
    return 0


def _check_options(args: argparse.Namespace) -> None:
    is_by_hand = args.sheet or args.read
    if args.simulate and is_by_hand:
        raise InputError("--simulate", "it cannot be used with --sheet or --read", "Choose one way to survey.")
    if args.meters and not args.simulate:
        remedy = "Leave it out: real meters are used where they exist."
        raise InputError("--meters", "it is only for --simulate", remedy)
    if args.restart and (args.simulate or is_by_hand):
        raise InputError("--restart", "only a survey through the nodes is stored", "Leave it out.")
    if not args.out and not args.sheet:
        raise InputError("--out", "it is missing", "Name the file for the measured states, such as states.csv.")
    if args.out and args.sheet and not args.read:
        raise InputError("--out", "there is nothing to write yet", "Fill in the sheet, then give it to --read.")
    if args.out and args.sheet and args.out.resolve() == args.sheet.resolve():
        raise InputError("--sheet", "it is the same file as --out", "Give each a name of its own.")


class _Progress:
    def __init__(self, scheme: Scheme, is_live: bool = False) -> None:
        self._scheme, self._is_live, self._shown, self._status = scheme, is_live, 0, ""

    def show(self, record: SurveyRecord) -> None:
        for number, measurement in enumerate(record.measurements[self._shown :], self._shown + 1):
            state, total_lps = describe(self._scheme, measurement.on), sum(measurement.inflow_lps.values())
            print(f"{number}/{record.budget}  {state}: {total_lps:.3g} L/s", flush=True)
        if str(record.status) != self._status and (self._is_live or record.is_finished):
            print(record.status, flush=True)
        self._shown, self._status = len(record.measurements), str(record.status)


def _live(args: argparse.Namespace, scheme: Scheme, wanted: SurveyRecord, pace: TrialSettings) -> Sequence[Measurement]:
    from planner.service.installation import Installation  # slow to import, and only needed here
    from planner.survey.live import LiveSurvey

    if not args.data.is_dir():
        remedy = "Give the --data folder of a running `tankwise serve`. With no nodes, use --sheet or --simulate."
        raise InputError(args.data, "there is no such folder", remedy)
    engine, clock = Installation([args.scheme], args.data).engine, clock_from_environment()
    progress = _Progress(scheme, is_live=True)
    with contextlib.closing(engine.database):
        survey = LiveSurvey(engine, scheme.name, wanted, pace, clock.utc_s(), restart=args.restart)
        handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            while (due_s := survey.step(clock.utc_s())) is not None:
                progress.show(survey.record)
                asyncio.run(clock.sleep(max(due_s - clock.utc_s(), 0)))
        finally:
            signal.signal(signal.SIGTERM, handler)
            survey.stop(clock.utc_s())
            progress.show(survey.record)
    return survey.record.measurements


def _by_hand(args: argparse.Namespace, scheme: Scheme, record: SurveyRecord) -> Sequence[Measurement]:
    trials = read_sheets(args.read, scheme) if args.read else []
    measurements = [trial.measurement for trial in trials]
    for outlier in outliers(scheme, measurements):
        place, read = trials[outlier.measurement].place, f'"{outlier.tank}" works out at {outlier.read_lps:.3g} L/s'
        print(f"Check {place}: {read}, but the other trials imply {outlier.expected_lps:.3g}.")
    if args.sheet:
        page, selector = args.sheet.with_suffix(".html"), StateSelector(scheme, record.budget, record.seed)
        if args.sheet.exists() or args.sheet.suffix.lower() != ".csv":
            cause = "it exists, and may hold readings" if args.sheet.exists() else "its name does not end in .csv"
            raise InputError(args.sheet, cause, "Name a new file, such as sheet-2.csv.")
        if states := selector.next_batch(measurements):
            write_output(page, sheet_html(scheme, states, len(trials) + 1))
            write_output(args.sheet, sheet_csv(scheme, states, len(trials) + 1))
            print(f"Print {page} for the next {len(states)} trials. Type the readings into {args.sheet}.")
        else:
            print("No more trials are needed: the budget is spent, or every state is measured.")
    return measurements


def _write_table(args: argparse.Namespace, scheme: Scheme, measurements: Sequence[Measurement]) -> None:
    table = table_of(scheme, measurements, args.pump_kw or 0.0)
    if not table.states:
        raise InputError(args.scheme, "no flow was measured", "Check that water reaches the tanks, and they have room.")
    text = table.to_csv()
    if scheme.table and args.out.is_file() and args.out.resolve() == scheme.table.resolve():
        _keep_copy(args.out, text)
    write_output(args.out, text)
    print(f"Wrote {len(table.states)} states to {args.out}.")
    if scheme.pumps and not any(flow.power_kw for flow in table.states.values()):
        print("No power was measured, so plans from this table will cost nothing. Give --pump-kw to assume it.")
    elif (served := lower_bound(scheme, table).served_fraction) < 0.999:
        print(f"They can meet only {served:.1%} of the demand. A larger --budget may find better ones.")


def _keep_copy(path: Path, new_text: str) -> None:
    """The scheme's table may hold measurements that exist nowhere else."""
    if (old := read_bytes(path, path.stat().st_size)) != new_text.encode():
        copy = next(p for n in itertools.count(1) if not (p := path.with_name(f"{path.name}.{n}.old")).exists())
        write_output(copy, old)
        print(f"The table that was there is now {copy}.")
