"""The operator's task list, and the taps on it."""

from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, Response
from fastapi.responses import RedirectResponse

from planner.service.control.state import TaskStage
from planner.service.control.turns import find_task
from planner.web import operations, phrases, present, task_list
from planner.web.auth.access import Access, Form, Operator, Viewer
from planner.web.links import SCHEME, scheme_path
from planner.web.rendering import render_scheme
from userfiles.errors import InputError

router = APIRouter()

_SAID_FOR_S = 120


@router.get(f"{SCHEME}/tasks")
def tasks_page(access: Viewer, tank: str = "", said: str = "", at: int = 0, of: str = "") -> Response:
    """`tank` is the one whose level to ask for. The rest tell of a tap: its outcome, its time, and a level's tank."""
    is_fresh = said in phrases.TAPPED and access.snapshot.now_s - at < _SAID_FOR_S
    return _page(access, tank, said=said if is_fresh else None, read=access.snapshot.projections.get(of))


@router.post(f"{SCHEME}/tasks")
def tap(access: Operator, form: Form) -> Response:
    try:
        operation = operations.read_operation(form)
        if not isinstance(operation, operations.Tap):
            raise InputError("action", "the task list does not take it", "Use the page Actions.")
        said = _outcome(access, operation)
        if said != "gone":
            operations.perform(access, operation)
    except InputError as error:
        return _page(access, code=422, said=None, error=error)
    query: dict[str, object] = {"said": said, "at": access.snapshot.now_s}
    if isinstance(operation, operations.EnterLevel):
        query["of"] = operation.tank
    address = f"{scheme_path(access.site.id, 'tasks')}?{urlencode(query)}"
    if isinstance(operation, operations.ReportPosition):
        unreported = {*access.site.tasked} - {operation.device, *access.snapshot.context.state.positions}
        address += "#positions" if unreported else ""
    return RedirectResponse(address, 303)


def _outcome(access: Access, operation: operations.Tap) -> str:
    """A key of `phrases.TAPPED`, from the list as it was before the tap."""
    context, action = access.snapshot.context, operation.action
    if isinstance(operation, operations.EnterLevel | operations.ReportPosition):
        return action
    if (task := find_task(context, operation.task)) is None:
        return "gone"
    if task.is_pending and action == "fail_task" and task.device in context.site.hand_outlets:
        return "confirm_task"  # no plan will change
    if task.is_pending or action == "undo_task":
        return action
    if action == "confirm_task":
        return {TaskStage.DONE: "again", TaskStage.FAILED: action}.get(task.stage, "done_replaced")
    return {TaskStage.FAILED: "again", TaskStage.DONE: "done_before"}.get(task.stage, "replaced")


def _page(access: Access, tank: str = "", code: int = 200, **values: Any) -> Response:
    snapshot = access.snapshot
    turns, last = task_list.turns(snapshot), task_list.last_answered(snapshot)
    coming, chosen = next(iter(turns), None), tank if tank in snapshot.projections else None
    return render_scheme(
        access,
        "tasks.html",
        code,
        **values,
        turns=turns,
        last=last,
        chosen=chosen,
        asked=chosen or task_list.tank_at_hand(snapshot, last, coming),
        levels=snapshot.levels,
        levels_due=task_list.levels_due(snapshot),
        positions={device: present.position_of(snapshot, device) for device in access.site.tasked},
        outlets={outlet: present.position_of(snapshot, outlet) for outlet in access.site.hand_outlets},
        has_plan=snapshot.plan is not None,
        is_pending=coming is not None and not coming.is_released and snapshot.context.is_due(coming.task.due_s),
    )
