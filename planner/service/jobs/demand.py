"""What the latest readings teach about each tank's draw."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

import numpy as np

from planner.arrays import Floats
from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.estimation.estimate import Estimate
from planner.forecast.clock import HOUR_S
from planner.forecast.draws import Draws, recover_draws
from planner.scheme.horizon import Horizon, horizon_between
from planner.scheme.model import DAY_S, Scheme
from planner.service.jobs.inputs import PlanRequest

_SURGE_SEEN_H, _SURGE_LASTS_H = 3, 8
_MIN_SURGE, _MAX_SURGE = 1.4, 4.0  # ordinary days reach about 1.3 times the usual over three hours
_GREEDY = 1.3
_DOUBTFUL = 0.3  # an inflow's error, as a share of it
_MIN_EXCESS = 0.05  # of capacity: less could be the sensor's noise


def recovered_draws(scheme: Scheme, found: Estimate) -> dict[str, Draws]:
    """Nothing is learned from a time in which a tank's inflow is in doubt."""
    inflows_lps = np.where((found.inflow_error < _DOUBTFUL) | (found.inflow_lps == 0), found.inflow_lps, np.nan)
    draws = {}
    for tank, inflow_lps in zip(scheme.tanks, inflows_lps.T, strict=True):
        times_s, volumes_m3 = found.telemetry.volumes_m3(tank.id).between(found.edges_s[0], found.edges_s[-1] + 1)
        if not tank.is_balancing and len(times_s) > 1:
            mean_lps = _means(found.edges_s, inflow_lps, times_s)
            draws[tank.id] = recover_draws(times_s, volumes_m3, mean_lps, tank.capacity_m3, scheme.timezone)
    return draws


def joined(old: Mapping[str, Draws], new: Mapping[str, Draws]) -> dict[str, Draws]:
    """The newer figure for an hour replaces the older."""
    both = dict(old) | dict(new)
    for tank in old.keys() & new.keys():
        kept = ~np.isin(old[tank].hour_s, new[tank].hour_s)
        both[tank] = Draws(
            np.append(old[tank].hour_s[kept], new[tank].hour_s),
            np.append(old[tank].lps[kept], new[tank].lps),
            np.append(old[tank].is_lower_bound[kept], new[tank].is_lower_bound),
        )
    return both


def without_faults(draws: Mapping[str, Draws], diagnoses: Iterable[Diagnosis]) -> dict[str, Draws]:
    """Less the hours of a drifting probe, and of a leak that is over. One that lasts must still be supplied."""
    sound = dict(draws)
    for one in diagnoses:
        is_false = one.ailment == Ailment.PROBE_DRIFT or (one.ailment == Ailment.TANK_LEAK and one.until_s)
        if is_false and (its := sound.get(one.device)):
            kept = (its.hour_s + HOUR_S / 2 < one.since_s) | (its.hour_s + HOUR_S / 2 >= (one.until_s or np.inf))
            sound[one.device] = Draws(its.hour_s[kept], its.lps[kept], its.is_lower_bound[kept])
    return sound


def with_leaks(request: PlanRequest, horizon: Horizon, usual: Horizon) -> Horizon:
    """A leak that is too new to show in the draws is taken to go on as long as a surge. `usual` is the forecast."""
    lasts_s = np.array([_SURGE_LASTS_H * HOUR_S], float)
    for one in request.diagnoses:
        is_new = one.until_s is None and one.since_s > request.start_s - 2 * _SURGE_SEEN_H * HOUR_S
        if one.ailment == Ailment.TANK_LEAK and is_new and one.device in request.scheme.tank_ids:
            index = request.scheme.tank_ids.index(one.device)
            allowed_lps = 1000 * (horizon.drawn_m3(lasts_s) - usual.drawn_m3(lasts_s))[0, index] / lasts_s[0]
            horizon = horizon.with_draw(index, 0, int(lasts_s[0]), extra_lps=max(one.size - allowed_lps, 0))
    return horizon


def with_surges(scheme: Scheme, horizon: Horizon, draws: Mapping[str, Draws], start_s: int) -> Horizon:
    """A village that draws far more than usual is taken to go on for some hours. The forecast reacts more slowly."""
    lasts_s = _SURGE_LASTS_H * HOUR_S
    expected_m3 = horizon.drawn_m3(np.array([lasts_s], float))[0]
    for index, tank in enumerate(scheme.villages):
        its = draws.get(tank.id)
        if its is None or not (is_recent := its.hour_s > start_s - (_SURGE_SEEN_H + 1) * HOUR_S).any():
            continue
        drawn_m3 = 3.6 * its.lps[is_recent].sum()
        usual_m3 = _usual_m3(scheme, index, its, its.hour_s[is_recent])
        if drawn_m3 < max(_MIN_SURGE * usual_m3, usual_m3 + _MIN_EXCESS * tank.capacity_m3):
            continue
        hours_s = its.hour_s[is_recent].max() + HOUR_S * np.arange(1, _SURGE_LASTS_H + 1)
        coming_m3 = _usual_m3(scheme, index, its, hours_s)
        # Where little is usually drawn a ratio means nothing, so the excess itself goes on.
        if drawn_m3 > _MAX_SURGE * usual_m3:
            if scheme.outlet_of(tank.id):  # its valve was late, and the draw ends when that is shut
                continue
            extra_m3 = coming_m3 + (drawn_m3 - usual_m3) * _SURGE_LASTS_H / is_recent.sum() - expected_m3[index]
            horizon = horizon.with_draw(index, 0, lasts_s, extra_lps=1000 * max(extra_m3, 0) / lasts_s)
        elif expected_m3[index] > 0:
            scale = max(drawn_m3 / usual_m3 * coming_m3 / expected_m3[index], 1)
            horizon = horizon.with_draw(index, 0, lasts_s, scale=scale)
    return horizon


def with_fair_draws(request: PlanRequest, horizon: Horizon) -> Horizon | None:
    """For when water is short: no village is counted as needing far more of the main than the scheme file has it.

    Shares are equal, so a burst below one tank, or a choked branch, would otherwise ration every village. None if no
    village needs so much more than the others.
    """
    tanks = request.scheme.tanks
    stated_m3 = np.array([tank.daily_demand_m3 for tank in tanks]) * horizon.length_s / DAY_S
    needed_m3 = horizon.drawn_m3(horizon.edges_s[-1:])[0] / [request.gains.get(tank.id, 1) for tank in tanks]
    if not (counts := (stated_m3 > 0) & (needed_m3 > 0)).any():
        return None
    ratios = np.divide(needed_m3, stated_m3, out=np.zeros_like(needed_m3), where=counts)
    usual = max(float(np.quantile(ratios[counts], 0.5, method="lower")), 1)
    greedy = np.flatnonzero(ratios > _GREEDY * usual).tolist()
    for index in greedy:
        horizon = horizon.with_draw(index, 0, horizon.length_s, scale=usual / ratios[index])
    return horizon if greedy else None


def _usual_m3(scheme: Scheme, index: int, draws: Draws, hours_s: Floats) -> float:
    """In those hours, each the median of the scheme's own figure and the same hour of the last seven days."""
    first_s = hours_s.min()
    ends = (datetime.fromtimestamp(time_s, UTC) for time_s in (first_s, hours_s.max() + HOUR_S))
    nominal = horizon_between(scheme, *ends)
    nominal_m3 = (nominal.drawn_m3(hours_s - first_s + HOUR_S) - nominal.drawn_m3(hours_s - first_s))[:, index]
    earlier = (np.isin(draws.hour_s, hour_s - DAY_S * np.arange(1, 8)) & ~draws.is_lower_bound for hour_s in hours_s)
    return sum(float(np.median([m3, *3.6 * draws.lps[same]])) for m3, same in zip(nominal_m3, earlier, strict=True))


def _means(edges_s: Floats, values: Floats, times_s: Floats) -> Floats:
    """Of a stepped value, from each time to the next. NaN if it is unknown for any of that while."""

    def totals(of: Floats) -> Floats:
        so_far: Floats = np.interp(times_s, edges_s, np.append(0, np.cumsum(of * np.diff(edges_s))))
        return so_far[1:] - so_far[:-1]

    is_blind = totals(np.isnan(values).astype(float)) > 0
    means: Floats = np.append(np.nan, np.where(is_blind, np.nan, totals(np.nan_to_num(values)) / np.diff(times_s)))
    return means
