"""Plan a scheme with its works as one.

The daily LP sets production and the most that can be served. The scheduler plans the villages for that, and the MILP
schedules the works beneath them. Where the works cannot follow, or could save by leading, the MILP leads: it chooses
their schedule and the share together with a rough plan of the villages, the scheduler plans those anew within the
reservoirs' ranges, and the MILP is fitted to the result.
"""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows
from planner.scheduling import planner as ordinary
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.replay import planned_volumes_m3
from planner.scheduling.request import Settings, Situation
from planner.scheme.horizon import Horizon, nominal_day
from planner.scheme.model import ALL_OFF, Scheme
from planner.stages import explain
from planner.stages.joint import FlexibleTakings
from planner.stages.lifts import FixedTakings, LiftModel, Lifts
from planner.stages.margin import margin_for
from planner.stages.outcome import NOTICEABLE, Outcome
from planner.stages.plan import StagedPlan
from planner.stages.production import first_orders
from planner.stages.replay import village_flows
from planner.stages.solving import Search
from planner.stages.task import Task
from planner.stages.villages import Scheduler, plan_villages

_WORTH_LEADING = 0.02  # of the cost
_CUSHIONS = (0.02, 0.1, 0.2)
"""For each round in which the works lead: how much of each reservoir's range is left for the villages to vary in."""
_VILLAGE_EFFORT, _LEAST_EFFORT = 0.6, 0.02
_GRACE_S = 1.0  # past the limit, rather than a plan that cannot be run


@dataclass(frozen=True, eq=False)
class StagedScheduler:
    """A scheme with no works goes straight to the scheduler."""

    scheduler: Scheduler = ordinary
    daily_errors_m3: Floats | None = None
    """[tank, past day], of the forecast."""

    def plan_day(
        self, scheme: Scheme, flows: Flows, settings: Settings | None = None, horizon: Horizon | None = None
    ) -> Plan:
        settings, horizon = settings or Settings(), horizon or nominal_day(scheme)
        if not scheme.works:
            return self.scheduler.plan_day(scheme, flows, settings, horizon)
        return _Planning(self, Task(scheme, village_flows(scheme, flows), horizon), settings).run()

    def replan(
        self,
        scheme: Scheme,
        flows: Flows,
        horizon: Horizon,
        situation: Situation,
        settings: Settings | None = None,
        repeating: Plan | None = None,
    ) -> Plan:
        settings, started_s = settings or Settings(), time.monotonic()
        if not scheme.works:
            return self.scheduler.replan(scheme, flows, horizon, situation, settings, repeating)
        if repeating is None:
            limit_s = settings.time_limit_s
            repeating = self.plan_day(scheme, flows, replace(settings, time_limit_s=limit_s and 0.4 * limit_s))
            settings = replace(settings, time_limit_s=limit_s and max(limit_s - time.monotonic() + started_s, 1e-3))
        return _Planning(
            self, Task(scheme, village_flows(scheme, flows), horizon, situation, repeating), settings
        ).run()


class _Planning:
    def __init__(self, owner: StagedScheduler, task: Task, settings: Settings) -> None:
        self._scheduler, self._task, self._settings = owner.scheduler, task, settings
        self._deadline_s = time.monotonic() + (math.inf if settings.time_limit_s is None else settings.time_limit_s)
        self._margin = margin_for(task, owner.daily_errors_m3)
        self._orders = first_orders(task, self._margin, self._refill_m3())

    def run(self) -> StagedPlan:
        unfitted = self._villages(self._orders.shares, 0.3)
        outcome = self._coordinated(unfitted)
        limited_by = tuple(dict.fromkeys(self._limits(outcome, unfitted)))
        return outcome.plan(self._margin, outcome.orders(self._margin), limited_by)

    def _limits(self, outcome: Outcome, unfitted: Plan) -> list[str]:
        day, sentences = self._task.repeating, list(explain.limits(outcome, self._orders, unfitted))
        is_short_as_usual = day and max(day.served_fraction, outcome.villages.served_fraction) < 1
        return [*day.limited_by, *sentences] if day and is_short_as_usual else sentences

    def _refill_m3(self) -> Floats:
        """What each node must gain, with its tanks, to reach the repeating day."""
        task, refill_m3 = self._task, np.zeros(len(self._task.mains.nodes))
        if task.situation and task.repeating and task.start_m3 is not None and task.target_m3 is not None:
            times_s, volumes_m3 = planned_volumes_m3(task.scheme, task.flows, nominal_day(task.scheme), task.repeating)
            for tank, its_m3, feeds in zip(task.scheme.tanks, volumes_m3.T, task.mains.feeds, strict=True):
                if tank.pattern and tank.id not in task.situation.out_of_service:
                    target_m3 = np.interp(task.horizon.end_clock_s, times_s, its_m3)
                    refill_m3 += feeds * (target_m3 - task.situation.volumes_m3.get(tank.id, 0.0))
            refill_m3[: task.mains.reservoirs] += task.target_m3 - task.start_m3
        return refill_m3

    def _coordinated(self, unfitted: Plan) -> Outcome:
        following = self._search(FixedTakings(self._task, unfitted))
        takings = FlexibleTakings(self._task, unfitted)
        leading = self._search(takings, _CUSHIONS[0])
        bound = following.relaxed.objective + unfitted.cost / self._task.unit_cost
        would_save = leading.relaxed.objective < bound - _WORTH_LEADING * abs(bound)
        tried = []
        # Following is the quicker, so it goes first unless even its LP shows that it will be far worse.
        if is_following_first := not would_save or (self._is_timed and leading.relaxed.objective > bound - 1):
            tried.append(Outcome(self._task, unfitted, self._lifts(following, 0.3)))
        for cushion in _CUSHIONS:
            if tried and self._is_done(min(tried, key=_rank), unfitted, would_save and cushion == _CUSHIONS[0]):
                break
            leading = leading if cushion == _CUSHIONS[0] else self._search(takings, cushion)
            tried.append(self._led(leading, takings))
            if not is_following_first and cushion == _CUSHIONS[0] and self._might_beat(following, unfitted, tried[0]):
                tried.append(Outcome(self._task, unfitted, self._lifts(following, 0.3)))
        return self._runnable(min(tried, key=_rank))

    def _might_beat(self, following: Search, unfitted: Plan, led: Outcome) -> bool:
        return Outcome(self._task, unfitted, following.model.lifts(following.relaxed)).score < led.score - 0.005

    def _is_done(self, best: Outcome, unfitted: Plan, would_save: bool) -> bool:
        if time.monotonic() > self._deadline_s + (0 if best.is_sound else _GRACE_S / 2):
            return True
        unavoidable_m3 = Outcome(self._task, unfitted, best.lifts).tanks_strayed_m3
        return (
            best.is_sound
            and not would_save
            and best.tanks_strayed_m3 <= unavoidable_m3 + NOTICEABLE * self._task.unit_m3
        )

    def _led(self, leading: Search, takings: FlexibleTakings) -> Outcome:
        lifts = self._lifts(leading, 0.4)
        villages = self._villages(takings.shares(lifts.solution), 0.6, lifts)
        return Outcome(self._task, villages, self._lifts(self._search(FixedTakings(self._task, villages)), 0.8, lifts))

    def _runnable(self, outcome: Outcome) -> Outcome:
        """A plan must never count on water that is not there, so the share is cut until it does not."""
        task = self._task
        for boldness in (1.2, 3.0):
            if not outcome.is_lacking or time.monotonic() > self._deadline_s + _GRACE_S:
                break
            cut = max(1 - boldness * outcome.lacking_m3 / task.unit_m3 - NOTICEABLE, 0)
            villages = self._villages(outcome.shares * cut, 0.5, outcome.lifts)
            following = self._search(FixedTakings(task, villages))
            outcome = min(outcome, Outcome(task, villages, self._lifts(following, 0.5, outcome.lifts)), key=_rank)
        if not outcome.is_lacking or (task.situation and task.situation.holds):
            return outcome
        shut = _all_shut(task, outcome.villages)
        return Outcome(task, shut, self._lifts(self._search(FixedTakings(task, shut)), 1))

    @property
    def _is_timed(self) -> bool:
        return self._deadline_s - time.monotonic() < 10

    def _search(self, takings: FixedTakings | FlexibleTakings, cushion: float = 0.0) -> Search:
        return Search(LiftModel(self._task, self._orders, takings, cushion))

    def _lifts(self, search: Search, of_time_left: float, hint: Lifts | None = None) -> Lifts:
        deadline_s = time.monotonic() + of_time_left * (self._deadline_s - time.monotonic())
        return search.run(self._settings.effort, self._settings.seed, deadline_s, hint)

    def _villages(self, shares: Floats, of_time_left: float, lifts: Lifts | None = None) -> Plan:
        settings, limit_s = self._settings, max(of_time_left * (self._deadline_s - time.monotonic()), 0.15)
        effort = max(_VILLAGE_EFFORT * settings.effort, min(settings.effort, _LEAST_EFFORT))
        settings = replace(settings, effort=effort, time_limit_s=limit_s if math.isfinite(limit_s) else None)
        return plan_villages(self._task, self._scheduler, settings, shares, lifts)


def _rank(outcome: Outcome) -> tuple[bool, float]:
    return outcome.is_lacking, outcome.score


def _all_shut(task: Task, villages: Plan) -> Plan:
    tanks = task.scheme.tank_ids
    return Plan(
        (Slot(0, task.horizon.length_s, ALL_OFF),),
        villages.initial_m3,
        cost=0.0,
        energy_kwh=0.0,
        final_m3=villages.initial_m3,
        served_fraction=0.0,
        shares=dict.fromkeys(tanks, 0.0),
        shortfall_m3=dict(zip(tanks, task.demand_m3.tolist(), strict=True)),
    )
