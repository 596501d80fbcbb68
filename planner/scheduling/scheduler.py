"""The one interface to the schedulers, and the one place that knows which of them a scheme needs."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.scheduling.plan import Plan
from planner.scheduling.request import Settings, Situation
from planner.scheme.horizon import Horizon
from planner.scheme.model import Scheme


class Scheduler(Protocol):
    """Plans one scheme. There is always a plan: one that breaks a limit lists that among its violations."""

    def plan_day(self, horizon: Horizon, settings: Settings) -> Plan:
        """The day that can repeat for ever, from starting levels of its own choosing."""

    def replan(self, horizon: Horizon, situation: Situation, repeating: Plan | None, settings: Settings) -> Plan:
        """From given levels. It steers to the repeating day's, so that it cannot look cheap by draining the tanks.

        With no repeating day, one is planned first.
        """

    def volumes_m3(self, plan: Plan, horizon: Horizon) -> tuple[Floats, Floats]:
        """The times at which any level bends, and [time, storage] volumes there. Straight lines join them."""


SchedulerFor: TypeAlias = Callable[[Scheme, Flows, Floats | None], Scheduler]


def scheduler_for(scheme: Scheme, flows: Flows, daily_errors_m3: Floats | None = None) -> Scheduler:
    """`daily_errors_m3` is the forecast's error by [tank, past day], which sets the sources' margin."""
    # Each is imported only when it is needed, as it would slow the start of the others.
    if scheme.network_rules:
        from planner.scheduling.network.model import Network
        from planner.scheduling.network.scheduler import NetworkScheduler

        assert isinstance(flows, Network)
        return NetworkScheduler(flows)
    if scheme.upstream:
        from planner.scheduling.upstream.scheduler import UpstreamScheduler

        return UpstreamScheduler(scheme, flows, daily_errors_m3)
    if not scheme.is_all_nodes:
        from planner.scheduling.turns.scheduler import TurnScheduler

        return TurnScheduler(scheme, flows)
    from planner.scheduling.valves.scheduler import ValveScheduler

    return ValveScheduler(scheme, flows)
