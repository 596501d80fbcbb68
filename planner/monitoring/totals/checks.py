"""Holds the tanks' inflows against the pumps' meters, and against the day's levels as a whole."""

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.diagnosis import POSITIONS
from planner.estimation.estimate import GUESSED, Estimate
from planner.flows.base import Flows
from planner.flows.learned.balance import Balance
from planner.flows.readings import Interval
from planner.monitoring.totals.inflows import DAILY_ERROR, DOUBTED, Inflows, read_meter_m3
from planner.monitoring.totals.stretches import Stretches
from planner.scheme.model import Scheme

_BLOCK_S, _BLOCK_ERROR = 3600, 0.02  # how far one hour's states may be from their tanks' usual flows
_PUMP_METER_ERROR = 0.02  # with what a sound main loses
_LOOSE = 0.1  # an inflow with a larger error may be wrong in its own way, and not by a factor for the day
_FAR = 3.0  # standard errors


def fit_to_pumps(scheme: Scheme, stretches: Stretches, found: Estimate, inflows: Inflows) -> None:
    """Where all water passes the pumps, scales each tank's inflow so that hour by hour they add up to what was metered.

    It is a weighted least-squares fit. An hour that is far off, as with a leak or a meter at fault, is put in doubt
    instead, and is credited with no more than was pumped.
    """
    telemetry, sum_m3 = found.telemetry, inflows.m3.sum(axis=1)
    on = np.column_stack([stretches.positions(telemetry, pump) for pump in scheme.pump_ids])
    pumped_m3 = sum(
        np.where(its == 0, 0, read_meter_m3(telemetry, stretches, pump, sum_m3 * its / on.sum(axis=1).clip(1)))
        for pump, its in zip(scheme.pump_ids, on.T, strict=True)
    )
    is_used = np.isfinite(pumped_m3) & (sum_m3 > 0) & ~inflows.is_unsettled
    block = (stretches.middles_s - stretches.edges_s[0]) // _BLOCK_S
    is_in = (block == np.unique(block[is_used])[:, None]) & is_used
    sums_m3, error_m3, metered_m3 = (is_in @ np.nan_to_num(one) for one in (sum_m3, inflows.error_m3, pumped_m3))
    # The unknowns are each tank's error and the meter's, in standard errors.
    levers = np.column_stack([error_m3, _PUMP_METER_ERROR * sums_m3])
    noise_m3, misses_m3 = _BLOCK_ERROR * np.sqrt(sums_m3 * sums_m3.max(initial=0)), metered_m3 - sums_m3
    is_kept = np.abs(misses_m3) < _FAR * np.hypot(np.linalg.norm(levers, axis=1), noise_m3)
    levers, misses = (levers / noise_m3[:, None])[is_kept], (misses_m3 / noise_m3)[is_kept]
    covariance = np.linalg.inv(np.eye(levers.shape[1]) + levers.T @ levers)
    is_fitted = (inflows.error_m3 < GUESSED / 2 * inflows.m3) & ~inflows.is_metered
    inflows.m3 += is_fitted * (covariance @ levers.T @ misses)[:-1] * inflows.error_m3
    inflows.error_m3 *= np.where(is_fitted, np.sqrt(np.diag(covariance)[:-1]), 1)
    off_m3 = ((~is_kept * (misses_m3 / sums_m3).clip(-1, 1)) @ is_in)[:, None] * np.nan_to_num(inflows.m3) * is_fitted
    inflows.m3 += np.minimum(off_m3, 0)
    inflows.error_m3 = np.maximum(inflows.error_m3, GUESSED * np.abs(off_m3))


def check_by_levels(scheme: Scheme, flows: Flows, stretches: Stretches, found: Estimate, inflows: Inflows) -> None:
    """A loss too small for the estimator to name still shows when all the day's switchings are taken together.

    What the levels deny beyond their own error is taken from the inflow, or added to it, and put in doubt. Where
    little has been learned yet, they may also know it better.
    """
    start_s, end_s = stretches.day_s
    intervals = [
        Interval(max(one.start_s, start_s), min(one.end_s, end_s), one.on)
        for one in found.intervals
        if one.end_s > start_s and one.start_s < end_s
    ]
    balance = Balance(scheme, found.telemetry, intervals, flows)
    is_flowing = np.nansum(inflows.m3, axis=1) > 0
    for index, tank in enumerate(scheme.tanks):
        if not tank.is_balancing:
            _scale(balance, stretches, inflows, index)
            # A valve that seems stuck shut may have stuck part open.
            jams = (one for one in found.diagnoses if one.device == tank.id and POSITIONS.get(one.ailment) is False)
            for one in jams:
                _doubt_nothing(
                    balance, stretches, inflows, index, is_flowing & stretches.between(one.since_s, one.until_s)
                )


def _scale(balance: Balance, stretches: Stretches, inflows: Inflows, tank: int) -> None:
    m3, error_m3 = np.nan_to_num(inflows.m3[:, tank]), inflows.error_m3[:, tank]
    ratio, error = _by_level(balance, stretches, tank, m3)
    if np.isfinite(error):
        is_metered, own_m3 = inflows.is_metered[:, tank], np.hypot(error, DAILY_ERROR) * m3
        doubt = (abs(ratio - 1) - np.where(is_metered, _FAR, DOUBTED) * error).clip(0, 1)
        is_bettered = (own_m3 < error_m3) & (error_m3 < _LOOSE * m3) & ~is_metered
        inflows.m3[:, tank] += np.where(is_bettered, ratio - 1, np.sign(ratio - 1) * doubt * ~is_metered) * m3
        inflows.error_m3[:, tank] = np.hypot(np.where(is_bettered, own_m3, error_m3), doubt * m3)


def _doubt_nothing(balance: Balance, stretches: Stretches, inflows: Inflows, tank: int, during: Bools) -> None:
    """Puts in doubt what the levels show to have come in while nothing should have."""
    m3 = np.nan_to_num(inflows.m3[:, tank])
    unit_m3 = stretches.lengths_s / 1000 * (during & (m3 == 0) & ~inflows.is_metered[:, tank])
    lps, error_lps = _by_level(balance, stretches, tank, unit_m3, m3)
    inflows.error_m3[:, tank] += max(lps - DOUBTED * error_lps, 0) * unit_m3


def _by_level(balance: Balance, stretches: Stretches, tank: int, *parts_m3: Floats) -> tuple[float, float]:
    """The factor on the first of these parts of its inflow that best fits the levels, and its error."""
    so_far_m3 = [np.interp(balance.edges_s, stretches.edges_s, np.append(0, np.cumsum(m3))) for m3 in parts_m3]
    rates_lps = 1000 * np.diff(so_far_m3) / np.diff(balance.edges_s)
    factors, errors = balance.by_level(balance.scheme.tank_ids[tank], rates_lps.T)
    return float(factors[0]), float(errors[0])
