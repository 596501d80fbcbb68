"""The valves from tanks to their villages. They keep their hours whatever the plan, and no pump ever counts on one.

A node gets the hours in its timeline. A person gets two tasks for each window, which no replan moves or withdraws.
"""

from agent.protocol.schedule import Schedule, intervals_between
from planner.scheme.horizon import outlet_openings_s
from planner.scheme.model import DAY_S, Control
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import IntervalSet
from planner.service.control.positions import NOTICE_S, overdue_s, pending_tasks, turn_of
from planner.service.control.state import Position, Task, TaskStage

_WRITTEN_OUT_S = 2 * DAY_S  # of a schedule, so that its node has a change of the clocks ahead of time


def outlet_schedules(context: SchemeContext, node_id: str) -> dict[str, Schedule]:
    """For its timeline. One that the node was last sent stays as it is for as long as it is right."""
    site, now_s, timeline = context.site, context.now_s, context.state.nodes[node_id].timeline
    schedules, repeat_s = {}, now_s + _WRITTEN_OUT_S
    for outlet in (one for one in site.scheme.outlets if site.outlet_nodes.get(one.id) == node_id):
        times = IntervalSet.of(outlet_openings_s(site.scheme, outlet, now_s - DAY_S, repeat_s + DAY_S), repeat_s)
        sent = ((timeline and timeline.outlets) or {}).get(outlet.id)
        is_right = sent and intervals_between(sent, now_s, repeat_s) == times.within(now_s, repeat_s)
        schedules[outlet.id] = sent if sent and is_right else times.as_schedule()
    return schedules


def outlet_turns(context: SchemeContext) -> list[tuple[str, bool, int]]:
    """Drops the tasks that the hours no longer ask for, and gives the turns that lack one, as (id, is_on, due_s).

    They begin with the latest that is due, so an opening that came while the service was down is still asked for.
    """
    scheme, state, now_s = context.site.scheme, context.state, context.now_s
    lacking = []
    for outlet in (one for one in scheme.outlets if one.control == Control.HAND):
        openings_s = outlet_openings_s(scheme, outlet, now_s - 2 * DAY_S, now_s + 2 * DAY_S)
        turns = [(is_on, at_s) for one in openings_s for is_on, at_s in zip((True, False), one, strict=True)]
        latest_s = max(at_s for _, at_s in turns if at_s <= now_s)
        wanted = [(is_on, at_s) for is_on, at_s in turns if latest_s <= at_s < now_s + DAY_S]
        own = [task for task in state.tasks if task.device == outlet.id]
        for task in (task for task in own if task.is_pending and (task.is_on, task.due_s) not in wanted):
            task.close(TaskStage.MISSED if task.is_overdue else TaskStage.DROPPED, now_s)
        listed = {(task.is_on, task.due_s) for task in own if task.stage != TaskStage.DROPPED}
        position = state.positions.get(outlet.id)
        for is_on, at_s in (turn for turn in wanted if turn not in listed):
            # Nobody is asked for a shutting that is past, unless the valve is known to have been left open.
            is_told = position is not None and position.reported_s >= at_s
            if at_s > now_s or (not is_told and (is_on or (position and position.is_on))):
                lacking.append((outlet.id, is_on, at_s))
    return lacking


def release_outlet_tasks(context: SchemeContext) -> None:
    for outlet in context.site.hand_outlets:
        tasks = pending_tasks(context, outlet)
        for task in tasks:
            context.wake_at(task.due_s - NOTICE_S)
            context.wake_at(task.due_s)
        for task in (task for task in tasks if context.is_due(task.due_s - NOTICE_S)):
            task.stage, task.ready_s = TaskStage.READY, task.ready_s or context.now_s
            context.wake_at(overdue_s(context, task))
            if not task.is_overdue and context.is_due(overdue_s(context, task)):
                task.is_overdue = True
                context.log("overdue", phrases.TURN_OVERDUE(turn=turn_of(context, task)), device=outlet)


def report_outlet(context: SchemeContext, outlet: str, is_on: bool, at_s: int) -> None:
    """It stood so at that time, which completes a task that is due and asks for that. No replan follows."""
    context.positions.append((outlet, is_on, at_s))
    last = context.state.positions.get(outlet)
    if last and at_s < last.reported_s:
        return
    context.state.positions[outlet] = Position(is_on, at_s, at_s)
    for task in pending_tasks(context, outlet):
        if task.is_on == is_on and task.due_s - NOTICE_S <= at_s:
            task.close(TaskStage.DONE, at_s)


def fail_outlet_turn(context: SchemeContext, task: Task) -> bool:
    """The valve stays as it was, and is asked for again at its next hour."""
    if not task.is_pending:
        return False
    task.close(TaskStage.FAILED, context.now_s)
    if task.ready_s is not None:
        report_outlet(context, task.device, not task.is_on, context.now_s)
    return True
