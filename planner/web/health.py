"""/healthz, which anyone may ask and names no scheme, and /metrics, which shows a token only its own schemes."""

from collections.abc import Callable, Iterator

from fastapi import APIRouter, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.metrics_core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector
from sqlalchemy import func, select
from sqlalchemy.exc import DBAPIError

from planner.monitoring.status import Status
from planner.store.tables import outbox
from planner.web.auth.access import SignedIn, backend_of
from planner.web.auth.accounts import Person
from planner.web.backend import Backend
from planner.web.overview import SchemeSummary, summaries_for

router = APIRouter()

_GAUGES: dict[str, tuple[str, Callable[[SchemeSummary], float | None]]] = {
    "checked_timestamp_seconds": ("When the scheme's alarms were last checked", lambda one: one.checked_s),
    "tanks_at_risk": ("Tanks that are dry, going dry or rationed", lambda one: one.tanks_at_risk),
    "nodes_silent": ("Nodes that are out of contact", lambda one: one.nodes_silent),
    "lowest_level_ratio": ("The lowest level, of its tank's capacity", lambda one: one.lowest_fraction),
    "served_ratio": ("The share of its demand that the plan gives every tank", lambda one: one.served_fraction),
}


@router.get("/healthz")
def healthz(request: Request) -> Response:
    checks = _checks(backend_of(request))
    return JSONResponse({"ok": all(checks.values()), "checks": checks}, 200 if all(checks.values()) else 503)


@router.get("/metrics")
def metrics(request: Request, person: SignedIn) -> Response:
    return Response(generate_latest(_Metrics(backend_of(request), person)), media_type=CONTENT_TYPE_LATEST)


def _checks(backend: Backend) -> dict[str, bool]:
    try:
        with backend.engine.database.begin() as connection:
            has_database = connection.scalar(select(1)) == 1
    except DBAPIError:
        has_database = False
    return {"database": has_database} | {name: check() for name, check in backend.checks.items()}


class _Metrics(Collector):
    def __init__(self, backend: Backend, person: Person) -> None:
        self._backend, self._summaries = backend, summaries_for(backend, person)

    def collect(self) -> Iterator[Metric]:
        healthy = GaugeMetricFamily("tankwise_healthy", "1 if this part of the process works", labels=["check"])
        for name, is_healthy in _checks(self._backend).items():
            healthy.add_metric([name], is_healthy)
        status = GaugeMetricFamily("tankwise_status", "1 for the scheme's present status", labels=["scheme", "status"])
        alarms = GaugeMetricFamily("tankwise_alarms", "Standing alarms", labels=["scheme", "severity"])
        unsent = GaugeMetricFamily("tankwise_unsent_messages", "Alarm messages not yet delivered", labels=["scheme"])
        bad = CounterMetricFamily("tankwise_bad_messages", "MQTT messages that this process ignored", labels=["scheme"])
        with self._backend.engine.database.begin() as connection:
            waiting = dict(connection.execute(select(outbox.c.scheme, func.count()).group_by(outbox.c.scheme)).all())
        for one in self._summaries:
            for each in Status:
                status.add_metric([one.scheme, each], one.status == each)
            alarms.add_metric([one.scheme, "critical"], one.critical)
            alarms.add_metric([one.scheme, "warning"], one.warnings)
            unsent.add_metric([one.scheme], waiting.get(one.scheme, 0))
            bad.add_metric([one.scheme], self._backend.engine.ignored[one.scheme])
        yield from (healthy, status, alarms, unsent, bad)
        for name, (meaning, value_of) in _GAUGES.items():
            gauge = GaugeMetricFamily(f"tankwise_{name}", meaning, labels=["scheme"])
            for one in self._summaries:
                if (value := value_of(one)) is not None:
                    gauge.add_metric([one.scheme], value)
            yield gauge
