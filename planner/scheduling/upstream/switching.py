"""Which combination a station runs in each step, and the limits on changing it (Hirano's equations 12 to 21)."""

import math

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling.solver.lp import Program, Term
from planner.scheduling.upstream.problem import Choices, Problem
from planner.scheme.model import ALL_OFF, DAY_S

_SWITCHING = 1e-3  # where a day's water costs at most 1
_LIMIT_SET_ASIDE = 10.0  # as dear as a tenth of the day's demand not served, and far cheaper than an overflow


class Switching:
    """x[t, c] is 1 while combination c runs, and enters[t, c] >= x[t, c] - x[t-1, c]."""

    def __init__(self, program: Program, problem: Problem, choices: Choices) -> None:
        self._program, self._problem, self.choices, self._station = program, problem, choices, choices.station
        situation, shape = problem.situation, choices.is_allowed.shape
        is_held = situation is not None and any(hold.device in self._station.devices for hold in situation.holds)
        # From devices as they stand, or around a hold, there may be no way to keep the limits.
        self._price = _LIMIT_SET_ASIDE if is_held or not problem.is_cyclic else math.inf
        self._excess: list[Ints] = []
        cost = np.outer(problem.priced_hours(problem.edges_s), choices.power_kw) / problem.unit_cost
        self.x = program.variables(shape, high=choices.is_allowed, cost=cost)
        program.rows(len(self.x), 1, 1, (self.x, 1))
        self._times_s, self._new, self._old = self._boundaries()
        self._enters = program.variables(self._new.shape, cost=_SWITCHING)
        program.rows(
            self._new.size, 0, np.inf, (self._enters.ravel(), 1), (self._new.ravel(), -1), (self._old.ravel(), 1)
        )
        self._add_min_time()
        self._add_gentle_changes()
        self._add_daily_counts()

    @property
    def excess(self) -> Ints:
        """The variables that are above 0 where a limit is set aside."""
        return np.concatenate([np.zeros(0, np.intp), *self._excess])

    def _boundaries(self) -> tuple[Floats, Ints, Ints]:
        """The times at which it can switch, and x after and before each."""
        problem, x = self._problem, self.x
        if problem.is_cyclic:
            return problem.edges_s[:-1], x, np.roll(x, 1, axis=0)
        assert problem.situation and problem.repeating
        ends = problem.situation.on or ALL_OFF, problem.repeating.on_at(problem.horizon.end_clock_s)
        fixed = np.eye(x.shape[1])[[self.choices.index(on) for on in ends]]
        before, after = self._program.variables(fixed.shape, fixed, fixed)
        return problem.edges_s, np.vstack([x, after]), np.vstack([before, x])

    def _at_most(self, count: int, most: float | Floats, *terms: Term) -> None:
        self._excess.append(self._program.at_most(count, most, self._price, *terms))

    def _add_min_time(self) -> None:
        """Equation 16, in a tighter form: a combination that was entered within the least time is still running."""
        problem, min_s, times_s = self._problem, self._station.min_switch_s, self._times_s
        if min_s <= np.diff(problem.edges_s).min():
            return
        since_s = times_s[:, None] - times_s
        is_recent = (
            since_s % problem.horizon.length_s < min_s if problem.is_cyclic else (since_s >= 0) & (since_s < min_s)
        )
        for enters, new in zip(self._enters.T, self._new.T, strict=True):
            self._at_most(len(new), 0, (enters[None], is_recent), (new, -1))
        if problem.situation and problem.repeating and not problem.is_cyclic:
            held_s = min(problem.situation.held_s.get(device, math.inf) for device in self._station.devices)
            clock_s, devices = problem.horizon.end_clock_s, self._station.devices
            on = problem.repeating.on_at(clock_s)
            changes_s = (slot.start_s for slot in problem.repeating.slots if (slot.on ^ on).intersection(devices))
            stays_s = min(((start_s - clock_s) % DAY_S for start_s in changes_s), default=DAY_S)
            is_too_near = (times_s + held_s < min_s) | (times_s[-1] + stays_s - times_s < min_s)
            self._at_most(int(is_too_near.sum()), 0, (self._enters[is_too_near], 1))

    def _add_gentle_changes(self) -> None:
        """Equations 18 and 21: a combination follows only those within the ramp and the count of pumps changed."""
        combinations = self.choices.combinations
        for place, new in enumerate(combinations):
            if abrupt := [index for index, old in enumerate(combinations) if not self._station.may_switch(old, new)]:
                self._at_most(len(self._new), 1, (self._new[:, place], 1), (self._old[:, abrupt], 1))

    def _add_daily_counts(self) -> None:
        """Equation 17, and the scheme's limit on each pump's starts."""
        problem, station, program = self._problem, self._station, self._program
        max_starts = None if station.is_gravity else problem.scheme.limits.max_pump_starts
        counted: list[tuple[Ints, int, list[int]]] = []
        if station.max_switchings is not None:
            counted.append(
                (self._enters, station.max_switchings, [d.switchings.get(station.id, 0) for d in problem.days])
            )
        for pump in station.devices if max_starts is not None else ():
            used = [day.starts.get(pump, 0) for day in problem.days]
            if max_starts is None or (not any(used) and (station.max_switchings or math.inf) <= 2 * max_starts - 1):
                continue
            runs = np.array([pump in one.on for one in self.choices.combinations]) * 1.0
            starts = program.variables(len(self._new))
            program.rows(len(starts), 0, np.inf, (starts, 1), (self._new, -runs), (self._old, runs))
            counted.append((starts, max_starts, used))
        for variables, most, used in counted:
            for day, already in zip(problem.days, used, strict=True):
                is_open_ended = day is problem.days[-1] and problem.horizon.end_clock_s > 0
                within = (self._times_s >= day.start_s) & (self._times_s < day.end_s + is_open_ended)
                self._at_most(1, max(most - already, 0), (variables[within].reshape(1, -1), 1))
