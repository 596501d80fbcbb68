"""A schedule's day as the optimiser sees it: one number, its merit, that prices the cost and every violation.

EPANET shuts off a tank that is full or empty, which hides how far a schedule is from working. So here each tank has
a false bottom and a false top that hold any amount of water with no change of head.
"""

from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Floats
from planner.epanet.inp import Inp
from planner.epanet.project import EN
from planner.scheduling.network.check import END_TOLERANCE, FINE_STEP_S
from planner.scheduling.network.hydraulics import Days, Instants, Run, shortfall_m
from planner.scheduling.network.model import Network, Tank, copy_inp
from planner.scheduling.network.schedule import Schedule, count_switchings, with_holds
from planner.scheduling.solver.budget import Budget
from planner.scheme.model import DAY_S

PRESSURE_MARGIN_M = 0.004
_FALSE_DEPTH = 1e-4
_FALSE_TANKS = 1000  # what each false end holds
_LEVEL_MARGIN_M = 0.002
_SPARE_STEPS = 1500


@dataclass(frozen=True)
class Candidate:
    schedule: Schedule
    may_fill: frozenset[int] = frozenset()
    """The tanks that have no false top, and so shut their own inlets when full. Any other must stay below full."""


@dataclass(frozen=True)
class Evaluation:
    candidate: Candidate
    steps_s: tuple[int, ...]
    runs: tuple[Run, ...]
    """One for each of those hydraulic steps."""
    volumes_m3: tuple[Floats, ...]
    cost: float
    """With the prices on switching and on letting tanks fill."""
    penalty: float
    misses_m3: Floats

    @property
    def merit(self) -> float:
        return self.cost + self.penalty

    @property
    def is_whole(self) -> bool:
        return all(run.is_whole for run in self.runs)


class PenaltyEvaluator:
    """The optimiser aims at `low_m3`, `high_m3` and `end_m3`. It is penalised only when it misses by `slack_m3`."""

    def __init__(self, network: Network, instants: Instants, budget: Budget) -> None:
        self.network, self.budget = network, budget
        above_false = tuple(replace(tank, start=max(tank.start, tank.low + _FALSE_DEPTH)) for tank in network.tanks)
        self._days = Days(replace(network, tanks=above_false), _with_false_ends(network), budget)
        self._shapes = [_false_shape(tank) for tank in network.tanks]
        aims = np.array([_aims_m3(tank, _LEVEL_MARGIN_M / network.metres_per_length_unit) for tank in network.tanks])
        self.low_m3, self.high_m3, self.end_m3, self.slack_m3 = aims.T
        self.capacity_m3 = np.array([tank.capacity_m3 for tank in network.tanks])

        all_on = instants.at(0, (True,) * len(network.pumps), [(tank.low + tank.high) / 2 for tank in network.tanks])
        pumped_m3_per_s = sum(instants.of_pumps(EN.EN_FLOW)) * instants.m3_per_s_per_flow_unit
        power_kw = max(float(np.nan_to_num(all_on.power_kw).sum()), 1e-3)
        dearest = float(np.abs(network.prices).max()) or 1.0
        self.scale = power_kw * 8 * (float(np.abs(network.prices).mean()) or 1.0)
        """About what a day costs."""
        self.switch_price = network.rules.switch_price + 2e-4 * self.scale / len(network.pumps)
        self.scale += network.rules.switch_price * 2 * len(network.pumps)
        water_price = power_kw * dearest / 3600 / max(pumped_m3_per_s, 1e-4)
        self.price_per_m3 = 6 * water_price + 0.5 * self.scale / len(network.tanks) / self.capacity_m3
        self.price_per_metre_s = 2 * self.scale / 3600 * min(3 / len(network.pumps), 1)

    def evaluate(self, candidate: Candidate, steps_s: tuple[int, ...]) -> Evaluation:
        held = with_holds(candidate.schedule, self.network.pump_ids, self.network.holds)
        candidate = replace(candidate, schedule=held)
        for index, tank in enumerate(self.network.tanks):
            top = tank.high + _FALSE_DEPTH * (index not in candidate.may_fill)
            self._days.project.call("EN_setnodevalue", tank.node, EN.EN_MAXLEVEL, top + 1e-11)
        runs = tuple(self._days.run(candidate.schedule, step_s, _SPARE_STEPS) for step_s in steps_s)
        volumes_m3 = tuple(self._volumes_m3(run, candidate.may_fill) for run in runs)
        cost = sum(run.real_cost for run in runs) / len(runs)
        cost += self.switch_price * count_switchings(candidate.schedule)
        cost += 1e-3 * self.scale * len(candidate.may_fill) / len(self.network.tanks)
        misses_m3 = np.max([self._misses_m3(volume_m3, candidate.may_fill) for volume_m3 in volumes_m3], 0)
        penalty = float(misses_m3.sum(0) @ self.price_per_m3) + sum(map(self._pressure_penalty, runs))
        return Evaluation(candidate, steps_s, runs, volumes_m3, cost, penalty, misses_m3)

    def _volumes_m3(self, run: Run, may_fill: frozenset[int]) -> Floats:
        volume_m3 = np.array([np.interp(level, *shape) for level, shape in zip(run.level.T, self._shapes, strict=True)])
        for tank in may_fill:
            volume_m3[tank] = volume_m3[tank].clip(max=self.capacity_m3[tank])
        return volume_m3.T

    def _misses_m3(self, volume_m3: Floats, may_fill: frozenset[int]) -> Floats:
        """How far each tank goes too low, goes too high and ends too low."""
        later_m3 = volume_m3[min(1, len(volume_m3) - 1) :]
        over_m3 = later_m3.max(0) - self.high_m3
        over_m3[list(may_fill)] = 0
        misses_m3 = np.array([self.low_m3 - later_m3.min(0), over_m3, self.end_m3 - volume_m3[-1]])
        beyond_m3: Floats = np.maximum(misses_m3 - self.slack_m3, 0)
        return beyond_m3

    def _pressure_penalty(self, run: Run) -> float:
        """Even an instant is a violation, so each step counts as a little longer than it is."""
        lengths_s = np.diff(run.time_s, append=run.time_s[-1]) + FINE_STEP_S
        unsolved_s = max(DAY_S - int(run.time_s[-1]), 0)
        return self.price_per_metre_s * (float(lengths_s @ shortfall_m(run.margin_m, run.code)) + 20 * unsolved_s)


def _aims_m3(tank: Tank, margin: float) -> tuple[float, float, float, float]:
    """A tank that starts full or empty leaves no room for the usual margin, so it gets one inside the tolerance."""
    margin = min(margin, (tank.high - tank.low) / 20)
    if tank.high - tank.end < 2 * margin or tank.start - tank.low < margin:
        margin = END_TOLERANCE / 3
    end = min(tank.end + margin, tank.high - 2 * margin)
    slack_m3 = 0.6 * min(tank.volume_m3(tank.low + margin), tank.capacity_m3 - tank.volume_m3(tank.high - margin))
    return tank.volume_m3(tank.low + margin), tank.volume_m3(tank.high - margin), tank.volume_m3(end), slack_m3


def _false_shape(tank: Tank) -> tuple[Floats, Floats]:
    false_m3 = _FALSE_TANKS * tank.capacity_m3
    levels = [tank.low, tank.low + _FALSE_DEPTH, *tank.levels[1:], tank.high + _FALSE_DEPTH]
    return np.array(levels), np.array([-false_m3, *tank.volumes_m3, tank.capacity_m3 + false_m3])


def _with_false_ends(network: Network) -> Inp:
    inp = copy_inp(network.inp)
    taken = {line.id for line in inp.lines("CURVES")}
    names = (name for count in range(len(taken) + len(network.tanks)) if (name := f"shape{count}") not in taken)
    curves = dict(zip((tank.id for tank in network.tanks), names, strict=False))
    for tank in network.tanks:
        levels, volumes_m3 = _false_shape(tank)
        for level, volume in zip(levels, (volumes_m3 - volumes_m3[0]) / network.metres_per_length_unit**3, strict=True):
            inp.add("CURVES", curves[tank.id], repr(float(level)), repr(float(volume)))
        inp.add("CURVES", curves[tank.id], levels[-1] + 1, 2 * volume)  # room for rounding at the very top
    inp.sections["TANKS"] = [
        line._replace(words=(*line.words[:6], "0", curves[line.id], *line.words[8:])) if line.id in curves else line
        for line in inp.sections["TANKS"]
    ]
    return inp
