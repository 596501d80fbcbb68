"""Which scheme goes first when many want a plan or a decision."""

from enum import IntEnum

from planner.service.control.state import SchemeState, Trigger


class Urgency(IntEnum):
    """The numbers are stored."""

    NONE = 0
    DAILY = 1
    ROUTINE = 2
    URGENT = 3


# After an outage every scheme has a node that is back, and those plans must not hold up one for a tank running dry.
_BY_TRIGGER = {Trigger.DAILY: Urgency.DAILY, Trigger.LINK: Urgency.ROUTINE, Trigger.SCHEME: Urgency.ROUTINE}


def urgency_of(state: SchemeState) -> Urgency:
    """Of the plan being made or requested. A request waits for the job under way, so that job takes on its urgency."""
    reasons = [request.reason for request in (*state.wishes, *state.changes.values())]
    reasons += state.planning.reasons if state.planning else []
    return max((_BY_TRIGGER.get(reason.trigger, Urgency.URGENT) for reason in reasons), default=Urgency.NONE)
