"""Reads what is stored of the pumps' power supply: their nodes' alarms and silences, and announced cuts."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

from sqlalchemy import Connection, Row, case, func, literal_column, select

from agent.protocol.phrases import NO_FLOW_WITH_POWER
from agent.protocol.uplink import AlarmCode
from planner.forecast.cuts import QUARTER_S, Outage, Span, SupplyLog
from planner.service import phrases
from planner.service.control.outages import OUTAGES
from planner.service.queries import BY_EYE, IS_FROM_SENSOR
from planner.service.site import Site
from planner.store import tables
from userfiles.phrase import Phrase


def read(connection: Connection, site: Site, from_s: int, to_s: int) -> tuple[list[SupplyLog], list[Span]]:
    """A log for each pump, and the announced cuts."""
    event = tables.events.c
    is_alarm = event.kind.in_(["node_alarm", "node_cleared"]) & event.code.in_(OUTAGES) & (event.time_s >= from_s)
    # Only the numbers are indexed. This spares a walk through years of events, but keeps early announcements.
    is_old = (event.scheme == site.id) & (event.kind == "plan") & (event.time_s < from_s - (to_s - from_s))
    after_id = connection.scalar(select(event.id).where(is_old).order_by(event.id.desc()).limit(1)) or 0
    query = select(tables.events).where(event.scheme == site.id, event.id > after_id)
    query = query.where(is_alarm | event.code.in_(["announce", "withdraw_notice"])).order_by(event.seq, event.id)
    events = connection.execute(query).all()
    logs = []
    for pump in site.scheme.all_pump_ids:
        quarters = _quarters(connection, site.id, pump, from_s, to_s)
        alarms = [one for one in events if one.device == pump and one.code in OUTAGES]
        outages = [*_alarmed(alarms, quarters), *_silences(quarters)]
        wanted_s = [one.quarter_s for one in quarters if one.was_wanted]
        logs.append(SupplyLog(outages, [one.quarter_s for one in quarters], wanted_s))
    return logs, _announced(events)


def _quarters(connection: Connection, scheme: str, pump: str, from_s: int, to_s: int) -> Sequence[Any]:
    """The pump's readings in order, by quarter hour and by stream. A node begins a new stream each time it starts."""
    reading = tables.readings.c
    quarter_s = (reading.time_s - reading.time_s % literal_column(str(QUARTER_S))).label("quarter_s")
    first_s, last_s = func.min(reading.time_s).label("first_s"), func.max(reading.time_s).label("last_s")
    was_wanted = func.max(case((reading.is_on | reading.why.in_(OUTAGES), 1), else_=0)).label("was_wanted")
    query = (
        select(quarter_s, reading.stream, first_s, last_s, was_wanted)
        .where(reading.scheme == scheme, reading.device == pump, reading.time_s.between(from_s, to_s))
        .where(~reading.is_time_guessed, reading.stream != BY_EYE, ~IS_FROM_SENSOR)
    )
    return connection.execute(query.group_by(quarter_s, reading.stream).order_by(first_s)).all()


def _alarmed(events: Sequence[Row[Any]], quarters: Sequence[Row[Any]]) -> Iterator[Outage]:
    """An alarm that was never cleared lasted until its node was last heard, as one that restarts forgets its alarms."""
    since_s: dict[tuple[str, str], int] = {}
    for event in events:
        key, phrase = (event.stream, event.code), Phrase.loads(event.phrase, event.message)
        if event.kind == "node_alarm" and phrase.code != NO_FLOW_WITH_POWER.code:
            since_s.setdefault(key, event.time_s)
        elif key in since_s:
            yield Outage(since_s.pop(key), event.time_s, event.code == AlarmCode.NO_FLOW)
    last_s = {one.stream: one.last_s for one in quarters}
    for (stream, code), start_s in since_s.items():
        yield Outage(start_s, last_s.get(stream, start_s), code == AlarmCode.NO_FLOW)


def _silences(quarters: Sequence[Row[Any]]) -> Iterator[Outage]:
    """A node with no battery goes off with the mains. One that has only lost its link sends its readings later."""
    return (Outage(old.last_s, new.first_s) for old, new in pairwise(quarters) if old.stream != new.stream)


def _announced(events: Sequence[Row[Any]]) -> list[Span]:
    """A cut that was withdrawn counts until then."""
    ends_s: dict[Span, int] = {}
    for event in (one for one in events if one.code not in OUTAGES):
        phrase = Phrase.loads(event.phrase, event.message)
        span = phrase.get("start_s"), phrase.get("end_s")
        if phrase.code in (phrases.ANNOUNCED_CUT.code, phrases.WITHDREW_CUT.code):
            ends_s[span] = span[1] if phrase.code == phrases.ANNOUNCED_CUT.code else min(span[1], event.time_s)
    return [(start_s, end_s) for (start_s, _), end_s in ends_s.items()]
