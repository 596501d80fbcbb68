"""What keeps a scheme from simply following a plan: lost nodes, failed devices and overrides."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from agent.protocol.downlink import LONGEST_OVERRIDE_S
from planner.scheme.model import DAY_S
from planner.service.rollout import Doubts
from planner.service.state import Reason, Stage, Trigger
from planner.service.tracks import ALWAYS, NEVER, Track
from planner.service.turn import Turn


@dataclass(frozen=True)
class Fixed:
    """When a device is not the plan's to choose."""

    on: Track = NEVER
    off: Track = NEVER

    def applied_to(self, track: Track) -> Track:
        return (track | self.on) - self.off

    def forced(self, is_on: bool, during: Track) -> "Fixed":
        return Fixed(self.on | during, self.off - during) if is_on else Fixed(self.on - during, self.off | during)


@dataclass(frozen=True)
class Circumstance:
    key: str
    began: Reason
    ended: Reason


def doubts(turn: Turn) -> Doubts:
    state, now_s = turn.state, turn.now_s
    may_shut = dict.fromkeys(doubtful_valves(turn), ALWAYS)
    may_run: dict[str, Track] = {}
    spans = [(device, False, now_s, fault.until_s) for device, fault in state.faults.items()]
    spans += [(device, False, *spell) for device, spell in state.full.items()]
    spans += [(o.device, o.is_on, now_s, o.until_s) for o in state.overrides if o.stage != Stage.WAITING]
    spans += [(device, is_on, now_s, until_s) for device, is_on, until_s in _local_overrides(turn)]
    for device, is_on, start_s, end_s in spans:
        is_valve = device in turn.layout.margin_s
        if end_s > now_s and is_valve != is_on:
            tracks = may_shut if is_valve else may_run
            # The node ends it by its own clock.
            tracks[device] = tracks.get(device, NEVER) | _during(start_s, end_s + 2 * turn.tuning.clock_error_s)
    return Doubts({name for name, node in state.nodes.items() if node.is_lost}, may_shut, may_run)


def doubtful_valves(turn: Turn) -> frozenset[str]:
    """Those on a node with no timeline or no clock, and those on a lost node, which may have become one.

    When most are lost the link is the likely cause, and doubting them all would leave every village dry.
    """
    valves = turn.layout.margin_s
    lost, adrift = set(), set()
    for name, node in turn.state.nodes.items():
        own = {device for device in turn.layout.devices[name] if device in valves}
        if _is_adrift(turn, name):
            adrift |= own
        if node.is_lost:
            lost |= own
    return frozenset(adrift | lost if 2 * len(lost) <= len(valves) else adrift)


def fixed_devices(turn: Turn, seen_on: Mapping[str, bool | None]) -> dict[str, Fixed]:
    """Later causes outrank earlier ones. `seen_on` has each device's position in its latest reading."""
    state, pumps = turn.state, turn.layout.pumps
    fixed = dict.fromkeys(state.out_of_service, Fixed(off=ALWAYS))
    for name, node in state.nodes.items():
        holding = state.rollout.holding(name)
        for device in turn.layout.devices[name]:
            if node.is_lost:
                track = holding.maybe_on(device) if device in pumps else holding.surely_on(device)
                fixed[device] = Fixed(track, ~track)
    spans = [(o.device, o.is_on, o.until_s) for o in state.overrides if o.stage != Stage.CANCELLING]
    spans += _local_overrides(turn)
    spans += [(device, bool(seen_on.get(device)), fault.until_s) for device, fault in state.faults.items()]
    for device, is_on, until_s in spans:
        if until_s > turn.now_s:
            fixed[device] = fixed.get(device, Fixed()).forced(is_on, _during(turn.now_s, until_s))
    return fixed


def circumstances(turn: Turn) -> Iterator[Circumstance]:
    """Those whose start and end each call for a plan."""

    def one(key: str, trigger: Trigger, began: str, ended: str) -> Circumstance:
        return Circumstance(key, Reason(trigger, began), Reason(trigger, ended))

    for name, node in turn.state.nodes.items():
        if node.is_lost:
            yield one(f"lost {name}", Trigger.LINK, f"Node {name} is lost", f"Node {name} is back")
        elif _is_adrift(turn, name):
            words = f"Node {name} cannot follow its timeline", f"Node {name} follows its timeline again"
            yield one(f"adrift {name}", Trigger.DEVICE, *words)
    overrides = [(o.device, o.is_on, o.until_s) for o in turn.state.overrides if o.stage != Stage.CANCELLING]
    for device, is_on, until_s in [*overrides, *_local_overrides(turn)]:
        words = f"{device} is overridden {'ON' if is_on else 'OFF'}", f"The override of {device} ended"
        yield one(f"override {is_on} {until_s} {device}", Trigger.OVERRIDE, *words)


def _during(start_s: int, end_s: int) -> Track:
    """A node may report any end at all, and a track is written out up to its end."""
    return Track.between(start_s, min(end_s, start_s + LONGEST_OVERRIDE_S + DAY_S))


def _is_adrift(turn: Turn, name: str) -> bool:
    """Every node is for a moment after it starts, so it must last."""
    node = turn.state.nodes[name]
    if node.revision < turn.state.rollout.holding(name).acknowledged:
        return node.is_lost
    return node.adrift_since_s is not None and turn.has_come(node.adrift_since_s + turn.tuning.ack_timeout_s)


def _local_overrides(turn: Turn) -> list[tuple[str, bool, int]]:
    """Those that nodes report from their local switches."""
    return [
        (override.device, override.on, override.until_s)
        for name, node in turn.state.nodes.items()
        for override in (node.status and node.status.overrides) or ()
        if override.command is None
        and override.device in turn.layout.devices[name]
        and not turn.has_come(override.until_s)
    ]
