"""Checks each scheme in turn, and stores its alarms, reminders and summary. Many processes may do so at once."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy import Connection, bindparam, delete, insert, select, update
from sqlalchemy.exc import OperationalError

from planner.monitoring import phrases
from planner.monitoring.alarms.conditions import conditions
from planner.monitoring.alarms.lifecycle import RELAPSE_S, Change, advance
from planner.monitoring.alarms.model import Alarm
from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.alarms.store import cleared_alarms, log_event, open_alarms, row_of
from planner.monitoring.reader import SnapshotReader
from planner.monitoring.reminders import remind
from planner.monitoring.snapshot import Snapshot
from planner.monitoring.status import SchemeStatus, scheme_status
from planner.service.engine import Engine
from planner.settings import Severity
from planner.store.database import insert_new
from planner.store.prepared import Prepared, placeholders
from planner.store.tables import alarms, summaries

log = logging.getLogger(__name__)

CHECK_EVERY_S = 60
_MAX_A_PASS = 100
_SUMMARY = summaries.c
_DUE_TIMES = Prepared(select(_SUMMARY.scheme, _SUMMARY.due_s))
_UPDATE = update(summaries).where(_SUMMARY.scheme == bindparam("id"))
_IF_STILL_DUE = _UPDATE.where(_SUMMARY.due_s == bindparam("was_due_s"))
_CLAIM = Prepared(_IF_STILL_DUE.values(placeholders("due_s")))
_LOCK = Prepared(_IF_STILL_DUE.values(placeholders("checked_s")))
_FOUND = (column.name for column in _SUMMARY if column.name not in ("scheme", "due_s", "checked_s"))
_SAVE = Prepared(_UPDATE.values(placeholders(*_FOUND)))


class Monitor:
    def __init__(self, engine: Engine, snapshots: SnapshotReader, outbox: Outbox) -> None:
        self._engine, self._snapshots, self._outbox = engine, snapshots, outbox

    def check_due(self, now_s: float) -> None:
        now_s, sites = int(now_s), self._engine.sites
        with self._engine.database.begin() as connection:
            due_s = dict(_DUE_TIMES.raw_rows(connection))
            if new := sorted(sites.keys() - due_s.keys()):
                connection.execute(insert_new(connection, summaries), [{"scheme": one, "due_s": 0} for one in new])
        # A time far ahead means that the clock was put back.
        due = [one for one in sites if not now_s < due_s.get(one, 0) <= now_s + 10 * CHECK_EVERY_S]
        for scheme in sorted(due, key=lambda one: due_s.get(one, 0))[:_MAX_A_PASS]:
            try:
                if self._claim(scheme, due_s.get(scheme, 0), now_s):
                    self._check(self._snapshots.take(scheme, now_s))
            except OperationalError:
                raise
            except Exception:
                log.exception("%s: its alarms could not be checked", scheme)

    def _claim(self, scheme: str, due_s: int, now_s: int) -> bool:
        claim = {"id": scheme, "was_due_s": due_s, "due_s": now_s + CHECK_EVERY_S}
        with self._engine.database.begin() as connection:
            return bool(_CLAIM.run(connection, claim))

    def _check(self, snapshot: Snapshot) -> None:
        scheme, now_s = snapshot.scheme.name, snapshot.now_s
        with self._engine.database.begin() as connection:
            # This takes the lock, unless so long has passed since the claim that another process has claimed it.
            if not _LOCK.run(connection, {"id": scheme, "was_due_s": now_s + CHECK_EVERY_S, "checked_s": now_s}):
                return
            before = open_alarms(connection, scheme)
            standing = {alarm.key for alarm in before if alarm.raised_s is not None or alarm.is_folded}
            present = conditions(snapshot, standing)
            changes = advance([*before, *cleared_alarms(connection, scheme, now_s - RELAPSE_S)], present, now_s)
            self._store(connection, snapshot, before, changes)
            remind(connection, snapshot, self._outbox)
            _SAVE.run(connection, {"id": scheme} | _summary(snapshot, scheme_status(snapshot, present), changes))

    def _store(self, connection: Connection, snapshot: Snapshot, before: list[Alarm], changes: list[Change]) -> None:
        scheme, locale = snapshot.scheme.name, snapshot.locale
        old = {alarm.id: row_of(alarm, locale) for alarm in before}
        for alarm, transition in changes:
            row = row_of(alarm, locale)
            if alarm.id is None:
                adding = insert(alarms).values(scheme=scheme, **row).returning(alarms.c.id)
                alarm = replace(alarm, id=connection.scalar(adding))
            # Only what changed, so that an acknowledgement made meanwhile is kept.
            elif changed := dict(row.items() - old.pop(alarm.id).items()):
                connection.execute(update(alarms).where(alarms.c.id == alarm.id).values(changed))
            if transition:
                phrase = phrases.LOGGED[transition](title=alarm.title)
                log_event(connection, scheme, locale, phrase, kind="alarm", code=transition)
                log.info("%s: alarm %s: %s", scheme, transition, row["title"])
                self._outbox.queue(connection, snapshot, alarm, transition)
        if old:
            connection.execute(delete(alarms).where(alarms.c.id.in_(old)))


def _summary(snapshot: Snapshot, found: SchemeStatus, changes: Sequence[Change]) -> dict[str, object]:
    severities = [alarm.severity for alarm, _ in changes if alarm.is_shown and alarm.gone_s is None]
    fractions = [one.fraction or 0.0 for one in snapshot.consumer_tanks if snapshot.is_level_known(one.tank.id)]
    return {
        "status": found.status,
        "headline": snapshot.locale.words(found.headline),
        "headline_phrase": found.headline.dumps(),
        "tanks_at_risk": len(found.at_risk),
        "nodes_silent": len(snapshot.silent),
        "lowest_fraction": min(fractions, default=None),
        "served_fraction": snapshot.plan.plan.served_fraction if snapshot.plan else None,
        "critical": severities.count(Severity.CRITICAL),
        "warnings": severities.count(Severity.WARNING),
    }
