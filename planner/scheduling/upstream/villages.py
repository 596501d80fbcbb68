"""The villages' stage, planned by the ordinary scheduler within what the stations deliver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Floats
from planner.flows.base import Flows, StateFlow
from planner.flows.origins import Origins
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.request import Settings, Situation
from planner.scheduling.topology import edges_of, joined
from planner.scheduling.turns.scheduler import TurnScheduler
from planner.scheduling.upstream.lifts import Lifts
from planner.scheduling.upstream.problem import STEP_S, Problem
from planner.scheduling.valves.scheduler import ValveScheduler
from planner.scheme.horizon import Horizon
from planner.scheme.model import DAY_S, Scheme, State, Tank, Upstream

_ROOM = "\0"  # no id can hold it
_CLOSING_S = 1


@dataclass(frozen=True, eq=False)
class _Request:
    scheme: Scheme
    flows: Flows
    horizon: Horizon
    settings: Settings
    situation: Situation | None
    day: Plan | None


def plan_villages(problem: Problem, settings: Settings, shares: Floats, lifts: Lifts | None = None) -> Plan:
    """For no more than these shares. Given `lifts`, it also keeps the reservoirs in range while those run."""
    request = _request(problem, settings, shares)
    if lifts:
        request = _with_rooms(request, problem, lifts, shares)
    scheduler = (ValveScheduler if request.scheme.is_all_nodes else TurnScheduler)(request.scheme, request.flows)
    if request.situation and request.day:
        plan = scheduler.replan(request.horizon, request.situation, request.day, request.settings)
    else:
        plan = scheduler.plan_day(request.horizon, request.settings)
    return _in_full(problem, plan, shares)


def _request(problem: Problem, settings: Settings, shares: Floats) -> _Request:
    """The scheduler is told of a draw that is already cut to the shares."""
    scheme, situation, day = problem.scheme, problem.situation, problem.repeating
    tanks, horizon = scheme.tanks, replace(problem.horizon, draw_lps=problem.horizon.draw_lps * shares)
    if situation and day:
        own = {*scheme.pump_ids, *scheme.tank_ids}
        situation = replace(
            situation,
            volumes_m3={tank: m3 for tank, m3 in situation.volumes_m3.items() if tank in own},
            on=None if situation.on is None else situation.on & own,
            held_s={device: held_s for device, held_s in situation.held_s.items() if device in own},
            holds=tuple(hold for hold in situation.holds if hold.device in own),
        )
        # It would apply the repeating day's share on top, so that goes into the demand where there is a cut.
        cut = {tank.id: day.shares[tank.id] for tank, share in zip(tanks, shares, strict=True) if share < 1}
        tanks = tuple(replace(tank, daily_demand_m3=tank.daily_demand_m3 * cut.get(tank.id, 1)) for tank in tanks)
        slots = joined(replace(slot, on=slot.on - scheme.upstream.switched) for slot in day.slots)
        day = replace(day, slots=slots, shares={**day.shares, **dict.fromkeys(cut, 1.0)}, limited_by=())
    return _Request(replace(scheme, tanks=tanks, upstream=Upstream()), problem.flows, horizon, settings, situation, day)


def _with_rooms(request: _Request, problem: Problem, lifts: Lifts, shares: Floats) -> _Request:
    """The empty room in a reservoir behaves as a tank: the villages' inflows fill it, and the lifts draw on it."""
    topology, scheme, situation, day = problem.topology, request.scheme, request.situation, request.day
    nodes = np.flatnonzero(topology.feeds[:, : topology.reservoirs].any(axis=0))
    horizon = request.horizon.cut_at(np.append(edges_of(lifts.slots), problem.horizon.length_s - _CLOSING_S))
    drawn_m3 = np.diff(topology.lifted_m3(lifts.slots, horizon.edges_s) @ topology.gain[:, nodes], axis=0)
    if day is None:  # a tank must end where it began, and a reservoir only near there
        drawn_m3[-1] += (problem.demand_m3 * shares) @ topology.feeds[:, nodes] - drawn_m3.sum(axis=0)
    daily_m3 = drawn_m3
    if day:
        daily_m3 = np.diff(
            topology.lifted_m3(day.slots, np.arange(0.0, DAY_S + 1, STEP_S)) @ topology.gain[:, nodes], axis=0
        )

    rooms, reservoirs = [], [problem.scheme.upstream.reservoirs[node] for node in nodes]
    for reservoir, (low_m3, high_m3), its_m3 in zip(reservoirs, problem.range_m3.T[nodes], daily_m3.T, strict=True):
        capacity_m3 = reservoir.capacity_m3
        rooms.append(
            Tank(
                _ROOM + reservoir.id,
                capacity_m3,
                max(float(its_m3.sum()), 0.0),
                tuple(its_m3.tolist()) if day else (1.0,),
                priority=min(tank.priority for tank in scheme.tanks),
                min_level=1 - high_m3 / capacity_m3,
                max_level=1 - low_m3 / capacity_m3,
            )
        )
    if situation and day and problem.situation:
        ids = [room.id for room in rooms]
        now_m3, first_m3 = (
            {_ROOM + one.id: max(one.capacity_m3 - volumes_m3[one.id], 0.0) for one in reservoirs}
            for volumes_m3 in (problem.situation.volumes_m3, day.initial_m3)
        )
        situation = replace(
            situation,
            volumes_m3={**situation.volumes_m3, **now_m3},
            unreliable_valves=situation.unreliable_valves.union(ids),
        )
        day = replace(day, initial_m3={**day.initial_m3, **first_m3}, shares={**day.shares, **dict.fromkeys(ids, 1.0)})
    if hint := request.settings.hint:
        room_m3 = {room.id: room.capacity_m3 - m3 for room, m3 in zip(rooms, lifts.start_m3[nodes], strict=True)}
        hint = replace(hint, initial_m3={**hint.initial_m3, **room_m3})
    draw_lps = np.column_stack([horizon.draw_lps, 1000 * drawn_m3 / np.diff(horizon.edges_s)[:, None]])
    return _Request(
        replace(scheme, tanks=(*scheme.tanks, *rooms)),
        _RoomFlows(
            request.flows, Origins(scheme, [one.id for one in reservoirs]), frozenset(room.id for room in rooms)
        ),
        replace(horizon, draw_lps=draw_lps),
        replace(request.settings, hint=hint),
        situation,
        day,
    )


@dataclass(frozen=True, eq=False)
class _RoomFlows:
    flows: Flows
    origins: Origins
    rooms: State

    def listed_states(self) -> Sequence[State] | None:
        return self.flows.listed_states()

    def in_state(self, on: State) -> StateFlow:
        """A room has no valve, so it is filled whatever the scheduler does with the one that it imagines."""
        flow = self.flows.in_state(on - self.rooms)
        return flow._replace(inflow_lps=np.append(flow.inflow_lps, self.origins.outflow_lps(flow)))


def _in_full(problem: Problem, plan: Plan, cut: Floats) -> Plan:
    """Without the rooms, and with shares of the whole demand."""
    tanks = problem.scheme.tank_ids
    shares = cut * [plan.shares.get(tank, plan.served_fraction) for tank in tanks]
    shortfall_m3 = problem.demand_m3 * (1 - cut) + [plan.shortfall_m3.get(tank, 0.0) for tank in tanks]
    own, has_demand = {*tanks, *problem.scheme.pump_ids}, problem.demand_m3 > 0
    return replace(
        plan,
        slots=joined(Slot(slot.start_s, slot.end_s, slot.on & own, slot.is_predicted) for slot in plan.slots),
        initial_m3={tank: plan.initial_m3[tank] for tank in tanks},
        final_m3={tank: plan.final_m3[tank] for tank in tanks},
        served_fraction=float(1 - (shortfall_m3[has_demand] / problem.demand_m3[has_demand]).max(initial=0.0)),
        shares=dict(zip(tanks, shares.tolist(), strict=True)),
        shortfall_m3=dict(zip(tanks, shortfall_m3.tolist(), strict=True)),
        limited_by=tuple(one for one in plan.limited_by if own.issuperset(one.get("tanks", ()))),
    )
