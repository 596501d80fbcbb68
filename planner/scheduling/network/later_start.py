"""A network as it stands part-way through its repeating day, for a plan that starts then."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from planner.epanet.inp import Inp, Line
from planner.epanet.project import EN, Project
from planner.scheduling.network.check import FINE_STEP_S
from planner.scheduling.network.hydraulics import Run, Valves
from planner.scheduling.network.model import Network, Tank, copy_inp, network_of
from planner.scheme.model import DAY_S
from userfiles.words import clock_text


def begun_at(network: Network, clock_s: int, day: Run, volumes_m3: Mapping[str, float], reserve: float) -> Network:
    """Each tank must end at its level in the repeating `day`, and starts there too if `volumes_m3` leaves it out.

    The lowest `reserve` of each tank, or half of what it holds now, is kept out of the plan's reach.
    """
    elapsed_s = (clock_s - network.start_clock_s) % DAY_S
    inp, starts, ends = _begun_later(network, elapsed_s, day.valves_at(elapsed_s)), [], []
    for tank, levels in zip(network.tanks, day.level.T, strict=True):
        ends.append(usual := float(np.interp(elapsed_s, day.time_s, levels)))
        start = tank.level(volumes_m3[tank.id] - tank.dead_m3) if tank.id in volumes_m3 else usual
        # EPANET shuts an empty tank's outlet, so that no plan from there could be valid.
        starts.append(max(start, tank.level(0.005 * tank.capacity_m3)))
        _raise_lowest_level(inp, tank, tank.level(min(reserve * tank.capacity_m3, tank.volume_m3(start) / 2)))
    now = network_of(inp, network.rules)
    tanks = (replace(tank, start=start, end=end) for tank, start, end in zip(now.tanks, starts, ends, strict=True))
    return replace(now, tanks=tuple(tanks))


def _raise_lowest_level(inp: Inp, tank: Tank, level: float) -> None:
    inp.sections["TANKS"] = [
        line._replace(words=(*line.words[:2], str(max(tank.start, level)), str(level), *line.words[4:]))
        if line.id == tank.id
        else line
        for line in inp.sections["TANKS"]
    ]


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
