"""The conditions of hand and radio devices. One missed turn is an ordinary event, which a replan makes good."""

from collections.abc import Iterator

from planner.monitoring import phrases
from planner.monitoring.alarms.model import FORECAST_DELAY_S, LEVEL_DELAY_S, Condition, Kind
from planner.monitoring.snapshot import Snapshot
from planner.scheme.model import Control
from planner.service.control.positions import believed_on, pending_tasks
from planner.service.control.state import Task, TaskStage
from planner.service.phrases import turn
from planner.settings import Severity

_UNANSWERED = 3  # turns in a row, of any devices
_BRIM = 0.99  # of capacity


def turn_conditions(snapshot: Snapshot) -> Iterator[Condition]:
    state = snapshot.context.state
    if not (snapshot.context.site.tasked or snapshot.context.site.hand_outlets):
        return
    missed = [task for task in state.tasks if _is_missed(task)]
    heard_s = max((one.reported_s for one in state.positions.values()), default=0)
    silent = [task for task in missed if task.stage != TaskStage.FAILED and task.due_s > heard_s]
    if len(silent) >= _UNANSWERED:
        title = phrases.NO_TURNS(since_s=silent[0].due_s)
        yield Condition(Kind.MISSED_TURN, "", title, (phrases.CALL_OPERATOR(),), Severity.CRITICAL)
    for device in snapshot.context.site.tasked:
        yield from _missed_turn(snapshot, device, [task for task in missed if task.device == device])
        yield from _overflow(snapshot, device)


def _is_missed(task: Task) -> bool:
    return task.stage in (TaskStage.MISSED, TaskStage.FAILED) or (task.stage == TaskStage.READY and task.is_overdue)


def _missed_turn(snapshot: Snapshot, device: str, missed: list[Task]) -> Iterator[Condition]:
    """It matters when it is missed again, or when its tank will run dry or spill."""
    context, level = snapshot.context, snapshot.projections.get(device)
    since_s = position.since_s if (position := context.state.positions.get(device)) else 0
    missed = [task for task in missed if task.due_s > since_s and task.is_on != believed_on(context, device)]
    if not missed or not pending_tasks(context, device):
        return
    is_on = missed[-1].is_on
    is_harmful = level is not None and (level.dry_s() is not None if is_on else (level.fraction or 0) >= _BRIM)
    if len(missed) > 1 or is_harmful:
        title = phrases.MISSED_TURN(turn=turn(device, is_on, device in context.layout.pumps), due_s=missed[0].due_s)
        is_radio = device in snapshot.scheme.worked_by(Control.RADIO)
        advice = (phrases.CHECK_RADIO_VALVE if is_radio else phrases.HAVE_TURNED)()
        yield Condition(
            Kind.MISSED_TURN, device, title, (advice,), causes=((Kind.MISSED_TURN, ""),), delay_s=LEVEL_DELAY_S
        )


def _overflow(snapshot: Snapshot, tank: str) -> Iterator[Condition]:
    """Where no node sees it: the tank has been read at its brim, and is still being filled."""
    context, level = snapshot.context, snapshot.projections.get(tank)
    if level is None or level.reading is None or tank in snapshot.node_of or not believed_on(context, tank):
        return
    pumps = [pump for pump, path in context.site.paths.items() if tank in path]
    is_fed = not pumps or any(_is_running(snapshot, pump) for pump in pumps)
    if is_fed and min(level.reading.volume_m3 / level.tank.capacity_m3, level.fraction or 0) >= _BRIM:
        causes = (Kind.MISSED_TURN, tank), (Kind.MISSED_TURN, ""), (Kind.VALVE_OPEN, tank)
        title = phrases.PROBABLY_OVERFLOWING(tank=tank)
        yield Condition(
            Kind.OVERFLOW, tank, title, (phrases.SHUT_AND_REPORT(),), causes=causes, delay_s=FORECAST_DELAY_S
        )


def _is_running(snapshot: Snapshot, pump: str) -> bool:
    if pump in snapshot.context.site.tasked:
        return bool(believed_on(snapshot.context, pump))
    return pump in snapshot.readings and bool(snapshot.readings[pump].is_on)
