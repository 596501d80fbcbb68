"""A scheme file planned for one day, for the command line and the Python API alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from planner.flows.base import Flows
from planner.flows.load import load_flows_and_notices
from planner.reports.exports import plan_json
from planner.reports.summary import Summary
from planner.scheduling.request import Settings, Situation
from planner.scheduling.scheduler import Scheduler, scheduler_for
from planner.scheduling.topology import village_flows
from planner.scheme.horizon import nominal_day
from planner.scheme.levels import read_levels
from planner.scheme.model import Scheme


@dataclass(frozen=True)
class DayToPlan:
    scheme: Scheme
    levels_m3: Mapping[str, float] | None
    flows: Flows
    flow_notices: tuple[str, ...]

    @classmethod
    def read(cls, scheme: Scheme, levels: Path | None) -> Self:
        return cls(scheme, read_levels(levels, scheme) if levels else None, *load_flows_and_notices(scheme))

    def planned(self, settings: Settings) -> Summary:
        scheme, scheduler, settings = self.scheme, self._scheduler(), replace(settings, ration_to_keep_range=True)
        if self.levels_m3 is None:
            plan = scheduler.plan_day(nominal_day(scheme), settings)
        else:
            plan = scheduler.replan(nominal_day(scheme), Situation(self.levels_m3), None, settings)
        return Summary(scheme, village_flows(scheme, self.flows), plan, is_repeating=self.levels_m3 is None)

    def notices(self, summary: Summary) -> tuple[str, ...]:
        return (*self.flow_notices, summary.upstream.basis()) if summary.upstream else self.flow_notices

    def json(self, summary: Summary) -> str:
        scheme = self.scheme
        about: dict[str, object] = {"scheme": scheme.name, "timezone": scheme.timezone, "objective": scheme.objective}
        about |= summary.upstream.json_keys() if summary.upstream else {}
        return plan_json(summary.plan, **about, notes=[*summary.plan.notes, *self.notices(summary)])

    def _scheduler(self) -> Scheduler:
        if (history := self.scheme.upstream.production.history) is None:
            return scheduler_for(self.scheme, self.flows)
        from planner.scheduling.upstream.history import read_daily_errors_m3

        return scheduler_for(self.scheme, self.flows, read_daily_errors_m3(history, self.scheme))
