"""Each pump's power as a cubic in its flow, from readings of their sum."""

from dataclasses import dataclass

import numpy as np

from planner.arrays import Bools, Floats

_SPREAD = np.array([1.0, 0.5, 0.2, 0.1])  # of the coefficients, as shares of a usual pump's power
_OWN_SPREAD = 0.5  # how far one pump may differ from the rest, relative to that
_ERROR = 0.01


@dataclass(frozen=True, eq=False)
class PowerCurves:
    coefficients_kw: Floats
    min_kw: float
    """For one running pump: a cubic must not offer free water outside the range that was measured."""

    def power_kw(self, running: Bools, share: Floats) -> Floats:
        """By state, from [state, pump] flows as shares of each pump's usual flow."""
        min_kw: Floats = self.min_kw * running.sum(axis=1)
        return np.maximum(_terms(running, share) @ self.coefficients_kw, min_kw)


def fit_power(running: Bools, share: Floats, power_kw: Floats) -> PowerCurves:
    """Bayesian regression. States whose power is 0 were not read."""
    pumps = running.shape[1]
    is_read = power_kw > 0
    if not is_read.any():
        return PowerCurves(np.zeros(pumps * len(_SPREAD)), 0.0)
    running, share, power_kw = running[is_read], share[is_read], power_kw[is_read]
    each_kw = power_kw / running.sum(axis=1)
    prior = np.kron(1 + _OWN_SPREAD**2 * np.eye(pumps), np.diag((_SPREAD * each_kw.mean()) ** 2))
    terms = _terms(running, share) / (_ERROR * power_kw[:, None])
    coefficients_kw = np.linalg.solve(terms.T @ terms + np.linalg.inv(prior), terms.sum(axis=0) / _ERROR)
    return PowerCurves(coefficients_kw, float(each_kw.min()) / 2)


def _terms(running: Bools, share: Floats) -> Floats:
    terms: Floats = running[:, :, None] * (share[:, :, None] - 1) ** np.arange(len(_SPREAD))
    return terms.reshape(len(running), running.shape[1] * len(_SPREAD))
