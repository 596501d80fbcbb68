"""What a person has to do: the turns by hand, and the levels to read by eye."""

from enum import StrEnum
from typing import NamedTuple

from planner.monitoring.reminders import LEAD_S, hand_tasks, is_late, needs_release
from planner.monitoring.snapshot import Snapshot
from planner.service.control.context import SchemeContext
from planner.service.control.positions import turn_of
from planner.service.control.state import Task, TaskStage
from planner.service.control.undo import can_undo
from planner.web import phrases
from userfiles.phrase import Phrase

_LEVEL_DUE_S = 8 * 3600  # so that a round in the morning and one in the evening each find it due
_JUST_READ_S = 1800


class Cue(StrEnum):
    LATER = "later"
    WAIT = "wait"
    """It is due, but not yet safe."""
    NOW = "now"
    LATE = "late"


class Turn(NamedTuple):
    task: Task
    what: Phrase
    cue: Cue
    why: Phrase | None
    """What it waits for, or may have to."""

    @property
    def is_released(self) -> bool:
        return self.cue in (Cue.NOW, Cue.LATE)


def turns(snapshot: Snapshot) -> list[Turn]:
    """In the order that is safe for the pumps. Those that are released come first, as the others may wait for them."""
    found = [_turn(snapshot.context, task) for task in hand_tasks(snapshot.context) if task.is_pending]
    return sorted(found, key=lambda turn: not turn.is_released)


def last_answered(snapshot: Snapshot) -> Turn | None:
    """While its answer can be taken back."""
    context = snapshot.context
    answered = [task for task in hand_tasks(context) if can_undo(context, task)]
    return _turn(context, max(reversed(answered), key=lambda task: task.closed_s or 0)) if answered else None


def levels_due(snapshot: Snapshot) -> list[str]:
    """The tanks whose levels nothing has read for a long time."""
    return [one.tank.id for one in snapshot.in_service if _unread_for(snapshot, one.tank.id, _LEVEL_DUE_S)]


def tank_at_hand(snapshot: Snapshot, last: Turn | None, coming: Turn | None) -> str | None:
    """The tank at which the person is likely to be standing, if its level is wanted."""
    is_near = coming is not None and snapshot.context.is_due(coming.task.due_s - LEAD_S)
    for tank in (turn.task.device for turn in (last, coming if is_near else None) if turn):
        if level := snapshot.projections.get(tank):
            is_by_eye = level.reading is not None and level.reading.is_by_eye
            if _unread_for(snapshot, tank, _JUST_READ_S if is_by_eye else _LEVEL_DUE_S):
                return tank
    return None


def _unread_for(snapshot: Snapshot, tank: str, length_s: int) -> bool:
    reading = snapshot.levels.get(tank)
    return reading is None or reading.time_s <= snapshot.now_s - length_s


def _turn(context: SchemeContext, task: Task) -> Turn:
    what = turn_of(context, task)
    if task.stage == TaskStage.READY:
        return Turn(task, what, Cue.LATE if is_late(context, task) else Cue.NOW, None)
    if not needs_release(context, task):
        return Turn(task, what, Cue.LATER, None)
    if not context.is_due(task.due_s):
        return Turn(task, what, Cue.LATER, phrases.NOT_BEFORE_CUE())
    return Turn(
        task, what, Cue.WAIT, (phrases.PUMP_FIRST if task.stage == TaskStage.CLEARING else phrases.VALVE_FIRST)()
    )
