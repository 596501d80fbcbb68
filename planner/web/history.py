"""What has happened: the day so far for charts, and the log."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from sqlalchemy import Connection, Row, func, select

from agent.protocol.schedule import merge
from planner.estimation.diagnosis import PROBE_AILMENTS
from planner.flows.readings import LONGEST_SILENCE_S, Series, Telemetry
from planner.monitoring.projection import planned_points
from planner.monitoring.snapshot import Snapshot
from planner.scheme.horizon import day_span_s
from planner.service import queries
from planner.service.record import PlanRecord
from planner.store import tables
from planner.store.database import Database
from planner.web.readings import series_of, with_gaps

Spans = list[tuple[float, float]]
EventFilter = Literal["all", "actions", "plans", "alarms"]

_STEP_S = 300  # charts change no more often, which spares both the database and the link
_POINT_EVERY_S = 900
_MAX_PLANS = 24
_MAX_KEPT = 50
_EVENT_KINDS = {
    "actions": ("action", "confirmed", "refused", "expired"),
    "plans": ("plan", "plan_failed"),
    "alarms": ("alarm",),
}


@dataclass(frozen=True)
class Today:
    start_s: int
    end_s: int
    now_s: int
    ran: dict[str, Spans]
    actual_m3: dict[str, Series]
    planned_m3: dict[str, Series]


class Histories:
    """Keeps the day so far of the schemes that were looked at last."""

    def __init__(self, database: Database) -> None:
        self._database, self._kept = database, dict[str, tuple[object, Today]]()

    def today(self, snapshot: Snapshot) -> Today:
        site, now_s = snapshot.context.site, snapshot.now_s // _STEP_S * _STEP_S
        key = now_s, site.fingerprint, snapshot.plan and snapshot.plan.number, snapshot.context.state.diagnoses
        kept = self._kept.get(site.id)
        if kept is None or kept[0] != key:
            with self._database.begin() as connection:
                kept = key, _today(connection, snapshot, now_s)
            self._kept = dict([*self._kept.items(), (site.id, kept)][-_MAX_KEPT:])
        return kept[1]


def _today(connection: Connection, snapshot: Snapshot, now_s: int) -> Today:
    site, plan = snapshot.context.site, tables.plans.c
    start_s, end_s = day_span_s(site.scheme, snapshot.locale.local(now_s).date())
    telemetry = queries.telemetry(connection, site, start_s - LONGEST_SILENCE_S, now_s)
    telemetry = telemetry.without_probes(probe_faults(connection, site.id))
    made_today = connection.scalar(select(func.count()).where(plan.scheme == site.id, plan.made_s >= start_s)) or 0
    records = queries.plans(connection, site.id, min(made_today + 1, _MAX_PLANS))[::-1]
    return Today(
        start_s,
        end_s,
        now_s,
        ran={device: _on_intervals(telemetry, device, now_s) for device in site.scheme.devices},
        actual_m3={
            tank: _thinned(telemetry.volumes_m3(tank), start_s, site.scheme.sensor_every_s(tank))
            for tank in snapshot.projections
        },
        planned_m3={tank: _planned(records, tank, start_s, end_s) for tank in snapshot.projections},
    )


def probe_faults(connection: Connection, scheme: str) -> list[tuple[str, float, float]]:
    """Each tank whose probe has lately been stuck or drifting, from when and to when. What it read is not the level."""
    diagnoses = queries.watch(connection, scheme).diagnoses
    return [(one.device, one.since_s, one.until_s or np.inf) for one in diagnoses if one.ailment in PROBE_AILMENTS]


def _on_intervals(telemetry: Telemetry, device: str, now_s: int) -> Spans:
    """A position that a person or a radio valve reported stands until the next."""
    positions, stands_s = telemetry.positions(device), now_s if device in telemetry.reported else int(LONGEST_SILENCE_S)
    times_s = positions.times_s.astype(int).tolist()
    readings = zip(times_s, [*times_s[1:], now_s], positions.values, strict=False)
    return list(merge((at_s, min(next_s, at_s + stands_s)) for at_s, next_s, is_on in readings if is_on))


def _thinned(series: Series, start_s: int, every_s: int) -> Series:
    """The last point of each quarter of an hour."""
    times_s, values = series.between(start_s, np.inf)
    kept = np.flatnonzero(np.diff(times_s // _POINT_EVERY_S, append=np.inf))
    kept = np.union1d(kept, kept[:1] * 0)  # and the very first
    return with_gaps(Series(times_s[kept], values[kept]), max(every_s, _POINT_EVERY_S))


def _planned(records: Sequence[PlanRecord], tank: str, start_s: int, end_s: int) -> Series:
    """Each plan's curve, for as long as that plan was the newest."""
    points = []
    for record, next_s in zip(records, [*(later.start_s for later in records[1:]), end_s], strict=False):
        from_s, to_s = max(record.start_s, start_s), min(next_s, end_s)
        if (curve := record.curves.get(tank)) and from_s < to_s:
            points += planned_points(curve, from_s, to_s)
    return series_of(points)


def latest_events(
    connection: Connection, scheme: str, limit: int, before: int | None = None, show: EventFilter = "all"
) -> Sequence[Row[Any]]:
    """The newest first."""
    event = tables.events.c
    query = select(tables.events).where(event.scheme == scheme)
    query = query.where(event.kind.in_(_EVENT_KINDS[show])) if show in _EVENT_KINDS else query
    query = query if before is None else query.where(event.id < before)
    return connection.execute(query.order_by(event.id.desc()).limit(limit)).all()
