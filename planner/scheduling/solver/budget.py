"""How much more a step may do: counted work, so that plans repeat, under a deadline, so that they come in time."""

import math
import time
from typing import Self

_HEAD_START = 0.15  # the clock has no say this early, so that a slow first step alone never changes a plan


class Budget:
    """Work is in nominal seconds: each step charges what its size would take on a modest core."""

    def __init__(self, work_s: float, deadline_s: float = math.inf, whole: "Budget | None" = None) -> None:
        self.work_s, self.deadline_s = work_s, deadline_s
        self._started_s, self.spent_s, self._whole = time.monotonic(), 0.0, whole

    def charge(self, work_s: float) -> None:
        self.spent_s += work_s
        if self._whole:
            self._whole.charge(work_s)

    def seconds_left(self) -> float:
        return self.deadline_s - time.monotonic()

    def clock_progress(self) -> float:
        elapsed = (time.monotonic() - self._started_s) / max(self.deadline_s - self._started_s, 1e-9)
        return (elapsed - _HEAD_START) / (1 - _HEAD_START)

    def progress(self) -> float:
        """From 0 to 1 or more."""
        return max(self.spent_s / max(self.work_s, 1e-9), self.clock_progress())

    def is_spent(self) -> bool:
        return self.progress() >= 1

    def part(self, fraction: float, min_work_s: float = 0.0) -> Self:
        """That fraction of what is left. What the part spends is charged here too."""
        work_s = max((self.work_s - self.spent_s) * fraction, min_work_s)
        return type(self)(work_s, time.monotonic() + self.seconds_left() * fraction, self)
