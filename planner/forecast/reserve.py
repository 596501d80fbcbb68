"""Water to hold back, sized from the forecast's own out-of-sample errors (after Hirano et al. 2017, section 6.1)."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from planner.arrays import Floats, Ints
from planner.forecast.smoothing import DAY_H, TINY, delayed, fading_mean, filled, known_mean

M3_PER_LPS_HOUR = 3.6
_RECENT_DAYS = 182
_MIN_HOURS = 20
_ASSUMED_DAILY_ERROR, _ASSUMED_HOURLY_ERROR = 0.10, 0.20
_DAYS_TO_TRUST = 28
_TRACKING_RATE = 0.16


def shortfalls_m3(errors_lps: Floats, cover_hours: int) -> Floats:
    """[..., hour] to [...]: the most by which the draw ran ahead of the forecast within any `cover_hours` of the day.

    NaN for a day with too many gaps.
    """
    ahead = np.cumsum(np.pad(filled(errors_lps), [(0, 0)] * (errors_lps.ndim - 1) + [(cover_hours, 0)]), axis=-1)
    lowest = sliding_window_view(ahead, cover_hours + 1, axis=-1).min(axis=-1)
    worst = (ahead[..., cover_hours:] - lowest).max(axis=-1) * M3_PER_LPS_HOUR
    return np.where(np.isfinite(errors_lps).sum(axis=-1) >= _MIN_HOURS, worst, np.nan)


def reserves_m3(errors_lps: Floats, day_lps: Floats, service_level: float, cover_hours: int) -> Floats:
    """For each tank, the volume that covers the day's shortfall on `service_level` of all days.

    `errors_lps` is [tank, past day, hour] and `day_lps` the [tank, hour] forecast. Past shortfalls are rescaled from
    the size of the errors then to their size now, so the reserve follows the season. It starts from assumed errors.
    """
    size = known_mean(np.abs(errors_lps), 2)
    size = fading_mean(size, 10, filled(known_mean(size, 1))[:, None], 3) + TINY
    rescaled = (shortfalls_m3(errors_lps, cover_hours) * size[:, -1:] / delayed(size))[:, -_RECENT_DAYS:]
    # Weibull's positions make this the chance that a new day, not a past one, is covered.
    known = [past[np.isfinite(past)] for past in rescaled]
    learned = np.array([np.quantile(past, service_level, method="weibull") if len(past) else 0.0 for past in known])
    for shortfall in rescaled.T:  # a run of misses raises it and a calm spell lowers it, so drift cannot last
        learned *= np.exp(_TRACKING_RATE * np.isfinite(shortfall) * (service_level - (shortfall <= learned)))
    trust = np.minimum(np.isfinite(rescaled).sum(axis=1) / _DAYS_TO_TRUST, 1)
    reserves: Floats = trust * learned + (1 - trust) * _assumed_m3(day_lps, service_level, cover_hours)
    return reserves


def _assumed_m3(day_lps: Floats, service_level: float, cover_hours: int) -> Floats:
    stretches = sliding_window_view(day_lps, cover_hours, axis=1)
    variance = (_ASSUMED_DAILY_ERROR * stretches.sum(axis=2)) ** 2
    variance += _ASSUMED_HOURLY_ERROR**2 * (stretches**2).sum(axis=2)
    chances = DAY_H / cover_hours + 1  # roughly, the separate stretches in which a day can fall short
    assumed: Floats = NormalDist().inv_cdf(service_level ** (1 / chances)) * np.sqrt(variance.max(axis=1))
    return assumed * M3_PER_LPS_HOUR


def daily_errors_m3(errors_lps: Floats) -> Floats:
    """[tank, day, hour] to [tank, day]. NaN for a day with too many gaps."""
    enough = np.isfinite(errors_lps).sum(axis=2) >= _MIN_HOURS
    return np.where(enough, known_mean(errors_lps, 2) * DAY_H * M3_PER_LPS_HOUR, np.nan)


def error_covariance(daily_m3: Floats) -> Floats:
    """[tank, tank], in m3 squared: the unbiased estimate, and 0 for a tank with fewer than two days.

    With gaps, each variance is still from all of that tank's days, and the matrix still has no negative direction.
    """
    days = np.isfinite(daily_m3).sum(axis=1, keepdims=True)
    centred = filled(daily_m3 - known_mean(daily_m3, 1)[:, None]) / np.sqrt(np.maximum(days - 1, 1))
    covariance: Floats = centred @ centred.T
    return covariance


def margins_m3(covariance: Floats, delta: float, groups: Floats | None = None) -> Floats:
    """Hirano's equation 4: sqrt(delta) times the norm of each column of the covariance's root, which is sqrt(variance).

    `groups` is [group, tank]: the share of each tank that a source serves. Errors partly cancel within a group.
    """
    return np.sqrt(delta * np.maximum(np.diag(covariance if groups is None else groups @ covariance @ groups.T), 0))


@dataclass(frozen=True, eq=False)
class MarginCurve:
    """Hirano's figure 6: more margin, fewer days on which the plan must change."""

    delta: Floats
    margin_rate: Floats
    """All margins, as a share of the day's demand."""
    changed_days: Ints
    """Days on which some error passed its margin, out of `days`."""
    days: int

    def min_delta(self, changed_share: float) -> float:
        """The first delta that changes the plan on no more than this share of days; failing that, the last."""
        return float(self.delta[np.append(self.changed_days[:-1] <= changed_share * self.days, True).argmax()])


def margin_curve(daily_m3: Floats, demand_m3: float) -> MarginCurve:
    """From `daily_errors_m3` and the whole scheme's demand in a day."""
    delta = np.linspace(0, 5, 101) ** 2
    one_sigma_m3 = margins_m3(error_covariance(daily_m3), 1)
    errors_m3 = filled(daily_m3[:, np.isfinite(daily_m3).any(axis=0)])
    sigmas = errors_m3 / (one_sigma_m3[:, None] + TINY)
    changed = (sigmas.max(axis=0) > np.sqrt(delta)[:, None]).sum(axis=1)
    return MarginCurve(delta, np.sqrt(delta) * one_sigma_m3.sum() / (demand_m3 or 1), changed, errors_m3.shape[1])
