"""What the water did over a stretch of time, in hindsight: what learning, forecasts, plans and reports all read."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from planner.arrays import Bools, Floats
from planner.estimation.belief import Belief
from planner.estimation.diagnosis import POSITIONS, PROBE_AILMENTS, Ailment, Diagnosis
from planner.estimation.estimator import Estimator
from planner.estimation.explanations import Explanations, really_on
from planner.estimation.filling import Filling
from planner.estimation.filters import EMPTY, GAIN, LEVEL
from planner.estimation.steps import STEP_S, Piece, Step, steps_of
from planner.flows.base import Flows
from planner.flows.readings import Interval, Telemetry, joined
from planner.scheme.model import Scheme

GUESSED = 0.5
"""The error of an inflow that is little more than a guess."""
_ONSET_S = 1800  # a fault may have begun, or ended, this long before it showed
_MAKING_UP_S = 8 * 3600
_SHORTEST_FILL_S = 120.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """Arrays have a column for each of the scheme's tanks."""

    edges_s: Floats
    """At most five minutes apart, and at every switching."""
    inflow_lps: Floats
    """By stretch between the edges. NaN where the tank's valve or a pump was not heard from."""
    inflow_error: Floats
    """Its standard error, as a share of it."""
    volume_m3: Floats
    volume_error_m3: Floats
    """By edge, with its standard error. With no sound probe it is reckoned from the inflow and the usual draw."""
    is_level_read: Bools
    """By stretch: whether a sound probe was read in its five minutes."""
    intervals: list[Interval]
    """The states that the water really met: unknown while the main fills, or while a fault is in doubt."""
    telemetry: Telemetry
    """Without the levels from probes that were at fault."""
    diagnoses: tuple[Diagnosis, ...]
    gains: Floats
    gain_errors: Floats
    """The true inflow over that of the flows, at the end."""
    fill_s: float
    fill_error_s: float
    past_gains: Floats
    past_gain_errors: Floats
    """By stretch. They are part of `inflow_lps` and its error."""

    def ordinary_telemetry(self, scheme: Scheme) -> Telemetry:
        """Without the levels of a tank that leaks, or whose village is making up for a dry spell. Its draw then is
        nothing like its pattern, and would be learned as a fault of its inflow.
        """
        leaks = (one for one in self.diagnoses if one.ailment == Ailment.TANK_LEAK)
        spans = [(one.device, one.since_s - _ONSET_S, one.until_s or np.inf) for one in leaks]
        for tank, volumes_m3, is_read in zip(scheme.tanks, self.volume_m3.T, self.is_level_read.T, strict=True):
            is_dry = (volumes_m3[1:] < EMPTY * tank.capacity_m3 / 2) & is_read
            if np.diff(self.edges_s) @ is_dry > _ONSET_S:
                dry_s = self.edges_s[1:][is_dry]
                spans.append((tank.id, dry_s[0], dry_s[-1] + _MAKING_UP_S))
        return self.telemetry.without_probes(spans)

    @property
    def sure_fill_s(self) -> float:
        """The main's filling time, or 0 unless it is clearly more."""
        return sure_fill_s(self.fill_s, self.fill_error_s)


def sure_fill_s(fill_s: float, error_s: float) -> float:
    return fill_s if fill_s > max(2 * error_s, _SHORTEST_FILL_S) else 0.0


def estimate(
    scheme: Scheme,
    flows: Flows,
    telemetry: Telemetry,
    start_s: int,
    end_s: int,
    known: Iterable[Diagnosis] = (),
    fill: tuple[float, float] | None = None,
) -> Estimate:
    """For a scheme with tanks, in whole steps of five minutes from `start_s`, of which there must be one.

    Of the `known` diagnoses, those that held at the start are taken up. The rest are found afresh, as late readings may
    have come. `fill` is the main's filling time and its error, as far as they have been learned.
    """
    explanations = Explanations(scheme, flows)
    standing = tuple(replace(one, until_s=None) for one in known if one.holds(start_s))
    estimator = Estimator(explanations, Belief.fresh(scheme, start_s, standing, fill))
    read, steps, means, variances = list(steps_of(scheme, telemetry, start_s, end_s)), [], [], []
    for step in read:
        steps.append(estimator.advance(step))
        means.append(estimator.belief.mean)
        variances.append(estimator.belief.covariance[[LEVEL, GAIN], [LEVEL, GAIN]])
    belief, levels = estimator.belief, np.array(means)[:, LEVEL]
    level_errors, gain_errors = np.sqrt(variances).swapaxes(0, 1)
    gains, gain_errors = _in_hindsight(np.array(means)[:, GAIN], gain_errors)
    learned = Filling.fresh(0, sure_fill_s(belief.filling.fill_s, belief.filling.error_s), belief.filling.error_s)
    pieces, is_filling, is_unsettled = _cut_at_fills(scheme, steps, learned)
    edges_s = np.array([*(piece.start_s for piece in pieces), pieces[-1].end_s])
    step_of = ((edges_s[:-1] - start_s) // STEP_S).astype(int)
    inflow_lps, errors, intervals = _inflows(explanations, pieces, is_filling, belief.diagnoses.every)

    is_doubted = np.zeros(inflow_lps.shape, bool)
    doubts = [(tank, since_s - _ONSET_S, np.inf) for tank, since_s in estimator.suspects().items()]
    for one in (one for one in belief.diagnoses.every if one.ailment in POSITIONS):
        doubts += [(one.device, time_s - _ONSET_S, time_s + STEP_S) for time_s in (one.since_s, one.until_s) if time_s]
    for device, from_s, to_s in doubts:
        is_its = [device == tank or device not in scheme.tank_ids for tank in scheme.tank_ids]
        is_doubted |= np.outer((edges_s[:-1] >= from_s) & (edges_s[:-1] < to_s), is_its)
    # A tank that stays empty may be getting nothing, and one that is full may be spilling: neither shows its inflow.
    is_low = levels < EMPTY
    is_denied = (is_low & np.roll(is_low, -3, axis=0) & np.isfinite([step.level for step in steps]))[step_of]
    is_denied &= inflow_lps > 3 * explanations.mean_draw / explanations.per_lps
    # A float valve that throttles passes what the village draws, and what the level shows.
    is_throttling = np.array([step.is_throttling for step in steps])[step_of]
    passed = np.diff(levels, axis=0, prepend=levels[:1]) + [step.usual_draw for step in steps]
    inflow_lps = np.where(
        is_throttling, (passed.clip(1e-9) / explanations.per_lps)[step_of], inflow_lps * gains[step_of]
    )
    is_guessed = is_doubted | is_denied | is_throttling
    errors = np.maximum(np.hypot(errors, gain_errors[step_of] / gains[step_of]), GUESSED * is_guessed)

    blind = [one for one in belief.diagnoses.every if one.ailment in PROBE_AILMENTS]
    spans = [(one.device, one.since_s, one.until_s or np.inf) for one in blind]
    is_read = np.isfinite([step.level for step in read])[step_of]
    for tank, from_s, to_s in spans:
        is_read[(edges_s[:-1] >= from_s) & (edges_s[:-1] < to_s), scheme.tank_ids.index(tank)] = False
    ends_s, first = np.array([step.end_s for step in steps]), np.where(is_read[0], read[0].level, levels[0])
    volumes = [np.interp(edges_s, [start_s, *ends_s], its) for its in np.vstack([first, levels]).T]
    is_unknown = is_unsettled | (is_doubted | is_throttling).any(axis=1)
    return Estimate(
        edges_s,
        inflow_lps,
        errors,
        np.column_stack(volumes).clip(0) * explanations.capacity_m3,
        level_errors[[*step_of, -1]] * explanations.capacity_m3,
        is_read,
        joined(one._replace(on=None) if is_so else one for one, is_so in zip(intervals, is_unknown, strict=True)),
        telemetry.without_probes(spans),
        belief.diagnoses.every,
        gains[-1],
        gain_errors[-1],
        belief.filling.fill_s,
        belief.filling.error_s,
        gains[step_of],
        gain_errors[step_of],
    )


def _in_hindsight(gains: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """By [step, tank]. A gain hardly moves between its jumps, so the last estimate before each is the best."""
    gains, errors, own, own_errors = gains.copy(), errors.copy(), gains, errors
    for step in range(len(gains) - 2, -1, -1):
        has_jumped = own_errors[step + 1] > 1.3 * own_errors[step]
        gains[step] = np.where(has_jumped, own[step], gains[step + 1])
        errors[step] = np.where(has_jumped, own_errors[step], errors[step + 1])
    # A jump is seen some steps after it came.
    later = np.vstack([gains[6:], np.tile(gains[-1], (min(len(gains), 6), 1))])
    return gains, np.maximum(errors, np.abs(later - gains))


def _cut_at_fills(scheme: Scheme, steps: Sequence[Step], filling: Filling) -> tuple[list[Piece], Bools, Bools]:
    """The pieces, whether the main fills in each, and whether it may."""
    pieces, flags = [], []
    for whole in (piece for step in steps for piece in step.pieces):
        is_pumping = not whole.on.isdisjoint(scheme.pump_ids)
        filling.note_pumps(whole.start_s, is_pumping)
        cuts_s = sorted({whole.start_s, min(max(filling.full_s, whole.start_s), whole.end_s), whole.end_s})
        for from_s, to_s in pairwise(cuts_s):
            pieces.append(whole._replace(start_s=from_s, end_s=to_s))
            may_fill = filling.fill_s > 0 and from_s < filling.surely_full_s
            flags.append((is_pumping and from_s < filling.full_s, is_pumping and may_fill))
    is_filling, may_be_filling = np.array(flags).T
    return pieces, is_filling, may_be_filling


def _inflows(
    explanations: Explanations, pieces: Sequence[Piece], is_filling: Bools, diagnoses: Sequence[Diagnosis]
) -> tuple[Floats, Floats, list[Interval]]:
    """By piece: the inflows that the flows give, their errors, and the state that the water met."""
    scheme, jams = explanations.scheme, [one for one in diagnoses if one.ailment in POSITIONS]
    inflow_lps, errors = np.zeros((2, len(pieces), len(scheme.tanks)))
    intervals = []
    for index, (start_s, end_s, on, unknown) in enumerate(pieces):
        jammed = frozenset((one.device, POSITIONS[one.ailment]) for one in jams if one.holds(start_s))
        on = on.difference(scheme.pump_ids) if is_filling[index] else on
        inflow_lps[index], is_guess = explanations.inflow(on, jammed)
        errors[index] = GUESSED * is_guess
        if unknown:
            other_lps, own_lps = explanations.inflow(on | unknown, jammed)[0], inflow_lps[index]
            errors[index] += np.divide(abs(other_lps - own_lps), own_lps, out=np.zeros_like(own_lps), where=own_lps > 0)
            own_lps[(own_lps == 0) & (other_lps != 0)] = np.nan
        intervals.append(Interval(start_s, end_s, None if unknown else really_on(on, dict(jammed))))
    return inflow_lps, errors, intervals
