"""What the service makes of its nodes' statuses, acknowledgements, requests and silences."""

from collections.abc import Mapping

from agent.protocol.uplink import Ack, AlarmCode, Cause, Event, Refusal, Status, Subject
from planner.scheme.model import DAY_S
from planner.service.control.context import LogEvent, SchemeContext
from planner.service.control.intervals import NEVER
from planner.service.control.reservoir_guard import guard
from planner.service.control.state import Fault, NodeState, Stage, Trigger

_OLDEST_REQUEST_S = 1800
_LONGEST_WARNING_S = 3600
_HIGHEST_REVISION = 2**52  # above it there may be no room for another
_FAILED = "{} has failed, or is held by a guard"
_LONGEST_FAULT_S = 8 * 3600
_LEVEL_WORDS: dict[str | None, str] = {Cause.LEVEL_LOW: "below", Cause.LEVEL_HIGH: "above"}


def meet_nodes(context: SchemeContext) -> None:
    """Follows the scheme's list of nodes."""
    state = context.state
    state.nodes = {node.id: state.nodes.get(node.id) or NodeState(context.now_s) for node in context.site.nodes}
    state.rollout.holdings = {node: state.rollout.holding(node) for node in state.nodes}
    devices = {device for node in context.site.nodes for device in node.devices}
    state.overrides = [override for override in state.overrides if override.device in devices]
    state.out_of_service = [tank for tank in state.out_of_service if tank in devices]
    state.faults = {device: fault for device, fault in state.faults.items() if device in devices}
    state.notices = [notice for notice in state.notices if notice.tank is None or notice.tank in devices]


def hear(context: SchemeContext, node_id: str, news: Status | Ack | Event) -> None:
    node = context.state.nodes.get(node_id)
    if node is None:
        return
    if isinstance(news, Event):
        _hear_request(context, news)
    elif news.stream in node.old_streams:
        return
    elif isinstance(news, Status):
        _hear_status(context, node_id, node, news)
    elif news.subject == Subject.TIMELINE:
        _hear_revision(context, node_id, max(news.held, node.revision))
    elif news.subject == Subject.KEYS and node.status:
        node.status = node.status.model_copy(update={"keys_revision": news.held})
    elif news.subject == Subject.COMMAND and news.refusal not in (Refusal.TRY_AGAIN, Refusal.EXPIRED, Refusal.DISK):
        _hear_command_answer(context, node, news)


def notice_silence(context: SchemeContext, heard_s: Mapping[str, int], listening_since_s: int) -> None:
    """A node is lost when it is silent, or leaves a timeline unanswered, for too long while the service listens."""
    tuning = context.tuning
    for listed in context.site.nodes:
        node = context.state.nodes[listed.id]
        if listed.is_revoked:
            node.status = None  # whoever took it could have said anything
        last_s = heard_s.get(listed.id, node.known_since_s)
        patience_s = float(tuning.lost_after_s)
        if node.is_online and node.status:
            patience_s = max(patience_s, 3 * min(node.status.report_every_s or 0, DAY_S))
        from_s = 0 if node.is_lost else listening_since_s
        deadline_s = max(last_s, from_s) + patience_s
        if node.awaited_since_s is not None:
            deadline_s = min(deadline_s, max(node.awaited_since_s, from_s) + tuning.ack_timeout_s)
        is_lost = listed.is_revoked or context.has_come(deadline_s)
        if is_lost:
            context.has_come(context.now_s + tuning.lost_after_s)  # readings alone do not wake a scheme
        if is_lost != node.is_lost:
            node.is_lost = is_lost
            kind, words = ("lost", "cannot be reached, and keeps what it holds") if is_lost else ("back", "is back")
            context.notes.append(LogEvent(kind, f"Node {listed.id} {words}", node=listed.id))


def notice_failures(context: SchemeContext) -> None:
    """An alarm that stands keeps its device planned around."""
    for node_id, node in context.state.nodes.items():
        for alarm in (node.status and not node.is_lost and node.status.alarms) or ():
            if alarm.code == AlarmCode.NOT_OBEYING and alarm.device in context.layout.devices[node_id]:
                _fail(context, str(alarm.device), None)
                context.has_come(context.state.faults[str(alarm.device)].until_s)


def _hear_status(context: SchemeContext, node_id: str, node: NodeState, status: Status) -> None:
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
        node.adrift_since_s = None
    elif node.adrift_since_s is None:
        node.adrift_since_s = context.now_s
    # Within one run a node never goes back, so a lower number is a status that an acknowledgement overtook.
    _hear_revision(context, node_id, max(status.revision or 0, node.revision if is_same_run else 0))


def _hear_revision(context: SchemeContext, node_id: str, revision: int) -> None:
    node, holding = context.state.nodes[node_id], context.state.rollout.holding(node_id)
    node.revision = revision if revision < _HIGHEST_REVISION else 0
    holding.acknowledge(revision, context.now_s)
    if revision == holding.latest.revision:
        node.awaited_since_s = None


def _hear_command_answer(context: SchemeContext, node: NodeState, ack: Ack) -> None:
    if all(command.id != ack.number for command in node.commands):
        return
    node.commands = [command for command in node.commands if command.id != ack.number]
    for override in list(context.state.overrides):
        if context.state.nodes[context.node_of(override.device)] is not node:
            continue
        device = override.device
        if ack.number == override.cancel_id:
            context.state.overrides.remove(override)
            context.notes.append(LogEvent("confirmed", f"{device} is back on its timeline", device=device))
        elif ack.number == override.command_id and ack.refusal:
            context.state.overrides.remove(override)
            context.notes.append(LogEvent("refused", f"The node refused the override of {device}", device=device))
        elif ack.number == override.command_id:
            override.stage = Stage.CONFIRMED
            context.notes.append(LogEvent("confirmed", f"The node confirmed the override of {device}", device=device))


def _hear_request(context: SchemeContext, event: Event) -> None:
    state, device = context.state, str(event.device)
    if event.at_s < context.now_s - _OLDEST_REQUEST_S and not event.is_time_guessed:
        return
    is_reservoir = device in context.site.scheme.upstream.reservoir_ids
    if is_reservoir and event.code in (Cause.FULL, Cause.EMPTY):
        guard(context, device, is_full=event.code == Cause.FULL)
    elif event.code in _LEVEL_WORDS and state.drive is None:
        gap_s = 0 if is_reservoir else context.tuning.replan_gap_s  # no valve shuts to save a reservoir
        wait_s = max(context.tuning.debounce_s, state.planned_s + gap_s - context.now_s)
        context.wish(Trigger.LEVEL, f"{device} is {_LEVEL_WORDS[event.code]} its planned band", after_s=wait_s)
    elif event.code in (Cause.NEARLY_FULL, Cause.FULL):
        # That is harmless while another valve is open, so only a pump left with no path makes a replan.
        warned_s = (event.until_s or 0) - context.now_s if event.code == Cause.NEARLY_FULL else 0
        from_s = context.now_s + min(max(warned_s, 0), _LONGEST_WARNING_S)
        track = state.rollout.latest_tracks(context.layout).get(device, NEVER)
        if spells := track.within(from_s, from_s + DAY_S):
            state.full[device] = (from_s, spells[0][1])
    elif event.code == Cause.GUARD:
        _fail(context, device, event.until_s)
    elif event.code == Cause.RESUMED:
        _resume(context, device, is_sure=event.detail != AlarmCode.NOT_OBEYING)


def _resume(context: SchemeContext, device: str, *, is_sure: bool) -> None:
    """Once a device is planned around, it agrees with its timeline even if it is still stuck."""
    state = context.state
    others = [wish for wish in state.wishes if wish.reason.message != _FAILED.format(device)]
    if len(others) < len(state.wishes):
        state.wishes = others
        state.faults.pop(device, None)
    elif is_sure and (fault := state.faults.get(device)) and fault.until_s > context.now_s + context.tuning.lead_s:
        fault.until_s = context.now_s
        context.wish(Trigger.DEVICE, f"{device} works again")


def _fail(context: SchemeContext, device: str, until_s: int | None) -> None:
    last = context.state.faults.get(device)
    if last and context.now_s < last.until_s:
        return
    length_s = min(2 * last.length_s, _LONGEST_FAULT_S) if last else context.tuning.retry_device_s
    until_s = min(until_s or context.now_s + length_s, context.now_s + DAY_S)
    context.state.faults[device] = Fault(until_s, length_s)
    context.wish(Trigger.DEVICE, _FAILED.format(device))
