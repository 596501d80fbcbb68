"""Turns what the rivals, the probes, the trends and the symptoms show into diagnoses, and ends those that are over."""

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.belief import RECKONED_LEVEL_ERROR, Belief
from planner.estimation.diagnosis import POSITIONS, SOURCE, Ailment, Diagnosis
from planner.estimation.explanations import ACCEPTED, Explanations
from planner.estimation.filters import DRAW, GAIN, LEVEL, Movement
from planner.estimation.rivals import GAIN_JUMP, Rivals, Winner
from planner.estimation.steps import STEP_S, Step
from planner.estimation.symptoms import WEAK_INFLOW, Symptom
from planner.estimation.trends import Creep
from planner.scheme.model import Control

_CREEP_SIGNS = {Ailment.TANK_LEAK: 1, Ailment.PROBE_DRIFT: -1}
_OF_A_BRANCH = (Ailment.WEAK_INFLOW, Ailment.BRANCH_LEAK)
_LEARNED_GAIN = 0.07  # its error
_METER_AGREES = 0.15
_LEAST_LPS = 0.001
_NEVER_OPENED = 0.6  # of its flow: a hand valve that loses more was likelier not turned than blocked
_MISTAKEN_S = 6 * 3600  # for how long a fault of the inflow may have passed for a creep


class Diagnoser:
    def __init__(self, explanations: Explanations, belief: Belief, rivals: Rivals) -> None:
        self._explanations, self._scheme, self._belief = explanations, explanations.scheme, belief
        self._rivals, self._diagnoses = rivals, belief.diagnoses

    def note_reports(self, step: Step) -> None:
        """Someone has been to these devices, so what was held against their positions is over."""
        for device in step.reported:
            self._rivals.forget(device)
            for one in (one for one in self._diagnoses.standing(*POSITIONS) if one.device == device):
                self._diagnoses.end(one, step.start_s)
                self._rivals.drop()

    def judge_probes(self, step: Step) -> None:
        probes, tanks, scores = self._belief.probes, self._scheme.tanks, self._rivals.scores
        for one in self._diagnoses.standing(Ailment.PROBE_STUCK):
            index = self._scheme.tank_ids.index(one.device)
            off = abs(step.level[index] - one.size / tanks[index].capacity_m3)
            if off > 0.02 + 4 * np.sqrt(probes.variance(step)[index]):
                self._diagnoses.end(one, step.start_s)
                self._set_level(index, step.level[index], self._belief.mean[GAIN, index])
        for index in np.flatnonzero(probes.seem_stuck() & ~self.have(Ailment.PROBE_STUCK)).tolist():
            others = scores[self._explanations.is_own[:, index]]
            if probes.are_frozen()[index] or probes.score[index] >= others.max():
                self._note_stuck(index)
        self._retract_drifts(step.end_s, np.where(self.have(Ailment.PROBE_STUCK), np.nan, step.level))

    def accept(self, winner: Winner, step: Step, move: Movement, is_metered: bool) -> None:
        belief, steps = self._belief, (step.end_s - winner.since_s) // STEP_S
        belief.filling.lead_steps = 0
        self._restart_trends(np.ones(len(step.level), bool))
        if winner.jam:
            self._toggle(winner.jam, winner.since_s, winner.was_unmoved)
            belief.probes.explain_away(winner.is_own, step.end_s)
        elif winner.throttled is not None and self._was_sound(winner.throttled):
            gains = self._rivals.filters.gains()[ACCEPTED]
            flows = move.inflow[ACCEPTED] / self._explanations.per_lps, self._metered(is_metered)
            if gains[winner.throttled] < WEAK_INFLOW:
                self._note(belief.symptoms.of_change(winner.throttled, steps, gains, *flows), step)

    def note_creeps(self, step: Step, move: Movement, is_read: Bools, is_metered: bool) -> None:
        belief, rivals = self._belief, self._rivals
        extra, error = belief.mean[DRAW], np.sqrt(belief.covariance[DRAW, DRAW])
        plain = belief.symptoms.of_tanks(belief.mean, move, self._explanations.mean_draw, is_read)
        for creep in [*plain, *belief.trends.creeps(self.known_creeps(), self._are_flows_off())]:
            tank, rate = creep.tank, creep.rate
            # One that has stopped by now was a village's supply hours.
            goes_on = np.sign(rate) * extra[tank] > abs(rate) / 2 - error[tank] or creep.is_in_filling
            if not rate or (goes_on and not rivals.bear_out(tank, rate < 0) and not rivals.likely_jams()):
                self._note_creep(creep, step, move.inflow[ACCEPTED], is_metered)

    def note_flows(self, step: Step, move: Movement, is_metered: bool) -> None:
        belief, inflow_lps = self._belief, move.inflow[ACCEPTED] / self._explanations.per_lps
        if inflow_lps.any() and move.teaches_gain[ACCEPTED].all():
            for one in belief.symptoms.of_flows(belief.mean, belief.covariance, inflow_lps, self._metered(is_metered)):
                if one.is_present or self._diagnoses.every:
                    self._note(one, step)

    def known_creeps(self) -> Floats:
        rates = np.zeros(len(self._scheme.tanks))
        for one in self._diagnoses.standing(*_CREEP_SIGNS):
            rates[self._scheme.tank_ids.index(one.device)] = _CREEP_SIGNS[one.ailment] * max(one.size, _LEAST_LPS)
        rates *= self._explanations.per_lps
        return rates

    def have(self, *ailments: Ailment) -> Bools:
        devices = {one.device for one in self._diagnoses.standing(*ailments)}
        return np.array([tank in devices for tank in self._scheme.tank_ids])

    def _note_stuck(self, index: int) -> None:
        probes, tank = self._belief.probes, self._scheme.tanks[index]
        since_s, size_m3 = int(probes.still_since_s[index]), float(probes.still_at[index] * tank.capacity_m3)
        self._diagnoses.add(Diagnosis(Ailment.PROBE_STUCK, tank.id, since_s, size_m3))
        for one in self._diagnoses.standing(*_OF_A_BRANCH):
            if one.device == tank.id and one.since_s >= since_s:
                self._diagnoses.end(one, one.since_s)
        self._belief.symptoms.weak[index] = 0
        self._explain_creeps(tank.id, since_s)
        self._set_level(index, probes.still_at[index] + probes.moved[index], probes.gain[index])
        self._rivals.drop()

    def _retract_drifts(self, time_s: int, level: Floats) -> None:
        """A probe that still reads within its tank has not drifted by a whole one. The village draws less."""
        for one in self._diagnoses.standing(Ailment.PROBE_DRIFT):
            tank = self._scheme.tank_ids.index(one.device)
            drifted = one.size * self._explanations.per_lps[tank] * (time_s - one.since_s) / STEP_S
            if drifted > 1 > level[tank]:
                self._diagnoses.end(one, one.since_s)
                self._belief.trends.distrust(tank)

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

    def _was_sound(self, tank: int) -> bool:
        """Whether its branch and all else were known to pass what they should. If not, that may be what changed."""
        is_known = self._belief.covariance[GAIN, GAIN, tank] < _LEARNED_GAIN**2
        return bool(is_known and abs(self._belief.meter[0]) < _METER_AGREES) and not self._are_flows_off()

    def _are_flows_off(self) -> bool:
        return bool(self._diagnoses.standing(*_OF_A_BRANCH, Ailment.MAIN_LEAK, Ailment.WEAK_SUPPLY))

    def _metered(self, is_metered: bool) -> float:
        """The pumps' flow over what reaches the tanks."""
        return float(np.exp(self._rivals.meter.accepted()[0])) if is_metered else np.nan

    def _note_creep(self, creep: Creep, step: Step, inflow: Floats, is_metered: bool) -> None:
        tank, since_s = creep.tank, step.end_s - creep.steps * STEP_S
        device, belief = self._scheme.tank_ids[tank], self._belief
        standing = [one for one in self._diagnoses.standing(*_CREEP_SIGNS) if one.device == device]
        if creep.rate and standing:
            return
        if creep.rate and belief.probes.has_stood(tank, creep.steps):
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
        elif creep.rate > 0 and creep.is_in_filling and inflow[tank]:
            flows, size = (
                (inflow / self._explanations.per_lps, self._metered(is_metered)),
                min(creep.rate / inflow[tank], 1),
            )
            shortfall = belief.symptoms.of_change(tank, creep.steps, belief.mean[GAIN], *flows)._replace(size=size)
            self._set_level(tank, belief.mean[LEVEL, tank], 1 - size, GAIN_JUMP / 2)
            self._note(shortfall, step)
        # Where no node works the valve, a slow rise is likelier an inflow that is not known than a drift.
        elif creep.rate > 0 or (creep.rate and self._scheme.tanks[tank].control == Control.NODE):
            ailment = Ailment.TANK_LEAK if creep.rate > 0 else Ailment.PROBE_DRIFT
            size_lps = round(float(abs(creep.rate) / self._explanations.per_lps[tank]), 3)
            self._diagnoses.add(Diagnosis(ailment, device, since_s, size_lps))
        belief.symptoms.forget(tank)
        belief.trends.restart(np.arange(len(self._scheme.tanks)) == tank)

    def _explain_creeps(self, device: str, since_s: int) -> None:
        """What was lately taken for a creep in this tank, or in any if the device is the main, was its inflow."""
        tanks = self._scheme.tank_ids
        for one in self._diagnoses.standing(*_CREEP_SIGNS):
            if (device == one.device or device not in tanks) and one.since_s > since_s - _MISTAKEN_S:
                self._diagnoses.end(one, one.since_s)
        self._restart_trends(np.ones(len(tanks), bool))

    def _note(self, symptom: Symptom, step: Step) -> None:
        ailment, tank, is_present, steps, size = symptom
        pumps, since_s = [pump for pump in self._scheme.pump_ids if pump in step.steady.on], step.end_s - steps * STEP_S
        device = next(iter(pumps), SOURCE) if tank is None else self._scheme.tank_ids[tank]
        alike = _OF_A_BRANCH if ailment in _OF_A_BRANCH else (ailment,)
        standing = [one for one in self._diagnoses.standing(*alike) if one.device == device]
        is_by_hand = device in self._scheme.worked_by(Control.HAND) and (device, False) not in self._diagnoses.jammed()
        if is_by_hand and tank is not None and ailment in _OF_A_BRANCH and is_present and size > _NEVER_OPENED:
            for one in standing:
                self._diagnoses.end(one, one.since_s)
            self._toggle((device, False), since_s)
            self._set_level(tank, self._belief.mean[LEVEL, tank], 1)
            self._belief.symptoms.weak[tank] = 0
            self._rivals.drop()
        elif standing:
            if not is_present:
                self._diagnoses.end(standing[0], since_s)
        elif is_present and not (ailment == Ailment.MAIN_LEAK and self._diagnoses.jammed()):  # it may be part open
            for one in self._diagnoses.standing(Ailment.MAIN_LEAK) if ailment == Ailment.BRANCH_LEAK else ():
                self._diagnoses.end(one, one.since_s)
            self._diagnoses.add(Diagnosis(ailment, device, since_s, round(float(size), 3)))
            self._explain_creeps(device, since_s)

    def _set_level(self, tank: int, level: float, gain: float, gain_error: float = 0.05) -> None:
        variances = np.array([RECKONED_LEVEL_ERROR**2, self._belief.covariance[DRAW, DRAW, tank], gain_error**2])
        # The meter's bias is against the inflows with their gains.
        self._rivals.meter.loosen(np.abs(gain - self._rivals.filters.gains()[:, tank]))
        self._rivals.filters.set(tank, np.array([level, 0, gain]), variances)
        self._belief.mean, self._belief.covariance = self._rivals.filters.accepted()
        self._restart_trends(np.arange(len(self._scheme.tanks)) == tank)

    def _restart_trends(self, tanks: Bools) -> None:
        mean, covariance = self._rivals.filters.accepted()
        self._belief.trends.restart(tanks, mean[GAIN], covariance[GAIN, GAIN])
