"""A level that creeps away from what the inflow and the usual draw allow: a leak below the tank, or a drifting probe.

Either goes on at all hours, while the errors of a village's draw come and go with the draw itself. So each tank has a
Kalman filter of its level, its gain, and the day's and the hour's errors in its draw:

    level += gain * inflow - usual * (1 + day) - spread * hour - the creep that is known.

The same filter is run on a made-up creep of each sign. Its misses, set against the real ones, give the odds that the
real level has crept so since the made-up one began, which is begun again whenever they fall to evens. Villages differ
in how well they keep to their patterns, so all this is done for three kinds of village, each weighed by its fit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.filters import EMPTY, GAIN_DRIFT, GAIN_ERROR, Movement

_LEVEL, _GAIN, _DAY, _HOUR = _STATES = np.arange(4)
# By kind of village: regular, loose and wild.
_DAY_SPREADS = np.array([0.13, 0.2, 0.3])[:, None]
_HOUR_SPREADS = np.array([0.25, 0.4, 0.6])[:, None]  # of the usual draw
_ANY_HOUR_SPREADS = np.array([0.08, 0.3, 1.2])[:, None]  # of the mean draw
_HOUR_FADES = np.array([0.9, 0.94, 0.96])[:, None]  # in a step
_SOUGHT = np.array([0.35, 0.9, 2.5])[:, None, None] * [1, -1]  # the made-up creeps, in mean draws

_DAY_FADES, _FIT_FADES, _DOUBT_FADES = 0.995, 0.997, 0.985
_FADES = np.array([[[1, 1, _DAY_FADES, hour]] for hour in _HOUR_FADES[:, 0]])
_HIGH = 0.9  # above it, a float valve may hold the inflow back
_JUMP, _JUMP_ERRORS = 0.05, 6
_DISTRUST = 150.0
_AGEING = 0.015  # a step: the slower a creep, the more it is like an error in the forecast
_SURE, _SURE_OF_END, _CLEAR = 7.0, 6.5, 3.0  # logs of odds
_SHOWS, _SHOWS_IN_FILLING = 0.04, 0.08
_LEAST_STEPS = 15, 28, 42  # by kind: longer than it takes to find a jammed valve, or than a village's supply hours
_ANY_SIZE = 1.5  # the log of the odds against a creep's being of just the size that fits best


class Creep(NamedTuple):
    tank: int
    rate: float
    """The share of capacity that is lost in a step. 0: the creep that was known has ended."""
    steps: int
    is_in_filling: bool = False
    """It has shown only while water flowed in, so it may as well be a change in the inflow."""


@dataclass
class Trends:
    """All but the last begin with [kind, tank]."""

    states: Floats
    """[state, 3]: the real filter's mean, and its errors under each made-up creep."""
    covariance: Floats
    sums: Floats
    """[5, sign], since each creep began: its misses times the real ones, their squares, the steps, those of them in
    which water flowed in, and the usual draw.
    """
    scores: Floats
    """[sign]: the log of each creep's odds."""
    fits: Floats
    """The log likelihood of about the last day's levels."""
    doubt: Floats
    """By tank: a further spread of the draw, for a village that has lately been dry."""

    @classmethod
    def fresh(cls, tanks: int) -> Self:
        states, covariance, sums, scores, fits = (
            np.zeros((len(_SOUGHT), tanks, *more)) for more in ((4, 3), (4, 4), (5, 2), (2,), ())
        )
        trends = cls(states, covariance, sums, scores, fits, np.zeros(tanks))
        trends.restart(np.ones(tanks, bool), np.ones(tanks), np.full(tanks, GAIN_ERROR**2))
        return trends

    def restart(self, tanks: Bools, gains: Floats | None = None, gain_variances: Floats | None = None) -> None:
        """What these tanks' levels did has been accounted for. Without new gains, they keep their own."""
        gains = self.states[..., _GAIN, 0].copy() if gains is None else gains
        gain_variances = self.covariance[..., _GAIN, _GAIN].copy() if gain_variances is None else gain_variances
        self.fits += self.scores.max(axis=-1) * tanks
        for values in (self.states, self.covariance, self.sums, self.scores):
            values[:, tanks] = 0
        self.states[:, tanks, _GAIN, 0] = gains[..., tanks]
        variances: tuple[Floats | int, ...] = 1, gain_variances[..., tanks], _DAY_SPREADS**2, 1
        for state, variance in enumerate(variances):
            self.covariance[:, tanks, state, state] = variance

    def distrust(self, tank: int) -> None:
        """Its village counts as wild for a day or two, in which the forecast can catch up with it."""
        self.fits[:-1, tank] -= _DISTRUST

    def are_regular(self) -> Bools:
        """Whether each village clearly keeps to its pattern, but for any creep."""
        fits = self.fits + self.scores.max(axis=-1)
        is_regular: Bools = fits[0] > fits[1:].max(axis=0) + _CLEAR
        return is_regular

    def step(
        self, move: Movement, mean_draw: Floats, known: Floats, usual_doubt: Floats, read: tuple[Floats, Floats, Floats]
    ) -> None:
        """With the accepted inflow, the `known` creep, and each level, its variance and its time in the step."""
        inflow, usual, (level, variance, when) = move.inflow[0], move.usual_draw, read
        seen = np.where(np.isnan(level), self.states[0, :, _LEVEL, 0], level)
        is_blind = (seen < EMPTY) | (seen > np.where(inflow > 0, _HIGH, 0.99))
        self.doubt = np.where(level < EMPTY / 2, mean_draw, self.doubt * _DOUBT_FADES)
        slopes, rises = np.zeros((*self.fits.shape, 1, 4)), np.ones((len(usual), 1, 3))
        slopes[..., 0, _GAIN], slopes[..., 0, _DAY], rises[:, 0, 0] = inflow, -usual, -usual - known
        slopes[..., 0, _HOUR] = -np.hypot(
            _HOUR_SPREADS * usual, _ANY_HOUR_SPREADS * mean_draw + self.doubt + usual_doubt
        )
        # An inflow that is a guess is wrong the same way from step to step.
        noise = np.where(move.teaches_gain[0], 1, 4) * move.inflow_error[0] ** 2
        self._read(slopes, rises, np.where(is_blind, np.nan, level), variance + noise / 4, when)
        self._predict(slopes, rises, noise + is_blind, inflow > 0)

        self.sums[..., 2:, :] += np.array([np.ones(len(usual)), inflow > 0, usual]).T[..., None]
        sought = np.where(_SOUGHT * known[:, None] < 0, -known[:, None], _SOUGHT * mean_draw[:, None])
        product, square = self.sums[..., 0, :], self.sums[..., 1, :]
        self.scores = np.maximum(sought * product - sought**2 / 2 * square, 0)
        is_larger = sought * product > sought**2 * square
        self.scores = np.maximum(self.scores, is_larger * (product**2 / (2 * square + 1e-9) - _ANY_SIZE))
        # Between two readings nothing is known against a creep.
        goes_on = ((self.scores > 0) | (np.isnan(level) & ~is_blind)[:, None])[..., None, :]
        self.sums *= goes_on
        self.states[..., 1:] *= goes_on

    def _read(self, slopes: Floats, rises: Floats, level: Floats, variance: Floats, when: Floats) -> None:
        is_read = np.isfinite(level)
        when = np.where(is_read, when, 0)[:, None, None]
        weights = when * slopes + (_STATES == _LEVEL)
        misses = -(weights @ self.states + when * rises)
        misses[..., 0, 0] += np.where(is_read, level, 0)
        across = self.covariance @ weights.swapaxes(-1, -2)
        spread = (weights @ across)[..., 0, 0] + variance
        # A probe that is moved or mended jumps, which says nothing of a creep.
        jump = misses[-1, :, 0, 0]
        has_jumped = is_read & (jump**2 > np.maximum(_JUMP**2, _JUMP_ERRORS**2 * spread[-1]))
        self.covariance[..., _LEVEL, _LEVEL] += has_jumped
        trust = (is_read & ~has_jumped) / spread
        self.states += (gains := across * trust[..., None, None]) * misses
        self.covariance -= gains * across.swapaxes(-1, -2)
        real, made_up = misses[..., 0, :1], misses[..., 0, 1:]
        self.sums[..., 0, :] += trust[..., None] * made_up * real
        self.sums[..., 1, :] += trust[..., None] * made_up**2
        self.fits = _FIT_FADES * self.fits - (np.log(spread) * (trust > 0) + trust * real[..., 0] ** 2) / 2
        self.fits -= self.fits.max(axis=0)

    def _predict(self, slopes: Floats, rises: Floats, level_noise: Floats, is_filling: Bools) -> None:
        moves = np.zeros(self.covariance.shape)
        moves[..., :1, :] = slopes
        moves[..., _STATES, _STATES] = _FADES
        self.states, self.covariance = moves @ self.states, moves @ self.covariance @ moves.swapaxes(-1, -2)
        self.states[..., :1, :] += rises
        noises = level_noise, GAIN_DRIFT**2 * is_filling, _DAY_SPREADS**2 * (1 - _DAY_FADES**2), 1 - _HOUR_FADES**2
        for state, noise in enumerate(noises):
            self.covariance[..., state, state] += noise

    def creeps(self, known: Floats, are_flows_off: bool) -> Iterator[Creep]:
        """Those that have surely begun, or ended. `are_flows_off`: a branch or the main is known to be at fault."""
        weighed = self.fits[..., None] + self.scores
        odds = np.logaddexp.reduce(weighed) - np.logaddexp.reduce(self.fits)[:, None]
        for tank, sign in np.argwhere(odds > _SURE_OF_END).tolist():
            kind = int(weighed[:, tank, sign].argmax())
            product, square, steps, filling, usual = self.sums[kind, tank, :, sign].tolist()
            if not square:
                continue
            if known[tank] * product < 0:
                yield Creep(tank, 0, int(steps))
            # A fault of the main, or of another's valve, shows in every tank that is filling.
            is_alone = not are_flows_off and (odds.max(axis=1) > max(odds[tank, sign] / 3, _CLEAR)).sum() == 1
            is_in_filling, crept = filling > 0.8 * steps, abs(product / square) * steps
            shows = crept > (_SHOWS_IN_FILLING if is_in_filling else _SHOWS)
            # Even a regular village may draw twice its usual for an hour or two.
            shows &= steps >= _LEAST_STEPS[max(kind, crept < usual)]
            is_sure = odds[tank, sign] > _SURE + _AGEING * steps
            if not known[tank] and is_sure and shows and (is_alone or filling <= steps / 3):
                yield Creep(tank, product / square, int(steps), is_in_filling)
