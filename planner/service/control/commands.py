"""Overrides and other commands: held back until they are safe, then repeated until the node answers."""

from dataclasses import replace

from agent.protocol.downlink import Action, Command
from planner.service import phrases
from planner.service.control.availability import uncertainty_of
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import NEVER, IntervalSet
from planner.service.control.positions import believed_on
from planner.service.control.state import Override, Stage

_DELIVERY_S = 600
_RECHECK_S = 15


def queue_command(
    context: SchemeContext,
    node_id: str,
    action: Action,
    device: str | None = None,
    until_s: int | None = None,
    every_s: int | None = None,
) -> int:
    """It replaces any unanswered command like it. Returns its id."""
    node = context.state.nodes[node_id]
    node.last_command_id = max(node.last_command_id + 1, context.now_s * 1000)
    command = Command(
        id=node.last_command_id,
        issued_s=context.now_s,
        expires_s=context.now_s + _DELIVERY_S,
        action=action,
        device=device,
        until_s=until_s,
        every_s=every_s,
    )
    node.commands = [*(old for old in node.commands if (old.action, old.device) != (action, device)), command]
    node.resend_s = 0
    return command.id


def reissued(command: Command, now_s: int) -> Command:
    return command.model_copy(update={"issued_s": now_s, "expires_s": now_s + _DELIVERY_S})


def cancel_override(context: SchemeContext, device: str) -> None:
    """An override that may have reached its node is kept in the state until the node confirms its end."""
    state, is_sent = context.state, device not in context.site.tasked
    state.overrides = [o for o in state.overrides if o.device != device or (is_sent and o.stage != Stage.WAITING)]
    if sent := [override for override in state.overrides if override.device == device]:
        node_id = context.node_of(device)
        node = state.nodes[node_id]
        node.commands = [command for command in node.commands if all(command.id != o.command_id for o in sent)]
        cancel_id = queue_command(context, node_id, Action.CANCEL, device, max(override.until_s for override in sent))
        for override in sent:
            override.stage, override.cancel_id = Stage.CANCELLING, cancel_id


def expire_commands(context: SchemeContext) -> None:
    state = context.state
    for override in list(state.overrides):
        context.wake_at(override.until_s)
        if context.is_due(override.until_s):
            state.overrides.remove(override)
            if override.stage in (Stage.WAITING, Stage.SENT):
                context.log("expired", phrases.OVERRIDE_EXPIRED(device=override.device), device=override.device)
    for node in state.nodes.values():
        node.commands = [command for command in node.commands if context.now_s < (command.until_s or command.expires_s)]


def release_overrides(context: SchemeContext) -> None:
    """Shutting a valve or starting a pump waits, if need be, for the replan that gives the water another path.

    The override of a hand or radio device is sent to no node: its replan makes it a task.
    """
    for override in context.state.overrides:
        if override.stage != Stage.WAITING:
            continue
        if override.device in context.site.tasked:
            if believed_on(context, override.device) == override.is_on:
                override.stage = Stage.CONFIRMED
            continue
        if _would_dead_head(context, override):
            context.wake_at(context.now_s + _RECHECK_S)
            continue
        node_id, action = context.node_of(override.device), Action.ON if override.is_on else Action.OFF
        override.command_id = queue_command(context, node_id, action, override.device, override.until_s)
        override.stage = Stage.SENT


def _would_dead_head(context: SchemeContext, override: Override) -> bool:
    device, before = override.device, uncertainty_of(context)
    is_pump = device in context.layout.pumps
    if is_pump != override.is_on:
        return False
    during = IntervalSet.between(context.now_s, override.until_s)
    if is_pump:
        after = replace(before, may_run=before.may_run | {device: during})
    else:
        after = replace(before, may_shut=before.may_shut | {device: before.may_shut.get(device, NEVER) | during})
    old, new = (context.state.rollout.at_risk(context.layout, one, context.now_s) for one in (before, after))
    return any(new[pump] - old[pump] for pump in new)
