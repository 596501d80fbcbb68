"""The answer to "will everyone have water today?". It is OK only when nothing speaks against it."""

from collections.abc import Iterator, Sequence
from enum import StrEnum
from typing import NamedTuple

from planner.monitoring import phrases
from planner.monitoring.alarms.model import Condition, Kind
from planner.monitoring.snapshot import Snapshot
from userfiles.phrase import Phrase

# The conditions under which the plan may not be carried out, the gravest first.
_UNSURE_KINDS = (
    Kind.NO_CONTACT,
    Kind.PUMP_STOPPED,
    Kind.NO_SUPPLY,
    Kind.MISSED_TURN,
    Kind.VALVE_SHUT,
    Kind.AIR_LOCK,
    Kind.NOT_OBEYING,
    Kind.NO_PLAN,
    Kind.NODE_SILENT,
    Kind.NODE_FAULT,
)


class Status(StrEnum):
    """The worst first."""

    SHORT = "short"
    UNSURE = "unsure"
    OK = "ok"


class SchemeStatus(NamedTuple):
    status: Status
    headline: Phrase
    detail: tuple[Phrase, ...]
    at_risk: tuple[str, ...] = ()


def scheme_status(snapshot: Snapshot, conditions: Sequence[Condition]) -> SchemeStatus:
    if shortage := _shortage(snapshot, conditions):
        return shortage
    if snapshot.plan is None:
        why = phrases.BEING_PLANNED if snapshot.context.site.flows is not None else phrases.NOT_SURVEYED
        return SchemeStatus(Status.UNSURE, phrases.NO_PLAN_YET(), (why(),))
    has_villages = bool(snapshot.scheme.villages)
    if detail := (*_titles(_uncertainties(snapshot, conditions)[:1]), *snapshot.violations[:3], *_unreported(snapshot)):
        return SchemeStatus(Status.UNSURE, (phrases.VILLAGES_UNSURE if has_villages else phrases.TOWN_UNSURE)(), detail)
    headline = phrases.IN_SERVICE_OK if snapshot.context.state.out_of_service else phrases.VILLAGES_OK
    return SchemeStatus(Status.OK, (headline if has_villages else phrases.TOWN_OK)(), tuple(_remarks(snapshot)))


def _shortage(snapshot: Snapshot, conditions: Sequence[Condition]) -> SchemeStatus | None:
    tanks = snapshot.consumer_tanks
    if snapshot.scheme.villages and not tanks:
        closed = phrases.OUT_OF_SERVICE(tanks=snapshot.context.state.out_of_service)
        return SchemeStatus(Status.SHORT, phrases.NONE_IN_SERVICE(), (closed,))
    going_dry = sorted((time_s, one.tank.id) for one in tanks if (time_s := one.empty_s) is not None)
    at_risk = tuple(dict.fromkeys([*(tank for _, tank in going_dry), *snapshot.short_shares]))
    detail = _titles([one for one in conditions if one.kind == Kind.TANK_LOW and one.subject in at_risk[:1]])
    if _is_unsupplied(snapshot):
        detail.append(phrases.NO_PUMP_RUNS())
    if snapshot.served_fraction < 1:
        rationing = _titles([one for one in conditions if one.kind == Kind.RATIONING])
        detail += rationing or [phrases.DEMAND_NOT_MET(share=snapshot.served_fraction)]
    if not at_risk and not detail:
        return None
    headline = phrases.TOWN_SHORT()
    if snapshot.scheme.villages:
        short = [snapshot.projections[tank] for tank in at_risk] or tanks
        is_certain = all(one.is_dry() and not one.is_estimated for one in short)
        counts = {"tank": short[0].tank.id, "count": len(short), "total": len(tanks)}
        headline = phrases.VILLAGES_DRY(**counts) if is_certain else phrases.VILLAGES_SHORT(**counts)
    return SchemeStatus(Status.SHORT, headline, (*detail, *snapshot.violations[:3]), at_risk)


def _is_unsupplied(snapshot: Snapshot) -> bool:
    """Whether a scheme with no storage has every pump stopped, where the plan has one running."""
    if snapshot.plan is None or snapshot.scheme.storages or not snapshot.readings:
        return False
    read_s = max(reading.time_s for reading in snapshot.readings.values())
    is_wanted = any(its.is_on(read_s) for its in snapshot.plan.on_times.values())
    return is_wanted and all(reading.is_on is False for reading in snapshot.readings.values())


def _uncertainties(snapshot: Snapshot, conditions: Sequence[Condition]) -> list[Condition]:
    """Faults of the scheme, then reservoirs that may run empty, then levels that cannot be read."""
    found = [one for kind in _UNSURE_KINDS for one in conditions if one.kind == kind and not one.is_recovering]
    emptying = {(Kind.TANK_LOW, one.tank.id) for one in snapshot.in_service if one.empty_s is not None}
    unread = {(Kind.SENSOR_FAULT, one.tank.id) for one in snapshot.in_service if one.is_estimated}
    violated = {(Kind.PLAN_VIOLATION, "")}
    return found + [one for keys in (emptying, unread, violated) for one in conditions if one.key in keys]


def _unreported(snapshot: Snapshot) -> list[Phrase]:
    """Plans take such a device to be off, and assume such a level."""
    devices = [one for one in snapshot.context.site.tasked if one not in snapshot.context.state.positions]
    unwatched = (one.tank.id for one in snapshot.consumer_tanks if one.tank.id not in snapshot.node_of)
    tanks = [tank for tank in unwatched if not snapshot.is_level_known(tank)]
    return [phrases.UNREPORTED(devices=devices)] * bool(devices) + [phrases.UNREAD(tanks=tanks)] * bool(tanks)


def _titles(conditions: Sequence[Condition]) -> list[Phrase]:
    return [phrases.AS_SENTENCE(title=one.title) for one in conditions]


def _remarks(snapshot: Snapshot) -> Iterator[Phrase]:
    yield phrases.DEMAND_MET()
    if known := [one for one in snapshot.consumer_tanks if snapshot.is_level_known(one.tank.id)]:
        lowest = min(known, key=lambda one: (one.fraction, one.tank.id))
        is_rough = lowest.is_estimated or (lowest.reading and lowest.reading.is_by_eye)
        words = phrases.LOWEST_TANK_ABOUT if is_rough else phrases.LOWEST_TANK
        yield words(tank=lowest.tank.id, fraction=lowest.fraction)
    if estimated := sum(one.is_estimated for one in snapshot.consumer_tanks):
        yield phrases.STALE_LEVELS(count=estimated)
    if closed := snapshot.context.state.out_of_service:
        yield phrases.OUT_OF_SERVICE(tanks=closed)
