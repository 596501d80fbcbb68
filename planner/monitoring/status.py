"""The answer to "will every village have water today?"."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from planner.monitoring.alarms.model import Condition, Kind
from planner.monitoring.snapshot import Snapshot
from userfiles.words import count_text, listing

_DOUBTS = (Kind.NO_CONTACT, Kind.PUMP_STOPPED, Kind.NOT_OBEYING, Kind.NO_PLAN, Kind.NODE_SILENT, Kind.NODE_FAULT)


class Status(StrEnum):
    """The worst first."""

    SHORT = "short"
    UNSURE = "unsure"
    OK = "ok"


class SchemeStatus(NamedTuple):
    status: Status
    headline: str
    detail: str
    at_risk: tuple[str, ...] = ()


def verdict(snapshot: Snapshot, conditions: Sequence[Condition]) -> SchemeStatus:
    # A bare network's consumers draw straight from what the service knows as reservoirs.
    judged, noun = (snapshot.served, "villages") if snapshot.scheme.tanks else ([*snapshot.courses.values()], "tanks")
    dry_s = {
        course.tank.id: time_s
        for course in judged
        if (time_s := snapshot.now_s if course.is_dry() else course.dry_s()) is not None
    }
    titles = {one.key: one.title for one in conditions}
    if at_risk := tuple(dict.fromkeys([*sorted(dry_s, key=lambda tank: dry_s[tank]), *snapshot.short_shares])):
        who = at_risk[0] if len(at_risk) == 1 else f"{len(at_risk)} of {len(judged)} {noun}"
        details = [titles.get((Kind.TANK_LOW, at_risk[0])), titles.get((Kind.RATIONING, ""))]
        detail = " ".join(f"{title}." for title in details if title)
        if all(snapshot.courses[tank].is_dry() and not snapshot.courses[tank].is_estimated for tank in at_risk):
            return SchemeStatus(
                Status.SHORT, f"{who} {'has' if len(at_risk) == 1 else 'have'} no water", detail, at_risk
            )
        return SchemeStatus(Status.SHORT, f"{who} may be short of water", detail, at_risk)
    if snapshot.plan is None:
        is_surveyed = snapshot.context.site.flows is not None
        detail = "The first one is being made." if is_surveyed else "The scheme's flows must be surveyed first."
        return SchemeStatus(Status.UNSURE, "There is no plan yet", detail)
    doubts = [one for kind in _DOUBTS for one in conditions if one.kind == kind and not one.is_mending]
    blind = {(Kind.SENSOR_FAULT, course.tank.id) for course in judged if course.is_estimated}
    if doubts := [*doubts, *(one for one in conditions if one.key in blind)]:
        return SchemeStatus(Status.UNSURE, "Not sure that every village will have water", f"{doubts[0].title}.")
    closed = snapshot.context.state.out_of_service
    return SchemeStatus(
        Status.OK, f"Every village{' in service' * bool(closed)} should have water today", _remarks(snapshot)
    )


def _remarks(snapshot: Snapshot) -> str:
    served, closed = snapshot.served, snapshot.context.state.out_of_service
    known = [(course.fraction, course.tank.id) for course in served if course.fraction is not None]
    remarks = ["The plan meets the whole demand."]
    remarks += [f"The lowest tank is {min(known)[1]}, at {min(known)[0]:.0%}."] if known else []
    if estimated := sum(course.is_estimated for course in served):
        remarks.append(f"There is no fresh level for {count_text(estimated, 'tank')}.")
    remarks += [f"Out of service: {listing(closed)}."] if closed else []
    return " ".join(remarks)
