"""What is out of the scheme's standards: chlorine, pressure, hours of supply, litres a person and groundwater.

They are judged from the stored days, so an alarm stands from one supply to the next, and ends only when a later
measurement is well within its range, or none has come for some days.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import date, timedelta
from statistics import median

from planner.monitoring import phrases
from planner.monitoring.alarms.causes import tank_causes
from planner.monitoring.alarms.model import LEVEL_DELAY_S, Condition, Key, Kind
from planner.monitoring.measures import RECENT_DAYS, Measures
from planner.monitoring.snapshot import Snapshot
from planner.scheme.model import Standards
from userfiles.outlets import outlet_id

_MARGIN = 0.1  # of a limit: how far within it a value must come for its alarm to end
_RESTS = 3  # days, of which the median counts: a pump that ran on leaves one day's level low


def standard_conditions(snapshot: Snapshot, standing: Collection[Key]) -> Iterator[Condition]:
    by_device = defaultdict(list)
    for row in snapshot.measures:
        by_device[row.device].append(row)
    limits, today = snapshot.scheme.standards or Standards(), snapshot.locale.local(snapshot.now_s).date()
    for device, rows in by_device.items():
        if device not in snapshot.scheme.devices:
            continue
        recent = [row for row in rows if row.day >= str(today - timedelta(RECENT_DAYS))]
        yield from _quality(limits, device, recent, standing)
        yield from _groundwater(limits, device, rows, today, (Kind.GROUNDWATER, device) in standing)
        if device in snapshot.projections:
            past = [row for row in recent if row.day < str(today)]
            yield from _shortage(snapshot, limits, device, past, standing)


def _latest(rows: Sequence[Measures], column: str) -> Measures | None:
    return next((row for row in reversed(rows) if getattr(row, column) is not None), None)


def _quality(limits: Standards, tank: str, rows: Sequence[Measures], standing: Collection[Key]) -> Iterator[Condition]:
    for kind, column, (low, high), words in (
        (Kind.CHLORINE, "last_chlorine_mg_per_l", limits.chlorine_mg_per_l, phrases.CHLORINE),
        (Kind.PRESSURE, "last_pressure_m", limits.pressure_m, phrases.PRESSURE),
    ):
        if row := _latest(rows, column):
            value = getattr(row, column)
            margin = min(_MARGIN * (low or high), (high - low) / 4) * ((kind, tank) in standing)
            is_high = value > high - margin
            if is_high or value < low + margin * bool(low):
                title, advice = words[is_high]
                yield Condition(kind, tank, title(tank=tank, value=round(value, 2)), (advice(low=low, high=high),))


def _shortage(
    snapshot: Snapshot, limits: Standards, tank: str, rows: Sequence[Measures], standing: Collection[Key]
) -> Iterator[Condition]:
    """Of the latest day that is over and known. One that is short only by its own margin of error raises no alarm."""
    outlet, hours_s = outlet_id(tank), snapshot.scheme.least_supply_s(tank)
    causes: tuple[Key, ...] = (Kind.NOT_OBEYING, outlet), (Kind.MISSED_TURN, outlet), (Kind.TANK_LOW, tank)
    causes += (*tank_causes(snapshot, tank), (Kind.RATIONING, ""))
    if hours_s and (row := _latest(rows, "supply_s")) and (row.supply_s or 0) < hours_s:
        title = phrases.FEW_HOURS(tank=tank, hours=round((row.supply_s or 0) / 3600, 1), day=row.day)
        # After an outage, the day may have yet to be added up to its end.
        advice = phrases.CHECK_OUTLET(hours=hours_s / 3600)
        yield Condition(Kind.SUPPLY_HOURS, tank, title, (advice,), causes=causes, delay_s=LEVEL_DELAY_S)
    if row := _latest(rows, "litres_per_person"):
        litres, is_standing = row.litres_per_person or 0, (Kind.LITRES, tank) in standing
        if litres + (row.error_litres or 0) * (not is_standing) < limits.litres_per_person:
            title = phrases.FEW_LITRES(tank=tank, litres=int(litres), day=row.day)
            advice = phrases.RAISE_SUPPLY(litres=limits.litres_per_person)
            yield Condition(Kind.LITRES, tank, title, (advice,), causes=((Kind.SUPPLY_HOURS, tank), *causes))


def _groundwater(
    limits: Standards, device: str, rows: Sequence[Measures], today: date, is_standing: bool
) -> Iterator[Condition]:
    """Pumping draws a borewell down every day, so a fall is judged by the level to which it recovers."""
    lows_m = [row.least_groundwater_m for row in rows if row.day >= str(today - timedelta(1))]
    least_m = min((level_m for level_m in lows_m if level_m is not None), default=None)
    rests = [(row.day, row.rest_groundwater_m) for row in rows if row.rest_groundwater_m is not None]
    usual_m = [median(level_m for _, level_m in rests[at : at + _RESTS]) for at in range(len(rests) - _RESTS + 1)]
    is_current = usual_m and rests[-1][0] >= str(today - timedelta(RECENT_DAYS))
    fall_m = max(usual_m) - usual_m[-1] if is_current else 0.0
    if least_m is not None and limits.groundwater_m is not None and least_m < limits.groundwater_m:
        title = phrases.GROUNDWATER_LOW(device=device, level_m=round(least_m, 1))
    elif fall_m > limits.groundwater_fall_m * (1 - _MARGIN * is_standing):
        title = phrases.GROUNDWATER_FALLING(device=device, fall_m=round(fall_m, 1))
    else:
        return
    yield Condition(Kind.GROUNDWATER, device, title, (phrases.SPARE_BOREWELL(),))
