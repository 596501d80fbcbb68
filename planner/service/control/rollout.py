"""Takes a plan to the nodes in three acknowledged steps, each safe to stop at for ever.

One rule is kept throughout: whenever any timeline that a pump's node may hold runs the pump, some valve is open, with
its margin on either side, in every timeline that its own node may hold.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from planner.service.control.intervals import ALWAYS, NEVER, IntervalSet, all_of, any_of, at_least

MEMORY_S = 3600
"""How far back tracks are kept. It is longer than any valve's margin."""


class Step(StrEnum):
    WIDEN = "widen"
    SWITCH = "switch"
    NARROW = "narrow"
    DONE = "done"


@dataclass(frozen=True)
class Layout:
    devices: Mapping[str, tuple[str, ...]]
    """By node."""
    pumps: Mapping[str, frozenset[str]]
    """Each with the valves that give it a path. One with none delivers into a reservoir, so it always has a path."""
    margin_s: Mapping[str, int]
    """For each valve: its travel time plus the clock error allowed."""
    min_pump_s: int = 0


@dataclass(frozen=True)
class Uncertainty:
    """What may keep devices from following their timelines."""

    unreachable: Collection[str] = ()
    """Nodes. They are sent nothing and not waited for."""
    may_shut: Mapping[str, IntervalSet] = field(default_factory=dict)
    may_run: Mapping[str, IntervalSet] = field(default_factory=dict)


@dataclass
class Issued:
    """A timeline that was sent to a node."""

    revision: int
    tracks: dict[str, IntervalSet]
    issued_s: int
    replaced_s: int | None = None
    """When the node acknowledged a later one. Until then it may hold this one."""


@dataclass
class NodeTimelines:
    """The timelines that one node may hold, or lately held, oldest first."""

    issued: list[Issued] = field(default_factory=lambda: [Issued(0, {}, 0)])
    acknowledged: int = 0

    @property
    def latest(self) -> Issued:
        return self.issued[-1]

    @property
    def is_settled(self) -> bool:
        return self.acknowledged == self.latest.revision

    def issue(self, tracks: Mapping[str, IntervalSet], now_s: int, above: int = 0) -> None:
        # Numbered by the clock, so that a database restored from a backup does not use a number twice.
        revision = max(self.latest.revision + 1, above + 1, now_s)
        kept = [old for old in self.issued if old.replaced_s is None or old.replaced_s > now_s - MEMORY_S]
        recent = {device: track.since(now_s - MEMORY_S) for device, track in tracks.items()}
        self.issued = [*kept, Issued(revision, recent, now_s)]

    def acknowledge(self, revision: int, now_s: int) -> None:
        if revision <= self.acknowledged or all(old.revision != revision for old in self.issued):
            return
        self.acknowledged = revision
        for old in self.issued:
            if old.revision < revision and old.replaced_s is None:
                old.replaced_s = now_s

    def surely_on(self, device: str) -> IntervalSet:
        return all_of(old.tracks.get(device, NEVER) | ~_held(old) for old in self.issued).since(self._known_from_s)

    def maybe_on(self, device: str) -> IntervalSet:
        return any_of(old.tracks.get(device, NEVER) & _held(old) for old in self.issued)

    @property
    def _known_from_s(self) -> int:
        return self.issued[0].issued_s


def _held(issued: Issued) -> IntervalSet:
    if issued.replaced_s is None:
        return ALWAYS.since(issued.issued_s)
    return IntervalSet.between(issued.issued_s, issued.replaced_s)


@dataclass
class Rollout:
    holdings: dict[str, NodeTimelines] = field(default_factory=dict)
    target: dict[str, IntervalSet] = field(default_factory=dict)
    step: Step = Step.DONE

    def begin(self, target: Mapping[str, IntervalSet], layout: Layout, doubts: Uncertainty, now_s: int) -> None:
        """Widen. It is safe at any step of an earlier rollout, as it closes nothing that was surely open."""
        self.target, self.step = dict(target) | _with_path(target, target, layout, doubts, now_s), Step.WIDEN
        sure = self.surely_open(layout)
        self._issue({valve: target[valve] | sure[valve] for valve in sure}, layout, doubts, now_s, is_news=True)

    def advance(self, layout: Layout, doubts: Uncertainty, now_s: int) -> None:
        """Takes every step whose acknowledgements are in."""
        while self.step != Step.DONE and not self.awaited(layout, doubts):
            if self.step == Step.WIDEN:
                pumps = _with_path(self.target, self.surely_open(layout), layout, doubts, now_s)
                self._issue(pumps, layout, doubts, now_s, is_news=True)
                self.step = Step.SWITCH
            elif self.step == Step.SWITCH:
                self._issue(self._narrowed(layout, doubts, now_s), layout, doubts, now_s, is_news=False)
                self.step = Step.NARROW
            else:
                self.step = Step.DONE

    def protect(self, layout: Layout, doubts: Uncertainty, now_s: int) -> bool:
        """Stops the pumps wherever a new doubt leaves them no sure path. True if that took anything away."""
        tracks = _with_path(self.latest_tracks(layout), self.surely_open(layout), layout, doubts, now_s)
        return self._issue(tracks, layout, doubts, now_s, is_news=False)

    def awaited(self, layout: Layout, doubts: Uncertainty) -> list[str]:
        return [node for node in layout.devices if node not in doubts.unreachable and not self.holding(node).is_settled]

    def holding(self, node: str) -> NodeTimelines:
        if node not in self.holdings:
            self.holdings[node] = NodeTimelines()
        return self.holdings[node]

    def latest_tracks(self, layout: Layout) -> dict[str, IntervalSet]:
        return {
            device: self.holding(node).latest.tracks.get(device, NEVER)
            for node, devices in layout.devices.items()
            for device in devices
        }

    def surely_open(self, layout: Layout) -> dict[str, IntervalSet]:
        return {
            device: self.holding(node).surely_on(device)
            for node, devices in layout.devices.items()
            for device in devices
            if device in layout.margin_s
        }

    def maybe_running(self, layout: Layout) -> dict[str, IntervalSet]:
        return {
            device: self.holding(node).maybe_on(device)
            for node, devices in layout.devices.items()
            for device in devices
            if device in layout.pumps
        }

    def at_risk(self, layout: Layout, doubts: Uncertainty, now_s: int) -> dict[str, IntervalSet]:
        """When, from now on, each pump may run with no sure path."""
        return self._uncovered(self.surely_open(layout), layout, doubts, now_s)

    def _uncovered(
        self, valves: Mapping[str, IntervalSet], layout: Layout, doubts: Uncertainty, from_s: int
    ) -> dict[str, IntervalSet]:
        passing = _passing(valves, layout, doubts)
        return {
            pump: ((track | doubts.may_run.get(pump, NEVER)) - _path(passing, layout, pump)).since(from_s)
            for pump, track in self.maybe_running(layout).items()
        }

    def _narrowed(self, layout: Layout, doubts: Uncertainty, now_s: int) -> dict[str, IntervalSet]:
        """The valves' new tracks, still open wherever a pump may need them."""
        sure, past = self.surely_open(layout), ALWAYS.until(now_s)
        target = {valve: self.target.get(valve, NEVER) for valve in sure}
        staying = {valve: sure[valve] & (target[valve] | past) for valve in sure}
        gaps = self._uncovered(staying, layout, doubts, now_s - MEMORY_S)
        return {
            valve: target[valve] | (sure[valve] & _near(gaps, layout, valve).widened(layout.margin_s[valve]))
            for valve in sure
        }

    def _issue(
        self, tracks: Mapping[str, IntervalSet], layout: Layout, doubts: Uncertainty, now_s: int, *, is_news: bool
    ) -> bool:
        has_issued = False
        for node, devices in layout.devices.items():
            holding = self.holding(node)
            held = {device: holding.latest.tracks.get(device, NEVER) for device in devices}
            new = {device: tracks[device] for device in devices if device in tracks}
            if node in doubts.unreachable or not new:
                continue
            if is_news or not all(track.agrees_with(held[device], now_s) for device, track in new.items()):
                holding.issue(held | new, now_s)
                has_issued = True
        return has_issued


def _with_path(
    wanted: Mapping[str, IntervalSet],
    valves: Mapping[str, IntervalSet],
    layout: Layout,
    doubts: Uncertainty,
    now_s: int,
) -> dict[str, IntervalSet]:
    """The pumps' tracks, less any time with no sure path, and less the scraps of runs which that leaves."""
    passing, past = _passing(valves, layout, doubts), ALWAYS.until(now_s)
    tracks = {}
    for pump in layout.pumps:
        track, path = wanted.get(pump, NEVER), _path(passing, layout, pump) | past
        if track - path:
            scrap_s = layout.min_pump_s // 4
            track &= ((track & path) | past).narrowed(scrap_s).widened(scrap_s)
        tracks[pump] = track
    return tracks


def _passing(valves: Mapping[str, IntervalSet], layout: Layout, doubts: Uncertainty) -> dict[str, IntervalSet]:
    """When water can surely pass each valve."""
    return {
        valve: (valves[valve] - doubts.may_shut.get(valve, NEVER)).narrowed(margin_s)
        for valve, margin_s in layout.margin_s.items()
    }


def _path(passing: Mapping[str, IntervalSet], layout: Layout, pump: str) -> IntervalSet:
    return any_of(passing[valve] for valve in layout.pumps[pump]) if layout.pumps[pump] else ALWAYS


def _near(by_pump: Mapping[str, IntervalSet], layout: Layout, valve: str) -> IntervalSet:
    """The tracks of the pumps that feed this valve, as one."""
    return any_of(track for pump, track in by_pump.items() if valve in layout.pumps[pump])


def with_overlaps(
    tracks: Mapping[str, IntervalSet], layout: Layout, doubts: Uncertainty, since_s: int
) -> dict[str, IntervalSet]:
    """Opens valves early and closes them late, by their margins, around a running pump.

    An overlap delivers water that the plan did not count on, so a switching gets none while two other valves stay open.
    """
    passing = _passing(tracks, layout, doubts)
    thin = {
        pump: (tracks[pump] - at_least(2, (passing[valve] for valve in valves))).since(since_s)
        for pump, valves in layout.pumps.items()
    }
    return dict(tracks) | {
        valve: tracks[valve] | (tracks[valve] & _near(thin, layout, valve)).widened(margin_s)
        for valve, margin_s in layout.margin_s.items()
    }
