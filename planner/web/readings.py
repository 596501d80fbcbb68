"""One device's past readings, for its charts and the API."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import JSON, Connection, Row, Subquery, case, cast, func, literal, select, type_coerce, union_all

from planner.flows.readings import LONGEST_SILENCE_S, Series
from planner.store import tables
from userfiles.quantities import QUANTITIES

_READING, _HOURLY = tables.readings.c, tables.hourly_readings.c
_RESERVED = ("time", "on", *tables.QUANTITY_COLUMNS)
"""The keys of a reading in the API, which a node's `more` may not replace."""


class History(NamedTuple):
    series: Series
    """Averaged into about 300 points at most."""
    latest_s: int
    latest: float


def histories(
    connection: Connection, scheme: str, device: str, from_s: int, to_s: int, every_s: int = 0
) -> dict[str, History]:
    """For each declared quantity of which the device has plausible readings in that time. `every_s` is no gap."""
    step_s, past = max((to_s - from_s) // 300, 1), _values(connection, scheme, device, from_s, to_s + 1)
    rows = select(past, (past.c.time_s // step_s).label("step")).subquery()
    means = select(*(func.avg(rows.c[name]) for name in ("time_s", *QUANTITIES)), func.max(rows.c.span_s))
    steps = [tuple(row) for row in connection.execute(means.group_by(rows.c.step).order_by(rows.c.step))]
    times_s, *columns, spans_s = np.array(steps, float).reshape(-1, len(QUANTITIES) + 2).T
    found = {}
    for name, values in zip(QUANTITIES, columns, strict=True):
        if (known := np.isfinite(values)).any():
            series = with_gaps(
                Series((times_s + spans_s / 2)[known], values[known]), max(step_s, every_s, spans_s.max())
            )
            last = _values(connection, scheme, device, max(int(times_s[known][-1]) - step_s, from_s), to_s + 1).c
            latest = select(last.time_s, last[name]).where(last[name].is_not(None))
            if row := connection.execute(latest.order_by(last.time_s.desc(), last.seq.desc()).limit(1)).first():
                found[name] = History(series, *row)
    return found


def _values(connection: Connection, scheme: str, device: str, from_s: int, to_s: int) -> Subquery:
    """`_past` with a column for each declared quantity, in which an implausible value is NULL."""
    past = _past(scheme, device, from_s, to_s).c
    more = cast(past.more, JSON) if connection.dialect.name == "postgresql" else type_coerce(past.more, JSON)
    columns = []
    for name, quantity in QUANTITIES.items():
        value = past[name] if name in tables.QUANTITY_COLUMNS else more[name].as_float()
        columns.append(case((value.between(quantity.min_value, quantity.max_value), value)).label(name))
    return select(past.time_s, past.span_s, past.seq, *columns).subquery()


def _past(scheme: str, device: str, from_s: int, to_s: int) -> Subquery:
    """A device's readings and, where they have been rolled up, their hourly means."""
    parts = []
    for row, span_s, own in (
        (_READING, 0, (_READING.seq, _READING.is_on)),
        (_HOURLY, 3600, (literal(0), _HOURLY.on_share >= 0.5)),
    ):
        part = select(row.time_s, literal(span_s).label("span_s"), *own, *row[(*tables.QUANTITY_COLUMNS, "more")])
        parts.append(part.where(row.scheme == scheme, row.device == device, row.time_s >= from_s, row.time_s < to_s))
    return union_all(parts[0].where(~_READING.is_time_guessed), parts[1]).subquery()


def drawn_lps(connection: Connection, scheme: str, tank: str, from_s: int) -> Series:
    """A tank's hourly outflow, as planning jobs worked it out from its levels and inflows."""
    draw = tables.draws.c
    query = select(draw.hour_s + 1800, draw.lps).where(draw.scheme == scheme, draw.tank == tank, draw.hour_s >= from_s)
    return with_gaps(series_of(connection.execute(query.order_by(draw.hour_s))), 1800)


def listed(connection: Connection, scheme: str, device: str, from_s: int, to_s: int, limit: int) -> Sequence[Row[Any]]:
    past = _past(scheme, device, from_s, to_s)
    return connection.execute(select(past).order_by(past.c.time_s, past.c.seq).limit(limit)).all()


def values_of(row: Row[Any]) -> dict[str, float]:
    """Every quantity in a row from `listed`, declared or not."""
    values = {name: value for name in tables.QUANTITY_COLUMNS if (value := getattr(row, name)) is not None}
    return values | {name: value for name, value in json.loads(row.more or "{}").items() if name not in _RESERVED}


def series_of(points: Iterable[Sequence[float]]) -> Series:
    return Series(*np.array([tuple(point) for point in points], float).reshape(-1, 2).T)


def with_gaps(series: Series, step_s: float) -> Series:
    """With a NaN in each gap, so that no line is drawn through what is not known."""
    gaps = np.flatnonzero(np.diff(series.times_s) > 2 * step_s + LONGEST_SILENCE_S) + 1
    return Series(np.insert(series.times_s, gaps, series.times_s[gaps]), np.insert(series.values, gaps, np.nan))
