"""Float valves, which nothing reads back. Each is taken to be open until its tank is believed to be full."""

from itertools import compress

import numpy as np

from planner.estimation.belief import Belief
from planner.estimation.explanations import Explanations
from planner.estimation.filters import LEVEL
from planner.estimation.steps import Step

_THROTTLES = 0.06  # of capacity: this near the top, a ball valve may be closing


def with_floats(explanations: Explanations, belief: Belief, step: Step) -> Step:
    """The step with the float valves' positions, and with those that are throttling marked.

    Near the top a level says little about the valve, so there it counts only as much as one read by eye.
    """
    is_float, tops, tanks = explanations.is_float, explanations.tops, explanations.scheme.tank_ids
    if not is_float.any():
        return step
    level, floats = belief.mean[LEVEL], frozenset(compress(tanks, is_float))
    opened = frozenset(compress(tanks, is_float & (level < tops - 0.01)))
    pieces = [piece._replace(on=piece.on - floats | opened, unknown=piece.unknown - floats) for piece in step.pieces]
    is_throttling = is_float & (np.fmax(level, step.level) > tops - _THROTTLES)
    if is_throttling.any():
        throttling, jammed = frozenset(compress(tanks, is_throttling)), belief.diagnoses.jammed()
        is_throttling &= sum(explanations.inflow(piece.on | throttling, jammed)[0] for piece in pieces) > 0
    is_high = is_float & (step.level > tops - _THROTTLES)
    return step._replace(
        pieces=pieces,
        steady=pieces[step.pieces.index(step.steady)],
        level=np.where(is_high, np.nan, step.level),
        by_eye=np.minimum(np.where(is_high, step.level, step.by_eye), np.where(is_float, tops, np.inf)),
        is_throttling=is_throttling,
    )
