"""The LP over how long each state lasts in each period. It ignores their order and the switching rules."""

from dataclasses import dataclass

import highspy
import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling import highs
from planner.scheduling.budget import Budget
from planner.scheduling.pricing import Prices, climb
from planner.scheduling.problem import ABOVE_SOFT_CEILING, BELOW_RESERVE_AN_HOUR, Problem
from planner.scheduling.states import IDLE

_MOST_BALANCE_ROWS = 800
_MOST_PERIODS = 48
_WORTH_ADDING = -1e-7
_SCALE = 1e3  # keeps differences that matter well above the solver's tolerances


@dataclass(frozen=True)
class Relaxed:
    prices: Prices
    level: Floats
    """[edge, tank]"""
    shares: Floats
    hours: list[dict[int, float]]
    """For each period, by state."""
    objective: float
    bound: float
    """No schedule made of the states priced so far does better."""
    is_feasible: bool
    is_converged: bool


class Relaxation:
    """Columns are generated: a state enters a period when the duals say that it would pay there."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._solver = problem, highs.new_solver(presolve="off", simplex_strategy=4)
        self._edges_h = _coarse_edges_h(problem)
        self._periods, self._tanks = len(self._edges_h) - 1, problem.tank_count
        self._first = np.searchsorted(problem.edges_h, self._edges_h[:-1] + 1e-9) - 1
        self._price = np.minimum.reduceat(problem.price, self._first)
        self._zone = problem.rules.zone_at((self._edges_h[:-1] + self._edges_h[1:]) / 2)
        self._columns: list[tuple[int, int]] = []
        self._build()
        rows = np.array([IDLE, *(row for zone in problem.rules.zones for row in problem.rules.seed_states(zone))])
        self._add_best(self._prices(np.zeros(self._solver.getNumRow())), np.unique(rows), most=99, below=np.inf)
        if missing := sorted(set(range(self._periods)) - {period for period, _ in self._columns}):
            self._add([(period, IDLE) for period in missing])

    def solve(self, budget: Budget) -> Relaxed:
        states, rng = self.problem.states, np.random.default_rng(0)
        relaxed, centre = None, None
        while True:
            if not highs.solve(self._solver, budget.seconds_left() + 1 if relaxed else np.inf) and relaxed:
                return relaxed
            pivots = self._solver.getInfoValue("simplex_iteration_count")[1]
            budget.charge(1e-3 + pivots * (2e-5 + 1e-8 * self._solver.getNumNz()))
            solution, self._objective = self._solver.getSolution(), self._solver.getObjectiveValue()
            prices = self._prices(np.array(solution.row_dual) / _SCALE)
            if not states.is_complete:
                # The duals swing wildly from one round to the next, so states are sought nearer their recent mean.
                centre = prices if centre is None else centre.towards(prices, 0.3)
                climb(self.problem, centre, rng, budget)
            reduced = self._add_best(prices, np.arange(len(states)), most=3, below=_WORTH_ADDING)
            if not states.is_complete and reduced.min() >= _WORTH_ADDING:
                climb(self.problem, prices, rng, budget)
                reduced = self._add_best(prices, np.arange(len(states)), most=3, below=_WORTH_ADDING)
            budget.charge(2e-8 * len(states) * self._periods)
            relaxed = self._read(np.array(solution.col_value), prices, reduced)
            close = relaxed.objective - relaxed.bound < 1e-3 and not states.is_complete and relaxed.is_feasible
            if relaxed.is_converged or close or budget.is_spent():
                return relaxed

    def _build(self) -> None:
        """level[e+1, j] - level[e, j] - sum of fill[s, j] x[e, s] + drawn[e, j] share[j] = 0, and sum of x[e, s] = length[e].

        A level is the sum of four columns: in range, above it, under the reserve and under the floor.
        """
        problem, levels, periods, tanks = self.problem, self.problem.levels, self._periods, self._tanks
        balances = periods * tanks
        ceiling = levels.ceiling[np.append(self._first, len(problem.price) - 1)]
        reserve, hard = (
            np.broadcast_to(levels.reserve, ceiling.shape),
            np.broadcast_to(problem.hard_price, ceiling.shape),
        )
        depth = np.where(np.isfinite(levels.reserve), levels.reserve - np.maximum(levels.floor, -1e6), 0.0)
        hours = np.append(0.0, np.diff(self._edges_h))[:, None]
        costs = np.array(
            [
                0 * hard,
                np.where(levels.ceiling_is_soft, ABOVE_SOFT_CEILING * problem.water_value, hard),
                BELOW_RESERVE_AN_HOUR * problem.water_value * hours,
                hard,
            ]
        )
        least = np.array([reserve, 0 * hard, 0 * hard, 0 * hard])
        most = np.array([ceiling, np.inf * hard, depth + 0 * hard, np.inf * hard])
        if levels.start is not None:
            least[0, 0], most[0, 0], most[1:, 0] = levels.start, levels.start, 0
        self._level_signs = np.array([1.0, 1.0, -1.0, -1.0])
        column = np.arange(costs.size).reshape(costs.shape)
        sign = np.broadcast_to(self._level_signs[:, None, None], costs.shape)
        row = np.broadcast_to(np.arange(balances + tanks).reshape(-1, tanks), costs.shape)
        end_rows = balances + np.arange(tanks)
        # The last edge's row is the end condition, where the level counts positively.
        entries = [
            (column[:, :-1], row[:, :-1], -sign[:, :-1]),
            (column[:, 1:], row[:, :-1], sign[:, 1:]),
            (column[:, -1], row[:, -1], sign[:, -1]),
            (costs.size + np.arange(2 * tanks), np.tile(end_rows, 2), np.repeat([1.0, -1.0], tanks)),
        ]
        if levels.start is None:
            entries.append((column[:, 0], row[:, -1], -sign[:, 0]))
        self._share_columns = costs.size + 2 * tanks + np.arange(len(problem.shares.most))
        drawn = np.add.reduceat(problem.draw * np.diff(problem.edges_h)[:, None], self._first)
        group = np.broadcast_to(self._share_columns[problem.shares.member.argmax(axis=1)], drawn.shape)
        entries.append((group, row[0, :-1], drawn))
        columns, rows, values = (
            np.concatenate([np.ravel(part) for part in parts]) for parts in zip(*entries, strict=True)
        )
        cost = np.concatenate([costs.ravel(), *problem.end_prices(), -problem.shares.reward])
        is_wall = np.array([0 * hard, ~levels.ceiling_is_soft + 0 * hard, 0 * hard, 1 + 0 * hard]).ravel() > 0
        self._is_hard_slack = np.concatenate([is_wall, ~levels.end_is_soft, ~levels.end_is_soft])
        order = np.argsort(columns, kind="stable")
        target = np.concatenate([np.zeros(balances), levels.end, np.diff(self._edges_h)])
        bounds = (
            np.concatenate([least.ravel(), np.zeros(2 * tanks), problem.shares.least]),
            np.concatenate([most.ravel(), np.full(2 * tanks, np.inf), problem.shares.most]),
        )
        matrix = np.searchsorted(columns[order], np.arange(len(cost) + 1)), rows[order], values[order]
        highs.load(self._solver, _SCALE * cost, bounds, (target, target), matrix)
        self._fixed_columns = len(cost)

    def _prices(self, duals: Floats) -> Prices:
        water = -duals[: self._periods * self._tanks].reshape(self._periods, self._tanks)
        return Prices(self._edges_h, self._price, self._zone, water, duals[-self._periods :])

    def _add_best(self, prices: Prices, rows: Ints, most: int, below: float) -> Floats:
        """Returns each period's least reduced cost."""
        reduced = prices.reduced_costs(self.problem, rows)
        best = np.argpartition(reduced, min(most, len(rows) - 1), axis=1)[:, :most]
        period, rank = np.nonzero(np.take_along_axis(reduced, best, axis=1) < below)
        self._add(list(zip(period.tolist(), rows[best[period, rank]].tolist(), strict=True)))
        least: Floats = reduced.min(axis=1)
        return least

    def _add(self, columns: list[tuple[int, int]]) -> None:
        known = set(self._columns)
        columns = [column for column in columns if column not in known]
        self._has_grown = bool(columns)
        if not columns:
            return
        period, row = np.array(columns).T
        priced, flat = self.problem.hourly_costs(row)
        values = np.column_stack([-self.problem.states.fill[row], np.ones(len(row))])
        time_row = (self._periods + 1) * self._tanks + period
        places = np.column_stack([period[:, None] * self._tanks + np.arange(self._tanks), time_row])
        used = np.abs(values) > 1e-9
        starts = np.cumsum(used.sum(axis=1)) - used.sum(axis=1)
        bounds = np.zeros(len(row)), np.full(len(row), highspy.kHighsInf)
        matrix = starts.astype(np.int32), places[used].astype(np.int32), values[used]
        self._solver.addCols(
            len(row), _SCALE * (priced * self._price[period] + flat), *bounds, int(used.sum()), *matrix
        )
        self._columns += columns

    def _read(self, values: Floats, prices: Prices, reduced: Floats) -> Relaxed:
        shares = self.problem.shares
        parts = values[: 4 * (self._periods + 1) * self._tanks].reshape(4, -1, self._tanks)
        hours: list[dict[int, float]] = [{} for _ in range(self._periods)]
        for place in np.flatnonzero(values[self._fixed_columns :] > 1e-7):
            period, row = self._columns[place]
            hours[period][row] = values[self._fixed_columns + place]
        objective = float(self._objective / _SCALE + shares.reward @ shares.most)
        bound = objective + float(np.minimum(reduced, 0) @ np.diff(self._edges_h))
        is_feasible = bool(values[: len(self._is_hard_slack)] @ self._is_hard_slack < 1e-6)
        level = np.tensordot(self._level_signs, parts, axes=1)
        return Relaxed(
            prices, level, values[self._share_columns], hours, objective, bound, is_feasible, not self._has_grown
        )


def _coarse_edges_h(problem: Problem) -> Floats:
    """Dropping an edge only drops a check of the levels, so the LP stays a relaxation."""
    most = min(max(_MOST_BALANCE_ROWS // problem.tank_count, 4), _MOST_PERIODS)
    edges_h, zone_edges_h = problem.edges_h, problem.rules.zone_edges_h
    if len(edges_h) <= most + 1:
        return edges_h
    kept = {int(edge) for edge in np.abs(edges_h - zone_edges_h[:, None]).argmin(axis=1)}
    steps = np.abs(np.diff(problem.price))
    kept |= {int(edge) + 1 for edge in np.argsort(-steps, kind="stable")[: min(np.count_nonzero(steps), most)]}
    # Then wherever the total draw has strayed furthest from a straight line, as levels turn there.
    drawn = np.append(0, np.cumsum(problem.draw @ problem.states.unit_m3 * np.diff(edges_h)))
    while len(kept) <= most:
        chosen = sorted(kept)
        strayed = np.abs(drawn - np.interp(edges_h, edges_h[chosen], drawn[chosen]))
        if strayed.max() < 1e-9 * drawn[-1] + 1e-12:
            break
        kept.add(int(strayed.argmax()))
    return edges_h[sorted(kept)]
