"""Reminds people of their turns by hand: shortly before each, when it is late, and when a plan changes the next ones.

It runs with a scheme's alarm check and under its lock, so each is queued once however many services there are.
"""

from dataclasses import dataclass, field
from enum import IntEnum

from pydantic import TypeAdapter
from sqlalchemy import Connection

from planner.monitoring import phrases
from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.snapshot import Snapshot
from planner.service import queries
from planner.service.control.context import SchemeContext
from planner.service.control.positions import overdue_s, turn_of
from planner.service.control.state import Task, TaskStage
from planner.store import tables
from planner.store.database import upsert
from userfiles.phrase import Phrase

LEAD_S = 600
# A change further off is not worth a message, which the daily plan would send at midnight.
_NEXT_TURNS, _NEXT_S = 3, 4 * 3600
_DOCUMENT = "reminders"
_NO_TASK = 0


class _Due(IntEnum):
    LATER = 0
    SOON = 1
    LATE = 2


@dataclass(frozen=True)
class _Told:
    """What is stored between checks."""

    planned_s: int = 0
    tasks: dict[int, _Due] = field(default_factory=dict)
    """By id, each pending task's last reminder."""


_TOLD = TypeAdapter(_Told)


def hand_tasks(context: SchemeContext) -> list[Task]:
    """Pending and closed, in the order in which they are to be done."""
    by_hand = context.site.scheme.turned_by_hand
    return [task for task in context.state.tasks if task.device in by_hand]


def needs_release(context: SchemeContext, task: Task) -> bool:
    """Shutting a valve or starting a pump too soon may leave a pump with no open valve."""
    return task.device in context.site.tasked and task.is_on == (task.device in context.layout.pumps)


def is_late(context: SchemeContext, task: Task) -> bool:
    """It is halfway to being missed, so it can still be made without a new plan."""
    half_s = context.settings.turn_patience_s // 2
    return task.stage == TaskStage.READY and context.is_due(overdue_s(context, task) - half_s)


def remind(connection: Connection, snapshot: Snapshot, outbox: Outbox) -> None:
    context, scheme = snapshot.context, snapshot.scheme.name
    if not (context.site.tasked or context.site.hand_outlets) or not outbox.is_reminding(scheme):
        return
    body = queries.document(connection, scheme, _DOCUMENT)
    told, pending = _TOLD.validate_json(body or "{}"), [task for task in hand_tasks(context) if task.is_pending]
    if any(context.is_due(overdue_s(context, task)) and not task.is_overdue for task in pending):
        return  # after an outage: the service has yet to bring the list up to date
    wanted = [task for task in pending if not task.is_overdue]
    due = {task.id: told.tasks.get(task.id, _Due.LATER) for task in pending}
    news: dict[int, Phrase] = {}
    if _has_changed(context, told) and not wanted:
        news[_NO_TASK] = phrases.REMIND_NONE()
    elif _has_changed(context, told):
        news[wanted[0].id] = phrases.REMIND_CHANGED(next=_reminder(context, wanted[0]))
    for task in wanted:
        if (now := _due(context, task)) > due[task.id]:
            due[task.id] = now
            news.setdefault(task.id, _reminder(context, task))
    outbox.remind(connection, snapshot, news, [task.id for task in wanted] or [_NO_TASK])
    if (latest := _Told(context.state.planned_s, due)) != told:
        row = {"scheme": scheme, "name": _DOCUMENT, "body": _TOLD.dump_json(latest).decode()}
        upsert(connection, tables.documents, [row])


def _due(context: SchemeContext, task: Task) -> _Due:
    return _Due.LATE if is_late(context, task) else _Due.SOON if context.is_due(task.due_s - LEAD_S) else _Due.LATER


def _reminder(context: SchemeContext, task: Task) -> Phrase:
    words = phrases.REMIND_WHEN_SAFE if needs_release(context, task) else phrases.REMIND
    return (phrases.REMIND_LATE if is_late(context, task) else words)(turn=turn_of(context, task), due_s=task.due_s)


def _has_changed(context: SchemeContext, told: _Told) -> bool:
    if told.planned_s in (0, context.state.planned_s):
        return False
    near = [task for task in hand_tasks(context) if task.due_s < context.now_s + _NEXT_S]
    before = [
        task.id for task in near if task.id in told.tasks and task.stage not in (TaskStage.DONE, TaskStage.FAILED)
    ]
    return before[:_NEXT_TURNS] != [task.id for task in near if task.is_pending][:_NEXT_TURNS]
