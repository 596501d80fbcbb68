"""All that a planning job is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from planner.estimation.diagnosis import Diagnosis
from planner.flows.base import Flows
from planner.flows.learned.version import FlowsVersion
from planner.flows.readings import Telemetry
from planner.forecast.cuts import UsualCuts
from planner.forecast.demand import Weather
from planner.forecast.draws import Draws
from planner.scheduling.request import Situation
from planner.scheme.model import Scheme
from planner.service.control.availability import ForcedState
from planner.service.control.context import Job
from planner.service.control.intervals import OnTimes
from planner.service.control.rollout import Layout, Uncertainty
from planner.service.control.state import Announcement, Reason, Trigger
from planner.service.record import Level, PlanRecord
from planner.settings import PlanningSettings


@dataclass(frozen=True, eq=False)
class PlanRequest:
    job: Job
    reasons: tuple[Reason, ...]
    asked_s: int
    start_s: int
    scheme: Scheme
    flows: Flows
    settings: PlanningSettings
    layout: Layout
    levels: dict[str, Level]
    situation: Situation
    """Without its holds, which depend on the stretch of time being planned."""
    forced: dict[str, ForcedState]
    uncertainty: Uncertainty
    announcements: tuple[Announcement, ...]
    in_force: OnTimes
    """What the nodes go on doing until the start."""
    basis: str
    """See `PlanRecord.basis`."""
    last: PlanRecord | None
    telemetry: Telemetry
    draws: dict[str, Draws]
    flows_version: FlowsVersion | None
    weather: Weather | None
    cut_offs: dict[str, float]
    """The share of its capacity at which each tank's node takes it for full."""
    diagnoses: tuple[Diagnosis, ...] = ()
    """Those that stand, and those of the last two weeks."""
    watched_m3: Mapping[str, float] = field(default_factory=dict)
    """Each tank's volume by the look that gave them."""
    jammed: Mapping[str, bool] = field(default_factory=dict)
    """The valves that the plan must route around, each with the position that it is stuck in."""
    unreliable_pumps: frozenset[str] = frozenset()
    gains: Mapping[str, float] = field(default_factory=dict)
    """The share of its usual inflow that each tank gets, where that has changed. The job works it out."""
    unconfirmed: tuple[tuple[float, float], ...] = ()
    """When a turn had been asked for and never answered. It may have been made, so nothing is learned from then."""
    cuts: UsualCuts = field(default_factory=UsualCuts)
    failure: str | None = None
    """Why an earlier try at this job failed. It then gets the simple plan, and nothing is learned."""

    @property
    def is_daily(self) -> bool:
        return any(reason.trigger == Trigger.DAILY for reason in self.reasons)
