"""The method of Kurian et al. (2018): state durations by LP (P3), cut into equal pieces and ordered by MILP (P4).

It has the paper's fallbacks: the time of a state too short for a slot goes to others, and when P4 has no answer P3 is
solved again with less time to pump in. The slots are never made shorter than the scheme allows.
"""

import time
from typing import Any

import highspy
import numpy as np

from benchmarks.baselines.common import Enumerated
from planner.arrays import Floats
from planner.scheduling.solver import highs

_FASTER_BY_H = 0.5
_SECONDS_FOR_EACH_ORDERING = 30


def kurian(case: Enumerated, time_limit_s: float) -> dict[str, Any] | None:
    deadline_s, pumping_h = time.monotonic() + time_limit_s, 24.0
    slot_h = max(case.scheme.limits.min_slot_s / 3600, 0.25)
    while time.monotonic() < deadline_s and (hours := _durations(case, pumping_h, slot_h)) is not None:
        if plan := _order(case, hours, slot_h, min(deadline_s - time.monotonic(), _SECONDS_FOR_EACH_ORDERING)):
            return plan
        pumping_h = hours[1:].sum() - _FASTER_BY_H
    return None


def _durations(case: Enumerated, pumping_h: float, slot_h: float) -> Floats | None:
    """P3: least energy, with each tank's inflow equal to its demand and the durations adding up to a day."""
    solver = highs.new_solver()
    hours = solver.addVariables(len(case.states), obj=case.power_kw.tolist())
    for tank, inflow in zip(case.scheme.tanks, case.inflow_m3_per_h.T, strict=True):
        solver.addConstr(solver.qsum(inflow * hours) == tank.daily_demand_m3)
    solver.addConstr(solver.qsum(hours) == 24)
    solver.addConstr(hours[0] >= 24 - pumping_h)
    if not highs.solve(solver):
        return None
    solved = np.array(solver.getSolution().col_value)
    if ((solved > 1e-6) & (solved < slot_h)).any():
        for column in range(len(solved)):
            solver.changeColBounds(column, slot_h, 24)
            solver.changeColIntegrality(column, highspy.HighsVarType.kSemiContinuous)
        return np.array(solver.getSolution().col_value) if highs.solve(solver) else None
    return solved


def _order(case: Enumerated, hours: Floats, slot_h: float, seconds: float) -> dict[str, Any] | None:
    """P4. A slot's end is a variable, so the draw up to it is linearised about where equal slots would end."""
    used = np.flatnonzero(hours > 1e-6)
    pieces = (hours[used] / slot_h + 1e-9).astype(int)
    piece_h, count, tanks = hours[used] / pieces, int(pieces.sum()), case.scheme.tanks
    nominal_s = np.linspace(0, case.day.length_s, count + 1)[1:]
    drawn_m3, draw_m3_per_h = case.day.drawn_m3(nominal_s), case.day.draw_lps[case.day.period_at(nominal_s)] * 3.6
    ranges_m3 = [case.scheme.working_range_m3(tank) for tank in tanks]

    solver = highs.new_solver()
    chosen = solver.addBinaries(count, len(used))
    so_far = solver.addVariables(count, len(used))
    initial_m3 = [solver.addVariable(low, high) for low, high in ranges_m3]
    for slot in range(count):
        solver.addConstr(solver.qsum(chosen[slot]) == 1)
        solver.addConstrs(so_far[slot] == chosen[slot] + (so_far[slot - 1] if slot else 0))
        for j, (low, high) in enumerate(ranges_m3):
            net_m3 = (case.inflow_m3_per_h[used, j] - draw_m3_per_h[slot, j]) * piece_h
            offset_m3 = drawn_m3[slot, j] - draw_m3_per_h[slot, j] * nominal_s[slot] / 3600
            solver.addConstr(low + offset_m3 <= initial_m3[j] + solver.qsum(net_m3 * so_far[slot]) <= high + offset_m3)
    solver.addConstrs(so_far[-1] == pieces.astype(float))
    highs.solve(solver, seconds)
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    order = solver.vals(chosen).argmax(axis=1)
    return case.plan(used[order].tolist(), piece_h[order].tolist(), solver.vals(initial_m3))
