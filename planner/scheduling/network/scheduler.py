"""The scheduler for the pumps of a bare EPANET network. Each of its plans lasts 24 hours, whatever the horizon.

The demands and prices are the file's. Of a horizon it takes only the time of day and the hours with no power.
"""

from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Floats
from planner.scheduling.network import phrases
from planner.scheduling.network.check import FINE_STEP_S, PlanChecker
from planner.scheduling.network.hydraulics import Run
from planner.scheduling.network.later_start import begun_at
from planner.scheduling.network.model import Network
from planner.scheduling.network.schedule import Schedule, as_slots, of_slots, rotated
from planner.scheduling.network.search import best_plan, trace_of
from planner.scheduling.plan import Plan
from planner.scheduling.request import Hold, Settings, Situation
from planner.scheduling.solver.budget import Budget
from planner.scheme.horizon import Horizon
from planner.scheme.model import DAY_S
from userfiles.errors import InputError

_RESERVE = 0.15  # of each tank's working volume, kept where possible for demand that the file does not foresee
_SHORTAGES = (phrases.UNSERVED.code, phrases.STARVED.code)  # some water is better than none


@dataclass(frozen=True)
class NetworkScheduler:
    network: Network

    def plan_day(self, horizon: Horizon, settings: Settings) -> Plan:
        """The file's own day, from the file's levels, with its seconds counted from the horizon's start."""
        network, clock_s = self.network, horizon.start_clock_s
        hint = self._schedule(settings.hint, network.start_clock_s - clock_s) if settings.hint else None
        plan = best_plan(network, settings, hint)
        if clock_s == network.start_clock_s:
            return plan
        slots = as_slots(self._schedule(plan, clock_s - network.start_clock_s), network.pump_ids)
        first_m3 = dict(zip(plan.initial_m3, self.volumes_m3(plan, horizon)[1][0].tolist(), strict=True))
        return replace(plan, slots=slots, initial_m3=first_m3, final_m3=first_m3)

    def replan(self, horizon: Horizon, situation: Situation, repeating: Plan | None, settings: Settings) -> Plan:
        """Nodes repeat the day unwatched, so it is an InputError if the hydraulics of that day fail."""
        day = repeating or self.plan_day(replace(horizon, start_clock_s=0), settings)
        if failures := [one for one in day.violations if one.code not in _SHORTAGES]:
            remedy = "Run `tankwise plan` on it with the same rules to see the nearest."
            raise InputError(self.network.inp.path, f"no valid plan was found. {failures[0]}", remedy)
        known_m3 = {tank: m3 for tank, m3 in situation.volumes_m3.items() if tank not in situation.never_read}
        pumps, usual = self.network.pump_ids, self._repeated(day, 0)
        cuts = (Hold(pump, round(a), round(b), False) for a, b in horizon.supply_gaps_s() for pump in pumps)
        holds = tuple(
            replace(hold, end_s=min(hold.end_s, DAY_S))
            for hold in (*situation.holds, *cuts)
            if hold.device in pumps and hold.start_s < DAY_S
        )
        for reserve in (_RESERVE, 0):
            now = replace(begun_at(self.network, horizon.start_clock_s, usual, known_m3, reserve), holds=holds)
            plan = best_plan(now, settings, self._schedule(day, horizon.start_clock_s))
            if not plan.violations or not now.tanks:
                break
        return plan

    def volumes_m3(self, plan: Plan, horizon: Horizon) -> tuple[Floats, Floats]:
        """As EPANET found them. A plan that was stored without its replay is taken for a repeating day."""
        check, clock_s = plan.epanet_check, horizon.start_clock_s
        trace = check.trace if check else trace_of(self.network, self._repeated(plan, clock_s))
        times_s = np.arange(0.0, DAY_S + 1, FINE_STEP_S)
        traced_s = times_s + (clock_s - trace.start_clock_s) % DAY_S
        traced_s[traced_s > DAY_S] -= DAY_S
        volumes_m3 = [np.interp(traced_s, trace.times_s, its_m3) for its_m3 in trace.volumes_m3]
        return times_s, np.reshape(volumes_m3, (-1, len(times_s))).T

    def _schedule(self, day: Plan, later_s: int) -> Schedule:
        return rotated(of_slots(day.slots, self.network.pump_ids), later_s)

    def _repeated(self, day: Plan, clock_s: int) -> Run:
        """A repeating day whose seconds count from `clock_s`, replayed from the file's time zero."""
        schedule = self._schedule(day, self.network.start_clock_s - clock_s)
        return PlanChecker(self.network, Budget()).replay(schedule, FINE_STEP_S).run
