"""Adds up one day of readings. Meters count where there are any, and the estimator elsewhere. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import ceil

import numpy as np

from planner.estimation.diagnosis import Diagnosis
from planner.estimation.estimate import estimate
from planner.estimation.steps import STEP_S
from planner.flows.base import Flows
from planner.flows.paths import is_one_main
from planner.flows.readings import Telemetry
from planner.monitoring.totals.checks import check_by_levels, fit_to_pumps
from planner.monitoring.totals.counters import idle_samples
from planner.monitoring.totals.energy import lifts_kwh, pumps_kwh
from planner.monitoring.totals.inflows import inflows_of
from planner.monitoring.totals.stretches import Stretches
from planner.monitoring.totals.villages import Evidence, TankSums, tank_sums
from planner.scheme.model import Scheme

BEFORE_S, AFTER_S = 6 * 3600, 3 * 3600
"""The readings around a day that bear on it: the estimator must settle, and a fault may show only later."""
_TRICKLE_M3 = 1e-4  # in a stretch


@dataclass(frozen=True)
class DaySums:
    villages: tuple[TankSums, ...]
    covered_s: float
    heard_s: float
    """For which every pump and valve reported its position."""
    supply_s: float
    energy_kwh: float
    cost: float
    lift_cost: float
    """The part of the cost that is the lift stations'."""


@dataclass(frozen=True)
class Known:
    """What has been learned of a scheme."""

    flows: Flows | None
    expected: Scheme | None = None
    """The scheme with its forecast draws."""
    diagnoses: tuple[Diagnosis, ...] = ()
    fill: tuple[float, float] | None = None
    mean_pump_kw: float = 0.0
    """A bare network has no table of flows, so each of its pumps that has no meter is taken to draw this."""
    days_m3: Mapping[str, list[float]] = field(default_factory=dict)
    """What each village got on some earlier days."""


def add_up(scheme: Scheme, known: Known, telemetry: Telemetry, start_s: int, end_s: int) -> DaySums:
    """`telemetry` should reach from `BEFORE_S` before the day to `AFTER_S` after it."""
    telemetry = telemetry.extended(one for pump in scheme.pump_ids for one in idle_samples(telemetry, pump))
    before_s = min(max(start_s - (telemetry.start_s or 0), 0), BEFORE_S)
    after_s = min(max((telemetry.end_s or 0) - end_s, 0), AFTER_S)
    from_s = start_s - STEP_S * ceil(before_s / STEP_S)
    to_s = start_s + STEP_S * ceil((end_s + after_s - start_s) / STEP_S)
    flows, expected, found = known.flows, known.expected or scheme, None
    if flows and scheme.tanks:
        found = estimate(expected, flows, telemetry, from_s, to_s, known.diagnoses, known.fill)
        telemetry = found.telemetry
    diagnoses = found.diagnoses if found else ()
    stretches = Stretches.cut(scheme, telemetry, (start_s, end_s), found.edges_s if found else np.array([from_s, to_s]))
    on = np.column_stack([stretches.positions(telemetry, one) for one in (*scheme.pump_ids, *scheme.tank_ids)])
    villages, is_covered, is_supplied = [], np.isfinite(on), on > 0
    if scheme.tanks:
        inflows = inflows_of(scheme, flows, telemetry, stretches, found)
        if flows and found:
            if scheme.pumps and is_one_main(scheme, flows):
                fit_to_pumps(scheme, stretches, found, inflows)
            check_by_levels(expected, flows, stretches, found, inflows)
        own = [index for index, tank in enumerate(scheme.tanks) if not tank.is_balancing]
        is_covered, is_supplied = inflows.is_covered[:, own], inflows.m3[:, own] > _TRICKLE_M3
        for index in own:
            tank = scheme.tanks[index]
            days_m3 = tank.daily_demand_m3, *known.days_m3.get(tank.id, ())
            evidence = Evidence(telemetry.volumes_m3(tank.id), days_m3, (*diagnoses, *known.diagnoses))
            villages.append(tank_sums(tank, index, stretches, inflows, evidence))
    lift_kwh = lifts_kwh(scheme, telemetry, stretches) * stretches.is_in_day
    energy_kwh = pumps_kwh(scheme, flows, telemetry, stretches, diagnoses, known.mean_pump_kw) * stretches.is_in_day
    lengths_s = stretches.lengths_s * stretches.is_in_day
    return DaySums(
        villages=tuple(villages),
        covered_s=float(lengths_s @ is_covered.mean(axis=1)),
        heard_s=float(lengths_s @ np.isfinite(on).all(axis=1)),
        supply_s=float(lengths_s @ is_supplied.any(axis=1)),
        energy_kwh=float((energy_kwh + lift_kwh).sum()),
        cost=float((energy_kwh + lift_kwh) @ stretches.price_per_kwh),
        lift_cost=float(lift_kwh @ stretches.price_per_kwh),
    )
