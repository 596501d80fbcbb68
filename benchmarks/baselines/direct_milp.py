"""The problem undecomposed: one binary for each state in each equal slot of the day."""

from typing import Any

import highspy
import numpy as np

from benchmarks.baselines.common import Enumerated
from planner.scheduling.solver import highs

_END_TOLERANCE = 0.0019  # of a day's demand: whole slots cannot meet it exactly


def direct_milp(case: Enumerated, time_limit_s: float) -> dict[str, Any] | None:
    day, tanks = case.day, case.scheme.tanks
    count = day.length_s // max(case.scheme.limits.min_slot_s, 900)
    edges_s, slot_h = np.linspace(0, day.length_s, count + 1), 24 / count
    drawn_m3, period = np.diff(day.drawn_m3(edges_s), axis=0), day.period_at(edges_s[:-1])

    solver = highs.new_solver()
    cost = np.outer(day.price_per_kwh[period], case.power_kw) * slot_h
    chosen = solver.addBinaries(count, len(case.states), obj=cost.ravel().tolist())
    for slot in range(count):
        solver.addConstr(solver.qsum(chosen[slot] if day.may_supply[period[slot]] else chosen[slot, :1]) == 1)
    initial_m3 = []
    for j, tank in enumerate(tanks):
        low, high = case.scheme.working_range_m3(tank)
        level_m3, feeding = solver.addVariables(count + 1, lb=low, ub=high), np.flatnonzero(case.inflow_m3_per_h[:, j])
        for slot in range(count):
            filled_m3 = solver.qsum(case.inflow_m3_per_h[feeding, j] * slot_h * chosen[slot, feeding])
            solver.addConstr(level_m3[slot + 1] == level_m3[slot] + filled_m3 - drawn_m3[slot, j])
        slack_m3 = _END_TOLERANCE * tank.daily_demand_m3
        solver.addConstr(-slack_m3 <= level_m3[count] - level_m3[0] <= slack_m3)
        initial_m3.append(level_m3[0])
    highs.solve(solver, time_limit_s)
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return case.plan(solver.vals(chosen).argmax(axis=1).tolist(), [slot_h] * count, solver.vals(initial_m3))
