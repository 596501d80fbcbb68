"""The conditions of nodes: their silence, and the faults that they report."""

from collections.abc import Iterator

from agent.protocol.explain import detail_of
from agent.protocol.uplink import Alarm as NodeAlarm
from agent.protocol.uplink import AlarmCode, printable
from planner.monitoring import phrases
from planner.monitoring.alarms.causes import sump_causes
from planner.monitoring.alarms.model import LEVEL_DELAY_S, Condition, Key, Kind
from planner.monitoring.snapshot import Snapshot
from planner.scheme.model import Control
from planner.service.control.cut_offs import is_plausible, reported_full_m3
from planner.settings import Severity
from userfiles.phrase import Wording

_SILENCE_DELAY_S = 180
_BOOT_S = 900
_WARNING, _CRITICAL = Severity.WARNING, Severity.CRITICAL

_DEVICE_FAULTS: dict[str, tuple[Kind, Severity, Wording, Wording]] = {
    AlarmCode.NOT_OBEYING: (Kind.NOT_OBEYING, _WARNING, phrases.VALVE_NOT_OBEYING, phrases.CHECK_VALVE),
    AlarmCode.DRY_SUMP: (Kind.PUMP_STOPPED, _CRITICAL, phrases.DRY_SUMP, phrases.CHECK_SUMP),
    AlarmCode.NO_FLOW: (Kind.PUMP_STOPPED, _CRITICAL, phrases.NO_FLOW, phrases.CHECK_PRIMING),
    AlarmCode.OVER_PRESSURE: (Kind.PUMP_STOPPED, _CRITICAL, phrases.OVER_PRESSURE, phrases.FIND_BLOCKAGE),
    AlarmCode.LONGEST_RUN: (Kind.PUMP_STOPPED, _WARNING, phrases.LONGEST_RUN, phrases.AWAIT_RESTART),
    AlarmCode.NO_POWER: (Kind.PUMP_STOPPED, _WARNING, phrases.NO_POWER, phrases.AWAIT_SUPPLY),
    AlarmCode.LOST_PHASE: (Kind.PUMP_STOPPED, _WARNING, phrases.LOST_PHASE, phrases.CHECK_PHASES),
    AlarmCode.HIGH_FLOW: (Kind.PUMP_STOPPED, _CRITICAL, phrases.HIGH_FLOW, phrases.FIND_BURST),
    AlarmCode.OVERFLOW: (Kind.OVERFLOW, _CRITICAL, phrases.OVERFLOW, phrases.SHUT_INLET),
    AlarmCode.LEVEL_SENSOR: (Kind.SENSOR_FAULT, _WARNING, phrases.LEVEL_SENSOR, phrases.CHECK_LEVEL_SENSOR),
    AlarmCode.SENSOR: (Kind.SENSOR_FAULT, _WARNING, phrases.SENSOR, phrases.CHECK_SENSOR),
}
_NODE_FAULTS: dict[str, tuple[Wording, Wording]] = {
    AlarmCode.CLOCK: (phrases.NO_CLOCK, phrases.CHECK_CLOCK),
    AlarmCode.DISK: (phrases.NO_DISK, phrases.REPLACE_CARD),
}


def node_conditions(snapshot: Snapshot) -> Iterator[Condition]:
    yield from _silences(snapshot)
    yield from _wrong_sizes(snapshot)
    yield from _wrong_controls(snapshot)
    for node in snapshot.nodes_in_use:
        alarms = sorted(snapshot.node_alarms(node), key=lambda alarm: (alarm.code, alarm.device or ""))
        # One dead relay board or bus fails all of a node's devices, so the first failure explains the rest.
        stuck = [(Kind.NOT_OBEYING, one.device) for one in alarms if one.code == AlarmCode.NOT_OBEYING and one.device]
        yield from (_reported(snapshot, node, alarm, tuple(stuck[:1])) for alarm in alarms)


def _silences(snapshot: Snapshot) -> Iterator[Condition]:
    nodes = snapshot.nodes_in_use
    if not (silent := [node for node in nodes if node in snapshot.silent]):
        return
    is_power_off = not snapshot.supply(snapshot.now_s - _BOOT_S, snapshot.now_s).may_supply.all()
    if len(silent) > 1 and 2 * len(silent) > len(nodes):
        title = phrases.ALL_SILENT if silent == nodes else phrases.MOST_SILENT
        advice, severity = (phrases.AWAIT_POWER, _WARNING) if is_power_off else (phrases.ASK_ON_SITE, _CRITICAL)
        counted = title(count=len(silent), total=len(nodes))
        yield Condition(Kind.NO_CONTACT, "", counted, (advice(),), severity, delay_s=_SILENCE_DELAY_S)
    # Nodes that one cut silences are missed one by one, over the time between their reports.
    delay_s = _SILENCE_DELAY_S + max(map(snapshot.report_every_s, nodes))
    for node in (one for one in snapshot.context.site.nodes if one.id in silent):
        heard_s, title, advice = snapshot.heard_s.get(node.id), phrases.SILENT, phrases.CHECK_NODE
        if node.is_revoked:
            title, advice = phrases.REVOKED, phrases.REPLACE_NODE
        elif heard_s is None:
            title = phrases.NEVER_HEARD
        elif snapshot.now_s - heard_s < snapshot.context.settings.lost_after_s:
            title = phrases.UNCONFIRMED
        has_level = any(device in snapshot.projections for device in node.devices)
        yield Condition(
            Kind.NODE_SILENT,
            node.id,
            title(node=node.id, heard_s=heard_s),
            (advice(), phrases.READ_BY_EYE()) if has_level else (advice(),),
            causes=((Kind.NO_CONTACT, ""),),
            delay_s=delay_s,
            is_recovering=is_power_off and {*node.devices} <= {*snapshot.scheme.all_pump_ids},
        )


def _reported(snapshot: Snapshot, node: str, alarm: NodeAlarm, causes: tuple[Key, ...]) -> Condition:
    device, silence = alarm.device, ((Kind.NODE_SILENT, node),)
    said = (phrases.NODE_SAYS(detail=detail),) if (detail := detail_of(alarm)) else ()
    if not device or alarm.code not in _DEVICE_FAULTS:
        title, advice = _NODE_FAULTS.get(alarm.code, (phrases.UNKNOWN_FAULT, phrases.READ_NODE_LOG))
        named = title(node=node, fault=printable(alarm.code))
        return Condition(Kind.NODE_FAULT, node, named, (advice(), *said), causes=silence, delay_s=_BOOT_S)
    kind, severity, title, advice = _DEVICE_FAULTS[alarm.code]
    if kind == Kind.NOT_OBEYING and device in snapshot.scheme.all_pump_ids:
        severity, title, advice = _CRITICAL, phrases.PUMP_NOT_OBEYING, phrases.CHECK_STARTER
    elif kind == Kind.OVERFLOW:
        causes = (Kind.NOT_OBEYING, device), (Kind.VALVE_OPEN, device), (Kind.PASSING_VALVE, device)
        causes += ((Kind.MISSED_TURN, device),)
    elif alarm.code == AlarmCode.DRY_SUMP:
        causes += sump_causes(snapshot, device)
    delay_s = LEVEL_DELAY_S if kind == Kind.SENSOR_FAULT else 0
    return Condition(kind, device, title(device=device), (advice(), *said), severity, silence + causes, delay_s)


def _wrong_sizes(snapshot: Snapshot) -> Iterator[Condition]:
    for tank in snapshot.scheme.storages:
        full_m3, node = reported_full_m3(snapshot.context, tank), snapshot.node_of.get(tank.id, "")
        if full_m3 is not None and not is_plausible(snapshot.scheme, tank, full_m3):
            title = phrases.WRONG_SIZE(node=node, tank=tank.id, full_m3=full_m3, capacity_m3=tank.capacity_m3)
            causes = ((Kind.NODE_SILENT, node),)
            yield Condition(Kind.NODE_FAULT, node, title, (phrases.CORRECT_SIZE(),), causes=causes, delay_s=_BOOT_S)


def _wrong_controls(snapshot: Snapshot) -> Iterator[Condition]:
    """As when a valve is motorised, or goes back to being turned by hand, and only one of the two files is changed."""
    worked, every = snapshot.scheme.worked_by(Control.NODE), snapshot.scheme.worked_by(*Control)
    for node, known in snapshot.context.state.nodes.items():
        for device, info in ((known.status and known.status.devices) or {}).items():
            has_output = info.kind in ("valve", "pump")
            if device in every and snapshot.node_of.get(device) == node and has_output != (device in worked):
                title = (phrases.WORKS_UNASKED if has_output else phrases.ONLY_MEASURES)(node=node, device=device)
                causes = ((Kind.NODE_SILENT, node),)
                yield Condition(
                    Kind.NODE_FAULT, node, title, (phrases.CORRECT_CONTROL(),), causes=causes, delay_s=_BOOT_S
                )
