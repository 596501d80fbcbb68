"""What a scheme would gain from each next part, found by planning it with and without."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum

from planner.flows.base import Flows
from planner.scheduling import phrases
from planner.scheduling.check.verdict import checked
from planner.scheduling.plan import Plan, count_operations
from planner.scheduling.request import Settings
from planner.scheduling.scheduler import scheduler_for
from planner.scheme.horizon import Horizon
from planner.scheme.model import Control, Scheme

_SEARCHES = 3
"""Of the scheme as it is. Their spread is the noise."""
MOST_VALVES = 12
_LEAST_NOISE = 0.005  # of the cost, and of the demand


class Part(StrEnum):
    PUMP_NODES = "pump_nodes"
    MOTOR_VALVE = "motor_valve"
    FLOAT_VALVES = "float_valves"
    ALL_NODES = "all_nodes"


@dataclass(frozen=True)
class Outcome:
    """Of a valid day that repeats."""

    objective: float
    """Money, with any water that is bought; or seconds of supply."""
    delivered_m3: float
    turns: int

    @property
    def per_m3(self) -> float:
        return self.objective / max(self.delivered_m3, 1e-9)


@dataclass(frozen=True)
class Option:
    part: Part
    devices: tuple[str, ...]
    outcome: Outcome | None
    """None: no valid plan was found."""
    saving: float = 0.0
    """A day, on the water that the scheme delivers as it is. This and `more_m3` are 0 when within the noise."""
    more_m3: float = 0.0
    fewer_turns: int = 0

    @property
    def worth(self) -> tuple[float, float, int]:
        """Water comes before money, and money before turns."""
        return self.more_m3, self.saving, self.fewer_turns


@dataclass(frozen=True)
class Advice:
    scheme: Scheme
    demand_m3: float
    as_it_is: Outcome | None
    options: tuple[Option, ...] = ()
    """The motor valves are in order of worth."""
    noise: float = 0.0
    noise_m3: float = 0.0
    is_cut_short: bool = False

    @property
    def first_valve(self) -> Option | None:
        valves = (one for one in self.options if one.part == Part.MOTOR_VALVE and one.worth > (0, 0, 0))
        return next(valves, None)


def advise(scheme: Scheme, flows: Flows, day: Horizon, settings: Settings) -> Advice:
    """Every part's search starts from the best plan without it, so that luck counts for as little as it can."""
    planner = _Planner(flows, day, settings, _SEARCHES + 1 + len(list(_changes(scheme, flows, None))))
    seeds = range(1 if scheme.is_all_nodes else _SEARCHES)
    tries = [planner.plan(scheme, seed=seed) for seed in seeds if not seed or planner.seconds_left() > 0]
    demand_m3 = planner.demand_m3

    def best_of(plans: list[Plan]) -> Plan:
        outcomes = {id(plan): its for plan in plans if (its := planner.outcome(scheme, plan))}
        most_m3 = max((one.delivered_m3 for one in outcomes.values()), default=0) - _LEAST_NOISE * demand_m3 / 5
        enough = [plan for plan in plans if id(plan) in outcomes and outcomes[id(plan)].delivered_m3 >= most_m3]
        return min(enough, key=lambda plan: outcomes[id(plan)].per_m3, default=plans[0])

    if not scheme.is_all_nodes:  # the same second chance as each part gets
        tries.append(planner.plan(scheme, best_of(tries)))
    if (now := planner.outcome(scheme, best := best_of(tries))) is None:
        return Advice(scheme, demand_m3, None, is_cut_short=planner.is_cut_short)
    outcomes = [its for plan in tries if (its := planner.outcome(scheme, plan))]
    noise = max(
        max(one.per_m3 for one in outcomes) * now.delivered_m3 - now.objective, _LEAST_NOISE * abs(now.objective)
    )
    noise_m3 = max(now.delivered_m3 - min(one.delivered_m3 for one in outcomes), _LEAST_NOISE * demand_m3)
    if best.is_cut_short and best.served_fraction < 1 and (phrases.TIME_RAN_OUT() in best.limited_by):
        return Advice(scheme, demand_m3, now, is_cut_short=True)  # any part would seem to add water

    def option(part: Part, devices: tuple[str, ...], control: Control) -> Option:
        changed = _with_control(scheme, devices, control)
        outcome = planner.outcome(changed, planner.plan(changed, best))
        # A node can do all that a person does, so it is never worse than the same plan with fewer turns.
        same = planner.outcome(changed, checked(best, changed, flows, day, None, planner.settings))
        found = [gain(Option(part, devices, one)) for one in (same, outcome) if one]
        return max(found, key=lambda one: one.worth[:2], default=Option(part, devices, None))

    def gain(option: Option) -> Option:
        assert option.outcome and now
        saving = (now.per_m3 - option.outcome.per_m3) * now.delivered_m3
        more_m3 = option.outcome.delivered_m3 - now.delivered_m3
        return replace(
            option,
            saving=saving if abs(saving) > noise else 0.0,
            more_m3=more_m3 if abs(more_m3) > noise_m3 else 0.0,
            fewer_turns=now.turns - option.outcome.turns,
        )

    options = [option(*change) for change in _changes(scheme, flows, best)]
    options.sort(key=lambda one: one.worth, reverse=True)
    options.sort(key=lambda one: list(Part).index(one.part))
    return Advice(scheme, demand_m3, now, tuple(options), noise, noise_m3, planner.is_cut_short)


def _changes(scheme: Scheme, flows: Flows, plan: Plan | None) -> Iterator[tuple[Part, tuple[str, ...], Control]]:
    """Of many valves, those that the plan moves most are tried."""
    pumps = tuple(pump.id for pump in scheme.pumps if pump.control == Control.HAND)
    valves = [tank.id for tank in scheme.tanks if tank.control != Control.NODE]
    by_hand, states = scheme.worked_by(Control.HAND), [slot.on for slot in plan.slots] if plan else [frozenset[str]()]
    if pumps:
        yield Part.PUMP_NODES, pumps, Control.NODE
    for valve in sorted(valves, key=lambda one: (one not in by_hand, -count_operations(states, [one])))[:MOST_VALVES]:
        yield Part.MOTOR_VALVE, (valve,), Control.NODE
    listed = flows.listed_states()
    has_all_states = listed is None or len(listed) >= 2 ** len(scheme.tanks) - 1  # floats may shut in any order
    if has_all_states and (turned := tuple(valve for valve in valves if valve in by_hand)):
        yield Part.FLOAT_VALVES, turned, Control.FLOAT
    if bool(pumps) + len(valves) > 1:
        yield Part.ALL_NODES, (*pumps, *valves), Control.NODE


def _with_control(scheme: Scheme, devices: tuple[str, ...], control: Control) -> Scheme:
    tanks = tuple(replace(one, control=control) if one.id in devices else one for one in scheme.tanks)
    pumps = tuple(replace(one, control=control) if one.id in devices else one for one in scheme.pumps)
    return replace(scheme, tanks=tanks, pumps=pumps)


class _Planner:
    """Shares a time limit among a known number of plans."""

    def __init__(self, flows: Flows, day: Horizon, settings: Settings, count: int) -> None:
        self._flows, self._day, self._left, self.is_cut_short = flows, day, count, False
        self.settings = replace(settings, ration_to_keep_range=True, keeps_routine=False)
        self._deadline_s = time.monotonic() + (math.inf if settings.time_limit_s is None else settings.time_limit_s)
        self.demand_m3 = float(day.drawn_m3(day.edges_s[-1:]).sum())

    def seconds_left(self) -> float:
        return self._deadline_s - time.monotonic()

    def plan(self, scheme: Scheme, hint: Plan | None = None, seed: int = 0) -> Plan:
        left_s, self._left = self.seconds_left(), self._left - 1
        if hint and left_s < 0:
            self.is_cut_short = True
            return checked(hint, scheme, self._flows, self._day, None, self.settings)
        limit_s = max(left_s / (self._left + 1), 0.05) if math.isfinite(left_s) else None
        settings = replace(self.settings, time_limit_s=limit_s, seed=self.settings.seed + seed, hint=hint)
        plan = scheduler_for(scheme, self._flows).plan_day(self._day, settings)
        self.is_cut_short |= plan.is_cut_short
        return plan

    def outcome(self, scheme: Scheme, plan: Plan) -> Outcome | None:
        if plan.violations:
            return None
        objective = plan.supply_s if scheme.objective == "time" else plan.cost + plan.water_cost
        turns = count_operations([slot.on for slot in plan.slots], scheme.worked_by(Control.HAND))
        return Outcome(objective, self.demand_m3 - sum(plan.shortfall_m3.values()), turns)
