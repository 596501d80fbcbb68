"""What the decisions for one scheme work on, and what they ask the engine to do."""

import math
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

from agent.protocol.downlink import Downlink
from agent.protocol.wire import Packet
from planner.service.control.rollout import MEMORY_S, Layout
from planner.service.control.state import Reason, ReplanRequest, SchemeState, Trigger
from planner.service.site import Site
from planner.settings import PlanningSettings
from userfiles.phrase import Phrase

_MAX_TRAVEL_S = MEMORY_S // 2
_MAX_SLEEP_S = 3600


class Job(NamedTuple):
    """A plan to be made."""

    scheme: str
    serial: int


@dataclass
class SchemeContext:
    site: Site
    settings: PlanningSettings
    state: SchemeState
    now_s: int
    outgoing: list[tuple[str, Downlink]] = field(default_factory=list)
    """Messages, each with the node that it is for. They are sent only once the state is stored."""
    packets: list[Packet] = field(default_factory=list)
    """Likewise, for the servers of radio valves."""
    events: list[dict[str, object]] = field(default_factory=list)
    """Rows for the scheme's log."""
    positions: list[tuple[str, bool, int]] = field(default_factory=list)
    """Reports of hand and radio devices, as (device, is_on, time_s), to be stored among the readings."""
    jobs: list[Job] = field(default_factory=list)
    sleep_s: int = _MAX_SLEEP_S
    """How long the next decisions can wait if no message arrives."""
    is_decided: bool = False
    """Whether the decisions have run. Any other change of the state, such as an action, makes them due at once."""
    layout: Layout = field(init=False)

    def __post_init__(self) -> None:
        self.update_layout()

    def update_layout(self) -> None:
        """Call it after a node's status has changed, as that holds the travel times of its valves."""
        unworked = (*self.site.tasked, *self.site.floats)
        devices = {node.id: tuple(one for one in node.devices if one not in unworked) for node in self.site.nodes}
        margin_s = {valve: 0 for valve in unworked if valve not in self.site.paths}
        for node in self.site.nodes:
            known = self.state.nodes.get(node.id)
            reported = (known and known.status and known.status.devices) or {}
            # A reservoir with no valve counts as one that never opens, so that its node gets a timeline with its band.
            for valve in (device for device in devices[node.id] if device not in self.site.paths):
                travel_s = max(node.travel_s, math.ceil(reported[valve].travel_s) if valve in reported else 0)
                # Two nodes' clocks can be wrong in opposite directions.
                margin_s[valve] = min(travel_s, _MAX_TRAVEL_S) + 2 * self.settings.clock_error_s
        self.layout = Layout(devices, self.site.paths, margin_s, self.site.scheme.limits.min_pump_s)

    def node_of(self, device: str) -> str:
        return next(node.id for node in self.site.nodes if device in self.site.spoken_for(node))

    def is_due(self, time_s: float) -> bool:
        return time_s <= self.now_s

    def wake_at(self, time_s: float) -> None:
        """Has the decisions run again by then. A time that is already due is ignored."""
        if not self.is_due(time_s):
            self.sleep_s = min(self.sleep_s, math.ceil(time_s) - self.now_s)

    def gap_left_s(self) -> int:
        """How long a replan must wait that is to come no oftener than `replan_gap_s`."""
        return max(self.settings.debounce_s, self.state.planned_s + self.settings.replan_gap_s - self.now_s)

    def request_replan(self, trigger: Trigger, phrase: Phrase, after_s: int | None = None) -> None:
        """By default after a short wait, so that a burst of requests makes one plan."""
        reason = Reason(trigger, self.localised(phrase))
        due_s = self.now_s + (self.settings.debounce_s if after_s is None else after_s)
        if not any(request.reason == reason and request.due_s <= due_s for request in self.state.replan_requests):
            self.state.replan_requests.append(ReplanRequest(reason, due_s))

    def log(self, kind: str, phrase: Phrase, **columns: str | None) -> None:
        """Adds an event to the scheme's log. `columns` may give its code, node, device and actor."""
        phrase = self.localised(phrase)
        row = {"scheme": self.site.id, "time_s": self.now_s, "kind": kind, "message": phrase.stored_sentence}
        row |= {"phrase": phrase.dumps(), "code": None, "node": None, "device": None, "actor": None}
        self.events.append(row | columns)

    def localised(self, phrase: Phrase) -> Phrase:
        """With the English that is stored beside its code, whose times are in the scheme's zone."""
        zone = ZoneInfo(self.site.scheme.timezone)
        sentence = phrase.sentence(when=lambda time_s: f"{datetime.fromtimestamp(time_s, zone):%d %b %H:%M}")
        return replace(phrase, stored_sentence=sentence)
