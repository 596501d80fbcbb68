"""Turns old readings into hourly means, a little at a time. Any number of processes may do so at once."""

import json
import random
import time
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from sqlalchemy import Connection, Row, delete, func, select, update

from agent.protocol.schedule import merge
from agent.protocol.uplink import MAX_MORE_QUANTITIES
from planner.scheme.model import DAY_S
from planner.service.queries import IS_POSITION
from planner.settings import StorageSettings
from planner.store import tables
from planner.store.database import Database, insert_new, upsert
from userfiles.quantities import QUANTITIES

_HOUR_S = 3600
_IDLE_S = 600  # real seconds, when all is done
_MAX_UNDECLARED = 1e9  # a larger value is a sensor's fault, and would swamp its hour
_READING, _HOURLY, _RUNS, _ROLLUP = tables.readings.c, tables.hourly_readings.c, tables.rolled_runs.c, tables.rollups.c


class Rollup:
    def __init__(self, database: Database, settings: StorageSettings) -> None:
        self._database, self._settings = database, settings
        self._steps: Iterator[None] = iter(())
        self._begin_s = 0.0

    def work(self, now_s: float, for_s: float = 0.05) -> None:
        """Continues the roll-up for about `for_s` real seconds."""
        end_s = time.monotonic() + for_s
        for _ in self._steps:
            if time.monotonic() > end_s:
                return
        if time.monotonic() >= self._begin_s:
            self._steps, self._begin_s = self.steps(now_s), time.monotonic() + _IDLE_S

    def steps(self, now_s: float) -> Iterator[None]:
        """Each is one short transaction. A scheme that was removed is rolled up too."""
        before_s = (int(now_s) // DAY_S - self._settings.readings_days) * DAY_S
        with self._database.begin() as connection:
            done_to_s = dict(connection.execute(select(_ROLLUP.scheme, _ROLLUP.done_to_s)).all())
            due = [one for one in connection.scalars(select(tables.schemes.c.scheme)) if done_to_s.get(one) != before_s]
        random.shuffle(due)  # so that two processes seldom meet
        for scheme in due:
            device: str | None = ""
            while device is not None:
                with self._database.begin() as connection:
                    device = self._step(connection, scheme, device, before_s)
                yield

    def _step(self, connection: Connection, scheme: str, after: str, before_s: int) -> str | None:
        """Rolls up a day of the first device after `after`. Gives the last device that is finished; None if all are."""
        this = update(tables.rollups).where(_ROLLUP.scheme == scheme)
        connection.execute(insert_new(connection, tables.rollups), {"scheme": scheme, "done_to_s": 0})
        if connection.scalar(this.values(done_to_s=_ROLLUP.done_to_s).returning(_ROLLUP.done_to_s)) == before_s:
            return None
        first = select(_READING.device, _READING.time_s).where(_READING.scheme == scheme, _READING.device > after)
        oldest = connection.execute(
            first.where(~IS_POSITION).order_by(_READING.device, _READING.time_s).limit(1)
        ).first()
        if oldest is None:
            days = self._settings.history_days
            _delete_history(connection, scheme, before_s - (days - self._settings.readings_days) * DAY_S, days)
            _delete_positions(connection, scheme, before_s)
            connection.execute(this.values(done_to_s=before_s))
            return None
        its = delete(tables.readings).where(_READING.scheme == scheme, _READING.device == oldest.device, ~IS_POSITION)
        if oldest.time_s >= before_s:
            # Those that a wrong clock dated in the future would otherwise stay for ever.
            tomorrow_s = before_s + (self._settings.readings_days + 2) * DAY_S
            connection.execute(its.where(_READING.time_s > tomorrow_s, _READING.stored_s < before_s))
            return str(oldest.device)
        to_s = (oldest.time_s // DAY_S + 1) * DAY_S
        rows = connection.execute(its.where(_READING.time_s < to_s).returning(tables.readings)).all()
        trusted = [row for row in rows if not row.is_time_guessed]
        _add_to_hours(connection, scheme, oldest.device, _not_yet_counted(connection, scheme, oldest.device, trusted))
        return after


def _not_yet_counted(connection: Connection, scheme: str, device: str, rows: Sequence[Row[Any]]) -> list[Row[Any]]:
    """Drops readings that were sent again after they had been rolled up, and records the rest as counted."""
    by_stream, new = defaultdict(list), []
    for row in rows:
        by_stream[row.node, row.stream].append(row)
    for (node, stream), its in by_stream.items():
        key = {"scheme": scheme, "device": device, "node": node, "stream": stream}
        runs = [tuple(run) for run in json.loads(connection.scalar(select(_RUNS.runs).filter_by(**key)) or "[]")]
        edges = [edge for run in runs for edge in run]
        new += [row for row in its if bisect_right(edges, row.seq) % 2 == 0]
        joined = merge([*runs, *((row.seq, row.seq + 1) for row in its)])
        upsert(connection, tables.rolled_runs, [key | {"runs": json.dumps(joined, separators=(",", ":"))}])
    return new


def _add_to_hours(connection: Connection, scheme: str, device: str, rows: Sequence[Row[Any]]) -> None:
    by_hour = defaultdict(list)
    for row in rows:
        by_hour[row.time_s // _HOUR_S * _HOUR_S].append(row)
    key = {"scheme": scheme, "device": device}
    query = select(tables.hourly_readings).filter_by(**key).where(_HOURLY.time_s.in_(by_hour))
    earlier = {row["time_s"]: dict(row) for row in connection.execute(query).mappings()}
    hours = [key | {"time_s": time_s} | _hour(its, earlier.get(time_s, {})) for time_s, its in by_hour.items()]
    upsert(connection, tables.hourly_readings, hours)


def _hour(rows: Sequence[Row[Any]], earlier: dict[str, Any]) -> dict[str, Any]:
    """One row of `hourly_readings`. `earlier` is that row as it was before these readings came, if there was one."""
    columns = dict(zip(rows[0]._fields, zip(*rows, strict=True), strict=True))
    columns["on_share"] = columns["is_on"]
    weight = earlier.get("readings", 0)
    hour = {
        name: _summary(name, columns[name], earlier.get(name), weight)
        for name in ("on_share", *tables.QUANTITY_COLUMNS)
    }
    volumes_m3 = _plausible("volume_m3", [*columns["volume_m3"], earlier.get("least_m3"), earlier.get("most_m3")])
    before, *mores = [json.loads(text or "{}") for text in (earlier.get("more"), *filter(None, columns["more"]))]
    names = sorted(set(before).union(*mores), key=lambda name: (name not in QUANTITIES, name))[:MAX_MORE_QUANTITIES]
    summaries = {name: _summary(name, [one.get(name) for one in mores], before.get(name), weight) for name in names}
    more = {name: value for name, value in summaries.items() if value is not None}
    return hour | {
        "readings": weight + len(rows),
        "least_m3": min(volumes_m3, default=None),
        "most_m3": max(volumes_m3, default=None),
        "more": json.dumps(more) if more else None,
    }


def _summary(name: str, new: Sequence[float | None], earlier: float | None, weight: int) -> float | None:
    """The mean, or for a counter the highest value. `earlier` stands for `weight` readings."""
    if not (values := _plausible(name, [*new, *[earlier] * weight])):
        return None
    return max(values) if name in QUANTITIES and QUANTITIES[name].is_counter else sum(values) / len(values)


def _plausible(name: str, values: Sequence[float | None]) -> list[float]:
    known = QUANTITIES.get(name)
    low, high = (known.min_value, known.max_value) if known else (-_MAX_UNDECLARED, _MAX_UNDECLARED)
    return [float(value) for value in values if value is not None and low <= value <= high]


def _delete_positions(connection: Connection, scheme: str, before_s: int) -> None:
    """But for each device's last, which stands until the next."""
    is_old = (_READING.scheme == scheme) & IS_POSITION & (_READING.time_s < before_s)
    last = select(_READING.device, func.max(_READING.time_s)).where(is_old).group_by(_READING.device)
    for device, last_s in connection.execute(last).all():
        connection.execute(delete(tables.readings).where(is_old, _READING.device == device, _READING.time_s < last_s))


def _delete_history(connection: Connection, scheme: str, before_s: int, days: int) -> None:
    version = tables.flow_versions.c  # there is one a day
    latest = select(func.max(version.number)).where(version.scheme == scheme).scalar_subquery()
    connection.execute(delete(tables.flow_versions).where(version.scheme == scheme, version.number < latest - days))
    for column in (_HOURLY.time_s, tables.draws.c.hour_s, tables.events.c.time_s):
        connection.execute(delete(column.table).filter_by(scheme=scheme).where(column < before_s))
    plan = tables.plans.c
    newest = connection.scalar(select(func.max(plan.number)).where(plan.scheme == scheme)) or 0
    connection.execute(delete(tables.plans).where(plan.scheme == scheme, plan.made_s < before_s, plan.number < newest))
