"""The conditions of the valves to villages. One that does not obey its node is reported by that, as any valve is."""

from collections.abc import Iterator

from planner.monitoring import phrases
from planner.monitoring.alarms.model import FORECAST_DELAY_S, LEVEL_DELAY_S, Condition, Kind
from planner.monitoring.snapshot import Snapshot
from planner.service.control.positions import turn_of
from planner.service.control.state import TaskStage


def outlet_conditions(snapshot: Snapshot) -> Iterator[Condition]:
    site, state = snapshot.context.site, snapshot.context.state
    for outlet, node in site.outlet_nodes.items():
        if (status := state.nodes[node].status) and status.devices and outlet not in status.devices:
            title, causes = phrases.OUTLET_NOT_WORKED(node=node, outlet=outlet), ((Kind.NODE_SILENT, node),)
            yield Condition(
                Kind.NODE_FAULT, node, title, (phrases.ADD_OUTLET(),), causes=causes, delay_s=FORECAST_DELAY_S
            )
    for outlet in site.hand_outlets:
        yield from _missed_turn(snapshot, outlet)


def _missed_turn(snapshot: Snapshot, outlet: str) -> Iterator[Condition]:
    """No replan can make it good, so the first matters. A shutting is missed only if the valve is known to be open."""
    state = snapshot.context.state
    position, own = state.positions.get(outlet), [task for task in state.tasks if task.device == outlet]
    is_open = position is not None and position.is_on
    opened_s = [task.due_s for task in own if task.is_on and task.stage == TaskStage.DONE]
    opened_s += [position.reported_s] if position and is_open else []
    for task in (task for task in reversed(own) if task.due_s <= snapshot.now_s):
        is_missed = task.stage == TaskStage.FAILED or (task.is_overdue and task.stage != TaskStage.DONE)
        if is_missed and max(opened_s, default=0) < task.due_s and (task.is_on or is_open):
            title = phrases.MISSED_TURN(turn=turn_of(snapshot.context, task), due_s=task.due_s)
            causes = ((Kind.MISSED_TURN, ""),)
            yield Condition(
                Kind.MISSED_TURN, outlet, title, (phrases.HAVE_TURNED(),), causes=causes, delay_s=LEVEL_DELAY_S
            )
