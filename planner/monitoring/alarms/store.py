"""Reads, writes and acknowledges stored alarms. A row holds its phrases as JSON, and their English beside that."""

import json
from dataclasses import fields
from typing import Any

from sqlalchemy import Connection, Row, bindparam, insert, select, update

from planner.monitoring import phrases
from planner.monitoring.alarms.model import Alarm
from planner.monitoring.locale import Locale
from planner.settings import Severity
from planner.store.prepared import Prepared
from planner.store.tables import alarms, events
from userfiles.errors import InputError
from userfiles.phrase import Phrase

_ALARM = alarms.c
_LATEST_FIRST = select(alarms).where(_ALARM.scheme == bindparam("scheme")).order_by(_ALARM.cleared_s.desc(), _ALARM.id)
_OPEN = Prepared(_LATEST_FIRST.where(_ALARM.cleared_s.is_(None)))
_CLEARED = Prepared(_LATEST_FIRST.where(_ALARM.cleared_s >= bindparam("since_s")).limit(bindparam("limit")))
_NO_LIMIT = 2**31 - 1


def open_alarms(connection: Connection, scheme: str) -> list[Alarm]:
    """With those that are not yet raised, and those that another explains."""
    return [_alarm_of(row) for row in _OPEN.rows(connection, {"scheme": scheme})]


def shown_alarms(connection: Connection, scheme: str) -> list[Alarm]:
    """The most pressing first."""
    return sorted(
        (alarm for alarm in open_alarms(connection, scheme) if alarm.is_shown),
        key=lambda one: (bool(one.gone_s), one.severity != Severity.CRITICAL, bool(one.acknowledged_s), -one.since_s),
    )


def cleared_alarms(connection: Connection, scheme: str, since_s: int, limit: int = _NO_LIMIT) -> list[Alarm]:
    """The latest first."""
    rows = _CLEARED.rows(connection, {"scheme": scheme, "since_s": since_s, "limit": limit})
    return [_alarm_of(row) for row in rows]


def acknowledge(connection: Connection, scheme: str, alarm: int, actor: str, locale: Locale) -> None:
    """Only the first acknowledgement is recorded. A second is no error."""
    this = _ALARM.scheme == scheme, _ALARM.id == alarm, _ALARM.raised_s.is_not(None)
    marking = update(alarms).where(*this, _ALARM.acknowledged_s.is_(None)).returning(alarms)
    if row := connection.execute(marking.values(acknowledged_s=int(locale.now_s), acknowledged_by=actor)).first():
        phrase = phrases.ACKNOWLEDGED(actor=actor, title=_alarm_of(row).title)
        log_event(connection, scheme, locale, phrase, kind="action", code="acknowledge", actor=actor)
    elif connection.scalar(select(_ALARM.id).where(*this)) is None:
        raise InputError("alarm", f"this scheme has no alarm {alarm}", "Look at the list again.")


def log_event(connection: Connection, scheme: str, locale: Locale, phrase: Phrase, **columns: str) -> None:
    """Adds a line to the scheme's log, without taking the scheme's lock."""
    row = {"scheme": scheme, "time_s": int(locale.now_s), "message": locale.words(phrase), "phrase": phrase.dumps()}
    connection.execute(insert(events), row | columns)


def row_of(alarm: Alarm, locale: Locale) -> dict[str, Any]:
    coded = [[one.to_json() for one in part] for part in ((alarm.title,), alarm.advice, alarm.effects)]
    return {name: value for name, value in vars(alarm).items() if name != "id"} | {
        "title": locale.words(alarm.title),
        "advice": locale.words(*alarm.advice),
        "effects": "\n".join(map(locale.words, alarm.effects)),
        "phrases": json.dumps(dict(zip(("title", "advice", "effects"), coded, strict=True))),
    }


def _alarm_of(row: Row[Any]) -> Alarm:
    """A row from release 0.1.0 has only the English."""
    english = {"title": [row.title], "advice": [row.advice], "effects": row.effects.splitlines()}
    stored = json.loads(row.phrases) if row.phrases else english
    values: dict[str, Any] = {field.name: getattr(row, field.name) for field in fields(Alarm)}
    values |= {part: tuple(map(Phrase.from_json, stored[part])) for part in english}
    return Alarm(**values | {"title": values["title"][0]})
