"""The decisions for one scheme: a function of its stored state, its nodes' new messages and the time, with no I/O.

Nodes switch their pumps and valves by themselves, each from a timeline that it holds. The decisions keep those
timelines safe and up to date. One pass, `decide`, does this in order:

1. Updates what is known of each node from its messages or its silence (node_events.py).
2. Cuts short any pumping that may now meet shut valves, and takes the next step of a plan's rollout if the nodes have
   acknowledged the last (rollout.py). Lost nodes, failed devices and overrides are allowed for (availability.py).
3. Releases the overrides and the tasks that have become safe (commands.py, tasks.py), and sends whatever a node has not
   acknowledged, and the commands of radio valves (radio.py).
4. Starts a planning job if a request for a replan is due. A scheme has one job at a time, which answers every request
   that was waiting. Its result comes back through `adopt_plan`, which begins the rollout.

The results are changes to the state, and the messages, events and jobs that collect in the `SchemeContext`. No timer
outlives a pass, so code that waits for a time must call `context.wake_at` in every pass until that time is due.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

from apscheduler.triggers.cron import CronTrigger

from agent.protocol.downlink import Downlink, KeySet, Timeline
from agent.protocol.schedule import Band
from agent.protocol.uplink import Ack, Event, Status
from planner.scheme.model import DAY_S
from planner.service import phrases
from planner.service.control.availability import deadlines_s, disruptions, uncertainty_of
from planner.service.control.commands import expire_commands, reissued, release_overrides
from planner.service.control.context import Job, SchemeContext
from planner.service.control.intervals import NEVER, IntervalSet, OnTimes
from planner.service.control.node_events import detect_failures, detect_lost_nodes, handle_message
from planner.service.control.outlets import outlet_schedules
from planner.service.control.radio import send_radio_commands
from planner.service.control.radio_reports import follow_radio_reports
from planner.service.control.rollout import Step, with_overlaps
from planner.service.control.state import NodeState, Planning, ReplanRequest, Trigger
from planner.service.control.tasks import follow_tasks, lay_out_tasks
from userfiles.phrase import Phrase

_RETRY_JOB_S = 900  # for a planning job that has failed, or has not answered
_LOST_RESEND_FACTOR = 10
_STEP_EVENTS = {
    Step.SWITCH: phrases.ROLLOUT_SWITCH,
    Step.NARROW: phrases.ROLLOUT_NARROW,
    Step.DONE: phrases.ROLLOUT_DONE,
}


def decide(
    context: SchemeContext,
    messages: Iterable[tuple[str, Status | Ack | Event]],
    heard_s: Mapping[str, int],
    listening_since_s: int,
    keys: KeySet | None,
) -> None:
    for node, message in messages:
        handle_message(context, node, message)
    detect_lost_nodes(context, heard_s, listening_since_s)
    follow_radio_reports(context)
    context.update_layout()
    detect_failures(context)
    for deadline_s in deadlines_s(context):
        context.wake_at(deadline_s)
    _drop_expired(context)
    _advance_rollout(context)
    release_overrides(context)
    if context.site.tasked or context.site.hand_outlets:
        follow_tasks(context)
        send_radio_commands(context)
    if context.site.tasked or context.site.floats:
        context.state.rollout.follow(context.layout, uncertainty_of(context), context.now_s)
    _send_unacknowledged(context, keys)
    if context.site.flows is None:
        context.state.replan_requests.clear()
    else:
        _request_daily_plan(context)
        _start_planning(context)
    context.is_decided = True


def adopt_plan(context: SchemeContext, on_times: OnTimes, bands: Mapping[str, Band], start_s: int) -> None:
    state = context.state
    state.planned_s, state.planning = context.now_s, None
    state.plan_on_times, state.bands = dict(on_times), dict(bands)
    # The new bands answer these; a node that is outside its new band will ask again.
    state.replan_requests = [request for request in state.replan_requests if request.reason.trigger != Trigger.LEVEL]
    state.full = {
        valve: on_times[valve].within(from_s, from_s + DAY_S)[0]
        for valve, (from_s, _) in state.full.items()
        if on_times.get(valve, NEVER).is_on(from_s)
    }
    if context.site.tasked:
        lay_out_tasks(context, start_s)
    begin_rollout(context)


def begin_rollout(context: SchemeContext) -> None:
    """Of the latest plan, which a survey's hold replaces for as long as that lasts."""
    state, layout, now_s, uncertainty = context.state, context.layout, context.now_s, uncertainty_of(context)
    target = {device: state.plan_on_times.get(device, NEVER) for device in context.site.scheme.devices}
    if hold := state.survey_hold:
        during = IntervalSet.between(now_s, hold.until_s)
        held = target.keys() - context.site.scheme.upstream.switched  # lift stations go on filling the reservoirs
        target |= {d: target[d].since(hold.until_s) | (during if d in hold.on else NEVER) for d in held}
        target = with_overlaps(target, layout, uncertainty, now_s)
    state.rollout.begin(target, layout, uncertainty, now_s)


def retry_later(context: SchemeContext, planning: Planning, why: Phrase) -> None:
    """After a planning job has failed. Meanwhile the nodes carry on with the timelines that they hold."""
    context.state.planning = None
    context.log("plan_failed", why)
    for reason in planning.reasons:
        context.request_replan(reason.trigger, reason.phrase, after_s=_RETRY_JOB_S)


def _drop_expired(context: SchemeContext) -> None:
    state, now_s = context.state, context.now_s
    expire_commands(context)
    state.full = {valve: (from_s, to_s) for valve, (from_s, to_s) in state.full.items() if to_s > now_s}
    state.faults = {device: fault for device, fault in state.faults.items() if fault.until_s + DAY_S > now_s}
    state.announcements = [announcement for announcement in state.announcements if announcement.end_s > now_s]
    if hold := state.survey_hold:
        context.wake_at(hold.until_s)
        if context.is_due(hold.until_s):
            state.survey_hold = None
            context.request_replan(Trigger.SURVEY, phrases.SURVEY_HOLD_ENDED())


def _advance_rollout(context: SchemeContext) -> None:
    rollout, layout, uncertainty = context.state.rollout, context.layout, uncertainty_of(context)
    # Pumping that only waits for a turn is no fault, and `follow` sees to it.
    known = {valve: times | rollout.target.get(valve, NEVER) for valve, times in uncertainty.known_open.items()}
    valves = sorted(uncertainty.may_shut)
    if valves and rollout.protect(layout, replace(uncertainty, known_open=known), context.now_s):
        context.log("protected", phrases.PUMPING_CUT(valves=valves))
        context.request_replan(Trigger.DEVICE, phrases.PATH_UNCERTAIN(valves=valves))
    step = rollout.step
    rollout.advance(layout, uncertainty, context.now_s)
    if rollout.step != step:
        context.log("rollout", _STEP_EVENTS[rollout.step](), code=rollout.step)


def _send_unacknowledged(context: SchemeContext, keys: KeySet | None) -> None:
    """At once when something is new, and then at intervals."""
    for enrolled in context.site.nodes:
        node = context.state.nodes[enrolled.id]
        _update_timeline(context, enrolled.id, node)
        unanswered: list[Downlink] = []
        if keys and node.status and (node.status.keys_revision or 0) < keys.revision:
            unanswered.append(keys)
        if node.timeline and node.revision < node.timeline.revision:
            unanswered.append(node.timeline)
            node.awaited_since_s = node.awaited_since_s or context.now_s
            context.wake_at(node.awaited_since_s + context.settings.ack_timeout_s)
        unanswered += [reissued(command, context.now_s) for command in node.commands]
        if unanswered and not enrolled.is_revoked:
            if context.is_due(node.resend_s):
                context.outgoing += [(enrolled.id, message) for message in unanswered]
                node.resend_s = context.now_s + context.settings.resend_s * (_LOST_RESEND_FACTOR if node.is_lost else 1)
            context.wake_at(node.resend_s)


def _update_timeline(context: SchemeContext, node_id: str, node: NodeState) -> None:
    """Makes the message for the latest timeline that the rollout has issued to this node."""
    timelines = context.state.rollout.timelines_of(node_id)
    if node.revision > timelines.latest.revision > 0:  # the database was restored from a backup
        timelines.issue(timelines.latest.on_times, context.now_s, above=node.revision)
    outlets = outlet_schedules(context, node_id) or None
    sent, is_planned = node.timeline, timelines.latest.revision > 0
    is_due = outlets != (sent and sent.outlets) and timelines.latest.revision == (sent.revision if sent else 0)
    # Before the first plan, a timeline would shut the node's inlets.
    if is_due and not node.is_lost and (is_planned or not context.layout.devices[node_id]):
        timelines.issue(timelines.latest.on_times, context.now_s)
    latest = timelines.latest
    if latest.revision == (node.timeline.revision if node.timeline else 0):
        return
    bands = {} if context.state.survey_hold else context.state.bands
    node.timeline = Timeline(
        revision=latest.revision,
        schedules={device: times.as_schedule() for device, times in latest.on_times.items()},
        bands={device: bands[device] for device in latest.on_times if device in bands},
        outlets=outlets,
        clock_error_s=context.settings.clock_error_s,
    )
    node.resend_s = 0


def _request_daily_plan(context: SchemeContext) -> None:
    """Once for each local date, so not twice when the clocks go back, and late if the service was down."""
    zone, at = context.site.scheme.timezone, context.settings.daily_at
    day = datetime.fromtimestamp(context.now_s, ZoneInfo(zone)).date()
    if not context.is_due(_daily_time_s(zone, at, day)):
        day -= timedelta(days=1)
    context.wake_at(_daily_time_s(zone, at, day + timedelta(days=1)))
    if day.isoformat() != context.state.daily_date:
        context.state.daily_date = day.isoformat()
        context.request_replan(Trigger.DAILY, phrases.DAILY_PLAN(date=day.isoformat()))


@lru_cache(maxsize=256)
def _daily_time_s(zone: str, at: time, day: date) -> int:
    trigger = CronTrigger(day.year, day.month, day.day, hour=at.hour, minute=at.minute, timezone=ZoneInfo(zone))
    fires: datetime = trigger.get_next_fire_time(None, datetime.combine(day - timedelta(1), time(12), ZoneInfo(zone)))
    return int(fires.timestamp())


def _start_planning(context: SchemeContext) -> None:
    state = context.state
    if state.fingerprint not in (None, context.site.fingerprint):
        context.request_replan(Trigger.SCHEME, phrases.SCHEME_EDITED())
    state.fingerprint = context.site.fingerprint
    _request_replans_for_disruptions(context)
    if state.planning is None:
        requests = [*state.replan_requests, *state.changes.values()]
        if not any(context.is_due(request.due_s) for request in requests):
            for request in requests:
                context.wake_at(request.due_s)
            return
        state.serial += 1
        state.planning = Planning(state.serial, list(dict.fromkeys(one.reason for one in requests)), context.now_s)
        state.replan_requests, state.changes = [], {}
        state.planned_around = {one.key: one.ended for one in disruptions(context)}
    if context.is_due(state.planning.ask_again_s):
        state.planning.ask_again_s = context.now_s + _RETRY_JOB_S
        context.jobs.append(Job(context.site.id, state.planning.serial))
    context.wake_at(state.planning.ask_again_s)


def _request_replans_for_disruptions(context: SchemeContext) -> None:
    """One for each that has begun or ended since the last planning job. A change that is undone in time makes none."""
    state, present = context.state, {one.key: one.began for one in disruptions(context)}
    changes = {key: ended for key, ended in state.planned_around.items() if key not in present}
    changes |= {key: began for key, began in present.items() if key not in state.planned_around}
    earlier, state.changes = state.changes, {}
    for key, reason in changes.items():
        wait_s = 0 if reason.trigger == Trigger.OVERRIDE else context.settings.debounce_s
        state.changes[key] = earlier.get(key) or ReplanRequest(reason, context.now_s + wait_s)
