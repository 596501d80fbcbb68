"""The valves from tanks to their villages, and what a village does when its water is late."""

import math
from dataclasses import dataclass

from planner.scheme.model import Scheme
from tankwise.twin.water.hydraulics import Balances

_HURRY = 0.5  # of its mean draw: how much faster a village draws until it has caught up
_OPEN_TAPS = 0.1  # of its mean draw: what runs to waste while the valve is open out of hours


@dataclass
class _Village:
    mean_lps: float
    """Within its hours."""
    is_open: bool | None = None
    """None: nothing works it, and it keeps its hours exactly."""
    is_in_hours: bool = False
    owed_m3: float = 0.0
    owing_lps: float = 0.0


class Outlets:
    """What a village could not draw in its hours, it draws later if the valve lets it, and otherwise goes without."""

    def __init__(self, scheme: Scheme) -> None:
        demands_m3 = {tank.id: tank.daily_demand_m3 for tank in scheme.tanks}
        self._tanks = {outlet.id: outlet.tank for outlet in scheme.outlets}
        self._villages = {one.tank: _Village(1000 * demands_m3[one.tank] / one.open_s) for one in scheme.outlets}
        self._since_s = 0.0

    def __contains__(self, device: str) -> bool:
        return device in self._tanks

    def is_open(self, outlet: str) -> bool:
        return not self.is_shut(self._tanks[outlet])

    def is_shut(self, tank: str) -> bool:
        village = self._villages.get(tank)
        return village is not None and not (village.is_in_hours if village.is_open is None else village.is_open)

    def switch(self, outlet: str, is_open: bool) -> None:
        self._villages[self._tanks[outlet]].is_open = is_open

    def wasted_lps(self, tank: str) -> float:
        village = self._villages.get(tank)
        return _OPEN_TAPS * village.mean_lps if village and village.is_open and not village.is_in_hours else 0.0

    def limit(self, time_s: float, draws_lps: dict[str, float], in_hours: frozenset[str], balances: Balances) -> float:
        """Changes what the villages want to what they draw. Returns how long that holds."""
        elapsed_s, self._since_s, holds_s = time_s - self._since_s, time_s, math.inf
        for tank, village in self._villages.items():
            village.owed_m3 = max(village.owed_m3 + village.owing_lps * elapsed_s / 1000, 0.0)
            village.is_in_hours, wanted_lps = tank in in_hours, draws_lps[tank]
            if self.is_shut(tank):
                draws_lps[tank] = 0.0
                if not village.is_in_hours:
                    balances[tank].go_without(village.owed_m3)
                    village.owed_m3 = 0.0
            elif village.owed_m3 > 1e-6:
                extra_lps = village.mean_lps * (_HURRY + (not village.is_in_hours))
                draws_lps[tank] += extra_lps
                holds_s = min(holds_s, 1000 * village.owed_m3 / extra_lps)
            village.owing_lps = wanted_lps - draws_lps[tank]
        return holds_s
