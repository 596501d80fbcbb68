"""What keeps a scheme from simply following a plan: lost nodes, failed or jammed devices, and overrides."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from agent.protocol.downlink import LONGEST_OVERRIDE_S
from planner.estimation.phrases import diagnosis_title
from planner.scheme.model import DAY_S
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.diagnoses import doubted_valves
from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet
from planner.service.control.positions import believed_on, hand_runs, is_wrong_turn, known_open
from planner.service.control.rollout import Uncertainty
from planner.service.control.state import Override, Reason, Stage, Trigger


@dataclass(frozen=True)
class ForcedState:
    """When a device is on or off whatever the plan says."""

    on: IntervalSet = NEVER
    off: IntervalSet = NEVER

    def applied_to(self, times: IntervalSet) -> IntervalSet:
        return (times | self.on) - self.off

    def forced(self, is_on: bool, during: IntervalSet) -> "ForcedState":
        if is_on:
            return ForcedState(self.on | during, self.off - during)
        return ForcedState(self.on - during, self.off | during)


@dataclass(frozen=True)
class Disruption:
    """A lost node, a diagnosis or an override. Its start and its end each call for a replan."""

    key: str
    """It is stored, so its form must not change."""
    began: Reason
    ended: Reason


def uncertainty_of(context: SchemeContext) -> Uncertainty:
    state, now_s = context.state, context.now_s
    may_shut = dict.fromkeys(unreliable_valves(context), ALWAYS)
    may_run = hand_runs(context)
    spans = [(device, False, now_s, fault.until_s) for device, fault in state.faults.items()]
    spans += [(device, False, *interval) for device, interval in state.full.items()]
    spans += [(o.device, o.is_on, now_s, o.until_s) for o in _on_the_mains(context) if o.stage != Stage.WAITING]
    spans += [(device, is_on, now_s, until_s) for device, is_on, until_s in _local_overrides(context)]
    for device, is_on, start_s, end_s in spans:
        is_valve = device in context.layout.margin_s
        if end_s > now_s and is_valve != is_on and device not in context.site.tasked:
            unsure = may_shut if is_valve else may_run
            # The node ends it by its own clock.
            unsure[device] = unsure.get(device, NEVER) | _during(start_s, end_s + 2 * context.settings.clock_error_s)
    lost = {name for name, node in state.nodes.items() if node.is_lost}
    return Uncertainty(lost, may_shut, may_run, known_open(context))


def unreliable_valves(context: SchemeContext) -> frozenset[str]:
    """Those in doubt, those on a node with no timeline or no clock, and those on a lost node, which may lack either.

    When most are lost the link is the likely cause, and distrusting them all would leave every village dry.
    """
    valves = context.layout.margin_s.keys() - {*context.site.tasked, *context.site.floats}
    lost, off_timeline = set(), set()
    for name, node in context.state.nodes.items():
        own = {device for device in context.layout.devices[name] if device in valves}
        if _is_off_timeline(context, name):
            off_timeline |= own
        if node.is_lost:
            lost |= own
    return doubted_valves(context) | (off_timeline | lost if 2 * len(lost) <= len(valves) else off_timeline)


def unreliable_pumps(context: SchemeContext) -> frozenset[str]:
    """Those that may run at any time: by hand, or because their nodes may have no clock."""
    nodes = (name for name, node in context.state.nodes.items() if node.is_lost or _is_off_timeline(context, name))
    devices = (*context.site.tasked, *(device for name in nodes for device in context.layout.devices[name]))
    return frozenset(pump for pump in devices if context.layout.pumps.get(pump))


def forced_states(context: SchemeContext, seen_on: Mapping[str, bool | None]) -> dict[str, ForcedState]:
    """A fault outranks an override, which outranks a lost node's timeline, which outranks being out of service.

    `seen_on` has each device's position in its latest reading.
    """
    state, pumps = context.state, context.layout.pumps
    forced = dict.fromkeys(state.out_of_service, ForcedState(off=ALWAYS))
    for name, node in state.nodes.items():
        timelines = state.rollout.timelines_of(name)
        for device in context.layout.devices[name]:
            if node.is_lost:
                times = timelines.maybe_on(device) if device in pumps else timelines.surely_on(device)
                forced[device] = ForcedState(times, ~times)
    seen_on = {**seen_on, **{device: believed_on(context, device) for device in context.site.tasked}}
    spans = _overrides(context)
    spans += [(device, bool(seen_on.get(device)), fault.until_s) for device, fault in state.faults.items()]
    for device, is_on, until_s in spans:
        if until_s > context.now_s:
            forced[device] = forced.get(device, ForcedState()).forced(is_on, _during(context.now_s, until_s))
    return forced


def disruptions(context: SchemeContext) -> Iterator[Disruption]:
    for name, node in context.state.nodes.items():
        if not context.layout.devices[name]:
            continue
        if node.is_lost:
            began, ended = phrases.NODE_LOST(node=name), phrases.NODE_BACK(node=name)
            yield Disruption(f"lost {name}", Reason(Trigger.LINK, began), Reason(Trigger.LINK, ended))
        elif _is_off_timeline(context, name):
            began, ended = phrases.OFF_TIMELINE(node=name), phrases.ON_TIMELINE(node=name)
            yield Disruption(f"adrift {name}", Reason(Trigger.DEVICE, began), Reason(Trigger.DEVICE, ended))
    for one in (one for one in context.state.diagnoses if not is_wrong_turn(context, one)):
        began, ended = diagnosis_title(one), phrases.MENDED(fault=diagnosis_title(one))
        yield Disruption(f"{one.ailment} {one.device}", Reason(Trigger.DEVICE, began), Reason(Trigger.DEVICE, ended))
    for device, is_on, until_s in _overrides(context):
        began = (phrases.OVERRIDDEN_ON if is_on else phrases.OVERRIDDEN_OFF)(device=device)
        key, ended = f"override {is_on} {until_s} {device}", phrases.OVERRIDE_ENDED(device=device)
        yield Disruption(key, Reason(Trigger.OVERRIDE, began), Reason(Trigger.OVERRIDE, ended))


def deadlines_s(context: SchemeContext) -> list[int]:
    """When what the nodes have reported begins or ends a disruption, with no further message."""
    untrusted_s = [node.clock_untrusted_since_s for node in context.state.nodes.values()]
    ends_s = [until_s for _, _, until_s in _local_overrides(context)]
    return ends_s + [since_s + context.settings.ack_timeout_s for since_s in untrusted_s if since_s is not None]


def _during(start_s: int, end_s: int) -> IntervalSet:
    """Of bounded length, as a node may report any end at all and the days up to it are each written out."""
    return IntervalSet.between(start_s, min(end_s, start_s + LONGEST_OVERRIDE_S + DAY_S))


def _is_off_timeline(context: SchemeContext, name: str) -> bool:
    """Whether it lacks its timeline or a trusted clock. That must last to count, as it is usual just after a start."""
    node = context.state.nodes[name]
    if node.revision < context.state.rollout.timelines_of(name).acknowledged:
        return node.is_lost
    since_s = node.clock_untrusted_since_s
    return since_s is not None and context.is_due(since_s + context.settings.ack_timeout_s)


def _overrides(context: SchemeContext) -> list[tuple[str, bool, int]]:
    """The service's and the local ones, as (device, is_on, until_s)."""
    overrides = [(o.device, o.is_on, o.until_s) for o in _on_the_mains(context) if o.stage != Stage.CANCELLING]
    return overrides + _local_overrides(context)


def _on_the_mains(context: SchemeContext) -> list[Override]:
    """The service's overrides, but for those of outlets."""
    return [one for one in context.state.overrides if one.device not in context.site.outlet_nodes]


def _local_overrides(context: SchemeContext) -> list[tuple[str, bool, int]]:
    """Those that nodes report from their local switches."""
    return [
        (override.device, override.on, override.until_s)
        for name, node in context.state.nodes.items()
        for override in (node.status and node.status.overrides) or ()
        if override.command is None
        and override.device in context.layout.devices[name]
        and not context.is_due(override.until_s)
    ]
