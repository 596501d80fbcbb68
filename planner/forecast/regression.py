"""Robust ridge regression, refitted week by week, so that every prediction that it returns is out of sample."""

import numpy as np

from planner.arrays import Floats
from planner.forecast.smoothing import delayed, fading_sum, filled

_HALF_LIFE_WEEKS = 13
_PULL_TO_DEFAULT = 100.0
_PULL_TO_POOL = 100.0
_POOL_SHARE = 0.2
_PASSES = 2


def predict_walk_forward(predictors: Floats, defaults: Floats, target: Floats, lead_days: int) -> Floats:
    """[series, day, hour]: each day's prediction, from weights fitted to targets that were known by then.

    `predictors` is [series, day, hour, predictor], for a whole number of weeks and one day more. Errors beyond
    1 count by their size, not its square (Huber). The series' pooled weights are pulled towards
    `defaults`, and each series' own towards the pool's.
    """
    series, days, hours, count = predictors.shape

    def by_week(values: Floats) -> Floats:
        """The rows that each week's new readings complete."""
        return delayed(values, lead_days, 0)[:, 1:].reshape(series, days // 7, 7 * hours, -1)

    rows, goals = by_week(predictors), by_week(filled(target))
    weights = np.broadcast_to(defaults[:, None], (series, days // 7 + 1, count, 1))
    prediction = _apply(predictors, weights)
    identity = np.eye(count)
    for _ in range(_PASSES):
        trust = filled(1 / np.maximum(np.abs(target - prediction), 1))
        weighted = (rows * by_week(trust)).swapaxes(-1, -2)
        gram, moments = (_before_each_week(weighted @ other) for other in (rows, goals))
        pooled = np.linalg.solve(
            gram.sum(axis=0) + _PULL_TO_DEFAULT * identity, moments.sum(axis=0) + _PULL_TO_DEFAULT * defaults[:, None]
        )
        pull = _PULL_TO_POOL * identity + _POOL_SHARE * gram.mean(axis=0)
        prediction = _apply(predictors, np.linalg.solve(gram + pull, moments + pull @ pooled))
    return prediction


def _before_each_week(by_week: Floats) -> Floats:
    return np.pad(fading_sum(by_week, _HALF_LIFE_WEEKS), ((0, 0), (1, 0), (0, 0), (0, 0)))


def _apply(predictors: Floats, weekly_weights: Floats) -> Floats:
    prediction: Floats = (predictors @ weekly_weights[:, np.arange(predictors.shape[1]) // 7])[..., 0]
    return prediction
