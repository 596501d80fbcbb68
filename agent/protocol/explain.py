"""Phrases to and from the alarms and events on the wire.

A code is sent without its prefix and is given it back here, so a node cannot speak with one of the planner's codes.
"""

from typing import Any

from agent.protocol import phrases
from agent.protocol.uplink import MAX_DETAIL, Detailed, Event, EventKind, printable
from userfiles.phrase import Phrase

_PREFIX = "agent."


def detail_fields(detail: Phrase | str | None) -> dict[str, Any]:
    """The fields of a `Detailed` message. Plain text is for a code or a version, which needs no wording."""
    if not isinstance(detail, Phrase):
        return {"detail": detail}
    code = detail.code.removeprefix(_PREFIX)
    return {"detail": str(detail)[:MAX_DETAIL], "phrase": code, "arguments": dict(detail.arguments)}


def detail_of(message: Detailed) -> Phrase | None:
    """It shows the node's own sentence if the node gave no code, or one that this release cannot word."""
    if not message.detail:
        return None
    sentence = printable(message.detail)
    if message.phrase is None:
        return Phrase.of_sentence(sentence)
    return Phrase(_PREFIX + message.phrase, tuple(sorted((message.arguments or {}).items())), sentence)


def alarm_name(code: str | None) -> Phrase:
    return phrases.ALARMS.get(code, phrases.OTHER_ALARM)()


def why_phrase(why: str | None) -> Phrase | None:
    return phrases.WHYS[why]() if why in phrases.WHYS else None


def event_phrase(event: Event) -> Phrase:
    """What happened, for the log."""
    detail = detail_of(event)
    match event.kind:
        case EventKind.ALARM:
            return detail or alarm_name(event.code)
        case EventKind.CLEARED:
            return phrases.CLEARED(alarm=alarm_name(event.code))
        case EventKind.REPLAN:
            cause = phrases.CAUSES.get(event.code, phrases.UNKNOWN)()
            detail = why_phrase(event.why) if event.why else detail
            return phrases.REPLAN_DETAIL(cause=cause, detail=detail) if detail else phrases.REPLAN(cause=cause)
        case EventKind.STARTED if detail:
            return phrases.STARTED(version=detail)
        case EventKind.REFUSED if detail:
            return phrases.REFUSED(detail=detail)
        case EventKind.DROPPED if detail:
            return phrases.OUTBOX_FULL(detail=detail)
    return detail or phrases.UNKNOWN()
