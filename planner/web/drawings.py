"""The pages' charts."""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from markupsafe import Markup

from planner.flows.readings import Series
from planner.monitoring.projection import has_planned_level
from planner.monitoring.snapshot import Snapshot
from planner.reports import charts
from planner.reports.axis import TimeAxis, calendar_axis
from planner.service.control.intervals import IntervalSet
from planner.service.record import PlanRecord
from planner.web.history import Spans, Today

_MAX_BARS, _MAX_TOOLTIPS = 1000, 300  # these keep a large scheme's page under its weight
_JOIN_S = 120


def axis_of(snapshot: Snapshot, from_s: float, to_s: float) -> TimeAxis:
    return calendar_axis(snapshot.locale.local(from_s), snapshot.locale.local(to_s))


def no_supply(snapshot: Snapshot, from_s: int, to_s: int) -> Spans:
    return snapshot.supply(from_s, to_s).supply_gaps_s(from_s)


def today_gantt(
    snapshot: Snapshot, today: Today, tracks: Mapping[str, IntervalSet], wanted: Iterable[str]
) -> tuple[Markup, int]:
    """What ran and what is to come, for as many of the `wanted` devices as there is room for, and how many that is."""
    rows, room = dict[str, Spans](), _MAX_BARS
    for device in (one for one in wanted if one in tracks):
        intervals = _joined([*today.ran.get(device, ()), *tracks[device].within(today.now_s, today.end_s)])
        if (room := room - len(intervals) - 1) < 0 and rows:
            break
        rows[device] = intervals
    ordered = {device: rows[device] for device in tracks if device in rows}
    shaded = no_supply(snapshot, today.start_s, today.end_s)
    return _gantt(snapshot, ordered, axis_of(snapshot, today.start_s, today.end_s), shaded, today.now_s), len(rows)


def plan_gantt(snapshot: Snapshot, record: PlanRecord) -> Markup:
    span_s, scheme = (record.start_s, record.end_s), snapshot.scheme
    devices = [device for device in (*scheme.all_pump_ids, *scheme.all_valve_ids) if device in record.on_times]
    rows = {device: record.on_times[device].within(*span_s) for device in devices}
    return _gantt(snapshot, rows, axis_of(snapshot, *span_s), no_supply(snapshot, *span_s), snapshot.now_s)


def plan_levels(snapshot: Snapshot, record: PlanRecord) -> Markup:
    levels = []
    for tank in snapshot.scheme.storages:
        if has_planned_level(tank) and (curve := record.curves.get(tank.id)):
            times_s = [*(time_s for time_s in curve.times_s if time_s < record.end_s), record.end_s]
            range_m3 = snapshot.scheme.working_range_m3(tank)
            levels.append(charts.Level(tank.id, times_s, [*map(curve.at, times_s)], tank.capacity_m3, range_m3))
    return charts.level_curves(axis_of(snapshot, record.start_s, record.end_s), levels) if levels else Markup()


def level_chart(
    snapshot: Snapshot, tank: str, axis: TimeAxis, actual: Series, planned: Series, now_s: float, height_px: int
) -> Markup:
    """In per cent of capacity."""
    found = snapshot.projections[tank].tank
    scale, (low_m3, high_m3) = 100 / found.capacity_m3, snapshot.scheme.working_range_m3(found)
    lines = [charts.Series("Actual", actual.times_s, np.clip(actual.values * scale, 0, 101))]
    if has_planned_level(found):
        lines.insert(0, charts.Series("Planned", planned.times_s, planned.values * scale, "muted", is_dashed=True))
    return charts.line_chart(
        axis,
        lines,
        f"Planned and actual level of {tank}",
        unit="%",
        band=(low_m3 * scale, high_m3 * scale),
        span=(0, 100),
        height_px=height_px,
        now_s=now_s,
    )


def _gantt(
    snapshot: Snapshot, rows: Mapping[str, Sequence[tuple[float, float]]], axis: TimeAxis, shaded: Spans, now_s: float
) -> Markup:
    pumps = snapshot.scheme.all_pump_ids
    tracks = [charts.Track(device, its, "pump" if device in pumps else "water") for device, its in rows.items()]
    chart = charts.gantt(axis, tracks, "When each pump runs and each valve is open", shaded, now_s)
    if sum(map(len, rows.values())) <= _MAX_TOOLTIPS:
        return chart
    return Markup(re.sub(r"><title>[^<]*</title></rect>", "/>", chart))


def _joined(intervals: Iterable[tuple[float, float]]) -> Spans:
    """Without the gaps that are too short to see."""
    joined: Spans = []
    for start_s, end_s in intervals:
        goes_on = joined and start_s - joined[-1][1] < _JOIN_S
        joined.append((joined.pop()[0] if goes_on else start_s, end_s))
    return joined
