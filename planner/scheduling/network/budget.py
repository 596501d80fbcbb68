"""A budget whose deadline can break into a replay, as one day of a large network takes seconds."""

import math
import time

from planner.scheduling.solver import budget

GRACE_S = 1.0
"""Past the time limit, for a replay without which the work so far would be lost."""


class OutOfTime(Exception):
    """The time limit has come. Whatever has been replayed by now is all there is."""


class Budget(budget.Budget):
    def __init__(self, work_s: float = math.inf, deadline_s: float = math.inf) -> None:
        super().__init__(work_s, deadline_s)

    def spend(self, work_s: float) -> None:
        self.charge(work_s)
        if self.seconds_left() < 0:
            raise OutOfTime

    def has_time_for(self, work_s: float, max_share: float = 1.0) -> bool:
        """At the pace so far. `max_share` of the whole time is taken to be enough for anything."""
        elapsed_s = time.monotonic() - self._started_s
        needed_s = work_s * elapsed_s / max(self.spent_s, 1e-3)
        return math.isinf(self.deadline_s) or self.seconds_left() > min(
            needed_s, max_share * (self.deadline_s - self._started_s)
        )

    def has_work_left(self, last_gain_s: float) -> bool:
        """With a time limit, a search goes on past its work for as long as it is still finding better plans."""
        return self.spent_s < (self.work_s if math.isinf(self.deadline_s) else 5 * max(self.work_s, last_gain_s))
