"""Takes back a "Done" or a "Could not" that was tapped by mistake. Call it under the scheme's lock."""

from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.state import Task, TaskStage, Trigger
from planner.service.control.turns import report_position

UNDO_S = 900


def can_undo(context: SchemeContext, task: Task) -> bool:
    """Only for a while, and only if that answer is the last word on its device."""
    if task.closed_s is None or context.is_due(task.closed_s + UNDO_S):
        return False
    position = context.state.positions.get(task.device)
    if task.stage == TaskStage.FAILED:
        return position is None or position.is_on != task.is_on
    if task.stage != TaskStage.DONE or position is None:
        return False
    has_turned_it = position.since_s >= min(task.due_s, task.closed_s)  # or else it stood so already
    return has_turned_it and position.is_on == task.is_on and position.reported_s == task.closed_s


def undo_answer(context: SchemeContext, task: Task) -> None:
    """The task is pending again, and must be released anew."""
    done_s = task.closed_s if task.stage == TaskStage.DONE else None
    task.stage, task.ready_s, task.closed_s = TaskStage.WAITING, None, None
    if done_s is not None:  # at the tap's own time, so that the stored position is replaced
        report_position(context, task.device, not task.is_on, done_s)
    elif task.device in context.site.tasked:
        context.state.faults.pop(task.device, None)
        context.request_replan(Trigger.TURN, phrases.CAN_BE_TURNED(device=task.device))
