"""Updates a scheme's state from its nodes' statuses, acknowledgements, requests and silences."""

from collections.abc import Mapping

from agent.protocol.schedule import Band, band_at
from agent.protocol.uplink import Ack, AlarmCode, Cause, Event, Refusal, Status, Subject, Why
from planner.estimation.diagnosis import SOURCE
from planner.scheme.model import DAY_S, DeviceKind
from planner.sensors.checks import SenderState
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import NEVER
from planner.service.control.outages import OUTAGES, follow_outages, has_stand_in
from planner.service.control.reservoir_guard import stop_pumps
from planner.service.control.state import Fault, NodeState, RadioState, Stage, Trigger
from userfiles.phrase import Phrase

_OLDEST_REQUEST_S = 1800
_LONGEST_WARNING_S = 3600
_HIGHEST_REVISION = 2**52  # above it there may be no room for another
_LONGEST_FAULT_S = 8 * 3600
_TEMPORARY_REFUSALS = (Refusal.TRY_AGAIN, Refusal.EXPIRED, Refusal.DISK)


def sync_with_site(context: SchemeContext) -> None:
    """Adds the state of new nodes, and drops that of nodes and devices which the scheme no longer has."""
    state = context.state
    state.nodes = {node.id: state.nodes.get(node.id) or NodeState(context.now_s) for node in context.site.nodes}
    state.senders = {
        one.id: state.senders.get(one.id) or SenderState(context.now_s) for one in context.site.scheme.senders
    }
    state.radios = {
        one.device: state.radios.get(one.device) or RadioState() for one in context.site.scheme.radio_valves
    }
    state.rollout.timelines = {node: state.rollout.timelines_of(node) for node in state.nodes}
    devices, tasked = context.site.scheme.devices, context.site.tasked
    turned = {*tasked, *context.site.hand_outlets}
    state.tasks = [task for task in state.tasks if task.device in turned]
    state.positions = {device: position for device, position in state.positions.items() if device in turned}
    state.reckoned = {tank: one for tank, one in state.reckoned.items() if tank in (*tasked, *context.site.floats)}
    switched = {*devices, *context.site.outlet_nodes} - {*context.site.floats}
    state.overrides = [one for one in state.overrides if one.device in switched]
    state.out_of_service = [tank for tank in state.out_of_service if tank in devices]
    state.faults = {device: fault for device, fault in state.faults.items() if device in devices}
    state.suspects = {valve: until_s for valve, until_s in state.suspects.items() if until_s > context.now_s}
    state.diagnoses = [one for one in state.diagnoses if one.device in devices or one.device == SOURCE]
    state.announcements = [one for one in state.announcements if one.tank is None or one.tank in devices]


def handle_message(context: SchemeContext, node_id: str, message: Status | Ack | Event) -> None:
    node = context.state.nodes.get(node_id)
    if node is None:
        return
    if isinstance(message, Event):
        handle_request(context, message)
    elif message.stream in node.old_streams:
        return
    elif isinstance(message, Status):
        _handle_status(context, node_id, node, message)
    elif message.subject == Subject.TIMELINE:
        _handle_revision(context, node_id, max(message.held, node.revision))
    elif message.subject == Subject.KEYS and node.status:
        node.status = node.status.model_copy(update={"keys_revision": message.held})
    elif message.subject == Subject.COMMAND and message.refusal not in _TEMPORARY_REFUSALS:
        _handle_command_ack(context, node, message)


def detect_lost_nodes(context: SchemeContext, heard_s: Mapping[str, int], listening_since_s: int) -> None:
    """A node is lost when it is silent, or leaves a timeline unanswered, for too long while the service listens."""
    settings = context.settings
    for enrolled in context.site.nodes:
        node = context.state.nodes[enrolled.id]
        if enrolled.is_revoked:
            node.status = None  # it may have been stolen, so what it said is not trusted
        last_s = heard_s.get(enrolled.id, node.known_since_s)
        timeout_s = float(settings.lost_after_s)
        if node.is_online and node.status:
            timeout_s = max(timeout_s, 3 * min(node.status.report_every_s or 0, DAY_S))
        from_s = 0 if node.is_lost else listening_since_s
        deadline_s = max(last_s, from_s) + timeout_s
        if node.awaited_since_s is not None:
            deadline_s = min(deadline_s, max(node.awaited_since_s, from_s) + settings.ack_timeout_s)
        is_lost = enrolled.is_revoked or context.is_due(deadline_s)
        # A lost node may come back with only readings, which do not wake a scheme.
        context.wake_at(context.now_s + settings.lost_after_s if is_lost else deadline_s)
        if is_lost != node.is_lost:
            node.is_lost = is_lost
            kind, words = ("lost", phrases.NODE_UNREACHABLE) if is_lost else ("back", phrases.NODE_BACK)
            context.log(kind, words(node=enrolled.id), node=enrolled.id)


def detect_failures(context: SchemeContext) -> None:
    """A device counts as failed for as long as its node reports that it does not obey."""
    was_out = set(context.state.outages)
    follow_outages(context)
    for pump in [pump for pump, fault in context.state.faults.items() if fault.is_outage]:
        # Pumps that are all out have lost their supply, and each must be in the plan when it returns.
        is_back = pump in was_out and pump not in context.state.outages
        if is_back or not has_stand_in(context, pump):
            context.state.faults[pump].is_outage = False
            _end_fault(context, pump, is_sure=True)
    for node_id, node in context.state.nodes.items():
        for alarm in (node.status and not node.is_lost and node.status.alarms) or ():
            if alarm.code == AlarmCode.NOT_OBEYING and alarm.device in context.layout.devices[node_id]:
                record_fault(context, str(alarm.device), None)
                context.wake_at(context.state.faults[str(alarm.device)].until_s)


def _handle_status(context: SchemeContext, node_id: str, node: NodeState, status: Status) -> None:
    last = node.status
    is_same_run = last is not None and last.stream == status.stream
    if not status.is_online:
        node.is_online = node.is_online and not is_same_run
        return
    if last and is_same_run and (status.count or 0) < (last.count or 0):
        return
    if last and not is_same_run:
        node.old_streams = [*node.old_streams[-3:], last.stream]
    node.status, node.is_online, node.resend_s = status, True, 0
    if status.is_clock_trusted is not False:
        node.clock_untrusted_since_s = None
    elif node.clock_untrusted_since_s is None:
        node.clock_untrusted_since_s = context.now_s
    # Within one run a node never goes back, so a lower number is a status that an acknowledgement overtook.
    _handle_revision(context, node_id, max(status.revision or 0, node.revision if is_same_run else 0))


def _handle_revision(context: SchemeContext, node_id: str, revision: int) -> None:
    node, timelines = context.state.nodes[node_id], context.state.rollout.timelines_of(node_id)
    node.revision = revision if revision < _HIGHEST_REVISION else 0
    timelines.acknowledge(revision, context.now_s)
    if revision == timelines.latest.revision:
        node.awaited_since_s = None


def _handle_command_ack(context: SchemeContext, node: NodeState, ack: Ack) -> None:
    if all(command.id != ack.number for command in node.commands):
        return
    node.commands = [command for command in node.commands if command.id != ack.number]
    for override in list(context.state.overrides):
        if override.device in context.site.tasked or context.state.nodes[context.node_of(override.device)] is not node:
            continue
        device = override.device
        if ack.number == override.cancel_id:
            context.state.overrides.remove(override)
            context.log("confirmed", phrases.CANCEL_CONFIRMED(device=device), device=device)
        elif ack.number == override.command_id and ack.refusal:
            context.state.overrides.remove(override)
            context.log("refused", phrases.OVERRIDE_REFUSED(device=device), device=device)
        elif ack.number == override.command_id:
            override.stage = Stage.CONFIRMED
            context.log("confirmed", phrases.OVERRIDE_CONFIRMED(device=device), device=device)


def handle_request(context: SchemeContext, event: Event) -> None:
    state, device = context.state, str(event.device)
    is_old = event.at_s < context.now_s - _OLDEST_REQUEST_S and not event.is_time_guessed
    if is_old or device in context.site.outlet_nodes:  # no plan can make up for an outlet
        return
    kind = context.site.scheme.devices.get(device)
    is_valveless, is_balancing = kind == DeviceKind.RESERVOIR, kind == DeviceKind.BALANCING_RESERVOIR
    unworked = {*context.site.tasked, *context.site.floats}  # their levels are judged from the readings
    if is_valveless and event.code in (Cause.FULL, Cause.EMPTY):
        stop_pumps(context, device, is_full=event.code == Cause.FULL)
    elif is_balancing and event.code == Cause.EMPTY:
        stop_pumps(context, device, is_full=False)
        # It may drain by gravity, with no pump whose override would make the replan.
        wait_s = context.gap_left_s() if _is_planned_empty(context, device) else 0
        context.request_replan(Trigger.DEVICE, phrases.NEARLY_EMPTY(reservoir=device), after_s=wait_s)
    elif event.code in (Cause.LEVEL_LOW, Cause.LEVEL_HIGH) and state.survey_hold is None:
        is_low = event.code == Cause.LEVEL_LOW
        # No valve shuts by itself to keep a reservoir from running dry, or one with no valve from overflowing.
        wait_s = context.settings.debounce_s if is_valveless or (is_balancing and is_low) else context.gap_left_s()
        words = phrases.BELOW_BAND if is_low else phrases.ABOVE_BAND
        context.request_replan(Trigger.LEVEL, words(tank=device), after_s=wait_s)
    elif event.code in (Cause.NEARLY_FULL, Cause.FULL) and device in context.layout.margin_s.keys() - unworked:
        # Its valve will shut itself. That makes a replan only if the rollout finds a pump left with no path.
        warned_s = (event.until_s or 0) - context.now_s if event.code == Cause.NEARLY_FULL else 0
        from_s = context.now_s + min(max(warned_s, 0), _LONGEST_WARNING_S)
        on_times = state.rollout.latest_on_times(context.layout).get(device, NEVER)
        if intervals := on_times.within(from_s, from_s + DAY_S):
            state.full[device] = (from_s, intervals[0][1])
    elif event.code == Cause.GUARD and event.why in (*OUTAGES, Why.SAFE_STATE) and device in context.layout.pumps:
        if has_stand_in(context, device):
            record_fault(context, device, None)
            state.faults[device].is_outage = event.why in OUTAGES
    elif event.code == Cause.RESUMED and device in state.faults and state.faults[device].is_outage:
        return  # it is only trying again; its alarm tells when it is back
    elif event.code == Cause.GUARD:
        record_fault(context, device, event.until_s)
    elif event.code == Cause.RESUMED:
        _end_fault(context, device, is_sure=event.why != AlarmCode.NOT_OBEYING)


def _is_planned_empty(context: SchemeContext, reservoir: str) -> bool:
    """Whether the plan in force already allows for it. Its node repeats the request for as long as it stays empty."""
    limits_m3 = band_at(context.state.bands.get(reservoir, Band()), context.now_s)
    return limits_m3 is not None and limits_m3[0] < 0


def _end_fault(context: SchemeContext, device: str, *, is_sure: bool) -> None:
    """A fault that no plan has taken up yet is just forgotten. A later one ends only if the node `is_sure`.

    Once plans leave a device as it stands, it agrees with its timeline even if it is still stuck.
    """
    state, failed = context.state, phrases.DEVICE_FAILED(device=device)
    waiting = [request.reason.phrase for request in state.replan_requests if request.reason.trigger == Trigger.DEVICE]
    # A request stored by release 0.1.0 has no code to tell its device by. It may be this one's, and it stays.
    if any(phrase == failed or not phrase.code for phrase in waiting):
        state.replan_requests = [request for request in state.replan_requests if request.reason.phrase != failed]
        state.faults.pop(device, None)
    elif is_sure and (fault := state.faults.get(device)) and fault.until_s > context.now_s + context.settings.lead_s:
        fault.until_s = context.now_s
        context.request_replan(Trigger.DEVICE, phrases.DEVICE_RECOVERED(device=device))


def record_fault(context: SchemeContext, device: str, until_s: int | None, why: Phrase | None = None) -> None:
    last = context.state.faults.get(device)
    if last and context.now_s < last.until_s:
        return
    length_s = min(2 * last.length_s, _LONGEST_FAULT_S) if last else context.settings.retry_device_s
    until_s = min(until_s or context.now_s + length_s, context.now_s + DAY_S)
    context.state.faults[device] = Fault(until_s, length_s)
    context.request_replan(Trigger.DEVICE, why or phrases.DEVICE_FAILED(device=device))
