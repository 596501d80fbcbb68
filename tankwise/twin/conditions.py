"""What all runs of the twin have in common: their first day, their valves' travel time and a quiet log."""

import gc
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from planner.scheme.model import Scheme

FIRST_DAY = date(2027, 1, 4)
"""A fixed Monday, so that a seed gives the same run on any date."""
TRAVEL_S = 20.0

_LOG_LEVELS = dict.fromkeys(("agent", "planner"), logging.ERROR)
_LOG_LEVELS |= dict.fromkeys(("amqtt", "mqtt", "pymodbus", "transitions"), logging.CRITICAL)


def midnight(scheme: Scheme, days: int = 0) -> datetime:
    return datetime.combine(FIRST_DAY + timedelta(days=days), time(), ZoneInfo(scheme.timezone))


@contextmanager
def garbage_seldom_collected() -> Iterator[None]:
    """A run makes millions of short-lived objects, and hardly a cycle."""
    thresholds = gc.get_threshold()
    gc.set_threshold(20_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@contextmanager
def only_errors_logged() -> Iterator[None]:
    """The service and the nodes warn of every fault, and a simulation causes faults on purpose."""
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOG_LEVELS)}
    for logger in levels:
        logger.setLevel(_LOG_LEVELS[logger.name])
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
