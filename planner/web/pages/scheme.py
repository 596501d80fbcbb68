"""The list of schemes, and one scheme's present state, plan and alarms."""

from collections import Counter
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from planner.monitoring.alarms.conditions import conditions
from planner.monitoring.alarms.store import cleared_alarms, shown_alarms
from planner.monitoring.projection import DRY
from planner.monitoring.snapshot import Snapshot
from planner.monitoring.status import scheme_status
from planner.service.control.state import Stage
from planner.service.record import PlanRecord
from planner.web import drawings, phrases, present, task_list
from planner.web.auth.access import Access, SignedIn, Viewer, backend_of
from planner.web.links import SCHEME
from planner.web.overview import summaries_for
from planner.web.present import Device, Health
from planner.web.rendering import render, render_scheme
from userfiles.outlets import outlet_id

router = APIRouter()
Page = Annotated[int, Query(ge=1, le=1_000_000)]

_SCHEMES_A_PAGE = 100
_MAX_CARDS, _MAX_LEVEL_CHARTS, _MAX_SWITCHINGS = 12, 8, 5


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
        sites=backend_of(request).engine.sites,
        find=find,
        page=page,
        has_more=len(found) > page * _SCHEMES_A_PAGE,
    )


@router.get(SCHEME)
def scheme_now(access: Viewer, done: str = "") -> Response:
    snapshot = access.snapshot
    today, on_times = access.backend.histories.today(snapshot), present.coming_on_times(snapshot)
    devices = present.devices(snapshot).values()
    pumps, tanks = ([one for one in devices if (one.projection is None) == is_pump] for is_pump in (True, False))
    # A few tanks keep a fixed order, which people get used to. Of many, those that need attention come first.
    by_need = sorted(tanks, key=lambda tank: list(Health).index(tank.health))
    cards, charted = (tanks, tanks) if len(tanks) <= _MAX_CARDS else (by_need, by_need[:_MAX_LEVEL_CHARTS])
    axis = drawings.axis_of(snapshot, today.start_s, today.end_s)
    gantt = drawings.today_gantt(snapshot, today, on_times, (one.id for one in (*pumps, *by_need)))
    return render_scheme(
        access,
        "now.html",
        **in_force(access),
        done=phrases.DONE[done]() if done in phrases.DONE else None,
        found=scheme_status(snapshot, conditions(snapshot)),
        alarms=access.run(shown_alarms),
        turns=task_list.turns(snapshot)[:1],
        levels_due=task_list.levels_due(snapshot),
        pumps=pumps,
        first_tanks=cards[:_MAX_CARDS],
        other_tanks=cards[_MAX_CARDS:],
        switchings=present.switchings(snapshot, on_times)[:_MAX_SWITCHINGS],
        record=snapshot.plan,
        gantt=gantt,
        gantt_left_out=len(on_times) - gantt.row_count,
        levels={
            one.id: drawings.level_chart(
                snapshot, one.id, axis, today.actual_m3[one.id], today.planned_m3[one.id], today.now_s, 72
            )
            for one in charted
        },
    )


@router.get(f"{SCHEME}/plan")
def plan_page(access: Viewer) -> Response:
    snapshot = access.snapshot
    values = plan_values(snapshot, snapshot.plan) if snapshot.plan else {"record": None}
    return render_scheme(access, "plan.html", **values)


@router.get(f"{SCHEME}/alarms")
def alarms_page(access: Viewer) -> Response:
    alarms, cleared = access.run(shown_alarms), access.run(cleared_alarms, since_s=0, limit=50)
    return render_scheme(access, "alarms.html", alarms=alarms, cleared=cleared)


def plan_values(snapshot: Snapshot, record: PlanRecord) -> dict[str, Any]:
    return {
        "record": record,
        "short": snapshot.short_shares,
        "served_fraction": snapshot.served_fraction,
        "violations": snapshot.violations,
        "dry": _going_dry(snapshot, record),
        "gantt": drawings.plan_gantt(snapshot, record),
        "levels": drawings.plan_levels(snapshot, record),
        "switchings": present.switchings(snapshot, record.on_times, record.start_s - 1, record.end_s),
    }


def in_force(access: Access, only: Device | None = None) -> dict[str, Any]:
    """What people have asked for and still stands: in the whole scheme, or for one device."""
    snapshot = access.snapshot
    state, pending = snapshot.context.state, list(present.pending_plans(snapshot))
    overrides = [one for one in state.overrides if only is None or one.device in (only.id, outlet_id(only.id))]
    return {
        "overrides": [(one, present.override_stage(snapshot, one)) for one in overrides],
        "announcements": [one for one in state.announcements if only is None or one.tank == only.id],
        "closed": [tank for tank in state.out_of_service if only is None or tank == only.id],
        "survey_hold": state.survey_hold,
        "pending": pending,
        "is_pending": bool(pending) or any(one.stage != Stage.CONFIRMED for one in overrides),
    }


def _going_dry(snapshot: Snapshot, record: PlanRecord) -> list[tuple[int, str]]:
    """When, and which tank; the soonest first."""
    found = []
    for tank in (projection.tank for projection in snapshot.in_service if projection.tank.pattern):
        curve = record.curves.get(tank.id)
        points = zip(curve.times_s, curve.volumes_m3, strict=True) if curve else ()
        found += [(at_s, tank.id) for at_s, m3 in points if m3 <= DRY * tank.capacity_m3 and at_s <= record.end_s][:1]
    return sorted(found)
