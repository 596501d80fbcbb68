"""All schemes; and one scheme's present, its plan and its alarms."""

from collections import Counter
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from planner.monitoring.alarms.conditions import conditions
from planner.monitoring.alarms.store import cleared_alarms, shown_alarms
from planner.monitoring.projection import DRY
from planner.monitoring.snapshot import Snapshot
from planner.monitoring.status import verdict
from planner.service.control.state import Stage
from planner.service.record import PlanRecord
from planner.web import drawings, present
from planner.web.auth.access import SignedIn, Viewer, Visit, backend_of
from planner.web.links import SCHEME
from planner.web.overview import summaries_for
from planner.web.present import Device, Health
from planner.web.rendering import render, render_scheme

router = APIRouter()
Page = Annotated[int, Query(ge=1, le=1_000_000)]

_SCHEMES_A_PAGE = 100
_MAX_CARDS, _MAX_LEVEL_CHARTS, _MAX_SWITCHINGS = 12, 8, 5
_DONE = {
    "acknowledge": "The alarm is acknowledged. It clears by itself when its cause has gone.",
    "enter_level": "The level is recorded.",
}


@router.get("/")
def all_schemes(request: Request, person: SignedIn, find: str = "", page: Page = 1) -> Response:
    every = summaries_for(backend_of(request), person)
    found = [one for one in every if find.strip().casefold() in one.scheme.casefold()]
    return render(
        request,
        "schemes.html",
        person=person,
        counts=Counter(one.status for one in every),
        summaries=found[(page - 1) * _SCHEMES_A_PAGE : page * _SCHEMES_A_PAGE],
        find=find,
        page=page,
        has_more=len(found) > page * _SCHEMES_A_PAGE,
    )


@router.get(SCHEME)
def scheme_now(visit: Viewer, done: str = "") -> Response:
    snapshot = visit.snapshot
    today, tracks = visit.backend.histories.today(snapshot), present.coming_tracks(snapshot)
    devices = present.devices(snapshot).values()
    pumps, tanks = ([one for one in devices if (one.course is None) == is_pump] for is_pump in (True, False))
    # A few tanks keep their places, as the eye learns them. Of many, those that need attention come first.
    by_need = sorted(tanks, key=lambda tank: list(Health).index(tank.health))
    cards = tanks if len(tanks) <= _MAX_CARDS else by_need
    charted = tanks if len(tanks) <= _MAX_CARDS else by_need[:_MAX_LEVEL_CHARTS]
    axis = drawings.axis_of(snapshot, today.start_s, today.end_s)
    gantt, gantt_rows = drawings.today_gantt(snapshot, today, tracks, (one.id for one in (*pumps, *by_need)))
    with visit.backend.engine.database.begin() as connection:
        alarms = shown_alarms(connection, visit.site.id)
    return render_scheme(
        visit,
        "now.html",
        **in_force(visit),
        done=_DONE.get(done),
        verdict=verdict(snapshot, conditions(snapshot)),
        alarms=alarms,
        pumps=pumps,
        first_tanks=cards[:_MAX_CARDS],
        other_tanks=cards[_MAX_CARDS:],
        switchings=present.switchings(tracks, snapshot.now_s)[:_MAX_SWITCHINGS],
        record=snapshot.plan,
        gantt=gantt,
        gantt_left_out=len(tracks) - gantt_rows,
        has_cuts=bool(drawings.no_supply(snapshot, today.start_s, today.end_s)),
        levels={
            one.id: drawings.level_chart(
                snapshot, one.id, axis, today.actual_m3[one.id], today.planned_m3[one.id], today.now_s, 72
            )
            for one in charted
        },
    )


@router.get(f"{SCHEME}/plan")
def plan_page(visit: Viewer) -> Response:
    snapshot = visit.snapshot
    values = plan_values(snapshot, snapshot.plan) if snapshot.plan else {"record": None}
    return render_scheme(visit, "plan.html", **values)


@router.get(f"{SCHEME}/alarms")
def alarms_page(visit: Viewer) -> Response:
    with visit.backend.engine.database.begin() as connection:
        alarms, cleared = shown_alarms(connection, visit.site.id), cleared_alarms(connection, visit.site.id, 0, 50)
    return render_scheme(visit, "alarms.html", alarms=alarms, cleared=cleared)


def plan_values(snapshot: Snapshot, record: PlanRecord) -> dict[str, Any]:
    return {
        "record": record,
        "short": snapshot.short_shares,
        "dry": _going_dry(snapshot, record),
        "gantt": drawings.plan_gantt(snapshot, record),
        "has_cuts": bool(drawings.no_supply(snapshot, record.start_s, record.end_s)),
        "levels": drawings.plan_levels(snapshot, record),
        "switchings": present.switchings(record.tracks, max(record.start_s - 1, snapshot.now_s), record.end_s),
    }


def in_force(visit: Visit, only: Device | None = None) -> dict[str, Any]:
    """What people have asked for and still stands: in the whole scheme, or for one device."""
    snapshot = visit.snapshot
    state, pending = snapshot.context.state, list(present.pending_plans(snapshot))
    overrides = [one for one in state.overrides if only is None or one.device == only.id]
    return {
        "overrides": [(one, present.override_stage(snapshot, one)) for one in overrides],
        "notices": [one for one in state.notices if only is None or one.tank == only.id],
        "closed": [tank for tank in state.out_of_service if only is None or tank == only.id],
        "drive": state.drive,
        "pending": pending,
        "is_hurried": bool(pending) or any(one.stage != Stage.CONFIRMED for one in overrides),
    }


def _going_dry(snapshot: Snapshot, record: PlanRecord) -> list[tuple[int, str]]:
    """When, and which tank; the soonest first."""
    found = []
    for tank in (course.tank for course in snapshot.served if course.tank.pattern):
        curve = record.curves.get(tank.id)
        points = zip(curve.times_s, curve.volumes_m3, strict=True) if curve else ()
        found += [(at_s, tank.id) for at_s, m3 in points if m3 <= DRY * tank.capacity_m3 and at_s <= record.end_s][:1]
    return sorted(found)
