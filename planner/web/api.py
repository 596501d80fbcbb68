"""The JSON API. Its routes and keys are fixed once released; docs/api.md has them all."""

from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request

from planner.monitoring.alarms.conditions import conditions
from planner.monitoring.alarms.store import shown_alarms
from planner.monitoring.projection import LevelProjection
from planner.monitoring.status import verdict
from planner.monitoring.totals.report import Period, read_report
from planner.scheme.model import DAY_S
from planner.service.control.state import Stage
from planner.service.record import PlanRecord
from planner.web import history, operations, present, readings
from planner.web.auth.access import Body, Operator, SignedIn, Viewer, backend_of
from planner.web.links import SCHEME
from planner.web.overview import summaries_for
from userfiles.phrase import sentences

router = APIRouter(prefix="/api/v1")
Json = dict[str, Any]
EventId = Annotated[int | None, Query(ge=0, lt=2**63)]

_MAX_READINGS, _MAX_EVENTS = 5000, 200


@router.get("/schemes")
def list_schemes(request: Request, person: SignedIn) -> Json:
    return {
        "schemes": [
            {"name": one.scheme, "role": person.role_in(one.scheme), "status": one.status, "headline": one.headline}
            | {"alarms": one.critical + one.warnings, "checked_at": _iso(one.checked_s)}
            for one in summaries_for(backend_of(request), person)
        ]
    }


@router.get(SCHEME)
def get_scheme(visit: Viewer) -> Json:
    snapshot = visit.snapshot
    state, found, devices = snapshot.context.state, verdict(snapshot, conditions(snapshot)), present.devices(snapshot)
    return {
        "name": visit.site.id,
        "timezone": snapshot.scheme.timezone,
        "time": _iso(snapshot.now_s),
        "status": found.status,
        "headline": found.headline,
        "devices": [_device(one) | (_level(one.course) if one.course else {}) for one in devices.values()],
        "overrides": [
            {"device": one.device, "on": one.is_on, "until": _iso(one.until_s), "by": one.actor}
            | {"pending": one.stage != Stage.CONFIRMED}
            for one in state.overrides
        ],
        "announcements": [
            {"start": _iso(one.start_s), "until": _iso(one.end_s), "tank": one.tank, "extra_m3": one.extra_m3}
            for one in state.notices
        ],
        "pending": [one.what for one in present.pending_plans(snapshot)],
    }


@router.get(f"{SCHEME}/plan")
def get_plan(visit: Viewer) -> Json:
    if (record := visit.snapshot.plan) is None:
        raise HTTPException(404, "The scheme has no plan yet.")
    return {"number": record.number} | _plan(record)


@router.get(f"{SCHEME}/readings")
def list_readings(visit: Viewer, device: str, start: datetime | None = None, until: datetime | None = None) -> Json:
    if device not in visit.site.scheme.device_ids:
        raise HTTPException(404, "The scheme has no such tank or pump.")
    to_s = operations.unix_s(visit, until) if until else int(visit.backend.now_s()) + 1
    from_s = operations.unix_s(visit, start) if start else to_s - DAY_S
    with visit.backend.engine.database.begin() as connection:
        rows = readings.listed(connection, visit.site.id, device, from_s, to_s, _MAX_READINGS + 1)
    next_s = rows[-1].time_s if len(rows) > _MAX_READINGS else None
    return {
        "readings": [
            {"time": _iso(row.time_s), "on": row.is_on} | readings.values_of(row)
            for row in rows
            if row.time_s != next_s
        ],
        "next_start": _iso(next_s),
    }


@router.get(f"{SCHEME}/alarms")
def list_alarms(visit: Viewer) -> Json:
    with visit.backend.engine.database.begin() as connection:
        alarms = shown_alarms(connection, visit.site.id)
    return {
        "alarms": [
            {"id": one.id, "kind": one.kind, "subject": one.subject or None, "severity": one.severity}
            | {"title": one.title, "advice": one.advice, "effects": one.effects.splitlines()}
            | {"since": _iso(one.since_s), "clearing": one.gone_s is not None, "acknowledged_by": one.acknowledged_by}
            for one in alarms
        ]
    }


@router.get(f"{SCHEME}/events")
def list_events(visit: Viewer, before: EventId = None) -> Json:
    with visit.backend.engine.database.begin() as connection:
        rows = history.latest_events(connection, visit.site.id, _MAX_EVENTS, before)
    keys = ("id", "kind", "message", "device", "node", "actor")
    return {"events": [{"time": _iso(row.time_s)} | {key: getattr(row, key) for key in keys} for row in rows]}


@router.get(f"{SCHEME}/report")
def get_report(visit: Viewer, period: str) -> Json:
    with visit.backend.engine.database.begin() as connection:
        return asdict(read_report(connection, visit.site.scheme, Period.named(period)))


@router.post(f"{SCHEME}/actions", status_code=202)
def act(visit: Operator, body: Body) -> Json:
    operations.perform(visit, operations.read_operation(body))
    return {}


@router.post(f"{SCHEME}/preview")
async def preview(visit: Operator, body: Body) -> Json:
    return _plan(await operations.preview(visit, operations.read_operation(body)))


def _device(device: present.Device) -> Json:
    seen = device.seen
    return {
        "id": device.id,
        "kind": device.kind,
        "health": device.health,
        "link": device.link,
        "on": seen and seen.is_on,
        "seen_at": _iso(seen and seen.time_s),
    }


def _level(course: LevelProjection) -> Json:
    return {
        "capacity_m3": course.tank.capacity_m3,
        "volume_m3": course.volume_m3 and round(course.volume_m3, 4),
        "estimated": course.is_estimated,
        "dry_at": _iso(course.dry_s()),
    }


def _plan(record: PlanRecord) -> Json:
    plan = record.plan
    return {
        "reasons": [reason.message for reason in record.reasons],
        "start": _iso(record.start_s),
        "slots": [{"start_s": slot.start_s, "end_s": slot.end_s, "on": sorted(slot.on)} for slot in plan.slots],
        "served_fraction": plan.served_fraction,
        "cost": plan.cost,
        "energy_kwh": plan.energy_kwh,
        "limited_by": sentences(plan.limited_by),
    }


def _iso(time_s: float | None) -> str | None:
    """With "Z", as a "+" would need escaping when the time is sent back in a query."""
    return None if time_s is None else f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
