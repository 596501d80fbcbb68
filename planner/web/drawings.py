"""The pages' charts."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from planner.flows.readings import Series
from planner.monitoring.projection import planned_points
from planner.monitoring.snapshot import Snapshot
from planner.reports import charts
from planner.reports.axis import TimeAxis, calendar_axis
from planner.service.control.intervals import IntervalSet
from planner.service.record import PlanRecord
from planner.web.history import Spans, Today
from planner.web.readings import series_of

_MAX_BARS, _MAX_TOOLTIPS = 1000, 300  # these keep a large scheme's page under its weight
_JOIN_S = 120


def axis_of(snapshot: Snapshot, from_s: float, to_s: float) -> TimeAxis:
    return calendar_axis(snapshot.locale.local(from_s), snapshot.locale.local(to_s))


class Gantt(NamedTuple):
    chart: Markup
    row_count: int
    has_cuts: bool
    """Some of its time is shaded, as there is no supply then."""


def today_gantt(snapshot: Snapshot, today: Today, on_times: Mapping[str, IntervalSet], wanted: Iterable[str]) -> Gantt:
    """What ran and what is to come, for as many of the `wanted` devices as there is room for."""
    rows, room = dict[str, Spans](), _MAX_BARS
    for device in (one for one in wanted if one in on_times):
        intervals = _joined([*today.ran.get(device, ()), *on_times[device].within(today.now_s, today.end_s)])
        if (room := room - len(intervals) - 1) < 0 and rows:
            break
        rows[device] = intervals
    return _gantt(snapshot, rows, today.start_s, today.end_s, today.now_s)


def plan_gantt(snapshot: Snapshot, record: PlanRecord) -> Gantt:
    rows = {device: its.within(record.start_s, record.end_s) for device, its in record.on_times.items()}
    return _gantt(snapshot, rows, record.start_s, record.end_s, snapshot.now_s)


def plan_levels(snapshot: Snapshot, record: PlanRecord) -> Markup:
    levels = []
    for tank in snapshot.scheme.storages:
        if tank.pattern and (curve := record.curves.get(tank.id)):
            planned = series_of(planned_points(curve, record.start_s, record.end_s))
            levels.append(charts.Level(tank.id, *planned, tank.capacity_m3, snapshot.scheme.working_range_m3(tank)))
    return charts.level_curves(axis_of(snapshot, record.start_s, record.end_s), levels) if levels else Markup()


def level_chart(
    snapshot: Snapshot, tank_id: str, axis: TimeAxis, actual: Series, planned: Series, now_s: float, height_px: int
) -> Markup:
    tank = snapshot.projections[tank_id].tank
    lines = [charts.Series("Planned", *planned, "muted", is_dashed=True)] if tank.pattern else []
    lines.append(charts.Series("Actual", actual.times_s, np.clip(actual.values, 0, 1.01 * tank.capacity_m3)))
    is_known = np.pad(np.isfinite(actual.values), 1)
    if (is_lone := is_known[1:-1] & ~is_known[:-2] & ~is_known[2:]).any():  # such as a level read by eye
        lines.append(lines[-1]._replace(values=np.where(is_lone, lines[-1].values, np.nan), is_dots=True))
    label, range_m3 = f"Planned and actual level of {tank_id}", snapshot.scheme.working_range_m3(tank)
    return charts.level_chart(axis, lines, label, tank.capacity_m3, range_m3, height_px=height_px, now_s=now_s)


def _gantt(snapshot: Snapshot, on: Mapping[str, Sequence[charts.Span]], from_s: int, to_s: int, now_s: int) -> Gantt:
    pumps, valves = snapshot.scheme.all_pump_ids, snapshot.scheme.all_valve_ids
    rows = [charts.Track(one, on[one], "pump" if one in pumps else "water") for one in pumps + valves if one in on]
    axis, shaded = axis_of(snapshot, from_s, to_s), snapshot.supply(from_s, to_s).supply_gaps_s(from_s)
    chart = charts.gantt(axis, rows, "When each pump runs and each valve is open", shaded, now_s)
    if sum(len(row.intervals) for row in rows) > _MAX_TOOLTIPS:
        chart = Markup(re.sub(r"><title>[^<]*</title></rect>", "/>", chart))
    return Gantt(chart, len(rows), bool(shaded))


def _joined(intervals: Iterable[tuple[float, float]]) -> Spans:
    """Without the gaps that are too short to see."""
    joined: Spans = []
    for start_s, end_s in intervals:
        goes_on = joined and start_s - joined[-1][1] < _JOIN_S
        joined.append((joined.pop()[0] if goes_on else start_s, end_s))
    return joined
