"""What is wrong with a scheme at one moment, what could explain each thing, and what to do. No I/O."""

from collections.abc import Collection, Iterator

from agent.protocol.uplink import Alarm as NodeAlarm
from agent.protocol.uplink import AlarmCode
from planner.monitoring.alarms.causes import silence_of, sump_causes, supply_causes, tank_causes
from planner.monitoring.alarms.levels import FORECAST_PATIENCE_S, LEVEL_PATIENCE_S, low_tanks
from planner.monitoring.alarms.model import Condition, Key, Kind
from planner.monitoring.snapshot import Snapshot
from planner.service.control.cut_offs import is_plausible, reported_full_m3
from planner.settings import Severity
from userfiles.words import listing

_SILENCE_PATIENCE_S = 180
_BOOT_S = 900
_PLAN_OVERDUE_S = 2 * 3600
_SEVERE_RATION = 0.8

_STOPS: dict[str, tuple[str, str]] = {
    AlarmCode.DRY_SUMP: ("its sump is too low", "Check the source and the sump's inlet. It restarts by itself."),
    AlarmCode.NO_FLOW: (
        "it moved no water",
        "Check its power, its priming and the valves on the main. Then press Replan now to try it again.",
    ),
    AlarmCode.OVER_PRESSURE: (
        "the pressure was too high",
        "Look for a shut valve or a blockage on the main. Then press Replan now to try it again.",
    ),
    AlarmCode.LONGEST_RUN: (
        "it ran for as long as it may",
        "It restarts after a rest. If this recurs, look for a leak.",
    ),
}
_NODE_FAULTS: dict[str, tuple[str, str]] = {
    AlarmCode.CLOCK: ("does not know the time", "It follows no plan until it does. Check its link and clock battery."),
    AlarmCode.DISK: ("cannot write to its disk", "It can take no new plan. Replace its SD card."),
}
_WITHOUT_LEVEL = (
    " Until it is mended, have the level read by eye and enter it. A node with no float switch may keep its valve"
    " shut; then fill the tank by hand, and watch it."
)
_FINDINGS = {
    Kind.LEAK: "A leak is likely at {}",
    Kind.BLOCKED_BRANCH: "The branch to {} may be blocked",
    Kind.PASSING_VALVE: "The valve of {} passes water when shut",
    Kind.WORN_PUMP: "Pump {} may be worn",
}


def conditions(snapshot: Snapshot, standing: Collection[Key] = ()) -> list[Condition]:
    """A level must recover by a margin before it ends a condition that is among the `standing`."""
    found = [*_silences(snapshot), *_findings(snapshot), *_plans(snapshot), *_wrong_sizes(snapshot)]
    found += [one for node in snapshot.nodes_in_use for one in _node_reports(snapshot, node)]
    found += low_tanks(snapshot, standing, {one.key for one in found if not one.is_mending})
    first: dict[Key, Condition] = {}
    for condition in found:
        if condition.kind == Kind.NODE_SILENT or condition.subject not in snapshot.context.state.out_of_service:
            first.setdefault(condition.key, condition)
    return list(first.values())


def _silences(snapshot: Snapshot) -> Iterator[Condition]:
    nodes, pumps = snapshot.nodes_in_use, {*snapshot.scheme.all_pump_ids}
    silent = [node for node in nodes if node in snapshot.silent]
    if not silent:
        return
    is_power_off = not snapshot.supply(snapshot.now_s - _BOOT_S, snapshot.now_s).may_supply.all()
    # Nodes that one cut silences are missed one by one, over the time between their reports.
    patience_s = _SILENCE_PATIENCE_S + max(map(snapshot.report_every_s, nodes))
    if len(silent) > 1 and 2 * len(silent) > len(nodes):
        count = f"any of the {len(nodes)}" if len(silent) == len(nodes) else f"{len(silent)} of the {len(nodes)}"
        advice = (
            "No power is expected now, so that is the likely cause. See that they come back when it does."
            if is_power_off
            else "Ask someone on site whether the power or the mobile network is down, and announce any power cut. "
            "If both are up, check the broker. Nodes that have power go on with the plan that they hold."
        )
        severity = Severity.WARNING if is_power_off else Severity.CRITICAL
        yield Condition(Kind.NO_CONTACT, "", f"No word from {count} nodes", advice, severity, (), _SILENCE_PATIENCE_S)
    revoked = {node.id for node in snapshot.context.site.nodes if node.is_revoked}
    for node in silent:
        devices, heard_s = {*snapshot.context.layout.devices[node]}, snapshot.heard_s.get(node)
        advice = "Check its power, its modem and its SIM's credit. If it has power it goes on with the plan it holds."
        if node in revoked:
            title, advice = f"Node {node} is revoked", "It takes no new plan. Replace it, with `tankwise enroll`."
        elif heard_s is None:
            title = f"Node {node} has never been heard"
        elif snapshot.now_s - heard_s < snapshot.context.tuning.lost_after_s:
            title = f"Node {node} does not confirm its plan"
        else:
            title = f"Node {node} has been silent since {snapshot.when(heard_s)}"
        advice += "" if devices <= pumps else " Have the level read by eye, and enter it."
        is_expected = is_power_off and devices <= pumps
        causes = ((Kind.NO_CONTACT, ""),)
        yield Condition(Kind.NODE_SILENT, node, title, advice, Severity.WARNING, causes, patience_s, is_expected)


def _node_reports(snapshot: Snapshot, node: str) -> Iterator[Condition]:
    """One dead relay board or bus fails all of a node's devices, so the first failure explains the rest."""
    alarms = sorted(snapshot.node_alarms(node), key=lambda alarm: (alarm.code, alarm.device or ""))
    stuck = [(Kind.NOT_OBEYING, a.device) for a in alarms if a.code == AlarmCode.NOT_OBEYING and a.device]
    for alarm in alarms:
        yield _reported(snapshot, node, alarm, (*silence_of(node), *stuck[:1]))


def _reported(snapshot: Snapshot, node: str, alarm: NodeAlarm, causes: tuple[Key, ...]) -> Condition:
    device, said = alarm.device, f" The node says: {_plain(alarm.detail)}." if alarm.detail else ""
    if device and alarm.code == AlarmCode.NOT_OBEYING:
        if device in snapshot.scheme.all_pump_ids:
            advice = "Check its power supply, starter and overload relay. Then press Replan now to try it again."
            title, severity = f"Pump {device} is not obeying", Severity.CRITICAL
        else:
            advice = (
                "Check the valve, its wiring and its relay board. Work it by hand if need be, then press Replan now."
            )
            title, severity = f"The valve of {device} is not obeying", Severity.WARNING
        return Condition(Kind.NOT_OBEYING, device, title, advice + said, severity, causes)
    if device and alarm.code in _STOPS:
        why, advice = _STOPS[alarm.code]
        severity = Severity.WARNING if alarm.code == AlarmCode.LONGEST_RUN else Severity.CRITICAL
        if alarm.code == AlarmCode.DRY_SUMP:
            causes += sump_causes(snapshot, device)
        return Condition(Kind.PUMP_STOPPED, device, f"Pump {device} stopped: {why}", advice, severity, causes)
    if device and alarm.code == AlarmCode.OVERFLOW:
        advice = "Shut its inlet by hand. Then check the valve, the float switch and the level sensor."
        causes = (*silence_of(node), (Kind.NOT_OBEYING, device), (Kind.PASSING_VALVE, device))
        return Condition(Kind.OVERFLOW, device, f"{device} is overflowing", advice, Severity.CRITICAL, causes)
    if device and alarm.code in (AlarmCode.LEVEL_SENSOR, AlarmCode.SENSOR):
        is_level = alarm.code == AlarmCode.LEVEL_SENSOR
        title = f"The level sensor of {device} has failed" if is_level else f"A meter or switch at {device} has failed"
        advice = "Check it and its cable." + _WITHOUT_LEVEL * is_level
        return Condition(Kind.SENSOR_FAULT, device, title, advice + said, Severity.WARNING, causes, LEVEL_PATIENCE_S)
    what, advice = _NODE_FAULTS.get(alarm.code, (f'reports "{_plain(alarm.code)}"', f"Look at the node's log.{said}"))
    return Condition(Kind.NODE_FAULT, node, f"Node {node} {what}", advice, Severity.WARNING, silence_of(node), _BOOT_S)


def _wrong_sizes(snapshot: Snapshot) -> Iterator[Condition]:
    for store in snapshot.scheme.storages:
        full_m3, node = reported_full_m3(snapshot.context, store), snapshot.node_of[store.id]
        if full_m3 is not None and not is_plausible(snapshot.scheme, store, full_m3):
            title = f"Node {node} takes {store.id} to be full at {full_m3:.4g} m3, but it holds {store.capacity_m3:.4g}"
            advice = "Its levels mislead the plans. Correct the tank's size in node.toml or in the scheme file."
            yield Condition(Kind.NODE_FAULT, node, title, advice, Severity.WARNING, silence_of(node), _BOOT_S)


def _plain(said: str) -> str:
    """On one line, and with nothing that PostgreSQL refuses."""
    return "".join(letter if letter.isprintable() else " " for letter in said)


def _findings(snapshot: Snapshot) -> Iterator[Condition]:
    for finding in snapshot.findings:
        kind, device = Kind(finding.kind), finding.device
        if device in snapshot.node_of:
            causes = () if kind == Kind.LEAK else ((Kind.NOT_OBEYING, device),)
            yield Condition(kind, device, _FINDINGS[kind].format(device), finding.message, causes=causes)


def _plans(snapshot: Snapshot) -> Iterator[Condition]:
    record, short = snapshot.plan, snapshot.short_shares
    if snapshot.context.site.flows is not None and (record is None or snapshot.now_s > record.end_s + _PLAN_OVERDUE_S):
        advice = "The nodes repeat their last day, if they have one. The log says why planning fails."
        yield Condition(Kind.NO_PLAN, "", "There is no plan for today", advice, patience_s=FORECAST_PATIENCE_S)
    if record and short:
        worst = min(short, key=lambda tank: short[tank])
        is_general = len(short) == len(snapshot.served) > 1
        who = "every village gets" if is_general else f"{listing(list(short))} get{'s' * (len(short) == 1)}"
        least = "" if max(short.values()) - short[worst] < 0.01 else "as little as "
        title = f"Water is rationed: {who} {least}{short[worst]:.0%} of the demand"
        advice = " ".join(
            [*map(str, record.plan.limited_by[:3]), "Tell the villages, and find more supply hours or a tanker."]
        )
        severity = Severity.CRITICAL if short[worst] < _SEVERE_RATION else Severity.WARNING
        causes = (*(() if is_general else tank_causes(snapshot, worst)), *supply_causes(snapshot, worst))
        yield Condition(Kind.RATIONING, "", title, advice, severity, causes, LEVEL_PATIENCE_S)
