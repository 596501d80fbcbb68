"""The next 24 hours of a running network: from the tanks as they are, back to the levels of its repeating day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Floats
from planner.epanet.inp import Inp, Line
from planner.epanet.project import EN, Project
from planner.scheduling.network.budget import Budget
from planner.scheduling.network.check import FINE_STEP_S, PlanChecker
from planner.scheduling.network.hydraulics import Run, Valves
from planner.scheduling.network.model import Network, copy_inp, network_of
from planner.scheduling.network.schedule import as_slots, of_slots, rotated
from planner.scheduling.network.scheduler import plan_network
from planner.scheduling.plan import Plan
from planner.scheduling.request import Hold, Settings
from planner.scheme.model import DAY_S
from userfiles.errors import InputError
from userfiles.words import clock_text


@dataclass(frozen=True)
class LivePlan:
    plan: Plan
    times_s: Floats
    volumes_m3: Floats
    """By [time, tank], through the plan and then through one repeating day."""


def repeating_day(network: Network, settings: Settings) -> Plan:
    """The file's own day, with its seconds counted from midnight. Nodes repeat it unwatched, so it must be valid."""
    result = plan_network(network, settings)
    if not result.is_valid:
        cause = f"no valid plan was found. {result.plan.limited_by[0]}"
        raise InputError(network.inp.path, cause, "Run `tankwise plan` on it with the same rules to see the nearest.")
    return replace(
        result.plan, slots=as_slots(rotated(result.tried.schedule, -network.start_clock_s), network.pump_ids)
    )


def plan_from_now(
    network: Network,
    day: Plan,
    clock_s: int,
    volumes_m3: Mapping[str, float],
    holds: Sequence[Hold],
    settings: Settings,
) -> LivePlan:
    """A tank that `volumes_m3` leaves out is taken to be where the repeating day has it.

    Where nothing valid is found, the plan is the nearest, and its `limited_by` says what is wrong with it.
    """
    daily = of_slots(day.slots, network.pump_ids)
    usual = PlanChecker(network, Budget()).replay(rotated(daily, network.start_clock_s), FINE_STEP_S).run
    elapsed_s = (clock_s - network.start_clock_s) % DAY_S
    tail_s = np.arange(0.0, DAY_S + 1, FINE_STEP_S)
    tail_levels = _levels_at(usual, (elapsed_s + tail_s) % DAY_S)
    valves = usual.valves[np.searchsorted(usual.time_s, elapsed_s, "right") - 1]
    now = network_of(_begun_later(network, elapsed_s, valves), network.rules)
    tanks = tuple(
        replace(
            tank, start=tank.level(volumes_m3[tank.id] - tank.dead_m3) if tank.id in volumes_m3 else level, end=level
        )
        for tank, level in zip(now.tanks, tail_levels[0].tolist(), strict=True)
    )
    # EPANET shuts an empty tank's outlet, so that no plan from there could be valid.
    tanks = tuple(replace(tank, start=max(tank.start, tank.level(0.005 * tank.capacity_m3))) for tank in tanks)
    hint = replace(day, slots=as_slots(rotated(daily, clock_s), network.pump_ids))
    result = plan_network(replace(now, tanks=tanks, holds=tuple(holds)), replace(settings, hint=hint))
    levels = np.vstack([_levels_at(result.tried.fine.run, tail_s), tail_levels[1:]])
    volumes = np.zeros(levels.shape)
    for index, tank in enumerate(tanks):
        volumes[:, index] = tank.dead_m3 + np.interp(levels[:, index], tank.levels, tank.volumes_m3)
    return LivePlan(result.plan, np.append(tail_s, DAY_S + tail_s[1:]), volumes)


def _levels_at(run: Run, times_s: Floats) -> Floats:
    return np.array([np.interp(times_s, run.time_s, level) for level in run.level.T]).reshape(-1, len(times_s)).T


def _begun_later(network: Network, elapsed_s: int, valves: Valves) -> Inp:
    """The file with its time zero moved on, its valves as they then stand, and its timers tied to the clock."""
    inp = copy_inp(network.inp)
    with Project(inp) as project:
        for link, (status, setting) in zip(network.governed, valves, strict=True):
            is_set = setting and project.call("EN_getlinktype", link) != EN.EN_PIPE
            inp.add("STATUS", project.call("EN_getlinkid", link), setting if is_set else "OPEN" if status else "CLOSED")
        pattern_start_s = project.call("EN_gettimeparam", EN.EN_PATTERNSTART)
        controls = [project.call("EN_getcontrol", index + 1) for index in range(len(inp.lines("CONTROLS")))]
    inp.sections["CONTROLS"] = [
        Line((*line.words[:3], "AT", "CLOCKTIME", clock_text(network.start_clock_s + time_s, with_seconds=True)))
        if kind == EN.EN_TIMER
        else line
        for line, (kind, *_, time_s) in zip(inp.lines("CONTROLS"), controls, strict=True)
        if kind != EN.EN_TIMER or time_s < DAY_S
    ]
    inp.add("TIMES", "PATTERN", "START", pattern_start_s + elapsed_s, "SEC")
    inp.add("TIMES", "START", "CLOCKTIME", clock_text(network.start_clock_s + elapsed_s, with_seconds=True))
    # EPANET does not cut its steps at the ends of patterns that start between two steps, so the steps must be short.
    inp.add("TIMES", "HYDRAULIC", "TIMESTEP", FINE_STEP_S, "SEC")
    return inp
