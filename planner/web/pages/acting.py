"""The forms by which an operator acts."""

from dataclasses import replace

from fastapi import APIRouter, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from planner.service.control.state import Announcement
from planner.service.record import PlanRecord
from planner.web import operations
from planner.web.auth.access import Form, Operator, Visit
from planner.web.links import SCHEME, scheme_path
from planner.web.pages.scheme import plan_values
from planner.web.rendering import render_scheme
from userfiles.errors import InputError

router = APIRouter()


@router.get(f"{SCHEME}/actions")
def actions_page(visit: Operator) -> Response:
    return render_scheme(visit, "actions.html")


@router.post(f"{SCHEME}/actions")
def act(visit: Operator, form: Form) -> Response:
    try:
        operation = _operation(visit, form)
        operations.perform(visit, operation)
    except InputError as error:
        return render_scheme(visit, "actions.html", 422, error=error, form=form)
    return RedirectResponse(f"{scheme_path(visit.site.id)}?done={operation.action}", 303)


@router.post(f"{SCHEME}/preview")
async def preview(visit: Operator, form: Form) -> Response:
    try:
        operation = _operation(visit, form)
        record = await operations.preview(visit, operation)
    except InputError as error:
        return render_scheme(visit, "actions.html", 422, error=error, form=form)
    assert isinstance(operation, operations.Announce)
    return await run_in_threadpool(_preview_page, visit, operations.notice_of(visit, operation), record)


def _operation(visit: Visit, form: Form) -> operations.Operation:
    """A length of time is quicker to choose on a phone, so a form may give `minutes` in place of `until`."""
    fields: dict[str, object] = {name: value for name, value in form.items() if name != "minutes"}
    if "until" not in form and (minutes := form.get("minutes", "")[:6]).isdecimal():
        fields["until"] = int(visit.backend.now_s()) + 60 * int(minutes)
    return operations.read_operation(fields)


def _preview_page(visit: Visit, notice: Announcement, record: PlanRecord) -> Response:
    now = visit.snapshot
    state = replace(now.context.state, notices=[*now.context.state.notices, notice])
    then = replace(now, context=replace(now.context, state=state), plan=record)
    return render_scheme(
        visit,
        "preview.html",
        **plan_values(then, record),
        notice=notice,
        present=now.plan,
    )
