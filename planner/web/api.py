"""The JSON API. Its routes and keys are fixed once released; docs/api.md has them all."""

from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request

from planner.monitoring.alarms.conditions import conditions
from planner.monitoring.alarms.store import shown_alarms
from planner.monitoring.locale import Locale
from planner.monitoring.status import scheme_status
from planner.monitoring.totals.report import Period, read_report
from planner.scheme.model import DAY_S
from planner.service.control.positions import turn_of
from planner.service.control.state import Stage
from planner.service.record import PlanRecord
from planner.web import history, operations, present, readings, task_list
from planner.web.auth.access import Access, Body, Operator, SignedIn, Viewer, backend_of
from planner.web.links import SCHEME
from planner.web.overview import summaries_for
from userfiles.phrase import Phrase

router = APIRouter(prefix="/api/v1")
Json = dict[str, Any]
EventId = Annotated[int | None, Query(ge=0, lt=2**63)]

_MAX_READINGS, _MAX_EVENTS = 5000, 200


@router.get("/schemes")
def list_schemes(request: Request, person: SignedIn) -> Json:
    backend = backend_of(request)
    locale = Locale(backend.now_s())
    return {
        "schemes": [
            {"name": one.scheme, "role": person.role_in(one.scheme), "status": one.status}
            | {"headline": locale.words(one.headline), **_coded(one.headline)}
            | {"alarms": one.critical + one.warnings, "checked_at": _iso(one.checked_s)}
            for one in summaries_for(backend, person)
        ]
    }


@router.get(SCHEME)
def get_scheme(access: Viewer) -> Json:
    snapshot = access.snapshot
    state, found = snapshot.context.state, scheme_status(snapshot, conditions(snapshot))
    return {
        "name": access.site.id,
        "timezone": snapshot.scheme.timezone,
        "time": _iso(snapshot.now_s),
        "status": found.status,
        "headline": access.locale.words(found.headline),
        **_coded(found.headline),
        "devices": [_device(one) for one in present.devices(snapshot).values()],
        "overrides": [
            {"device": one.device, "on": one.is_on, "until": _iso(one.until_s), "by": one.actor}
            | {"pending": one.stage != Stage.CONFIRMED}
            for one in state.overrides
        ],
        "announcements": [
            {"start": _iso(one.start_s), "until": _iso(one.end_s), "tank": one.tank, "extra_m3": one.extra_m3}
            for one in state.announcements
        ],
        **_listed("pending", [one.what for one in present.pending_plans(snapshot)]),
    }


@router.get(f"{SCHEME}/plan")
def get_plan(access: Viewer) -> Json:
    if (record := access.snapshot.plan) is None:
        raise HTTPException(404, "The scheme has no plan yet.")
    return {"number": record.number} | _plan(access, record)


@router.get(f"{SCHEME}/tasks")
def list_tasks(access: Viewer) -> Json:
    context = access.snapshot.context
    by_hand = context.site.scheme.turned_by_hand
    return {
        "tasks": [
            {
                "id": one.id,
                "device": one.device,
                "on": one.is_on,
                "control": "hand" if one.device in by_hand else "radio",
            }
            | {"due": _iso(one.due_s), "stage": one.stage, "closed_at": _iso(one.closed_s)}
            | {"title": str(title := turn_of(context, one)), **_coded(title)}
            for one in context.state.tasks
        ],
        "levels_due": task_list.levels_due(access.snapshot),
    }


@router.get(f"{SCHEME}/readings")
def list_readings(access: Viewer, device: str, start: datetime | None = None, until: datetime | None = None) -> Json:
    if device not in (*access.site.scheme.device_ids, *(outlet.id for outlet in access.site.scheme.outlets)):
        raise HTTPException(404, "The scheme has no such tank or pump.")
    to_s = operations.unix_s(access, until) if until else int(access.backend.now_s()) + 1
    from_s = operations.unix_s(access, start) if start else to_s - DAY_S
    rows = access.run(readings.listed, device, from_s, to_s, _MAX_READINGS + 1)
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
def list_alarms(access: Viewer) -> Json:
    locale = access.locale
    return {
        "alarms": [
            {"id": one.id, "kind": one.kind, "subject": one.subject or None, "severity": one.severity}
            | {"title": locale.words(one.title), **_coded(one.title), **_listed("effects", one.effects, locale)}
            | {**_listed("advice", one.advice, locale), "advice": locale.words(*one.advice)}
            | {"since": _iso(one.since_s), "clearing": one.gone_s is not None, "acknowledged_by": one.acknowledged_by}
            for one in access.run(shown_alarms)
        ]
    }


@router.get(f"{SCHEME}/events")
def list_events(access: Viewer, before: EventId = None) -> Json:
    keys = ("id", "kind", "message", "device", "node", "actor")
    return {
        "events": [
            {"time": _iso(row.time_s), **_coded(Phrase.loads(row.phrase, row.message))}
            | {key: getattr(row, key) for key in keys}
            for row in access.run(history.latest_events, _MAX_EVENTS, before)
        ]
    }


@router.get(f"{SCHEME}/report")
def get_report(access: Viewer, period: str) -> Json:
    return asdict(access.run(read_report, Period.named(period), access.site.scheme.tank_ids))


@router.post(f"{SCHEME}/actions", status_code=202)
def act(access: Operator, body: Body) -> Json:
    operations.perform(access, operations.read_operation(body))
    return {}


@router.post(f"{SCHEME}/preview")
async def preview(access: Operator, body: Body) -> Json:
    return _plan(access, await operations.preview(access, operations.read_operation(body)))


def _device(device: present.Device) -> Json:
    reading, projection = device.position, device.projection
    seems_on = device.reported.seems_on if device.reported else reading and reading.is_on
    found: Json = {
        "id": device.id,
        "kind": device.kind,
        "control": device.control,
        "health": device.health,
        "link": device.link,
        "on": reading and reading.is_on,
        "seen_at": _iso(reading and reading.time_s),
        "seems_on": device.jam.acts_on if device.jam else seems_on,
        "faults": [{"kind": one.kind, "title": str(one.title), **_coded(one.title)} for one in device.faults],
    }
    if projection is None:
        return found
    return found | {
        "capacity_m3": projection.tank.capacity_m3,
        "volume_m3": projection.volume_m3 and round(projection.volume_m3, 4),
        "estimated": projection.is_estimated,
        "dry_at": _iso(projection.dry_s()),
    }


def _plan(access: Access, record: PlanRecord) -> Json:
    plan, margin = record.plan, record.plan.margin
    limits_m3 = {source.id: source.max_daily_m3 for source in access.site.scheme.upstream.sources}
    return {
        **_listed("reasons", [reason.phrase for reason in record.reasons]),
        "start": _iso(record.start_s),
        "slots": [{"start_s": slot.start_s, "end_s": slot.end_s, "on": sorted(slot.on)} for slot in plan.slots],
        "served_fraction": plan.served_fraction,
        "cost": plan.cost,
        "energy_kwh": plan.energy_kwh,
        **_listed("limited_by", plan.limited_by),
        **_listed("violations", plan.violations),
        "sources": {name: asdict(its) | {"max_daily_m3": limits_m3.get(name)} for name, its in plan.sources.items()},
        "margin": margin and {"rate": margin.rate, "changes_a_year": margin.changes_a_year},
    }


def _coded(phrase: Phrase) -> Json:
    """Both are null for a sentence that was stored with no code."""
    stored = phrase.to_json()
    return {key: stored[key] if isinstance(stored, dict) else None for key in ("code", "arguments")}


def _listed(key: str, phrases: Sequence[Phrase], locale: Locale | None = None) -> Json:
    """With no locale, the sentences are those that were stored with the phrases."""
    sentences = [locale.words(one) if locale else one.stored_sentence or str(one) for one in phrases]
    coded = [_coded(one) | {"sentence": sentence} for one, sentence in zip(phrases, sentences, strict=True)]
    return {key: sentences, f"{key}_phrases": coded}


def _iso(time_s: float | None) -> str | None:
    """With "Z", as a "+" would need escaping when the time is sent back in a query."""
    return None if time_s is None else f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%SZ}"
