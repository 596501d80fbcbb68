"""Steady flows in a branched main, for many states at once.

The *ports* are the tanks and then the pumps, which work in parallel; a gravity source is a pump that is always on.
The *links* are each port's own loss and then the shared pipes, each known only by the tanks beyond it. With H the
head at the pump house and loss(link) = resistance * (flow / reference) ** exponent,

    tank:  H = inlet height + the losses of its links
    pump:  H = shut-off head - its own loss

and a port that would run backwards carries nothing. Flows alone cannot tell metres, so heads are fractions of the
first pump's shut-off head above the mean inlet, and flows are fractions of a usual total.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from planner.arrays import Bools, Floats, Ints

_STIFFNESS = 1e6  # H = stiffness * (pumped - delivered): a penalty that stands in for the water balance
_LAMINAR = 0.02  # below this share of the reference flow, loss turns linear, so that its slope is never 0
_TOLERANCE = 1e-4
_MAX_STEPS = 40


@dataclass(frozen=True, eq=False)
class Hydraulics:
    usual_flow: Floats
    """By port."""
    pipes: Bools
    """[shared pipe, tank]"""
    parameters: Floats
    """The exponents of pipes and of pumps, the head of each port, and the resistance of each link."""

    @property
    def tanks(self) -> int:
        return int(self.pipes.shape[1])

    @property
    def ports(self) -> int:
        return len(self.usual_flow)

    @property
    def first_resistance(self) -> int:
        return 2 + self.ports

    @property
    def first_pipe(self) -> int:
        return 2 + 2 * self.ports

    def with_parameters(self, parameters: Floats) -> Self:
        return replace(self, parameters=parameters)

    def with_pipes(self, pipes: Bools, resistances: Floats) -> Self:
        return replace(self, pipes=pipes, parameters=np.concatenate([self.parameters[: self.first_pipe], resistances]))

    def solve(self, on: Bools, may_reverse: Bools | None = None, guess: Floats | None = None) -> Floats:
        """[state, port] flows, by Newton's method with an active set.

        Fitting lets a tank that was seen to fill run backwards, so that a model that starves it is still corrected.
        """
        flow = self._first_guess(on) if guess is None else guess.copy()
        checked = on if may_reverse is None else on & ~may_reverse
        left = np.arange(len(on))
        for _ in range(_MAX_STEPS):
            now = flow[left]
            excess, slopes = self._imbalance(now)
            free = on[left] & (~checked[left] | (now > 0) | ((now == 0) & (excess < 0)))
            stopping = np.where(free, 0.0, now)
            excess = np.where(free, excess - (slopes @ stopping[..., None])[..., 0], 0.0)
            step = np.linalg.solve(_restricted(slopes, free), excess[..., None])[..., 0] + stopping
            flow[left] = np.where(free, now - step, 0.0)
            is_backwards = checked[left] & (flow[left] < 0)
            left = left[((np.abs(step) > _TOLERANCE * self.usual_flow) | is_backwards).any(axis=1)]
            if not len(left):
                break
        return np.where(checked, np.maximum(flow, 0), flow)

    def response(self, flow: Floats) -> Floats:
        """[state, port, port]: the flow that the first port gains for head given to the second."""
        free = flow != 0
        inverse: Floats = np.linalg.inv(_restricted(self._imbalance(flow)[1], free)) * free[:, :, None]
        return inverse

    def gradient(self, flow: Floats, state: Ints, response: Floats) -> Floats:
        """[row, parameter] derivatives of some ports' flows, given each row's state and its row of `response`."""
        share = flow @ self._incidence.T / self._reference
        by_resistance = -(response @ self._incidence.T) * _loss(share, self._exponents)[state]
        by_exponent = by_resistance * (self._resistances * np.log(np.hypot(share, _LAMINAR)))[state]
        by_exponents = by_exponent @ np.column_stack([~self._is_pump, self._is_pump])
        return np.hstack([by_exponents, -response * self._sign, by_resistance])

    def pipe_gradient(self, flow: Floats, state: Ints, response: Floats, pipes: Bools) -> Floats:
        """Like `gradient`, for the resistances of pipes that the model does not have."""
        beyond = pipes.T.astype(float)
        share = flow[:, : self.tanks] @ beyond / self._pipe_reference(pipes)
        gradient: Floats = -(response[:, : self.tanks] @ beyond) * _loss(share, self.parameters[0])[state]
        return gradient

    def _imbalance(self, flow: Floats) -> tuple[Floats, Floats]:
        """The head that each port needs beyond what it has, and its derivatives by the flows."""
        share = flow @ self._incidence.T / self._reference
        squared = share**2 + _LAMINAR**2
        secant = self._resistances * squared ** ((self._exponents - 1) / 2)
        slope = secant * (1 + (self._exponents - 1) * share**2 / squared) / self._reference
        head = self.parameters[2 : self.first_resistance] + _STIFFNESS * (flow @ self._sign)[:, None]
        slopes = (self._incidence.T * slope[:, None, :]) @ self._incidence + self._balance
        return (secant * share) @ self._incidence + head * self._sign, slopes

    def _first_guess(self, on: Bools) -> Floats:
        flow = on * self.usual_flow
        pumped = flow[:, self.tanks :]
        pumped *= flow[:, : self.tanks].sum(axis=1, keepdims=True) / pumped.sum(axis=1, keepdims=True)
        return flow

    def _pipe_reference(self, pipes: Bools) -> Floats:
        usual = self.usual_flow[: self.tanks]
        reference: Floats = np.maximum(pipes @ usual / usual.sum(), np.sqrt(pipes @ usual**2))
        return reference

    @cached_property
    def _incidence(self) -> Floats:
        return np.vstack([np.eye(self.ports), np.pad(self.pipes, ((0, 0), (0, self.ports - self.tanks)))])

    @cached_property
    def _reference(self) -> Floats:
        return np.concatenate([self.usual_flow, self._pipe_reference(self.pipes)])

    @cached_property
    def _sign(self) -> Floats:
        return np.where(np.arange(self.ports) < self.tanks, 1.0, -1.0)

    @cached_property
    def _balance(self) -> Floats:
        balance: Floats = _STIFFNESS * np.outer(self._sign, self._sign)
        return balance

    @cached_property
    def _is_pump(self) -> Bools:
        return np.concatenate([self._sign < 0, np.zeros(len(self.pipes), bool)])

    @cached_property
    def _exponents(self) -> Floats:
        exponents: Floats = np.where(self._is_pump, self.parameters[1], self.parameters[0])
        return exponents

    @property
    def _resistances(self) -> Floats:
        return self.parameters[self.first_resistance :]


def _loss(share: Floats, exponent: Floats | float) -> Floats:
    loss: Floats = share * (share**2 + _LAMINAR**2) ** ((exponent - 1) / 2)
    return loss


def _restricted(slopes: Floats, free: Bools) -> Floats:
    return np.where(free[:, :, None] & free[:, None, :], slopes, np.eye(free.shape[1]))
