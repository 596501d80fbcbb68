"""Makes a timeline that is nearly right exactly so, with as many of its turns at round times as can be."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.scheduling.solver.budget import Budget
from planner.scheduling.turns.merit import Merit
from planner.scheduling.turns.timelines import Timelines
from planner.scheduling.turns.timing_lp import TimingLp
from planner.scheduling.turns.water import BY_FLOAT, Slots

FAULT = 1e6
"""The price of a broken rule, which outweighs all else."""
_ANY_UNTIDY, _UNTIDY = 0.015, 0.003  # for turns at odd times, and floats' short slots, as shares of a day's cost
_MOST_TRIES = 10
_GRACE_S = 0.3  # past the deadline


class Draft(NamedTuple):
    """One timeline with its slots, in which the floats' switchings may have been retimed too."""

    timeline: Timelines
    slots: Slots
    merit: float
    is_valid: bool
    level: Floats
    """[point, tank]"""
    odd_turns: int
    miss: float
    """Of its hard limits in all, as a share of the day's water."""


def best_of(drafts: Iterable[Draft]) -> Draft:
    return min(drafts, key=lambda one: (not one.is_valid, one.merit))


@dataclass(frozen=True, eq=False)
class Timing:
    merit: Merit
    rng: np.random.Generator
    budget: Budget

    def drafted(self, timeline: Timelines, slots: Slots | None = None) -> Draft:
        rules = self.merit.water.rules
        if slots is None:
            slots = self.merit.water.slots(timeline)
            self.budget.charge(1.5e-4 * len(slots.masks) * bool(len(rules.floats)))
        scores, faults = self.merit.score(timeline, slots=slots), int(rules.faults(timeline)[0])
        odd = int(rules.is_off_the_clock(timeline).sum())
        lengths_s = np.diff(_without_idle_ends(slots).ends_h[:, 0], prepend=0) * 3600
        short = int(((lengths_s > 0.5) & (lengths_s < self.merit.water.least_slot_s - 1)).sum())
        untidy = _ANY_UNTIDY * (bool(odd) + bool(short)) + _UNTIDY * (odd + short)
        merit = scores.merit[0] + FAULT * faults + self.merit.switching_weight * untidy
        is_valid, miss = bool(scores.is_valid[0]) and not faults, float(np.abs(scores.misses).sum())
        return Draft(timeline, slots, float(merit), is_valid, scores.level[:, 0], odd, miss)

    def retimed(self, draft: Draft, may_leave_clock: bool = False) -> Draft:
        """The better of it and its retiming. Turns at round times stay, unless they may leave them."""
        rules, timeline = self.merit.water.rules, draft.timeline
        is_free = rules.is_off_the_clock(timeline)[0] | may_leave_clock
        return best_of([draft, self._solved(draft, is_free)])

    def mended(self, draft: Draft, may_leave_clock: bool) -> Draft:
        """Retimed for as long as that brings it much nearer to valid."""
        for _ in range(_MOST_TRIES):
            if draft.is_valid:
                break
            last_miss, draft = draft.miss, self.retimed(draft, may_leave_clock)
            if draft.miss > 0.7 * last_miss:
                break
        return draft

    def closed(self, draft: Draft, may_leave_clock: bool) -> Draft:
        """Mended, and then retimed until that gains nothing. Each try lets other switchings pass one another."""
        for is_leaving in (False, True, True) if may_leave_clock else (False,):
            draft = self.mended(draft, is_leaving)
        for _ in range(_MOST_TRIES * draft.is_valid):
            last_merit, draft = draft.merit, self.retimed(draft)
            if draft.merit > last_merit - 1e-4:
                break
        return draft

    def _solved(self, draft: Draft, is_free: Bools) -> Draft:
        water, timeline = self.merit.water, draft.timeline
        if self.budget.whole_seconds_left() < -_GRACE_S:
            return draft
        has_floats = len(water.rules.floats) > 0
        slots = _without_idle_ends(draft.slots) if has_floats else water.slots(timeline, self.rng)
        causes, reach_h = slots.causes[:, 0], None
        if not (draft.is_valid and self.merit.is_exact):  # the nearer it is, the less error the LP may bring in
            reach_h = min(self.rng.uniform(3, 8) * draft.miss**0.5 + self.rng.uniform(0.1, 0.5), 1.5)
        self.budget.charge(6e-3 + 2e-6 * len(causes) ** 2)
        program = TimingLp(self.merit, timeline, slots, draft.level[0], self.rng, is_free, reach_h)
        if not (solution := program.solved(self.budget)):
            return draft
        ends_h, shares, start = solution
        ends_s = np.maximum.accumulate(np.round(np.round(ends_h * 3600, 2)))
        times_s = timeline.times_s.copy()
        times_s[0, causes[causes >= 0]] = ends_s[causes >= 0]
        moved = replace(timeline, shares=shares[None], start=start[None]).with_switchings(timeline.devices, times_s)
        if not has_floats:
            return self.drafted(moved)
        # Columns change where two switchings undo each other, or one reaches the end.
        found = moved.codes[0] == (timeline.codes - timeline.times_s + times_s)[0, causes.clip(0), None]
        causes = np.where(causes < 0, causes, np.where(found.any(axis=1), found.argmax(axis=1), BY_FLOAT))
        return self.drafted(moved, Slots(ends_s[:, None] / 3600, slots.masks, causes[:, None]))


def _without_idle_ends(slots: Slots) -> Slots:
    is_kept = np.append(slots.masks[1:, 0] != slots.masks[:-1, 0], True) | (slots.causes[:, 0] != BY_FLOAT)
    return Slots(slots.ends_h[is_kept], slots.masks[is_kept], slots.causes[is_kept])
