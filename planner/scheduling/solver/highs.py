"""The few calls that we make of HiGHS, with every status checked."""

import highspy
import numpy as np

from planner.arrays import Floats, Ints

_COLUMN_WISE, _MINIMISE = 1, 1


def new_solver(**options: str | int | float | bool) -> highspy.Highs:
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {"output_flag": False, "threads": 1, **options}.items():
        set_option(solver, name, value)
    return solver


def set_option(solver: highspy.Highs, name: str, value: str | int | float | bool) -> None:
    if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
        raise ValueError(f"HiGHS refuses the option {name} = {value!r}")


def load(
    solver: highspy.Highs,
    cost: Floats,
    column_bounds: tuple[Floats, Floats],
    row_bounds: tuple[Floats, Floats],
    columns: tuple[Ints, Ints, Floats],
) -> None:
    """`columns` is a compressed sparse column matrix: starts, row numbers and values."""
    starts, rows, values = columns
    sizes, continuous = (len(cost), len(row_bounds[0]), len(values)), np.zeros(len(cost), np.int32)
    places = starts.astype(np.int32), rows.astype(np.int32)
    bounds = (*column_bounds, *row_bounds)
    status = solver.passModel(
        *sizes, _COLUMN_WISE, _MINIMISE, 0.0, cost, *bounds, places[0], places[1], values, continuous
    )
    if status == highspy.HighsStatus.kError:
        raise ValueError("HiGHS refuses the model")


def add_columns(solver: highspy.Highs, cost: Floats, columns: tuple[Ints, Ints, Floats]) -> None:
    """Each from 0 up, with no limit."""
    starts, rows, values = columns
    least, most = np.zeros(len(cost)), np.full(len(cost), np.inf)
    status = solver.addCols(
        len(cost), cost, least, most, len(values), starts.astype(np.int32), rows.astype(np.int32), values
    )
    if status == highspy.HighsStatus.kError:
        raise ValueError("HiGHS refuses the columns")


def solve(solver: highspy.Highs, seconds_left: float = np.inf) -> bool:
    """True when it reached the optimum."""
    if np.isfinite(seconds_left):  # the limit is on all of this solver's runs together
        set_option(solver, "time_limit", solver.getRunTime() + max(seconds_left, 0.01))
    if solver.run() == highspy.HighsStatus.kError:  # as when another model has started it with other threads
        highspy.Highs.resetGlobalScheduler(True)
        solver.run()
    return solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
