"""A linear program, written a block of variables or of rows at a time."""

import math
from typing import NamedTuple, TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike

from planner.arrays import Floats, Ints
from planner.scheduling.solver import highs

Term: TypeAlias = tuple[Ints, ArrayLike]
"""Variables and their factors. The first axis runs over the rows, and any others are summed."""


class Solution(NamedTuple):
    values: Floats
    duals: Floats
    objective: float


class Program:
    def __init__(self) -> None:
        self._columns: list[Floats] = []
        self._rows: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self.width = self._height = 0

    def variables(
        self, shape: int | tuple[int, ...], low: ArrayLike = 0.0, high: ArrayLike = np.inf, cost: ArrayLike = 0.0
    ) -> Ints:
        block = np.array([np.broadcast_to(values, shape).ravel() for values in (low, high, cost)], float)
        self._columns.append(block)
        self.width += block.shape[1]
        return np.arange(self.width - block.shape[1], self.width).reshape(shape)

    def rows(self, count: int, low: ArrayLike, high: ArrayLike, *terms: Term) -> Ints:
        rows = np.arange(self._height, self._height + count)
        self._rows.append(np.array([np.broadcast_to(values, count) for values in (low, high)], float))
        self._height += count
        for variables, factors in terms:
            columns, values = np.broadcast_arrays(variables, np.asarray(factors, float))
            used = np.abs(values) > 1e-10
            self._entries.append((rows[np.nonzero(used)[0]], columns[used], values[used]))
        return rows

    def row(self, low: float, high: float, *terms: Term) -> int:
        """The sum of all the terms."""
        flat = (np.broadcast_arrays(variables, np.asarray(factors, float)) for variables, factors in terms)
        return int(self.rows(1, low, high, *((a.reshape(1, -1), b.reshape(1, -1)) for a, b in flat))[0])

    def at_most(self, count: int, most: ArrayLike, price: float, *terms: Term) -> Ints:
        """Rows that may be broken at a price, unless it is infinite. Returns the variables for how far they are."""
        excess = self.variables(count if math.isfinite(price) else 0, cost=price)
        self.rows(count, -np.inf, most, *terms, *([(excess, -1.0)] if len(excess) else []))
        return excess

    def solver(self) -> highspy.Highs:
        solver = highs.new_solver()
        (low, high, cost), (row_low, row_high) = np.hstack(self._columns), np.hstack(self._rows)
        rows, columns, values = (np.concatenate(parts) for parts in zip(*self._entries, strict=True))
        keys, place = np.unique(columns * self._height + rows, return_inverse=True)
        starts = np.searchsorted(keys // self._height, np.arange(self.width + 1))
        matrix = starts, keys % self._height, np.bincount(place, values).astype(float)
        highs.load(solver, cost, (low, high), (row_low, row_high), matrix)
        return solver


def solution_of(solver: highspy.Highs, seconds_left: float = np.inf) -> Solution | None:
    """The best that it finds in the time."""
    highs.solve(solver, seconds_left)
    if solver.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return None
    found = solver.getSolution()
    return Solution(np.array(found.col_value), np.array(found.row_dual), solver.getObjectiveValue())
