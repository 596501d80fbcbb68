"""The schemes that a person may see, worst first, from one query."""

from dataclasses import dataclass, fields, replace
from typing import Any

from sqlalchemy import Row, select

from planner.monitoring import phrases
from planner.monitoring.monitor import CHECK_EVERY_S
from planner.monitoring.status import Status
from planner.store.tables import summaries
from planner.web.auth.accounts import Person
from planner.web.backend import Backend
from userfiles.phrase import Phrase

_STALE_S = 15 * CHECK_EVERY_S
_NOT_CHECKED = phrases.NOT_CHECKED()


@dataclass(frozen=True)
class SchemeSummary:
    scheme: str
    checked_s: int | None = None
    status: str = Status.UNSURE
    headline: Phrase = _NOT_CHECKED
    tanks_at_risk: int = 0
    nodes_silent: int = 0
    lowest_fraction: float | None = None
    served_fraction: float | None = None
    critical: int = 0
    warnings: int = 0


def summaries_for(backend: Backend, person: Person) -> list[SchemeSummary]:
    with backend.engine.database.begin() as connection:
        rows = connection.execute(select(summaries).where(summaries.c.checked_s.is_not(None)))
        stored = {row.scheme: _summary(row, backend.now_s()) for row in rows}
    visible = filter(person.role_in, backend.engine.sites)
    return sorted((stored.get(one) or SchemeSummary(one) for one in visible), key=_rank)


def _summary(row: Row[Any], now_s: float) -> SchemeSummary:
    """An old summary is not passed off as the present."""
    if row.checked_s <= now_s - _STALE_S:
        return SchemeSummary(row.scheme, row.checked_s)
    stored = SchemeSummary(*(getattr(row, field.name) for field in fields(SchemeSummary)))
    return replace(stored, headline=Phrase.loads(row.headline_phrase, row.headline))


def _rank(one: SchemeSummary) -> tuple[object, ...]:
    return list(Status).index(Status(one.status)), -one.critical, -one.tanks_at_risk, -one.warnings, one.scheme
