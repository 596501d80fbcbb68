"""Keeps each day's totals up to date, so that no report reads a reading. Any number of processes may do so at once."""

import logging
from collections import defaultdict
from dataclasses import asdict
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, delete, select, update
from sqlalchemy.exc import OperationalError

from planner.flows.learned.refine import RefinedFlows
from planner.flows.readings import LONGEST_SILENCE_S
from planner.monitoring.totals.measuring import Day, measure_day, read_measured
from planner.monitoring.totals.sums import AFTER_S, BEFORE_S, Known, add_up
from planner.reports.baselines import baselines
from planner.scheduling.plan import Plan
from planner.scheme.horizon import day_span_s, nominal_day
from planner.scheme.model import DAY_S
from planner.service import queries
from planner.service.engine import Engine
from planner.service.record import expecting
from planner.service.site import Site
from planner.store import tables
from planner.store.database import insert_new, upsert
from planner.store.tables import day_measures, day_totals, tank_totals

log = logging.getLogger(__name__)

OPEN_DAYS = 14
"""A day with gaps is added up again for this long, as a node's backlog may yet fill them."""
_EVERY_S = 1800
_EVERY_S_A_SCHEME = 10  # a sum takes up to a second, so a large district makes them less often
_WHOLE = 0.999
_MAX_A_PASS, _MAX_TANKS_A_PASS = 20, 300  # a long pass would fail the health check
_DAY = day_totals.c
_EMPTY = dict.fromkeys(("due_s", "elapsed_s", "covered_s", "supply_s", "energy_kwh", "cost"), 0)


def _known(connection: Connection, site: Site, day: date) -> Known:
    scheme, version = site.scheme, queries.flows_version(connection, site.id)
    record, diagnoses = queries.latest_plan(connection, site.id), queries.watch(connection, site.id).diagnoses
    # Not the day before, which may have had the same fault.
    first, last = str(day - timedelta(OPEN_DAYS)), str(day - timedelta(2))
    total, days_m3 = tank_totals.c, defaultdict(list)
    query = select(total.tank, total.delivered_m3).where(total.scheme == site.id, total.covered_s > 0.9 * DAY_S)
    for tank, m3 in connection.execute(query.where(total.day.between(first, last))):
        days_m3[tank].append(m3)
    return Known(
        RefinedFlows(scheme, site.flows, version) if site.flows and version else site.flows,
        expecting(scheme, record, diagnoses),
        diagnoses,
        (version.fill_s, version.fill_error_s) if version and version.fill_error_s else None,
        _mean_pump_kw(record.repeating) if record and not scheme.tanks else 0.0,
        days_m3,
    )


def _has_readings(connection: Connection, site: Site, before_s: float) -> bool:
    reading = tables.readings.c
    query = select(reading.seq).where(reading.scheme == site.id, reading.device.in_(site.scheme.device_ids))
    return connection.execute(query.where(reading.time_s <= int(before_s)).limit(1)).first() is not None


def _mean_pump_kw(plan: Plan) -> float:
    pump_s = sum((slot.end_s - slot.start_s) * len(slot.on) for slot in plan.slots)
    return 3600 * plan.energy_kwh / pump_s if pump_s else 0.0


class Totals:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._opened: dict[str, date] = {}
        self._usual: dict[str, tuple[Site, float | None]] = {}

    def add_up_due(self, now_s: float) -> None:
        sites, now_s = dict(self._engine.sites), int(now_s)
        for site in sites.values():
            self._open_days(site, now_s)
        due = select(_DAY.scheme, _DAY.day, _DAY.due_s).where(_DAY.due_s <= now_s).order_by(_DAY.due_s, _DAY.day.desc())
        with self._engine.database.begin() as connection:
            rows = [row for row in connection.execute(due) if row.scheme in sites]
        tanks = max((len(sites[row.scheme].scheme.tanks) for row in rows[:_MAX_A_PASS]), default=0)
        for scheme, day, due_s in rows[: min(_MAX_A_PASS, 1 + _MAX_TANKS_A_PASS // (tanks or 1))]:
            claim = update(day_totals).where(_DAY.scheme == scheme, _DAY.day == day, _DAY.due_s == due_s)
            try:
                with self._engine.database.begin() as connection:
                    is_mine = connection.execute(claim.values(due_s=now_s + _EVERY_S)).rowcount
                if is_mine:
                    self._add_up(sites[scheme], day, now_s)
            except OperationalError:
                raise
            except Exception:
                log.exception("%s: the totals of %s could not be added up", scheme, day)

    def _next_due_s(self, now_s: int, age_s: int) -> int:
        """A day that has just ended waits for the hours after it."""
        every_s = max(_EVERY_S, _EVERY_S_A_SCHEME * len(self._engine.sites))
        return now_s + (AFTER_S - age_s if 0 <= age_s < AFTER_S else max(every_s, age_s // 2))

    def _open_days(self, site: Site, now_s: int) -> None:
        today = datetime.fromtimestamp(now_s, ZoneInfo(site.scheme.timezone)).date()
        if self._opened.get(site.id) != today:
            rows = [_EMPTY | {"scheme": site.id, "day": str(today - timedelta(back))} for back in range(OPEN_DAYS)]
            with self._engine.database.begin() as connection:
                if not _has_readings(connection, site, day_span_s(site.scheme, today)[0] + LONGEST_SILENCE_S):
                    # A new district has thousands of empty days, each of which would take two transactions to find so.
                    for row in rows[1:]:
                        start_s, end_s = day_span_s(site.scheme, date.fromisoformat(str(row["day"])))
                        row |= {"due_s": self._next_due_s(now_s, now_s - end_s), "elapsed_s": end_s - start_s}
                connection.execute(insert_new(connection, day_totals), rows)
            self._opened[site.id] = today

    def _add_up(self, site: Site, day: str, now_s: int) -> None:
        start_s, end_s = day_span_s(site.scheme, date.fromisoformat(day))
        to_s, age_s = min(end_s, now_s), now_s - end_s
        with self._engine.database.begin() as connection:
            telemetry = queries.telemetry(connection, site, start_s - BEFORE_S, min(end_s + AFTER_S, now_s))
            times_s = [table[:, 0] for table in telemetry.tables.values()]
            times_s += [telemetry.positions(device).times_s for device in telemetry.reported]
            is_heard = any(((its >= start_s - LONGEST_SILENCE_S) & (its < to_s)).any() for its in times_s)
            known = _known(connection, site, date.fromisoformat(day)) if is_heard else None
            if is_heard:
                measured = read_measured(connection, site.scheme, start_s - DAY_S, min(end_s + AFTER_S, now_s))
        this = update(day_totals).where(_DAY.scheme == site.id, _DAY.day == day)
        due_s = None if age_s > OPEN_DAYS * DAY_S else self._next_due_s(now_s, age_s)
        if known is None or to_s <= start_s:
            with self._engine.database.begin() as connection:
                connection.execute(this.values(due_s=due_s, elapsed_s=to_s - start_s))
            return
        found = add_up(site.scheme, known, telemetry, start_s, to_s)
        covered_s = found.covered_s
        is_final = age_s >= AFTER_S and min(covered_s, found.heard_s) >= _WHOLE * (end_s - start_s)
        villages, measures = measure_day(
            site.scheme, telemetry, measured, Day(day, start_s, to_s, age_s >= 0), found.villages
        )
        if any(one.metered_m3 is not None for one in measures):
            covered_s = sum(one.covered_s for one in villages) / len(villages)
        price = self._usual_cost_per_m3(site)
        row = {"covered_s": covered_s, "supply_s": found.supply_s, "energy_kwh": found.energy_kwh, "cost": found.cost}
        usual_cost = price and price * sum(tank.inflow_m3 for tank in found.villages) + found.lift_cost
        with self._engine.database.begin() as connection:
            connection.execute(this.values(due_s=None if is_final else due_s, elapsed_s=to_s - start_s))
            # Readings that have since been thinned out or deleted must not spoil a day that was added up from them.
            is_no_worse = _DAY.covered_s <= covered_s + LONGEST_SILENCE_S
            if connection.execute(this.where(is_no_worse).values(usual_cost=usual_cost, **row)).rowcount:
                rows = [{"scheme": site.id, "day": day} | asdict(one) for one in villages]
                upsert(connection, tank_totals, rows)
                connection.execute(delete(day_measures).filter_by(scheme=site.id, day=day))
                upsert(connection, day_measures, [{"scheme": site.id} | one._asdict() for one in measures])

    def _usual_cost_per_m3(self, site: Site) -> float | None:
        """With float valves, or with all valves open where that cannot be worked out. Lift stations are left out."""
        if site.id not in self._usual or self._usual[site.id][0] is not site:
            scheme, flows = site.scheme, site.flows
            usual = baselines(scheme, flows, nominal_day(scheme))[:2] if flows and scheme.tanks else []
            price = next((one.cost / one.delivered_m3 for one in usual if one.cost and one.delivered_m3), None)
            self._usual[site.id] = site, price
        return self._usual[site.id][1]
