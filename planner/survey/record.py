"""All that a survey must remember in order to resume, and all that a page needs in order to show it."""

from typing import Literal

from planner.flows.learned.measurement import Measurement, Stored, StoredState
from planner.survey.phrases import NOT_STARTED
from userfiles.phrase import Phrase


class Step(Stored):
    """What the devices have been asked to do."""

    purpose: Literal["trial", "supply", "wait"]
    on: StoredState
    since_s: float


class SurveyRecord(Stored):
    format: Literal[1] = 1
    budget: int
    seed: int = 0
    measurements: tuple[Measurement, ...] = ()
    """As read, before the model has reconciled them."""
    failures: tuple[StoredState, ...] = ()
    """A state for each trial that gave nothing."""
    step: Step | None = None
    pump_starts: tuple[tuple[str, float], ...] = ()
    """Today's, as (pump, time)."""
    status: Phrase = NOT_STARTED()
    updated_s: float = 0.0
    is_finished: bool = False
