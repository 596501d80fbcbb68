"""What the estimator's diagnoses mean for a scheme's valves."""

from collections.abc import Iterable, Sequence

from planner.estimation.diagnosis import PROBE_AILMENTS, Ailment, Diagnoses, Diagnosis
from planner.estimation.phrases import diagnosis_title
from planner.estimation.steps import STEP_S
from planner.service import phrases
from planner.service.control.context import SchemeContext
from planner.service.control.positions import is_wrong_turn
from planner.service.control.state import Trigger
from userfiles.phrase import Phrase

_SUSPECT_S = 2 * 3600


def take_up(context: SchemeContext, diagnoses: Sequence[Diagnosis], suspects: Iterable[str]) -> None:
    """A diagnosis that begins or ends makes a replan, as a disruption (availability.py).

    A wrong turn only changes where its valve is believed to stand, until the next report of that.
    """
    before = _wrong_turns(context)
    context.state.diagnoses = [one for one in diagnoses if not _is_answered(context, one)]
    after = _wrong_turns(context)
    for key in sorted(before.keys() ^ after.keys()):
        context.request_replan(Trigger.TURN, after.get(key) or phrases.MENDED(fault=before[key]))
    for valve in suspects:
        suspect(context, valve)


def _wrong_turns(context: SchemeContext) -> dict[tuple[str, Ailment], Phrase]:
    standing = context.state.diagnoses
    return {(one.device, one.ailment): diagnosis_title(one) for one in standing if is_wrong_turn(context, one)}


def _is_answered(context: SchemeContext, diagnosis: Diagnosis) -> bool:
    """Whether a tap has come that the estimator has yet to reach."""
    position = context.state.positions.get(diagnosis.device)
    since_s = max(diagnosis.since_s + STEP_S, context.now_s - 2 * STEP_S)
    return is_wrong_turn(context, diagnosis) and position is not None and position.reported_s > since_s


def suspect(context: SchemeContext, valve: str) -> None:
    context.state.suspects[valve] = context.now_s + _SUSPECT_S


def jammed_valves(context: SchemeContext) -> dict[str, bool]:
    """Each with the position that it is stuck in, unless it is shut and so is every other way for its water.

    Then there is nothing to route around, and only trying can show that it is mended. The pump has its guards.
    """
    tanks = context.site.scheme.tank_ids
    standing = Diagnoses(tuple(one for one in context.state.diagnoses if not is_wrong_turn(context, one)))
    jammed = {valve: is_open for valve, is_open in sorted(standing.jammed()) if valve in tanks}
    shut = {valve for valve, is_open in jammed.items() if not is_open}
    alone = {valve for path in _paths(context) if path <= shut for valve in path}
    return {valve: is_open for valve, is_open in jammed.items() if valve not in alone}


def doubted_valves(context: SchemeContext) -> frozenset[str]:
    """Those that no pump may rely on alone. A probe that is wrong may shut its valve at any time.

    Where most of a pump's valves are in doubt, to distrust them all would leave their villages dry.
    """
    state, jammed = context.state, jammed_valves(context)
    shut = {valve for valve, is_open in jammed.items() if not is_open}
    doubted = {valve for valve, until_s in state.suspects.items() if not context.is_due(until_s)}
    doubted |= {one.device for one in state.diagnoses if one.ailment in (*PROBE_AILMENTS, Ailment.WEAK_INFLOW)}
    doubted |= jammed.keys() - shut
    for path in _paths(context):
        if 2 * len(doubted & path - shut) > len(path - shut):
            doubted -= path
    return frozenset((doubted | shut).intersection(context.site.scheme.tank_ids))


def _paths(context: SchemeContext) -> list[frozenset[str]]:
    tanks = frozenset(context.site.scheme.tank_ids) - {*context.state.out_of_service}
    return [path & tanks for path in context.site.paths.values() if path] or [tanks]
