"""What keeps a scheme from simply following a plan: lost nodes, failed devices and overrides."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from agent.protocol.downlink import LONGEST_OVERRIDE_S
from planner.scheme.model import DAY_S
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet
from planner.service.control.rollout import Uncertainty
from planner.service.control.state import Reason, Stage, Trigger


@dataclass(frozen=True)
class ForcedState:
    """When a device is not the plan's to choose."""

    on: IntervalSet = NEVER
    off: IntervalSet = NEVER

    def applied_to(self, track: IntervalSet) -> IntervalSet:
        return (track | self.on) - self.off

    def forced(self, is_on: bool, during: IntervalSet) -> "ForcedState":
        return (
            ForcedState(self.on | during, self.off - during)
            if is_on
            else ForcedState(self.on - during, self.off | during)
        )


@dataclass(frozen=True)
class Disruption:
    key: str
    began: Reason
    ended: Reason


def doubts(context: SchemeContext) -> Uncertainty:
    state, now_s = context.state, context.now_s
    may_shut = dict.fromkeys(unreliable_valves(context), ALWAYS)
    may_run: dict[str, IntervalSet] = {}
    spans = [(device, False, now_s, fault.until_s) for device, fault in state.faults.items()]
    spans += [(device, False, *spell) for device, spell in state.full.items()]
    spans += [(o.device, o.is_on, now_s, o.until_s) for o in state.overrides if o.stage != Stage.WAITING]
    spans += [(device, is_on, now_s, until_s) for device, is_on, until_s in _local_overrides(context)]
    for device, is_on, start_s, end_s in spans:
        is_valve = device in context.layout.margin_s
        if end_s > now_s and is_valve != is_on:
            tracks = may_shut if is_valve else may_run
            # The node ends it by its own clock.
            tracks[device] = tracks.get(device, NEVER) | _during(start_s, end_s + 2 * context.tuning.clock_error_s)
    return Uncertainty({name for name, node in state.nodes.items() if node.is_lost}, may_shut, may_run)


def unreliable_valves(context: SchemeContext) -> frozenset[str]:
    """Those on a node with no timeline or no clock, and those on a lost node, which may have become one.

    When most are lost the link is the likely cause, and doubting them all would leave every village dry.
    """
    valves = context.layout.margin_s
    lost, adrift = set(), set()
    for name, node in context.state.nodes.items():
        own = {device for device in context.layout.devices[name] if device in valves}
        if _is_adrift(context, name):
            adrift |= own
        if node.is_lost:
            lost |= own
    return frozenset(adrift | lost if 2 * len(lost) <= len(valves) else adrift)


def fixed_devices(context: SchemeContext, seen_on: Mapping[str, bool | None]) -> dict[str, ForcedState]:
    """Later causes outrank earlier ones. `seen_on` has each device's position in its latest reading."""
    state, pumps = context.state, context.layout.pumps
    fixed = dict.fromkeys(state.out_of_service, ForcedState(off=ALWAYS))
    for name, node in state.nodes.items():
        holding = state.rollout.holding(name)
        for device in context.layout.devices[name]:
            if node.is_lost:
                track = holding.maybe_on(device) if device in pumps else holding.surely_on(device)
                fixed[device] = ForcedState(track, ~track)
    spans = [(o.device, o.is_on, o.until_s) for o in state.overrides if o.stage != Stage.CANCELLING]
    spans += _local_overrides(context)
    spans += [(device, bool(seen_on.get(device)), fault.until_s) for device, fault in state.faults.items()]
    for device, is_on, until_s in spans:
        if until_s > context.now_s:
            fixed[device] = fixed.get(device, ForcedState()).forced(is_on, _during(context.now_s, until_s))
    return fixed


def circumstances(context: SchemeContext) -> Iterator[Disruption]:
    """Those whose start and end each call for a plan."""

    def one(key: str, trigger: Trigger, began: str, ended: str) -> Disruption:
        return Disruption(key, Reason(trigger, began), Reason(trigger, ended))

    for name, node in context.state.nodes.items():
        if node.is_lost:
            yield one(f"lost {name}", Trigger.LINK, f"Node {name} is lost", f"Node {name} is back")
        elif _is_adrift(context, name):
            words = f"Node {name} cannot follow its timeline", f"Node {name} follows its timeline again"
            yield one(f"adrift {name}", Trigger.DEVICE, *words)
    overrides = [(o.device, o.is_on, o.until_s) for o in context.state.overrides if o.stage != Stage.CANCELLING]
    for device, is_on, until_s in [*overrides, *_local_overrides(context)]:
        words = f"{device} is overridden {'ON' if is_on else 'OFF'}", f"The override of {device} ended"
        yield one(f"override {is_on} {until_s} {device}", Trigger.OVERRIDE, *words)


def _during(start_s: int, end_s: int) -> IntervalSet:
    """A node may report any end at all, and a track is written out up to its end."""
    return IntervalSet.between(start_s, min(end_s, start_s + LONGEST_OVERRIDE_S + DAY_S))


def _is_adrift(context: SchemeContext, name: str) -> bool:
    """Every node is for a moment after it starts, so it must last."""
    node = context.state.nodes[name]
    if node.revision < context.state.rollout.holding(name).acknowledged:
        return node.is_lost
    return node.adrift_since_s is not None and context.has_come(node.adrift_since_s + context.tuning.ack_timeout_s)


def _local_overrides(context: SchemeContext) -> list[tuple[str, bool, int]]:
    """Those that nodes report from their local switches."""
    return [
        (override.device, override.on, override.until_s)
        for name, node in context.state.nodes.items()
        for override in (node.status and node.status.overrides) or ()
        if override.command is None
        and override.device in context.layout.devices[name]
        and not context.has_come(override.until_s)
    ]
