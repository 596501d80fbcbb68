"""Re-plans one valve's whole day at a time.

The other valves stay as they are. What this one takes from their tanks is charged at the LP's prices for water, so
each valve in turn settles into the hours where it is least in the way. In a large scheme that does in milliseconds
what would take thousands of moves of single slots.
"""

import numpy as np

from planner.arrays import Bools, Floats
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.search.valve_dp import NEVER, ValvePath
from planner.scheduling.valves.states import IDLE, NO_STATE

_MARGIN = 0.01  # of a tank, left for what the other valves' changes do to its inflow
_PROBE_EVERY_H = 0.25


class Rerouting:
    """A schedule, cut into short steps while water flows. `water_price` is [period, tank]."""

    def __init__(
        self, problem: Problem, schedule: Schedule, water_price: Floats, step_h: float, budget: Budget
    ) -> None:
        self._problem, self._shares, self._budget, rules = problem, schedule.shares, budget, problem.rules
        cuts_h = schedule.times_h
        if rules.has_holds:
            is_apart = np.abs(rules.zone_edges_h[:, None] - cuts_h).min(axis=1) > 1e-6
            cuts_h = np.union1d(cuts_h, rules.zone_edges_h[is_apart])
        rows = schedule.rows[np.searchsorted(schedule.times_h, (cuts_h[:-1] + cuts_h[1:]) / 2).clip(1) - 1]
        pieces = np.where(rows == IDLE, 1, np.maximum(np.diff(cuts_h) / step_h + 1e-6, 1).astype(int))
        self._lengths_h: Floats = np.repeat(np.diff(cuts_h) / pieces, pieces)
        self._edges_h = np.append(0, np.cumsum(self._lengths_h))
        self._rows, middles_h = np.repeat(rows, pieces), self._edges_h[:-1] + self._lengths_h / 2
        self._zone, self._period = rules.zone_at(middles_h), problem.period_at(middles_h)
        self._water, self._per_kw = water_price[self._period], problem.rates.per_kwh * problem.price[self._period]
        self._drawn = np.diff(problem.drawn_by(self._edges_h), axis=0) * (problem.shares.member @ schedule.shares)
        self._start = schedule.start.copy()

    def schedule(self) -> Schedule:
        return Schedule(self._rows, self._edges_h, self._start, self._shares).reordered(self._rows, self._lengths_h)

    def reroute(self, tank: int, move_price: float, inertia: float, shift: float = 0.0) -> None:
        """`inertia` is the price of any change, as a fraction of its water's. `shift` moves a free starting level."""
        states, start = self._problem.states, self._start[tank]
        solves, is_open, tries = states.solves, states.bits[self._rows, tank], 0
        if (self._rows != IDLE).any():
            path = self._path(tank, is_open, move_price, inertia)
            found = list(path.choices(start, shift))
            (best_start, chosen), tries = min(found, key=lambda choice: path.total(*choice)), len(found)
            if path.total(best_start, chosen) < path.total(start, is_open):
                steps = np.flatnonzero((chosen != is_open) & path.is_running)
                rows = [states.find(states.masks[row] ^ 1 << tank) for row in self._rows[steps]]
                if NO_STATE not in rows:
                    self._rows[steps], self._start[tank] = rows, best_start
        self._budget.charge(5e-4 + 2.5e-5 * len(is_open) * tries + (states.solves - solves) * states.solve_s)

    def _path(self, tank: int, is_open: Bools, move_price: float, inertia: float) -> ValvePath:
        problem, rules, levels, edges_h = self._problem, self._problem.rules, self._problem.levels, self._edges_h
        is_running, is_cyclic = self._rows != IDLE, levels.start is None
        own_fill, cost, is_stuck = self._effect_of_opening(tank, is_open)
        value = max(float(np.abs(self._water[:, tank]).mean()), problem.water_value[tank] / 2)
        cost = (cost + inertia * value * own_fill * np.where(is_open, -1, 1)) * self._lengths_h
        must_open = rules.held_on[self._zone, tank] | is_stuck & is_open
        must_close = rules.held_off[self._zone, tank] | is_stuck & ~is_open
        run_h, starts_h = rules.min_run_h[tank], edges_h[:-1]
        run_end = np.maximum(np.searchsorted(edges_h, starts_h + run_h - 1e-6), np.arange(len(cost)) + 1)
        quiet_h = run_h if rules.before.bits is None and not is_cyclic else rules.before.quiet_h[tank]
        may_switch = is_running & (run_end < len(edges_h)) & (starts_h >= quiet_h)
        before = None if rules.before.bits is None else int(rules.before.bits[tank])
        after = int(rules.after.bits[tank]) if rules.after.bits is not None and rules.after.quiet_h[tank] else None
        if is_cyclic:
            before = after = int(is_open[is_running][-1])
        drawn = self._drawn[:, tank] + self._passed_on(tank) * self._lengths_h
        return ValvePath(
            change=np.array([0 * own_fill, own_fill * self._lengths_h]) - drawn,
            cost=np.array([NEVER * must_open, cost + NEVER * must_close]) * is_running,
            is_running=is_running,
            may_switch=may_switch & (starts_h <= rules.length_h - rules.after.quiet_h[tank]),
            run_end=run_end,
            low=levels.soft_min[tank] + _MARGIN,
            high=levels.soft_max[self._period, tank] - _MARGIN,
            end=levels.end[tank],
            is_cyclic=is_cyclic,
            before=before,
            after=after,
            move_price=move_price,
            water_value=value,
        )

    def _passed_on(self, tank: int) -> Floats:
        """By step: what a balancing reservoir gives to others, whether or not its own valve is open."""
        states = self._problem.states
        passed_on: Floats = states.passed_on[self._rows] @ np.equal(states.balancing, tank)
        return passed_on

    def _effect_of_opening(self, tank: int, is_open: Bools) -> tuple[Floats, Floats, Bools]:
        """For each step: the tank's inflow with its valve open, what that costs an hour in power and to the others,
        and whether the other position is no choice. Neighbouring steps are much alike, so one solve serves several.
        """
        states, count = self._problem.states, len(is_open)
        fill_change, power_change_kw, is_stuck = (
            np.zeros((count, states.tank_count)),
            np.zeros(count),
            np.zeros(count, bool),
        )
        probed_mask, probed_h = 0, -np.inf
        for step in np.flatnonzero(self._rows != IDLE).tolist():
            row = self._rows[step]
            differing, is_stale = states.masks[row] ^ probed_mask, self._edges_h[step] >= probed_h + _PROBE_EVERY_H
            is_unlike = differing & states.pump_mask or differing.bit_count() > states.tank_count // 16
            if is_unlike or (differing and is_stale):
                probed_mask, probed_h, sign = states.masks[row], self._edges_h[step], -1 if is_open[step] else 1
                fill, power_kw = states.probe(probed_mask ^ 1 << tank)
                effect = sign * (fill - states.fill[row]), sign * (power_kw - states.power_kw[row]), not fill.any()
            fill_change[step], power_change_kw[step], is_stuck[step] = effect
        own_fill = np.where(is_open, states.fill[self._rows, tank] + self._passed_on(tank), fill_change[:, tank])
        fill_change[:, tank] = 0
        return own_fill, self._per_kw * power_change_kw - (self._water * fill_change).sum(axis=1), is_stuck
