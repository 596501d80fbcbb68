"""Checks each scheme in turn, and stores its alarms and its summary. Any number of processes may do so at once."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace

from sqlalchemy import Connection, delete, insert, select, update
from sqlalchemy.exc import OperationalError

from planner.monitoring.alarms.conditions import conditions
from planner.monitoring.alarms.lifecycle import RELAPSE_S, Change, advance
from planner.monitoring.alarms.model import Alarm
from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.alarms.store import cleared_alarms, log_event, open_alarms
from planner.monitoring.reading import Snapshots
from planner.monitoring.snapshot import Snapshot
from planner.monitoring.status import SchemeStatus, verdict
from planner.service.engine import Engine
from planner.settings import Severity
from planner.store.database import insert_new
from planner.store.tables import alarms, summaries

log = logging.getLogger(__name__)

CHECK_EVERY_S = 60
_MAX_A_PASS = 100
_SUMMARY = summaries.c


class Monitor:
    def __init__(self, engine: Engine, snapshots: Snapshots, outbox: Outbox) -> None:
        self._engine, self._snapshots, self._outbox = engine, snapshots, outbox

    def check_due(self, now_s: float) -> None:
        now_s, sites = int(now_s), self._engine.sites
        with self._engine.database.begin() as connection:
            due_s = dict(connection.execute(select(_SUMMARY.scheme, _SUMMARY.due_s)).all())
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
        claim = update(summaries).where(_SUMMARY.scheme == scheme, _SUMMARY.due_s == due_s)
        with self._engine.database.begin() as connection:
            return bool(connection.execute(claim.values(due_s=now_s + CHECK_EVERY_S)).rowcount)

    def _check(self, snapshot: Snapshot) -> None:
        scheme, now_s = snapshot.scheme.name, snapshot.now_s
        this = update(summaries).where(_SUMMARY.scheme == scheme)
        with self._engine.database.begin() as connection:
            # This takes the lock, unless so long has passed since the claim that another process has claimed it.
            is_mine = _SUMMARY.due_s == now_s + CHECK_EVERY_S
            if not connection.execute(this.where(is_mine).values(checked_s=now_s)).rowcount:
                return
            before = open_alarms(connection, scheme)
            present = conditions(
                snapshot, {alarm.key for alarm in before if alarm.raised_s is not None or alarm.is_folded}
            )
            changes = advance([*before, *cleared_alarms(connection, scheme, now_s - RELAPSE_S)], present, now_s)
            self._store(connection, snapshot, before, changes)
            connection.execute(this.values(_summary(snapshot, verdict(snapshot, present), changes)))

    def _store(self, connection: Connection, snapshot: Snapshot, before: list[Alarm], changes: list[Change]) -> None:
        scheme, old = snapshot.scheme.name, {alarm.id: asdict(alarm) for alarm in before}
        for alarm, news in changes:
            row = asdict(alarm)
            if alarm.id is None:
                del row["id"]
                adding = insert(alarms).values(scheme=scheme, **row).returning(alarms.c.id)
                alarm = replace(alarm, id=connection.scalar(adding))
            # Only what changed, so that an acknowledgement made meanwhile is kept.
            elif changed := dict(row.items() - old.pop(alarm.id).items()):
                connection.execute(update(alarms).where(alarms.c.id == alarm.id).values(changed))
            if news:
                log_event(connection, scheme, snapshot.now_s, "alarm", f"Alarm {news}: {alarm.title}", news)
                log.info("%s: alarm %s: %s", scheme, news, alarm.title)
                self._outbox.queue(connection, snapshot, alarm, news)
        if old:
            connection.execute(delete(alarms).where(alarms.c.id.in_(old)))


def _summary(snapshot: Snapshot, found: SchemeStatus, changes: Sequence[Change]) -> dict[str, object]:
    severities = [alarm.severity for alarm, _ in changes if alarm.is_shown and alarm.gone_s is None]
    return {
        "status": found.status,
        "headline": found.headline,
        "tanks_at_risk": len(found.at_risk),
        "nodes_silent": len(snapshot.silent),
        "lowest_fraction": min((one.fraction for one in snapshot.served if one.fraction is not None), default=None),
        "served_fraction": snapshot.plan.plan.served_fraction if snapshot.plan else None,
        "critical": severities.count(Severity.CRITICAL),
        "warnings": severities.count(Severity.WARNING),
    }
