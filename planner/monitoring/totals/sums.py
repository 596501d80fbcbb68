"""Adds up one day of readings. Meters count where there are any, and the scheme's flows elsewhere. No I/O."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import compress

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.base import Flows, known_states
from planner.flows.learned.measurement import carries_water
from planner.flows.readings import LONGEST_SILENCE_S, Series, Telemetry
from planner.monitoring.projection import DRY
from planner.scheme.horizon import horizon_between
from planner.scheme.model import DAY_S, Scheme, Tank

_STEP_S = 60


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
    """To the village: the inflow, less what stayed in the tank."""
    dry_s: float


@dataclass(frozen=True)
class DaySums:
    villages: tuple[TankSums, ...]
    covered_s: float
    supply_s: float
    energy_kwh: float
    cost: float
    lift_cost: float
    """The part of the cost that is the lift stations'."""


def add_up(
    scheme: Scheme, flows: Flows | None, telemetry: Telemetry, start_s: int, end_s: int, mean_pump_kw: float = 0.0
) -> DaySums:
    """A bare network has no table of flows, so each of its pumps that has no meter is taken to draw `mean_pump_kw`."""
    horizon = horizon_between(scheme, *(datetime.fromtimestamp(time_s, UTC) for time_s in (start_s, end_s)))
    positions = [telemetry.positions(device) for device in (*scheme.pump_ids, *scheme.tank_ids)]
    lifts = [telemetry.positions(pump) for pump in scheme.upstream.pump_ids]
    switchings_s = [times_s[1:][np.diff(values) != 0] for times_s, values in (*positions, *lifts)]
    edges_s = np.concatenate([np.arange(start_s, end_s, _STEP_S), start_s + horizon.edges_s, *switchings_s])
    edges_s = np.unique(np.clip(edges_s, start_s, end_s))
    steps_s, middles_s, pumps = np.diff(edges_s), (edges_s[:-1] + edges_s[1:]) / 2, len(scheme.pumps)

    on = np.column_stack([_latest(series, middles_s) for series in positions])
    if scheme.tanks:
        inflow_lps, power_kw = _modelled(scheme, flows, on == 1)
        inflow_lps[np.isnan(on[:, :pumps]).any(axis=1)] = np.nan
        inflow_lps = np.where(on[:, pumps:] == 0, 0, inflow_lps * on[:, pumps:])
        metered_lps = np.column_stack([_latest(telemetry.flows_lps(tank), middles_s) for tank in scheme.tank_ids])
        inflow_lps = np.where(np.isnan(metered_lps), inflow_lps, np.maximum(metered_lps, 0))
        supply = inflow_lps[:, [not tank.is_balancing for tank in scheme.tanks]]
    else:
        inflow_lps, power_kw, supply = on, mean_pump_kw * np.nansum(on, axis=1), on
    lift_kwh = _lift_kw(scheme, telemetry, middles_s) * steps_s / 3600
    energy_kwh = _power_kw(telemetry, scheme.pump_ids, middles_s, power_kw) * steps_s / 3600 + lift_kwh
    price_per_kwh = horizon.price_per_kwh[horizon.period_at(middles_s - start_s)]

    demand_m3 = np.diff(horizon.drawn_m3(edges_s - start_s), axis=0)
    return DaySums(
        villages=tuple(
            _tank_sums(tank, edges_s, inflow_lps[:, index], demand_m3[:, index], telemetry.volumes_m3(tank.id))
            for index, tank in enumerate(scheme.tanks)
            if not tank.is_balancing
        ),
        covered_s=float(steps_s @ np.isfinite(supply).mean(axis=1)),
        supply_s=float(steps_s[np.nansum(supply, axis=1) > 0].sum()),
        energy_kwh=float(energy_kwh.sum()),
        cost=float(energy_kwh @ price_per_kwh),
        lift_cost=float(lift_kwh @ price_per_kwh),
    )


def _latest(series: Series, times_s: Floats) -> Floats:
    """The latest value at each time, or NaN if that is too old."""
    index = np.searchsorted(series.times_s, times_s, side="right") - 1
    age_s = times_s - np.append(series.times_s, -np.inf)[index]
    return np.where(age_s <= LONGEST_SILENCE_S, np.append(series.values, np.nan)[index], np.nan)


def _power_kw(telemetry: Telemetry, pumps: Sequence[str], times_s: Floats, modelled_kw: Floats) -> Floats:
    """From the meters, wherever every one of these pumps that runs has one."""
    metered_kw = np.zeros(len(times_s))
    for pump in pumps:
        is_running = _latest(telemetry.positions(pump), times_s) == 1
        metered_kw += np.where(is_running, _latest(telemetry.powers_kw(pump), times_s), 0)
    return np.nan_to_num(np.where(metered_kw > 0, metered_kw, modelled_kw))


def _lift_kw(scheme: Scheme, telemetry: Telemetry, times_s: Floats) -> Floats:
    total_kw = np.zeros(len(times_s))
    for station in (one for one in scheme.upstream.stations if not one.is_gravity):
        is_on = np.column_stack([_latest(telemetry.positions(pump), times_s) == 1 for pump in station.devices])
        rated_kw = np.array([station.combination(frozenset(compress(station.devices, on))).power_kw for on in is_on])
        total_kw += _power_kw(telemetry, station.devices, times_s, rated_kw)
    return total_kw


def _modelled(scheme: Scheme, flows: Flows | None, is_on: Bools) -> tuple[Floats, Floats]:
    """Inflows by [step, tank] and power by [step], with NaN for a state whose flows are not known."""
    devices = (*scheme.pump_ids, *scheme.tank_ids)
    is_known = known_states(flows) if flows else None
    gravity_fed = {tank.id for tank in scheme.tanks if tank.origin in scheme.balancing_ids}
    states, which = np.unique(is_on, axis=0, return_inverse=True)
    rows = np.zeros((len(states), 1 + len(scheme.tanks)))
    for row, flags in zip(rows, states, strict=True):
        on = frozenset(compress(devices, flags))
        if flows and is_known and is_known(on) and not on.isdisjoint(scheme.tank_ids):
            flow = flows.in_state(on)
            row[:] = flow.power_kw, *flow.inflow_lps
        elif carries_water(scheme, on) or on & gravity_fed:
            row[:] = np.nan
    return rows[which.ravel(), 1:], rows[which.ravel(), 0]


def _tank_sums(tank: Tank, edges_s: Floats, inflow_lps: Floats, demand_m3: Floats, volumes: Series) -> TankSums:
    is_covered, steps_s = ~np.isnan(inflow_lps), np.diff(edges_s)
    inflow_m3 = float((inflow_lps * steps_s)[is_covered].sum()) / 1000
    volume_m3 = np.interp(edges_s, *volumes) if len(volumes.times_s) else np.zeros(len(edges_s))
    is_dry = _latest(volumes, edges_s[1:]) <= DRY * tank.capacity_m3
    covered_s, wanted_m3 = float(steps_s[is_covered].sum()), float(demand_m3[is_covered].sum())
    days = wanted_m3 / tank.daily_demand_m3 if tank.daily_demand_m3 else covered_s / DAY_S
    return TankSums(
        tank=tank.id,
        covered_s=covered_s,
        person_days=tank.population * days if tank.population else None,
        demand_m3=wanted_m3,
        inflow_m3=inflow_m3,
        delivered_m3=max(inflow_m3 - float(np.diff(volume_m3)[is_covered].sum()), 0.0),
        dry_s=float(steps_s[is_dry].sum()),
    )
