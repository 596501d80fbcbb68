"""How much more than the forecast to produce, from the covariance of its errors (Hirano's section 6.1, figure 6)."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Floats
from planner.forecast.reserve import MarginCurve, error_covariance, margin_curve, margins_m3
from planner.scheduling.plan import ProductionMargin
from planner.scheduling.upstream.problem import Problem

YEAR_DAYS = 365
_SAMPLED_DAYS = 20 * YEAR_DAYS
_DAYS_TO_TRUST = 28


@dataclass(frozen=True, eq=False)
class Margin:
    by_node_m3: Floats
    """For the tanks that each reservoir or source fills. Their errors partly cancel, as they share its water."""
    curve: MarginCurve
    history_days: int

    def reached(self, rate: float, served_fraction: float) -> ProductionMargin:
        """For a plan that can deliver this margin, as a share of the demand."""
        rates, changes = self.curve.margin_rate, self.curve.changed_days * YEAR_DAYS / self.curve.days
        curve = tuple(zip(rates.round(5).tolist(), changes.round(2).tolist(), strict=True))
        expected = float(np.interp(rate, rates, changes)) if served_fraction > 0.9995 else None
        return ProductionMargin(float(rate), expected, curve, self.history_days)


def margin_for(problem: Problem, daily_errors_m3: Floats | None) -> Margin:
    """`daily_errors_m3` is [tank, past day]. As in the paper, the days of the curve are drawn from the covariance."""
    settings, feeds = problem.scheme.upstream.production, problem.topology.feeds
    errors_m3 = np.zeros((len(feeds), 0)) if daily_errors_m3 is None else daily_errors_m3
    known_days = np.isfinite(errors_m3).sum(axis=1)
    trust = np.minimum(known_days / _DAYS_TO_TRUST, 1) * (problem.demand_m3 > 0)
    assumed_m3 = settings.daily_error * problem.demand_m3 * np.sqrt(1 - trust)
    covariance = np.outer(assumed_m3, assumed_m3) * np.maximum(np.eye(len(feeds)), settings.error_correlation)
    if trust.any():
        covariance += error_covariance(errors_m3) * np.sqrt(np.outer(trust, trust))
    by_node = feeds.T @ covariance @ feeds
    days_m3 = np.random.default_rng(0).multivariate_normal(np.zeros(len(by_node)), by_node, _SAMPLED_DAYS, "ignore").T
    curve = margin_curve(days_m3 * (np.diag(by_node) > 0)[:, None], float(problem.demand_m3.sum()))
    delta = curve.min_delta(settings.changes_a_year / YEAR_DAYS)
    return Margin(margins_m3(by_node, delta), curve, int(known_days.max()))
