"""Keeps the score of each rival explanation, and accepts one that is clearly best.

A rival's score is the log of its odds against the accepted explanation. It starts at a handicap, the odds against such
a fault beginning in any one step, and is begun again whenever it falls below that. So the step in which it was last
begun is when the fault most likely began. The evidence is in each tank's level, its neighbours' and the pumps' meters.
"""

from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.belief import Belief
from planner.estimation.diagnosis import Jammed
from planner.estimation.explanations import ACCEPTED, DRAWS_CHANGED, MAIN_CHANGED, Explanations
from planner.estimation.filters import DRAW, DRAW_JUMP, GAIN, Filters, Movement
from planner.estimation.meter import Meter

_JAM, _UNMOVED_JAM, _MENDED, _NO_SUPPLY, _THROTTLED, _ALL_CHANGED = 6.0, 8.0, 5.0, 6.5, 7.5, 8.0  # the handicaps
_WRONG_TURN = 3.5  # a valve with no read-back is far more often not where it is said to be
_AGEING = 0.05  # a step
_SURE, _CLEAR_LEAD, _PATIENCE_STEPS = 5.0, 3.0, 4
_ALIVE = 2.0  # above its handicap
_DENIED, _EVENS = -2.5, -1.0
_UNMOVED_STEPS = 3
GAIN_JUMP = 0.3


class Winner(NamedTuple):
    jam: tuple[str, bool] | None
    """The device that has jammed or come free, if it is about one."""
    since_s: int
    was_unmoved: bool
    """Its valve had been passing water, and had not been moved."""
    is_own: Bools
    throttled: int | None
    """The tank whose branch has been throttled or cleared, if it is about one."""


class Rivals:
    def __init__(self, explanations: Explanations, belief: Belief) -> None:
        self._explanations, count = explanations, explanations.count
        self.filters, self.meter = Filters(belief.mean, belief.covariance, count), Meter(belief.meter, count)
        self.scores, self._own_scores, self._handicaps = np.zeros((3, count))
        self._since_s, self._was_unmoved = np.full(count, belief.time_s), np.zeros(count, bool)
        self._last_inflow = np.zeros(len(belief.has_passed))
        self.drop()

    def drop(self) -> None:
        """The accepted explanation has changed, so every rival is begun again from it."""
        self.scores[1:], self._sure_steps = -np.inf, 0

    def forget(self, device: str) -> None:
        """What counted against its position no longer does."""
        self.scores[[row for row, jam in enumerate(self._explanations.jams, 1) if jam[0] == device]] = -np.inf

    def bear_out(self, tank: int, is_open: bool) -> bool:
        """The tank's level has surely strayed. If a jam of its valve is about as likely as not, that is the cause."""
        row = (self._explanations.open if is_open else self._explanations.shut).start + tank
        if is_likely := bool(self.scores[row] > _EVENS):
            self.scores[row] = max(self.scores[row], _SURE + _CLEAR_LEAD)
        return is_likely

    @property
    def are_alive(self) -> Bools:
        return self.scores > _ALIVE - self._handicaps

    def undecided_since_s(self, now_s: int) -> int:
        return int(self._since_s[self.are_alive].min(initial=now_s))

    def likely_jams(self) -> dict[tuple[str, bool], int]:
        """Those that are more likely than not, though not yet sure, and since when."""
        rivals = zip(self._explanations.jams, self.scores[1:], self._since_s[1:].tolist(), strict=False)
        return {jam: since_s for jam, score, since_s in rivals if score > 0}

    def begin(self, time_s: int, move: Movement, jammed: Jammed, has_passed: Floats) -> None:
        """Begins again each rival that has fallen below its handicap."""
        explanations, is_new = self._explanations, self.scores < -self._handicaps
        is_unmoved, may_be_partial = np.zeros((2, len(is_new)), bool)
        is_unmoved[explanations.shut] = has_passed >= _UNMOVED_STEPS
        handicaps = np.where(is_unmoved, _UNMOVED_JAM, np.where(explanations.is_reported, _WRONG_TURN, _JAM))
        handicaps[explanations.unsupplied], handicaps[explanations.throttled] = _NO_SUPPLY, _THROTTLED
        handicaps[DRAWS_CHANGED:] = _ALL_CHANGED
        # A valve that sticks open, or comes free, may be only part open. By gravity that would pass for a small draw.
        may_be_partial[explanations.open] = bool(explanations.scheme.pumps)
        for row in (1 + explanations.jams.index(jam) for jam in jammed):
            handicaps[row], may_be_partial[row] = _MENDED, row < explanations.shut.stop
        may_be_partial &= (move.inflow != move.inflow[ACCEPTED]).any(axis=1)
        self.filters.copy(ACCEPTED, is_new)
        self.meter.copy(ACCEPTED, is_new)
        self._handicaps[is_new], self.scores[is_new] = handicaps[is_new], -handicaps[is_new]
        self._own_scores[is_new] = 0
        self._since_s[is_new], self._was_unmoved[is_new] = time_s, is_unmoved[is_new]

        gain_spreads, meter_spreads = GAIN_JUMP * explanations.is_own * may_be_partial[:, None], 0.05 * may_be_partial
        is_open = move.inflow[ACCEPTED] > 0  # a blockage gives the meter less, and a leak more
        meter_spreads[explanations.throttled] = is_open * 3 * GAIN_JUMP / max(is_open.sum(), 2)
        gain_spreads[MAIN_CHANGED] = meter_spreads[MAIN_CHANGED] = GAIN_JUMP
        self.filters.loosen(slice(None), GAIN, gain_spreads * is_new[:, None])
        self.filters.loosen(DRAWS_CHANGED, DRAW, DRAW_JUMP * move.draw_spread * is_new[DRAWS_CHANGED])
        self.meter.loosen(meter_spreads * is_new)
        tanks = np.flatnonzero(is_new[explanations.throttled])
        self.filters.throttle(explanations.throttled.start + tanks, tanks, self._last_inflow[tanks])
        self._last_inflow = move.inflow[ACCEPTED]

    def add_levels(self, evidence: Floats, jammed: Jammed) -> None:
        """By [explanation, tank]. No valve is blamed on its neighbours' word if its own tank's level denies it."""
        explanations = self._explanations
        self.scores += evidence.sum(axis=1)
        self._own_scores += (evidence * explanations.is_own).sum(axis=1)
        for row in np.flatnonzero(self._own_scores[: explanations.open.stop] < _DENIED):
            if explanations.jams[row - 1] not in jammed:
                self.scores[row] = -np.inf

    def judge(self, stuck_probe_scores: Floats, is_still: Bools, is_awaited: Bools) -> Winner | None:
        """After each step's evidence. A probe that has stuck looks like a valve that has, so it is a rival too.

        A rival does not age while its own tank's next reading `is_awaited`, or it would be begun again before that.
        """
        self.scores[1:] -= _AGEING * ~(self._explanations.is_own[1:] & is_awaited).any(axis=1)
        branches, own = self._explanations.throttled, self._own_scores[self._explanations.throttled]
        # The meter says nothing of a branch that is shut, and a level that stands still needs the meter's word too.
        is_unshown = (own < 1) & (self._last_inflow == 0)
        is_unshown |= is_still & (self.scores[branches] + self._handicaps[branches] - own < _CLEAR_LEAD)
        self.scores[branches] = np.minimum(self.scores[branches], np.where(is_unshown, 0, np.inf))
        second, best = np.argsort(self.scores)[-2:].tolist()
        is_own, jams, score = self._explanations.is_own[best], self._explanations.jams, self.scores[best]
        next_score = max(self.scores[second], stuck_probe_scores[is_own].max(initial=-np.inf))
        self._sure_steps = self._sure_steps + 1 if score > _SURE and score >= next_score else 0
        if not self._sure_steps or (score < next_score + _CLEAR_LEAD and self._sure_steps < _PATIENCE_STEPS):
            return None
        is_accepted = np.arange(len(self.scores)) == ACCEPTED
        self.filters.copy(best, is_accepted)
        self.meter.copy(best, is_accepted)
        self.drop()
        jam = jams[best - 1] if best <= len(jams) else None
        throttled = best - branches.start if branches.start <= best < branches.stop else None
        return Winner(jam, int(self._since_s[best]), bool(self._was_unmoved[best]), is_own, throttled)
