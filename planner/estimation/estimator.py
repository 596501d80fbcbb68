"""Takes a belief through the readings step by step, and turns what the evidence shows into diagnoses."""

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.belief import UNKNOWN_LEVEL_ERROR, Belief
from planner.estimation.diagnosis import POSITIONS, PROBE_AILMENTS, SOURCE, Ailment, Diagnosis
from planner.estimation.explanations import ACCEPTED, Explanations
from planner.estimation.filters import DRAW, EMPTY, FULL, GAIN, LEVEL, Movement
from planner.estimation.floats import with_floats
from planner.estimation.movement import Expectation, expectation
from planner.estimation.rivals import GAIN_JUMP, Rivals, Winner
from planner.estimation.steps import STEP_S, Step
from planner.estimation.symptoms import Symptom
from planner.estimation.trends import Creep

_LEVEL_ERROR, _BY_EYE_ERROR = 0.03, 0.04  # of a level that is reckoned, and of one that is read by eye
_FLOAT_SHUTS = 0.92
_CREEPS = 3.0  # the log of the odds
_CREEP_SIGNS = {Ailment.TANK_LEAK: 1, Ailment.PROBE_DRIFT: -1}
_LEARNED_GAIN = 0.06
_LEAST_LPS = 0.001
_MISTAKEN_S = 6 * 3600
_OF_A_BRANCH = (Ailment.WEAK_INFLOW, Ailment.BRANCH_LEAK)


class Estimator:
    def __init__(self, explanations: Explanations, belief: Belief) -> None:
        self._explanations, self._scheme, self.belief = explanations, explanations.scheme, belief.copy()
        self._rivals, self._diagnoses = Rivals(explanations, belief), self.belief.diagnoses
        self.accepted_s: list[tuple[int, int]] = []
        """For each rival that was accepted: when it began, and when that was known."""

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
        belief, rivals = self.belief, self._rivals
        for device in step.reported:  # someone has been to it since
            rivals.forget(device)
            for one in (one for one in self._diagnoses.standing(*POSITIONS) if one.device == device):
                self._diagnoses.end(one, step.start_s)
                rivals.drop()
        step = with_floats(self._explanations, belief, step)
        move, full_inflow, is_evidence = expected = expectation(self._explanations, belief, step)
        rivals.begin(step.start_s, move, self._diagnoses.jammed(), belief.has_passed)
        level = np.where(self._have(Ailment.PROBE_STUCK), np.nan, step.level)
        is_metered = self._weigh(step, expected, level)
        # Near the top, a float valve may be what stops the water.
        is_shut = np.array([(tank, False) in self._diagnoses.jammed() for tank in self._scheme.tank_ids])
        for rows in (self._explanations.shut, self._explanations.throttled):
            rivals.scores[rows][(level > _FLOAT_SHUTS) & ~is_shut] = -np.inf
        if np.isnan(level).any():
            # Each step in which a float valve is fed brings its tank nearer to full, wherever it was.
            errors = np.sqrt(belief.covariance[LEVEL, LEVEL]) - step.is_throttling * self._explanations.mean_draw
            rivals.filters.narrow(np.where(step.is_throttling, errors.clip(_LEVEL_ERROR), UNKNOWN_LEVEL_ERROR))
        self._judge_probes(step)
        self._retract_drifts(step, level)
        if winner := rivals.judge(belief.probes.score, belief.probes.are_awaited(step.start_s)):
            self._accept(winner, step, move, is_metered)
        belief.time_s, belief.meter = step.end_s, rivals.meter.accepted()
        belief.mean, belief.covariance = rivals.filters.accepted()
        # A fault that is coming to light must not make its village seem irregular.
        is_doubted = belief.probes.are_doubted() | (belief.trends.scores[0].max(axis=-1) > _CREEPS)
        is_doubted = is_doubted & belief.trends.are_regular() | self._have()
        belief.note_draws((level > EMPTY) & (level < FULL) & (full_inflow == 0) & ~is_doubted)
        is_open = [all(tank in piece.on for piece in step.pieces) for tank in self._scheme.tank_ids]
        is_passing = is_evidence[ACCEPTED] & (full_inflow > 0) & ~rivals.are_alive[self._explanations.shut]
        belief.has_passed = (belief.has_passed + is_passing) * is_open
        belief.filling.measure(step.end_s, full_inflow, step.usual_draw, belief.mean, belief.covariance)
        self._note_creeps(step, move, np.isfinite(level))
        if _is_steady(step, is_evidence) and not rivals.likely_jams():
            self._note_flows(step, move, is_metered)
        return step

    def _accept(self, winner: Winner, step: Step, move: Movement, is_metered: bool) -> None:
        belief = self.belief
        self.accepted_s.append((winner.since_s, step.end_s))
        belief.filling.lead_steps = 0
        self._restart_trends(np.ones(len(step.level), bool))
        if winner.jam:
            self._toggle(winner.jam, winner.since_s, winner.was_unmoved)
            belief.probes.explain_away(winner.is_own, step.end_s)
        elif winner.throttled is not None and self._was_sound(winner.throttled):
            gains, steps = self._rivals.filters.gains()[ACCEPTED], (step.end_s - winner.since_s) // STEP_S
            flows = move.inflow[ACCEPTED] / self._explanations.per_lps, self._metered(is_metered)
            for symptom in belief.symptoms.of_throttling(winner.throttled, steps, gains, *flows):
                self._note(symptom, step)

    def _was_sound(self, tank: int) -> bool:
        """Whether its branch and all else were known to pass what they should. If not, that may be what changed."""
        is_known = self.belief.covariance[GAIN, GAIN, tank] < _LEARNED_GAIN**2
        return bool(is_known) and not self._are_flows_off()

    def _are_flows_off(self) -> bool:
        return bool(self._diagnoses.standing(*_OF_A_BRANCH, Ailment.MAIN_LEAK, Ailment.WEAK_SUPPLY))

    def _metered(self, is_metered: bool) -> float:
        """The pumps' flow over what reaches the tanks."""
        return float(np.exp(self._rivals.meter.accepted()[0])) if is_metered else np.nan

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
        is_fooled = self._have(*PROBE_AILMENTS) & (full_inflow == 0)
        # A main that may be filling explains a level that fails to rise, but not one that rises.
        shows_more = explanations.is_own & (full_inflow == 0) & (move.inflow_error[ACCEPTED] == 0)
        better = (fit - fit[ACCEPTED]) * ~is_fooled * ~is_by_eye
        # While a valve is meant to pass water, nothing can show that it is stuck open.
        is_moot = (full_inflow > 0) & ~self._have(Ailment.VALVE_OPEN)
        better[explanations.open][is_moot] = better[explanations.open][is_moot].clip(None, 0)
        rivals.add_levels(np.where(is_evidence, better, shows_more * better.clip(0)), self._diagnoses.jammed())

        belief.trends.step(move, explanations.mean_draw, self._known_creeps(), (level, variance, step.when))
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

    def _judge_probes(self, step: Step) -> None:
        probes, tanks, scores = self.belief.probes, self._scheme.tanks, self._rivals.scores
        for one in self._diagnoses.standing(Ailment.PROBE_STUCK):
            index = self._scheme.tank_ids.index(one.device)
            off = abs(step.level[index] - one.size / tanks[index].capacity_m3)
            if off > 0.02 + 4 * np.sqrt(probes.variance(step)[index]):
                self._diagnoses.end(one, step.start_s)
                self._set_level(index, step.level[index], self.belief.mean[GAIN, index])
        for index in np.flatnonzero(probes.seem_stuck() & ~self._have(Ailment.PROBE_STUCK)).tolist():
            others = scores[self._explanations.is_own[:, index]]
            if probes.are_frozen()[index] or probes.score[index] >= others.max():
                self._note_stuck(index)

    def _note_stuck(self, index: int) -> None:
        probes, tank = self.belief.probes, self._scheme.tanks[index]
        since_s, size_m3 = int(probes.still_since_s[index]), float(probes.still_at[index] * tank.capacity_m3)
        self._diagnoses.add(Diagnosis(Ailment.PROBE_STUCK, tank.id, since_s, size_m3))
        self._explain_creeps(tank.id, since_s)
        self._set_level(index, probes.still_at[index] + probes.moved[index], probes.gain[index])
        self._rivals.drop()

    def _retract_drifts(self, step: Step, level: Floats) -> None:
        """A probe that still reads within its tank has not drifted by a whole one. The village draws less."""
        for one in self._diagnoses.standing(Ailment.PROBE_DRIFT):
            tank = self._scheme.tank_ids.index(one.device)
            drifted = one.size * self._explanations.per_lps[tank] * (step.end_s - one.since_s) / STEP_S
            if drifted > 1 > level[tank]:
                self._diagnoses.end(one, one.since_s)
                self.belief.trends.distrust(tank)

    def _set_level(self, tank: int, level: float, gain: float, gain_error: float = 0.05) -> None:
        variances = np.array([_LEVEL_ERROR**2, self.belief.covariance[DRAW, DRAW, tank], gain_error**2])
        self._rivals.filters.set(tank, np.array([level, 0, gain]), variances)
        self.belief.mean, self.belief.covariance = self._rivals.filters.accepted()
        self._restart_trends(np.arange(len(self._scheme.tanks)) == tank)

    def _restart_trends(self, tanks: Bools) -> None:
        mean, covariance = self._rivals.filters.accepted()
        self.belief.trends.restart(tanks, mean[GAIN], covariance[GAIN, GAIN])

    def _toggle(self, jam: tuple[str, bool], since_s: int, was_unmoved: bool = False) -> None:
        """The device has jammed so, or has come free. What was lately laid at its door is explained by that."""
        (device, is_on), is_mended = jam, jam in self._diagnoses.jammed()
        for one in self._diagnoses.standing():
            if one.device == device and (one.ailment in POSITIONS or one.since_s >= since_s - 2 * STEP_S):
                self._diagnoses.end(one, since_s)
        if not is_mended:
            ailment = Ailment.VALVE_OPEN if is_on else Ailment.AIR_LOCK if was_unmoved else Ailment.VALVE_SHUT
            ailment = ailment if device in self._scheme.tank_ids else Ailment.NO_SUPPLY
            self._diagnoses.add(Diagnosis(ailment, device, since_s))

    def _note_flows(self, step: Step, move: Movement, is_metered: bool) -> None:
        belief, inflow_lps = self.belief, move.inflow[ACCEPTED] / self._explanations.per_lps
        if inflow_lps.any() and move.teaches_gain[ACCEPTED].all():
            for one in belief.symptoms.of_flows(belief.mean, belief.covariance, inflow_lps, self._metered(is_metered)):
                if one.is_present or self._diagnoses.every:
                    self._note(one, step)

    def _note_creeps(self, step: Step, move: Movement, is_read: Bools) -> None:
        belief, rivals = self.belief, self._rivals
        extra, error = belief.mean[DRAW], np.sqrt(belief.covariance[DRAW, DRAW])
        plain = belief.symptoms.of_tanks(belief.mean, move, self._explanations.mean_draw, error, is_read)
        for creep in [*plain, *belief.trends.creeps(self._known_creeps(), self._are_flows_off())]:
            tank, rate = creep.tank, creep.rate
            # One that has stopped by now was a village's supply hours.
            goes_on = np.sign(rate) * extra[tank] > abs(rate) / 2 - error[tank] or creep.is_in_filling
            if not rate or (goes_on and not rivals.bear_out(tank, rate < 0) and not rivals.likely_jams()):
                self._note_creep(creep, step, move.inflow[ACCEPTED, tank])

    def _note_creep(self, creep: Creep, step: Step, inflow: float) -> None:
        tank, since_s = creep.tank, step.end_s - creep.steps * STEP_S
        device, belief = self._scheme.tank_ids[tank], self.belief
        standing = [one for one in self._diagnoses.standing(*_CREEP_SIGNS) if one.device == device]
        if creep.rate and standing:
            return
        if creep.rate and belief.probes.are_doubted()[tank]:
            if belief.probes.bears_out(tank, abs(creep.rate) * creep.steps):
                self._note_stuck(tank)
            return
        for one in standing:
            self._diagnoses.end(one, since_s)
        if creep.rate < 0 and (device, False) in self._diagnoses.jammed():
            # It has risen, so its valve is part open.
            self._toggle((device, False), since_s)
            self._set_level(tank, belief.mean[LEVEL, tank], 0.5, GAIN_JUMP)
            self._rivals.drop()
        elif creep.rate > 0 and creep.is_in_filling and inflow:
            shortfall = belief.symptoms.of_shortfall(creep, inflow)
            self._set_level(tank, belief.mean[LEVEL, tank], 1 - shortfall.size, GAIN_JUMP / 2)
            self._note(shortfall, step)
        elif creep.rate:
            ailment = Ailment.TANK_LEAK if creep.rate > 0 else Ailment.PROBE_DRIFT
            size_lps = round(float(abs(creep.rate) / self._explanations.per_lps[tank]), 3)
            self._diagnoses.add(Diagnosis(ailment, device, since_s, size_lps))
        belief.symptoms.forget(tank)
        belief.trends.restart(np.arange(len(self._scheme.tanks)) == tank)

    def _known_creeps(self) -> Floats:
        rates = np.zeros(len(self._scheme.tanks))
        for one in self._diagnoses.standing(*_CREEP_SIGNS):
            rates[self._scheme.tank_ids.index(one.device)] = _CREEP_SIGNS[one.ailment] * max(one.size, _LEAST_LPS)
        return rates * self._explanations.per_lps

    def _note(self, symptom: Symptom, step: Step) -> None:
        ailment, tank, is_present, steps, size = symptom
        pumps, since_s = [pump for pump in self._scheme.pump_ids if pump in step.steady.on], step.end_s - steps * STEP_S
        device = next(iter(pumps), SOURCE) if tank is None else self._scheme.tank_ids[tank]
        alike = _OF_A_BRANCH if ailment in _OF_A_BRANCH else (ailment,)
        if standing := [one for one in self._diagnoses.standing(*alike) if one.device == device]:
            if not is_present:
                self._diagnoses.end(standing[0], since_s)
        elif is_present and not (ailment == Ailment.MAIN_LEAK and self._diagnoses.jammed()):  # it may be part open
            for one in self._diagnoses.standing(Ailment.MAIN_LEAK) if ailment == Ailment.BRANCH_LEAK else ():
                self._diagnoses.end(one, one.since_s)
            self._diagnoses.add(Diagnosis(ailment, device, since_s, round(float(size), 3)))
            self._explain_creeps(device, since_s)

    def _explain_creeps(self, device: str, since_s: int) -> None:
        """What was lately taken for a creep in this tank, or in any if the device is the main, was its inflow."""
        tanks = self._scheme.tank_ids
        for one in self._diagnoses.standing(*_CREEP_SIGNS):
            if (device == one.device or device not in tanks) and one.since_s > since_s - _MISTAKEN_S:
                self._diagnoses.end(one, one.since_s)
        self._restart_trends(np.ones(len(tanks), bool))

    def _have(self, *ailments: Ailment) -> Bools:
        devices = {one.device for one in self._diagnoses.standing(*ailments)}
        return np.array([tank in devices for tank in self._scheme.tank_ids])


def _is_steady(step: Step, is_evidence: Bools) -> bool:
    return step.is_steady and bool(is_evidence.any())
