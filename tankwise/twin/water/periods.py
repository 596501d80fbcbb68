"""Time cut into periods in which the true demand, the price and the supply are steady."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from planner.scheme.horizon import horizon_between
from planner.scheme.model import DAY_S, Scheme
from tankwise.twin.water.noise import Noise, factor, stream

HOUR_S = 3600


class Period(NamedTuple):
    end_s: float
    draw_lps: list[float]
    price_per_kwh: float
    may_supply: bool
    in_hours: frozenset[str]
    """The tanks whose outlets are due to be open."""


def clock_s(scheme: Scheme, time_s: float) -> float:
    """The local time of day."""
    local = datetime.fromtimestamp(time_s, ZoneInfo(scheme.timezone))
    return local.hour * HOUR_S + local.minute * 60 + local.second + local.microsecond / 1e6


def week_s(scheme: Scheme, time_s: float) -> float:
    """The local time from Monday's midnight."""
    return DAY_S * datetime.fromtimestamp(time_s, ZoneInfo(scheme.timezone)).weekday() + clock_s(scheme, time_s)


def next_midnight(scheme: Scheme, time_s: float) -> datetime:
    zone = ZoneInfo(scheme.timezone)
    return datetime.combine(datetime.fromtimestamp(time_s, zone).date() + timedelta(days=1), time(), zone)


def periods_from(scheme: Scheme, start: datetime, noise: Noise, seed: int) -> Iterator[Period]:
    numbers = stream(seed, "demand")
    while True:
        midnight = next_midnight(scheme, start.timestamp())
        day = horizon_between(scheme, start, midnight)
        hours_s = np.arange(0, day.length_s, HOUR_S, dtype=float)
        day = day.cut_at(hours_s)
        daily = [factor(numbers, noise.daily_demand) for _ in scheme.tanks]
        hourly = np.array([[level * factor(numbers, noise.hourly_demand) for level in daily] for _ in hours_s])
        draws_lps = (day.draw_lps * hourly[(day.edges_s[:-1] // HOUR_S).astype(int)]).tolist()
        rows = zip(day.edges_s[1:].tolist(), draws_lps, day.price_per_kwh.tolist(), day.may_supply, strict=True)
        for end_s, draw_lps, price_per_kwh, may_supply in rows:
            end_s += int(start.timestamp())
            in_hours = frozenset(
                one.tank for one in scheme.outlets if one.is_open(np.array(clock_s(scheme, end_s - 0.5)))
            )
            yield Period(end_s, draw_lps, price_per_kwh, bool(may_supply), in_hours)
        start = midnight
