"""Stores a finished planning job."""

from sqlalchemy import Connection, insert

# A plan is made in another process. Its codes are worded in this one, which may never load a scheduler.
import planner.scheduling.network.phrases
import planner.scheduling.phrases  # noqa: F401
from planner.service import phrases, queries
from planner.service.control.context import SchemeContext
from planner.service.control.state import Trigger
from planner.service.jobs.run import PlanResult
from planner.service.record import RECORD, PlanRecord
from planner.store import tables
from planner.store.database import upsert
from userfiles.phrase import Phrase


def store_result(connection: Connection, context: SchemeContext, result: PlanResult) -> None:
    scheme, record = context.site.id, result.record
    is_daily = any(reason.trigger == Trigger.DAILY for reason in record.reasons)
    row = {"scheme": scheme, "number": record.number, "made_s": context.now_s, "is_daily": is_daily}
    connection.execute(insert(tables.plans), row | {"body": RECORD.dump_json(record).decode()})
    context.log("plan", _summary(record), code=Trigger.DAILY if is_daily else record.reasons[0].trigger)

    hours = [
        {"scheme": scheme, "tank": tank, "hour_s": int(hour_s), "lps": float(lps), "is_lower_bound": bool(is_bound)}
        for tank, its in result.draws.items()
        for hour_s, lps, is_bound in zip(its.hour_s, its.lps, its.is_lower_bound, strict=True)
    ]
    upsert(connection, tables.draws, hours)

    if version := result.flows_version:
        last = queries.flows_version(connection, scheme)
        known = {(finding.kind, finding.device) for finding in (last.findings if last else ())}
        for finding in (one for one in version.findings if (one.kind, one.device) not in known):
            context.log("finding", finding.message, code=finding.kind, device=finding.device)
        row = {"scheme": scheme, "number": version.number, "body": version.model_dump_json()}
        upsert(connection, tables.flow_versions, [row])


def _summary(record: PlanRecord) -> Phrase:
    parts = [phrases.PLAN_MADE(number=record.number, reasons=[reason.phrase for reason in record.reasons])]
    if estimated := [tank for tank, level in record.levels.items() if level.is_estimated]:
        parts.append(phrases.LEVELS_ESTIMATED(tanks=estimated))
    if record.plan.served_fraction < 0.9995:
        parts.append(phrases.RATIONED(share=record.plan.served_fraction))
    parts += [phrases.USUAL_CUT(start_s=start_s, end_s=end_s) for start_s, end_s in record.usual_cuts]
    if record.cut_reserve_s:
        parts.append(phrases.CUT_RESERVE(length_s=record.cut_reserve_s))
    if record.plan.violations:
        parts.append(phrases.BREAKS_LIMITS(violations=record.plan.violations))
    if record.join_violations:
        parts.append(phrases.JOIN_BREAKS_LIMITS(end_s=record.end_s, violations=record.join_violations))
    return phrases.PLAN_SUMMARY(parts=parts)
