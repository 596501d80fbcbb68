"""Which combination a station runs in each step, and the limits on changing it (Hirano's equations 12 to 21)."""

import math

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheme.model import ALL_OFF, DAY_S
from planner.stages.program import Program, Term
from planner.stages.task import Choices, Task

_SWITCHING = 1e-3  # where a day's water costs at most 1
_LIMIT_SET_ASIDE = 10.0  # as dear as a tenth of the day's demand not served, and far cheaper than an overflow


class Switching:
    """x[t, c] is 1 while combination c runs, and enters[t, c] >= x[t, c] - x[t-1, c]."""

    def __init__(self, program: Program, task: Task, choices: Choices) -> None:
        self._program, self._task, self.choices, self._station = program, task, choices, choices.station
        situation, shape = task.situation, choices.is_allowed.shape
        is_held = situation is not None and any(hold.device in self._station.devices for hold in situation.holds)
        # From devices as they stand, or around a hold, there may be no way to keep the limits.
        self._price = _LIMIT_SET_ASIDE if is_held or not task.is_cyclic else math.inf
        self._excess: list[Ints] = []
        cost = np.outer(task.priced_hours(task.edges_s), choices.power_kw) / task.unit_cost
        self.x = program.variables(shape, high=choices.is_allowed, cost=cost)
        program.rows(len(self.x), 1, 1, (self.x, 1))
        self._times_s, self._new, self._old = self._boundaries()
        self._enters = program.variables(self._new.shape, cost=_SWITCHING)
        program.rows(
            self._new.size, 0, np.inf, (self._enters.ravel(), 1), (self._new.ravel(), -1), (self._old.ravel(), 1)
        )
        self._add_least_time()
        self._add_gentle_changes()
        self._add_daily_counts()

    @property
    def excess(self) -> Ints:
        """The variables that are above 0 where a limit is set aside."""
        return np.concatenate([np.zeros(0, np.intp), *self._excess])

    def _boundaries(self) -> tuple[Floats, Ints, Ints]:
        """The times at which it can switch, and x after and before each."""
        task, x = self._task, self.x
        if task.is_cyclic:
            return task.edges_s[:-1], x, np.roll(x, 1, axis=0)
        assert task.situation and task.repeating
        ends = task.situation.on or ALL_OFF, task.repeating.on_at(task.horizon.end_clock_s)
        fixed = np.eye(x.shape[1])[[self.choices.index(on) for on in ends]]
        before, after = self._program.variables(fixed.shape, fixed, fixed)
        return task.edges_s, np.vstack([x, after]), np.vstack([before, x])

    def _at_most(self, count: int, most: float | Floats, *terms: Term) -> None:
        self._excess.append(self._program.at_most(count, most, self._price, *terms))

    def _add_least_time(self) -> None:
        """Equation 16, in a tighter form: a combination that was entered within the least time is still running."""
        task, least_s, times_s = self._task, self._station.min_switch_s, self._times_s
        if least_s <= np.diff(task.edges_s).min():
            return
        since_s = times_s[:, None] - times_s
        is_recent = (
            since_s % task.horizon.length_s < least_s if task.is_cyclic else (since_s >= 0) & (since_s < least_s)
        )
        for enters, new in zip(self._enters.T, self._new.T, strict=True):
            self._at_most(len(new), 0, (enters[None], is_recent), (new, -1))
        if task.situation and task.repeating and not task.is_cyclic:
            held_s = min(task.situation.held_s.get(device, math.inf) for device in self._station.devices)
            clock_s, devices = task.horizon.end_clock_s, self._station.devices
            on = task.repeating.on_at(clock_s)
            changes_s = (slot.start_s for slot in task.repeating.slots if (slot.on ^ on).intersection(devices))
            stays_s = min(((start_s - clock_s) % DAY_S for start_s in changes_s), default=DAY_S)
            is_too_near = (times_s + held_s < least_s) | (times_s[-1] + stays_s - times_s < least_s)
            self._at_most(int(is_too_near.sum()), 0, (self._enters[is_too_near], 1))

    def _add_gentle_changes(self) -> None:
        """Equations 18 and 21: a combination follows only those within the ramp and the count of pumps changed."""
        combinations = self.choices.combinations
        for place, new in enumerate(combinations):
            if abrupt := [index for index, old in enumerate(combinations) if not self._station.may_switch(old, new)]:
                self._at_most(len(self._new), 1, (self._new[:, place], 1), (self._old[:, abrupt], 1))

    def _add_daily_counts(self) -> None:
        """Equation 17, and the scheme's limit on each pump's starts."""
        task, station, program = self._task, self._station, self._program
        most_starts = None if station.is_gravity else task.scheme.limits.max_pump_starts
        counted: list[tuple[Ints, int, list[int]]] = []
        if station.max_switchings is not None:
            counted.append((self._enters, station.max_switchings, [d.switchings.get(station.id, 0) for d in task.days]))
        for pump in station.devices if most_starts is not None else ():
            used = [day.starts.get(pump, 0) for day in task.days]
            if most_starts is None or (not any(used) and (station.max_switchings or math.inf) <= 2 * most_starts - 1):
                continue
            runs = np.array([pump in one.on for one in self.choices.combinations]) * 1.0
            starts = program.variables(len(self._new))
            program.rows(len(starts), 0, np.inf, (starts, 1), (self._new, -runs), (self._old, runs))
            counted.append((starts, most_starts, used))
        for variables, most, used in counted:
            for day, already in zip(task.days, used, strict=True):
                is_open_ended = day is task.days[-1] and task.horizon.end_clock_s > 0
                within = (self._times_s >= day.start_s) & (self._times_s < day.end_s + is_open_ended)
                self._at_most(1, max(most - already, 0), (variables[within].reshape(1, -1), 1))
