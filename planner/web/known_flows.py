"""What is known of a scheme's flows, from the best source for each state."""

from functools import lru_cache
from typing import Literal, NamedTuple

from sqlalchemy import Connection

from planner.flows.learned.measurement import Measurement, as_measurements
from planner.flows.learned.version import FlowsVersion
from planner.scheme.model import Scheme, State
from planner.service import queries
from planner.service.site import Site
from planner.survey.live import stored_survey
from planner.survey.record import SurveyRecord
from planner.survey.table import reconciled

KnownState = tuple[Literal["in use", "predicted", "survey", "table"], Measurement]


class KnownFlows(NamedTuple):
    survey: SurveyRecord | None
    version: FlowsVersion | None
    states: list[KnownState]
    total: int
    """How many states there are, as `states` is only a page of them."""


def known_flows(connection: Connection, site: Site, first: int, limit: int) -> KnownFlows:
    """Those refined from daily running come first, then the survey's, then the rest of the scheme's table."""
    survey, version = stored_survey(connection, site.id), queries.flows_version(connection, site.id)
    known: dict[State, KnownState | None] = {}
    for refined in version.states if version else ():
        known.setdefault(refined.on, ("predicted" if refined.is_predicted else "in use", refined))
    for measured in _surveyed(site.scheme, survey.model_dump_json()) if survey else ():
        known.setdefault(measured.on, ("survey", measured))
    for on in (site.flows and site.flows.listed_states()) or ():
        known.setdefault(on, None)
    states = []
    for on, state in list(known.items())[first : first + limit]:
        if state:
            states.append(state)
        elif site.flows:
            (listed,) = as_measurements(site.scheme, site.flows, [on])
            states.append(("table", listed.model_copy(update={"error_lps": {}})))
    return KnownFlows(survey, version, states, len(known))


@lru_cache(maxsize=8)
def _surveyed(scheme: Scheme, record_json: str) -> list[Measurement]:
    """The latest first. Reconciling a large survey takes seconds."""
    measurements = SurveyRecord.model_validate_json(record_json).measurements
    return (reconciled(scheme, measurements) or list(measurements))[::-1] if measurements else []
