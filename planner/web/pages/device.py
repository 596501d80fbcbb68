"""One tank or pump: its history, its forecast, its health and what its node holds."""

from typing import Annotated, NamedTuple

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response
from markupsafe import Markup
from sqlalchemy import Connection

from agent.protocol.explain import alarm_name, detail_of, why_phrase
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
from userfiles.quantities import QUANTITIES, Quantity

router = APIRouter()

_IN_LEVEL_CHART = ("level_m", "volume_m3")


class _Measurement(NamedTuple):
    quantity: Quantity
    history: readings.History
    chart: Markup


@router.get(f"{SCHEME}/devices/{{name:name}}")
def device_page(access: Viewer, name: str, days: Annotated[int, Query(ge=1, le=31)] = 1) -> Response:
    snapshot = access.snapshot
    if (device := present.devices(snapshot).get(name)) is None:
        raise HTTPException(404, "The scheme has no such tank or pump.")
    today, tracks = access.backend.histories.today(snapshot), present.coming_tracks(snapshot)
    from_s, state = today.now_s - days * DAY_S, snapshot.context.state
    with access.backend.engine.database.begin() as connection:
        past = readings.histories(connection, access.site.id, name, from_s, today.now_s)
        volumes = past["volume_m3"].series if "volume_m3" in past else Series(np.empty(0), np.empty(0))
        tank_charts = _tank_charts(connection, snapshot, name, from_s, today, volumes) if device.projection else {}
        alarms = [one for one in shown_alarms(connection, access.site.id) if one.subject in (name, device.node)]
    return render_scheme(
        access,
        "device.html",
        **in_force(access, device),
        device=device,
        days=days,
        alarms=alarms,
        tank_charts=tank_charts,
        measurements=[
            _measurement(snapshot, QUANTITIES[quantity], its, from_s, today.now_s)
            for quantity, its in past.items()
            if not (device.projection and quantity in _IN_LEVEL_CHART)
        ],
        why=why_phrase(device.reading.why) if device.reading else None,
        gantt=drawings.today_gantt(snapshot, today, tracks, [name])[0],
        switchings=present.switchings({name: tracks.get(name, NEVER)}, snapshot.now_s)[:1],
        node=state.nodes[device.node],
        sent=state.rollout.timelines_of(device.node).latest,
        heard_s=snapshot.heard_s.get(device.node),
        faults=[
            (alarm_name(one.code), detail_of(one))
            for one in snapshot.node_alarms(device.node)
            if one.device in (None, name)
        ],
        record=snapshot.plan,
    )


def _tank_charts(
    connection: Connection, snapshot: Snapshot, tank: str, from_s: int, today: history.Today, actual: Series
) -> dict[str, Markup]:
    """By title: its planned and actual level, and for a village its forecast and actual demand."""
    scheme, record, now_s, to_s = snapshot.scheme.name, snapshot.plan, today.now_s, today.now_s + DAY_S
    axis = drawings.axis_of(snapshot, from_s, to_s)
    curve = record.curves.get(tank) if record else None
    times_s = np.arange(now_s, to_s + 1, 900.0) if curve else np.empty(0)
    past, coming_m3 = today.planned_m3[tank].between(from_s, now_s), [*map(curve.at, times_s)] if curve else []
    planned = Series(np.append(past.times_s, times_s), np.append(past.values, coming_m3))
    level = {"Level": drawings.level_chart(snapshot, tank, axis, actual, planned, now_s, 170)}
    if all(village.id != tank for village in snapshot.scheme.villages):
        return level
    drawn = readings.drawn_lps(connection, scheme, tank, from_s)
    lines = [charts.Series("Drawn", drawn.times_s, 3.6 * drawn.values)]
    if record and (hourly_m3 := record.hourly_draw_m3.get(tank)):
        hours_s = [record.start_s + 1800 + 3600 * hour for hour in range(len(hourly_m3))]
        lines.insert(0, charts.Series("Forecast", hours_s, hourly_m3, "muted", is_dashed=True))
    return level | {
        "Demand, m\u00b3 an hour": charts.line_chart(axis, lines, f"Demand at {tank}", height_px=130, now_s=now_s),
    }


def _measurement(
    snapshot: Snapshot, quantity: Quantity, past: readings.History, from_s: int, to_s: int
) -> _Measurement:
    label, values = snapshot.locale.words(quantity.label()), past.series.values
    # A counter's rise would be lost on a scale that starts at zero.
    span = (float(np.nanmin(values)), float(np.nanmax(values))) if quantity.is_counter else None
    line = charts.Series(label, *past.series, is_filled=not quantity.is_counter)
    chart = charts.line_chart(drawings.axis_of(snapshot, from_s, to_s), [line], label, span=span)
    return _Measurement(quantity, past, chart)
