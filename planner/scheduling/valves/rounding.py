"""Switching times in whole seconds. In a very small tank half a second shows, and such errors must not add up."""

from dataclasses import replace

import numpy as np

from planner.arrays import Floats
from planner.scheduling.valves.evaluation import TOLERANCE, Evaluation, evaluate
from planner.scheduling.valves.rules import Spacing

_MAX_SLOTS_TO_NUDGE = 20


def in_whole_seconds(evaluation: Evaluation) -> Evaluation:
    problem, schedule = evaluation.problem, evaluation.schedule
    spacing = problem.rules.spacing(schedule.rows, schedule.times_h)
    if spacing is None:
        times_s = np.round(schedule.times_h * 3600)
    else:
        times_s = _nudged(evaluation, spacing, _rounded_in_turn(evaluation, spacing))
    return evaluate(problem, schedule.reordered(schedule.rows, np.diff(times_s) / 3600))


def _rounded_in_turn(evaluation: Evaluation, spacing: Spacing) -> Floats:
    """Each time goes up or down, whichever leaves the levels nearer after the errors so far."""
    exact_s = evaluation.schedule.times_h * 3600
    times_s, error = np.floor(exact_s + 0.501), np.zeros(evaluation.fill.shape[1])
    for at in range(1, len(exact_s) - 1):
        per_s = (evaluation.fill[at - 1] - evaluation.fill[at]) / 3600
        trials = [
            np.append(times_s[:at], np.append(whole_s, times_s[at + 1 :]))
            for whole_s in (np.floor(exact_s[at] + 0.01), np.ceil(exact_s[at] - 0.01))
        ]
        misses = {
            trial[at]: np.abs(error + per_s * (trial[at] - exact_s[at])).max()
            for trial in trials
            if _is_allowed(trial, spacing)
        }
        times_s[at] = min(misses, key=misses.__getitem__, default=times_s[at])
        error += per_s * (times_s[at] - exact_s[at])
    return times_s


def _nudged(evaluation: Evaluation, spacing: Spacing, times_s: Floats) -> Floats:
    """Runs of times move by a second while that brings the day's end nearer."""
    if len(times_s) > _MAX_SLOTS_TO_NUDGE:
        return times_s

    def miss(times_s: Floats) -> float:
        rounded = evaluate(evaluation.problem, replace(evaluation.schedule, times_h=times_s / 3600))
        return float(((rounded.level[-1] - evaluation.level[-1]) ** 2).sum())

    places = np.arange(len(times_s))
    nudges = [step * ((places >= a) & (places < b)) for b in places for a in range(1, b) for step in (-1, 1)]
    while (missed := miss(times_s)) > (2 * TOLERANCE) ** 2:
        allowed = [times_s + nudge for nudge in nudges if _is_allowed(times_s + nudge, spacing)]
        if miss(better := min(allowed, key=miss, default=times_s)) >= missed:
            break
        times_s = better
    return times_s


def _is_allowed(times_s: Floats, spacing: Spacing) -> bool:
    is_spaced = times_s[spacing.later] - times_s[spacing.earlier] > spacing.min_h * 3600 - 0.5
    is_in_zone = (times_s > spacing.earliest_h * 3600 - 0.501) & (times_s < spacing.latest_h * 3600 + 0.501)
    return bool(is_spaced.all() and is_in_zone.all())
