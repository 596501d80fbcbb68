"""Solves the stations' MILP from coarse to fine.

Whole, it takes HiGHS seconds to find a usable schedule. With switchings only on the hour, and then with each free to
move by some quarter hours, it takes a fraction of one, and the schedule is no worse.
"""

import random
import time
from collections.abc import Iterator
from itertools import pairwise

import highspy
import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.solver import highs
from planner.scheduling.solver.lp import Solution, solution_of
from planner.scheduling.upstream.lifts import LiftModel, Lifts
from planner.scheduling.upstream.problem import Choices

# Above the LP's bound, where a day's water costs at most 1.
_CLOSE, _POOR, _BROKEN = 0.005, 0.05, 0.5
_REACH_STEPS = 3
_HURRIED_S = 1.5
_WINDOWS_PER_EFFORT = 3
_MAX_REFINEMENTS = 4
_WHOLE_CHOICES = 200  # with more, and the villages in it too, the whole MILP takes seconds
_QUICK = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_detect_symmetry": False,
    "mip_pscost_minreliable": 0,
}


class MipSearch:
    """Its work is set by `effort` and by counts of nodes, so that a schedule repeats unless the deadline cuts it."""

    def __init__(self, model: LiftModel) -> None:
        self.model, self._lp = model, model.program.solver()
        self._choices = [station.choices for station in model.stations]
        steps = len(model.problem.edges_s) - 1
        self._x: Ints = np.hstack([np.zeros((steps, 0), np.intp), *(station.x for station in model.stations)])
        self._is_allowed: Bools = np.hstack([np.zeros((steps, 0), bool), *(one.is_allowed for one in self._choices)])
        self._columns = self._x.ravel().astype(np.int32)
        relaxed = solution_of(self._lp)
        assert relaxed, "every limit that all-off could break has a price"
        self.relaxed = self._best = relaxed
        """With parts of a step allowed, so that no schedule does better."""
        self._deadline_s = self._last_s = np.inf

    def run(self, effort: float, seed: int, seconds: tuple[float, float], hint: Lifts | None = None) -> Lifts:
        """`seconds` are its time limit, and a longer one that holds while its best schedule breaks a limit."""
        if not self._choices:
            return self.model.lifts(self.relaxed)
        self._deadline_s, self._last_s = (time.monotonic() + length_s for length_s in seconds)
        rng, is_hurried = random.Random(seed), seconds[0] < _HURRIED_S
        found = (self._given(running) for running in self._first_schedules(hint))
        self._best = min(filter(None, found), key=lambda solution: solution.objective)
        if hint or is_hurried:
            self._refine()
        if self._is_above(_POOR if hint else _CLOSE):
            self._on_the_hour(self.model.withdrawal_columns)
        if self._is_above(_POOR) and not self.model.are_withdrawals_fixed:
            self._on_the_hour(np.zeros(0, np.intp))
        if self._is_above(_BROKEN) and (
            self.model.are_withdrawals_fixed or self._x.size <= _WHOLE_CHOICES * (1 + 20 * effort)
        ):
            self._improve(np.ones(self._x.shape, bool), nodes=1 + int(30 * effort))
            self._refine()
        for _ in range(int(_WINDOWS_PER_EFFORT * effort)):
            steps = len(self._x)
            is_free = self._near_switchings(self._best, 1)
            is_free[(rng.randrange(steps) + np.arange(steps // 4)) % steps] = True
            self._improve(is_free)
        return self.model.lifts(self._best)

    def _is_above(self, gap: float) -> bool:
        return self._gap > gap and self._seconds_left > 0

    @property
    def _gap(self) -> float:
        bound = self.relaxed.objective
        return self._best.objective - bound - _CLOSE * max(bound - 1, 0)

    @property
    def _seconds_left(self) -> float:
        return (self._last_s if self._gap > _BROKEN else self._deadline_s) - time.monotonic()

    def _first_schedules(self, hint: Lifts | None) -> Iterator[Bools]:
        """At rest, which keeps every limit that has no price; and the LP rounded, in case there is time for no more."""
        yield np.hstack(
            [np.eye(len(one.combinations), dtype=bool)[one.is_allowed.argmax(axis=1)] for one in self._choices]
        )
        if hint:
            yield hint.running
        for hours in () if hint else (1, 2, 3, 4, 6):
            yield np.hstack(list(self._rounded(self._block_edges(hours))))

    def _block_edges(self, hours: int) -> Ints:
        """The steps that start on such an hour, or where what is allowed changes; and the end."""
        problem = self.model.problem
        is_edge = (problem.edges_s + problem.horizon.start_clock_s) % (3600 * hours) == 0
        is_edge[1:-1] |= np.diff(self._is_allowed, axis=0).any(axis=1)
        is_edge[[0, -1]] = True
        return np.flatnonzero(is_edge)

    def _rounded(self, edges: Ints) -> Iterator[Bools]:
        """In each block, the combination that keeps the volume so far nearest to the LP's."""
        problem, lengths_s = self.model.problem, np.diff(self.model.problem.edges_s)
        room_lps = {link: np.full(len(edges) - 1, link.max_lps + 1e-9) for link in problem.scheme.upstream.links}
        for station in self.model.stations:
            choices, running = station.choices, np.zeros(station.x.shape, bool)
            wanted_l = self.relaxed.values[station.x] @ choices.flow_lps * lengths_s
            rooms = [room for link, room in room_lps.items() if choices.station.id in link.stations]
            behind_l, chosen = 0.0, None
            for block, (first, last) in enumerate(pairwise(edges)):
                left_l = behind_l + wanted_l[first:last].sum() - choices.flow_lps * lengths_s[first:last].sum()
                max_lps = min((room[block] for room in rooms), default=np.inf)
                chosen = _nearest(choices, left_l, choices.is_allowed[first], max_lps, chosen)
                running[first:last, chosen], behind_l = True, left_l[chosen]
                for room in rooms:
                    room[block] -= choices.flow_lps[chosen]
            yield running

    def _given(self, running: Bools) -> Solution | None:
        self._bound(self._lp, running, running)
        return solution_of(self._lp)

    def _on_the_hour(self, held: Ints) -> None:
        """The `held` variables stay as the LP has them, which makes it much quicker."""
        solver = self._mip(gap=0.02, nodes=1)
        values = self.relaxed.values[held]
        solver.changeColsBounds(len(held), held.astype(np.int32), values, values)
        inner = np.setdiff1d(np.arange(len(self._x)), self._block_edges(1))
        pairs = np.column_stack([self._x[inner].ravel(), self._x[inner - 1].ravel()]).astype(np.int32)
        count, none = len(pairs), np.zeros(len(pairs))
        solver.addRows(
            count,
            none,
            none,
            2 * count,
            np.arange(count, dtype=np.int32) * 2,
            pairs.ravel(),
            np.tile([1.0, -1.0], count),
        )
        if coarse := solution_of(solver, self._seconds_left):
            self._keep(coarse)
            self._improve(self._near_switchings(coarse, _REACH_STEPS), coarse)
        if self._is_above(_POOR):
            self._refine()

    def _refine(self) -> None:
        for _ in range(_MAX_REFINEMENTS):
            before = self._best.objective
            self._improve(self._near_switchings(self._best, _REACH_STEPS))
            if self._best.objective > before - _POOR:
                break

    def _near_switchings(self, solution: Solution, steps: int) -> Bools:
        running = solution.values[self._x] > 0.5
        differs = np.any([np.roll(running, by, axis=0) != running for by in range(-steps, steps + 1)], axis=0)
        station = np.repeat(np.arange(len(self._choices)), [len(one.combinations) for one in self._choices])
        is_near: Bools = differs @ (station[:, None] == station)
        return is_near

    def _improve(self, is_free: Bools, around: Solution | None = None, nodes: int = 1) -> None:
        if not self._is_above(_CLOSE):
            return
        around, solver = around or self._best, self._mip(_CLOSE, nodes)
        running = around.values[self._x] > 0.5
        self._bound(solver, running & ~is_free, np.where(is_free, self._is_allowed, running))
        solver.setSolution(len(around.values), np.arange(len(around.values), dtype=np.int32), around.values)
        if found := solution_of(solver, self._seconds_left):
            self._keep(found)

    def _keep(self, found: Solution) -> None:
        exact = self._given(found.values[self._x] > 0.5)
        if exact and exact.objective < self._best.objective:
            self._best = exact

    def _mip(self, gap: float, nodes: int) -> highspy.Highs:
        solver = self.model.program.solver()
        solver.changeColsIntegrality(len(self._columns), self._columns, np.ones(len(self._columns), np.uint8))
        # While water is short the objective is mostly the share, where a fiftieth would be far too much to give away.
        gap = gap if self.relaxed.objective < 1 else _CLOSE
        for name, value in (_QUICK | {"mip_rel_gap": gap, "mip_max_nodes": nodes}).items():
            highs.set_option(solver, name, value)
        return solver

    def _bound(self, solver: highspy.Highs, low: Bools, high: Bools) -> None:
        solver.changeColsBounds(
            len(self._columns), self._columns, low.ravel().astype(float), high.ravel().astype(float)
        )


def _nearest(choices: Choices, left_l: Floats, is_allowed: Bools, max_lps: float, before: int | None) -> int:
    combinations = choices.combinations
    is_gentle = [before is None or choices.station.may_switch(combinations[before], one) for one in combinations]
    return int(np.lexsort((np.abs(left_l), ~np.array(is_gentle), choices.flow_lps > max_lps, ~is_allowed))[0])
