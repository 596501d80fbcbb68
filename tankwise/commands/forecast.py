"""Forecast demand from a file of history."""

import argparse
import sys
from datetime import date
from pathlib import Path
from zoneinfo import ZoneInfo

from planner.forecast.calendar import calendar_for
from planner.forecast.continuation import continue_history
from planner.forecast.history import read_history
from planner.scheme.load import checked_timezone
from planner.scheme.table import csv_text
from tankwise.arguments import whole_number
from userfiles.output import check_output, write_output

_MAX_HOURS = 366 * 24


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "history", type=Path, metavar="HISTORY.csv", help="a table with a time column and a column for each series"
    )
    parser.add_argument("--hours", type=whole_number(1, _MAX_HOURS), required=True, metavar="N", help="how far ahead")
    parser.add_argument("--csv", type=Path, required=True, metavar="OUT", help="where to write the next N hours")
    parser.add_argument(
        "--timezone", metavar="ZONE", help="such as Asia/Kolkata: sets the clock changes and the country's holidays"
    )
    parser.add_argument("--holidays", metavar="REGION", help="whose public holidays: such as IN, IN-KA or none")
    parser.add_argument(
        "--holiday",
        type=_day,
        action="append",
        default=[],
        metavar="YYYY-MM-DD",
        help="a local holiday; may be repeated",
    )
    parser.add_argument(
        "--weather", type=Path, metavar="FILE", help="a table like the history, running on into the forecast"
    )
    parser.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read a date such as 01/02/26")


def run(args: argparse.Namespace) -> int:
    check_output(args.csv, [path for path in (args.history, args.weather) if path])
    zone = None if args.timezone is None else ZoneInfo(checked_timezone(args.timezone, "--timezone"))
    calendar = calendar_for(args.timezone, args.holidays, args.holiday)
    history = read_history(args.history, zone, args.date_order)
    weather = read_history(args.weather, zone, args.date_order) if args.weather else None
    made = continue_history(history, args.hours, calendar, zone, weather)
    table = history.table
    write_output(args.csv, csv_text([table.header, *made.rows]))
    for notice in [*made.notices, *(weather.notices if weather else ())]:
        print(notice, file=sys.stderr)
    first, last = (" ".join(str(made.rows[row][column]) for column in history.time_columns) for row in (0, -1))
    print(f"Wrote {len(made.rows)} rows, from {first} to {last}, to {args.csv}")
    return 0


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'"{text}" will not do. Give a date such as 2026-11-08.') from None
