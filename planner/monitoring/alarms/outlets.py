"""The conditions of the valves to villages. One that does not obey its node is reported by that, as any valve is."""

from collections.abc import Iterator

from planner.monitoring import phrases
from planner.monitoring.alarms.model import FORECAST_DELAY_S, LEVEL_DELAY_S, Condition, Kind
from planner.monitoring.snapshot import Snapshot
from planner.service.control.state import TaskStage
from planner.service.phrases import turn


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
    """No replan can make it good, so the first matters. It stands until the valve is next known to have been turned."""
    state = snapshot.context.state
    position = state.positions.get(outlet)
    for task in (task for task in state.tasks if task.device == outlet):
        is_missed = task.stage == TaskStage.FAILED or (task.is_overdue and task.stage != TaskStage.DONE)
        is_made_good = position is not None and (position.is_on == task.is_on or position.since_s > task.due_s)
        if is_missed and not is_made_good:
            title = phrases.MISSED_TURN(turn=turn(outlet, task.is_on, False), due_s=task.due_s)
            causes = ((Kind.MISSED_TURN, ""),)
            yield Condition(
                Kind.MISSED_TURN, outlet, title, (phrases.HAVE_TURNED(),), causes=causes, delay_s=LEVEL_DELAY_S
            )
