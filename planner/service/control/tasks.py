"""The turns that a plan asks of hand and radio devices: listed a day ahead, and released once they are safe.

They are the rollout's three steps for devices that hold no timeline. A valve may be opened at any time, and a pump
counts on it once that is confirmed. Before a pump's last path is shut, the pump's timeline is cut and acknowledged,
or its stop by hand is confirmed. What comes back from the field is in turns.py.
"""

from dataclasses import replace

from planner.scheme.model import DAY_S
from planner.service import phrases
from planner.service.control.availability import uncertainty_of
from planner.service.control.context import SchemeContext
from planner.service.control.diagnoses import suspect
from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet
from planner.service.control.outlets import outlet_turns, release_outlet_tasks
from planner.service.control.positions import NOTICE_S, believed_on, overdue_s, pending_tasks
from planner.service.control.state import Task, TaskStage, Trigger

_RECHECK_S = 30
_FIRST_RUN_S = 600  # for which a hand pump's path must be sure before it is started
_KEPT_S, _MAX_KEPT = DAY_S, 150  # closed tasks, for taps that come late


def lay_out_tasks(context: SchemeContext, start_s: int) -> None:
    """For a new plan, which has taken the tasks before its start as done, but for the overdue ones."""
    state, asked_s = context.state, start_s - context.settings.lead_s
    state.tasks_until_s = max(start_s, context.now_s) + DAY_S
    turns = _turns(context, start_s, state.tasks_until_s)
    for task in _planned_tasks(context):
        if overdue_s(context, task) <= asked_s:
            _withdraw(context, task)
        elif (turn := (task.device, task.is_on, task.due_s)) in turns:
            turns.remove(turn)
        elif task.due_s >= start_s:
            _withdraw(context, task)
    _add(context, turns)


def follow_tasks(context: SchemeContext) -> None:
    """Keeps a day's tasks listed, and releases those that are due and safe."""
    state, now_s = context.state, context.now_s
    if state.tasks_until_s and state.tasks_until_s < now_s + DAY_S:
        _add(context, _turns(context, max(state.tasks_until_s, now_s), now_s + DAY_S))
        state.tasks_until_s = now_s + DAY_S
    if context.site.hand_outlets:
        _add(context, outlet_turns(context))
        release_outlet_tasks(context)
    for device in context.site.tasked:
        _drop_needless(context, device)
    due = [task for task in _planned_tasks(context) if context.is_due(task.due_s - NOTICE_S)]
    for task in due:
        _release(context, task, due)
        _notice_if_overdue(context, task)
    for task in pending_tasks(context):
        context.wake_at(task.due_s - NOTICE_S)
    closed = [task for task in state.tasks if not task.is_pending and task.due_s > now_s - _KEPT_S]
    kept = {task.id for task in sorted(closed, key=lambda task: task.closed_s or 0)[-_MAX_KEPT:]}
    state.tasks = [task for task in state.tasks if task.is_pending or task.id in kept]


def _planned_tasks(context: SchemeContext) -> list[Task]:
    """The pending ones, but for those of outlets."""
    return [task for task in pending_tasks(context) if task.device in context.site.tasked]


def _turns(context: SchemeContext, from_s: int, to_s: int) -> list[tuple[str, bool, int]]:
    """The plan's, as (device, is_on, due_s)."""
    return [
        (device, is_on, edge_s)
        for device in context.site.tasked
        for interval in context.state.plan_on_times.get(device, NEVER).within(from_s - 1, to_s)
        for is_on, edge_s in zip((True, False), interval, strict=True)
        if from_s <= edge_s < to_s
    ]


def _add(context: SchemeContext, turns: list[tuple[str, bool, int]]) -> None:
    state, pumps = context.state, context.layout.pumps
    for device, is_on, due_s in sorted(turns, key=lambda turn: turn[2]):
        # Numbered by the clock, so that a database restored from a backup does not use a number twice.
        state.last_task_id = max(state.last_task_id + 1, context.now_s * 100)
        state.tasks.append(Task(state.last_task_id, device, is_on, due_s))
    # At one time: valves open, pumps stop, pumps start, and valves shut.
    state.tasks.sort(key=lambda task: (task.due_s, 1 + task.is_on if task.device in pumps else 3 * (not task.is_on)))


def _withdraw(context: SchemeContext, task: Task) -> None:
    is_released = task.ready_s is not None
    if is_released and not task.is_on and task.device not in context.layout.pumps:
        suspect(context, task.device)  # it may have been shut, and nobody told
    is_missed = is_released and context.is_due(overdue_s(context, task))
    task.close(TaskStage.MISSED if is_missed else TaskStage.DROPPED, context.now_s)


def _drop_needless(context: SchemeContext, device: str) -> None:
    """A task that would turn nothing, and one that is overdue when the turn back is due."""
    while tasks := pending_tasks(context, device):
        if tasks[0].is_on == believed_on(context, device):
            tasks[0].close(TaskStage.DROPPED, context.now_s)
        elif len(tasks) > 1 and context.is_due(max(tasks[1].due_s, overdue_s(context, tasks[0]))):
            _withdraw(context, tasks[0])
        else:
            return


def _release(context: SchemeContext, task: Task, due: list[Task]) -> None:
    is_pump = task.device in context.layout.pumps
    if task is not pending_tasks(context, task.device)[0]:
        return
    if is_pump != task.is_on or (_has_path(context, task) if is_pump else _is_spare(context, task.device)):
        task.stage, task.ready_s = TaskStage.READY, task.ready_s or context.now_s
        return
    # Rather than stop a pump, the shutting waits for the valve that is to take over.
    paths = (path for path in context.layout.pumps.values() if task.device in path)
    relieving = {other.device for other in due if other.is_on} - {task.device}
    if is_pump or (task.ready_s is None and any(path & relieving for path in paths)):
        task.stage, task.ready_s = TaskStage.WAITING, None
    else:  # one that was released and is no longer safe may be under way, so its valve is not counted on again
        task.stage = TaskStage.CLEARING
    context.wake_at(context.now_s + _RECHECK_S)


def _has_path(context: SchemeContext, start: Task) -> bool:
    pump, from_s = start.device, max(start.due_s, context.now_s)
    stops_s = [task.due_s for task in pending_tasks(context, pump) if task.due_s > from_s]
    run = IntervalSet.between(from_s, min([from_s + _FIRST_RUN_S, *stops_s]))
    running = replace(uncertainty_of(context), may_run={pump: run})
    return not context.state.rollout.at_risk(context.layout, running, from_s)[pump]


def _is_spare(context: SchemeContext, valve: str) -> bool:
    """Whether no pump that may run, now or later, counts on this valve alone."""
    uncertainty, from_s = uncertainty_of(context), context.now_s - 2 * context.settings.clock_error_s
    doubts = uncertainty.may_shut | {valve: NEVER}  # a valve that is in doubt may still be all that a pump has
    open_, shut = (
        replace(uncertainty, may_shut=doubts, known_open=uncertainty.known_open | {valve: times})
        for times in (ALWAYS, NEVER)
    )
    before, after = (context.state.rollout.at_risk(context.layout, one, from_s) for one in (open_, shut))
    return not any(after[pump] - before[pump] for pump in after)


def _notice_if_overdue(context: SchemeContext, task: Task) -> None:
    """It makes a replan at once; but while nobody answers at all, at most one in `replan_gap_s`."""
    state = context.state
    context.wake_at(overdue_s(context, task))
    was_overdue, task.is_overdue = task.is_overdue, context.is_due(overdue_s(context, task))
    if was_overdue or not task.is_overdue:
        return
    phrase = phrases.TURN_OVERDUE(turn=phrases.turn(task.device, task.is_on, task.device in context.layout.pumps))
    context.log("overdue", phrase, device=task.device)
    is_answered = max((one.reported_s for one in state.positions.values()), default=0) >= state.overdue_s
    context.request_replan(Trigger.TURN, phrase, 0 if is_answered else context.gap_left_s())
    state.overdue_s = context.now_s
