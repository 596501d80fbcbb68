"""The schemes that a person may see, worst first, from one query."""

from dataclasses import dataclass, fields

from sqlalchemy import select

from planner.monitoring.monitor import CHECK_EVERY_S
from planner.monitoring.status import Status
from planner.store.tables import summaries
from planner.web.auth.accounts import Person
from planner.web.backend import Backend

_STALE_S = 15 * CHECK_EVERY_S


@dataclass(frozen=True)
class Summary:
    scheme: str
    checked_s: int | None = None
    status: str = Status.UNSURE
    headline: str = "Not checked lately"
    tanks_at_risk: int = 0
    nodes_silent: int = 0
    lowest_fraction: float | None = None
    served_fraction: float | None = None
    critical: int = 0
    warnings: int = 0


def summaries_for(backend: Backend, person: Person) -> list[Summary]:
    """An old summary is not passed off as the present."""
    query = select(*(summaries.c[field.name] for field in fields(Summary))).where(summaries.c.checked_s.is_not(None))
    with backend.engine.database.begin() as connection:
        stored = {
            row.scheme: Summary(*row) if row.checked_s > backend.now_s() - _STALE_S else Summary(*row[:2])
            for row in connection.execute(query)
        }
    return sorted((stored.get(one) or Summary(one) for one in backend.engine.sites if person.role_in(one)), key=_rank)


def _rank(one: Summary) -> tuple[object, ...]:
    return list(Status).index(Status(one.status)), -one.critical, -one.tanks_at_risk, -one.warnings, one.scheme
