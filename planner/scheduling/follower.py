"""A first order of states that keeps the switching rules, whatever they are."""

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.budget import Budget
from planner.scheduling.first_orders import cut_into_steps_h, step_length_h
from planner.scheduling.problem import Problem, Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.states import IDLE, NO_STATE

_LOOK_AHEAD_H = 0.4


class Follower:
    """Steps through the day as a controller would, choosing the state that best keeps the levels near the LP's.

    `slack` is how far a level may stray, as a fraction of its range, before its valve is worth a move.
    """

    def __init__(self, problem: Problem, relaxed: Relaxed, rows: Ints, slack: float, pull: float) -> None:
        self._problem, self._relaxed, self._rows, self._slack = problem, relaxed, rows, slack
        levels, tanks = problem.levels, problem.tank_count
        self._low = np.where(np.isfinite(levels.reserve), levels.reserve, -np.inf)
        self._span = np.where(np.isfinite(levels.reserve), levels.ceiling[-1] - levels.reserve, 0.3).clip(0.02)
        self._weight = pull * np.maximum(problem.water_value, np.abs(relaxed.prices.water).mean(axis=0)) / self._span
        self._share = problem.shares.member @ relaxed.shares
        # Between the LP's edges, it is the inflow that we take to be even, not the level's slope.
        self._filled = relaxed.level + self._drawn_at(relaxed.prices.edges_h)
        used = np.array([row for hours in relaxed.hours for row in hours])
        self._typical_fill = problem.states.fill[used].sum(axis=0) / problem.states.bits[used, :tanks].sum(axis=0).clip(
            1
        )

    def schedule(self, pump_reluctance: float, budget: Budget) -> Schedule | None:
        """None when time runs out."""
        problem, rules, states = self._problem, self._problem.rules, self._problem.states
        grid_h = cut_into_steps_h(rules.zone_edges_h, step_length_h(problem, self._relaxed))
        start = self._aim(0.0) if problem.levels.start is None else problem.levels.start
        level, bits, rows = start.copy(), rules.before.bits, []
        free_from_h = rules.before.quiet_h.copy()
        last_switch_h = rules.length_h - np.maximum(rules.min_run_h, rules.after.quiet_h)
        for from_h, to_h in zip(grid_h[:-1], grid_h[1:], strict=False):
            if budget.seconds_left() < -0.5:
                return None
            is_locked = (free_from_h > from_h + 1e-9) | (last_switch_h < from_h - 1e-9)
            solves = states.solves
            row = self._choose(from_h, to_h, level, bits, is_locked, pump_reluctance)
            budget.charge(3e-4 + (states.solves - solves) * states.solve_s)
            now = self._positions(np.array([row]), bits)[0]
            switched = now != bits if bits is not None else np.ones(len(now), bool)
            free_from_h[switched] = from_h + rules.min_run_h[switched]
            drawn = np.diff(self._drawn_at(np.array([from_h, to_h])), axis=0)[0]
            level, bits = level + states.fill[row] * (to_h - from_h) - drawn, now
            rows.append(row)
        return Schedule(np.array([IDLE]), grid_h[[0, -1]], start, self._relaxed.shares).reordered(
            np.array(rows), np.diff(grid_h)
        )

    def _drawn_at(self, times_h: Floats) -> Floats:
        return self._problem.drawn_by(times_h) * self._share

    def _aim(self, time_h: float) -> Floats:
        edges_h = self._relaxed.prices.edges_h
        period = int(self._relaxed.prices.period_at(time_h))
        part = (time_h - edges_h[period]) / (edges_h[period + 1] - edges_h[period])
        filled = self._filled[period] + part * (self._filled[period + 1] - self._filled[period])
        margin = self._span * self._slack / 3
        aim: Floats = np.clip(
            filled - self._drawn_at(np.array([time_h]))[0],
            self._low + margin,
            self._problem.levels.ceiling[-1] - margin,
        )
        return aim

    def _positions(self, rows: Ints, before: Bools | None) -> Bools:
        states = self._problem.states
        bits = states.bits[rows]
        if states.valves_may_idle_open and before is not None:
            bits[rows == IDLE, : states.tank_count] = before[: states.tank_count]
        return bits

    def _choose(
        self, from_h: float, to_h: float, level: Floats, bits: Bools | None, is_locked: Bools, pump_reluctance: float
    ) -> int:
        problem, rules, states, prices = self._problem, self._problem.rules, self._problem.states, self._relaxed.prices
        ahead_h = min(max(to_h - from_h, _LOOK_AHEAD_H), rules.length_h - from_h)
        period, zone = int(prices.period_at((from_h + to_h) / 2)), int(rules.zone_at(np.array((from_h + to_h) / 2)))
        drawn = np.diff(self._drawn_at(np.array([from_h, from_h + ahead_h])), axis=0)[0]
        aim, ceiling = self._aim(from_h + ahead_h), problem.levels.ceiling[problem.period_at(np.array(to_h))]
        move_price = 2 * self._weight * self._span * self._slack * self._typical_fill * ahead_h
        move_price *= min(1.0, (rules.length_h - from_h) / 2 + 0.2)  # so that the day ends near its aim
        pump_price = np.full(len(states.devices) - len(level), move_price.mean() * pump_reluctance)
        # A state that must end before its pumps and valves may switch again is no choice.
        soon = int(rules.zone_at(np.array(from_h + max(rules.min_slot_h, rules.min_run_h.max()) - 1e-6)))

        def scores(rows: Ints) -> Floats:
            ahead = level + states.fill[rows] * ahead_h - drawn
            outside = np.maximum(self._low - ahead, 0) + np.maximum(ahead - ceiling, 0)
            priced, flat = problem.hourly_costs(rows)
            score: Floats = (priced * prices.tariff[period] + flat - states.fill[rows] @ prices.water[period]) * ahead_h
            score += ((ahead - aim) ** 2 + 2 * self._span * outside) @ self._weight
            allowed, changes = rules.allowed(rows), np.ones((len(rows), 1), bool)
            if bits is not None:
                changes = self._positions(rows, bits) != bits
                score += changes @ np.concatenate([move_price, pump_price]) + 1e3 * (changes & is_locked).any(axis=1)
            score += 1e2 * (changes.any(axis=1) & ~allowed[:, soon] & (not rules.zones[soon].may_supply))
            return np.where(allowed[:, zone], score, np.inf)

        known = [IDLE, *self._relaxed.hours[period], *rules.seed_states(rules.zones[zone])]
        if bits is not None:
            held = (states.mask_of(states.state_of(bits)) | rules.zones[zone].held_on) & ~rules.zones[zone].held_off
            known += [max(states.find(held), IDLE)]
            known += [
                max(states.find(held & states.valve_mask | states.masks[row] & states.pump_mask), IDLE)
                for row in self._relaxed.hours[period]
            ]
        rows = np.concatenate([known, self._rows]).astype(np.intp)
        score = scores(rows)
        if not states.is_complete and np.isfinite(score[rows != IDLE]).any():
            row, best = int(rows[rows != IDLE][score[rows != IDLE].argmin()]), score[rows != IDLE].min()
            # Only a valve whose own tank would gain from a move is worth a hydraulic solve.
            is_open = states.bits[row, : len(level)]
            ahead = level + states.fill[row] * ahead_h - drawn
            urge = np.where(is_open, ahead - aim, aim - ahead) / self._span
            urge += np.where(is_open, ahead > ceiling, ahead < self._low)
            order = [int(tank) for tank in np.argsort(-urge) if urge[tank] > self._slack / 2 and not is_locked[tank]]
            for place in [*order, *range(len(level), len(states.devices))]:
                other = states.find(states.masks[row] ^ 1 << place)
                if other not in (NO_STATE, IDLE) and (value := scores(np.array([other]))[0]) < best:
                    row, best = other, value
            rows, score = np.append(rows, row), np.append(score, best)
        return int(rows[score.argmin()])
