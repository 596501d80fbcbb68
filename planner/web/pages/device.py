"""One tank or pump: its history, its forecast, its health and what its node holds."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response
from markupsafe import Markup
from sqlalchemy import Connection

from planner.flows.readings import Series
from planner.monitoring.alarms.store import shown_alarms
from planner.monitoring.snapshot import Snapshot
from planner.reports import charts
from planner.scheme.model import DAY_S
from planner.service.control.intervals import NEVER
from planner.web import drawings, history, present, readings
from planner.web.auth.access import Viewer
from planner.web.links import SCHEME
from planner.web.pages.scheme import in_force
from planner.web.rendering import render_scheme

router = APIRouter()

_PUMP_MEASURES = {"flow_lps": "Flow, L/s", "pressure_m": "Pressure, m", "power_kw": "Power, kW"}


@router.get(f"{SCHEME}/devices/{{name:name}}")
def device_page(visit: Viewer, name: str, days: Annotated[int, Query(ge=1, le=31)] = 1) -> Response:
    snapshot = visit.snapshot
    if (device := present.devices(snapshot).get(name)) is None:
        raise HTTPException(404, "The scheme has no such tank or pump.")
    today, tracks = visit.backend.histories.today(snapshot), present.coming_tracks(snapshot)
    from_s, state = today.now_s - days * DAY_S, snapshot.context.state
    with visit.backend.engine.database.begin() as connection:
        if device.course:
            drawn = _tank_charts(connection, snapshot, name, from_s, today)
        else:
            drawn = _pump_charts(connection, snapshot, name, from_s, today.now_s)
        alarms = [one for one in shown_alarms(connection, visit.site.id) if one.subject in (name, device.node)]
    return render_scheme(
        visit,
        "device.html",
        **in_force(visit, device),
        device=device,
        days=days,
        alarms=alarms,
        drawn=drawn,
        gantt=drawings.today_gantt(snapshot, today, tracks, [name])[0],
        switchings=present.switchings({name: tracks.get(name, NEVER)}, snapshot.now_s)[:1],
        node=state.nodes[device.node],
        sent=state.rollout.holding(device.node).latest,
        heard_s=snapshot.heard_s.get(device.node),
        faults=[one for one in snapshot.node_alarms(device.node) if one.device in (None, name)],
        record=snapshot.plan,
    )


def _tank_charts(
    connection: Connection, snapshot: Snapshot, tank: str, from_s: int, today: history.Today
) -> dict[str, Markup]:
    scheme, record, now_s, to_s = snapshot.scheme.name, snapshot.plan, today.now_s, today.now_s + DAY_S
    axis = drawings.axis_of(snapshot, from_s, to_s)
    curve = record.curves.get(tank) if record else None
    times_s = np.arange(now_s, to_s + 1, 900.0) if curve else np.empty(0)
    past, coming_m3 = today.planned_m3[tank].between(from_s, now_s), [*map(curve.at, times_s)] if curve else []
    planned = Series(np.append(past.times_s, times_s), np.append(past.values, coming_m3))
    actual = readings.mean_series(connection, scheme, tank, "volume_m3", from_s, now_s)
    level = {"Level": drawings.level_chart(snapshot, tank, axis, actual, planned, now_s, 170)}
    if tank not in snapshot.scheme.tank_ids:
        return level
    drawn = readings.drawn_lps(connection, scheme, tank, from_s)
    lines = [charts.Series("Drawn", drawn.times_s, 3.6 * drawn.values)]
    if record and (hourly_m3 := record.hourly_draw_m3.get(tank)):
        hours_s = [record.start_s + 1800 + 3600 * hour for hour in range(len(hourly_m3))]
        lines.insert(0, charts.Series("Forecast", hours_s, hourly_m3, "muted", is_dashed=True))
    return level | {
        "Demand, m\u00b3 an hour": charts.line_chart(axis, lines, f"Demand at {tank}", height_px=130, now_s=now_s),
    }


def _pump_charts(connection: Connection, snapshot: Snapshot, pump: str, from_s: int, now_s: int) -> dict[str, Markup]:
    axis, drawn = drawings.axis_of(snapshot, from_s, now_s), {}
    for measure, title in _PUMP_MEASURES.items():
        series = readings.mean_series(connection, snapshot.scheme.name, pump, measure, from_s, now_s)
        if len(series.times_s):
            drawn[title] = charts.line_chart(axis, [charts.Series(title, *series, is_filled=True)], title)
    return drawn
