"""Where the devices that no node works are believed to stand, and what a pump may count on of them."""

from planner.estimation.diagnosis import POSITIONS, Ailment, Diagnosis
from planner.scheme.model import DAY_S, Control
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet, OnTimes
from planner.service.control.state import Task, TaskStage

NOTICE_S = 120
"""A task is released this long before it is due."""


def believed_on(context: SchemeContext, device: str) -> bool | None:
    """Of a hand or radio device: as it was last reported, unless the water shows otherwise. None: never reported."""
    for one in context.state.diagnoses:
        if one.device == device and is_wrong_turn(context, one):
            return POSITIONS[one.ailment]
    position = context.state.positions.get(device)
    return position.is_on if position else None


def is_wrong_turn(context: SchemeContext, diagnosis: Diagnosis) -> bool:
    """A hand valve that is not where it was said to be has most likely not been turned. Any other has jammed."""
    is_misplaced = diagnosis.ailment in (Ailment.VALVE_SHUT, Ailment.VALVE_OPEN)
    return is_misplaced and diagnosis.device in context.site.scheme.worked_by(Control.HAND)


def pending_tasks(context: SchemeContext, device: str | None = None) -> list[Task]:
    """Of one device or of all, in the order in which they are to be done."""
    return [task for task in context.state.tasks if task.is_pending and device in (None, task.device)]


def overdue_s(context: SchemeContext, task: Task) -> int:
    """From then on, plans no longer expect it. It may still be done until one has replaced it."""
    return max(task.due_s, task.ready_s or 0) + context.settings.turn_patience_s


def in_force(context: SchemeContext) -> OnTimes:
    """What every device goes on doing if no new plan comes."""
    on_times = context.state.rollout.latest_on_times(context.layout)
    on_times |= {device: _as_tasked(context, device) for device in context.site.tasked}
    return on_times | {tank: context.state.plan_on_times.get(tank, NEVER) for tank in context.site.floats}


def known_open(context: SchemeContext) -> OnTimes:
    """When each valve that follows no timeline is open, unless it is in doubt or its tank is full too soon."""
    known = {tank: context.state.plan_on_times.get(tank, NEVER) for tank in context.site.floats}
    known |= {valve: _confirmed(context, valve) for valve in context.site.tasked if valve in context.layout.margin_s}
    return known | {tank: NEVER for tank in context.site.floats if tank in context.state.out_of_service}


def hand_runs(context: SchemeContext) -> OnTimes:
    """When each hand pump may be running: from the release of its start until it is known to have stopped."""
    runs = {}
    for pump in (device for device in context.site.tasked if device in context.layout.pumps):
        tasks = pending_tasks(context, pump)
        if believed_on(context, pump) or any(task.is_on and task.stage == TaskStage.READY for task in tasks):
            stop_s = next((task.due_s for task in tasks if not task.is_on), context.now_s + DAY_S)
            is_stopping = context.is_due(stop_s - NOTICE_S)
            end_s = context.now_s + context.settings.turn_patience_s if is_stopping else stop_s
            runs[pump] = IntervalSet.between(context.now_s, end_s)
    return runs


def _confirmed(context: SchemeContext, valve: str) -> IntervalSet:
    """An open valve stays so for ever, as its shutting is released only when no pump needs it."""
    if not believed_on(context, valve):
        return NEVER
    position, shutting = context.state.positions.get(valve), next(iter(pending_tasks(context, valve)), None)
    ends_s = [position.until_s] if position and position.until_s else []
    if shutting and shutting.stage != TaskStage.WAITING:
        ends_s.append(shutting.due_s if shutting.ready_s is None else shutting.ready_s)
    return ALWAYS.until(min(ends_s)) if ends_s else ALWAYS


def _as_tasked(context: SchemeContext, device: str) -> IntervalSet:
    """As it stands, and then as its tasks turn it, but for those that are overdue."""
    position, is_on = context.state.positions.get(device), bool(believed_on(context, device))
    since_s = position.since_s if position and position.is_on == is_on else 0
    edges_s = [since_s] if is_on else [since_s - 1, since_s] if since_s else []
    for task in pending_tasks(context, device):
        if task.is_on != is_on and not context.is_due(overdue_s(context, task)):
            is_on = task.is_on
            edges_s.append(max(task.due_s, context.now_s))
    last_s = max([context.now_s, *edges_s])
    return IntervalSet.of(zip(edges_s[::2], [*edges_s[1::2], last_s + DAY_S], strict=False), last_s)
