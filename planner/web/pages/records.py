"""Reports, the table of flows, and the log."""

from datetime import datetime, timedelta
from typing import Literal
from urllib.parse import quote
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Response

from planner.enrolment.nodes import folder_name
from planner.monitoring.totals.report import Period, read_report
from planner.web import history
from planner.web.api import EventId
from planner.web.auth.access import Viewer
from planner.web.known_flows import known_flows
from planner.web.links import SCHEME
from planner.web.pages.scheme import Page
from planner.web.rendering import render_scheme

router = APIRouter()

_STATES_A_PAGE, _EVENTS_A_PAGE = 30, 50


@router.get(f"{SCHEME}/reports")
def report_page(visit: Viewer, period: str = "") -> Response:
    today = datetime.fromtimestamp(visit.backend.now_s(), ZoneInfo(visit.site.scheme.timezone)).date()
    chosen = Period.named(period or str(today))
    with visit.backend.engine.database.begin() as connection:
        report = read_report(connection, visit.site.scheme, chosen)
    return render_scheme(
        visit,
        "reports.html",
        report=report,
        period=chosen,
        today=today,
        earlier=chosen.name_around(chosen.first - timedelta(1)),
        later=chosen.name_around(chosen.last + timedelta(1)) if chosen.last < today else None,
    )


@router.get(f"{SCHEME}/report.csv")
def report_file(visit: Viewer, period: str, by: Literal["village", "day"] = "village") -> Response:
    with visit.backend.engine.database.begin() as connection:
        report = read_report(connection, visit.site.scheme, Period.named(period))
    name = quote(f"{folder_name(visit.site.id)}-{period}-by-{by}.csv")
    headers = {"content-disposition": f"attachment; filename*=UTF-8''{name}"}
    return Response(report.to_csv(by), headers=headers, media_type="text/csv")


@router.get(f"{SCHEME}/flows")
def flows_page(visit: Viewer, page: Page = 1) -> Response:
    with visit.backend.engine.database.begin() as connection:
        flows = known_flows(connection, visit.site, (page - 1) * _STATES_A_PAGE, _STATES_A_PAGE)
    return render_scheme(visit, "flows.html", flows=flows, page=page, has_more=flows.total > page * _STATES_A_PAGE)


@router.get(f"{SCHEME}/log")
def log_page(visit: Viewer, show: history.EventFilter = "actions", before: EventId = None) -> Response:
    with visit.backend.engine.database.begin() as connection:
        events = history.latest_events(connection, visit.site.id, _EVENTS_A_PAGE + 1, before, show)
    older = events[_EVENTS_A_PAGE - 1].id if len(events) > _EVENTS_A_PAGE else None
    return render_scheme(visit, "log.html", events=events[:_EVENTS_A_PAGE], show=show, older=older)
