"""The real alarm monitor on the twin's clock, and a list of what it raised."""

from typing import NamedTuple

from sqlalchemy import bindparam, select

from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.monitor import Monitor
from planner.monitoring.reader import SnapshotReader
from planner.service.engine import Engine
from planner.store import tables
from planner.store.prepared import Prepared

_ALARM = tables.alarms.c
_RAISED = Prepared(
    select(_ALARM.id, _ALARM.raised_s, _ALARM.kind, _ALARM.subject, _ALARM.title)
    .where(_ALARM.raised_s >= bindparam("since_s"))
    .order_by(_ALARM.raised_s, _ALARM.id)
)


class RaisedAlarm(NamedTuple):
    time_s: float
    code: str
    device: str | None
    """None for the whole scheme."""
    title: str


class AlarmLog:
    def __init__(self) -> None:
        self.raised: list[RaisedAlarm] = []
        """Each that an operator would have been sent, with its title as it first stood."""
        self._seen: set[int] = set()
        self._monitor: tuple[Engine, Monitor] | None = None

    def check(self, engine: Engine, now_s: float) -> None:
        if self._monitor is None or self._monitor[0] is not engine:
            self._monitor = engine, Monitor(engine, SnapshotReader(engine), Outbox(engine.database, []))
        self._monitor[1].check_due(now_s)
        with engine.database.begin() as connection:
            rows = _RAISED.rows(connection, {"since_s": self.raised[-1].time_s if self.raised else 0})
        for row in rows:
            if row.id not in self._seen:
                self._seen.add(row.id)
                self.raised.append(RaisedAlarm(row.raised_s, row.kind, row.subject or None, row.title))
