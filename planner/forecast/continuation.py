"""The rows that follow a file of history, at its own step and in its own spelling."""

from dataclasses import dataclass
from datetime import timedelta
from zoneinfo import ZoneInfo

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.forecast.calendar import Calendar, calendar_for
from planner.forecast.clock import HOUR_S, binned, clock_s
from planner.forecast.history import History
from planner.forecast.model import MAX_HISTORY_H, forecast
from planner.forecast.smoothing import DAY_H, filled, known_mean, known_median
from planner.forecast.timestamps import EPOCH
from planner.scheme.grid import MAX_CELLS
from planner.scheme.model import DAY_S
from userfiles.errors import InputError

_STEPS_S = 60 * np.array([1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720, 1440])
_STOPPED_H = 72
_SHAPE_DAYS = 28


@dataclass(frozen=True)
class Continuation:
    rows: list[list[str | float]]
    """As wide as the history's header."""
    notices: list[str]


@dataclass(frozen=True)
class _Grid:
    """Times that are `phase_s` past a multiple of `step_s` on the local clock."""

    step_s: int
    phase_s: int

    def slot(self, local_s: Floats) -> Ints:
        return np.floor((local_s - self.phase_s) / self.step_s + 0.5).astype(np.intp)

    def hour(self, slot: Ints) -> Ints:
        return (slot * self.step_s + self.phase_s) // HOUR_S

    @property
    def hours_in_slot(self) -> int:
        return max(self.step_s // HOUR_S, 1)


def continue_history(
    history: History, hours: int, calendar: Calendar, zone: ZoneInfo | None = None, weather: History | None = None
) -> Continuation:
    """With a zone, the rows follow its clock changes. Without one, the clock runs on evenly."""
    grid = _grid(history)
    if hours * HOUR_S / grid.step_s * len(history.table.header) > MAX_CELLS:
        raise InputError("--hours", f"the forecast would pass the limit of {MAX_CELLS:,} cells", "Ask for fewer hours.")
    slots = grid.slot(history.clock_s)
    future_s, stamps = _future(history, grid, hours, zone)
    future = grid.slot(future_s)
    past_hours, future_hours = grid.hour(slots), grid.hour(future)

    end = int(past_hours[np.isfinite(history.values).any(axis=0)].max()) + grid.hours_in_slot
    end = min(end, int(future_hours.min()))
    if future_hours.min() - end > 366 * DAY_H:
        raise InputError(history.table.path, "the rows run on for over a year with no readings", "Delete those rows.")
    first = min(int(past_hours[past_hours >= end - MAX_HISTORY_H].min()), end - 1)
    # A history that stops in mid-hour has the rest of that hour forecast with the hours after it.
    hourly = _hourly(history.values, past_hours - first, grid.hours_in_slot, max(end, past_hours.max() + 1) - first)
    span_h = int(future_hours.max()) + grid.hours_in_slot - first
    conditions = None if weather is None else _conditions(weather, first, end, span_h)
    past = hourly[:, : end - first] if end > past_hours.min() else hourly
    notices = list(history.notices)
    if calendar.public is None and (country := calendar.likely_country(past, first)):
        calendar = calendar_for(None, country, calendar.extra)
        notices.append(f"The history follows the public holidays of {country}, so those were used; see --holidays.")
    ahead = forecast(past, end, first + span_h - end, calendar, weather=conditions).values

    stopped = _has_stopped(hourly)
    ahead[stopped] = 0
    values = np.mean([ahead[:, future_hours - end + hour] for hour in range(grid.hours_in_slot)], axis=0)
    if grid.step_s < HOUR_S:
        values = values + _within_hour(history.values, slots, future, grid) * ~stopped[:, None]
        values = np.maximum(values, np.minimum(filled(ahead).min(axis=1, keepdims=True), 0))
    notices += _notices(history, hourly, stopped)
    return Continuation([_row(history, stamp, row) for stamp, row in zip(stamps, values.T, strict=True)], notices)


def _grid(history: History) -> _Grid:
    """From the latest rows, for a logger may have been set anew."""
    times_s = np.unique(history.clock_s)[-500:]
    if len(times_s) < 2:
        raise InputError(history.table.path, "one reading is too few to forecast from", "Give at least two times.")
    steps_s = np.diff(times_s)
    if (usual_s := float(np.quantile(steps_s, 0.4, method="lower"))) > 1.5 * DAY_S:
        cause = f"the readings are {usual_s / DAY_S:.0f} days apart"
        raise InputError(
            history.table.path, cause, "Give at least one reading a day, and check the order of the dates."
        )
    nearest = np.abs(np.log(np.maximum(steps_s, 1)[:, None] / _STEPS_S)).argmin(axis=1)
    step_s = int(_STEPS_S[np.bincount(nearest[steps_s <= 1.5 * DAY_S]).argmax()])
    phases_s, counts = np.unique(np.round(times_s / 60) * 60 % step_s, return_counts=True)
    return _Grid(step_s, int(phases_s[counts.argmax()]) if counts.max() > len(times_s) / 3 else 0)


def _future(history: History, grid: _Grid, hours: int, zone: ZoneInfo | None) -> tuple[Floats, list[str]]:
    """The local time of each new row, and its text."""
    stamps = history.stamps
    last = int(np.lexsort((-filled(stamps.offset_s), history.clock_s))[-1])
    if np.isfinite(stamps.offset_s).all():
        last = int((stamps.clock_s - stamps.offset_s).argmax())
    offset_s = float(filled(stamps.offset_s)[last])
    last_s = float(grid.slot(history.clock_s)[last] * grid.step_s + grid.phase_s)
    ahead_s = grid.step_s * np.arange(1.0, -(-hours * HOUR_S // grid.step_s) + 1)
    local_s, offsets_s = last_s + ahead_s, np.full(len(ahead_s), offset_s)
    if zone is None:
        written_s = local_s
    elif np.isfinite(stamps.offset_s[last]):
        time_s = last_s - history.clock_s[last] + stamps.clock_s[last] - offset_s + ahead_s
        local_s = clock_s(time_s, zone)
        if np.array_equal(stamps.clock_s, history.clock_s) and _is_local(stamps.offset_s):
            offsets_s = local_s - time_s
        written_s = time_s + offsets_s
    else:
        if grid.step_s <= HOUR_S:
            # In the hour that comes twice, a time that is there twice is already in the second.
            fold = int((history.clock_s == history.clock_s[last]).sum() > 1)
            times_s = [(EPOCH + timedelta(seconds=last_s)).replace(tzinfo=zone, fold=fold).timestamp()]
            local_s = clock_s(times_s + ahead_s, zone)
        written_s = local_s
    return local_s, list(map(stamps.write, written_s.tolist(), offsets_s.tolist()))


def _is_local(offsets_s: Floats) -> bool:
    """A file that is all in UTC stays so, even where that is the local time in winter."""
    return bool(filled(offsets_s).any())


def _hourly(values: Floats, hour: Ints, hours_in_slot: int, hours: int) -> Floats:
    """A reading stands for the step that starts at its time."""
    covered = (hour[:, None] + np.arange(hours_in_slot)).ravel()
    return np.array([binned(covered, np.repeat(series, hours_in_slot), hours) for series in values])


def _conditions(weather: History, first_hour: int, end_hour: int, hours: int) -> Floats:
    grid = _grid(weather)
    hourly = _hourly(weather.values, grid.hour(grid.slot(weather.clock_s)) - first_hour, grid.hours_in_slot, hours)
    if not all(np.isfinite(part).any() for part in np.split(hourly, [end_hour - first_hour], axis=1)):
        cause = "the weather must cover both the history and the hours to forecast"
        raise InputError(weather.table.path, cause, "Add past weather and a weather forecast, or leave --weather out.")
    return hourly


def _has_stopped(hourly: Floats) -> Bools:
    latest = [series[np.isfinite(series)][-_STOPPED_H:] for series in hourly]
    return np.array([len(values) == _STOPPED_H and not values.any() for values in latest])


def _within_hour(values: Floats, slots: Ints, future: Ints, grid: _Grid) -> Floats:
    """How far each step of the day usually stands from the mean of its hour."""
    in_hour = HOUR_S // grid.step_s
    in_day = DAY_H * in_hour
    first = (slots.max() // in_day + 1 - _SHAPE_DAYS) * in_day
    recent = np.array([binned(slots - first, series, _SHAPE_DAYS * in_day) for series in values])
    recent = recent.reshape(len(values), _SHAPE_DAYS, DAY_H, in_hour)
    shape = filled(known_median(recent - known_mean(recent, 3)[..., None], axis=1))
    centred: Floats = (shape - shape.mean(axis=2, keepdims=True)).reshape(len(values), in_day)[:, future % in_day]
    return centred


def _notices(history: History, hourly: Floats, stopped: Bools) -> list[str]:
    notices = []
    for column, series, is_stopped in zip(history.series_columns, hourly, stopped, strict=True):
        name, seen = history.table.header[column], np.flatnonzero(np.isfinite(series))
        if not len(seen):
            notices.append(f'"{name}" has no readings, so its column is left empty.')
        elif is_stopped:
            notices.append(f'"{name}" has read 0 for {_STOPPED_H} hours or more, so its forecast is 0.')
        elif (silent_days := (len(series) - seen[-1]) // DAY_H) >= 7:
            notices.append(
                f'"{name}" has no readings in the last {silent_days} days; its forecast rests on older ones.'
            )
        elif (np.diff(series[seen]) >= 0).all() and len(np.unique(series[seen])) > DAY_H:
            notices.append(f'"{name}" only ever rises. If it is the total of a meter, give its differences instead.')
    if np.isfinite(hourly).any(axis=0).sum() < 14 * DAY_H:
        notices.append("With less than two weeks of history, the forecast is rough.")
    return notices


def _row(history: History, stamp: str, values: Floats) -> list[str | float]:
    row: list[str | float] = [""] * len(history.table.header)
    for column, text in zip(history.time_columns, stamp.split("\t"), strict=True):
        row[column] = text
    for column, value in zip(history.series_columns, values.tolist(), strict=True):
        if np.isfinite(value):
            row[column] = float(f"{round(value, 9) + 0.0:.6g}")
    return row
