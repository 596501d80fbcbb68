"""The fixed part of the relaxation: each tank's balance over each period, and its levels at the edges."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.valves.problem import ABOVE_RANGE, BELOW_RANGE_AN_HOUR, ENDING_HIGH, Problem

_MAX_BALANCE_ROWS = 800
_MAX_PERIODS = 48
_MARGIN = 0.04  # of the working range
_LEVEL_SIGNS = np.array([1.0, -1.0, -1.0, 1.0, 1.0])
"""A level is the sum of five columns: in range, under the soft and the hard minimum, and over each maximum."""


@dataclass(frozen=True)
class Balances:
    """Rows: the balances [period, tank], the ends [tank], the lengths [period, main]. Columns: the levels' five parts
    [part, edge, tank], ending low and high [2, tank], the shares [group].

    level[e+1, j] - level[e, j] + drawn[e, j] share[j] - sum over states of fill[s, j] hours[e, s] = 0
    level[last, j] - (level[0, j] on a repeating day) + low[j] - high[j] = end[j]
    sum over each main's states of hours[e, s] = length[e]
    """

    edges_h: Floats
    tariff: Floats
    cost: Floats
    bounds: tuple[Floats, Floats]
    target: Floats
    matrix: tuple[Ints, Ints, Floats]
    is_breach: Bools
    """The columns that a feasible answer leaves at 0."""
    tanks: int

    def levels(self, values: Floats) -> Floats:
        parts = values[: len(_LEVEL_SIGNS) * len(self.edges_h) * self.tanks].reshape(len(_LEVEL_SIGNS), -1, self.tanks)
        return np.tensordot(_LEVEL_SIGNS, parts, axes=1)

    def shares(self, values: Floats) -> Floats:
        return values[len(self.is_breach) : len(self.cost)]


def balances(problem: Problem) -> Balances:
    levels, shares, tanks, edges_h = problem.levels, problem.shares, problem.tank_count, _coarse_edges_h(problem)
    first = np.searchsorted(problem.edges_h, edges_h[:-1])
    level_cost, least, most = _level_columns(problem, edges_h, first)
    ends = [
        np.where(levels.end_is_soft, p * problem.water_value, problem.hard_price)
        for p in (levels.ending_low, ENDING_HIGH)
    ]
    cost = np.concatenate([level_cost.ravel(), *ends, -shares.reward])
    bounds = (
        np.concatenate([least.ravel(), np.zeros(2 * tanks), shares.least]),
        np.concatenate([most.ravel(), np.full(2 * tanks, np.inf), shares.most]),
    )
    is_hard = np.repeat([False, False, True, False, True], level_cost[0].size)
    is_breach = np.concatenate([is_hard, ~levels.end_is_soft, ~levels.end_is_soft])
    lengths_h = np.repeat(np.diff(edges_h), len(problem.states.main_masks))
    target = np.concatenate([np.zeros(len(first) * tanks), levels.end, lengths_h])
    tariff = np.minimum.reduceat(problem.price, first)
    return Balances(edges_h, tariff, cost, bounds, target, _matrix(problem, first, level_cost.shape), is_breach, tanks)


def _level_columns(problem: Problem, edges_h: Floats, first: Ints) -> tuple[Floats, Floats, Floats]:
    """Cost, least and most, each [part, edge, tank]."""
    levels, period = problem.levels, np.append(first, len(problem.price) - 1)
    cost, least, most = np.zeros((3, len(_LEVEL_SIGNS), len(edges_h), problem.tank_count))
    is_tracked = np.isfinite(levels.soft_min)
    cost[1] = BELOW_RANGE_AN_HOUR * problem.water_value * np.append(0.0, np.diff(edges_h))[:, None]
    cost[3], cost[[2, 4]] = ABOVE_RANGE * problem.water_value, problem.hard_price
    # Levels swing further within a long period than its edges show, so a large scheme keeps clear of its limits.
    margin = (
        0.0 if problem.states.is_complete else _MARGIN * np.where(is_tracked, levels.soft_max[-1] - levels.soft_min, 0)
    )
    least[0], most[0], most[[2, 4]] = levels.soft_min + margin, levels.soft_max[period] - margin, np.inf
    np.subtract(least[0], levels.hard_min, out=most[1], where=is_tracked)
    np.subtract(levels.hard_max[period], most[0], out=most[3], where=is_tracked)
    if levels.start is not None:
        least[0, 0], most[0, 0], most[1:, 0] = levels.start, levels.start, 0
    return cost, least, most


def _matrix(problem: Problem, first: Ints, shape: tuple[int, ...]) -> tuple[Ints, Ints, Floats]:
    tanks, size = problem.tank_count, int(np.prod(shape))
    column = np.arange(size).reshape(shape)
    sign = np.broadcast_to(_LEVEL_SIGNS[:, None, None], shape)
    row = np.broadcast_to(np.arange(shape[1] * tanks).reshape(-1, tanks), shape)  # the last edge's are the ends
    drawn = np.add.reduceat(problem.draw * np.diff(problem.edges_h)[:, None], first)
    share_column = np.broadcast_to(size + 2 * tanks + problem.shares.member.argmax(axis=1), drawn.shape)
    entries = [
        (column[:, :-1], row[:, :-1], -sign[:, :-1]),
        (column[:, 1:], row[:, :-1], sign[:, 1:]),
        (column[:, -1], row[:, -1], sign[:, -1]),
        (size + np.arange(2 * tanks), np.tile(row[0, -1], 2), np.repeat([1.0, -1.0], tanks)),
        (share_column, row[0, :-1], drawn),
    ]
    if problem.levels.start is None:
        entries.append((column[:, 0], row[:, -1], -sign[:, 0]))
    columns, rows, values = (np.concatenate([np.ravel(part) for part in parts]) for parts in zip(*entries, strict=True))
    order = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(size + 2 * tanks + len(problem.shares.most) + 1))
    return starts, rows[order], values[order]


def _coarse_edges_h(problem: Problem) -> Floats:
    """Dropping an edge only drops a check of the levels, so the LP stays a relaxation."""
    most = min(max(_MAX_BALANCE_ROWS // problem.tank_count, 4), _MAX_PERIODS)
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
