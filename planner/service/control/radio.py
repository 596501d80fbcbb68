"""Carries out the tasks of LoRaWAN valves, within each one's downlinks for a day.

A valve is only ever opened for a time, which ends just after its next shutting is due. So one downlink does for both
turns, and a valve that loses its link shuts by itself. What the valve says in return is in radio_reports.py.
"""

import math
import uuid

from planner.scheme.model import DAY_S
from planner.sensors.messages import downlink, withdrawal
from planner.sensors.model import RadioValve
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import NEVER, IntervalSet, any_of
from planner.service.control.node_events import record_fault
from planner.service.control.positions import NOTICE_S, believed_on, pending_tasks
from planner.service.control.radio_reports import ANSWER_S, MANY_FAILURES, UNHEARD_TRIES, count_until, margin_s
from planner.service.control.state import RadioCommand, RadioState, Task, TaskStage
from planner.service.control.turns import fail_turn

_OVERLAP_S = 60
_WORTH_S = 900  # a timer that is wrong by less than this is not worth a downlink, unless a pump needs it
_LONGEST_S = 12 * 3600
_LONGEST_BRIDGE_S = 6 * 3600
_FIRST_REST_S, _LONGEST_REST_S = 1800, 8 * 3600


def send_radio_commands(context: SchemeContext) -> None:
    for valve in context.site.scheme.radio_valves:
        radio = context.state.radios[valve.device]
        radio.sent_s = [sent_s for sent_s in radio.sent_s if sent_s > context.now_s - DAY_S]
        if radio.command and not radio.command.is_given_up:
            continue
        context.wake_at(rest_until_s := _rest_until_s(context, valve, radio))
        is_resting = not context.is_due(rest_until_s)
        if radio.unheard_tries < UNHEARD_TRIES and not is_resting:
            _carry_out(context, valve, radio)
        elif (tasks := pending_tasks(context, valve.device)) and tasks[0].is_on and tasks[0].stage == TaskStage.READY:
            record_fault(context, valve.device, rest_until_s if is_resting else None)
            fail_turn(context, tasks[0])  # plans go round it until it is heard, or is tried again
        if radio.command and radio.command.is_given_up and not radio.command.is_withdrawn:
            radio.command.is_withdrawn = True
            context.packets += filter(None, [withdrawal(valve.topic)])


def _rest_until_s(context: SchemeContext, valve: RadioValve, radio: RadioState) -> int:
    """Commands that keep failing are tried ever more seldom, or an hour's trouble would use up a day's downlinks."""
    is_needed = radio.sure_until_s and any(believed_on(context, pump) for pump in _hand_pumps(context, valve))
    if radio.command is None or radio.failures < MANY_FAILURES or is_needed:
        return 0
    return radio.command.sent_s + min(_FIRST_REST_S << radio.failures - MANY_FAILURES, _LONGEST_REST_S)


def _next_downlink_s(valve: RadioValve, radio: RadioState) -> int:
    """When the last 24 hours will hold fewer downlinks than it may be sent."""
    return radio.sent_s[-valve.downlinks_a_day] + DAY_S if len(radio.sent_s) >= valve.downlinks_a_day else 0


def _carry_out(context: SchemeContext, valve: RadioValve, radio: RadioState) -> None:
    tasks = pending_tasks(context, valve.device)
    if tasks and tasks[0].is_on:
        send_s = tasks[0].due_s - _notice_s(valve)
        context.wake_at(send_s)
        if context.is_due(send_s):
            _open(context, valve, radio, tasks, _heard_s(context, valve))
    elif tasks and tasks[0].stage == TaskStage.READY:
        _shut(context, valve, radio, tasks)
    elif believed_on(context, valve.device) and _needs_renewal(context, valve, radio, tasks):
        _open(context, valve, radio, tasks, context.now_s)


def _open(context: SchemeContext, valve: RadioValve, radio: RadioState, tasks: list[Task], heard_s: int) -> None:
    now_s, free_s = context.now_s, _next_downlink_s(valve, radio)
    if not context.is_due(free_s):
        _do_without(context, valve, radio, tasks[0] if tasks and tasks[0].is_on else None, free_s)
        return
    later = tasks[1:] if tasks and tasks[0].is_on else tasks
    # Rather than leave a village without water, it stays open until the next opening, which could not be sent.
    while len(later) > 1 and not _can_afford(valve, [*radio.sent_s, now_s], later[1:2]):
        if later[1].due_s > now_s + _LONGEST_BRIDGE_S:
            break
        later = later[2:]
    end_s = _end_s(context, valve, later[0]) if later else now_s + _LONGEST_S
    # Heard at once, it must still not end an opening that a pump is counting on.
    length_s = max(end_s - heard_s, (radio.sure_until_s or 0) - now_s, _OVERLAP_S)
    length_s += margin_s(context, length_s) + _OVERLAP_S
    _send(context, valve, radio, min(length_s, DAY_S, valve.profile.longest_s))


def _shut(context: SchemeContext, valve: RadioValve, radio: RadioState, tasks: list[Task]) -> None:
    """It is sent only if the valve's own timer will not do, and never at the cost of a later opening."""
    if not believed_on(context, valve.device) or radio.report is None:
        return
    ends_by_s = radio.shut_by_s or 0
    is_timed = radio.report.sent_s <= ends_by_s + ANSWER_S
    if is_timed and ends_by_s <= _heard_s(context, valve) + _WORTH_S:
        return
    free_s = _next_downlink_s(valve, radio)
    if context.is_due(free_s) and (not is_timed or _can_afford(valve, [*radio.sent_s, context.now_s], tasks)):
        _send(context, valve, radio, 0)
        count_until(context, valve, context.now_s)  # it may be heard even if the task is withdrawn
    elif not is_timed or ends_by_s > tasks[0].due_s + context.settings.turn_patience_s:
        _do_without(context, valve, radio, tasks[0], ends_by_s if is_timed else free_s)


def _do_without(context: SchemeContext, valve: RadioValve, radio: RadioState, task: Task | None, until_s: int) -> None:
    """For want of a downlink. Plans take the valve as it stands until then."""
    if radio.spent_until_s < until_s:
        phrase = phrases.DOWNLINKS_SPENT(device=valve.device, count=valve.downlinks_a_day, until_s=until_s)
        context.log("refused", phrase, device=valve.device)
        radio.spent_until_s = until_s
    context.wake_at(until_s)
    if task:
        record_fault(context, valve.device, until_s)
        fail_turn(context, task)


def _send(context: SchemeContext, valve: RadioValve, radio: RadioState, open_s: int) -> None:
    """With 0 it shuts."""
    now_s = context.now_s
    expires_s = _heard_s(context, valve) + _wait_s(valve) // 4 + ANSWER_S
    command_id = str(uuid.uuid5(uuid.NAMESPACE_URL, f"{valve.topic} {now_s} {open_s}"))
    radio.command = RadioCommand(command_id, open_s, now_s, expires_s)
    radio.sent_s.append(now_s)
    radio.unheard_tries += 1
    if open_s:
        radio.shut_by_s = max(radio.shut_by_s or 0, expires_s + open_s)
    context.packets.append(downlink(valve.topic, command_id, *valve.profile.frame(open_s), expires_s))
    context.wake_at(expires_s)
    words = phrases.RADIO_OPEN if open_s else phrases.RADIO_SHUT
    context.log("sent", words(device=valve.device, open_s=open_s), device=valve.device)


def _needs_renewal(context: SchemeContext, valve: RadioValve, radio: RadioState, tasks: list[Task]) -> bool:
    """Whether it is wanted open for longer than is sure. That is left late, so that many replans cost one downlink."""
    until_s = max(radio.sure_until_s or 0, context.now_s)
    renew_s = until_s - min(_lead_s(valve), valve.profile.longest_s // 2)
    context.wake_at(renew_s)
    if not context.is_due(renew_s):
        return False
    planned = context.state.plan_on_times
    end_s = min([until_s + max(_lead_s(valve), _WORTH_S), *(task.due_s for task in tasks[:1])])
    wanted = planned.get(valve.device, NEVER) & IntervalSet.between(until_s, max(until_s, end_s))
    is_planned = bool(wanted) and (end_s >= until_s + _WORTH_S or _is_only_path(context, valve, wanted))
    is_held_up = not tasks or context.is_due(tasks[0].due_s)
    is_needed = is_held_up and any(believed_on(context, pump) for pump in _hand_pumps(context, valve))
    return is_planned or is_needed


def _is_only_path(context: SchemeContext, valve: RadioValve, during: IntervalSet) -> bool:
    """Whether the plan runs a pump through it alone at any time in that."""
    planned = context.state.plan_on_times
    return any(
        (planned.get(pump, NEVER) & during) - any_of(planned.get(other, NEVER) for other in path - {valve.device})
        for pump, path in context.layout.pumps.items()
        if valve.device in path
    )


def _end_s(context: SchemeContext, valve: RadioValve, shutting: Task) -> int:
    """Its shutting waits for the valves that take over and the pumps that are stopped by hand, which may be late."""
    patience_s, end_s = context.settings.turn_patience_s, shutting.due_s
    late_s = {one.device: _wait_s(one) - _notice_s(one) + ANSWER_S for one in context.site.scheme.radio_valves}
    for task in pending_tasks(context):
        is_awaited = task.device != valve.device and task.is_on != (task.device in context.layout.pumps)
        if is_awaited and task.due_s <= shutting.due_s and _hand_pumps(context, valve):
            # No timeline can stop such a pump, so there must be time left to renew the opening.
            end_s = max(end_s, max(task.due_s, context.now_s) + patience_s + _lead_s(valve))
        elif is_awaited and task.due_s <= shutting.due_s:
            end_s = max(end_s, task.due_s + late_s.get(task.device, patience_s))
    is_held_up = context.is_due(shutting.due_s) and _hand_pumps(context, valve)
    return context.now_s + patience_s + _lead_s(valve) if is_held_up else end_s


def _hand_pumps(context: SchemeContext, valve: RadioValve) -> list[str]:
    """Those to which it gives a path."""
    return [pump for pump, path in context.layout.pumps.items() if valve.device in path and pump in context.site.tasked]


def _can_afford(valve: RadioValve, sent_s: list[int], tasks: list[Task]) -> bool:
    """Whether, after these downlinks, there will be one for each of these openings when it is due."""
    openings_s = [task.due_s - _notice_s(valve) for task in tasks if task.is_on]
    return all(
        sum(time_s > at_s - DAY_S for time_s in sent_s) + earlier < valve.downlinks_a_day
        for earlier, at_s in enumerate(openings_s)
    )


def _wait_s(valve: RadioValve) -> int:
    """The longest that a downlink waits to be heard, unless an uplink is lost."""
    return 0 if valve.is_class_c else valve.every_s


def _notice_s(valve: RadioValve) -> int:
    """Opening is safe at any time. Sent this early, it is heard on time on average."""
    return max(NOTICE_S, _wait_s(valve) // 2)


def _lead_s(valve: RadioValve) -> int:
    """Time enough for a command to be heard and confirmed, or to be tried twice."""
    return 2 * (_wait_s(valve) + 2 * ANSWER_S)


def _heard_s(context: SchemeContext, valve: RadioValve) -> int:
    """When a command that is sent now should be heard."""
    last_s = context.state.senders[valve.id].dated_s
    if valve.is_class_c or not 0 < last_s <= context.now_s + 1:
        return context.now_s + _wait_s(valve)
    return math.ceil(last_s + (max(context.now_s - last_s, 0) // valve.every_s + 1) * valve.every_s)
