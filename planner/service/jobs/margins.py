"""The reserve and the headroom that live plans keep inside a scheme's working range, and when they give way."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from planner.arrays import Floats
from planner.scheduling.plan import Plan
from planner.scheduling.scheduler import Scheduler
from planner.scheme.horizon import Horizon
from planner.scheme.model import Control, Reservoir, Scheme

_NEGLIGIBLE = 0.002  # of a day's demand


def under_cut_offs(scheme: Scheme, cut_offs: Mapping[str, float]) -> Scheme:
    """No plan can fill a tank past the level at which its node shuts the valve."""
    ranges = zip(scheme.storages, _ranges(scheme), strict=True)
    return _with_ranges(scheme, [(low, min(high, cut_offs.get(storage.id, high))) for storage, (low, high) in ranges])


def with_headroom(scheme: Scheme, headroom: float, cut_offs: Mapping[str, float]) -> Scheme:
    """Keeps room at the top for a village that draws less than expected, up to a quarter of the working range."""
    ranges = []
    for storage, (low, high) in zip(scheme.storages, _ranges(scheme), strict=True):
        max_margin = (high - low) / 4
        # A reservoir gets no reserve from the forecast, so it keeps as much at the bottom.
        bottom = min(headroom, low + max_margin) if storage.id in scheme.reservoir_ids else 0
        top = min(1 - headroom, cut_offs.get(storage.id, 1) - headroom / 2)
        if storage.control == Control.FLOAT:  # its ball valve shuts where it does, whatever a plan would like
            top = high
        ranges.append((max(low, bottom), min(high, max(top, high - max_margin))))
    return _with_ranges(scheme, ranges)


def keeping(share: float, cautious: Scheme, own: Scheme) -> Scheme:
    """The cautious scheme, with only that share of the margins that it adds to the scheme's own range."""
    ranges = share * np.array(_ranges(cautious)) + (1 - share) * np.array(_ranges(own))
    return _with_ranges(cautious, ranges.tolist())


def _with_ranges(scheme: Scheme, ranges: Sequence[tuple[float, float]]) -> Scheme:
    storages = [
        replace(one, min_level=low, max_level=high) for one, (low, high) in zip(scheme.storages, ranges, strict=True)
    ]
    upstream = replace(scheme.upstream, reservoirs=tuple(one for one in storages if isinstance(one, Reservoir)))
    return replace(scheme, tanks=tuple(storages[: len(scheme.tanks)]), upstream=upstream)


def most_cautious(
    schemes: Sequence[Scheme],
    scheduler_of: Callable[[Scheme], Scheduler],
    plan_with: Callable[[Scheduler], Plan],
    horizon: Horizon,
    unavoidable_m3: float = 0,
) -> tuple[Scheme, Plan]:
    """The first scheme whose margins cost no water, since villages draw in full whatever a plan says.

    The last has no margins. If each costs some, a later one is taken only where it does clearly better.
    """
    own = schemes[-1]
    little_m3 = negligible_m3(own)
    tried: list[tuple[float, Scheme, Plan]] = []
    for scheme in dict.fromkeys(schemes):
        plan = plan_with(scheduler := scheduler_of(scheme))
        tried.append((harm_m3(own, plan, scheduler.volumes_m3(plan, horizon)[1]), scheme, plan))
        if tried[-1][0] <= unavoidable_m3 + little_m3:
            break
    min_m3 = min(m3 for m3, _, _ in tried)
    return next((scheme, plan) for m3, scheme, plan in tried if m3 <= min_m3 + little_m3)


def negligible_m3(scheme: Scheme) -> float:
    return _NEGLIGIBLE * sum(tank.daily_demand_m3 for tank in scheme.tanks)


def harm_m3(own: Scheme, plan: Plan, volumes_m3: Floats) -> float:
    """The water withheld, and how far tanks go outside the scheme's own range, or further outside it."""
    volumes_m3 = volumes_m3[:, : len(own.tanks)]
    low_m3, high_m3 = np.reshape([own.working_range_m3(tank) for tank in own.tanks], (-1, 2)).T
    under_m3 = np.minimum(low_m3, volumes_m3[0]) - volumes_m3.min(axis=0)
    over_m3 = volumes_m3.max(axis=0) - np.maximum(high_m3, volumes_m3[0])
    is_judged = [tank.pattern is not None for tank in own.tanks]
    return sum(plan.shortfall_m3.values()) + float((under_m3.clip(0) + over_m3.clip(0)) @ is_judged)


def _ranges(scheme: Scheme) -> list[tuple[float, float]]:
    """As fractions of capacity."""
    ranges_m3 = ((scheme.working_range_m3(tank), tank.capacity_m3) for tank in scheme.storages)
    return [(low_m3 / capacity_m3, high_m3 / capacity_m3) for (low_m3, high_m3), capacity_m3 in ranges_m3]
