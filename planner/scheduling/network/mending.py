"""Looks for any valid schedule when no simple one is, by trial and error on the replay itself.

The search's smooth model does not see what EPANET does at a full or empty tank, and that is often what is wrong.
"""

import math
import time
from contextlib import suppress

import numpy as np

from planner.scheduling.network.floating.moves import Perturbation, evenly_spread
from planner.scheduling.network.floating.search import USUAL_MAX_STARTS
from planner.scheduling.network.incumbent import CheckedSchedule, Incumbent
from planner.scheduling.network.model import Network
from planner.scheduling.network.schedule import MIN_STRETCH_S, Schedule, with_holds
from planner.scheduling.solver.budget import Budget, OutOfTime
from planner.scheme.model import DAY_S

_MAX_WORK_S, _WORK_S_AN_EFFORT = 1.5, 15.0
_SEARCHING = 0.8  # of the budget: the rest is for replaying the result at both steps
_SPARE_STEPS = 300
_MAX_STARTS = 24  # when the rules set no limit
_FRESH_STARTS = 12  # tried at once, whenever the nearest has stopped getting nearer
_PATIENCE = 60


def mended(network: Network, nearest: CheckedSchedule, effort: float, seconds: float) -> CheckedSchedule:
    """A schedule that is valid at the file's step, or else the nearest. It takes none of the search's work."""
    with suppress(OutOfTime):
        budget = Budget(min(_WORK_S_AN_EFFORT * effort, _MAX_WORK_S), time.monotonic() + seconds)
        incumbent = Incumbent(network, budget)
        incumbent.consider(nearest)
        incumbent.offer(_Mending(incumbent).run(nearest))
        return incumbent.best or nearest
    return nearest


class _Mending:
    def __init__(self, incumbent: Incumbent) -> None:
        self._network, self._checker, self._budget = incumbent.network, incumbent.checker, incumbent.budget
        self._rng, pumps = np.random.default_rng(0), range(len(self._network.pumps))
        self._max_starts = min(self._network.max_starts, _MAX_STARTS)
        self._perturbation = Perturbation([pumps] * len(pumps), self._max_starts, self._rng)

    def run(self, nearest: CheckedSchedule) -> Schedule:
        best = here = nearest.replay.violation, nearest.schedule
        idle = _PATIENCE // 2
        while best[0] and self._budget.progress() < _SEARCHING:
            if idle >= _PATIENCE:
                here, idle = min((self._tried(self._fresh()) for _ in range(_FRESH_STARTS)), key=_violation), 0
            trial = self._tried(self._changed(here[1]))
            idle = 0 if trial[0] < 0.97 * here[0] else idle + 1
            here = min(trial, here, key=_violation)
            best = min(best, here, key=_violation)
        return best[1]

    def _tried(self, schedule: Schedule) -> tuple[float, Schedule]:
        schedule = tuple(line.within(self._max_starts, MIN_STRETCH_S) for line in schedule)
        schedule = with_holds(schedule, self._network.pump_ids, self._network.holds)
        if self._budget.progress() >= _SEARCHING:
            return math.inf, schedule
        return self._checker.replay(schedule, spare_steps=_SPARE_STEPS).violation, schedule

    def _fresh(self) -> Schedule:
        rng, most = self._rng, self._max_starts if self._rng.random() < 0.3 else min(self._max_starts, USUAL_MAX_STARTS)
        return tuple(
            evenly_spread(rng.random(), int(rng.integers(most + 1)), rng.random()) for _ in self._network.pumps
        )

    def _changed(self, schedule: Schedule) -> Schedule:
        """In its shape; or with one pump on or off for up to three hours, most often beside one of its switchings."""
        rng, pump = self._rng, int(self._rng.integers(len(schedule)))
        if rng.random() < 0.3:
            return self._perturbation.perturbed(schedule)
        line, length_s = schedule[pump], round(30 * 360 ** rng.random())
        edge_s = float(rng.choice(line.times_s) if line.starts and rng.random() < 0.7 else rng.integers(DAY_S))
        start_s = edge_s - length_s * int(rng.integers(2))
        changed = line.painted(start_s, start_s + length_s, not line.is_on((start_s + length_s / 2) % DAY_S))
        return (*schedule[:pump], changed, *schedule[pump + 1 :])


def _violation(tried: tuple[float, Schedule]) -> float:
    return tried[0]
