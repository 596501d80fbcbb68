"""Re-plans one valve's whole day at a time, by dynamic programming over its tank's level.

The other valves stay as they are. What this one takes from their tanks is charged at the LP's prices for water, so
each valve in turn settles into the hours where it is least in the way. In a large scheme that does in milliseconds
what would take thousands of moves of single slots.
"""

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.budget import Budget
from planner.scheduling.pricing import Prices
from planner.scheduling.problem import BELOW_RESERVE_AN_HOUR, Problem, Schedule
from planner.scheduling.states import IDLE

_LEVELS = 72
_NEVER = 1e3
_MARGIN = 0.01  # of a tank, left for what the other valves' changes do to its inflow
_PROBE_EVERY_H = 0.25
_WALL, _END = 3.0, 1.0


class ValvePaths:
    """The schedule, cut into short steps while water flows."""

    def __init__(self, problem: Problem, prices: Prices, schedule: Schedule, step_h: float) -> None:
        self._problem, self._schedule, states, rules = problem, schedule, problem.states, problem.rules
        cuts_h = np.union1d(schedule.times_h, rules.zone_edges_h) if rules.has_holds else schedule.times_h
        rows = schedule.rows[np.searchsorted(schedule.times_h, (cuts_h[:-1] + cuts_h[1:]) / 2) - 1]
        pieces = np.where(rows == IDLE, 1, np.maximum(np.diff(cuts_h) / step_h + 1e-6, 1).astype(int))
        self._lengths_h: Floats = np.repeat(np.diff(cuts_h) / pieces, pieces)
        self._edges_h = np.append(0, np.cumsum(self._lengths_h))
        rows, middles_h = np.repeat(rows, pieces), self._edges_h[:-1] + self._lengths_h / 2
        self._masks = [states.masks[row] for row in rows]
        self._fill, self._power_kw = states.fill[rows], states.power_kw[rows]
        self._is_running = rows != IDLE
        self._zone, self._period = rules.zone_at(middles_h), problem.period_at(middles_h)
        self._water = prices.water[prices.period_at(middles_h)]
        self._per_kw = problem.rates.per_kwh * problem.price[self._period]
        self._drawn = np.diff(problem.drawn_by(self._edges_h), axis=0) * (problem.shares.member @ schedule.shares)
        self._start = schedule.start.copy()

    def schedule(self) -> Schedule:
        rows = np.array([max(self._problem.states.find(mask), IDLE) for mask in self._masks])
        return Schedule(rows, self._edges_h, self._start, self._schedule.shares).reordered(rows, self._lengths_h)

    def shortfall(self) -> Floats:
        """How far each tank ends below where it should."""
        levels = self._problem.levels
        change: Floats = self._lengths_h @ self._fill - self._drawn.sum(axis=0)
        return levels.end - change - (0 if levels.start is None else levels.start)

    def breach(self) -> Floats:
        """How far each tank is out of its range, or from where it should end."""
        levels = self._problem.levels
        level = self._start + np.cumsum(self._fill * self._lengths_h[:, None] - self._drawn, axis=0)
        outside = np.maximum(levels.reserve - level, level - levels.ceiling[self._period]).max(axis=0)
        return np.maximum(outside, np.abs(self.shortfall()))

    def reroute(self, tank: int, move_price: float, worth: Floats, shift: float, inertia: float, budget: Budget) -> None:
        """`worth` scales each tank's price for water. `shift` moves this one's starting level, where that is free."""
        problem, states = self._problem, self._problem.states
        solves, levels = states.solves, problem.levels
        is_open = np.array([bool(mask >> tank & 1) for mask in self._masks])
        own_fill, cost = self._effect_of_opening(tank, is_open, worth)
        value = max(float(np.abs(self._water[:, tank]).mean()) * worth[tank], problem.water_value[tank] / 2)
        cost += inertia * value * own_fill * np.where(is_open, -1, 1)
        path = _Path(self, tank, own_fill * self._lengths_h, cost * self._lengths_h, move_price, value)
        start = self._start[tank]
        if levels.start is None and np.isfinite(levels.floor[tank]):
            start = np.clip(start + shift, levels.floor[tank] + _MARGIN, levels.ceiling[0, tank] - _MARGIN)
        chosen = path.best(start, is_open)
        if path.cost(start, chosen) < path.cost(self._start[tank], is_open):
            self._start[tank] = start
            for step in np.flatnonzero((chosen != is_open) & self._is_running):
                self._masks[step] ^= 1 << tank
                self._fill[step], self._power_kw[step] = states.probe(self._masks[step])
        budget.charge(3e-5 * len(is_open) + (states.solves - solves) * states.solve_s)

    def _effect_of_opening(self, tank: int, is_open: Bools, worth: Floats) -> tuple[Floats, Floats]:
        """For each step, the tank's own inflow with its valve open, and what that costs an hour in power and to others.

        Neighbouring steps are much alike, so one solve serves several.
        """
        states = self._problem.states
        fill_change, power_change_kw = np.zeros_like(self._fill), np.zeros(len(is_open))
        probed = -1
        for step in np.flatnonzero(self._is_running):
            mask, is_stale = self._masks[step], self._edges_h[step] - self._edges_h[probed] >= _PROBE_EVERY_H
            differing = mask ^ self._masks[probed]
            if probed < 0 or differing & states.pump_mask or (differing and is_stale) or differing.bit_count() > states.tank_count / 8:
                fill, power_kw = states.probe(mask ^ 1 << tank)
                sign, probed = -1 if is_open[step] else 1, step
                effect = sign * (fill - self._fill[step]), sign * (power_kw - self._power_kw[step])
            fill_change[step], power_change_kw[step] = effect
        own_fill = np.where(is_open, self._fill[:, tank], fill_change[:, tank])
        fill_change[:, tank] = 0
        return own_fill, self._per_kw * power_change_kw - (self._water * fill_change) @ worth


class _Path:
    """One valve's problem: when to be open, given each step's inflow and cost."""

    def __init__(self, day: ValvePaths, tank: int, inflow: Floats, cost: Floats, move_price: float, value: float) -> None:
        problem, rules, edges_h = day._problem, day._problem.rules, day._edges_h
        levels, self._move_price, self._value = problem.levels, move_price, value
        self._is_running, self._is_cyclic, self._end = day._is_running, levels.start is None, levels.end[tank]
        self._change = np.array([-day._drawn[:, tank], inflow - day._drawn[:, tank]])
        held = np.array([rules.held_on[day._zone, tank], rules.held_off[day._zone, tank]]) & day._is_running
        only_path = np.array([mask & problem.states.valve_mask == 1 << tank for mask in day._masks])
        self._cost = np.array([0 * cost + _NEVER * only_path, cost]) + _NEVER * held
        self._low, self._high = levels.reserve[tank] + _MARGIN, levels.ceiling[day._period, tank] - _MARGIN
        self._wall_price = _WALL * value
        run_h = rules.min_run_h[tank]
        self._run_end = np.maximum(np.searchsorted(edges_h, edges_h[:-1] + run_h - 1e-6), np.arange(len(cost)) + 1)
        self._may_switch = day._is_running & (self._run_end < len(edges_h))
        self._may_switch &= edges_h[:-1] >= rules.before.quiet_h[tank] + 1e-9 * (rules.before.bits is None and not self._is_cyclic)
        self._may_switch &= edges_h[:-1] <= rules.length_h - rules.after.quiet_h[tank]
        if rules.before.bits is None and not self._is_cyclic:
            self._may_switch &= edges_h[:-1] >= run_h + edges_h[day._is_running.argmax()] * 0
        self._before = None if rules.before.bits is None else int(rules.before.bits[tank])
        self._after = rules.after.bits[tank] if rules.after.bits is not None and rules.after.quiet_h[tank] else None

    def cost(self, start: float, is_open: Bools) -> float:
        steps, chosen = np.arange(len(is_open)), is_open.astype(int)
        level, running = start + np.cumsum(self._change[chosen, steps]), chosen[self._is_running]
        moves = np.count_nonzero(np.diff(running, prepend=running[-1:] if self._before is None else self._before))
        switches = np.flatnonzero(self._is_running)[1:][np.diff(running) != 0]
        too_soon = np.count_nonzero(switches[1:] < self._run_end[switches[:-1]]) + np.count_nonzero(~self._may_switch[switches])
        outside = np.maximum(self._low - level, 0) + np.maximum(level - self._high, 0)
        total = self._cost[chosen, steps].sum() + self._move_price * moves + self._wall_price * outside.sum() / 4 + _NEVER * too_soon
        return float(total + self._at_end(level[-1:], start)[0])

    def _at_end(self, level: Floats, start: float) -> Floats:
        short = self._end + (start if self._is_cyclic else 0) - level
        return self._value * (short + _END * np.abs(short))

    def best(self, start: float, now_open: Bools) -> Bools:
        count = len(now_open)
        changed, paid = (np.hstack([np.zeros((2, 1)), np.cumsum(values, axis=1)]) for values in (self._change, self._cost))
        bottom, top = max(start + changed[0, -1], self._low - 0.15), min(start + changed[1].max(), self._high.max() + 0.1)
        grid = np.linspace(min(bottom, start - 0.05), max(top, start + 0.05), _LEVELS)
        grid = np.concatenate([grid[:1] - 3, grid, grid[-1:] + 3])
        wall = self._wall_price / 4 * (np.maximum(self._low - grid, 0) + np.maximum(grid - self._high[:, None], 0))
        before = self._before
        if self._is_cyclic and self._is_running.any():
            before = int(now_open[self._is_running][-1])
        after = before if self._is_cyclic else self._after
        # ahead[step, position] is the least cost from there on, over the grid of levels, with a switch allowed at once.
        ahead = np.empty((count + 1, 2, len(grid)))
        ahead[count] = self._at_end(grid, start) + wall[-1]
        if after is not None:
            ahead[count, 1 - int(after)] += _NEVER

        def through(step: int, until: int, position: int, level: Floats | float) -> Floats:
            arriving = level + (changed[position, until] - changed[position, step])
            total: Floats = np.interp(arriving, grid, ahead[until, position]) + (paid[position, until] - paid[position, step])
            return total

        may_switch, run_end = self._may_switch.tolist(), self._run_end.tolist()
        for step in range(count - 1, -1, -1):
            for position in (0, 1):
                best = through(step, step + 1, position, grid)
                if may_switch[step]:
                    np.minimum(best, through(step, run_end[step], 1 - position, grid) + self._move_price, out=best)
                ahead[step, position] = best + wall[step - 1] if step else best

        chosen, step, level = np.zeros(count, bool), 0, start
        position = before if before is not None else int(through(0, 1, 1, start) < through(0, 1, 0, start))
        while step < count:
            until = step + 1
            if may_switch[step] and through(step, run_end[step], 1 - position, level) + self._move_price < through(step, until, position, level):
                position, until = 1 - position, run_end[step]
            chosen[step:until] = position
            level, step = level + changed[position, until] - changed[position, step], until
        return chosen
