"""The true draw, price and supply, period after period without end."""

from collections.abc import Iterator
from datetime import datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from planner.scheme.horizon import horizon_between
from planner.scheme.model import Scheme
from tankwise.twin.water.noise import Noise, factor, stream

_HOUR_S = 3600


class Period(NamedTuple):
    end_s: float
    draw_lps: list[float]
    price_per_kwh: float
    may_supply: bool
    ends_day: bool


def periods_from(scheme: Scheme, start: datetime, noise: Noise, seed: int) -> Iterator[Period]:
    zone, numbers = ZoneInfo(scheme.timezone), stream(seed, "demand")
    while True:
        midnight = datetime.combine(start.astimezone(zone).date() + timedelta(days=1), time(), zone)
        day = horizon_between(scheme, start, midnight)
        hours_s = np.arange(0, day.length_s, _HOUR_S, dtype=float)
        day = day.cut_at(hours_s)
        daily = [factor(numbers, noise.daily_demand) for _ in scheme.tanks]
        hourly = np.array([[level * factor(numbers, noise.hourly_demand) for level in daily] for _ in hours_s])
        draws_lps = (day.draw_lps * hourly[(day.edges_s[:-1] // _HOUR_S).astype(int)]).tolist()
        rows = zip(day.edges_s[1:].tolist(), draws_lps, day.price_per_kwh.tolist(), day.may_supply, strict=True)
        for end_s, draw_lps, price_per_kwh, may_supply in rows:
            yield Period(
                int(start.timestamp()) + end_s, draw_lps, price_per_kwh, bool(may_supply), end_s >= day.length_s
            )
        start = midnight
