"""Takes a belief through the readings step by step, weighing the evidence in each."""

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.belief import RECKONED_LEVEL_ERROR, UNKNOWN_LEVEL_ERROR, Belief
from planner.estimation.diagnoser import Diagnoser
from planner.estimation.diagnosis import PROBE_AILMENTS, Ailment
from planner.estimation.explanations import ACCEPTED, Explanations
from planner.estimation.filters import EMPTY, FULL, GAIN, LEVEL
from planner.estimation.floats import with_floats
from planner.estimation.movement import Expectation, expectation
from planner.estimation.rivals import Rivals
from planner.estimation.steps import STEP_S, Step

_BY_EYE_ERROR = 0.04
_FLOAT_SHUTS = 0.92
_CREEPS = 3.0  # the log of the odds


class Estimator:
    def __init__(self, explanations: Explanations, belief: Belief) -> None:
        self._explanations, self._scheme, self.belief = explanations, explanations.scheme, belief.copy()
        self._rivals, self._diagnoses = Rivals(explanations, belief), self.belief.diagnoses
        self._diagnoser = Diagnoser(explanations, self.belief, self._rivals)
        self.decided_s = belief.time_s
        """The end of the last step in which a rival was accepted, or a diagnosis began or ended."""

    def suspects(self) -> dict[str, int]:
        """The valves that more likely than not have jammed, though it is not yet sure, and since when."""
        jammed, likely = self._diagnoses.jammed(), self._rivals.likely_jams().items()
        return {jam[0]: since_s for jam, since_s in likely if jam[0] in self._scheme.tank_ids and jam not in jammed}

    def undecided_since_s(self) -> int:
        """When the oldest rival that is still alive, or has yet to meet a reading, began."""
        probes, time_s = self.belief.probes, self.belief.time_s
        awaited_s = probes.read_s[probes.are_awaited(time_s - STEP_S)] + STEP_S
        return self._rivals.undecided_since_s(int(awaited_s.min(initial=time_s)))

    def advance(self, step: Step) -> Step:
        """Gives the step as it was understood, with the float valves in it."""
        belief, rivals, before = self.belief, self._rivals, self._diagnoses.every
        self._diagnoser.note_reports(step)
        step = with_floats(self._explanations, belief, step)
        move, full_inflow, is_evidence = expected = expectation(self._explanations, belief, step)
        rivals.begin(step.start_s, move, self._diagnoses.jammed(), belief.has_passed)
        level = np.where(self._diagnoser.have(Ailment.PROBE_STUCK), np.nan, step.level)
        is_metered = self._weigh(step, expected, level)
        # Near the top, a float valve may be what stops the water.
        is_shut = np.array([(tank, False) in self._diagnoses.jammed() for tank in self._scheme.tank_ids])
        for rows in (self._explanations.shut, self._explanations.throttled):
            rivals.scores[rows][(level > _FLOAT_SHUTS) & ~is_shut] = -np.inf
        if np.isnan(level).any():
            # Each step in which a float valve is fed brings its tank nearer to full, wherever it was.
            errors = np.sqrt(belief.covariance[LEVEL, LEVEL]) - step.is_throttling * self._explanations.mean_draw
            rivals.filters.narrow(np.where(step.is_throttling, errors.clip(RECKONED_LEVEL_ERROR), UNKNOWN_LEVEL_ERROR))
        self._diagnoser.judge_probes(step)
        probe_scores = np.where(self._diagnoser.have(Ailment.PROBE_STUCK), -np.inf, belief.probes.score)
        if winner := rivals.judge(probe_scores, belief.probes.are_still(), belief.probes.are_awaited(step.start_s)):
            self._diagnoser.accept(winner, step, move, is_metered)
        belief.time_s, belief.meter = step.end_s, rivals.meter.accepted()
        belief.mean, belief.covariance = rivals.filters.accepted()
        # A fault that is coming to light must not make its village seem irregular.
        is_doubted = belief.probes.are_doubted() | (belief.trends.scores[0].max(axis=-1) > _CREEPS)
        is_doubted = is_doubted & belief.trends.are_regular() | self._diagnoser.have()
        belief.note_draws((level > EMPTY) & (level < FULL) & (full_inflow == 0) & ~is_doubted)
        is_open = [all(tank in piece.on for piece in step.pieces) for tank in self._scheme.tank_ids]
        is_passing = is_evidence[ACCEPTED] & (full_inflow > 0) & ~rivals.are_alive[self._explanations.shut]
        belief.has_passed = (belief.has_passed + is_passing) * is_open
        belief.filling.measure(step.end_s, full_inflow, step.usual_draw, belief.mean, belief.covariance)
        self._diagnoser.note_creeps(step, move, np.isfinite(level), is_metered)
        if _is_steady(step, is_evidence) and not rivals.likely_jams():
            self._diagnoser.note_flows(step, move, is_metered)
        if winner or self._diagnoses.every != before:
            self.decided_s = step.end_s
        return step

    def _weigh(self, step: Step, expected: Expectation, level: Floats) -> bool:
        """Adds the step's evidence to the rivals' and the probes' scores. Gives whether the pumps' meters had any."""
        (move, full_inflow, is_evidence), belief, rivals = expected, self.belief, self._rivals
        explanations, piece = self._explanations, step.steady
        variance, gains = belief.probes.variance(step), rivals.filters.gains()
        inlet = step.inlet_lps * explanations.per_lps if _is_steady(step, is_evidence) else np.full_like(level, np.nan)
        is_by_eye = np.isnan(level) & np.isfinite(step.by_eye)
        seen = np.where(is_by_eye, step.by_eye, level), np.where(is_by_eye, _BY_EYE_ERROR**2, variance)
        fit = rivals.filters.step(move, *seen, np.where(is_by_eye, 0.5, step.when), inlet)
        # A drifting probe still shows the step at a switching, but it looks like an open valve at all other times.
        is_fooled = self._diagnoser.have(*PROBE_AILMENTS) & (full_inflow == 0)
        # A main that may be filling explains a level that fails to rise, but not one that rises.
        shows_more = explanations.is_own & (full_inflow == 0) & (move.inflow_error[ACCEPTED] == 0)
        better = (fit - fit[ACCEPTED]) * ~is_fooled * ~is_by_eye
        # While a valve is meant to pass water, nothing can show that it is stuck open.
        is_moot = (full_inflow > 0) & ~self._diagnoser.have(Ailment.VALVE_OPEN)
        better[explanations.open][is_moot] = better[explanations.open][is_moot].clip(None, 0)
        rivals.add_levels(np.where(is_evidence, better, shows_more * better.clip(0)), self._diagnoses.jammed())

        belief.trends.step(
            move, explanations.mean_draw, self._diagnoser.known_creeps(), step.usual_doubt, (level, variance, step.when)
        )
        is_regular = belief.trends.are_regular()
        belief.probes.observe(step, variance, move.inflow[ACCEPTED], gains[ACCEPTED], fit[ACCEPTED], is_regular)
        if not is_evidence.any():
            belief.probes.explain_away(full_inflow > 0, step.end_s)
        if not explanations.is_metered_whole or piece.on.isdisjoint(self._scheme.pump_ids):
            return False
        predicted, scores = explanations.predict(piece.on, self._diagnoses.jammed()), None
        if is_evidence.any() and np.isfinite(step.pumped_lps) and not piece.unknown and not step.is_throttling.any():
            scores = rivals.meter.score(step.pumped_lps, predicted, gains, belief.covariance[GAIN, GAIN])
        if scores is not None:
            # With a leak on a branch the meter may read anything, so it cannot speak against one.
            scores[explanations.throttled] = scores[explanations.throttled].clip(0)
            rivals.scores += scores
        rivals.meter.follow(predicted.inflow_lps, gains, rivals.filters.gains())
        return scores is not None


def _is_steady(step: Step, is_evidence: Bools) -> bool:
    return step.is_steady and bool(is_evidence.any())
