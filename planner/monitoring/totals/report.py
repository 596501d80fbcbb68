"""A day's or a month's report, from the stored totals."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from datetime import date, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, Row, select

from planner.monitoring.measures import Measures, measures_between
from planner.monitoring.totals.villages import TOLERANCE, Basis
from planner.scheme.table import csv_text
from planner.store.tables import day_totals, tank_totals
from userfiles.errors import InputError

_WELL_COVERED = 0.95
_SHORTEST_DAY_S = 23 * 3600


class Period(NamedTuple):
    first: date
    last: date

    @classmethod
    def named(cls, name: str) -> "Period":
        try:
            if not re.fullmatch(r"2[01]\d\d-\d\d(-\d\d)?", name):
                raise ValueError
            first = date.fromisoformat(f"{name}-01"[:10])
        except ValueError:
            raise InputError("period", "it is not a day or a month", "Write 2027-01-15 or 2027-01.") from None
        return cls(first, first if len(name) == 10 else (first + timedelta(31)).replace(day=1) - timedelta(1))

    @property
    def is_day(self) -> bool:
        return self.first == self.last

    @property
    def name(self) -> str:
        return self.name_around(self.first)

    def name_around(self, day: date) -> str:
        """The name of the day, or of the month, that holds this day."""
        return str(day)[: 10 if self.is_day else 7]


@dataclass(frozen=True)
class Village:
    """The fields are the API's keys and the CSV file's columns, as are those of `Total`."""

    tank: str
    inflow_m3: float
    delivered_m3: float
    demand_m3: float
    served_fraction: float | None
    litres_per_person_day: float | None
    dry_hours: float
    coverage: float
    basis: Basis
    error_m3: float | None
    unknown_days: int
    metered_m3: float | None
    metered_days: int
    """On how many days its outlet's meter told."""
    outlet_supply_hours: float | None
    """In a day: the mean of those on which it is known."""
    least_chlorine_mg_per_l: float | None
    least_pressure_m: float | None


@dataclass(frozen=True)
class Total:
    period: str
    inflow_m3: float
    delivered_m3: float
    demand_m3: float
    litres_per_person_day: float | None
    equity: float | None
    supply_hours: float
    energy_kwh: float
    cost: float
    saving: float | None
    coverage: float
    basis: Basis | None
    """None with no villages."""
    error_m3: float | None
    unknown_days: int
    """Each village's count, as `metered_days` is."""
    metered_m3: float | None
    metered_days: int
    outlet_supply_hours: float | None
    least_chlorine_mg_per_l: float | None
    least_pressure_m: float | None


@dataclass(frozen=True)
class Borewell:
    """One day of it."""

    device: str
    period: str
    least_groundwater_m: float
    rest_groundwater_m: float | None


@dataclass(frozen=True)
class Report:
    total: Total
    villages: list[Village]
    days: list[Total]
    borewells: list[Borewell]

    def to_csv(self, by: str) -> str:
        """With the mark by which a spreadsheet knows that names are in UTF-8."""
        tables: dict[str, tuple[type, Sequence[Any]]] = {"village": (Village, self.villages), "day": (Total, self.days)}
        kind, rows = tables.get(by, (Borewell, self.borewells))
        return "\ufeff" + csv_text([[field.name for field in fields(kind)], *(list(asdict(r).values()) for r in rows)])


def read_report(connection: Connection, scheme: str, period: Period, tank_ids: Sequence[str]) -> Report:
    """It starts at the first day that has readings, and lists villages in the order of `tank_ids`."""
    days, tanks = (
        connection.execute(
            select(table)
            .where(table.c.scheme == scheme, table.c.day.between(str(period.first), str(period.last)))
            .order_by(table.c.day)
        ).all()
        for table in (day_totals, tank_totals)
    )
    measures = measures_between(connection, scheme, *period)
    measured = {row.day for row in measures}
    days = days[next((index for index, day in enumerate(days) if day.covered_s or day.day in measured), len(days)) :]
    order = {tank: index for index, tank in enumerate(tank_ids)}
    tanks = sorted(tanks, key=lambda row: (order.get(row.tank, len(order)), row.tank))
    return Report(
        total=_total(period.name, days, tanks, measures),
        villages=_villages(days, tanks, measures) if days else [],
        days=[
            _total(
                day.day,
                [day],
                [row for row in tanks if row.day == day.day],
                [row for row in measures if row.day == day.day],
            )
            for day in days
        ],
        borewells=[
            Borewell(row.device, row.day, row.least_groundwater_m, row.rest_groundwater_m)
            for row in measures
            if row.least_groundwater_m is not None
        ],
    )


def equity(shares: Sequence[float]) -> float | None:
    """The uniformity coefficient: 1 less the mean deviation of the shares over their mean. A surplus does not count."""
    capped = [min(share, 1.0) for share in shares]
    if not sum(capped):
        return None
    mean = sum(capped) / len(capped)
    return round(max(1 - sum(abs(share - mean) for share in capped) / sum(capped), 0.0), 4)


def _villages(days: Sequence[Row[Any]], tanks: Sequence[Row[Any]], measures: Sequence[Measures] = ()) -> list[Village]:
    by_tank = defaultdict(list)
    for row in tanks:
        by_tank[row.tank].append(row)
    return [
        Village(
            tank=tank,
            inflow_m3=_sum(rows, "inflow_m3"),
            delivered_m3=_sum(rows, "delivered_m3"),
            demand_m3=_sum(rows, "demand_m3"),
            served_fraction=_ratio(_sum(rows, "delivered_m3"), _sum(rows, "demand_m3")),
            litres_per_person_day=_litres_per_person_day(rows),
            dry_hours=round(_sum(rows, "dry_s") / 3600, 2),
            coverage=_coverage(rows, days),
            **_marks(rows, days, 1),
            **_measured([row for row in measures if row.device == tank], days),
        )
        for tank, rows in by_tank.items()
    ]


def _total(name: str, days: Sequence[Row[Any]], tanks: Sequence[Row[Any]], measures: Sequence[Measures]) -> Total:
    compared = [day for day in days if day.usual_cost is not None]
    return Total(
        period=name,
        inflow_m3=_sum(tanks, "inflow_m3"),
        delivered_m3=_sum(tanks, "delivered_m3"),
        demand_m3=_sum(tanks, "demand_m3"),
        litres_per_person_day=_litres_per_person_day(tanks),
        equity=equity([one.served_fraction for one in _villages(days, tanks) if one.served_fraction is not None]),
        supply_hours=round(_sum(days, "supply_s") / 3600, 2),
        energy_kwh=_sum(days, "energy_kwh"),
        cost=_sum(days, "cost"),
        saving=round(_sum(compared, "usual_cost") - _sum(compared, "cost"), 3) if compared else None,
        coverage=_coverage(days, days),
        **_marks(tanks, days, len({row.tank for row in tanks})),
        **_measured(measures, days),
    )


def _measured(rows: Sequence[Measures], days: Sequence[Row[Any]]) -> dict[str, Any]:
    """Each is None where nothing is known. A day that has not ended would pull a mean of several down."""

    def known(column: str, among: Sequence[Measures] = rows) -> list[float]:
        return [value for row in among if (value := getattr(row, column)) is not None]

    whole = {day.day for day in days if day.elapsed_s >= _SHORTEST_DAY_S or len(days) == 1}
    metered_m3, supply_s = known("metered_m3"), known("supply_s", [row for row in rows if row.day in whole])
    return {
        "metered_m3": round(sum(metered_m3), 3) if metered_m3 else None,
        "metered_days": len(metered_m3),
        "outlet_supply_hours": round(sum(supply_s) / len(supply_s) / 3600, 2) if supply_s else None,
        **{column: min(known(column), default=None) for column in ("least_chlorine_mg_per_l", "least_pressure_m")},
    }


def _marks(rows: Sequence[Row[Any]], days: Sequence[Row[Any]], villages: int) -> dict[str, Any]:
    """How well the sum of these villages' days is known. Their errors add up, as they may all lean one way."""
    elapsed_s = {day.day: day.elapsed_s for day in days}
    bases = [_basis(row, elapsed_s.get(row.day, 0)) for row in rows]
    unread = max(villages * sum(map(bool, elapsed_s.values())) - len(rows), 0)
    unknown = [row for row, basis in zip(rows, bases, strict=True) if basis == Basis.UNKNOWN]
    # A day with no readings at all, or an unknown one with no error stored, may be out by a whole day's water.
    blind = unread + sum(row.error_m3 is None for row in unknown)
    error_m3 = sum(row.error_m3 or 0 for row in rows) + blind * _sum(rows, "demand_m3") / max(len(rows), 1)
    is_far = len(unknown) == len(rows) or error_m3 > TOLERANCE * _sum(rows, "delivered_m3")
    if (unknown or unread) and is_far:
        basis = Basis.UNKNOWN
    else:
        basis = Basis.MEASURED if {*bases} == {Basis.MEASURED} and not unread else Basis.ESTIMATED
    has_error = rows and all(row.error_m3 is not None for row in rows)
    return {
        "basis": basis if rows else None,
        "error_m3": round(error_m3, 3) if has_error else None,
        "unknown_days": len(unknown) + unread,
    }


def _basis(row: Row[Any], elapsed_s: float) -> Basis:
    """Earlier releases stored none."""
    return Basis(row.basis or (Basis.ESTIMATED if row.covered_s >= _WELL_COVERED * elapsed_s else Basis.UNKNOWN))


def _litres_per_person_day(tanks: Sequence[Row[Any]]) -> float | None:
    counted = [row for row in tanks if row.person_days]
    litres = _ratio(1000 * _sum(counted, "delivered_m3"), _sum(counted, "person_days"))
    return litres and round(litres, 1)


def _coverage(rows: Sequence[Row[Any]], days: Sequence[Row[Any]]) -> float:
    return min(_ratio(_sum(rows, "covered_s"), _sum(days, "elapsed_s")) or 0.0, 1.0)


def _sum(rows: Sequence[Row[Any]], column: str) -> float:
    return round(float(sum(getattr(row, column) for row in rows)), 3)


def _ratio(part: float, whole: float) -> float | None:
    return round(part / whole, 4) if whole else None
