"""What every run of the twin starts from."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from planner.scheme.model import Scheme

FIRST_DAY = date(2027, 1, 4)
"""A fixed Monday, so that a seed gives the same run on any date."""
TRAVEL_S = 20.0

_START_SHARE = 0.7  # of the working range
_LOG_LEVELS = dict.fromkeys(("agent", "planner"), logging.ERROR)
_LOG_LEVELS |= dict.fromkeys(("amqtt", "mqtt", "pymodbus", "transitions"), logging.CRITICAL)


def midnight(scheme: Scheme, days: int = 0, first_day: date = FIRST_DAY) -> datetime:
    return datetime.combine(first_day + timedelta(days=days), time(), ZoneInfo(scheme.timezone))


def starting_volumes_m3(scheme: Scheme) -> dict[str, float]:
    ranges_m3 = {tank.id: scheme.working_range_m3(tank) for tank in scheme.storages}
    return {tank: low_m3 + _START_SHARE * (high_m3 - low_m3) for tank, (low_m3, high_m3) in ranges_m3.items()}


@contextmanager
def only_errors_logged() -> Iterator[None]:
    """The parts warn of every fault, which in a twin is the story and not news."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOG_LEVELS)}
    for logger in levels:
        logger.setLevel(_LOG_LEVELS[logger.name])
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
