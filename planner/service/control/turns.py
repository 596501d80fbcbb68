"""What a person or a radio valve tells of a turn. Any of it may come twice, late or out of order.

Call these under the scheme's lock (`Engine.context`). The next decisions do the rest.
"""

from planner.scheme.model import Control
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.node_events import record_fault
from planner.service.control.outlets import fail_outlet_turn, report_outlet
from planner.service.control.positions import believed_on, is_wrong_turn, patience_s, pending_tasks
from planner.service.control.state import Position, Task, TaskStage, Trigger


def find_task(context: SchemeContext, task_id: int) -> Task | None:
    """A closed task is kept for a day after it was due."""
    return next((task for task in context.state.tasks if task.id == task_id), None)


def confirm_turn(context: SchemeContext, task: Task, at_s: int) -> bool:
    """The turn was made, whether or not it was released or is still wanted. False if that was known already."""
    if task.stage == TaskStage.DONE:
        return False
    report_position(context, task.device, task.is_on, at_s)
    if task.is_pending and task.device in context.site.tasked:  # it was not the device's next
        _replan_for(context, task.device, task.is_on)
    task.close(TaskStage.DONE, at_s)
    return True


def fail_turn(context: SchemeContext, task: Task) -> bool:
    """The turn cannot be made, so plans leave the device as it stands for a while. False if it no longer matters."""
    if task.device in context.site.hand_outlets:
        return fail_outlet_turn(context, task)
    first = next(iter(pending_tasks(context, task.device)), None)
    if task.stage in (TaskStage.MISSED, TaskStage.DROPPED) and first and first.is_on == task.is_on:
        task.close(TaskStage.FAILED, context.now_s)
        task = first  # a replan has asked for the same turn anew
    if not task.is_pending:
        return False
    task.close(TaskStage.FAILED, context.now_s)
    if fault := context.state.faults.get(task.device):
        fault.until_s = min(fault.until_s, context.now_s)
    turn = phrases.turn(task.device, task.is_on, task.device in context.layout.pumps)
    record_fault(context, task.device, None, phrases.TURN_FAILED(turn=turn))
    return True


def report_position(context: SchemeContext, device: str, is_on: bool, at_s: int, until_s: int | None = None) -> None:
    """A hand or radio device stood so at that time. If a later report is known, this is only stored.

    It completes the device's next task if that asks for this position. A turn that no task asked for about then makes
    a replan. `until_s` is when an open radio valve will shut by itself: no pump counts on it after that.
    """
    if device in context.site.hand_outlets:
        report_outlet(context, device, is_on, at_s)
        return
    state, last, was_on = context.state, context.state.positions.get(device), believed_on(context, device)
    has_moved = last is None or last.is_on != is_on
    if has_moved or device in context.site.scheme.worked_by(Control.HAND):  # a radio valve repeats itself all day
        context.positions.append((device, is_on, at_s))
    if last and at_s < last.reported_s:
        return
    task = next((task for task in pending_tasks(context, device)[:1] if task.is_on == is_on), None)
    is_on_time = task is not None and abs(at_s - task.due_s) <= patience_s(context, device)
    since_s = min(at_s, task.due_s) if task and is_on_time else at_s if last else 0
    since_s = last.since_s if last and is_on == was_on else since_s
    state.positions[device] = Position(is_on, since_s, at_s, until_s if is_on else None)
    state.diagnoses = [one for one in state.diagnoses if one.device != device or not is_wrong_turn(context, one)]
    state.starved = None if state.starved == device else state.starved
    if is_on == was_on:
        return
    state.faults.pop(device, None)
    state.suspects.pop(device, None)
    if task:
        task.close(TaskStage.DONE, at_s)
    if not is_on_time and is_on != bool(was_on):
        _replan_for(context, device, is_on)


def _replan_for(context: SchemeContext, device: str, is_on: bool) -> None:
    words = phrases.ON_UNPLANNED if is_on else phrases.OFF_UNPLANNED
    context.request_replan(Trigger.TURN, words(device=device))
