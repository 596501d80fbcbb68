"""Where the devices that no node works are believed to stand, and what a pump may count on of them."""

from planner.estimation.diagnosis import POSITIONS, Ailment, Diagnosis
from planner.scheme.model import DAY_S, Control
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet, OnTimes
from planner.service.control.state import Task, TaskStage
from userfiles.phrase import Phrase

NOTICE_S = 120
"""A task is released this long before it is due."""
UNTIL_NEXT_LOOK_S = 900
"""The estimator will have looked at the levels again by then."""
_FULL_FOR_S = 3600


def believed_on(context: SchemeContext, device: str) -> bool | None:
    """Of a hand or radio device: as it was last reported, unless the water shows otherwise. None: never reported."""
    return False if device == context.state.starved else _diagnosed_on(context, device)


def _diagnosed_on(context: SchemeContext, device: str) -> bool | None:
    for one in context.state.diagnoses:
        if one.device == device and is_wrong_turn(context, one):
            return POSITIONS[one.ailment]
    position = context.state.positions.get(device)
    return position.is_on if position else None


def is_wrong_turn(context: SchemeContext, diagnosis: Diagnosis) -> bool:
    """A hand valve that is not where it was said to be has most likely not been turned. Any other has jammed."""
    is_misplaced = diagnosis.ailment in (Ailment.VALVE_SHUT, Ailment.AIR_LOCK, Ailment.VALVE_OPEN)
    return is_misplaced and diagnosis.device in context.site.scheme.worked_by(Control.HAND)


def pending_tasks(context: SchemeContext, device: str | None = None) -> list[Task]:
    """Of one device or of all, in the order in which they are to be done."""
    return [task for task in context.state.tasks if task.is_pending and device in (None, task.device)]


def turn_of(context: SchemeContext, task: Task) -> Phrase:
    for outlet in (one for one in context.site.scheme.outlets if one.id == task.device):
        return phrases.OUTLET_TURNS[task.is_on](tank=outlet.tank)
    return phrases.turn(task.device, task.is_on, task.device in context.layout.pumps)


def overdue_s(context: SchemeContext, task: Task) -> int:
    """From then on, plans no longer expect it. It may still be done until one has replaced it."""
    return max(task.due_s, task.ready_s or 0) + patience_s(context, task.device)


def patience_s(context: SchemeContext, device: str) -> int:
    """A radio valve hears a command after one uplink, and confirms it with the next."""
    uplinks_s = [2 * valve.every_s for valve in context.site.scheme.radio_valves if valve.device == device]
    return context.settings.turn_patience_s + sum(uplinks_s)


def in_force(context: SchemeContext) -> OnTimes:
    """What every device goes on doing if no new plan comes."""
    on_times = context.state.rollout.latest_on_times(context.layout)
    on_times |= {device: _as_tasked(context, device) for device in context.site.tasked}
    return on_times | {tank: context.state.plan_on_times.get(tank, NEVER) for tank in context.site.floats}


def known_open(context: SchemeContext) -> OnTimes:
    """When each valve that follows no timeline is open, unless it is in doubt."""
    known = {valve: _confirmed(context, valve) for valve in context.site.tasked if valve in context.layout.margin_s}
    return known | {tank: _not_full(context, tank) for tank in context.site.floats}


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


def _not_full(context: SchemeContext, tank: str) -> IntervalSet:
    """By its level for now, and after that by the plan: so a pump that loses its link goes on supplying."""
    state = context.state
    planned, until_s = state.plan_on_times.get(tank, NEVER), state.room_until_s.get(tank)
    if tank in state.out_of_service:
        return NEVER
    # If the estimator has stopped working, water comes first.
    if until_s is None or tank not in state.reckoned or state.reckoned[tank].time_s < state.looked_s - _FULL_FOR_S:
        return planned
    is_nearly_full = until_s < state.looked_s + UNTIL_NEXT_LOOK_S
    return ALWAYS.until(until_s) | (planned.since(state.looked_s + _FULL_FOR_S) if is_nearly_full else planned)


def _confirmed(context: SchemeContext, valve: str) -> IntervalSet:
    """An open valve stays so for ever, as its shutting is released only when no pump needs it."""
    if not _diagnosed_on(context, valve):  # a tank may be starved for other reasons, so that stops no pump
        return NEVER
    position, shutting = context.state.positions.get(valve), next(iter(pending_tasks(context, valve)), None)
    ends_s = [position.until_s] if position and position.until_s else []
    if shutting and not shutting.is_on and shutting.stage != TaskStage.WAITING:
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
            edges_s.append(max([task.due_s, *edges_s]))
    last_s = max([context.now_s, *edges_s])
    return IntervalSet.of(zip(edges_s[::2], [*edges_s[1::2], last_s + DAY_S], strict=False), last_s)
