"""What a LoRaWAN valve and its server say, and how long a pump may then count on the valve.

An opening is believed when the valve has acknowledged that very command, and says that it is open in an uplink that
is no older than the acknowledgement. The two may come in either order, through different services.
"""

from dataclasses import replace

from planner.enrolment.nodes import TRAVEL_S
from planner.sensors.checks import date_of, position
from planner.sensors.messages import Delivery, Uplink
from planner.sensors.model import RadioValve
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.state import RadioCommand, RadioReport, RadioState, Trigger
from planner.service.control.turns import report_position

ANSWER_S = 150
"""For a valve that hears a command to act on it and say so."""
UNHEARD_TRIES = 2  # more would spend the day's downlinks on a link that is down
MANY_FAILURES = 3
_SAME_FRAME_S = 0.9  # a server dates an uplink and the acknowledgement in it apart; the uplink before is over 1 s older
_REORDERED_S = 10
_TIMER_ERROR, _LATENCY_S = 0.005, 15


def hear_valve(context: SchemeContext, valve: RadioValve, said: Uplink | Delivery, arrived_s: float) -> None:
    """It takes note. `follow_radio_reports` draws the conclusions, once all that has come is known."""
    radio, sender = context.state.radios[valve.device], context.state.senders[valve.id]
    if isinstance(said, Delivery):
        _hear_delivery(radio, said, arrived_s)
    elif (sent_s := date_of(valve, sender, said, arrived_s)) is not None:
        if radio.unheard_tries >= UNHEARD_TRIES and valve.device in context.state.faults:
            del context.state.faults[valve.device]
            context.request_replan(Trigger.DEVICE, phrases.DEVICE_RECOVERED(device=valve.device))
        radio.unheard_tries = 0
        if (is_open := position(valve.profile, said)) is not None:
            radio.report, sender.valued_s = RadioReport(is_open, sent_s, said.mark.stamp_s or arrived_s), sent_s


def follow_radio_reports(context: SchemeContext) -> None:
    for valve in context.site.scheme.radio_valves:
        radio = context.state.radios[valve.device]
        moved_s = _follow_command(context, valve, radio, radio.command) if radio.command else None
        report, command = radio.report, radio.command
        # Told before a pump may count on it, an opening would have the valve that it relieves shut too soon.
        is_awaited = command is not None and command.open_s > 0 and not command.is_given_up
        if report and not report.is_told and not (report.is_open and is_awaited):
            _tell(context, valve, radio, report, moved_s)
        stood = context.state.positions.get(valve.device)
        if stood and stood.is_on and stood.until_s is None and (radio.sure_until_s or 0) > stood.reported_s:
            count_until(context, valve, radio.sure_until_s or 0)  # a person has said that it is open
        if stood and stood.is_on and not is_awaited and (shut_s := radio.shut_by_s or 0) > stood.reported_s:
            context.wake_at(unheard_s := shut_s + _report_within_s(valve))
            if context.is_due(unheard_s):  # its timer has ended, and the uplinks that said so were lost
                _tell(context, valve, radio, RadioReport(False, shut_s, 0), None)


def count_until(context: SchemeContext, valve: RadioValve, until_s: int) -> None:
    context.state.radios[valve.device].sure_until_s = until_s
    if (stood := context.state.positions.get(valve.device)) and stood.is_on:
        context.state.positions[valve.device] = replace(stood, until_s=until_s)


def margin_s(context: SchemeContext, open_s: int) -> int:
    """How much sooner than it should an opening of this length may end, by a pump's clock."""
    return round(_TIMER_ERROR * open_s) + _LATENCY_S + 2 * context.settings.clock_error_s


def _hear_delivery(radio: RadioState, delivery: Delivery, arrived_s: float) -> None:
    command, stamp_s = radio.command, delivery.stamp_s or arrived_s
    if command is None or command.id not in delivery.ids:
        return
    at_s = max(int(min(stamp_s, arrived_s)), command.sent_s)
    if delivery.is_acknowledged:
        command.acknowledged_s, command.acknowledged_stamp_s = command.acknowledged_s or at_s, stamp_s
    elif command.taken_stamp_s is None:
        command.taken_s, command.taken_stamp_s = at_s, stamp_s
    elif stamp_s > command.taken_stamp_s:  # the server has sent it again
        command.taken_stamp_s = stamp_s
        radio.sent_s = sorted([*radio.sent_s, at_s])


def _follow_command(context: SchemeContext, valve: RadioValve, radio: RadioState, command: RadioCommand) -> int | None:
    """Gives the time at which it moved the valve, once that is believed."""
    report, stamp_s = radio.report, command.acknowledged_stamp_s
    is_obeyed = report is not None and report.is_open == (command.open_s > 0) and report.sent_s >= command.sent_s
    if report and is_obeyed and (not command.open_s or (stamp_s and report.stamp_s >= stamp_s - _SAME_FRAME_S)):
        earliest_s = min(command.taken_s or command.sent_s, report.sent_s)
        latest_s = command.taken_s or command.acknowledged_s or report.sent_s
        context.wake_at(latest_s + TRAVEL_S)
        if command.open_s and not context.is_due(latest_s + TRAVEL_S):
            return None
        # A shutting that may still be in the server's queue is left to expire, ahead of any later opening.
        radio.command, radio.failures, radio.spent_until_s, report.is_told = None, 0, 0, False
        if command.open_s:
            radio.sure_until_s = earliest_s + command.open_s - margin_s(context, command.open_s)
            radio.shut_by_s = latest_s + command.open_s
        return earliest_s if command.taken_s else None
    if not command.is_given_up:
        context.wake_at(end_s := _awaited_until_s(valve, command, report))
        command.is_given_up = context.is_due(end_s)
        radio.failures += command.is_given_up
    return None


def _awaited_until_s(valve: RadioValve, command: RadioCommand, report: RadioReport | None) -> int:
    heard_s = command.acknowledged_s or command.taken_s
    if heard_s is None:
        return command.expires_s
    if report and report.sent_s >= heard_s + 2 * TRAVEL_S:
        return report.sent_s + _REORDERED_S
    return heard_s + (ANSWER_S if valve.is_class_c and command.acknowledged_s is None else _report_within_s(valve))


def _report_within_s(valve: RadioValve) -> int:
    return valve.every_s * 5 // 4 + ANSWER_S


def _tell(
    context: SchemeContext, valve: RadioValve, radio: RadioState, report: RadioReport, moved_s: int | None
) -> None:
    """A turn is dated by its command or its timer where that is known, as an uplink may come long after."""
    stood, report.is_told = context.state.positions.get(valve.device), True
    at_s = report.sent_s
    if stood and stood.is_on != report.is_open:
        moved_s = moved_s or (None if report.is_open else radio.shut_by_s)
        at_s = min(at_s, max(moved_s or at_s, stood.reported_s + 1))
    if not report.is_open:
        radio.sure_until_s = None
        radio.shut_by_s = radio.shut_by_s if radio.command and radio.command.open_s else None
    # One that is open with no command of ours behind it may shut at any moment.
    report_position(context, valve.device, report.is_open, at_s, radio.sure_until_s or at_s)
