"""A file of history: a time column, and a column for each series."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from planner.arrays import Floats
from planner.forecast.clock import clock_s
from planner.forecast.timestamps import DateOrder, Timestamps, is_count, is_date, read_timestamps
from planner.scheme.model import DAY_S
from planner.scheme.table import Row, Table, read_table
from userfiles.errors import InputError

MAX_SERIES = 2000
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d(:\d\d)?( ?[ap]\.?m\.?)?", re.IGNORECASE)
_TIME_HEADINGS = ("time", "timestamp", "date", "datetime", "date-time")
_SAMPLE_ROWS = 20
_STRAY_GAP_S = 180 * DAY_S


@dataclass(frozen=True, eq=False)
class History:
    table: Table
    time_columns: tuple[int, ...]
    """One, or the date and then the time of day."""
    series_columns: tuple[int, ...]
    stamps: Timestamps
    clock_s: Floats
    """Each row's time on the local clock."""
    values: Floats
    """[series, row], in the file's order."""
    notices: tuple[str, ...]


def read_history(path: Path, zone: ZoneInfo | None = None, order: DateOrder | None = None) -> History:
    table = read_table(path, _TIME_HEADINGS)
    rows = [row for row in table.rows if not table.is_footer(row)]
    if not rows:
        raise InputError(table.place(), "there are no rows below the header", "Add a row for each reading.")
    if len(table.header) > MAX_SERIES + 1:
        raise InputError(table.place(), f"it is past the limit of {MAX_SERIES:,} series", "Split the file.")
    time_columns = _time_columns(table, rows)
    first = time_columns[0]
    if is_date(table.header[first]):
        raise InputError(table.place(), "there is no header row", "Start the table with a row that names its columns.")
    texts = [_time_text(table, row, time_columns) for row in rows]
    stamps = read_timestamps(texts, table.header[first], order, lambda index: table.place(rows[index], first))
    local_s = stamps.clock_s.copy()
    if zone is not None:
        is_instant = np.isfinite(stamps.offset_s)
        local_s[is_instant] = clock_s((stamps.clock_s - stamps.offset_s)[is_instant], zone)

    columns = tuple(column for column in range(len(table.header)) if column not in time_columns)
    notices = [stamps.notice] if stamps.notice else []
    values = np.array([_read_series(table, rows, column, notices) for column in columns]).reshape(-1, len(rows))
    if not np.isfinite(values).any():
        raise InputError(table.place(), "there are no readings", "Put a column of numbers beside the time column.")
    _check_times(local_s, lambda index: table.place(rows[index], first), texts)
    return History(table, time_columns, columns, stamps, local_s, values, tuple(notices))


def _time_columns(table: Table, rows: list[Row]) -> tuple[int, ...]:
    def first_with(test: Callable[[str], object]) -> int | None:
        sample = rows[:_SAMPLE_ROWS]
        counts = [sum(bool(test(table.text(row, column))) for row in sample) for column in range(len(table.header))]
        return next((column for column, count in enumerate(counts) if 2 * count > len(sample)), None)

    dates = first_with(is_date)
    if dates != 0 and first_with(is_count) == 0 and (dates is None or table.text(rows[0], dates).isdigit()):
        dates = 0
    if dates is None:
        cause = f'no column holds dates; the first row starts "{table.text(rows[0], 0)[:40]}"'
        raise InputError(table.place(rows[0]), cause, "Add a column of times such as 2026-03-31 14:00.")
    times = first_with(_TIME_OF_DAY.fullmatch)
    return (dates,) if times is None else (dates, times)


def _time_text(table: Table, row: Row, columns: tuple[int, ...]) -> str:
    """A date and a time from two columns are joined by a tab, which no cell can hold."""
    texts = [table.text(row, column) for column in columns]
    return texts[0] if len(texts) == 1 else f"{texts[0].removesuffix(' 00:00:00')}\t{texts[1]}"


def _read_series(table: Table, rows: list[Row], column: int, notices: list[str]) -> list[float | None]:
    values: list[float | None] = []
    words: list[Row] = []
    for row in rows:
        try:
            values.append(table.optional_number(row, column))
        except InputError:
            # A logger's "ERR" is a gap. Anything with a digit in it may be a mistyped reading.
            if re.match(r"[^#]*\d", table.text(row, column)) and not _is_labels(table, rows, column):
                raise
            values.append(None)
            words.append(row)
    if words and any(value is not None for value in values):
        word = table.text(words[0], column)[:40]
        notices.append(
            f'{table.place(words[0], column)}: "{word}" was taken as a gap ({len(words)} such in the column).'
        )
    return [np.nan if value is None else value for value in values]


def _is_labels(table: Table, rows: list[Row], column: int) -> bool:
    texts = (table.text(row, column) for row in rows)
    return all(text[0].isalpha() for text in texts if text)


def _check_times(local_s: Floats, place: Callable[[int], str], texts: list[str]) -> None:
    times_s, first, counts = np.unique(local_s, return_index=True, return_counts=True)
    if np.median(counts) > 2:
        index = int(first[counts.argmax()])
        cause = f'"{texts[index]}" is in {counts.max()} rows, and most times are repeated'
        raise InputError(place(index), cause, "Give each time one row, with its time of day, and each series a column.")
    # One mistyped year would otherwise move the whole forecast there.
    if len(times_s) > 2 and times_s[-1] - times_s[-2] > max(_STRAY_GAP_S, 3 * np.median(np.diff(times_s))):
        cause = f'"{texts[first[-1]]}" is {(times_s[-1] - times_s[-2]) / DAY_S:,.0f} days after every other row'
        raise InputError(place(int(first[-1])), cause, "Correct its date, or delete the row.")
