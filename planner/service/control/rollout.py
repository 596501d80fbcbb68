"""Takes a plan to the nodes in three acknowledged steps. It is safe for the link to fail for ever at any of them.

1. Widen: the valves get timelines that are open for both the old plan and the new.
2. Switch: the pumps get the new plan.
3. Narrow: the valves get the new plan alone.

So a pump always has a path. Whenever any timeline that its node may hold runs it, some valve that it feeds is open,
with a margin on either side, in every timeline that the valve's node may hold.

A valve that holds no timeline is a path only while it is known to be open. The pumps follow that as it changes.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import lru_cache, reduce
from typing import Annotated

from pydantic import ConfigDict, Field

from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet, OnTimes, any_of, at_least

MEMORY_S = 3600
"""How much of the past the issued timelines keep. It is longer than any valve's margin."""


class Step(StrEnum):
    WIDEN = "widen"
    SWITCH = "switch"
    NARROW = "narrow"
    DONE = "done"


@dataclass(frozen=True)
class Layout:
    """A scheme's devices, as far as the rollout needs to know them."""

    devices: Mapping[str, tuple[str, ...]]
    """Those that follow each node's timeline. A node that only measures has none."""
    pumps: Mapping[str, frozenset[str]]
    """Each with the valves that give it a path. One with none delivers into a reservoir, so it always has a path."""
    margin_s: Mapping[str, int]
    """For each valve: its travel time plus the clock error allowed. 0 for one that no node works."""
    min_pump_s: int = 0


@dataclass(frozen=True)
class Uncertainty:
    """What may keep devices from following their timelines."""

    unreachable: Collection[str] = ()
    """Nodes. They are sent nothing and not waited for."""
    may_shut: OnTimes = field(default_factory=dict)
    may_run: OnTimes = field(default_factory=dict)
    known_open: OnTimes = field(default_factory=dict)
    """For every valve that no node works: its position is known only afterwards, so this stands for its timeline."""


@dataclass
class IssuedTimeline:
    """A timeline that was sent to a node."""

    __pydantic_config__ = ConfigDict(serialize_by_alias=True)

    revision: int
    on_times: Annotated[OnTimes, Field(alias="tracks")]
    issued_s: int
    replaced_s: int | None = None
    """When the node acknowledged a later one. Until then it may hold this one."""

    @property
    def held(self) -> IntervalSet:
        """When its node may have held it."""
        return _held(self.issued_s, self.replaced_s)


def _held(issued_s: int, replaced_s: int | None) -> IntervalSet:
    return ALWAYS.since(issued_s) if replaced_s is None else IntervalSet.between(issued_s, replaced_s)


@lru_cache(maxsize=512)  # every decision asks it of every valve, and timelines seldom change
def _on_in_all(timelines: tuple[tuple[IntervalSet, int, int | None], ...]) -> IntervalSet:
    """From each timeline's on-times, and when it was issued and replaced."""
    on_while_held = (times | ~_held(issued_s, replaced_s) for times, issued_s, replaced_s in timelines)
    return reduce(IntervalSet.__and__, on_while_held).since(timelines[0][1])


@dataclass
class NodeTimelines:
    """The timelines that one node may hold, or lately held, oldest first."""

    issued: list[IssuedTimeline] = field(default_factory=lambda: [IssuedTimeline(0, {}, 0)])
    acknowledged: int = 0

    @property
    def latest(self) -> IssuedTimeline:
        return self.issued[-1]

    @property
    def is_settled(self) -> bool:
        return self.acknowledged == self.latest.revision

    def issue(self, on_times: OnTimes, now_s: int, above: int = 0) -> None:
        # Numbered by the clock, so that a database restored from a backup does not use a number twice.
        revision = max(self.latest.revision + 1, above + 1, now_s)
        kept = [old for old in self.issued if old.replaced_s is None or old.replaced_s > now_s - MEMORY_S]
        recent = {device: times.since(now_s - MEMORY_S) for device, times in on_times.items()}
        self.issued = [*kept, IssuedTimeline(revision, recent, now_s)]

    def acknowledge(self, revision: int, now_s: int) -> None:
        if revision <= self.acknowledged or all(old.revision != revision for old in self.issued):
            return
        self.acknowledged = revision
        for old in self.issued:
            if old.revision < revision and old.replaced_s is None:
                old.replaced_s = now_s

    def surely_on(self, device: str) -> IntervalSet:
        held = tuple((old.on_times.get(device, NEVER), old.issued_s, old.replaced_s) for old in self.issued)
        return _on_in_all(held)

    def maybe_on(self, device: str) -> IntervalSet:
        return any_of(old.on_times.get(device, NEVER) & old.held for old in self.issued)


@dataclass
class Rollout:
    __pydantic_config__ = ConfigDict(serialize_by_alias=True)

    timelines: Annotated[dict[str, NodeTimelines], Field(alias="holdings")] = field(default_factory=dict)
    target: OnTimes = field(default_factory=dict)
    step: Step = Step.DONE

    def begin(self, target: OnTimes, layout: Layout, uncertainty: Uncertainty, now_s: int) -> None:
        """Widens. That is safe at any step of an earlier rollout, as it closes nothing that was surely open."""
        self.target, self.step = target | _with_path(target, target, layout, uncertainty, now_s), Step.WIDEN
        sure = self.surely_open(layout)
        self._issue({valve: target[valve] | sure[valve] for valve in sure}, layout, uncertainty, now_s, is_forced=True)

    def advance(self, layout: Layout, uncertainty: Uncertainty, now_s: int) -> None:
        """Takes every step whose acknowledgements are in."""
        while self.step != Step.DONE and not self.awaited(layout, uncertainty):
            if self.step == Step.WIDEN:
                pumps = _with_path(self.target, self.surely_open(layout), layout, uncertainty, now_s)
                self._issue(pumps, layout, uncertainty, now_s, is_forced=True)
                self.step = Step.SWITCH
            elif self.step == Step.SWITCH:
                self._issue(self._narrowed(layout, uncertainty, now_s), layout, uncertainty, now_s, is_forced=False)
                self.step = Step.NARROW
            else:
                self.step = Step.DONE

    def protect(self, layout: Layout, uncertainty: Uncertainty, now_s: int) -> bool:
        """Stops the pumps wherever the uncertainty leaves them no sure path. True if that changed a timeline."""
        on_times = _with_path(self.latest_on_times(layout), self.surely_open(layout), layout, uncertainty, now_s)
        return self._issue(on_times, layout, uncertainty, now_s, is_forced=False)

    def follow(self, layout: Layout, uncertainty: Uncertainty, now_s: int) -> None:
        """Gives the pumps as much of the plan as has a path now: more as valves are known open, less as they shut."""
        wanted = self.latest_on_times(layout) if self.step == Step.WIDEN else self.target
        on_times = _with_path(wanted, self.surely_open(layout), layout, uncertainty, now_s)
        self._issue(on_times, layout, uncertainty, now_s, is_forced=False)

    def awaited(self, layout: Layout, uncertainty: Uncertainty) -> list[str]:
        reachable = (node for node in layout.devices if node not in uncertainty.unreachable)
        return [node for node in reachable if not self.timelines_of(node).is_settled]

    def timelines_of(self, node: str) -> NodeTimelines:
        return self.timelines.get(node) or NodeTimelines()

    def latest_on_times(self, layout: Layout) -> OnTimes:
        return {device: its.latest.on_times.get(device, NEVER) for device, its in self._by_device(layout)}

    def surely_open(self, layout: Layout) -> OnTimes:
        return {device: its.surely_on(device) for device, its in self._by_device(layout) if device in layout.margin_s}

    def at_risk(self, layout: Layout, uncertainty: Uncertainty, now_s: int) -> OnTimes:
        """When, from now on, each pump may run with no sure path."""
        return self._uncovered(self.surely_open(layout), layout, uncertainty, now_s)

    def _by_device(self, layout: Layout) -> list[tuple[str, NodeTimelines]]:
        return [(device, self.timelines_of(node)) for node, devices in layout.devices.items() for device in devices]

    def _uncovered(self, valves: OnTimes, layout: Layout, uncertainty: Uncertainty, from_s: int) -> OnTimes:
        passing = _passing(valves, layout, uncertainty)
        running = dict.fromkeys(layout.pumps, NEVER)
        running |= {device: its.maybe_on(device) for device, its in self._by_device(layout) if device in running}
        return {
            pump: ((times | uncertainty.may_run.get(pump, NEVER)) - _path(passing, layout, pump)).since(from_s)
            for pump, times in running.items()
        }

    def _narrowed(self, layout: Layout, uncertainty: Uncertainty, now_s: int) -> OnTimes:
        """The valves' new on-times, still open wherever a pump may need them."""
        sure, past = self.surely_open(layout), ALWAYS.until(now_s)
        target = {valve: self.target.get(valve, NEVER) for valve in sure}
        staying = {valve: sure[valve] & (target[valve] | past) for valve in sure}
        gaps = self._uncovered(staying, layout, uncertainty, now_s - MEMORY_S)
        needed = {valve: _of_feeding_pumps(gaps, layout, valve).widened(layout.margin_s[valve]) for valve in sure}
        return {valve: target[valve] | (sure[valve] & needed[valve]) for valve in sure}

    def _issue(
        self, on_times: OnTimes, layout: Layout, uncertainty: Uncertainty, now_s: int, *, is_forced: bool
    ) -> bool:
        """To each reachable node whose devices it changes; if `is_forced`, even with no change. True if to any."""
        has_issued = False
        for node, devices in layout.devices.items():
            timelines = self.timelines.setdefault(node, NodeTimelines())
            held = {device: timelines.latest.on_times.get(device, NEVER) for device in devices}
            new = {device: on_times[device] for device in devices if device in on_times}
            if node in uncertainty.unreachable or not new:
                continue
            if is_forced or not all(times.agrees_with(held[device], now_s) for device, times in new.items()):
                timelines.issue(held | new, now_s)
                has_issued = True
        return has_issued


def _with_path(wanted: OnTimes, valves: OnTimes, layout: Layout, uncertainty: Uncertainty, now_s: int) -> OnTimes:
    """The pumps' on-times, less any time with no sure path, and less the very short runs which that leaves."""
    passing, past = _passing(valves, layout, uncertainty), ALWAYS.until(now_s)
    on_times = {}
    for pump in layout.pumps:
        times, path = wanted.get(pump, NEVER), _path(passing, layout, pump) | past
        if times - path:
            trim_s = layout.min_pump_s // 4
            times &= ((times & path) | past).narrowed(trim_s).widened(trim_s)
        on_times[pump] = times
    return on_times


def _passing(valves: OnTimes, layout: Layout, uncertainty: Uncertainty) -> OnTimes:
    """When water can surely pass each valve."""
    valves = uncertainty.known_open | valves
    return {
        valve: (valves[valve] - uncertainty.may_shut.get(valve, NEVER)).narrowed(margin_s)
        for valve, margin_s in layout.margin_s.items()
    }


def _path(passing: OnTimes, layout: Layout, pump: str) -> IntervalSet:
    return any_of(passing[valve] for valve in layout.pumps[pump]) if layout.pumps[pump] else ALWAYS


def _of_feeding_pumps(by_pump: OnTimes, layout: Layout, valve: str) -> IntervalSet:
    """The union over the pumps that feed this valve."""
    return any_of(times for pump, times in by_pump.items() if valve in layout.pumps[pump])


def with_overlaps(on_times: OnTimes, layout: Layout, uncertainty: Uncertainty, since_s: int) -> OnTimes:
    """Opens valves early and closes them late, by their margins, around a running pump.

    An overlap delivers water that the plan did not count on, so a switching gets none while two other valves stay open.
    """
    passing = _passing(on_times, layout, uncertainty)
    exposed = {
        pump: (on_times[pump] - at_least(2, (passing[valve] for valve in valves))).since(since_s)
        for pump, valves in layout.pumps.items()
    }
    return on_times | {
        valve: on_times[valve] | (on_times[valve] & _of_feeding_pumps(exposed, layout, valve)).widened(margin_s)
        for valve, margin_s in layout.margin_s.items()
    }
