"""What an operator can ask for. Forms and the API send the same fields."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from fastapi import HTTPException
from fastapi.concurrency import run_in_threadpool
from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from planner.monitoring.alarms.store import acknowledge
from planner.service.actions import Actions
from planner.service.control.state import Announcement
from planner.service.record import PlanRecord
from planner.web.auth.access import Access
from userfiles.errors import InputError, suggest

_PREVIEW_EFFORT, _PREVIEW_SEARCH_S = 0.2, 8.0


class _Fields(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Replan(_Fields):
    action: Literal["replan"]


class Override(_Fields):
    action: Literal["override"]
    device: str
    on: bool
    until: datetime


class EndOverride(_Fields):
    action: Literal["end_override"]
    device: str


class SetService(_Fields):
    action: Literal["set_service"]
    tank: str
    in_service: bool


class Announce(_Fields):
    """A power cut, or with a tank an extra demand."""

    action: Literal["announce", "withdraw"]
    start: datetime | None = None
    until: datetime
    tank: str | None = None
    extra_m3: Annotated[float, Field(ge=0, le=1e6)] = 0.0


class _Report(_Fields):
    at: datetime | None = None
    """When it was so, if not now: a phone may have had no link."""


class ConfirmTask(_Report):
    action: Literal["confirm_task"]
    task: int


class FailOrUndoTask(_Fields):
    action: Literal["fail_task", "undo_task"]
    task: int


class ReportPosition(_Report):
    action: Literal["report_position"]
    device: str
    on: bool


class EnterLevel(_Report):
    action: Literal["enter_level"]
    tank: str
    percent: Annotated[float, Field(ge=0, le=110)]


class EnterWeather(_Fields):
    action: Literal["enter_weather"]
    start: datetime
    hourly: dict[Annotated[str, Field(pattern=r"^\w{1,40}$")], list[Annotated[float, Field(ge=-1e6, le=1e6)] | None]]


class Acknowledge(_Fields):
    action: Literal["acknowledge"]
    alarm: Annotated[int, Field(ge=0, lt=2**63)]


Tap = ConfirmTask | FailOrUndoTask | ReportPosition | EnterLevel
"""What the task list sends."""
Operation = Replan | Override | EndOverride | SetService | Announce | EnterWeather | Acknowledge | Tap
_OPERATION = TypeAdapter[Operation](Annotated[Operation, Field(discriminator="action")])


def read_operation(given: bytes | Mapping[str, object]) -> Operation:
    try:
        return _OPERATION.validate_json(given) if isinstance(given, bytes) else _OPERATION.validate_python(given)
    except ValidationError as error:
        fault = error.errors()[0]
        place = str(fault["loc"][-1])[:40] if fault["loc"] else "request"
        raise InputError(place, fault["msg"][:300], "Correct it and try again.") from None


def perform(access: Access, operation: Operation) -> None:
    act = _actions(access)
    match operation:
        case Replan():
            act.replan()
        case Override(device=device, on=is_on, until=until):
            act.override(device, is_on, unix_s(access, until))
        case EndOverride(device=device):
            act.cancel_override(device)
        case SetService(tank=tank, in_service=is_in_service):
            act.set_in_service(tank, is_in_service)
        case Announce(action=action):
            (act.announce if action == "announce" else act.withdraw)(announcement_of(access, operation))
        case EnterWeather(start=start, hourly=hourly):
            act.enter_weather(unix_s(access, start), hourly)
        case Acknowledge(alarm=alarm):
            access.run(acknowledge, alarm, access.person.name, access.locale)
        case _:
            _record(access, act, operation)


def _record(access: Access, act: Actions, tap: Tap) -> None:
    at_s = unix_s(access, tap.at) if isinstance(tap, _Report) and tap.at else None
    match tap:
        case EnterLevel(tank=tank, percent=percent):
            capacity_m3 = {one.id: one.capacity_m3 for one in access.site.scheme.storages}
            if tank not in capacity_m3:
                raise InputError("tank", f'there is no "{tank[:80]}"', suggest(tank[:80], capacity_m3))
            act.enter_level(tank, percent / 100 * capacity_m3[tank], at_s)
        case ConfirmTask(task=task):
            act.confirm_task(task, at_s)
        case FailOrUndoTask(action=action, task=task):
            (act.fail_task if action == "fail_task" else act.undo_task)(task)
        case ReportPosition(device=device, on=is_on):
            act.report_position(device, is_on, at_s)


async def preview(access: Access, operation: Operation) -> PlanRecord:
    """The plan that an announcement would lead to. Its search is short, as real replans wait for the same workers."""
    if not isinstance(operation, Announce) or operation.action != "announce":
        raise InputError("action", "only an announcement can be previewed", 'Give "announce".')
    backend, scheme = access.backend, access.site.id
    if scheme in backend.previewing:
        raise HTTPException(429, "Another preview of this scheme is being made. Try again soon.", {"Retry-After": "10"})
    backend.previewing.add(scheme)
    try:
        request = await run_in_threadpool(_actions(access).preview, announcement_of(access, operation))
        settings = request.settings
        search_s = min(settings.time_limit_s or _PREVIEW_SEARCH_S, _PREVIEW_SEARCH_S)
        settings = settings.model_copy(
            update={"effort": min(settings.effort, _PREVIEW_EFFORT), "time_limit_s": search_s}
        )
        return (await backend.plan(replace(request, settings=settings))).record
    finally:
        backend.previewing.discard(scheme)


def announcement_of(access: Access, announced: Announce) -> Announcement:
    if announced.tank is None and announced.extra_m3:
        raise InputError("tank", "an extra demand needs one", "Name the tank, or leave out extra_m3 for a power cut.")
    start_s = unix_s(access, announced.start) if announced.start else int(access.backend.now_s())
    return Announcement(start_s, unix_s(access, announced.until), announced.tank, announced.extra_m3)


def unix_s(access: Access, moment: datetime) -> int:
    """A time with no offset is on the scheme's clock."""
    if not 2000 <= moment.year <= 2200:
        raise InputError("time", f"the year {moment.year} will not do", "Check the date.")
    return int(moment.replace(tzinfo=moment.tzinfo or ZoneInfo(access.site.scheme.timezone)).timestamp())


def _actions(access: Access) -> Actions:
    return Actions(access.backend.engine, access.site.id, access.person.name, access.backend.now_s())
