"""Reads what the service has stored. None of it takes a scheme's lock."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from sqlalchemy import Connection, Row, bindparam, select

from agent.protocol.uplink import Why
from planner.estimation.watch import WATCH, WATCH_JSON, Watch
from planner.flows.learned.version import FlowsVersion
from planner.flows.readings import Telemetry
from planner.forecast.draws import Draws
from planner.scheme.model import Control
from planner.service.control.state import STATE, SchemeState
from planner.service.record import RECORD, PlanRecord
from planner.service.site import Site
from planner.store import tables
from planner.store.prepared import Prepared

BY_EYE = "by_eye"
"""The stream of the readings that people enter, and of the reported positions of hand and radio devices."""
_HOLDS = frozenset(Why) - {Why.OVERRIDE, Why.LOCAL_SWITCH, Why.FALLBACK}

_READING, _NODE, _DOCUMENT = tables.readings.c, tables.nodes.c, tables.documents.c
IS_POSITION = (_READING.stream == BY_EYE) & _READING.is_on.is_not(None)
IS_FROM_SENSOR = (_READING.node == "") & _READING.stream.like(f"{tables.SENSOR_STREAM}%")
_STATE = Prepared(select(tables.schemes.c.state).where(tables.schemes.c.scheme == bindparam("scheme")))
_HEARD = Prepared(select(_NODE.node, _NODE.heard_s).where(_NODE.scheme == bindparam("scheme")))
_BODY = Prepared(
    select(_DOCUMENT.body).where(_DOCUMENT.scheme == bindparam("scheme"), _DOCUMENT.name == bindparam("name"))
)
# The device, and then a row of a `Telemetry` table.
_SAMPLES = Prepared(
    select(_READING.device, _READING.time_s, _READING.is_on, _READING.volume_m3, _READING.flow_lps, _READING.power_kw)
    .add_columns(_READING.why.in_(sorted(_HOLDS)).label("is_held"), (_READING.stream == BY_EYE).label("is_by_eye"))
    .add_columns(_READING.total_m3, _READING.energy_kwh, IS_FROM_SENSOR.label("is_from_sensor"))
    .where(_READING.scheme == bindparam("scheme"), _READING.device.in_(bindparam("devices")))
    .where(_READING.time_s.between(bindparam("from_s"), bindparam("to_s")), ~_READING.is_time_guessed)
    .where((_READING.stream != BY_EYE) | _READING.volume_m3.is_not(None))
    .order_by(_READING.device, _READING.time_s, _READING.seq)
)
_POSITIONS = (
    select(_READING.time_s, _READING.is_on)
    .where(_READING.scheme == bindparam("scheme"), _READING.device == bindparam("device"))
    .where(IS_POSITION)
)
_REPORTED = Prepared(
    _POSITIONS.where(_READING.time_s.between(bindparam("from_s"), bindparam("to_s"))).order_by(
        _READING.time_s, _READING.seq
    )
)
_REPORTED_BEFORE = Prepared(
    _POSITIONS.where(_READING.time_s < bindparam("from_s"))
    .order_by(_READING.time_s.desc(), _READING.seq.desc())
    .limit(1)
)


def scheme_state(connection: Connection, scheme: str) -> SchemeState:
    row = _STATE.first(connection, {"scheme": scheme})
    return STATE.validate_json(row.state) if row and row.state else SchemeState()


def heard_s(connection: Connection, scheme: str) -> dict[str, int]:
    """When each node's latest message arrived."""
    return dict(_HEARD.raw_rows(connection, {"scheme": scheme}))


def plans(connection: Connection, scheme: str, limit: int | None = None) -> list[PlanRecord]:
    """The newest first."""
    plan = tables.plans.c
    query = select(plan.body).where(plan.scheme == scheme).order_by(plan.number.desc()).limit(limit)
    return [RECORD.validate_json(body) for body in connection.scalars(query)]


def latest_plan(connection: Connection, scheme: str) -> PlanRecord | None:
    return next(iter(plans(connection, scheme, limit=1)), None)


def events(connection: Connection, scheme: str, after_id: int = 0) -> Sequence[Row[Any]]:
    """In the order in which they were stored."""
    event = tables.events.c
    query = select(tables.events).where(event.scheme == scheme, event.id > after_id).order_by(event.id)
    return connection.execute(query).all()


def telemetry(connection: Connection, site: Site, from_s: float, to_s: float) -> Telemetry:
    """The readings whose time can be trusted, less any volume that its tank could not hold."""
    key = {"scheme": site.id, "devices": list(site.scheme.devices), "from_s": int(from_s), "to_s": int(to_s)}
    reported = {
        device: its
        for device in site.scheme.worked_by(Control.HAND, Control.RADIO)
        if (its := _reported(connection, key | {"device": device}))
    }
    if not (rows := _SAMPLES.raw_rows(connection, key)):
        return Telemetry({}, reported)
    devices, *columns = zip(*rows, strict=True)
    capacity_m3 = {tank.id: tank.capacity_m3 for tank in site.scheme.storages}
    rest, found = np.array(columns, float).T, {}
    for device, count in Counter(devices).items():
        table, rest = rest[:count], rest[count:]
        level = table[:, 2] / capacity_m3.get(device, math.inf)
        table[(level < -0.1) | (level > 1.5), 2] = np.nan
        if (
            is_from_sensor := table[:, 9] == 1
        ).any():  # so that a node's reading of the same second does not replace it
            table[is_from_sensor, 0] -= 0.5
            table = table[np.argsort(table[:, 0], kind="stable")]
        found[device] = table[np.append(table[1:, 0] > table[:-1, 0], True)]  # of two for one second, the later
    return Telemetry(found, reported)


def _reported(connection: Connection, key: dict[str, Any]) -> dict[float, bool]:
    """A device's positions in the span, and the one that stood at its start."""
    rows = [*_REPORTED_BEFORE.raw_rows(connection, key), *_REPORTED.raw_rows(connection, key)]
    return {time_s: bool(is_on) for time_s, is_on in rows}


def position_row(scheme: str, device: str, is_on: bool, time_s: int, stored_s: float) -> dict[str, object]:
    """Its number is negative, which keeps it apart from a level of the same second."""
    row = {"scheme": scheme, "node": "", "stream": BY_EYE, "seq": -time_s, "device": device, "is_on": is_on}
    return row | {"time_s": time_s, "stored_s": stored_s, "is_time_guessed": False}


def draws(connection: Connection, scheme: str, from_s: int) -> dict[str, Draws]:
    draw = tables.draws.c
    query = select(draw.tank, draw.hour_s, draw.lps, draw.is_lower_bound).order_by(draw.tank, draw.hour_s)
    rows = connection.execute(query.where(draw.scheme == scheme, draw.hour_s >= from_s))
    found = {}
    for tank, its in groupby(rows, key=lambda row: row[0]):
        hour_s, lps, is_lower_bound = np.array([row[1:] for row in its], float).T
        found[tank] = Draws(hour_s, lps, is_lower_bound.astype(bool))
    return found


def flows_version(connection: Connection, scheme: str) -> FlowsVersion | None:
    """The latest. The earlier ones stay in the table."""
    version = tables.flow_versions.c
    query = select(version.body).where(version.scheme == scheme).order_by(version.number.desc()).limit(1)
    body = connection.scalar(query)
    return FlowsVersion.model_validate_json(body) if body else None


def watch(connection: Connection, scheme: str) -> Watch:
    body = document(connection, scheme, WATCH)
    return WATCH_JSON.validate_json(body) if body else Watch()


def document(connection: Connection, scheme: str, name: str) -> str | None:
    row = _BODY.first(connection, {"scheme": scheme, "name": name})
    return str(row.body) if row else None
