"""A scheme's decisions, from its stored state, its news and the time. No I/O."""

from collections.abc import Iterable, Mapping

from agent.protocol.downlink import Downlink, KeySet, Timeline
from agent.protocol.schedule import Band
from agent.protocol.uplink import Ack, Event, Status
from planner.scheme.model import DAY_S
from planner.service.control.availability import circumstances, doubts
from planner.service.control.commands import expire_commands, release_overrides, signed_anew
from planner.service.control.context import Job, LogEvent, SchemeContext
from planner.service.control.daily import wish_daily_plan
from planner.service.control.intervals import NEVER, IntervalSet
from planner.service.control.node_events import hear, notice_failures, notice_silence
from planner.service.control.rollout import Step, with_overlaps
from planner.service.control.state import NodeState, Planning, Reason, ReplanRequest, Trigger

ASK_AGAIN_S = 900
"""A planning job that has not answered by then is handed out again."""
_SLOW_RESEND = 10
_STEP_NOTES = {
    Step.SWITCH: "The valves are open for both plans; the pumps get the new one",
    Step.NARROW: "The pumps hold the new plan; the valves get theirs",
    Step.DONE: "The rollout is complete",
}


def decide(
    context: SchemeContext,
    news: Iterable[tuple[str, Status | Ack | Event]],
    heard_s: Mapping[str, int],
    listening_since_s: int,
    keys: KeySet | None,
) -> None:
    for node, item in news:
        hear(context, node, item)
    context.forget_layout()
    notice_silence(context, heard_s, listening_since_s)
    notice_failures(context)
    _forget_the_past(context)
    _roll_out(context)
    release_overrides(context)
    _send(context, keys)
    if context.site.flows is None:
        context.state.wishes.clear()
    else:
        wish_daily_plan(context)
        _ask_for_plan(context)
    context.is_decided = True


def adopt(context: SchemeContext, tracks: Mapping[str, IntervalSet], bands: Mapping[str, Band]) -> None:
    """Begins the rollout of a finished plan."""
    state = context.state
    state.planned_s, state.planning = context.now_s, None
    state.plan_tracks, state.bands = dict(tracks), dict(bands)
    # The new bands answer these; a node that is outside its new band will ask again.
    state.wishes = [wish for wish in state.wishes if wish.reason.trigger != Trigger.LEVEL]
    state.full = {valve: spell for valve, spell in state.full.items() if tracks.get(valve, NEVER).is_on(spell[0])}
    for valve, (from_s, _) in state.full.items():
        state.full[valve] = tracks[valve].within(from_s, from_s + DAY_S)[0]
    retarget(context)


def retarget(context: SchemeContext) -> None:
    """Rolls out the plan, with a survey's state in front of it."""
    state, layout, now_s = context.state, context.layout, context.now_s
    target = {device: state.plan_tracks.get(device, NEVER) for node in layout.devices.values() for device in node}
    if drive := state.drive:
        held = IntervalSet.between(now_s, drive.until_s)
        driven = target.keys() - context.site.scheme.upstream.switched  # the lifts go on filling the reservoirs
        target |= {d: target[d].since(drive.until_s) | (held if d in drive.on else NEVER) for d in driven}
        target = with_overlaps(target, layout, doubts(context), now_s)
    state.rollout.begin(target, layout, doubts(context), now_s)


def give_up(context: SchemeContext, planning: Planning, cause: str) -> None:
    """The nodes carry on with what they hold, and the plan is tried again later."""
    context.state.planning = None
    context.notes.append(LogEvent("plan_failed", f"No plan could be made: {cause}"))
    for reason in planning.reasons:
        context.wish(reason.trigger, reason.message, after_s=ASK_AGAIN_S)


def _forget_the_past(context: SchemeContext) -> None:
    state, now_s = context.state, context.now_s
    expire_commands(context)
    state.full = {valve: spell for valve, spell in state.full.items() if spell[1] > now_s}
    state.faults = {device: fault for device, fault in state.faults.items() if fault.until_s + DAY_S > now_s}
    state.notices = [notice for notice in state.notices if notice.end_s > now_s]
    if state.drive and context.has_come(state.drive.until_s):
        state.drive = None
        context.wish(Trigger.SURVEY, "The survey let go")


def _roll_out(context: SchemeContext) -> None:
    rollout, layout, feared = context.state.rollout, context.layout, doubts(context)
    if feared.may_shut and rollout.protect(layout, feared, context.now_s):
        names = ", ".join(sorted(feared.may_shut))
        context.notes.append(
            LogEvent("protected", f"Pumping is cut short where it would rely on {names}, which may be shut")
        )
        context.wish(Trigger.DEVICE, f"A pump would have relied on {names}, which may be shut")
    step = rollout.step
    rollout.advance(layout, feared, context.now_s)
    if rollout.step != step:
        context.notes.append(LogEvent("rollout", _STEP_NOTES[rollout.step], code=rollout.step))


def _send(context: SchemeContext, keys: KeySet | None) -> None:
    """Whatever a node has not acknowledged, at once when it is new and then at intervals."""
    tuning = context.tuning
    for listed in context.site.nodes:
        node = context.state.nodes[listed.id]
        _write_timeline(context, listed.id, node)
        unanswered: list[Downlink] = []
        if keys and node.status and (node.status.keys_revision or 0) < keys.revision:
            unanswered.append(keys)
        if node.timeline and node.revision < node.timeline.revision:
            unanswered.append(node.timeline)
            node.awaited_since_s = node.awaited_since_s or context.now_s
            context.has_come(node.awaited_since_s + tuning.ack_timeout_s)
        unanswered += [signed_anew(command, context.now_s) for command in node.commands]
        if unanswered and not listed.is_revoked and context.has_come(node.resend_s):
            context.messages += [(listed.id, message) for message in unanswered]
            node.resend_s = context.now_s + tuning.resend_s * (_SLOW_RESEND if node.is_lost else 1)
            context.has_come(node.resend_s)


def _write_timeline(context: SchemeContext, node_id: str, node: NodeState) -> None:
    holding = context.state.rollout.holding(node_id)
    if node.revision > holding.latest.revision > 0:  # the database was restored from a backup
        holding.issue(holding.latest.tracks, context.now_s, above=node.revision)
    latest = holding.latest
    if latest.revision == (node.timeline.revision if node.timeline else 0):
        return
    bands = {} if context.state.drive else context.state.bands
    node.timeline = Timeline(
        revision=latest.revision,
        schedules={device: track.as_schedule() for device, track in latest.tracks.items()},
        bands={device: bands[device] for device in latest.tracks if device in bands},
        clock_error_s=context.tuning.clock_error_s,
    )
    node.resend_s = 0


def _ask_for_plan(context: SchemeContext) -> None:
    state = context.state
    if state.fingerprint not in (None, context.site.fingerprint):
        context.wish(Trigger.SCHEME, "The scheme was edited")
    state.fingerprint = context.site.fingerprint
    around = _follow_circumstances(context)
    if state.planning is None:
        wishes = [*state.wishes, *state.changes.values()]
        if not wishes or not context.has_come(min(wish.due_s for wish in wishes)):
            return
        state.serial += 1
        reasons = list(dict.fromkeys(wish.reason for wish in wishes))
        state.planning = Planning(state.serial, reasons, context.now_s)
        state.wishes, state.changes, state.planned_around = [], {}, around
    if context.has_come(state.planning.ask_again_s):
        state.planning.ask_again_s = context.now_s + ASK_AGAIN_S
        context.has_come(state.planning.ask_again_s)
        context.jobs.append(Job(context.site.id, state.planning.serial))


def _follow_circumstances(context: SchemeContext) -> dict[str, Reason]:
    """Keeps a wish for each change since the last planning job. One that is undone in time makes no replan."""
    state, present = context.state, list(circumstances(context))
    around = {one.key: one.ended for one in present}
    changes = {key: ended for key, ended in state.planned_around.items() if key not in around}
    changes |= {one.key: one.began for one in present if one.key not in state.planned_around}
    state.changes = {
        key: state.changes.get(key)
        or ReplanRequest(
            reason, context.now_s + (0 if reason.trigger == Trigger.OVERRIDE else context.tuning.debounce_s)
        )
        for key, reason in changes.items()
    }
    return around
