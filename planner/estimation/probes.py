"""Each level probe's noise, and whether its reading stands still while the water must have moved."""

from dataclasses import dataclass, fields

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.filters import EMPTY, FULL
from planner.estimation.steps import Step

_FIRST_NOISE, _SLOW_NOISE = 0.015, 0.002  # of capacity; waves and warmth make the second, which no mean removes
_NOISE_MEMORY = 0.98
_LIVELY = 0.003  # a probe this noisy never repeats itself exactly
_FROZEN_STEPS = 3
# The movement that a still reading must have missed: of capacity, and of the inflow, which may just match the draw.
_MISSED, _MISSED_INFLOW = 0.09, 0.35
_HANDICAP = 8.0
_SLOWEST_S = 4500


@dataclass
class Probes:
    """The last axis of every field is the tank."""

    read_s: Floats
    """The start of the last step in which it was read, or 0."""
    scatter: Floats
    scatter_weight: Floats
    still_at: Floats
    """The mean of the readings since they last moved."""
    still_steps: Floats
    still_since_s: Floats
    frozen_steps: Floats
    """For which a lively probe has repeated itself exactly."""
    moved: Floats
    """How far the level should have moved while the reading was still."""
    span: Floats
    """[2, tank]: the furthest that it should have been below the reading, and above it."""
    filled: Floats
    """What should have flowed in meanwhile."""
    gain: Floats
    """The tank's, from before the reading was still."""
    was_regular: Floats
    """1 if its village kept to its pattern at any time since then. A stuck probe soon makes it seem not to."""
    score: Floats
    """The log of the odds that it is stuck, against the accepted explanation."""

    @classmethod
    def fresh(cls, tanks: int) -> "Probes":
        probes = cls(*np.zeros((len(fields(cls)), tanks)))
        probes.gain[:], probes.score[:], probes.span = 1, -_HANDICAP, np.zeros((2, tanks))
        return probes

    @property
    def missed(self) -> Floats:
        missed: Floats = self.span.sum(axis=0)
        return missed

    def variance(self, step: Step) -> Floats:
        """Of the step's level."""
        noise = (self.scatter + 2 * _FIRST_NOISE**2 * _NOISE_MEMORY ** (10 * self.scatter_weight)) / (
            self.scatter_weight + 1
        )
        variance: Floats = noise / np.maximum(step.readings, 1) + _SLOW_NOISE**2
        return variance

    def observe(
        self, step: Step, variance: Floats, inflow: Floats, gain: Floats, fit: Floats, is_regular: Bools
    ) -> None:
        """`inflow`, `gain` and `fit` are the accepted explanation's.

        A draw that fails to show is evidence only where the village `is_regular` in its draw.
        """
        is_read = np.isfinite(step.level)
        self.read_s[is_read] = step.start_s
        # A radio sensor may report only hourly, and the water moves in between.
        is_followed = is_read | self.are_present() & (not any(piece.unknown for piece in step.pieces))
        level = np.where(is_read, step.level, self.still_at)
        is_inside = (level > EMPTY + 0.01) & (level < FULL - 0.01)
        is_frozen = (step.scatter < 1e-12) & (np.abs(level - self.still_at) < 5 * _FIRST_NOISE)
        is_frozen &= (self.scatter > _LIVELY**2 * (self.scatter_weight + 10)) & (level > 0.001)
        is_frozen &= is_inside | (self.frozen_steps > 0) | (np.abs(self.moved) > 0)
        self.frozen_steps = np.where(is_read, (self.frozen_steps + 1) * is_frozen, self.frozen_steps)
        counts = np.isfinite(step.scatter) & ~is_frozen & is_inside
        self.scatter = np.where(counts, _NOISE_MEMORY * self.scatter + np.nan_to_num(step.scatter), self.scatter)
        self.scatter_weight = np.where(counts, _NOISE_MEMORY * self.scatter_weight + 1, self.scatter_weight)

        spread = variance * (1 + 1 / np.maximum(self.still_steps, 1))
        off = level - self.still_at
        has_moved = is_read & ((off**2 > 4**2 * spread) | (self.still_steps == 0) | (self.frozen_steps == 1))
        self.score += np.where(is_read, -(np.log(spread) + off**2 / spread) / 2 - fit, 0)
        has_moved |= is_read & (self.score < -2 * _HANDICAP)
        self._begin(has_moved, step.start_s, gain)
        self.was_regular = np.maximum(self.was_regular, is_regular)
        self.still_steps += is_read
        self.still_at += (level - self.still_at) / np.maximum(self.still_steps, 1)
        self.filled += inflow * is_followed
        net = self.gain * inflow - step.usual_draw
        net = np.sign(net) * (np.abs(net) - step.usual_doubt).clip(0)
        expected = np.clip(self.still_at + self.moved + np.where(self.was_regular, net, net.clip(0)), 0, 1)
        self.moved = np.where(is_followed, expected - self.still_at, self.moved)
        # A level at either end may rest there whatever flows.
        self.span = np.maximum(self.span, np.outer([-1, 1], self.moved * is_inside * is_read))
        self.score = np.minimum(self.score, _HANDICAP * (3 * self.missed / _MISSED - 1))

    def seem_stuck(self) -> Bools:
        limit = _MISSED + np.minimum(_MISSED_INFLOW * self.filled, 2 * _MISSED)
        return ((self.missed > limit) & self.are_doubted()) | self.are_frozen()

    def are_still(self) -> Bools:
        return self.still_steps > _FROZEN_STEPS

    def has_stood(self, tank: int, steps: int) -> bool:
        """Whether its reading has been still for most of so many steps, or is more likely stuck than not."""
        return bool(self.score[tank] > (-_HANDICAP if self.still_steps[tank] >= 0.8 * steps else 0))

    def bears_out(self, tank: int, crept: float) -> bool:
        """Whether a level that has crept so far from what it should be has done so by standing still."""
        return bool(self.missed[tank] > max(crept / 2, _MISSED))

    def are_present(self) -> Bools:
        return self.read_s > 0

    def are_awaited(self, step_s: int) -> Bools:
        """Whether each was not read in the step from this time, but was so lately that it may only be slow."""
        return (self.read_s < step_s) & (self.read_s > step_s - _SLOWEST_S)

    def are_doubted(self) -> Bools:
        return self.score > -_HANDICAP / 2

    def are_frozen(self) -> Bools:
        return self.frozen_steps >= _FROZEN_STEPS

    def explain_away(self, tanks: Bools, time_s: int) -> None:
        """Something else has accounted for what these have missed."""
        self._begin(tanks, time_s, self.gain)

    def _begin(self, tanks: Bools, time_s: int, gain: Floats) -> None:
        for values in (self.still_steps, self.moved, self.span, self.filled, self.was_regular):
            values[..., tanks] = 0
        self.still_since_s[tanks], self.gain[tanks], self.score[tanks] = time_s, gain[tanks], -_HANDICAP
