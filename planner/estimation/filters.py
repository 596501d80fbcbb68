"""A Kalman filter of every tank under every explanation, all in one array.

A tank's state is its level, its draw beyond the usual, and its gain: the true inflow over the predicted one. In a step

    level += gain * inflow - usual draw - extra draw.

The extra draw wanders and fades, and the gain hardly moves. But the level and the draw may also jump, as when a probe
is moved or an outlet opened. So every filter has two branches beside it, each begun as if one of them had just jumped,
with the log of the odds against that as a handicap. A branch that makes up its handicap takes over.
"""

from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats, Ints

LEVEL, DRAW, GAIN = range(3)
EMPTY, FULL = 0.05, 0.975
"""Beyond these an outlet runs short or an overflow begins, and the level no longer follows the balance."""

GAIN_ERROR, GAIN_DRIFT = 0.08, 0.003
"""How far a sound branch may be from the scheme's flows, and how far that may change in a step."""
DRAW_JUMP = 5.0
"""In ordinary spreads of the draw."""

_HANDICAPS = np.array([0, 10, 6.0])[:, None, None]
_AGEING = 0.25  # a step, so that a branch that has come to nothing is begun again
_LEVEL_JUMP = 0.2
_DRAW_FADES = 0.97  # in about three hours
_GAINS = (0.15, 2.5)
_THROTTLED, _THROTTLE_SPREAD = 0.6, 0.18


class Movement(NamedTuple):
    """What one step should do to the levels. The last axis is the tank; the first three are by explanation too."""

    inflow: Floats
    inflow_error: Floats
    teaches_gain: Bools
    usual_draw: Floats
    draw_spread: Floats
    """The ordinary size of the extra draw."""


class Filters:
    def __init__(self, mean: Floats, covariance: Floats, explanations: int) -> None:
        """From one filter for each tank: [3, tank] and [3, 3, tank]."""
        shape = (len(_HANDICAPS), explanations, mean.shape[-1])
        self._mean = np.broadcast_to(mean[:, None, None], (3, *shape)).copy()
        self._covariance = np.broadcast_to(covariance[:, :, None, None], (3, 3, *shape)).copy()
        self._leads = np.full(shape, -np.inf)
        self._leads[0] = 0

    def accepted(self) -> tuple[Floats, Floats]:
        """The first explanation's mean and covariance."""
        return self._mean[:, 0, 0].copy(), self._covariance[:, :, 0, 0].copy()

    def copy(self, source: int, targets: Bools) -> None:
        for values in (self._mean, self._covariance, self._leads):
            values[..., targets, :] = values[..., source, None, :]

    def loosen(self, explanations: int | slice, part: int, spread: Floats) -> None:
        self._covariance[part, part, :, explanations] += spread**2

    def gains(self) -> Floats:
        """By [explanation, tank]."""
        gains: Floats = self._mean[GAIN, 0].copy()
        return gains

    def throttle(self, explanations: Ints, tanks: Ints, inflow: Floats) -> None:
        """Under each of these explanations its tank's gain has fallen to about half, or risen again if it was low.

        That may have been some time ago, so the extra draw gives back what it has taken up of the change in `inflow`.
        """
        gains, extra = self._mean[GAIN, :, explanations, tanks], self._mean[DRAW, :, explanations, tanks]
        new_gains = np.where(gains > _THROTTLED, gains / 2, 1)
        lost = (gains - new_gains) * inflow[:, None]
        self._mean[GAIN, :, explanations, tanks] = new_gains
        self._mean[DRAW, :, explanations, tanks] = extra - np.clip(extra, lost.clip(None, 0), lost.clip(0))
        self._covariance[GAIN, GAIN, :, explanations, tanks] += _THROTTLE_SPREAD**2

    def set(self, tank: int, mean: Floats, variances: Floats) -> None:
        """Under every explanation."""
        self._mean[..., tank] = mean[:, None, None]
        self._covariance[..., tank] = np.diag(variances)[:, :, None, None]

    def narrow(self, most_errors: Floats) -> None:
        """Each level is known at least this well."""
        shares = np.minimum(most_errors / np.sqrt(self._covariance[LEVEL, LEVEL]), 1)
        self._covariance[LEVEL] *= shares
        self._covariance[:, LEVEL] *= shares

    def step(self, move: Movement, level: Floats, variance: Floats, when: Floats, inlet: Floats) -> Floats:
        """Takes in the levels read at `when` in the step and any metered `inlet`, and moves on to the step's end.

        Gives the log likelihood of the readings, by [explanation, tank].
        """
        self._begin_branches(move)
        mean, covariance = self._mean, self._covariance
        is_read, levered = np.isfinite(level), move.inflow * move.teaches_gain
        fit = np.zeros(self._leads.shape)
        if (is_metered := np.isfinite(inlet)).any():
            miss = np.where(is_metered, inlet - mean[GAIN] * move.inflow, 0)
            # Half the miss counts as noise, so that a dead meter cannot outweigh the levels.
            noise = (
                (0.05 * np.nan_to_num(inlet)) ** 2 + (move.draw_spread / 4) ** 2 + move.inflow_error**2 + miss**2 / 2
            )
            fit += (
                self._update(covariance[:, GAIN] * levered * is_metered, (0, 0, levered), miss, noise) * is_metered / 2
            )
        net, share = self._net(move)
        ahead = np.where(is_read, when, 0) * share
        miss = np.where(is_read, level - mean[LEVEL] - ahead * net, 0)
        across = (covariance[:, LEVEL] + ahead * (levered * covariance[:, GAIN] - covariance[:, DRAW])) * is_read
        noise = np.where(is_read, variance, 1) + (move.inflow_error / 2) ** 2
        fit += (self._update(across, (1, -ahead, ahead * levered), miss, noise) - self._oddness(move)) * is_read
        np.clip(mean[GAIN], *_GAINS, out=mean[GAIN])
        self._predict(move, levered)
        return self._best_branches(fit)

    def _begin_branches(self, move: Movement) -> None:
        is_new = self._leads < -_HANDICAPS
        np.copyto(self._mean, self._mean[:, :1], where=is_new)
        np.copyto(self._covariance, self._covariance[:, :, :1], where=is_new)
        np.copyto(self._leads, -_HANDICAPS, where=is_new)
        for part, jump in ((LEVEL, _LEVEL_JUMP), (DRAW, DRAW_JUMP * move.draw_spread)):
            self._covariance[part, part, part + 1] += is_new[part + 1] * jump**2

    def _net(self, move: Movement) -> tuple[Floats, Floats]:
        """The inflow less the draw, and the share of it that a tank near empty or full shows."""
        level, extra, gain = self._mean
        net = gain * move.inflow - move.usual_draw - extra
        return net, np.clip(np.where(net < 0, (level - 0.01) / (EMPTY - 0.01), (0.995 - level) / (0.995 - FULL)), 0, 1)

    def _update(self, across: Floats, weights: tuple[Floats | int, ...], miss: Floats, noise: Floats) -> Floats:
        """For a reading of `weights` times the state, whose covariance with the state is `across`."""
        variance = across[0] * weights[0] + across[1] * weights[1] + across[2] * weights[2] + noise
        gains = across / variance
        self._mean += gains * miss
        self._covariance -= gains[:, None] * across
        fit: Floats = -(np.log(variance) + miss**2 / variance) / 2
        return fit

    def _oddness(self, move: Movement) -> Floats:
        """A village cannot give water back, and seldom draws many times the usual for long."""
        extra, error = self._mean[DRAW], np.sqrt(np.abs(self._covariance[DRAW, DRAW]))
        backwards = -(move.usual_draw + extra) / (error + move.draw_spread / 4)
        oddness: Floats = np.clip(backwards - 1, 0, 2) + 0.3 * np.clip(extra / move.draw_spread - 3, 0, 1)
        return oddness

    def _predict(self, move: Movement, levered: Floats) -> None:
        mean, covariance = self._mean, self._covariance
        net, share = self._net(move)
        is_empty = mean[LEVEL] < EMPTY
        mean[LEVEL] += share * net
        covariance[LEVEL] += share * (levered * covariance[GAIN] - covariance[DRAW])
        covariance[:, LEVEL] += share * (levered * covariance[:, GAIN] - covariance[:, DRAW])
        covariance[LEVEL, LEVEL] += move.inflow_error**2 + (2 * share * (1 - share) * net) ** 2 + 1e-7
        # A village that is dry wants ever more, so its extra draw does not fade.
        mean[DRAW] *= np.where(is_empty & (mean[DRAW] > 0), 1, _DRAW_FADES)
        covariance[DRAW] *= _DRAW_FADES
        covariance[:, DRAW] *= _DRAW_FADES
        covariance[DRAW, DRAW] += (1 - _DRAW_FADES**2) * move.draw_spread**2 * (1 + 3 * is_empty)
        covariance[GAIN, GAIN] += GAIN_DRIFT**2 * (move.inflow > 0)

    def _best_branches(self, fit: Floats) -> Floats:
        leads = self._leads + fit - fit[0]
        leads[1:] -= _AGEING
        best, lead = leads.argmax(axis=0), leads.max(axis=0)
        rows, tanks = np.nonzero(best)
        for values in (self._mean, self._covariance):
            values[..., 0, rows, tanks] = values[..., best[rows, tanks], rows, tanks]
        leads -= lead
        leads[best[rows, tanks], rows, tanks] = -np.inf
        leads[0] = 0
        self._leads = leads
        whole: Floats = fit[0] + lead
        return whole
