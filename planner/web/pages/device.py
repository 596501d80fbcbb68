"""One tank or pump: its history, its forecast, its health and what its node holds."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, HTTPException, Query, Response
from markupsafe import Markup

from agent.protocol.explain import alarm_name, detail_of, why_phrase
from planner.flows.readings import Series
from planner.monitoring.alarms.store import shown_alarms
from planner.monitoring.projection import planned_points
from planner.monitoring.snapshot import Snapshot
from planner.reports import charts
from planner.scheme.model import DAY_S, Control
from planner.service.control.intervals import NEVER
from planner.web import drawings, measures, present, readings
from planner.web.auth.access import Access, Viewer
from planner.web.history import Today, probe_faults
from planner.web.links import SCHEME
from planner.web.pages.scheme import in_force
from planner.web.present import Device
from planner.web.rendering import render_scheme
from planner.web.senders import senders_of
from userfiles.outlets import outlet_id
from userfiles.quantities import QUANTITIES, Quantity

router = APIRouter()

_IN_LEVEL_CHART = ("level_m", "volume_m3")


@router.get(f"{SCHEME}/devices/{{name:name}}")
def device_page(access: Viewer, name: str, days: Annotated[int, Query(ge=1, le=31)] = 1) -> Response:
    snapshot = access.snapshot
    if (device := present.devices(snapshot).get(name)) is None:
        raise HTTPException(404, "The scheme has no such tank or pump.")
    today, on_times = access.backend.histories.today(snapshot), present.coming_on_times(snapshot)
    from_s, state = today.now_s - days * DAY_S, snapshot.context.state
    past = access.run(readings.histories, name, from_s, today.now_s, snapshot.scheme.sensor_every_s(name))
    volumes = past["volume_m3"].series if "volume_m3" in past else readings.series_of([])
    for tank, since_s, until_s in access.run(probe_faults):
        volumes.values[(volumes.times_s >= since_s) & (volumes.times_s < until_s) & (tank == name)] = np.nan
    return render_scheme(
        access,
        "device.html",
        **in_force(access, device),
        device=device,
        days=days,
        alarms=[one for one in access.run(shown_alarms) if one.subject in (name, outlet_id(name), device.node)],
        outlet=measures.outlet_view(snapshot, name),
        day_charts=measures.day_charts(access, name, days),
        tank_charts=_tank_charts(access, device, from_s, today, volumes) if device.projection else {},
        measurements=[
            (QUANTITIES[quantity], its, _history_chart(snapshot, name, QUANTITIES[quantity], its.series, from_s))
            for quantity, its in past.items()
            if not (device.projection and quantity in _IN_LEVEL_CHART)
        ],
        why=why_phrase(device.reading.why) if device.reading and device.control == Control.NODE else None,
        senders=senders_of(snapshot, name, past),
        gantt=drawings.today_gantt(snapshot, today, on_times, [name]).chart,
        switchings=present.switchings(snapshot, {name: on_times.get(name, NEVER)})[:1],
        node=state.nodes.get(device.node or ""),
        sent=state.rollout.timelines_of(device.node or "").latest,
        heard_s=snapshot.heard_s.get(device.node or ""),
        faults=[
            (alarm_name(one.code), detail_of(one))
            for one in (snapshot.node_alarms(device.node) if device.node else ())
            if one.device in (None, name)
        ],
        record=snapshot.plan,
    )


def _tank_charts(access: Access, tank: Device, from_s: int, today: Today, actual: Series) -> dict[str, Markup]:
    """By title: its planned and actual level, and for a village its forecast and actual demand."""
    snapshot, record, now_s = access.snapshot, access.snapshot.plan, today.now_s
    axis = drawings.axis_of(snapshot, from_s, now_s + DAY_S)
    planned = list(zip(*today.planned_m3[tank.id].between(from_s, now_s), strict=True))
    if record and (curve := record.curves.get(tank.id)):
        planned += planned_points(curve, now_s, now_s + DAY_S)
    found = {"Level": drawings.level_chart(snapshot, tank.id, axis, actual, readings.series_of(planned), now_s, 170)}
    if tank.kind == "tank":
        drawn = access.run(readings.drawn_lps, tank.id, from_s)
        lines = [charts.Series("Drawn", drawn.times_s, 3.6 * drawn.values)]
        if record and (hourly_m3 := record.hourly_draw_m3.get(tank.id)):
            hours_s = [record.start_s + 1800 + 3600 * hour for hour in range(len(hourly_m3))]
            lines.insert(0, charts.Series("Forecast", hours_s, hourly_m3, "muted", is_dashed=True))
        demand = charts.line_chart(axis, lines, f"Demand at {tank.id}", height_px=130, now_s=now_s)
        found["Demand, m\u00b3 an hour"] = demand
    return found


def _history_chart(snapshot: Snapshot, device: str, quantity: Quantity, past: Series, from_s: int) -> Markup:
    label = snapshot.locale.words(quantity.label())
    # A counter's rise would be lost on a scale that starts at zero.
    span = (float(np.nanmin(past.values)), float(np.nanmax(past.values))) if quantity.is_counter else None
    band = measures.standard_range(snapshot.scheme, device, quantity.name)
    line = charts.Series(label, *past, is_filled=not (quantity.is_counter or band))
    return charts.line_chart(drawings.axis_of(snapshot, from_s, snapshot.now_s), [line], label, span=span, band=band)
