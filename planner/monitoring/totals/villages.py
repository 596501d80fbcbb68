"""What each village got in a day, and how well that is known."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.estimation.filters import EMPTY, FULL
from planner.flows.readings import LONGEST_SILENCE_S, Series
from planner.monitoring.projection import DRY
from planner.monitoring.totals.inflows import Inflows
from planner.monitoring.totals.stretches import Stretches
from planner.scheme.model import DAY_S, Control, Tank

TOLERANCE = 0.05
"""A figure whose margin of error is a larger share of it than this is unknown."""
_MARGIN = 2.0  # standard errors
_LEAST_DAY = 0.2  # of the daily demand: the tolerance for a village that got next to nothing is a share of this
_PROBE_ERROR, _UNREAD_ERROR = 0.003, 0.3  # of capacity
DRAW_ERROR = 0.3  # of the usual draw, where that stands in for the real one
_UNSETTLED_ERROR = 0.2  # of the inflow
_JUMP_S, _FASTEST_DRAW = 900, 3.0  # times the usual
_RIPPLE = 0.05  # of capacity
_ODD = 0.3  # of the usual day
_METERED = 0.99
SPARSE_S = 4500  # for how long a level stands that may be read only hourly


class Basis(StrEnum):
    """The values are stored, and are the API's."""

    MEASURED = "measured"
    ESTIMATED = "estimated"
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class TankSums:
    """Of one village, over the time in which its inflow is known."""

    tank: str
    covered_s: float
    person_days: float | None
    """Its people, times the share of a day's demand that fell in that time."""
    demand_m3: float
    inflow_m3: float
    delivered_m3: float
    """To the village: the inflow, less what stayed in the tank or may have spilt."""
    dry_s: float
    basis: Basis
    error_m3: float
    """How far `delivered_m3` may be from the water of the whole time, covered or not."""


class Evidence(NamedTuple):
    """Of one village, besides its inflow."""

    read_m3: Series
    usual_days_m3: Sequence[float]
    """Its stated day and some earlier ones. Not the forecast, which may have learned from this very day."""
    diagnoses: Sequence[Diagnosis]


def tank_sums(tank: Tank, index: int, stretches: Stretches, inflows: Inflows, evidence: Evidence) -> TankSums:
    inflow_m3, volume_m3, usual_m3 = inflows.m3[:, index], inflows.volume_m3[:, index], stretches.demand_m3[:, index]
    is_in_day, lengths_s = stretches.is_in_day, stretches.lengths_s
    is_covered = is_in_day & inflows.is_covered[:, index]
    covered_s, wanted_m3 = float(lengths_s[is_covered].sum()), float(usual_m3[is_covered].sum())
    days = wanted_m3 / tank.daily_demand_m3 if tank.daily_demand_m3 else covered_s / DAY_S
    total_m3, left_m3 = float(inflow_m3[is_covered].sum()), inflow_m3 - np.diff(volume_m3)
    # What comes into a full tank beyond the village's draw spills, or is held back by a float valve.
    is_full = is_covered & (volume_m3[1:] > FULL * tank.capacity_m3) & (inflow_m3 > 0)
    spilt_m3 = max(float((left_m3 - usual_m3)[is_full].sum()), 0.0)
    delivered_m3 = max(float(left_m3[is_covered].sum()) - spilt_m3, 0.0)

    is_metered = is_covered & inflows.is_metered[:, index]
    ends = np.flatnonzero(np.diff(is_covered, prepend=False, append=False))
    errors_m3 = [
        inflows.error_m3[is_covered & ~is_full, index].sum(),
        DRAW_ERROR * usual_m3[is_full].sum(),
        _UNSETTLED_ERROR * inflow_m3[is_covered & ~is_metered & inflows.is_unsettled].sum(),
        *_level_errors_m3(tank, inflows.is_level_read[:, index], usual_m3)[ends],
    ]
    may_be_dry = (volume_m3[1:][is_in_day] < EMPTY * tank.capacity_m3).any()
    usual_days_m3 = (0.0, *evidence.usual_days_m3) if may_be_dry else evidence.usual_days_m3
    doubt_m3 = max(
        _jump_m3(tank, stretches, np.where(is_covered, left_m3, 0), usual_m3),
        _oddness_m3(tank, left_m3[is_covered], delivered_m3, days, usual_days_m3),
        *(_hidden_m3(tank, stretches, one) for one in evidence.diagnoses if one.device == tank.id),
    )
    error_m3 = float(_MARGIN * np.linalg.norm(errors_m3) + usual_m3[is_in_day & ~is_covered].sum() + doubt_m3)

    to_come_m3 = max(tank.daily_demand_m3 - float(usual_m3[is_in_day].sum()), 0.0)
    if not covered_s or error_m3 > TOLERANCE * max(delivered_m3 + to_come_m3, _LEAST_DAY * tank.daily_demand_m3):
        basis = Basis.UNKNOWN
    elif is_metered.any() and inflow_m3[is_metered].sum() - spilt_m3 >= _METERED * total_m3:
        basis = Basis.MEASURED
    else:
        basis = Basis.ESTIMATED
    read_m3 = stretches.latest(evidence.read_m3, LONGEST_SILENCE_S if tank.control == Control.NODE else SPARSE_S)
    return TankSums(
        tank=tank.id,
        covered_s=covered_s,
        person_days=tank.population * days if tank.population else None,
        demand_m3=wanted_m3,
        inflow_m3=total_m3,
        delivered_m3=delivered_m3,
        dry_s=float(lengths_s[is_in_day & (read_m3 <= DRY * tank.capacity_m3)].sum()),
        basis=basis,
        error_m3=error_m3,
    )


def _hidden_m3(tank: Tank, stretches: Stretches, diagnosis: Diagnosis) -> float:
    """What a leak or a drifting probe may have passed off as the village's draw."""
    held_s = float(
        stretches.lengths_s @ (stretches.is_in_day & stretches.between(diagnosis.since_s, diagnosis.until_s))
    )
    if diagnosis.ailment == Ailment.PROBE_DRIFT and held_s:
        return _UNREAD_ERROR * tank.capacity_m3
    return diagnosis.size * held_s / 1000 if diagnosis.ailment == Ailment.TANK_LEAK else 0.0


def _oddness_m3(tank: Tank, left_m3: Floats, delivered_m3: float, days: float, usual_days_m3: Sequence[float]) -> float:
    """A village gives no water back, and seldom draws far from the usual. A probe that drifts shows either."""
    so_far_m3 = np.cumsum(left_m3)
    given_back_m3 = float((np.maximum.accumulate(so_far_m3) - so_far_m3).max(initial=0))
    nearest_m3 = float(np.clip(delivered_m3, days * min(usual_days_m3), days * max(usual_days_m3)))
    off_m3 = abs(delivered_m3 - nearest_m3)
    is_odd = off_m3 > _ODD * max(nearest_m3, tank.daily_demand_m3 * (1 - days))
    return max(given_back_m3 * (given_back_m3 > _RIPPLE * tank.capacity_m3), off_m3 * is_odd)


def _jump_m3(tank: Tank, stretches: Stretches, left_m3: Floats, usual_m3: Floats) -> float:
    """The largest fall in level that is too sudden for a draw, as when a probe is moved or mended."""
    so_far_m3 = np.append(0, np.cumsum(left_m3 - _FASTEST_DRAW * usual_m3))
    sudden_m3 = float((so_far_m3 - np.interp(stretches.edges_s - _JUMP_S, stretches.edges_s, so_far_m3)).max())
    return sudden_m3 * (sudden_m3 > 2 * _RIPPLE * tank.capacity_m3)


def _level_errors_m3(tank: Tank, is_read: Bools, usual_m3: Floats) -> Floats:
    """By edge. A level that is not read is reckoned from the last that was, with the usual draw."""
    drawn_m3 = np.append(0, np.cumsum(usual_m3))
    is_known = np.append(is_read, False) | np.append(False, is_read)
    since_m3 = drawn_m3 - np.maximum.accumulate(np.where(is_known, drawn_m3, -np.inf))
    errors_m3: Floats = _PROBE_ERROR * tank.capacity_m3 + DRAW_ERROR * since_m3
    return errors_m3.clip(max=_UNREAD_ERROR * tank.capacity_m3)
