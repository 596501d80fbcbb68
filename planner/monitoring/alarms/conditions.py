"""What is wrong with a scheme at one moment, what could explain each thing, and what to do. No I/O."""

from collections.abc import Collection, Iterator

from planner.monitoring import phrases
from planner.monitoring.alarms.causes import supply_causes, tank_causes
from planner.monitoring.alarms.diagnoses import diagnosed
from planner.monitoring.alarms.levels import low_tanks
from planner.monitoring.alarms.model import FORECAST_DELAY_S, LEVEL_DELAY_S, Condition, Key, Kind
from planner.monitoring.alarms.nodes import node_conditions
from planner.monitoring.alarms.outlets import outlet_conditions
from planner.monitoring.alarms.sensors import sensor_conditions
from planner.monitoring.alarms.standards import standard_conditions
from planner.monitoring.alarms.turns import turn_conditions
from planner.monitoring.snapshot import WHOLE_SHARE, Snapshot
from planner.service.record import PlanRecord
from planner.settings import Severity

_PLAN_OVERDUE_S = 2 * 3600
_ALARMING_SHARE, _CRITICAL_SHARE = 0.99, 0.8
_FINDINGS = {
    Kind.LEAK: phrases.LEAK,
    Kind.BLOCKED_BRANCH: phrases.BLOCKED_BRANCH,
    Kind.PASSING_VALVE: phrases.PASSING_VALVE,
    Kind.WORN_PUMP: phrases.WORN_PUMP,
}


def conditions(snapshot: Snapshot, standing: Collection[Key] = ()) -> list[Condition]:
    """`standing` are the keys of the alarms now raised: a level must recover by a margin to end one of those."""
    found = [*diagnosed(snapshot), *_findings(snapshot), *_plan_conditions(snapshot), *node_conditions(snapshot)]
    found += turn_conditions(snapshot)
    found += sensor_conditions(snapshot)
    found += [*outlet_conditions(snapshot), *standard_conditions(snapshot, standing)]
    found += low_tanks(snapshot, standing, {one.key for one in found if not one.is_recovering})
    first: dict[Key, Condition] = {}
    for condition in found:
        if condition.kind == Kind.NODE_SILENT or condition.subject not in snapshot.context.state.out_of_service:
            first.setdefault(condition.key, condition)
    return list(first.values())


def _findings(snapshot: Snapshot) -> Iterator[Condition]:
    for finding in snapshot.findings:
        kind, device = Kind(finding.kind), finding.device
        if device in snapshot.scheme.devices:
            causes = () if kind == Kind.LEAK else ((Kind.NOT_OBEYING, device),)
            yield Condition(kind, device, _FINDINGS[kind](device=device), (finding.message,), causes=causes)


def _plan_conditions(snapshot: Snapshot) -> Iterator[Condition]:
    record, read_log = snapshot.plan, (phrases.READ_LOG(),)
    if snapshot.context.site.flows is not None and (record is None or snapshot.now_s > record.end_s + _PLAN_OVERDUE_S):
        yield Condition(Kind.NO_PLAN, "", phrases.NO_PLAN(), read_log, delay_s=FORECAST_DELAY_S)
    if record is None:
        return
    if pumps := _planned_but_held_off(snapshot, record):
        causes = tuple((kind, pump) for kind in (Kind.NOT_OBEYING, Kind.PUMP_STOPPED) for pump in pumps)
        title = phrases.PLAN_OUTDATED(pumps=pumps)
        yield Condition(Kind.NO_PLAN, "", title, read_log, causes=causes, delay_s=FORECAST_DELAY_S)
    if violations := snapshot.violations:
        title, advice = phrases.VIOLATIONS(count=len(violations)), (*violations, phrases.FREE_DEVICES())
        yield Condition(Kind.PLAN_VIOLATION, "", title, advice, delay_s=LEVEL_DELAY_S)
    if snapshot.served_fraction < 1:
        yield from _rationing(snapshot, record)


def _planned_but_held_off(snapshot: Snapshot, record: PlanRecord) -> list[str]:
    """The pumps that were overridden off, or failed, since the plan was made."""
    return [
        pump
        for pump in snapshot.scheme.all_pump_ids
        if pump in snapshot.forced and pump in record.on_times and snapshot.node_of.get(pump) not in snapshot.silent
        if (record.on_times[pump] & snapshot.forced[pump].off).within(max(snapshot.now_s, record.start_s), record.end_s)
    ]


def _rationing(snapshot: Snapshot, record: PlanRecord) -> Iterator[Condition]:
    """A village that is sent its whole share, but runs dry before that comes, has the alarm of a low tank."""
    plan, share = record.plan, snapshot.served_fraction
    rationed = {
        tank: its_share
        for tank, its_share in snapshot.short_shares.items()
        if plan.shares.get(tank, 0.0) < WHOLE_SHARE or not snapshot.projections[tank].tank.pattern
    }
    causes: tuple[Key, ...]
    if not snapshot.scheme.villages:
        title, causes = phrases.TOWN_RATIONED(share=share), ((Kind.PLAN_VIOLATION, ""),)
    elif not rationed:
        return
    else:
        worst = min(rationed, key=lambda tank: rationed[tank])
        share, causes = min(round(rationed[worst], 2), _ALARMING_SHARE), supply_causes(snapshot, worst)
        title = phrases.RATIONED(tanks=list(rationed), count=len(rationed), share=share)
        if not len(rationed) == len(snapshot.consumer_tanks) > 1:
            causes = (*tank_causes(snapshot, worst), *causes)
        elif max(rationed.values()) - rationed[worst] < 0.01:
            title = phrases.ALL_RATIONED(share=share)
    severity = Severity.CRITICAL if share < _CRITICAL_SHARE else Severity.WARNING
    advice = (*plan.limited_by[:3], phrases.FIND_WATER())
    yield Condition(Kind.RATIONING, "", title, advice, severity, causes, LEVEL_DELAY_S, share >= _ALARMING_SHARE)
