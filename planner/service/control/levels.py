"""Watches the levels of the tanks whose valves no node works, as a node would: from the estimator, at each look."""

from collections.abc import Mapping
from dataclasses import replace

from agent.protocol.schedule import Band, band_at
from planner.estimation.steps import STEP_S
from planner.flows.any_state import AnyState
from planner.flows.base import Flows
from planner.scheme.model import Control, Tank
from planner.service import phrases
from planner.service.control.availability import uncertainty_of
from planner.service.control.context import SchemeContext
from planner.service.control.intervals import ALWAYS, any_of
from planner.service.control.positions import UNTIL_NEXT_LOOK_S, believed_on, in_force, pending_tasks
from planner.service.control.state import ReckonedLevel, Trigger

# Of capacity.
_HIGHEST_FLOAT = 0.95
_MOST_DOUBT = 0.2  # to allow for more would keep the pump from filling a tank that is seldom read
_ROOM_TO_RESUME, _NEARLY_FULL = 0.1, 0.08
_EMPTY, _FILLING = 0.1, 0.25

_FED_S = 2700  # in which a tank that is open should have risen


def follow_levels(context: SchemeContext, flows: Flows, levels: Mapping[str, tuple[float, float]]) -> None:
    """`levels` has each tank's volume and its standard error."""
    state, time_s = context.state, context.now_s // STEP_S * STEP_S
    tanks = [tank for tank in context.site.scheme.tanks if tank.control != Control.NODE and tank.id in levels]
    state.reckoned = {tank.id: ReckonedLevel(time_s, *(round(m3, 4) for m3 in levels[tank.id])) for tank in tanks}
    for tank in tanks:
        check_band(context, tank.id, time_s, state.reckoned[tank.id].volume_m3, context.gap_left_s())
    _follow_starved(context, [tank for tank in tanks if tank.control == Control.HAND])
    if context.site.floats:
        any_state = AnyState(context.site.scheme, flows)
        state.room_until_s = {t.id: _room_until_s(context, any_state, t) for t in tanks if t.control == Control.FLOAT}
    if context.site.floats and not context.layout.pumps.keys().isdisjoint(context.site.tasked):
        _check_hand_pumps(context)


def check_band(context: SchemeContext, tank: str, time_s: int, volume_m3: float, after_s: int) -> None:
    """Asks for a replan if the volume is outside the plan's band."""
    limits_m3 = band_at(context.state.bands.get(tank, Band()), time_s)
    if limits_m3 and not limits_m3[0] <= volume_m3 <= limits_m3[1]:
        words = phrases.BELOW_BAND if volume_m3 < limits_m3[0] else phrases.ABOVE_BAND
        context.request_replan(Trigger.LEVEL, words(tank=tank), after_s)


def _follow_starved(context: SchemeContext, tanks: list[Tank]) -> None:
    """An empty tank shows the estimator little, and a mistaken tap must not leave its village dry for good.

    Where several are empty, or a pump is out, the valves are not to blame.
    """
    state = context.state
    levels = {tank.id: state.reckoned[tank.id].volume_m3 / tank.capacity_m3 for tank in tanks}
    if state.starved and levels.get(state.starved, 1) > _FILLING:
        context.request_replan(Trigger.TURN, phrases.MENDED(fault=phrases.STARVED(tank=state.starved)))
        state.starved = None
    empty = [tank for tank, level in levels.items() if level < _EMPTY and believed_on(context, tank)]
    if state.starved or state.outages or len(empty) != 1 or not (position := state.positions.get(empty[0])):
        return
    pumps = [pump for pump, path in context.site.paths.items() if empty[0] in path]
    fed = any_of(map(in_force(context).__getitem__, pumps)) if pumps else ALWAYS
    since_s = max(position.reported_s, context.now_s - 2 * _FED_S)
    if sum(to_s - from_s for from_s, to_s in fed.within(since_s, context.now_s)) >= _FED_S:
        state.starved = empty[0]
        context.request_replan(Trigger.TURN, phrases.STARVED(tank=empty[0]))


def _room_m3(context: SchemeContext, tank: Tank) -> float:
    full_m3 = min(context.site.scheme.working_range_m3(tank)[1], _HIGHEST_FLOAT * tank.capacity_m3)
    return full_m3 - context.state.reckoned[tank.id].volume_m3


def _room_until_s(context: SchemeContext, flows: Flows, tank: Tank) -> int:
    """Until when it is surely not full, even if it takes all that the pumps give."""
    scheme, level = context.site.scheme, context.state.reckoned[tank.id]
    room_m3 = _room_m3(context, tank) - min(2 * level.error_m3, _MOST_DOUBT * tank.capacity_m3)
    # Or its pump would start again for every little that is drawn.
    was_full = context.is_due(context.state.room_until_s.get(tank.id, context.now_s + 1))
    if room_m3 <= was_full * _ROOM_TO_RESUME * tank.capacity_m3:
        return 0
    pumps = (pump for pump, path in context.site.paths.items() if tank.id in path)
    fastest_lps = flows.in_state(frozenset((tank.id, *pumps))).inflow_lps[scheme.tank_ids.index(tank.id)]
    return level.time_s + int(min(1000 * room_m3 / max(fastest_lps, 1e-6), 4 * UNTIL_NEXT_LOOK_S))


def _check_hand_pumps(context: SchemeContext) -> None:
    """Only a new plan can ask for such a pump to be stopped when its last tank is full too soon."""
    state, soon_s, uncertainty = context.state, context.now_s + UNTIL_NEXT_LOOK_S, uncertainty_of(context)
    # By the levels as they are estimated, since a new plan would start from those.
    roomy = {
        tank.id: ALWAYS
        for tank in context.site.scheme.tanks
        if tank.id in state.room_until_s and _room_m3(context, tank) > _NEARLY_FULL * tank.capacity_m3
    }
    uncertainty = replace(uncertainty, known_open=uncertainty.known_open | roomy)
    at_risk = state.rollout.at_risk(context.layout, uncertainty, context.now_s)
    for pump in (pump for pump in context.site.tasked if pump in at_risk and at_risk[pump].is_on(soon_s)):
        if all(task.due_s > soon_s for task in pending_tasks(context, pump)):
            wait_s = max(state.planned_s + UNTIL_NEXT_LOOK_S - context.now_s, 0)
            context.request_replan(Trigger.LEVEL, phrases.NO_ROOM(pump=pump), wait_s)
