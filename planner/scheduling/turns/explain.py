"""Says what keeps a plan from doing all that was asked, where that may be the staff, the radio or the floats."""

from collections.abc import Iterator

import numpy as np

from planner.scheduling import phrases
from planner.scheduling.plan import Plan, count_operations
from planner.scheduling.turns.rules import TurnRules
from planner.scheduling.valves import explain
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.evaluation import Evaluation
from planner.scheme.model import Control, Scheme
from userfiles.phrase import Phrase

_NOTICEABLE_SHARE = 0.001
_BUSY = 0.75  # of the turns that the staff's hours hold


def limits(
    scheme: Scheme,
    plan: Plan,
    rules: TurnRules,
    evaluation: Evaluation,
    relaxed: Relaxed | None,
    out_of_service: frozenset[str],
) -> Iterator[Phrase]:
    """The valve scheduler's reasons. Where it would blame the switching or the search, the turns are named instead."""
    search = explain.Search(evaluation, relaxed, plan.is_cut_short) if relaxed else None
    untrue = {phrases.SIMPLE_PLAN.code}
    if not plan.violations:  # the valve scheduler's own tolerance is finer than the check's
        untrue |= {phrases.NEAREST_PLAN.code, phrases.TIME_RAN_OUT.code if plan.served_fraction == 1 else ""}
    by_turns = list(_turns(scheme, plan, rules, _lost_share(scheme, plan, evaluation, relaxed))) if relaxed else []
    if by_turns:
        untrue |= {phrases.SWITCHING_COSTS_WATER.code, phrases.SEARCH_FELL_SHORT.code}
    reasons = explain.limits(scheme, plan, evaluation, search, out_of_service)
    yield from (reason for reason in reasons if reason.code not in untrue)
    yield from by_turns
    floats = [tank.id for tank in scheme.tanks if tank.control == Control.FLOAT]
    if rules.is_hand.any() and not len(rules.turn_times_s):
        yield phrases.NO_STAFF(devices=sorted(scheme.worked_by(Control.HAND)))
    if rationed := [tank for tank in floats if 0 < plan.shares[tank] < 1]:
        yield phrases.FLOATS_CANNOT_RATION(tanks=rationed)
    if floats and (plan.violations or plan.served_fraction < 1) and not evaluation.problem.states.has_neighbours:
        yield phrases.FLOATS_NEED_STATES()


def _lost_share(scheme: Scheme, plan: Plan, evaluation: Evaluation, relaxed: Relaxed) -> float:
    """Against the LP, which may switch anything at any time."""
    at_best = evaluation.problem.shares.member @ relaxed.shares
    return float((at_best - [plan.shares[tank] for tank in scheme.tank_ids]).max())


def _turns(scheme: Scheme, plan: Plan, rules: TurnRules, share: float) -> Iterator[Phrase]:
    if share <= _NOTICEABLE_SHARE:
        return
    states, spans_s = [slot.on for slot in plan.slots], rules.horizon.staff_s
    if by_hand := scheme.worked_by(Control.HAND):
        turns, most, free_s = count_operations(states, by_hand), 0, 0
        for time_s in rules.turn_times_s.tolist():
            if time_s >= free_s:
                most, free_s = most + 1, time_s + rules.hand_turn_s
        if rules.hand_turn_s and most and max(turns, 2 * len(by_hand)) >= _BUSY * most:
            yield phrases.TURNS_COST_WATER(share=share, turns=turns, most=most)
        elif spans_s is not None and (away_s := rules.length_s - int(np.diff(np.reshape(spans_s, (-1, 2))).sum())):
            yield phrases.STAFF_HOURS_COST_WATER(share=share, hours=away_s / 3600)
    by_radio = [tank.id for tank in scheme.tanks if tank.control == Control.RADIO]
    if spent := [one for one in by_radio if count_operations(states, [one]) >= 2 * scheme.limits.max_radio_openings]:
        yield phrases.OPENINGS_COST_WATER(tanks=spent)
