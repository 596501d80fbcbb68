"""Reports, the table of flows, and the log."""

from datetime import timedelta
from typing import Literal
from urllib.parse import quote

from fastapi import APIRouter, Response

from planner.enrolment.nodes import folder_name
from planner.monitoring.totals.report import Period, read_report
from planner.monitoring.totals.villages import TOLERANCE
from planner.web import history
from planner.web.api import EventId
from planner.web.auth.access import Viewer
from planner.web.known_flows import known_flows
from planner.web.links import SCHEME
from planner.web.pages.scheme import Page
from planner.web.rendering import render_scheme
from userfiles.phrase import Phrase

router = APIRouter()

_STATES_A_PAGE, _EVENTS_A_PAGE = 30, 50


@router.get(f"{SCHEME}/reports")
def report_page(access: Viewer, period: str = "") -> Response:
    today = access.locale.local(access.locale.now_s).date()
    chosen = Period.named(period or str(today))
    return render_scheme(
        access,
        "reports.html",
        report=access.run(read_report, chosen, access.site.scheme.tank_ids),
        period=chosen,
        tolerance=TOLERANCE,
        today=today,
        earlier=chosen.name_around(chosen.first - timedelta(1)),
        later=chosen.name_around(chosen.last + timedelta(1)) if chosen.last < today else None,
    )


@router.get(f"{SCHEME}/report.csv")
def report_file(access: Viewer, period: str, by: Literal["village", "day", "borewell"] = "village") -> Response:
    report = access.run(read_report, Period.named(period), access.site.scheme.tank_ids)
    name = quote(f"{folder_name(access.site.id)}-{period}-by-{by}.csv")
    headers = {"content-disposition": f"attachment; filename*=UTF-8''{name}"}
    return Response(report.to_csv(by), headers=headers, media_type="text/csv")


@router.get(f"{SCHEME}/flows")
def flows_page(access: Viewer, page: Page = 1) -> Response:
    with access.backend.engine.database.begin() as connection:
        flows = known_flows(connection, access.site, (page - 1) * _STATES_A_PAGE, _STATES_A_PAGE)
    return render_scheme(access, "flows.html", flows=flows, page=page, has_more=flows.total > page * _STATES_A_PAGE)


@router.get(f"{SCHEME}/log")
def log_page(access: Viewer, show: history.EventFilter = "actions", before: EventId = None) -> Response:
    events = access.run(history.latest_events, _EVENTS_A_PAGE + 1, before, show)
    older = events[_EVENTS_A_PAGE - 1].id if len(events) > _EVENTS_A_PAGE else None
    lines = [(event, Phrase.loads(event.phrase, event.message)) for event in events[:_EVENTS_A_PAGE]]
    return render_scheme(access, "log.html", lines=lines, show=show, older=older)
