"""One device's past readings, for its charts and the API."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, Subquery, func, literal, select, union_all

from planner.flows.readings import LONGEST_SILENCE_S, Series
from planner.store import tables

_READING, _HOURLY = tables.readings.c, tables.hourly_readings.c


def mean_series(connection: Connection, scheme: str, device: str, measure: str, from_s: int, to_s: int) -> Series:
    """One measure of one device, averaged into at most about 300 points."""
    step_s, past = max((to_s - from_s) // 300, 1), _past(scheme, device, from_s, to_s + 1)
    rows = (
        select(past.c.time_s, past.c.span_s, past.c[measure].label("value"), (past.c.time_s // step_s).label("step"))
        .where(past.c[measure].between(-1e9, 1e9))
        .subquery()
    )
    means = select(func.avg(rows.c.time_s), func.avg(rows.c.value), func.max(rows.c.span_s))
    found = connection.execute(means.group_by(rows.c.step).order_by(rows.c.step))
    times_s, values, spans_s = np.array([tuple(row) for row in found], float).reshape(-1, 3).T
    return with_gaps(Series(times_s + spans_s / 2, values), max(step_s, spans_s.max(initial=0)))


def _past(scheme: str, device: str, from_s: int, to_s: int) -> Subquery:
    """Its readings and, where they have been rolled up, their hourly means."""
    parts = []
    for row, span_s, own in (
        (_READING, 0, (_READING.seq, _READING.is_on)),
        (_HOURLY, 3600, (literal(0), _HOURLY.on_share >= 0.5)),
    ):
        part = select(row.time_s, literal(span_s).label("span_s"), *own, *(row[name] for name in tables.MEASURES))
        parts.append(part.where(row.scheme == scheme, row.device == device, row.time_s >= from_s, row.time_s < to_s))
    return union_all(parts[0].where(~_READING.is_time_guessed), parts[1]).subquery()


def drawn_lps(connection: Connection, scheme: str, tank: str, from_s: int) -> Series:
    """By the hour, as the daily job and replans recovered it."""
    draw = tables.draws.c
    query = select(draw.hour_s + 1800, draw.lps).where(draw.scheme == scheme, draw.tank == tank, draw.hour_s >= from_s)
    points = np.array([tuple(row) for row in connection.execute(query.order_by(draw.hour_s))], float).reshape(-1, 2)
    return with_gaps(Series(*points.T), 1800)


def listed(connection: Connection, scheme: str, device: str, from_s: int, to_s: int, most: int) -> Sequence[Row[Any]]:
    past = _past(scheme, device, from_s, to_s)
    return connection.execute(select(past).order_by(past.c.time_s, past.c.seq).limit(most)).all()


def with_gaps(series: Series, step_s: float) -> Series:
    """With a NaN in each gap, so that no line is drawn through what is not known."""
    gaps = np.flatnonzero(np.diff(series.times_s) > 2 * step_s + LONGEST_SILENCE_S) + 1
    return Series(np.insert(series.times_s, gaps, series.times_s[gaps]), np.insert(series.values, gaps, np.nan))
