"""From conditions to alarms: one for each cause, raised once it has lasted, and cleared once it has stayed away."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from planner.monitoring import phrases
from planner.monitoring.alarms.model import Alarm, Condition, Key
from planner.settings import Severity
from userfiles.phrase import Phrase

CLEAR_AFTER_S = 600
_MAX_EFFECTS = 4
RELAPSE_S = 12 * 3600
"""An alarm that cleared this recently takes four times as long to clear again, and then sixteen."""


class Transition(StrEnum):
    RAISED = "raised"
    WORSE = "worse"
    CLEARED = "cleared"


class Change(NamedTuple):
    alarm: Alarm
    transition: Transition | None


def advance(alarms: Sequence[Alarm], conditions: Sequence[Condition], now_s: int) -> list[Change]:
    """`alarms` are the open ones and those cleared within RELAPSE_S. An open one with no change is deleted."""
    before = {alarm.key: alarm for alarm in alarms if alarm.cleared_s is None}
    relapses = Counter(alarm.key for alarm in alarms if alarm.cleared_s is not None)
    present = {one.key: one for one in conditions if not one.is_recovering or _is_raised(before.get(one.key))}
    # Nodes come back one by one, so a cause that has just gone still explains what is left of it.
    fading = {
        key
        for key, alarm in before.items()
        if key not in present and alarm.is_shown and now_s - (alarm.gone_s or now_s) < CLEAR_AFTER_S
    }
    roots = {key: _root(key, present, fading) for key in present}
    effects: defaultdict[Key, list[Condition]] = defaultdict(list)
    for key, root in roots.items():
        if root != key:
            effects[root].append(present[key])

    changes = [
        _present(before.get(key), condition, effects[key], now_s, is_folded=roots[key] != key)
        for key, condition in present.items()
    ]
    for key, alarm in before.items():
        if key not in present and _is_raised(alarm):
            changes.append(_absent(alarm, effects[key], now_s, CLEAR_AFTER_S * 4 ** min(relapses[key], 2)))
    return changes


def _is_raised(alarm: Alarm | None) -> bool:
    return alarm is not None and alarm.raised_s is not None


def _root(key: Key, present: Mapping[Key, Condition], fading: set[Key]) -> Key:
    """The end of a condition's chain of causes."""
    passed = {key}
    while key in present:
        known = [
            cause for cause in present[key].causes if cause not in passed and (cause in present or cause in fading)
        ]
        if not known:
            break
        key = min(known, key=lambda cause: cause in fading)
        passed.add(key)
    return key


def _present(old: Alarm | None, condition: Condition, effects: list[Condition], now_s: int, is_folded: bool) -> Change:
    is_critical = any(one.severity == Severity.CRITICAL for one in (condition, *effects))
    was_critical = old is not None and _is_raised(old) and old.severity == Severity.CRITICAL
    alarm = replace(
        old or Alarm(*condition.key, condition.severity, condition.title, condition.advice, now_s),
        title=condition.title,
        advice=condition.advice,
        effects=_titles(effects),
        gone_s=None,
        is_folded=is_folded,
    )
    if is_folded:
        return Change(alarm, None)
    # A raised alarm never drops in severity, or it could rise again and be sent twice.
    alarm = replace(alarm, severity=Severity.CRITICAL if is_critical or was_critical else Severity.WARNING)
    if alarm.raised_s is None:
        has_lasted = now_s - alarm.since_s >= condition.delay_s
        return Change(replace(alarm, raised_s=now_s), Transition.RAISED) if has_lasted else Change(alarm, None)
    if is_critical and not was_critical:
        return Change(replace(alarm, acknowledged_s=None, acknowledged_by=None), Transition.WORSE)
    return Change(alarm, None)


def _absent(old: Alarm, effects: list[Condition], now_s: int, clear_after_s: int) -> Change:
    gone_s = old.gone_s or now_s
    alarm = replace(old, gone_s=gone_s, effects=_titles(effects))
    if now_s - gone_s < clear_after_s:
        return Change(alarm, None)
    return Change(replace(alarm, cleared_s=now_s), None if alarm.is_folded else Transition.CLEARED)


def _titles(effects: list[Condition]) -> tuple[Phrase, ...]:
    titles = tuple(one.title for one in sorted(effects, key=lambda one: one.severity != Severity.CRITICAL))
    if len(titles) <= _MAX_EFFECTS:
        return titles
    return *titles[: _MAX_EFFECTS - 1], phrases.MORE_EFFECTS(count=len(titles) - _MAX_EFFECTS + 1)
