"""Reads a scheme's snapshot. Its cost does not grow with the scheme's history."""

from collections.abc import Callable
from typing import Generic, TypeVar

from sqlalchemy import Connection, Table, bindparam, func, select

from planner.estimation.diagnosis import PROBE_AILMENTS
from planner.monitoring.locale import Locale
from planner.monitoring.measures import measures_for_alarms
from planner.monitoring.projection import LevelReading
from planner.monitoring.snapshot import LatestReading, Snapshot
from planner.scheme.model import DAY_S
from planner.service import queries
from planner.service.engine import Engine
from planner.service.queries import BY_EYE, IS_FROM_SENSOR
from planner.store import tables
from planner.store.prepared import Prepared

T = TypeVar("T")

_READING = tables.readings.c
_NEWEST_FIRST = (
    select(*(_READING[name] for name in LatestReading._fields), _READING.volume_m3, _READING.stream)
    .where(_READING.scheme == bindparam("scheme"), _READING.device == bindparam("device"))
    .where(_READING.time_s <= bindparam("to_s"), ~_READING.is_time_guessed)
    .order_by(_READING.time_s.desc(), _READING.seq.desc())
    .limit(1)
)
_LATEST = Prepared(_NEWEST_FIRST)
_LATEST_FROM_NODE = Prepared(_NEWEST_FIRST.where(_READING.stream != BY_EYE, ~IS_FROM_SENSOR))
_LATEST_LEVEL = Prepared(
    _NEWEST_FIRST.where(
        _READING.time_s >= bindparam("from_s"), _READING.volume_m3.between(bindparam("min_m3"), bindparam("max_m3"))
    )
)
_LATEST_SOUND = Prepared(_NEWEST_FIRST.where((_READING.time_s < bindparam("since_s")) | (_READING.stream == BY_EYE)))


class _Newest(Generic[T]):
    """Keeps the newest numbered document of each scheme, as they are large and seldom change."""

    def __init__(self, table: Table, load: Callable[[Connection, str], T | None]) -> None:
        self._number = Prepared(select(func.max(table.c.number)).where(table.c.scheme == bindparam("scheme")))
        self._load, self._kept = load, dict[str, tuple[int | None, T | None]]()

    def of(self, connection: Connection, scheme: str) -> T | None:
        number = self._number.raw_rows(connection, {"scheme": scheme})[0][0]
        kept = self._kept.get(scheme)
        if kept is None or kept[0] != number:
            kept = self._kept[scheme] = number, self._load(connection, scheme)
        return kept[1]


class SnapshotReader:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._plans = _Newest(tables.plans, queries.latest_plan)
        self._findings = _Newest(
            tables.flow_versions, lambda *key: version.findings if (version := queries.flows_version(*key)) else ()
        )

    def take(self, scheme: str, now_s: float) -> Snapshot:
        with self._engine.database.begin() as connection:
            context = self._engine.read_context(connection, scheme, now_s)
            capacity_m3 = {tank.id: tank.capacity_m3 for tank in context.site.scheme.storages}
            readings, levels = {}, {}
            blind = {one.device: one.since_s for one in context.state.diagnoses if one.ailment in PROBE_AILMENTS}
            for device in (*context.site.scheme.device_ids, *context.site.outlet_nodes):
                key = {"scheme": scheme, "device": device, "to_s": context.now_s + 4 * context.settings.clock_error_s}
                if (row := _LATEST.first(connection, key)) is None:
                    continue
                is_own = row.stream != BY_EYE and not row.stream.startswith(tables.SENSOR_STREAM)
                if own := row if is_own else _LATEST_FROM_NODE.first(connection, key):
                    readings[device] = LatestReading(*own[: len(LatestReading._fields)])
                if device not in capacity_m3:
                    continue
                min_m3, max_m3 = -0.1 * capacity_m3[device], 1.5 * capacity_m3[device]
                if row.volume_m3 is None or not min_m3 <= row.volume_m3 <= max_m3:
                    limits = {"from_s": context.now_s - DAY_S, "min_m3": min_m3, "max_m3": max_m3}
                    row = _LATEST_LEVEL.first(connection, key | limits)
                # A probe that is at fault gives no level. The plan's starts from the estimator's.
                if row and device in blind and row.stream != BY_EYE:
                    row = _LATEST_SOUND.first(connection, key | {"since_s": blind[device]})
                if row and row.volume_m3 is not None:
                    levels[device] = LevelReading(row.time_s, row.volume_m3, row.stream == BY_EYE)
            plan, findings = self._plans.of(connection, scheme), self._findings.of(connection, scheme) or ()
            today = Locale(context.now_s, context.site.scheme.timezone).local(context.now_s).date()
            measures = measures_for_alarms(connection, scheme, today)
            return Snapshot(context, plan, queries.heard_s(connection, scheme), readings, levels, findings, measures)
