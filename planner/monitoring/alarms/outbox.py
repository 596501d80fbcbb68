"""Sends alarms and reminders through Apprise.

An alarm's message is stored with it, and stays until it is delivered or a day old. A reminder is sent only while the
scheme's checks go on finding it true.
"""

import logging
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from sqlalchemy import ColumnElement, Connection, Row, delete, func, insert, select, update

from planner.monitoring import phrases
from planner.monitoring.alarms.lifecycle import Transition
from planner.monitoring.alarms.model import Alarm
from planner.monitoring.alarms.store import log_event
from planner.monitoring.locale import Locale
from planner.monitoring.snapshot import Snapshot
from planner.scheme.model import DAY_S
from planner.settings import Recipient, Severity
from planner.store.database import Database
from planner.store.tables import outbox
from userfiles.phrase import Phrase

log = logging.getLogger(__name__)

FIRST_RETRY_S, _LONGEST_RETRY_S = 15, 900
_LEASE_S = 300  # if a process dies while sending a message, another retries it after this
_MAX_A_PASS = 20
_TRUE_FOR_S = 150  # a reminder, after the check that last found it so
_MESSAGE = outbox.c
_IS_REMINDER = _MESSAGE.alarm <= 0


class Outbox:
    def __init__(
        self,
        database: Database,
        recipients: Sequence[Recipient],
        link_to: Callable[[str], str] = lambda _scheme: "",
        real_s: Callable[[], float] = time.time,
    ) -> None:
        """`link_to` gives the address of a scheme's page."""
        self._database, self._recipients, self._link_to, self._real_s = database, recipients, link_to, real_s

    def queue(self, connection: Connection, snapshot: Snapshot, alarm: Alarm, transition: Transition) -> None:
        """It replaces any older message about the alarm, which could otherwise arrive after it."""
        scheme, words = snapshot.scheme.name, snapshot.locale.words
        digests = sorted({one.digest for one in self._recipients if one.wants(scheme, alarm.severity)})
        if not digests:
            return
        if transition == Transition.CLEARED:
            tone, subject = "success", phrases.CLEARED_SUBJECT
            lines = [words(phrases.LASTED(since_s=alarm.since_s, gone_s=alarm.gone_s))]
        else:
            is_critical = alarm.severity == Severity.CRITICAL
            tone, subject = ("failure", phrases.URGENT_SUBJECT) if is_critical else ("warning", phrases.WARNING_SUBJECT)
            lines = [*(f"- {words(one)}" for one in alarm.effects), words(*alarm.advice), self._link_to(scheme)]
        title = words(subject(scheme=scheme, title=alarm.title))
        self._replace(connection, digests, lines, scheme=scheme, alarm=alarm.id, tone=tone, title=title)

    def is_reminding(self, scheme: str) -> bool:
        return bool(self._reminded(scheme))

    def remind(
        self, connection: Connection, snapshot: Snapshot, news: Mapping[int, Phrase], wanted: Collection[int]
    ) -> None:
        """`news` is by task. Of the reminders that still wait, only those of the `wanted` tasks are kept."""
        scheme = snapshot.scheme.name
        own, link = _IS_REMINDER & (_MESSAGE.scheme == scheme), self._link_to(scheme)
        connection.execute(delete(outbox).where(own, _MESSAGE.alarm.not_in([-task for task in wanted])))
        connection.execute(update(outbox).where(own).values(queued_s=self._real_s()))
        for task, phrase in news.items():
            lines = [snapshot.locale.words(phrase), link and f"{link}/tasks"]
            self._replace(
                connection, self._reminded(scheme), lines, scheme=scheme, alarm=-task, tone="info", title=scheme
            )

    def send_due(self, now_s: float) -> None:
        """A recipient that fails is left for this pass, so that it holds up no other. `now_s` is for the log."""
        for digest, url in {one.digest: one.url for one in self._recipients}.items():
            due = select(outbox).where(_MESSAGE.recipient == digest, _MESSAGE.due_s <= self._real_s(), self._is_true())
            with self._database.begin() as connection:
                messages = connection.execute(due.order_by(_MESSAGE.due_s, _MESSAGE.id).limit(_MAX_A_PASS)).all()
            for message in messages:
                if self._claim(message) and not self._deliver(url, message):
                    break
        self._give_up(now_s)

    def _reminded(self, scheme: str) -> list[str]:
        return sorted({one.digest for one in self._recipients if one.tasks and one.follows(scheme)})

    def _replace(self, connection: Connection, digests: Sequence[str], lines: Sequence[str], **row: object) -> None:
        now_s = self._real_s()
        row |= {"body": "\n".join(filter(None, lines)), "queued_s": now_s, "due_s": now_s, "attempts": 0}
        connection.execute(delete(outbox).filter_by(scheme=row["scheme"], alarm=row["alarm"]))
        connection.execute(insert(outbox), [row | {"recipient": digest} for digest in digests])

    def _is_true(self) -> ColumnElement[bool]:
        return ~_IS_REMINDER | (_MESSAGE.queued_s >= self._real_s() - _TRUE_FOR_S)

    def _claim(self, message: Row[Any]) -> bool:
        claim = update(outbox).where(_MESSAGE.id == message.id, _MESSAGE.attempts == message.attempts, self._is_true())
        with self._database.begin() as connection:
            leased = claim.values(attempts=message.attempts + 1, due_s=self._real_s() + _LEASE_S)
            return bool(connection.execute(leased).rowcount)

    def _deliver(self, url: str, message: Row[Any]) -> bool:
        from apprise import Apprise, NotifyFormat, NotifyType  # slow to import

        tone = NotifyType(message.tone)
        is_sent = bool(Apprise(url).notify(message.body, message.title, tone, body_format=NotifyFormat.TEXT))
        with self._database.begin() as connection:
            if is_sent:
                connection.execute(delete(outbox).where(_MESSAGE.id == message.id))
            else:
                wait_s = min(FIRST_RETRY_S * 2**message.attempts, _LONGEST_RETRY_S)
                connection.execute(update(outbox).where(_MESSAGE.id == message.id), {"due_s": self._real_s() + wait_s})
                log.warning("A message was not sent by %s; trying again in %d s", url.partition(":")[0], wait_s)
        return is_sent

    def _give_up(self, now_s: float) -> None:
        is_old = _MESSAGE.queued_s < self._real_s() - DAY_S
        with self._database.begin() as connection:
            if not connection.scalar(select(func.count()).where(is_old)):
                return
            connection.execute(delete(outbox).where(is_old, _IS_REMINDER))
            for one in connection.execute(delete(outbox).where(is_old).returning(outbox)).all():
                log.error("An alarm could not be sent for a day, and is given up: %s", one.title)
                phrase = phrases.UNSENT(title=one.title)
                log_event(connection, one.scheme, Locale(now_s), phrase, kind="alarm", code="unsent")
