"""What a device's page shows of its outlet valve, and of its days against the scheme's standards."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
from markupsafe import Markup

from agent.protocol.explain import why_phrase
from planner.arrays import Floats
from planner.monitoring.measures import Measures, measures_between
from planner.monitoring.snapshot import Snapshot
from planner.reports import charts
from planner.scheme.horizon import day_span_s
from planner.scheme.model import Outlet, Scheme, Standards
from planner.web import drawings, phrases
from planner.web.auth.access import Access
from userfiles.phrase import Phrase
from userfiles.quantities import CHLORINE, VILLAGE_PRESSURE
from userfiles.words import clock_text

_FEWEST_DAYS = 7


class OutletView(NamedTuple):
    outlet: Outlet
    hours: list[str]
    is_open: bool | None = None
    known_s: int | None = None
    """When that was read back, or reported."""
    why: Phrase | None = None


def outlet_view(snapshot: Snapshot, tank: str) -> OutletView | None:
    if (outlet := snapshot.scheme.outlet_of(tank)) is None:
        return None
    hours = [f"{clock_text(one.from_s)}\u2013{clock_text(one.to_s)}" for one in outlet.hours]
    if reading := snapshot.readings.get(outlet.id):
        return OutletView(outlet, hours, reading.is_on, reading.time_s, why_phrase(reading.why))
    position = snapshot.context.state.positions.get(outlet.id)
    return OutletView(outlet, hours, position.is_on, position.reported_s) if position else OutletView(outlet, hours)


def standard_range(scheme: Scheme, device: str, quantity: str) -> tuple[float, float] | None:
    limits = scheme.standards or Standards()
    ranges = {CHLORINE: limits.chlorine_mg_per_l, VILLAGE_PRESSURE: limits.pressure_m}
    return ranges.get(quantity) if any(tank.id == device for tank in scheme.villages) else None


def day_charts(access: Access, device: str, days: int) -> list[tuple[Phrase, Phrase | None, Markup]]:
    """Each figure that is known for some of the days that are over, with its title and its standard."""
    snapshot, limits = access.snapshot, access.site.scheme.standards or Standards()
    today = snapshot.locale.local(snapshot.now_s).date()
    dates = [today - timedelta(back) for back in range(max(days, _FEWEST_DAYS), 0, -1)]
    rows = {row.day: row for row in access.run(measures_between, dates[0], dates[-1]) if row.device == device}
    found = []
    for column, scale, title, least in (
        ("metered_m3", 1, phrases.METERED_BY_DAY(), None),
        ("litres_per_person", 1, phrases.LITRES_BY_DAY(), limits.litres_per_person),
        ("supply_s", 1 / 3600, phrases.HOURS_BY_DAY(), snapshot.scheme.least_supply_s(device)),
        ("rest_groundwater_m", 1, phrases.REST_BY_DAY(), None),
    ):
        values = [getattr(rows.get(str(day), Measures(str(day), device)), column) for day in dates]
        if any(value is not None for value in values):
            least = least and scale * least
            chart = _by_day(snapshot, dates, scale * np.array(values, float), snapshot.locale.words(title), least)
            found.append((title, phrases.STANDARD(least=least) if least else None, chart))
    return found


def _by_day(snapshot: Snapshot, dates: Sequence[date], values: Floats, label: str, least: float | None) -> Markup:
    edges_s = [day_span_s(snapshot.scheme, day)[0] for day in (*dates, dates[-1] + timedelta(1))]
    lines = [charts.steps(label, edges_s, values, "water")]
    if least:
        name = snapshot.locale.words(phrases.STANDARD(least=least))
        lines.append(charts.Series(name, [edges_s[0], edges_s[-1]], [least, least], "muted", is_dashed=True))
    return charts.line_chart(drawings.axis_of(snapshot, edges_s[0], edges_s[-1]), lines, label, height_px=110)
