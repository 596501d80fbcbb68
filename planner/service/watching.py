"""Runs the estimator on a scheme's latest readings, every few minutes, before its decisions."""

import logging
from zlib import crc32

from sqlalchemy import Connection
from sqlalchemy.exc import SQLAlchemyError

from planner.estimation.explanations import Explanations
from planner.estimation.steps import STEP_S
from planner.estimation.watch import WATCH, WATCH_JSON, Lookout
from planner.flows.base import Flows
from planner.flows.readings import LONGEST_SILENCE_S
from planner.service import queries
from planner.service.control.context import SchemeContext
from planner.service.control.diagnoses import take_up
from planner.service.control.levels import follow_levels
from planner.service.record import expecting
from planner.store import tables
from planner.store.database import upsert

log = logging.getLogger(__name__)

LOOK_EVERY_S = 2 * STEP_S
_LATEST_REPORT_S = 3600


class Watcher:
    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, Lookout]] = {}

    def look_if_due(self, connection: Connection, context: SchemeContext) -> None:
        site, state = context.site, context.state
        if site.flows is None or not site.scheme.tanks:
            return
        # A district's schemes take their turns at different moments.
        due_s = context.now_s - (context.now_s - crc32(site.id.encode())) % LOOK_EVERY_S
        if not due_s <= state.looked_s <= context.now_s:
            state.looked_s = context.now_s
            try:
                self._look(connection, context, site.flows)
            except SQLAlchemyError:
                raise
            except Exception:  # the scheme must still be planned
                log.exception("%s: its readings could not be checked for faults", site.id)
        context.wake_at(due_s + LOOK_EVERY_S)

    def _look(self, connection: Connection, context: SchemeContext, flows: Flows) -> None:
        site, state, now_s = context.site, context.state, context.now_s
        watch, key = queries.watch(connection, site.id), (site, state.planned_s, state.diagnoses)
        if site.id not in self._kept or self._kept[site.id][0] != key:
            # The scheme's own flows, not the learned ones, so that a fault is not learned away.
            scheme = expecting(site.scheme, queries.latest_plan(connection, site.id), state.diagnoses)
            self._kept[site.id] = key, Lookout(Explanations(scheme, flows), site.fingerprint, site.scheme)
        telemetry = queries.telemetry(connection, site, watch.start_s(now_s) - LONGEST_SILENCE_S, now_s)
        reports_s = (node.status.report_every_s or 0 for node in state.nodes.values() if node.status)
        report_s = int(min(max((0, *reports_s)), _LATEST_REPORT_S))
        watch, suspects = self._kept[site.id][1].look(watch, telemetry, now_s, report_s)
        row = {"scheme": site.id, "name": WATCH, "body": WATCH_JSON.dump_json(watch).decode()}
        upsert(connection, tables.documents, [row])
        take_up(context, [one for one in watch.diagnoses if one.until_s is None], suspects)
        follow_levels(context, flows, watch.levels)

    def forget(self, scheme: str) -> None:
        self._kept.pop(scheme, None)
