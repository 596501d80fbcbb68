"""The LP over how long each state lasts in each period. It ignores their order and the switching rules."""

from dataclasses import dataclass

import highspy
import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling import highs
from planner.scheduling.budget import Budget
from planner.scheduling.pricing import Prices, climb
from planner.scheduling.problem import ABOVE_SOFT_CEILING, BELOW_RESERVE_AN_HOUR, COST_WEIGHT_WHEN_SHORT, ENDING_HIGH, ENDING_LOW, Problem
from planner.scheduling.states import IDLE

_MOST_BALANCE_ROWS = 800
_MOST_PERIODS = 48
_SPREAD, _PULL, _ADD, _CLOSE, _PIVOT, _DEBUG = 0.1, 0.7, 6, 2e-3, 3e-9, 0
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
        self._traded = 0.0
        if not problem.states.is_complete:
            self._open_market()
        rows = np.array([IDLE, *(row for zone in problem.rules.zones for row in problem.rules.seed_states(zone))])
        self._add_best(self._prices(np.zeros(self._solver.getNumRow())), np.unique(rows), most=99, below=np.inf)
        if missing := sorted(set(range(self._periods)) - {period for period, _ in self._columns}):
            self._add([(period, IDLE) for period in missing])

    def solve(self, budget: Budget) -> Relaxed:
        states, rng = self.problem.states, np.random.default_rng(0)
        relaxed = None
        while True:
            if not highs.solve(self._solver, budget.seconds_left() + 1 if relaxed else np.inf) and relaxed:
                return relaxed
            pivots = self._solver.getInfoValue("simplex_iteration_count")[1]
            budget.charge(1e-3 + pivots * (2e-5 + _PIVOT * self._solver.getNumNz()))
            solution, self._objective = self._solver.getSolution(), self._solver.getObjectiveValue()
            prices = self._prices(np.array(solution.row_dual) / _SCALE)
            if not states.is_complete:
                climb(self.problem, prices, rng, budget)
            reduced = self._add_best(prices, np.arange(len(states)), most=3 if states.is_complete else _ADD, below=_WORTH_ADDING)
            budget.charge(2e-10 * len(states) * self._periods * (100 + self._tanks))
            relaxed = self._read(np.array(solution.col_value), prices, reduced)
            if _DEBUG: print(f"{budget.progress():.2f} obj {relaxed.objective/self.problem.rates.per_kwh:.0f} gap {relaxed.objective-relaxed.bound:.4f} traded {self._traded:.4f} piv {pivots} cols {len(self._columns)} price {(prices.water/self.problem.water_value).mean():.2f}")
            is_close = not states.is_complete and relaxed.objective - relaxed.bound < _CLOSE and self._traded < _CLOSE
            if relaxed.is_converged or is_close or budget.is_spent() or not (states.is_complete or relaxed.is_feasible):
                return relaxed
            if not states.is_complete:
                self._centre = self._centre + _PULL * (prices.water - self._centre)
                self._set_market()

    def _open_market(self) -> None:
        """Lets the LP buy and sell water near its recent prices, which keeps the duals from swinging wildly.

        Without it, a large scheme spends its time finding states for prices that are far from the true ones.
        """
        problem, rows = self.problem, self._periods * self._tanks
        self._fair = problem.water_value if problem.shares.are_fixed else problem.water_value / COST_WEIGHT_WHEN_SHORT
        self._centre = np.tile(self._fair, (self._periods, 1))
        self._market = np.arange(2 * rows, dtype=np.int32) + self._fixed_columns
        places, none = np.arange(2 * rows, dtype=np.int32), np.zeros(2 * rows)
        self._solver.addCols(2 * rows, none, none, none + np.inf, 2 * rows, places, places % rows, np.repeat([-1.0, 1.0], rows))
        self._fixed_columns += 2 * rows
        self._set_market()

    def _set_market(self) -> None:
        spread = _SPREAD * np.maximum(np.abs(self._centre), self._fair / 4)
        costs = np.concatenate([(spread + self._centre).ravel(), (spread - self._centre).ravel()])
        self._solver.changeColsCost(len(costs), self._market, _SCALE * costs)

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
        ends = (np.where(levels.end_is_soft, p * problem.water_value, hard[0]) for p in (ENDING_LOW, ENDING_HIGH))
        cost = np.concatenate([costs.ravel(), *ends, -problem.shares.reward])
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
        if not self.problem.states.is_complete:
            self._traded = float(values[self._market].reshape(-1, self._tanks).sum(axis=0) @ self._fair)
            is_feasible &= bool(prices.water.mean(axis=0).sum() < 8 * self._fair.sum())
        level = np.tensordot(self._level_signs, parts, axes=1)
        return Relaxed(
            prices, level, values[self._share_columns], hours, objective, bound, is_feasible, not self._has_grown and self._traded < 1e-9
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
