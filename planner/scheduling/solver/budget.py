"""How much more a step may do: counted work, so that plans repeat, under a deadline, so that they come in time."""

import math
import time
from typing import Self

_HEAD_START = 0.15  # the clock is ignored this early, so that a slow first step alone never changes a plan


class OutOfTime(Exception):
    """The deadline came in the middle of a step."""


class Budget:
    """Work is in nominal seconds: each step charges what its size would take on a modest core."""

    def __init__(self, work_s: float = math.inf, deadline_s: float = math.inf, whole: "Budget | None" = None) -> None:
        self.work_s, self.deadline_s = work_s, deadline_s
        self._started_s, self.spent_s, self._whole = time.monotonic(), 0.0, whole

    def charge(self, work_s: float) -> None:
        self.spent_s += work_s
        if self._whole:
            self._whole.charge(work_s)

    def spend(self, work_s: float) -> None:
        """Charges it, and breaks off a step that has run past the deadline: one replay can take seconds."""
        self.charge(work_s)
        if self.seconds_left() < 0:
            raise OutOfTime

    def seconds_left(self) -> float:
        return self.deadline_s - time.monotonic()

    def whole_seconds_left(self) -> float:
        """Until the deadline of the budget that this is a part of, at any depth."""
        return self._whole.whole_seconds_left() if self._whole else self.seconds_left()

    def clock_progress(self) -> float:
        """Like `progress`, but by the deadline alone."""
        elapsed = (time.monotonic() - self._started_s) / max(self.deadline_s - self._started_s, 1e-9)
        return (elapsed - _HEAD_START) / (1 - _HEAD_START)

    def progress(self) -> float:
        """From 0 to 1 or more."""
        return max(self.spent_s / max(self.work_s, 1e-9), self.clock_progress())

    def is_spent(self) -> bool:
        return self.progress() >= 1

    def has_time_for(self, work_s: float, max_share: float = 1.0) -> bool:
        """At the pace so far. `max_share` of the whole time is taken to be enough for anything."""
        needed_s = work_s * (time.monotonic() - self._started_s) / max(self.spent_s, 1e-3)
        ample_s = max_share * (self.deadline_s - self._started_s)
        return math.isinf(self.deadline_s) or self.seconds_left() > min(needed_s, ample_s)

    def has_work_left(self, last_gain_s: float) -> bool:
        """With a deadline, a search may go on past its work for as long as it is still finding better plans."""
        return self.spent_s < (self.work_s if math.isinf(self.deadline_s) else 5 * max(self.work_s, last_gain_s))

    def part(self, fraction: float, min_work_s: float = 0.0) -> Self:
        """That fraction of what is left. What the part spends is charged here too."""
        work_s = max((self.work_s - self.spent_s) * fraction, min_work_s)
        return type(self)(work_s, time.monotonic() + self.seconds_left() * fraction, self)
