"""Runs several searches side by side, and keeps the best."""

import pickle
import sys
import threading
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from planner.arrays import Floats
from planner.scheduling.solver.budget import Budget
from planner.scheduling.solver.processes import kill_workers, start_workers
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.evaluation import evaluate
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.rules import Spacing
from planner.scheduling.valves.search.annealing import Annealing
from planner.scheduling.valves.search.timing_lp import Timed


def best_search(
    problem: Problem,
    relaxed: Relaxed,
    hints: Sequence[Schedule],
    seeds: Sequence[int],
    budget: Budget,
    *,
    patience_s: float | None,
) -> Timed:
    own = Annealing(problem, relaxed, seeds[0], budget)
    if len(seeds) == 1:
        return own.run(hints, patience_s=patience_s)
    # Forking starts at once, which a one-second limit needs, but is safe only with no other threads.
    can_fork = sys.platform == "linux" and threading.active_count() == 1
    pool = start_workers(len(seeds) - 1, "fork" if can_fork else "spawn")
    try:
        # Pickled now: the pool would do it later, on a thread, while our own search adds states.
        job = pickle.dumps((problem, relaxed, hints, budget, patience_s))
        futures = [pool.submit(_search, job, seed) for seed in seeds[1:]]
        found = [own.run(hints, patience_s=patience_s)]
        for masks, schedule, spacing, water_price in filter(None, (future.result() for future in futures)):
            rows = np.array([problem.states.find(mask) for mask in masks])
            found.append(Timed(evaluate(own.scorer.problem, replace(schedule, rows=rows)), spacing, water_price))
    except BaseException:
        kill_workers(pool)
        raise
    pool.shutdown()
    return min(found, key=own.scorer.rank)


def _search(job: bytes, seed: int) -> tuple[list[int], Schedule, Spacing, Floats] | None:
    """States go back as masks, since each process numbers new ones its own way."""
    problem, relaxed, hints, budget, patience_s = pickle.loads(job)
    best = Annealing(problem, relaxed, seed, budget).run(hints, patience_s=patience_s)
    if problem.rules.is_loosened:
        return None
    return [problem.states.masks[row] for row in best.schedule.rows], best.schedule, best.spacing, best.water_price
