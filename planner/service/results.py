"""Stores a finished planning job."""

from sqlalchemy import Connection, insert

from planner.service import queries, tables
from planner.service.database import upsert
from planner.service.planning import PlanResult
from planner.service.record import RECORD, PlanRecord
from planner.service.state import Trigger
from planner.service.turn import Note, Turn


def store_result(connection: Connection, turn: Turn, result: PlanResult) -> None:
    scheme, record = turn.site.id, result.record
    is_daily = any(reason.trigger == Trigger.DAILY for reason in record.reasons)
    row = {"scheme": scheme, "number": record.number, "made_s": turn.now_s, "is_daily": is_daily}
    connection.execute(insert(tables.plans), row | {"body": RECORD.dump_json(record).decode()})
    turn.notes.append(Note("plan", _summary(record), code=Trigger.DAILY if is_daily else record.reasons[0].trigger))

    hours = [
        {"scheme": scheme, "tank": tank, "hour_s": int(hour_s), "lps": float(lps), "is_lower_bound": bool(is_bound)}
        for tank, its in result.draws.items()
        for hour_s, lps, is_bound in zip(its.hour_s, its.lps, its.is_lower_bound, strict=True)
    ]
    upsert(connection, tables.draws, hours)

    if version := result.flows_version:
        last = queries.flows_version(connection, scheme)
        known = {(finding.kind, finding.device) for finding in (last.findings if last else ())}
        turn.notes += [
            Note("finding", finding.message, code=finding.kind, device=finding.device)
            for finding in version.findings
            if (finding.kind, finding.device) not in known
        ]
        upsert(
            connection,
            tables.flow_versions,
            [{"scheme": scheme, "number": version.number, "body": version.model_dump_json()}],
        )


def _summary(record: PlanRecord) -> str:
    sentences = [f"Plan {record.number}: {'; '.join(reason.message for reason in record.reasons)}"]
    if estimated := [tank for tank, level in record.levels.items() if level.is_estimated]:
        sentences.append(f"Estimated levels: {', '.join(estimated)}")
    if record.plan.served_fraction < 0.9995:
        sentences.append(f"Every tank gets at least {record.plan.served_fraction:.1%} of its demand")
    return ". ".join(sentences)
