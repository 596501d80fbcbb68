"""When a village was being supplied, from its outlet valve, its tank's level, its pressure and its meter."""

from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.readings import LONGEST_SILENCE_S, Series
from planner.monitoring.projection import DRY
from planner.monitoring.totals.stretches import Stretches
from planner.monitoring.totals.villages import SPARSE_S
from planner.scheme.horizon import outlet_openings_s
from planner.scheme.model import DAY_S, Control, Outlet, Scheme, Tank

_PRESSURISED_M = 0.5  # more than a transmitter's drift at zero
_FILLING_S, _DRAINING_S = 600, 300  # the village's pipes and the analyser settle after an opening, and before its end
_BETWEEN_TICKS_S = 900


@dataclass(frozen=True, eq=False)
class Supply:
    stretches: Stretches
    valve: Floats
    """By stretch, 1 while its outlet is open, 0 while that is shut, and NaN if that is not known."""
    is_supplied: Floats
    """Likewise."""
    is_judged: Bools
    """Whether the village should have had water under pressure."""

    @classmethod
    def of(
        cls, scheme: Scheme, tank: Tank, stretches: Stretches, turns: Series, level: Series, head: Series, meter: Series
    ) -> Self:
        """`turns` are its outlet's positions, and `head` is the pressure at the village."""
        outlet, valve = scheme.outlet_of(tank.id), stretches.latest(turns)
        due = valve
        if outlet and outlet.control == Control.HAND:
            valve, due = _by_taps(scheme, outlet, stretches, turns)
        water = _above(stretches.latest(level, SPARSE_S), DRY * tank.capacity_m3)
        pressure, flow = _above(stretches.latest(head, SPARSE_S), _PRESSURISED_M), _flowing(stretches, meter)
        is_read_often = _between(stretches, head.times_s, np.diff(head.times_s)) <= LONGEST_SILENCE_S
        is_supplied = _first_known(np.where(valve == 0, 0, np.nan), np.where(is_read_often, pressure, np.nan))
        is_supplied = _first_known(is_supplied, valve * water, flow)
        # With no valve and no sign either way, a tank that holds water is supplying it.
        is_judged = _first_known(due, flow, pressure, np.full(len(valve), float(outlet is None))) == 1
        return cls(stretches, valve, is_supplied, is_judged & (water != 0))

    def judged(self, series: Series) -> Series:
        """The readings that were taken well within a supply."""
        edges_s = self.stretches.edges_s
        idle_s = np.append(0, np.cumsum(self.stretches.lengths_s * ~self.is_judged))
        from_s, to_s = series.times_s - _FILLING_S, series.times_s + _DRAINING_S
        is_kept = np.interp(to_s, edges_s, idle_s) - np.interp(from_s, edges_s, idle_s) < 1
        is_kept &= (from_s >= edges_s[0]) & (to_s <= edges_s[-1])
        return Series(series.times_s[is_kept], series.values[is_kept])


def _by_taps(scheme: Scheme, outlet: Outlet, stretches: Stretches, taps: Series) -> tuple[Floats, Floats]:
    """A hand valve's position; and that again, but for when it is open out of hours, which may be only a late tap.

    A tap tells until the valve is due to be turned back. It tells until the next tap if no turn can have been skipped.
    """
    openings_s = np.array(outlet_openings_s(scheme, outlet, stretches.edges_s[0], stretches.edges_s[-1] + 3 * DAY_S))
    hours_s, valve = openings_s.ravel(), np.full(len(stretches.lengths_s), np.nan)
    for at_s, next_s, is_open in zip(taps.times_s, [*taps.times_s[1:], np.inf], taps.values, strict=False):
        back = int(np.searchsorted(hours_s, at_s, "right"))
        back += back % 2 != is_open  # openings have the even places
        if back + 1 < len(hours_s):
            valve[stretches.between(at_s, next_s if next_s < hours_s[back + 1] else hours_s[back])] = is_open
    is_in_hours = np.searchsorted(hours_s, stretches.middles_s) % 2 == 1
    return valve, np.where((valve == 1) & ~is_in_hours, np.nan, valve)


def _flowing(stretches: Stretches, meter: Series) -> Floats:
    """A coarse counter stands still between its ticks, and one that is seldom read does not tell when it moved."""
    times_s, has_moved = meter.times_s, np.diff(meter.values) != 0
    is_timed = np.diff(times_s) <= LONGEST_SILENCE_S
    flow = _between(stretches, times_s, np.where(has_moved, np.where(is_timed, 1, np.nan), 0))
    ticks_s = times_s[1:][has_moved]
    return np.where(_between(stretches, ticks_s, np.diff(ticks_s)) <= _BETWEEN_TICKS_S, 1, flow)


def _between(stretches: Stretches, times_s: Floats, values: Floats) -> Floats:
    """By stretch, from a value for each step from one of these times to the next."""
    return np.asarray(np.concatenate([[np.nan], values, [np.nan]])[np.searchsorted(times_s, stretches.middles_s)])


def _above(values: Floats, limit: float) -> Floats:
    return np.where(np.isnan(values), np.nan, values > limit)


def _first_known(*signs: Floats) -> Floats:
    return reduce(lambda known, other: np.where(np.isnan(known), other, known), signs)
