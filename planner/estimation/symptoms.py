"""The faults that need no rival explanation, as they show in the accepted one's draws, gains and meter."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.diagnosis import Ailment
from planner.estimation.filters import DRAW, EMPTY, FULL, GAIN, LEVEL, Movement
from planner.estimation.steps import STEP_S
from planner.estimation.trends import Creep
from planner.scheme.model import DAY_S

_STEPS_A_DAY = DAY_S / STEP_S
_LEAK_DAYS = 0.25  # of a day's demand, drawn beyond the usual
_LEAK_STEPS, _FLOW_STEPS = 36, 6  # a leak outlasts the hours in which a village is supplied
_SHOWS, _FASTEST_DRIFT = 0.06, 0.006  # of capacity, and the second in a step: more is a probe that was moved
_KNOWN_GAIN = 0.09
WEAK_INFLOW, _WEAK_SUPPLY, _LOST = 0.65, 0.8, 0.2


class Symptom(NamedTuple):
    ailment: Ailment
    tank: int | None
    """None for the main."""
    is_present: bool
    steps: int
    """For how long it has been so."""
    size: float
    """A share of the flow."""


@dataclass
class Symptoms:
    """Each count is the steps of evidence in a row: above zero for the fault, and below zero against it."""

    excess: Floats
    """What each village has drawn beyond the usual in about the last day."""
    leaking: Floats
    rising: Floats
    risen: Floats
    """How far each level has risen beyond what flowed in."""
    level: Floats
    weak: Floats
    main: Floats
    """Its leak, and its weakness."""

    @classmethod
    def fresh(cls, tanks: int) -> "Symptoms":
        excess, leaking, rising, risen, level, weak = np.zeros((6, tanks))
        return cls(excess, leaking, rising, risen, level, weak, np.zeros(2))

    def of_tanks(self, mean: Floats, move: Movement, mean_draw: Floats, is_read: Bools) -> Iterator[Creep]:
        """The creeps that show even in a village with no pattern: a very heavy draw, and water that is given back."""
        level, extra, usual = mean[LEVEL], mean[DRAW], move.usual_draw
        is_seen, daily_draw = is_read & (level > EMPTY) & (level < FULL), mean_draw * _STEPS_A_DAY
        is_shut = move.inflow[0] == 0  # while water flows in, an error in its flow passes for a draw

        # What a dry village goes without, it makes up later.
        self.excess += np.where(level < EMPTY, -usual, extra * is_seen) - self.excess / _STEPS_A_DAY
        self.excess = np.maximum(self.excess, -daily_draw / 2)
        is_heavy = (extra > np.maximum(0.3 * (mean_draw + usual), 0.7 * mean_draw)) & is_shut
        self.leaking = (self.leaking + (is_seen & is_heavy)) * ~(is_seen & (extra < 0.4 * mean_draw))
        is_leak = (self.leaking >= _LEAK_STEPS) & (self.excess > _LEAK_DAYS * daily_draw)
        is_leak |= (self.leaking >= 2 * _FLOW_STEPS) & (self.excess > 3 * _LEAK_DAYS * daily_draw)

        counts = is_read & (level > EMPTY) & is_shut
        rise, self.level = np.minimum(level - self.level, _FASTEST_DRIFT) - mean_draw / 10, level.copy()
        self.risen = np.minimum(np.maximum(self.risen + counts * rise, 0), _SHOWS)
        self.rising = (self.rising + counts) * (self.risen > 0)
        has_risen = (self.risen > _SHOWS / 2) & (self.rising >= _FLOW_STEPS)
        for tank in np.flatnonzero(is_leak & (extra > 0) | has_risen & (extra < 0)).tolist():
            yield Creep(tank, float(extra[tank]), int((self.leaking if extra[tank] > 0 else self.rising)[tank]))

    def forget(self, tank: int) -> None:
        self.leaking[tank] = self.rising[tank] = self.risen[tank] = 0

    def of_change(self, tank: int, steps: int, gain: Floats, inflow_lps: Floats, metered: float) -> Symptom:
        """For a branch that other evidence shows to have passed too little for that many steps."""
        self.weak[tank] = max(steps, _FLOW_STEPS)
        return self._of_branch(tank, gain, inflow_lps, metered)._replace(steps=steps)

    def _of_branch(self, tank: int, gain: Floats, inflow_lps: Floats, metered: float) -> Symptom:
        """A blockage lessens what is pumped, and a leak adds to it."""
        is_leak = inflow_lps[tank] > 0 and metered * gain @ inflow_lps > 1.03 * inflow_lps.sum()
        ailment, count = Ailment.BRANCH_LEAK if is_leak else Ailment.WEAK_INFLOW, self.weak[tank]
        return Symptom(ailment, tank, bool(count > 0), int(abs(count)), float(1 - gain[tank]))

    def of_flows(self, mean: Floats, covariance: Floats, inflow_lps: Floats, metered: float) -> Iterator[Symptom]:
        """For a step with steady flow. `metered` is the pumps' flow over what reaches the tanks, or NaN."""
        gain, variance = mean[GAIN], covariance[GAIN, GAIN]
        is_known, is_open = variance < _KNOWN_GAIN**2, inflow_lps > 0
        typical = min(float(np.median(gain[is_known])), 1) if is_known.sum() > 2 else 1
        is_weak = gain + 2 * np.sqrt(variance) < WEAK_INFLOW * typical
        self.weak = _counted(self.weak, is_open & is_weak, is_open & is_known & (gain > 0.8 * typical))
        whole = float(gain @ inflow_lps / inflow_lps.sum())
        for tank in np.flatnonzero((self.weak >= _FLOW_STEPS / 2) | (self.weak <= -_FLOW_STEPS)).tolist():
            yield self._of_branch(tank, gain, inflow_lps, metered)
        if (self.weak[is_open] > 0).any() or (is_open & (gain < WEAK_INFLOW * typical)).sum() == 1:
            return
        error = float(np.sqrt(variance @ inflow_lps**2) / inflow_lps.sum())
        is_leak = 1 - 1 / metered > _LOST / 2 + 2 * error
        # Where there is a meter it must agree, and then the levels need be less sure.
        is_weak = (
            whole + 2 * error < _WEAK_SUPPLY
            if np.isnan(metered)
            else max(metered * whole, whole + error - 0.1) < _WEAK_SUPPLY
        )
        is_weak &= gain[is_open].max() < _WEAK_SUPPLY + 0.1 and is_open.sum() >= min(len(gain), 2)
        is_sound = np.array(
            [metered + error < 1 + _LOST / 2, np.fmax(whole - error, metered * whole) > _WEAK_SUPPLY + 0.08]
        )
        self.main = _counted(self.main, np.array([is_leak, is_weak]), is_sound)
        for ailment, count, size in zip(_MAIN, self.main, (1 - 1 / metered, 1 - whole), strict=True):
            if abs(count) >= _FLOW_STEPS:
                yield Symptom(ailment, None, count > 0, int(abs(count)), float(np.nan_to_num(size)))


_MAIN = (Ailment.MAIN_LEAK, Ailment.WEAK_SUPPLY)


def _counted(counts: Floats, is_for: Bools, is_against: Bools) -> Floats:
    return np.where(is_for, np.maximum(counts, 0) + 1, np.where(is_against, np.minimum(counts, 0) - 1, counts))
