"""Settles an LP's either-or rows one at a time. That is far quicker than a MILP, and as good for so few."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from planner.arrays import Floats
from planner.scheduling.solver import highs
from planner.scheduling.solver.budget import Budget
from planner.scheduling.solver.lp import Program

_GRACE_S = 0.6  # past the deadline

Bounds: TypeAlias = tuple[float, float]
Choices: TypeAlias = Callable[[float], Sequence[Bounds]]
"""From a row's value to the bounds that would mend it. There are none if it is right as it is."""


class Dive:
    def __init__(self, program: Program, budget: Budget) -> None:
        self._solver, self._budget = program.solver(), budget
        highs.set_option(self._solver, "presolve", "off")
        self._solve_s = 5e-4 + 1e-7 * self._solver.getNumNz()
        self.objective = self._solved()

    @property
    def values(self) -> Floats:
        return np.array(self._solver.getSolution().col_value)

    def settle(self, rows: dict[int, Choices], most_loss: float = np.inf) -> None:
        """Gives each row its cheapest bounds, unless those lose more than `most_loss`."""
        rows, model = dict(rows), self._solver.getLp()
        free = list(zip(model.row_lower_, model.row_upper_, strict=True))
        while np.isfinite(self.objective):
            if self._budget.whole_seconds_left() < -_GRACE_S:
                self.objective = np.inf
                return
            values = self._solver.getSolution().row_value
            if (row := next((row for row, choices in rows.items() if choices(values[row])), None)) is None:
                return
            tried = [(self._solved((row, *bounds)), bounds) for bounds in rows.pop(row)(values[row])]
            objective, bounds = min(tried)
            self.objective = self._solved((row, *(bounds if objective <= self.objective + most_loss else free[row])))

    def _solved(self, change: tuple[int, float, float] | None = None) -> float:
        if change:
            self._solver.changeRowBounds(*change)
        self._budget.charge(self._solve_s)
        is_solved = highs.solve(self._solver, self._budget.whole_seconds_left() + _GRACE_S)
        return float(self._solver.getObjectiveValue()) if is_solved else np.inf
