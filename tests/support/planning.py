"""Short ways to call the scheduler, and to stand in for it."""

from planner.scheduling.request import Settings
from planner.scheduling.scheduler import scheduler_for
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import nominal_day
from userfiles.phrase import sentences


def plan_day(scheme, flows, settings=None, horizon=None):
    return scheduler_for(scheme, flows).plan_day(horizon or nominal_day(scheme), settings or Settings())


def replan(scheme, flows, horizon, situation, settings=None, repeating=None):
    return scheduler_for(scheme, flows).replan(horizon, situation, repeating, settings or Settings())


def limits_text(plan):
    return " ".join(sentences(plan.limited_by))


class StandIn:
    """Takes the place of `scheduler_for`, and is then the scheduler. A subclass has `plan_day` and `replan`."""

    def __call__(self, scheme, flows, daily_errors_m3=None):
        self.scheme, self.flows = scheme, flows
        return self

    def volumes_m3(self, plan, horizon):
        return planned_volumes_m3(self.scheme, self.flows, horizon, plan)
