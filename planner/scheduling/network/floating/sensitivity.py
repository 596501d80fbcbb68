"""How a day's cost, tank volumes and pressures change when its switchings move.

EPANET steps by V[k+1] = V[k] + f(V[k]) (t[k+1] - t[k]). This is that recurrence differentiated, where each t[k] is
fixed, or is a switching, or is the moment at which a tank reaches a level that shuts a valve.
"""

from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from planner.arrays import Bools, Floats
from planner.epanet.project import UNBALANCED
from planner.scheduling.network.floating.evaluation import PenaltyEvaluator
from planner.scheduling.network.hydraulics import Instants, Run, Valves, shortfall_m
from planner.scheduling.network.schedule import Running
from planner.scheme.model import DAY_S

_NUDGE = 0.02  # of a tank's range
_STALE = 0.2  # of a tank's range: how far levels may drift before their slopes are measured again
_MAX_LEVERAGE = 30  # a tank that creeps up to a level could otherwise move that moment without bound
_FEW_TANK_LINKS = 1000  # up to this many tanks times links, slopes are measured for each combination of pumps


class Switching(NamedTuple):
    time_s: float
    pump: int


@dataclass(frozen=True)
class Sensitivity:
    """A row for each step, with steps of no length between events that share a second.

    The derivatives are by each switching's time, in seconds, on their last axis.
    """

    length_s: Floats
    volume_m3: Floats
    inflow_m3_per_s: Floats
    margin_m: Floats
    d_volume: NDArray[np.float32]
    d_margin: Floats
    d_cost: Floats
    trouble: Floats
    d_trouble: Floats
    """The penalty on each unbroken stretch of low pressure or of warnings."""


class _Step(NamedTuple):
    row: int
    """Of the run, for its time and levels."""
    rates: Floats
    """Each tank's inflow, the cost and the pressure penalty."""
    margin_m: float
    running: Running
    switching: int | None
    """The one that begins this step."""


class Lineariser:
    def __init__(self, evaluator: PenaltyEvaluator, instants: Instants) -> None:
        self.evaluator, self.instants, self.network = evaluator, instants, evaluator.network
        self._low, self._high = np.array([(tank.low, tank.high) for tank in self.network.tanks]).T
        self._drift_per_level = 1 / (self._high - self._low) / len(self._low)
        self._is_small = len(self.network.tanks) * len(instants.project.links) <= _FEW_TANK_LINKS
        self._slopes: dict[object, tuple[Floats, Floats, float]] = {}

    def linearise(self, run: Run, volume_m3: Floats, at_join: Running, switchings: list[Switching]) -> Sensitivity:
        """`switchings` are in order of time, each at one of the run's own times."""
        is_full = (run.level >= self._high - 1e-7) & (volume_m3 <= self.evaluator.capacity_m3)
        steps, tanks = self._steps(run, is_full, at_join, switchings), len(self.network.tanks)
        rows = np.array([step.row for step in steps])
        length_s = np.diff(run.time_s[rows], append=run.time_s[-1]).astype(float)
        rates = np.array([step.rates for step in steps])
        rates[:, :tanks][is_full[rows] & (rates[:, :tanks] > 0)] = 0  # it spills
        is_free = ~is_full & (volume_m3 > 0) & (volume_m3 < self.evaluator.capacity_m3)
        reached, any_full = self._levels_reached(run, volume_m3, is_full), is_full.any(1)

        penalty_per_s, rates = rates[:, -1], rates[:, :-1]
        state = np.zeros((tanks + 1, len(switchings)))  # of the volumes and the cost so far
        d_volume = np.zeros((len(steps), tanks, len(switchings)), np.float32)
        d_margin, d_times = np.zeros((2, len(steps), len(switchings)))
        for k, (step, d_time) in enumerate(zip(steps, d_times, strict=True)):
            if step.switching is not None:
                d_time[step.switching] = 1
            elif (tank := reached.get(step.row)) is not None and rates[k - 1, tank]:
                d_time[:] = np.clip(-state[tank] / rates[k - 1, tank], -_MAX_LEVERAGE, _MAX_LEVERAGE)
            if is_moved := k and (step.switching is not None or step.row in reached):
                state += np.outer(rates[k - 1], d_time)
            d_volume[k] = state[:tanks]
            slopes, fastest_per_s = self._slopes_at(run, step)
            if any_full[step.row]:
                slopes = _with_tanks_shut(slopes, is_full[step.row])
                state[:tanks][is_full[step.row]] = 0
            drive = state[:tanks] * is_free[step.row, :, None]
            d_margin[k] = slopes[-1] @ drive
            if fastest_per_s * length_s[k] > 1:  # tanks that level out within the step: an explicit one would blow up
                drive = np.linalg.solve(np.eye(tanks) - (length_s[k] - 1 / fastest_per_s) * slopes[:tanks], drive)
            state += slopes[:-1] @ drive * length_s[k]
            if is_moved:
                state -= np.outer(rates[k], d_time)
        self.evaluator.budget.spend(len(steps) * (2e-5 + 4e-9 * state.size))
        margin_m = np.array([step.margin_m for step in steps])
        firsts = np.flatnonzero(np.diff(penalty_per_s > 0, prepend=False) & (penalty_per_s > 0))
        trouble = np.add.reduceat(penalty_per_s * length_s, firsts)
        d_trouble = np.add.reduceat(penalty_per_s[:, None] * np.diff(d_times, axis=0, append=d_times[-1:]), firsts)
        return Sensitivity(
            length_s, volume_m3[rows], rates[:, :tanks], margin_m, d_volume, d_margin, state[-1], trouble, d_trouble
        )

    def _steps(self, run: Run, is_full: Bools, at_join: Running, switchings: list[Switching]) -> list[_Step]:
        penalty_per_s = self.evaluator.price_per_metre_s * shortfall_m(run.margin_m, run.code)
        rates = np.column_stack([run.inflow_m3_per_s, run.real_cost_per_s, penalty_per_s])
        times_s, margins_m = run.time_s.tolist(), run.margin_m.tolist()
        groups = groupby(range(len(switchings)), lambda i: round(switchings[i].time_s))
        seconds = {second: list(group) for second, group in groups}
        running, steps = list(at_join), []
        for row, second in enumerate(times_s):
            events: list[int | None] = [*seconds.get(second, [])]
            is_edge = (second + self.network.pattern_lag_s) % self.network.pattern_step_s == 0 or second in (0, DAY_S)
            if is_edge or not events:
                earlier = sum(switchings[i].time_s < second or second == DAY_S for i in seconds.get(second, []))
                events.insert(earlier, None)
            time_s = second - 1 if None in events and second else second
            for position, event in enumerate(events, 1):
                if event is None:
                    time_s = second
                else:
                    running[switchings[event].pump] ^= True
                if position == len(events):
                    steps.append(_Step(row, rates[row], margins_m[row], tuple(running), event))
                else:
                    steps.append(self._probe(run, row, is_full[row], time_s, tuple(running), event))
        return steps

    def _probe(self, run: Run, row: int, is_full: Bools, time_s: int, running: Running, switching: int | None) -> _Step:
        levels = np.clip(run.level[row], self._low + 1e-6, self._high - 1e-6)
        valves = run.valves[row - (time_s < run.time_s[row])]
        instant = self.instants.at(time_s, running, np.where(is_full, self._high, levels).tolist(), valves)
        cost_per_s = self.network.real_cost_per_s(instant.power_kw, time_s)
        penalty = self.evaluator.price_per_metre_s * shortfall_m(np.array(instant.margin_m), np.array(instant.code))
        rates = np.nan_to_num(np.append(instant.inflow_m3_per_s, [cost_per_s, penalty]))
        return _Step(row, rates, instant.margin_m, running, switching)

    def _levels_reached(self, run: Run, volume_m3: Floats, is_full: Bools) -> dict[int, int]:
        """The rows that begin when a tank fills or trips a control, and that tank."""
        reached = {int(row) + 1: int(tank) for row, tank in np.argwhere(is_full[1:] & ~is_full[:-1])}
        for row in range(1, len(run.valves)):
            if run.valves[row] != run.valves[row - 1]:
                for index, tank in enumerate(self.network.tanks):
                    reach_m3 = 2 * abs(run.inflow_m3_per_s[row - 1, index])
                    if any(abs(tank.volume_m3(level) - volume_m3[row, index]) < reach_m3 for level in tank.triggers):
                        reached[row] = index
        return reached

    def _slopes_at(self, run: Run, step: _Step) -> tuple[Floats, float]:
        """Of the inflows, the cost rate and the margin, by each tank's volume, and a bound on the inflows' slopes.

        One measurement serves an hour.
        """
        time_s = int(run.time_s[step.row])
        key = time_s // 3600, run.valves[step.row], step.running if self._is_small else None
        known = self._slopes.get(key)
        if known is None or np.abs(known[0] - run.level[step.row]) @ self._drift_per_level > _STALE:
            clearance = 0.01 * (self._high - self._low)
            levels = np.clip(run.level[step.row], self._low + clearance, self._high - clearance)
            slopes = self._measure(time_s, step.running, levels, key[1])
            known = self._slopes[key] = run.level[step.row], slopes, float(np.abs(slopes[:-2]).sum(0).max())
        return known[1:]

    def _measure(self, time_s: int, running: Running, levels: Floats, valves: Valves) -> Floats:
        def respond(levels: Floats) -> Floats:
            instant = self.instants.at(time_s, running, levels.tolist(), valves)
            cost_per_s = self.network.real_cost_per_s(instant.power_kw, time_s)
            response = np.append(instant.inflow_m3_per_s, [cost_per_s, instant.margin_m])
            return response * np.nan if instant.code == UNBALANCED else response

        respond(levels)  # twice, so that what is left of the solver's error is not taken for a slope
        base, columns = respond(levels), []
        for index, tank in enumerate(self.network.tanks):
            nudged = levels.copy()
            nudged[index] += _NUDGE * (tank.high - tank.low) * (1 if 2 * levels[index] < tank.low + tank.high else -1)
            columns.append((respond(nudged) - base) / (tank.volume_m3(nudged[index]) - tank.volume_m3(levels[index])))
        return np.nan_to_num(np.column_stack(columns))


def _with_tanks_shut(slopes: Floats, is_shut: Bools) -> Floats:
    """Slopes are measured with every tank open. Outside a shut one the head floats to wherever its flow is nil."""
    for tank in np.flatnonzero(is_shut):
        if slopes[tank, tank] < -1e-9:
            slopes = slopes - np.outer(slopes[:, tank], slopes[tank] / slopes[tank, tank])
    return slopes
