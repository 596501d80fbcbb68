"""One turn at a scheme's state, under its lock: what the logic works on, and what it asks to have done."""

import math
from dataclasses import dataclass, field
from functools import cached_property

from agent.protocol.downlink import Downlink
from planner.service.control.rollout import MEMORY_S, Layout
from planner.service.control.state import Reason, ReplanRequest, SchemeState, Trigger
from planner.service.site import Site
from planner.settings import PlanningSettings

_LONGEST_TRAVEL_S = MEMORY_S // 2
_LONGEST_REST_S = 3600


@dataclass(frozen=True)
class Job:
    """A plan to be made."""

    scheme: str
    serial: int


@dataclass(frozen=True)
class LogEvent:
    """A line for the scheme's log of events."""

    kind: str
    message: str
    code: str | None = None
    node: str | None = None
    device: str | None = None
    actor: str | None = None


@dataclass
class SchemeContext:
    site: Site
    tuning: PlanningSettings
    state: SchemeState
    now_s: int
    messages: list[tuple[str, Downlink]] = field(default_factory=list)
    """With the node that each is for. They go out only once the state is stored."""
    notes: list[LogEvent] = field(default_factory=list)
    jobs: list[Job] = field(default_factory=list)
    rest_s: int = _LONGEST_REST_S
    """How long the scheme can be left alone if nothing is heard."""
    is_decided: bool = False
    """Any other turn leaves the scheme due for its decisions at once."""

    @cached_property
    def layout(self) -> Layout:
        scheme = self.site.scheme
        margin_s = {}
        for node in self.site.nodes:
            known = self.state.nodes.get(node.id)
            reported = (known and known.status and known.status.devices) or {}
            # A reservoir counts as a valve that is never opened, so that its node gets a timeline with its band.
            for valve in (device for device in node.devices if device not in self.site.paths):
                travel_s = max(node.travel_s, math.ceil(reported[valve].travel_s) if valve in reported else 0)
                # Two nodes' clocks can be wrong in opposite directions.
                margin_s[valve] = min(travel_s, _LONGEST_TRAVEL_S) + 2 * self.tuning.clock_error_s
        devices = {node.id: node.devices for node in self.site.nodes}
        return Layout(devices, self.site.paths, margin_s, scheme.limits.min_pump_s)

    def forget_layout(self) -> None:
        """After statuses, which may bring new travel times."""
        vars(self).pop("layout", None)

    def node_of(self, device: str) -> str:
        return next(node.id for node in self.site.nodes if device in node.devices)

    def has_come(self, time_s: float) -> bool:
        """Whether that time has come. If not, the scheme is woken then."""
        if time_s > self.now_s:
            self.rest_s = min(self.rest_s, math.ceil(time_s) - self.now_s)
        return time_s <= self.now_s

    def wish(self, trigger: Trigger, message: str, after_s: int | None = None) -> None:
        """Asks for a plan, by default after a wait that gathers a burst of requests into one."""
        reason = Reason(trigger, message)
        due_s = self.now_s + (self.tuning.debounce_s if after_s is None else after_s)
        if not any(wish.reason == reason and wish.due_s <= due_s for wish in self.state.wishes):
            self.state.wishes.append(ReplanRequest(reason, due_s))
