"""The water balance of one tank, reservoir or source: what it holds, and all that has passed through it."""

import math
from dataclasses import dataclass, field

_REBOUND_SHARE = 0.5  # of what a village went without: the rest it fetched elsewhere, or never used
_REBOUND_FROM = 0.02  # of capacity
_REBOUND_S = 6 * 3600  # households refill their full stores in this time


@dataclass
class WaterBalance:
    capacity_m3: float
    volume_m3: float
    """Below zero, what it has yet to deliver today."""
    may_deliver_late: bool = False
    """A tank with no pattern: only its daily volume counts, so what it lacks may be made up until midnight."""
    stores_m3: float = 0.0
    """What the village's households keep at home. They use it in a dry spell, and refill it afterwards."""
    filled_m3: float = 0.0
    daily_m3: list[float] = field(default_factory=lambda: [0.0])
    """What was asked of it on each day so far."""
    unserved_m3: float = 0.0
    overflow_m3: float = 0.0
    rebound_m3: float = 0.0
    """Drawn to refill the households' stores. It is no part of the demand, and makes up for nothing unserved."""
    leaked_m3: float = 0.0
    dry_s: float = 0.0
    """For how long a reservoir was dry."""
    _emptied_m3: float = 0.0

    @property
    def demand_m3(self) -> float:
        return sum(self.daily_m3)

    @property
    def drawn_m3(self) -> float:
        """All that has left by its outlet."""
        return self.demand_m3 - self.unserved_m3 + min(self.volume_m3, 0.0) + self.rebound_m3 + self.leaked_m3

    @property
    def level(self) -> float:
        """A fraction of capacity, rounded so that a volume which has just reached a mark counts as at it."""
        return round(self.volume_m3 / self.capacity_m3, 6)

    def time_to_reach_s(self, level: float, net_lps: float) -> float:
        """Infinite unless it is on its way there."""
        is_nearing = (round(level, 6) - self.level) * net_lps > 0
        return 1000 * (level * self.capacity_m3 - self.volume_m3) / net_lps if is_nearing else math.inf

    def rebound(self, net_lps: float) -> tuple[float, float]:
        """The extra draw after a dry spell, in L/s, and how long it holds. `net_lps` is the tank's gain without it."""
        if self._emptied_m3 < 1e-6:
            return 0.0, math.inf
        if self.level < _REBOUND_FROM:
            return 0.0, self.time_to_reach_s(_REBOUND_FROM, net_lps)
        lps = 1000 * self.stores_m3 / _REBOUND_S
        return lps, min(1000 * self._emptied_m3 / lps, self.time_to_reach_s(0, net_lps - lps))

    def add(self, filled_m3: float, demand_m3: float, leak_m3: float = 0.0, rebound_m3: float = 0.0) -> None:
        """When there is not enough for all, each outflow gets the same share."""
        if leak_m3 or rebound_m3:
            share = min((max(self.volume_m3, 0.0) + filled_m3) / (demand_m3 + leak_m3 + rebound_m3), 1.0)
            self.leaked_m3 += share * leak_m3
            self.rebound_m3 += share * rebound_m3
            self._emptied_m3 -= share * rebound_m3
            self.volume_m3 -= share * (leak_m3 + rebound_m3)
        self.filled_m3 += filled_m3
        self.daily_m3[-1] += demand_m3
        self.volume_m3 += filled_m3 - demand_m3
        if self.volume_m3 > self.capacity_m3:
            self.overflow_m3 += self.volume_m3 - self.capacity_m3
            self.volume_m3 = self.capacity_m3
        elif not self.may_deliver_late:
            self._count_unserved()

    def go_without(self, demand_m3: float) -> None:
        """It was wanted, and the outlet was shut."""
        self.daily_m3[-1] += demand_m3
        self.volume_m3, held_m3 = -demand_m3, self.volume_m3
        self._count_unserved()
        self.volume_m3 = held_m3

    def end_day(self) -> None:
        self._count_unserved()
        self.daily_m3.append(0.0)

    def _count_unserved(self) -> None:
        if self.volume_m3 < 0:
            self.unserved_m3 -= self.volume_m3
            self._emptied_m3 = min(self._emptied_m3 - _REBOUND_SHARE * self.volume_m3, self.stores_m3)
            self.volume_m3 = 0.0
