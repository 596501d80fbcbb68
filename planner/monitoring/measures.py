"""What was measured in a day at a village or a borewell, as it is stored. Reports, charts and alarms all read this."""

from datetime import date
from typing import NamedTuple

from sqlalchemy import Connection, bindparam, select

from planner.store.prepared import Prepared
from planner.store.tables import day_measures

RECENT_DAYS, TREND_DAYS = 3, 30
"""How far back alarms look: at a village, and at a borewell."""


class Measures(NamedTuple):
    """None: not measured, or not known for enough of the day."""

    day: str
    device: str
    metered_m3: float | None = None
    supply_s: float | None = None
    litres_per_person: float | None = None
    error_litres: float | None = None
    """Both only for a day that is over and known, and is to be held against the standard."""
    least_chlorine_mg_per_l: float | None = None
    last_chlorine_mg_per_l: float | None = None
    least_pressure_m: float | None = None
    last_pressure_m: float | None = None
    """These four are of readings taken while the village was being supplied. The last is a median of several."""
    least_groundwater_m: float | None = None
    rest_groundwater_m: float | None = None
    """The highest in a day that is over and was read throughout: the level to which the borewell recovers."""


_ROW = day_measures.c
_OF_DAYS = (
    select(*_ROW[Measures._fields])
    .where(_ROW.scheme == bindparam("scheme"), _ROW.day.between(bindparam("first"), bindparam("last")))
    .order_by(_ROW.day, _ROW.device)
)
_BETWEEN = Prepared(_OF_DAYS)
_FOR_ALARMS = Prepared(_OF_DAYS.where((_ROW.day >= bindparam("recent")) | _ROW.rest_groundwater_m.is_not(None)))


def measures_between(connection: Connection, scheme: str, first: date, last: date) -> list[Measures]:
    """In order of day."""
    key = {"scheme": scheme, "first": str(first), "last": str(last)}
    return [Measures(*row) for row in _BETWEEN.raw_rows(connection, key)]


def measures_for_alarms(connection: Connection, scheme: str, today: date) -> tuple[Measures, ...]:
    first, recent = (str(date.fromordinal(today.toordinal() - days)) for days in (TREND_DAYS, RECENT_DAYS))
    key = {"scheme": scheme, "first": first, "recent": recent, "last": str(today)}
    return tuple(Measures(*row) for row in _FOR_ALARMS.raw_rows(connection, key))
