"""From conditions to alarms: one for each cause, raised once it has lasted, and cleared once it has stayed away."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

from planner.monitoring.alarms.model import Alarm, Condition, Key
from planner.settings import Severity

CLEAR_AFTER_S = 600
RELAPSE_S = 12 * 3600
"""An alarm that cleared this recently takes four times as long to clear again, and then sixteen."""


class News(StrEnum):
    RAISED = "raised"
    WORSE = "worse"
    CLEARED = "cleared"


class Change(NamedTuple):
    alarm: Alarm
    news: News | None


def advance(alarms: Sequence[Alarm], conditions: Sequence[Condition], now_s: int) -> list[Change]:
    """`alarms` are the open ones and those cleared within RELAPSE_S. An open one left out is to be forgotten."""
    before = {alarm.key: alarm for alarm in alarms if alarm.cleared_s is None}
    relapses = Counter(alarm.key for alarm in alarms if alarm.cleared_s is not None)
    present = {one.key: one for one in conditions if not one.is_mending or _is_raised(before.get(one.key))}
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
        effects=_listed(effects),
        gone_s=None,
        is_folded=is_folded,
    )
    if is_folded:
        return Change(alarm, None)
    # Once told, it never steps down, or it could step up and be told again.
    alarm = replace(alarm, severity=Severity.CRITICAL if is_critical or was_critical else Severity.WARNING)
    if alarm.raised_s is None:
        has_lasted = now_s - alarm.since_s >= condition.patience_s
        return Change(replace(alarm, raised_s=now_s), News.RAISED) if has_lasted else Change(alarm, None)
    if is_critical and not was_critical:
        return Change(replace(alarm, acknowledged_s=None, acknowledged_by=None), News.WORSE)
    return Change(alarm, None)


def _absent(old: Alarm, effects: list[Condition], now_s: int, clear_after_s: int) -> Change:
    gone_s = old.gone_s or now_s
    alarm = replace(old, gone_s=gone_s, effects=_listed(effects))
    if now_s - gone_s < clear_after_s:
        return Change(alarm, None)
    return Change(replace(alarm, cleared_s=now_s), None if alarm.is_folded else News.CLEARED)


def _listed(effects: list[Condition], most: int = 4) -> str:
    titles = [one.title for one in sorted(effects, key=lambda one: one.severity != Severity.CRITICAL)]
    return "\n".join(titles if len(titles) <= most else [*titles[: most - 1], f"and {len(titles) - most + 1} more"])
