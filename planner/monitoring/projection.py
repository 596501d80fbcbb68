"""Where a tank's level is, and where it is heading."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from planner.scheme.model import DAY_S, Tank
from planner.service.control.context import SchemeContext
from planner.service.jobs.bands import level_at
from planner.service.record import Curve

DRY = 0.02
"""Of capacity. An outlet is above the floor, and a sensor cannot tell less from nothing."""
_TOLERANCE = 0.02  # plans may touch the bottom of the working range


class LevelReading(NamedTuple):
    time_s: int
    volume_m3: float
    is_by_eye: bool = False


@dataclass(frozen=True)
class LevelProjection:
    tank: Tank
    reading: LevelReading | None
    volume_m3: float | None
    """The reading if it is fresh, or else an estimate. None with neither a reading nor a plan."""
    is_estimated: bool
    low_m3: float
    ahead: tuple[tuple[float, float], ...] = ()
    """(time_s, volume_m3) from now, for as long as it can be foreseen."""

    @property
    def fraction(self) -> float | None:
        return None if self.volume_m3 is None else self.volume_m3 / self.tank.capacity_m3

    @property
    def will_recover(self) -> bool:
        """Whether it is rising, or the plan soon brings it back into its range. The reserve is there to be used."""
        volumes_m3 = [m3 for _, m3 in self.ahead]
        return len(volumes_m3) > 1 and (
            volumes_m3[1] > volumes_m3[0] or volumes_m3[-1] > max(volumes_m3[0], self.low_m3)
        )

    @property
    def empty_s(self) -> float | None:
        """When it was read as dry, or else when it is projected to be."""
        return self.reading.time_s if self.reading and self.is_dry() else self.dry_s()

    def is_low(self, margin: float = 0.0) -> bool:
        return self._is_under(self.low_m3 + margin * self.tank.capacity_m3)

    def is_dry(self) -> bool:
        return self._is_under(DRY * self.tank.capacity_m3)

    def dry_s(self, margin: float = 0.0) -> float | None:
        """When it next falls to dry."""
        dry_m3 = (DRY + margin) * self.tank.capacity_m3
        for (from_s, from_m3), (to_s, to_m3) in pairwise(self.ahead):
            if to_m3 <= min(dry_m3, from_m3):
                return from_s + (to_s - from_s) * (from_m3 - dry_m3) / (from_m3 - to_m3) if from_m3 > dry_m3 else from_s
        return None

    def _is_under(self, limit_m3: float) -> bool:
        return self.reading is not None and self.volume_m3 is not None and self.volume_m3 <= limit_m3


def project_level(
    context: SchemeContext, tank: Tank, reading: LevelReading | None, curve: Curve | None
) -> LevelProjection:
    now_s, settings = context.now_s, context.settings
    bottom_m3 = context.site.scheme.working_range_m3(tank)[0]
    low_m3 = max(bottom_m3 - _TOLERANCE * tank.capacity_m3, settings.dry_level * tank.capacity_m3)
    curve = curve if tank.pattern else None  # with no pattern, plans count only the daily volume
    reckoned = context.state.reckoned.get(tank.id)
    if reading is None and curve is None and reckoned is None:
        return LevelProjection(tank, None, None, is_estimated=True, low_m3=low_m3)
    level = level_at(tank, now_s, reading and reading[:2], curve, now_s - settings.fresh_s, reckoned)
    volume_m3 = level.volume_m3 if reading is None or level.is_estimated else max(reading.volume_m3, 0.0)
    ahead = _ahead(tank, curve, now_s, level.volume_m3, settings.look_ahead_s) if curve else ()
    return LevelProjection(tank, reading, volume_m3, level.is_estimated, low_m3, ahead)


def _ahead(tank: Tank, curve: Curve, now_s: int, now_m3: float, look_ahead_s: int) -> tuple[tuple[float, float], ...]:
    """The plan's rises and falls, from the present level.

    A tank that is merely behind its plan is followed only over the look-ahead, as a replan comes before anything later.
    """
    dry_m3 = DRY * tank.capacity_m3
    planned = planned_points(curve, now_s, now_s + DAY_S)
    if min(m3 for _, m3 in planned) > dry_m3:
        planned = planned_points(curve, now_s, now_s + look_ahead_s)
    ahead = [(float(now_s), now_m3)]
    for (from_s, from_m3), (to_s, to_m3) in pairwise(planned):
        # A planned level rests at the bottom, where a real one that is higher goes on falling.
        is_resting = max(from_m3, to_m3) <= dry_m3 and to_m3 <= from_m3
        rise_m3 = -tank.daily_demand_m3 * (to_s - from_s) / DAY_S if is_resting else to_m3 - from_m3
        ahead.append((to_s, min(max(ahead[-1][1], 0.0) + rise_m3, tank.capacity_m3)))
    return tuple(ahead)


def planned_points(curve: Curve, from_s: int, to_s: int) -> list[tuple[int, float]]:
    """(time_s, volume_m3) at both ends and at each corner between, and half-hourly where the curve only repeats."""
    # Not the first corner: a curve is flat before it, which would hide whether the level is about to rise.
    after_s = max(from_s, curve.times_s[0])
    corners = [(at_s, m3) for at_s, m3 in zip(curve.times_s, curve.volumes_m3, strict=True) if after_s < at_s < to_s]
    repeated_s = range(max(curve.times_s[-1], from_s) + 1800, to_s, 1800)
    return [(from_s, curve.at(from_s)), *corners, *((time_s, curve.at(time_s)) for time_s in (*repeated_s, to_s))]
