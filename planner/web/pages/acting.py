"""The forms by which an operator acts."""

from dataclasses import replace

from fastapi import APIRouter, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import RedirectResponse

from planner.service.control.state import Announcement
from planner.service.record import PlanRecord
from planner.web import operations
from planner.web.auth.access import Access, Form, Operator
from planner.web.links import SCHEME, scheme_path
from planner.web.pages.scheme import plan_values
from planner.web.rendering import render_scheme
from userfiles.errors import InputError

router = APIRouter()


@router.get(f"{SCHEME}/actions")
def actions_page(access: Operator) -> Response:
    return render_scheme(access, "actions.html")


@router.post(f"{SCHEME}/actions")
def act(access: Operator, form: Form) -> Response:
    try:
        operation = _operation(access, form)
        operations.perform(access, operation)
    except InputError as error:
        return render_scheme(access, "actions.html", 422, error=error, form=form)
    return RedirectResponse(f"{scheme_path(access.site.id)}?done={operation.action}", 303)


@router.post(f"{SCHEME}/preview")
async def preview(access: Operator, form: Form) -> Response:
    try:
        operation = _operation(access, form)
        record = await operations.preview(access, operation)
    except InputError as error:
        return render_scheme(access, "actions.html", 422, error=error, form=form)
    assert isinstance(operation, operations.Announce)
    return await run_in_threadpool(_preview_page, access, operations.announcement_of(access, operation), record)


def _operation(access: Access, form: Form) -> operations.Operation:
    """A length of time is quicker to choose on a phone, so a form may give `minutes` in place of `until`."""
    fields: dict[str, object] = {name: value for name, value in form.items() if name != "minutes"}
    if "until" not in form and (minutes := form.get("minutes", "")[:6]).isdecimal():
        fields["until"] = int(access.backend.now_s()) + 60 * int(minutes)
    return operations.read_operation(fields)


def _preview_page(access: Access, announcement: Announcement, record: PlanRecord) -> Response:
    now = access.snapshot
    state = replace(now.context.state, announcements=[*now.context.state.announcements, announcement])
    then = replace(now, context=replace(now.context, state=state), plan=record)
    values = plan_values(then, record)
    return render_scheme(access, "preview.html", **values, announcement=announcement, present=now.plan)
