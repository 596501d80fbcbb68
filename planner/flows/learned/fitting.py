"""The most probable hydraulics, given some noisy flows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.flows.learned.hydraulics import Hydraulics
from planner.flows.learned.layout import choose_pipes, layout_cost, nearby_pipes

# (mean, standard deviation, least value)
_PIPE_EXPONENT = (1.87, 0.06, 1.5)
_PUMP_EXPONENT = (2.0, 0.3, 1.0)
_INLET_HEIGHT = (0.0, 0.25, -5.0)
_FIRST_PUMP_HEAD = (1.0, 0.01, 0.5)  # it sets the unit of head
_PUMP_HEAD = (1.0, 0.2, 0.1)
_OWN_RESISTANCE = (0.3, 0.4, 0.003)
_SHARED_RESISTANCE = (0.0, 0.3, 0.0)

_UNSEEN_RESISTANCE = 0.03  # the spread allowed to pipes that the data did not call for
_MISFITS = np.geomspace(0.003, 0.5, 40)
_OUTLIER = 3.0  # beyond so many standard errors a reading pulls no harder (Huber)
_SEARCH_WORK = 3e9  # multiplications in one round of the layout search


@dataclass(frozen=True, eq=False)
class Observations:
    on: Bools
    """[state, port]"""
    state: Ints
    tank: Ints
    flow: Floats
    error: Floats
    """These four have a row for each flow that was read."""

    @cached_property
    def is_filling(self) -> Bools:
        filling = np.zeros_like(self.on)
        filling[self.state, self.tank] = self.flow > 2 * self.error
        return filling


@dataclass(frozen=True, eq=False)
class Fit:
    hydraulics: Hydraulics
    """With pipes of no resistance wherever one may have been missed."""
    covariance: Floats
    misfit: float
    """What the physics does not explain, as a share of each tank's usual flow."""


def first_hydraulics(usual_flow: Floats, pipes: Bools) -> Hydraulics:
    blank = Hydraulics(usual_flow, pipes, np.empty(0))
    return blank.with_parameters(_prior(blank, len(pipes))[0])


def fit_hydraulics(start: Hydraulics, seen: Observations, known_pipes: int, rounds: int) -> Fit:
    """Alternates between the parameters and the layout. The first `known_pipes` are never dropped."""
    rng = np.random.default_rng(len(seen.flow))
    best = _Trial(start, seen, 0.1).descend()
    most = max(50, int(_SEARCH_WORK / len(seen.flow) / len(start.parameters)))
    moves = start.tanks
    for _ in range(rounds):
        best = best.reweighed().descend()
        candidates = nearby_pipes(best.hydraulics.pipes, most, rng)
        changed = best.with_better_layout(candidates, known_pipes, moves)
        if changed is not None and changed.cost < best.cost:
            best = changed
        elif changed is not None and moves > 1:
            moves = max(1, moves // 3)  # the linear model promised too much
        elif len(candidates) < most and best.reweighed().misfit > 0.8 * best.misfit:
            break
    best = best.reweighed().descend()
    return best.summary(nearby_pipes(best.hydraulics.pipes, min(4 * start.tanks, 100), rng))


class _Trial:
    """One set of parameters, held against the observations."""

    def __init__(self, hydraulics: Hydraulics, seen: Observations, misfit: float, guess: Floats | None = None) -> None:
        self.hydraulics, self.seen, self.misfit = hydraulics, seen, misfit
        self.flow = hydraulics.solve(seen.on, seen.is_filling, guess)
        self.mean, self.precision, self.least = _prior(hydraulics, len(hydraulics.pipes))
        self.residual = seen.flow - self.flow[seen.state, seen.tank]
        spread = np.hypot(seen.error, misfit * hydraulics.usual_flow[seen.tank])
        score = np.abs(self.residual) / spread
        pull = np.minimum(score, _OUTLIER)
        self.weight = np.sqrt(_OUTLIER / np.maximum(score, _OUTLIER)) / spread
        surprise = self.precision @ (hydraulics.parameters - self.mean) ** 2
        self.cost = float(pull @ (2 * score - pull) + surprise) + layout_cost(hydraulics.pipes)

    def descend(self) -> "_Trial":
        """Gauss-Newton steps, within the parameters' bounds."""
        best = self
        for _ in range(12):
            now, step = best.hydraulics.parameters, best._linear_optimum() - best.hydraulics.parameters
            tried = (best._moved(best.hydraulics.with_parameters(now + step * length)) for length in (1, 0.4, 0.1))
            before, best = best, next((trial for trial in tried if trial.cost < best.cost), best)
            if before.cost - best.cost < 0.2 + 0.001 * best.cost:
                break
        return best

    def reweighed(self) -> "_Trial":
        """With the least misfit that accounts for the residuals, allowing for the freedom that the fit has used."""
        leverage = np.einsum("ij,ji->i", self._columns, np.linalg.solve(self._information, self._columns.T))
        usual = self.hydraulics.usual_flow[self.seen.tank]
        scores = self.residual**2 / (self.seen.error**2 + (_MISFITS[:, None] * usual) ** 2)
        # Two imagined readings, each 5% off, keep a handful of rows from proving the model exact.
        total = np.minimum(scores, _OUTLIER**2).sum(axis=1) + 2 * np.minimum((0.05 / _MISFITS) ** 2, _OUTLIER**2)
        too_small = int(np.sum(total > len(usual) - leverage.sum() + 2))
        return _Trial(self.hydraulics, self.seen, float(_MISFITS[min(too_small, len(_MISFITS) - 1)]), self.flow)

    def with_better_layout(self, candidates: Bools, known_pipes: int, moves: int) -> "_Trial | None":
        model = self.hydraulics
        pipes = np.vstack([model.pipes, candidates])
        mean, precision, _ = _prior(model, len(pipes))
        columns = np.hstack([self._columns, self._pipe_columns(candidates)])
        chosen = choose_pipes(columns, self._target, (mean, precision), pipes, len(model.pipes), known_pipes, moves)
        if chosen == list(range(len(model.pipes))):
            return None
        kept = [*range(model.first_pipe), *(model.first_pipe + pipe for pipe in chosen)]
        values = _bounded_optimum(columns[:, kept], self._target, *_prior(model, len(chosen)))
        return self._moved(Hydraulics(model.usual_flow, pipes[chosen], values)).descend()

    def summary(self, unseen: Bools) -> Fit:
        model = self.hydraulics
        columns = np.hstack([self._columns, self._pipe_columns(unseen)])
        precision = np.concatenate([self.precision, np.full(len(unseen), _UNSEEN_RESISTANCE**-2)])
        resistances = np.concatenate([model.parameters[model.first_pipe :], np.zeros(len(unseen))])
        widened = model.with_pipes(np.vstack([model.pipes, unseen]), resistances)
        return Fit(widened, np.linalg.inv(columns.T @ columns + np.diag(precision)), self.misfit)

    def _moved(self, hydraulics: Hydraulics) -> "_Trial":
        return _Trial(hydraulics, self.seen, self.misfit, self.flow)

    def _linear_optimum(self) -> Floats:
        return _bounded_optimum(self._columns, self._target, self.mean, self.precision, self.least)

    def _pipe_columns(self, pipes: Bools) -> Floats:
        return self.hydraulics.pipe_gradient(self.flow, self.seen.state, self._response, pipes)

    @cached_property
    def _response(self) -> Floats:
        return self.hydraulics.response(self.flow)[self.seen.state, self.seen.tank] * self.weight[:, None]

    @cached_property
    def _columns(self) -> Floats:
        return self.hydraulics.gradient(self.flow, self.seen.state, self._response)

    @property
    def _target(self) -> Floats:
        return self.residual * self.weight + self._columns @ self.hydraulics.parameters

    @property
    def _information(self) -> Floats:
        return self._columns.T @ self._columns + np.diag(self.precision)


def _bounded_optimum(columns: Floats, target: Floats, mean: Floats, precision: Floats, least: Floats) -> Floats:
    from scipy.linalg import solve_triangular  # slow to import, and most processes fit nothing
    from scipy.optimize import nnls

    information = columns.T @ columns + np.diag(precision)
    lower = np.linalg.cholesky(information)
    moments = columns.T @ target + precision * mean - information @ least
    above: Floats = nnls(lower.T, solve_triangular(lower, moments, lower=True), maxiter=30 * len(mean))[0]
    return least + above


def _prior(model: Hydraulics, pipes: int) -> tuple[Floats, Floats, Floats]:
    """Each parameter's mean, precision and least value."""
    heads = [*[_INLET_HEIGHT] * model.tanks, _FIRST_PUMP_HEAD, *[_PUMP_HEAD] * (model.ports - model.tanks - 1)]
    resistances = [*[_OWN_RESISTANCE] * model.ports, *[_SHARED_RESISTANCE] * pipes]
    mean, spread, least = np.array([_PIPE_EXPONENT, _PUMP_EXPONENT, *heads, *resistances]).T
    return mean, spread**-2, least
