"""The axes of a chart."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import partial

from planner.scheme.model import DAY_S
from userfiles.words import clock_text

_STEPS_S = (60, 300, 600, 1800, 3600, 3 * 3600, 6 * 3600, 12 * 3600, DAY_S, 2 * DAY_S, 4 * DAY_S, 7 * DAY_S)
_MAX_TICKS = 8


@dataclass(frozen=True)
class TimeAxis:
    start_s: float
    end_s: float
    ticks: tuple[tuple[float, str], ...]
    name_of: Callable[[float], str]
    """A time as a tooltip gives it."""

    def percent(self, time_s: float) -> float:
        return min(max(100 * (time_s - self.start_s) / (self.end_s - self.start_s), 0), 100)


def day_axis(length_s: float = DAY_S, start_clock_s: float = 0, from_s: float = 0) -> TimeAxis:
    """For times in seconds from 0, on a clock that does not change. Those before `from_s` are not shown."""
    step_s = _step_s(length_s - from_s)
    times_s = range(round(from_s + -(start_clock_s + from_s) % step_s), int(length_s) + 1, step_s)
    ticks = tuple((time_s, clock_text(start_clock_s + time_s, is_end=time_s == length_s)) for time_s in times_s)
    with_seconds = length_s - from_s < 4 * 3600
    return TimeAxis(from_s, length_s, ticks, lambda time_s: clock_text(start_clock_s + time_s, with_seconds))


def calendar_axis(start: datetime, end: datetime) -> TimeAxis:
    """For Unix times. It follows the local clock of `start`."""
    start_s, end_s = start.timestamp(), max(end.timestamp(), start.timestamp() + 1)
    step = timedelta(seconds=_step_s(end_s - start_s))
    ticks, moment = {}, start.replace(hour=0, minute=0, second=0, microsecond=0)
    while moment.timestamp() <= end_s:
        if moment.timestamp() >= start_s:
            is_midnight = moment.hour == moment.minute == 0
            ticks[moment.timestamp()] = f"{moment.day} {moment:%b}" if is_midnight else f"{moment:%H:%M}"
        moment += step
    local = partial(datetime.fromtimestamp, tz=start.tzinfo)
    return TimeAxis(start_s, end_s, tuple(ticks.items()), lambda time_s: f"{local(time_s):%d %b %H:%M}")


def value_ticks(low: float, high: float) -> list[float]:
    """Three to six round values that span the range."""
    span = high - low if high - low > 1e-12 else abs(high) or 1.0
    power = 10.0 ** math.floor(math.log10(span / 4))
    step = next(power * factor for factor in (1, 2, 2.5, 5, 10) if span / (power * factor) <= 4.001)
    first = math.floor(low / step + 1e-6)
    return [count * step for count in range(first, max(math.ceil(high / step - 1e-6), first + 1) + 1)]


def _step_s(length_s: float) -> int:
    weeks = math.ceil(length_s / _MAX_TICKS / (7 * DAY_S))
    return next((step for step in _STEPS_S if length_s / step <= _MAX_TICKS + 0.5), weeks * 7 * DAY_S)
