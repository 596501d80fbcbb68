"""What each explanation expects one step to do to the levels, and how far that can be held against it."""

from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.belief import Belief
from planner.estimation.explanations import ACCEPTED, Explanations
from planner.estimation.filters import Movement
from planner.estimation.steps import STEP_S, Step

_STATE_ERROR, _GUESS_ERROR = 0.05, 0.5  # of the inflow in one step
_SWITCHING_ERROR = 0.15  # likewise: a valve travels, and the step's readings are taken as one


class Expectation(NamedTuple):
    move: Movement
    full_inflow: Floats
    """The accepted explanation's, if the main were full."""
    is_evidence: Bools
    """By [explanation, tank]. A level is none while the main may be filling, or its inflow is a guess."""


def expectation(explanations: Explanations, belief: Belief, step: Step) -> Expectation:
    """It also tells the belief's filling of the pumps' starts and stops."""
    filling, jammed, pumps = belief.filling, belief.diagnoses.jammed(), frozenset(explanations.scheme.pump_ids)
    inflow, guessed, unknown, unfilled, largest = np.zeros((5, *explanations.is_own.shape))
    is_unsure = False
    for piece in step.pieces:
        is_pumping, share = not pumps.isdisjoint(piece.on), (piece.end_s - piece.start_s) / STEP_S
        filling.note_pumps(piece.start_s, is_pumping)
        if filling.started_s == piece.start_s and filling.drained == 1:
            filling.begin(belief.mean, belief.covariance)
        lps, is_guess = explanations.predict(piece.on, jammed)
        largest = np.maximum(largest, lps)
        if piece.unknown:
            other_lps = explanations.predict(piece.on | piece.unknown, jammed).inflow_lps
            unknown += share * np.abs(other_lps - lps)
            lps, filling.lead_steps = (lps + other_lps) / 2, 0
            is_unsure |= not pumps.isdisjoint(piece.unknown)
        inflow += share * lps
        guessed += share * lps * is_guess
        if is_pumping and piece.start_s < filling.surely_full_s:
            pumped_lps = (lps - explanations.predict(piece.on - pumps, jammed).inflow_lps).clip(0)
            unfilled += pumped_lps * min(max((filling.full_s - piece.start_s) / STEP_S, 0), share)
            unknown += share * pumped_lps
            is_unsure = True
    error = _STATE_ERROR * inflow + _GUESS_ERROR * guessed + unknown + _SWITCHING_ERROR * largest * (not step.is_steady)
    mean_draw, per_lps = explanations.mean_draw, explanations.per_lps
    spread = np.where(explanations.is_patterned, 0.3 * (mean_draw + step.usual_draw), mean_draw)
    # With no probe, nothing can show how regular a village is, nor be mistaken for a fault.
    spread = np.where(belief.probes.are_present(), np.maximum(spread, 1.2 * belief.draw_misfit(mean_draw)), spread / 2)
    is_known = (guessed + unknown <= 0.1 * inflow) & ~step.is_throttling
    move = Movement(
        (inflow - unfilled) * per_lps,
        error * per_lps + step.is_throttling * mean_draw,
        is_known,
        step.usual_draw,
        spread,
    )
    is_evidence = (is_known & is_known[ACCEPTED]) | explanations.is_own
    is_evidence &= (unknown[ACCEPTED] <= 0.25 * inflow[ACCEPTED]) & (not is_unsure) & ~step.is_throttling
    return Expectation(move, inflow[ACCEPTED] * per_lps, is_evidence)
