"""Sends alarms through Apprise. A message is stored with its alarm, and stays until it is delivered or a day old."""

import logging
import time
from collections.abc import Callable, Sequence
from typing import Any

from sqlalchemy import Connection, Row, delete, func, insert, select, update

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

log = logging.getLogger(__name__)

FIRST_RETRY_S, _LONGEST_RETRY_S = 15, 900
_LEASE_S = 300  # if a process dies while sending a message, another retries it after this
_MAX_A_PASS = 20
_MESSAGE = outbox.c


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
        scheme, now_s, words = snapshot.scheme.name, self._real_s(), snapshot.locale.words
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
        row = {"scheme": scheme, "alarm": alarm.id, "tone": tone, "queued_s": now_s, "due_s": now_s, "attempts": 0}
        row |= {"title": words(subject(scheme=scheme, title=alarm.title)), "body": "\n".join(filter(None, lines))}
        connection.execute(delete(outbox).where(_MESSAGE.alarm == alarm.id))
        connection.execute(insert(outbox), [row | {"recipient": digest} for digest in digests])

    def send_due(self, now_s: float) -> None:
        """A recipient that fails is left for this pass, so that it holds up no other. `now_s` is for the log."""
        for digest, url in {one.digest: one.url for one in self._recipients}.items():
            due = select(outbox).where(_MESSAGE.recipient == digest, _MESSAGE.due_s <= self._real_s())
            with self._database.begin() as connection:
                messages = connection.execute(due.order_by(_MESSAGE.due_s, _MESSAGE.id).limit(_MAX_A_PASS)).all()
            for message in messages:
                if self._claim(message) and not self._deliver(url, message):
                    break
        self._give_up(now_s)

    def _claim(self, message: Row[Any]) -> bool:
        claim = update(outbox).where(_MESSAGE.id == message.id, _MESSAGE.attempts == message.attempts)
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
                log.warning("An alarm was not sent by %s; trying again in %d s", url.partition(":")[0], wait_s)
        return is_sent

    def _give_up(self, now_s: float) -> None:
        is_old = _MESSAGE.queued_s < self._real_s() - DAY_S
        with self._database.begin() as connection:
            if not connection.scalar(select(func.count()).where(is_old)):
                return
            for one in connection.execute(delete(outbox).where(is_old).returning(outbox)).all():
                log.error("An alarm could not be sent for a day, and is given up: %s", one.title)
                phrase = phrases.UNSENT(title=one.title)
                log_event(connection, one.scheme, Locale(now_s), phrase, kind="alarm", code="unsent")
