"""Filters a level sensor's readings into a volume, and detects a sensor that is dead, stuck or submerged."""

import math
from collections import deque
from statistics import fmean, linear_regression, median
from typing import NamedTuple

from agent.config import TankConfig
from agent.control.cycle import RECHECK_S
from agent.protocol import phrases
from userfiles.depths import JUMP, LONGEST_BLIND_S, NEAR_BLIND, could_hold
from userfiles.phrase import Wording
from userfiles.quantities import KPA_PER_M

CONFIRMATIONS = 6
SMOOTHING_S = 30.0
QUICK_RECHECKS_S = 12.0
GRACE_S = 60.0
BLIND_MARGIN_M = 0.05
BELOW_OUTLET = 0.15  # of capacity: what a dry tank may still hold, or seem to
STUCK_TRIAL_AFTER_S = 21_600.0


class Trend(NamedTuple):
    volume_m3: float
    m3_per_s: float
    error_m3_per_s: float


class LevelGauge:
    def __init__(self, tank: TankConfig, quantity: str, blind_zone_m: float) -> None:
        self._tank = tank
        self._depth_m, self.capacity_m3 = tank.curve[-1]
        self._scale = -1.0 if tank.sensor_height_m else 1 / KPA_PER_M if quantity.endswith("_kpa") else 1.0
        self._blind_above_m = tank.sensor_height_m - blind_zone_m if tank.sensor_height_m else math.inf
        self.full_m3 = min(tank.full_level * self.capacity_m3, tank.volume_m3(self._blind_above_m - BLIND_MARGIN_M))
        self._recent: deque[tuple[float, float]] = deque(maxlen=5)
        self._history: deque[tuple[float, float]] = deque(maxlen=15)
        self._spacing_s = min(60.0, tank.fastest_fill_s / 30)
        self._trend: Trend | None = None
        self._unconfirmed: list[float] = []
        self._accepted = 0
        self._rejected_since_s: float | None = None
        self._last_raw: float | None = None
        self._seen_s = 0.0
        self._still_s = 0.0
        self._stuck_s: float | None = None
        self.level_m: float | None = None
        """The last level accepted, however old."""
        self.volume_m3: float | None = None
        self.accepted_s = -math.inf
        self.blind_s: float | None = None
        """Since when the water has been too near the sensor. The tank is then full, whatever the sensor says."""
        self.fault: Wording | None = None
        self.is_usable = True
        """False once the tank cannot safely be filled by this gauge."""

    def update(self, raw: float | None, monotonic_s: float, filling: float) -> None:
        """`filling` is how surely water has been coming in, from 0 to 1."""
        level_m = None if raw is None else (self._tank.sensor_height_m or 0.0) + self._scale * raw
        if level_m is not None and not could_hold(self._depth_m, level_m):
            level_m = None
        if level_m is not None and self._is_plausible(level_m, monotonic_s):
            self._accept(level_m, monotonic_s)
        elif self._rejected_since_s is None:
            self._rejected_since_s = monotonic_s
        if self._rejected_since_s is not None and monotonic_s - self._rejected_since_s >= CONFIRMATIONS * RECHECK_S:
            self._check_blind_zone(monotonic_s)
        self._check_stuck(raw, monotonic_s, filling)
        self._update_fault(monotonic_s)

    @property
    def is_current(self) -> bool:
        return self.fault is None and self.volume_m3 is not None

    def wait_s(self, monotonic_s: float) -> float:
        if self._rejected_since_s is None:
            return math.inf
        age_s = monotonic_s - self._rejected_since_s
        return RECHECK_S if age_s < QUICK_RECHECKS_S else GRACE_S - age_s if age_s < GRACE_S else math.inf

    def restart_trend(self) -> None:
        self._history.clear()
        self._trend = None

    def trend(self) -> Trend | None:
        """A straight line through the last quarter of an hour, at its latest point."""
        if self._trend is None and len(self._history) >= 4:
            times_s = [time_s - self._history[-1][0] for time_s, _ in self._history]
            volumes_m3 = [volume_m3 for _, volume_m3 in self._history]
            slope, latest_m3 = linear_regression(times_s, volumes_m3)
            misfit = sum((m3 - latest_m3 - slope * s) ** 2 for s, m3 in zip(times_s, volumes_m3, strict=True))
            middle_s = fmean(times_s)
            spread = sum((time_s - middle_s) ** 2 for time_s in times_s)
            self._trend = Trend(latest_m3, slope, math.sqrt(misfit / (len(times_s) - 2) / spread))
        return self._trend

    def _is_plausible(self, level_m: float, monotonic_s: float) -> bool:
        jump_m = JUMP * self._depth_m
        if self.blind_s is not None and monotonic_s - self.blind_s < LONGEST_BLIND_S:
            # Water leaves the blind zone gradually; an echo from nowhere does not fall steadily.
            if level_m < self._blind_above_m - 2 * NEAR_BLIND * self._depth_m:
                return self._has_fallen_steadily(level_m, jump_m)
        elif self.level_m is None or abs(level_m - self._expected_m(monotonic_s)) <= jump_m:
            return True
        if self._unconfirmed and abs(level_m - median(self._unconfirmed)) > jump_m:
            self._unconfirmed.clear()
        self._unconfirmed.append(level_m)
        if len(self._unconfirmed) < CONFIRMATIONS:
            return False
        if self.blind_s is None and level_m < self._blind_above_m - 2 * NEAR_BLIND * self._depth_m:
            self._check_blind_zone(monotonic_s)
            if self.blind_s is not None:
                return False
        self._recent.clear()
        return True

    def _has_fallen_steadily(self, level_m: float, jump_m: float) -> bool:
        """For a tank that drained while the node was off: `_unconfirmed` holds the start and the end of the fall."""
        if not self._unconfirmed or abs(level_m - self._unconfirmed[-1]) > jump_m:
            self._unconfirmed = [level_m]
        self._unconfirmed[1:] = [level_m]
        return self._unconfirmed[0] - level_m > 2 * jump_m

    def _expected_m(self, monotonic_s: float) -> float:
        """The level extrapolated from the last two points, so that slow polling does not make each step a jump."""
        level_m, elapsed_s = self.level_m or 0.0, monotonic_s - self.accepted_s
        if elapsed_s < 4 * SMOOTHING_S or len(self._history) < 2:
            return level_m
        (start_s, start_m3), (end_s, end_m3) = self._history[-2], self._history[-1]
        return level_m + (end_m3 - start_m3) / (end_s - start_s) * elapsed_s * self._depth_m / self.capacity_m3

    def _accept(self, level_m: float, monotonic_s: float) -> None:
        self._unconfirmed.clear()
        self._rejected_since_s = self.blind_s = None
        self._accepted += 1
        self._recent.append((monotonic_s, level_m))
        while monotonic_s - self._recent[0][0] > SMOOTHING_S:
            self._recent.popleft()
        self.level_m = level_m if len(self._recent) < 3 else median([level_m for _, level_m in self._recent])
        self.volume_m3, self.accepted_s = self._tank.volume_m3(self.level_m), monotonic_s
        if not self._history or monotonic_s - self._history[-1][0] >= self._spacing_s:
            self._history.append((monotonic_s, self.volume_m3))
            self._trend = None

    def _check_blind_zone(self, monotonic_s: float) -> None:
        is_near = self.level_m is not None and self.level_m >= self._blind_above_m - NEAR_BLIND * self._depth_m
        if self.blind_s is None and is_near and self._accepted >= 3:
            self.blind_s = monotonic_s

    def _check_stuck(self, raw: float | None, monotonic_s: float, filling: float) -> None:
        elapsed_s, self._seen_s = monotonic_s - self._seen_s, monotonic_s
        if raw is None:
            return
        if raw != self._last_raw:
            self._last_raw, self._still_s, self._stuck_s = raw, 0.0, None
        elif filling:
            share = (self.volume_m3 or 0.0) / self.capacity_m3
            # A dry tank stands still when nothing comes in, or the village draws it all. Shut, it would stay dry.
            if share <= max(self._tank.empty_level, BELOW_OUTLET):
                return
            self._still_s += filling * elapsed_s
            # Shutting the valve may leave a pump with no outlet, so wait until the tank could be full.
            if self._still_s >= max(self._tank.stuck_after_s, (1 - share) * self._tank.fastest_fill_s):
                self._still_s, self._stuck_s = 0.0, monotonic_s

    def _update_fault(self, monotonic_s: float) -> None:
        self.fault, self.is_usable = None, True
        if self.blind_s is not None:
            self.fault = phrases.BLIND_ZONE
        elif self._rejected_since_s is not None and monotonic_s - self._rejected_since_s >= GRACE_S:
            self.fault, self.is_usable = phrases.NO_LEVEL, False
        elif self._stuck_s is not None:
            # The diagnosis may be wrong (the pump had no power, say), and only more water can show that.
            self.fault = phrases.STUCK_LEVEL
            self.is_usable = monotonic_s - self._stuck_s >= STUCK_TRIAL_AFTER_S
