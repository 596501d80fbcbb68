"""The English for a survey's status."""

from userfiles.phrase import wording

NOT_STARTED = wording("survey.not_started", "Not started.")
RESUMING = wording("survey.resuming", "Resuming.")
INTERRUPTED = wording("survey.interrupted", "Interrupted. Run the same command to resume.")

GOING_TO = wording("survey.going_to", "Going to {state}.")
SETTLING = wording("survey.settling", "Measuring {state}: {minutes:.0f} min, settling.")
MEASURING = wording("survey.measuring", "Measuring {state}: {minutes:.0f} min, within {error:.0%}.")
MEASURED = wording("survey.measured", "Measured {state} within {error:.0%} in {minutes:.0f} min.")
NOT_REACHED = wording("survey.not_reached", "The devices did not go to {state}.")
NOT_HELD = wording("survey.not_held", "{state} could not be held and read for long enough.")
SUPPLYING = wording("survey.supplying", "Filling low tanks between trials: {state}.")

AWAITS_SUPPLY = wording("survey.awaits_supply", "Waiting for the supply hours.")
AWAITS_ROOM = wording("survey.awaits_room", "Waiting for room in the tanks.")
AWAITS_LEVELS = wording("survey.awaits_levels", "Waiting for readings from {tanks:list}.")
AWAITS_NODES = wording("survey.awaits_nodes", "Waiting for readings from every node.")
OUT_OF_SERVICE = wording("survey.out_of_service", "Paused: {tank} is out of service.")
OVERRIDDEN = wording("survey.overridden", "Paused: {device} is overridden.")
ANNOUNCED = wording("survey.announced", "Paused: a power cut or an extra demand is announced.")
NO_LEVEL = wording("survey.no_level", "Paused: there is no level from {tank}.")

FINISHED = wording("survey.finished", "Measured {done} of {budget} states.")
EXHAUSTED = wording("survey.exhausted", "Measured {done} of {budget} states: there are no others to try.")
STALLED = wording(
    "survey.stalled", "Measured {done} of {budget} states, and stopped after {days} days without another. {status}"
)
