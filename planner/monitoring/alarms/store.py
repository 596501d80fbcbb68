"""Reads and acknowledges stored alarms."""

from dataclasses import fields

from sqlalchemy import ColumnElement, Connection, insert, select, update

from planner.monitoring.alarms.model import Alarm
from planner.settings import Severity
from planner.store import tables
from planner.store.tables import alarms
from userfiles.errors import InputError

_ALARM = alarms.c
_EVERY_FIELD = select(*(_ALARM[field.name] for field in fields(Alarm)))


def open_alarms(connection: Connection, scheme: str) -> list[Alarm]:
    """With those that are only being watched, and those that another explains."""
    return _alarms(connection, scheme, _ALARM.cleared_s.is_(None))


def shown_alarms(connection: Connection, scheme: str) -> list[Alarm]:
    """The most pressing first."""
    return sorted(
        (alarm for alarm in open_alarms(connection, scheme) if alarm.is_shown),
        key=lambda one: (bool(one.gone_s), one.severity != Severity.CRITICAL, bool(one.acknowledged_s), -one.since_s),
    )


def cleared_alarms(connection: Connection, scheme: str, since_s: int, most: int | None = None) -> list[Alarm]:
    """The latest first."""
    return _alarms(connection, scheme, _ALARM.cleared_s >= since_s, most)


def acknowledge(connection: Connection, scheme: str, alarm: int, actor: str, now_s: int) -> None:
    """The first to acknowledge keeps the credit; a second is no error."""
    this = _ALARM.scheme == scheme, _ALARM.id == alarm, _ALARM.raised_s.is_not(None)
    marking = update(alarms).where(*this, _ALARM.acknowledged_s.is_(None)).returning(_ALARM.title)
    if title := connection.scalar(marking.values(acknowledged_s=now_s, acknowledged_by=actor)):
        log_event(connection, scheme, now_s, "action", f"{actor} acknowledged: {title}", "acknowledge", actor)
    elif connection.scalar(select(_ALARM.id).where(*this)) is None:
        raise InputError("alarm", f"this scheme has no alarm {alarm}", "Look at the list again.")


def log_event(
    connection: Connection, scheme: str, now_s: float, kind: str, message: str, code: str, actor: str | None = None
) -> None:
    """A line in the scheme's log that needs no turn at its state."""
    row = {"scheme": scheme, "time_s": int(now_s), "kind": kind, "message": message, "code": code, "actor": actor}
    connection.execute(insert(tables.events), row)


def _alarms(connection: Connection, scheme: str, which: ColumnElement[bool], most: int | None = None) -> list[Alarm]:
    query = _EVERY_FIELD.where(_ALARM.scheme == scheme, which).order_by(_ALARM.cleared_s.desc(), _ALARM.id)
    return [Alarm(*row) for row in connection.execute(query.limit(most))]
