"""What has happened: the day so far for charts, one device's past, and the log."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any, Literal
from zoneinfo import ZoneInfo

import numpy as np
from sqlalchemy import Connection, Row, Subquery, func, literal, select, union_all

from planner.flows.readings import LONGEST_SILENCE_S, Series, Telemetry
from planner.monitoring.snapshot import Snapshot
from planner.scheme.model import Scheme
from planner.service import queries
from planner.service.record import PlanRecord
from planner.store import tables
from planner.store.database import Database

Spans = list[tuple[float, float]]
EventFilter = Literal["all", "actions", "plans", "alarms"]

_STEP_S = 300  # charts change no more often, which spares both the database and the link
_POINT_EVERY_S = 900
_MAX_PLANS = 24
_MAX_KEPT = 50
_READING, _HOURLY = tables.readings.c, tables.hourly_readings.c


@dataclass(frozen=True)
class Today:
    start_s: int
    end_s: int
    now_s: int
    ran: dict[str, Spans]
    actual_m3: dict[str, Series]
    planned_m3: dict[str, Series]


class Histories:
    def __init__(self, database: Database) -> None:
        self._database, self._kept = database, dict[str, tuple[object, Today]]()

    def today(self, snapshot: Snapshot) -> Today:
        site, now_s = snapshot.context.site, snapshot.now_s // _STEP_S * _STEP_S
        key = now_s, site.fingerprint, snapshot.plan and snapshot.plan.number
        kept = self._kept.get(site.id)
        if kept is None or kept[0] != key:
            with self._database.begin() as connection:
                kept = key, _today(connection, snapshot, now_s)
            self._kept = dict([*self._kept.items(), (site.id, kept)][-_MAX_KEPT:])
        return kept[1]


def day_span_s(scheme: Scheme, day: date) -> tuple[int, int]:
    start, end = (datetime.combine(day + timedelta(days), time(), ZoneInfo(scheme.timezone)) for days in (0, 1))
    return int(start.timestamp()), int(end.timestamp())


def _today(connection: Connection, snapshot: Snapshot, now_s: int) -> Today:
    site, plan = snapshot.context.site, tables.plans.c
    start_s, end_s = day_span_s(site.scheme, snapshot.local(now_s).date())
    telemetry = Telemetry.from_samples(queries.samples(connection, site, start_s - LONGEST_SILENCE_S, now_s))
    made_today = connection.scalar(select(func.count()).where(plan.scheme == site.id, plan.made_s >= start_s)) or 0
    records = queries.plans(connection, site.id, min(made_today + 1, _MAX_PLANS))[::-1]
    return Today(
        start_s,
        end_s,
        now_s,
        ran={device: _spells(telemetry.positions(device), now_s) for device in snapshot.node_of},
        actual_m3={tank: _thinned(telemetry.volumes_m3(tank), start_s) for tank in snapshot.courses},
        planned_m3={tank: _planned(records, tank, start_s, end_s) for tank in snapshot.courses},
    )


def _spells(positions: Series, now_s: int) -> Spans:
    times_s, is_on = positions.times_s, positions.values > 0
    ends_s = np.minimum(np.append(times_s[1:], now_s), times_s + LONGEST_SILENCE_S) if len(times_s) else times_s
    starts_s, ends_s = times_s[is_on], ends_s[is_on]
    is_break = starts_s[1:] > ends_s[:-1]
    first_s, last_s = (*starts_s[:1], *starts_s[1:][is_break]), (*ends_s[:-1][is_break], *ends_s[-1:])
    return list(zip(first_s, last_s, strict=True))


def _thinned(series: Series, start_s: int) -> Series:
    times_s, values = series.between(start_s, np.inf)
    kept = np.flatnonzero(np.diff(times_s // _POINT_EVERY_S, append=np.inf))
    kept = np.union1d(kept, kept[:1] * 0)
    return _broken(Series(times_s[kept], values[kept]), _POINT_EVERY_S)


def _broken(series: Series, step_s: float) -> Series:
    """With a NaN in each gap, so that no line is drawn through what is not known."""
    gaps = np.flatnonzero(np.diff(series.times_s) > 2 * step_s + LONGEST_SILENCE_S) + 1
    return Series(np.insert(series.times_s, gaps, series.times_s[gaps]), np.insert(series.values, gaps, np.nan))


def _planned(records: Sequence[PlanRecord], tank: str, start_s: int, end_s: int) -> Series:
    """Each plan's curve, for as long as that plan was the newest."""
    points = []
    for record, next_s in zip(records, [*(later.start_s for later in records[1:]), end_s], strict=False):
        from_s, to_s = max(record.start_s, start_s), min(next_s, end_s)
        if (curve := record.curves.get(tank)) and from_s < to_s:
            inside = [time_s for time_s in curve.times_s if from_s < time_s < to_s]
            inside += range(max(curve.times_s[-1], from_s), to_s, _POINT_EVERY_S)
            points += [(time_s, curve.at(time_s)) for time_s in (from_s, *inside, to_s)]
    return Series(*np.array(points, float).reshape(-1, 2).T)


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
    return _broken(Series(times_s + spans_s / 2, values), max(step_s, spans_s.max(initial=0)))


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
    return _broken(Series(*points.T), 1800)


def readings(connection: Connection, scheme: str, device: str, from_s: int, to_s: int, most: int) -> Sequence[Row[Any]]:
    past = _past(scheme, device, from_s, to_s)
    return connection.execute(select(past).order_by(past.c.time_s, past.c.seq).limit(most)).all()


def latest_events(
    connection: Connection, scheme: str, most: int, before: int | None = None, show: EventFilter = "all"
) -> Sequence[Row[Any]]:
    """The newest first."""
    event = tables.events.c
    kinds = {
        "actions": ("action", "confirmed", "refused", "expired"),
        "plans": ("plan", "plan_failed"),
        "alarms": ("alarm",),
    }
    query = select(tables.events).where(event.scheme == scheme)
    query = query.where(event.kind.in_(kinds[show])) if show in kinds else query
    query = query if before is None else query.where(event.id < before)
    return connection.execute(query.order_by(event.id.desc()).limit(most)).all()
