"""A village's water for a day by the meter on its outlet, held against what its tank's levels say."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planner.flows.readings import Series
from planner.monitoring.totals.counters import counted
from planner.monitoring.totals.supply import Supply
from planner.monitoring.totals.villages import DRAW_ERROR, TOLERANCE, Basis, TankSums
from planner.scheme.model import DAY_S, Tank

_METER_ERROR = 0.02
_DISAGREEMENT = 0.1  # of the larger figure, beyond both their errors


class Metered(NamedTuple):
    m3: float
    error_m3: float
    covered_s: float
    demand_m3: float
    """In the time that is covered."""
    may_be_dead: bool
    """It has not moved, though the village should have drawn."""


def metered(tank: Tank, index: int, supply: Supply, meter: Series) -> Metered | None:
    """None unless the counter tells of nearly all the day so far."""
    stretches, is_shut = supply.stretches, supply.valve == 0
    usual_m3, lengths_s, is_in_day = stretches.demand_m3[:, index], stretches.lengths_s, stretches.is_in_day
    expected_m3, peak_m3_per_s = np.where(is_shut, 0, np.nan), float((usual_m3 / lengths_s).max())
    m3 = counted(meter, stretches.edges_s, supply.valve, expected_m3, peak_m3_per_s)
    is_told, read_s = is_in_day & np.isfinite(m3), meter.between(*stretches.day_s).times_s
    if not is_told.any() or not len(read_s):
        return None
    total_m3, demand_m3 = float(m3[is_told].sum()), float(usual_m3[is_told].sum())
    untold_m3 = np.maximum(usual_m3, tank.daily_demand_m3 * lengths_s / DAY_S)[is_in_day & ~is_told & ~is_shut].sum()
    across_midnight_m3 = m3[is_told & ~stretches.between(read_s[0], read_s[-1])].sum()
    error_m3 = float(_METER_ERROR * total_m3 + untold_m3 + DRAW_ERROR * across_midnight_m3)
    to_come_m3 = max(tank.daily_demand_m3 - float(usual_m3[is_in_day].sum()), 0.0)
    if error_m3 > TOLERANCE * (total_m3 + to_come_m3) + 1e-6:
        return None
    may_be_dead = not total_m3 and bool(usual_m3[is_told & ~is_shut].any())
    return Metered(total_m3, error_m3, float(lengths_s[is_told].sum()), demand_m3, may_be_dead)


def by_meter(tank: Tank, sums: TankSums, meter: Metered) -> TankSums:
    """The meter's figure replaces the estimate. Where both are known and far apart, one is wrong, so neither is."""
    apart_m3 = abs(sums.delivered_m3 - meter.m3)
    allowed_m3 = sums.error_m3 + meter.error_m3 + _DISAGREEMENT * max(sums.delivered_m3, meter.m3)
    if meter.may_be_dead:
        return sums
    is_denied = sums.basis != Basis.UNKNOWN and apart_m3 > allowed_m3
    days = meter.demand_m3 / tank.daily_demand_m3 if tank.daily_demand_m3 else meter.covered_s / DAY_S
    return replace(
        sums,
        covered_s=meter.covered_s,
        person_days=tank.population * days if tank.population else None,
        demand_m3=meter.demand_m3,
        delivered_m3=meter.m3,
        basis=Basis.UNKNOWN if is_denied else Basis.MEASURED,
        error_m3=apart_m3 if is_denied else meter.error_m3,
    )
