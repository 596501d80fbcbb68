"""The searches of one planning job, and what gives way when it would cost water."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np

from planner.flows.base import Flows
from planner.forecast.clock import clock_s
from planner.forecast.cuts import Span
from planner.scheduling.plan import Plan
from planner.scheduling.request import Hold, Settings, Situation
from planner.scheduling.scheduler import Scheduler
from planner.scheme.horizon import Horizon, nominal_day
from planner.scheme.model import DAY_S, Control, Scheme
from planner.service import phrases
from planner.service.control.availability import ForcedState
from planner.service.control.intervals import ALWAYS
from planner.service.jobs.cuts import avoiding
from planner.service.jobs.demand import with_fair_draws
from planner.service.jobs.inputs import PlanRequest
from planner.service.jobs.margins import harm_m3, keeping, most_cautious, negligible_m3
from planner.service.record import PlanRecord

_ROUGH, _SHORT = 0.02, 0.1  # of a day's demand: what a routine may miss by, and may lack before its margins give way
_UNFIT = 0.25  # a change in any tank's demand
_NEW_ROUTINE = 8  # times the effort, up to the usual 1


@dataclass(frozen=True, eq=False)
class Searches:
    request: PlanRequest
    flows: Flows
    scheduler: Callable[[Scheme], Scheduler]

    def repeating_day(self, cautious: Scheme) -> tuple[Scheme, Plan]:
        """The scheme as it was planned, and its day. Replans reuse both, as the day's levels suit only that demand."""
        request, day = self.request, nominal_day(cautious)
        last = request.last if request.last and request.last.basis == request.basis else None
        routine = last if last and self._still_fits(last, cautious) else None
        if last and (not request.is_daily or (routine and request.start_s // DAY_S % 7)):
            return replace(cautious, tanks=last.tanks), last.repeating
        for tank in request.situation.out_of_service:
            day = day.with_draw(cautious.tank_ids.index(tank), 0, DAY_S, scale=0)
        schemes = [keeping(share, cautious, request.scheme) for share in ((1,) if routine else (1, 0.5, 0))]
        # Starting from the last repeating day lets the search's gains add up from one day to the next.
        settings = replace(self._settings, hint=last.repeating if last else None)
        if self._rough_m3:  # a routine is slow to find, and is kept for days
            settings = replace(settings, effort=max(settings.effort, min(_NEW_ROUTINE * settings.effort, 1)))
        cuts = self._cuts_of_next_day()

        def planned(day: Horizon) -> tuple[Scheme, Plan]:
            def plan_with(scheduler: Scheduler) -> Plan:
                return avoiding(cuts, day, cautious, self.flows, lambda dear: scheduler.plan_day(dear, settings))

            return most_cautious(schemes, self.scheduler, plan_with, day, _SHORT / _ROUGH * self._rough_m3)

        scheme, plan = planned(day)
        if routine and _lack_m3(plan) > _lack_m3(routine.repeating) + negligible_m3(scheme):
            return replace(cautious, tanks=routine.tanks), routine.repeating
        if _lack_m3(plan) > negligible_m3(scheme) and (fair := with_fair_draws(request, day)):
            return planned(fair)
        return scheme, plan

    def from_now(self, steady: Scheme, day: Plan, horizon: Horizon) -> Plan:
        """Margins give way first, then a village that would take the others' water, then the limit on starts."""
        request, starts = self.request, self.request.scheme.limits.max_pump_starts
        forced = {device: its for device, its in request.forced.items() if device not in request.jammed}
        forced |= dict.fromkeys(request.situation.out_of_service & request.jammed.keys(), ForcedState(off=ALWAYS))
        holds = _holds(forced, request.start_s, request.start_s + horizon.length_s)
        # After the first plan, a storage with no reading is taken to be where the last plan has it.
        unread = [name for name, level in request.levels.items() if level.read_s is None]
        situation = replace(request.situation, holds=holds, never_read=frozenset(() if request.last else unread))
        schemes, unavoidable_m3 = [steady, keeping(0, steady, request.scheme)], _lack_m3(day)
        unavoidable_m3 += self._rough_m3

        def planned(horizon: Horizon, situation: Situation) -> tuple[Plan, float]:
            def plan_with(scheduler: Scheduler) -> Plan:
                return self._replan(scheduler, request.start_s, horizon, situation, day)

            scheme, plan = most_cautious(schemes, self.scheduler, plan_with, horizon, unavoidable_m3)
            return plan, harm_m3(schemes[-1], plan, self.scheduler(scheme).volumes_m3(plan, horizon)[1])

        plan, harm = planned(horizon, situation)
        little_m3 = negligible_m3(steady)
        if _lack_m3(plan) > little_m3 and (fair := with_fair_draws(request, horizon)):
            horizon = fair
            plan, harm = planned(horizon, situation)
        spent = [pump for pump, count in situation.starts_today.items() if starts and count >= starts]
        if starts and spent and harm > unavoidable_m3 + little_m3:
            one_more = {**situation.starts_today, **dict.fromkeys(spent, starts - 1)}
            wetter, less_harm = planned(horizon, replace(situation, starts_today=one_more))
            if less_harm < harm - 5 * little_m3:
                return replace(wetter, violations=(*wetter.violations, phrases.EXTRA_START(pumps=spent, count=starts)))
        return plan

    def tail(self, steady: Scheme, day: Plan, horizon: Horizon, plan: Plan) -> Plan:
        """The day that nodes repeat after the plan. It too must fit around what an unreachable node repeats."""
        request, end_s = self.request, self.request.start_s + plan.length_s
        devices = [device for node in request.uncertainty.unreachable for device in request.layout.devices[node]]
        unreachable = {device: request.forced[device] for device in devices}
        if not unreachable:
            return _rotated(day, horizon.start_clock_s)
        now, holds = request.situation, _holds(unreachable, end_s, end_s + DAY_S)
        situation = Situation(
            plan.final_m3, holds=holds, unreliable_valves=now.unreliable_valves, out_of_service=now.out_of_service
        )
        return self._replan(self.scheduler(steady), end_s, horizon, situation, day)

    def _replan(self, scheduler: Scheduler, start_s: int, horizon: Horizon, situation: Situation, day: Plan) -> Plan:
        cuts, scheme, settings = self._cuts(start_s, horizon.length_s), self.request.scheme, self._settings
        return avoiding(
            cuts, horizon, scheme, self.flows, lambda dear: scheduler.replan(dear, situation, day, settings)
        )

    def _cuts(self, start_s: int, length_s: int) -> list[Span]:
        """The usual ones, in seconds from the start."""
        cuts = self.request.cuts.between(start_s, start_s + length_s, ZoneInfo(self.request.scheme.timezone))
        return [(from_s - start_s, to_s - start_s) for from_s, to_s in cuts]

    def _cuts_of_next_day(self) -> list[Span]:
        """By the time of day. The repeating day stands for the day after the plan, which must leave water for them."""
        start_s = self.request.start_s + DAY_S
        shift_s = int(clock_s(np.array([start_s], float), ZoneInfo(self.request.scheme.timezone))[0]) % DAY_S
        return [(a + by_s, b + by_s) for a, b in self._cuts(start_s, DAY_S) for by_s in (shift_s, shift_s - DAY_S)]

    def _still_fits(self, last: PlanRecord, cautious: Scheme) -> bool:
        """Where turns are rough, a repeating day that fits is kept, unless a weekly search finds one as good.

        Each day's own plan still follows the latest forecast.
        """
        if not self._rough_m3 or _lack_m3(last.repeating) > self._rough_m3:
            return False
        pairs = zip(last.tanks, cautious.tanks, strict=True)
        return all(abs(new.daily_demand_m3 - old.daily_demand_m3) <= _UNFIT * old.daily_demand_m3 for old, new in pairs)

    @property
    def _rough_m3(self) -> float:
        """Turns at round times and floats cannot be timed exactly, so this much harm is not the margins' doing."""
        tanks = self.request.scheme.tanks
        is_rough = self.request.scheme.worked_by(Control.HAND, Control.FLOAT, Control.RADIO)
        return _ROUGH * sum(tank.daily_demand_m3 for tank in tanks) if is_rough else 0

    @property
    def _settings(self) -> Settings:
        planning = self.request.settings
        effort = 0 if self.request.failure else planning.effort
        return Settings(
            planning.time_limit_s, effort=effort, min_open_valves=planning.min_open_valves, wants_bound=False
        )


def _lack_m3(plan: Plan) -> float:
    return sum(plan.shortfall_m3.values())


def _holds(forced: Mapping[str, ForcedState], start_s: int, end_s: int) -> tuple[Hold, ...]:
    return tuple(
        Hold(device, from_s - start_s, to_s - start_s, is_on)
        for device, its in sorted(forced.items())
        for is_on, times in ((True, its.on), (False, its.off))
        for from_s, to_s in times.within(start_s, end_s)
    )


def _rotated(day: Plan, clock_s: int) -> Plan:
    """The repeating day, begun at that time of day."""
    slots = [
        replace(slot, start_s=max(slot.start_s + shift_s, 0), end_s=min(slot.end_s + shift_s, DAY_S))
        for shift_s in (-clock_s, DAY_S - clock_s)
        for slot in day.slots
    ]
    return replace(day, slots=tuple(slot for slot in slots if slot.start_s < slot.end_s))
