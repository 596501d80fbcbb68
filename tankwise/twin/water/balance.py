"""The water balance of one tank, reservoir or source: what it holds, and all that has passed through it."""

import math
from dataclasses import dataclass, field


@dataclass
class WaterBalance:
    capacity_m3: float
    volume_m3: float
    """Below zero, what it has yet to deliver today."""
    may_deliver_late: bool = False
    """A tank with no pattern: only its daily volume counts, so what it lacks may be made up until midnight."""
    filled_m3: float = 0.0
    daily_m3: list[float] = field(default_factory=lambda: [0.0])
    """What was asked of it on each day so far."""
    unserved_m3: float = 0.0
    overflow_m3: float = 0.0
    dry_s: float = 0.0
    """For how long a reservoir was dry."""

    @property
    def demand_m3(self) -> float:
        return sum(self.daily_m3)

    @property
    def level(self) -> float:
        """A fraction of capacity, rounded so that a volume which has just reached a mark counts as at it."""
        return round(self.volume_m3 / self.capacity_m3, 6)

    def time_to_reach_s(self, level: float, net_lps: float) -> float:
        """Infinite unless it is on its way there."""
        is_nearing = (round(level, 6) - self.level) * net_lps > 0
        return 1000 * (level * self.capacity_m3 - self.volume_m3) / net_lps if is_nearing else math.inf

    def add(self, filled_m3: float, demand_m3: float) -> None:
        self.filled_m3 += filled_m3
        self.daily_m3[-1] += demand_m3
        self.volume_m3 += filled_m3 - demand_m3
        if self.volume_m3 > self.capacity_m3:
            self.overflow_m3 += self.volume_m3 - self.capacity_m3
            self.volume_m3 = self.capacity_m3
        elif not self.may_deliver_late:
            self._count_unserved()

    def end_day(self) -> None:
        self._count_unserved()
        self.daily_m3.append(0.0)

    def _count_unserved(self) -> None:
        if self.volume_m3 < 0:
            self.unserved_m3 -= self.volume_m3
            self.volume_m3 = 0.0
