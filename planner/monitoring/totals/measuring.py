"""Sums up a day of what is measured beyond the tanks and under the pumps: delivery, supply, quality and groundwater."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from sqlalchemy import Connection, or_, select

from planner.flows.readings import LONGEST_SILENCE_S, Series, Telemetry
from planner.monitoring.measures import Measures
from planner.monitoring.totals.metered import by_meter, metered
from planner.monitoring.totals.stretches import Stretches
from planner.monitoring.totals.supply import Supply
from planner.monitoring.totals.villages import Basis, TankSums
from planner.scheme.model import Scheme
from planner.store import tables
from userfiles.outlets import outlet_id
from userfiles.quantities import CHLORINE, GROUNDWATER, OUTLET_TOTAL, QUANTITIES, VILLAGE_PRESSURE

_NAMES, _POSITION = (OUTLET_TOTAL, CHLORINE, VILLAGE_PRESSURE, GROUNDWATER), "is_on"
_NOTHING = Series(np.empty(0), np.empty(0))
_FEW, _LAST_S = 3, 1800  # the last value is the median of at least so many readings, and of all in this time
_LONGEST_REST_GAP_S = 3 * 3600
_READING = tables.readings.c


class Measured(NamedTuple):
    from_s: int
    to_s: int
    series: Mapping[tuple[str, str], Series]
    """By device and quantity."""

    def of(self, device: str, quantity: str) -> Series:
        return self.series.get((device, quantity), _NOTHING)


class Day(NamedTuple):
    name: str
    start_s: int
    end_s: int
    """Or now, if that is sooner."""
    is_over: bool


def read_measured(connection: Connection, scheme: Scheme, from_s: int, to_s: int) -> Measured:
    """The plausible values, from nodes and from other makers' sensors, and the outlets' positions."""
    outlets, values = [outlet.id for outlet in scheme.outlets], defaultdict[tuple[str, str], dict[int, float]](dict)
    query = (
        select(_READING.device, _READING.time_s, _READING.is_on, _READING.more)
        .where(_READING.scheme == scheme.name, _READING.device.in_([*scheme.devices, *outlets]))
        .where(_READING.time_s.between(from_s, to_s), ~_READING.is_time_guessed)
        .where(or_(_READING.device.in_(outlets), *(_READING.more.contains(name) for name in _NAMES)))
    )
    for device, time_s, is_on, more in connection.execute(query.order_by(_READING.time_s, _READING.seq)):
        if device in outlets and is_on is not None:
            values[device, _POSITION][time_s] = is_on
        for name, value in json.loads(more or "{}").items():
            if name in _NAMES and QUANTITIES[name].min_value <= value <= QUANTITIES[name].max_value:
                values[device, name][time_s] = value
    return Measured(from_s, to_s, {key: Series(*np.array(list(its.items()), float).T) for key, its in values.items()})


def measure_day(
    scheme: Scheme, telemetry: Telemetry, measured: Measured, day: Day, villages: Sequence[TankSums]
) -> tuple[list[TankSums], list[Measures]]:
    """The villages' sums, each by its outlet's meter if that tells; and a row for each device that has a figure."""
    sums = {one.tank: one for one in villages}
    rows = {device: _groundwater(measured.of(device, GROUNDWATER), day, device) for device in scheme.devices}
    if measured.series:
        stretches = Stretches.cut(scheme, telemetry, (day.start_s, day.end_s), np.array(measured[:2], float))
        for index, tank in enumerate(scheme.villages):
            head, meter = measured.of(tank.id, VILLAGE_PRESSURE), measured.of(tank.id, OUTLET_TOTAL)
            turns = measured.of(outlet_id(tank.id), _POSITION)
            supply = Supply.of(scheme, tank, stretches, turns, telemetry.volumes_m3(tank.id), head, meter)
            if found := metered(tank, index, supply, meter):
                sums[tank.id] = by_meter(tank, sums[tank.id], found)
            least_chlorine, last_chlorine = _least_and_last(supply.judged(measured.of(tank.id, CHLORINE)), day)
            least_pressure_m, last_pressure_m = _least_and_last(supply.judged(head), day)
            rows[tank.id] = rows[tank.id]._replace(
                metered_m3=found.m3 if found else None,
                supply_s=_supply_s(supply),
                least_chlorine_mg_per_l=least_chlorine,
                last_chlorine_mg_per_l=last_chlorine,
                least_pressure_m=least_pressure_m,
                last_pressure_m=last_pressure_m,
            )
    for tank_id, one in sums.items():
        is_judged = scheme.standards is not None or len(measured.of(tank_id, OUTLET_TOTAL).times_s) > 0
        if is_judged and day.is_over and one.basis != Basis.UNKNOWN and one.person_days:
            litres, error_litres = (1000 * m3 / one.person_days for m3 in (one.delivered_m3, one.error_m3))
            rows[tank_id] = rows[tank_id]._replace(litres_per_person=litres, error_litres=error_litres)
    return list(sums.values()), [row for device, row in rows.items() if row != Measures(day.name, device)]


def _supply_s(supply: Supply) -> float | None:
    lengths_s = supply.stretches.lengths_s * supply.stretches.is_in_day
    is_unknown = np.isnan(supply.is_supplied)
    if lengths_s @ is_unknown > min(LONGEST_SILENCE_S, lengths_s.sum() / 2):
        return None
    return float(lengths_s @ (supply.is_supplied == 1))


def _least_and_last(judged: Series, day: Day) -> tuple[float | None, float | None]:
    """The last may take in readings of the day before, as a sensor may give only one or two in each supply."""
    today, so_far = judged.between(day.start_s, day.end_s), judged.between(-np.inf, day.end_s)
    if not len(today.values):
        return None, None
    count = max(len(so_far.between(today.times_s[-1] - _LAST_S, np.inf).values), _FEW)
    return float(today.values.min()), float(np.median(so_far.values[-count:])) if len(so_far.values) >= _FEW else None


def _groundwater(series: Series, day: Day, device: str) -> Measures:
    """Of readings that come often, a lone stray one is left out."""
    times_s, levels_m = series.between(day.start_s, day.end_s)
    if not len(times_s):
        return Measures(day.name, device)
    if len(times_s) >= _FEW and np.median(np.diff(times_s)) <= LONGEST_SILENCE_S:
        levels_m = np.median(sliding_window_view(levels_m, _FEW), axis=1)
    is_whole = day.is_over and np.diff([day.start_s, *times_s, day.end_s]).max() <= _LONGEST_REST_GAP_S
    rest_m = float(levels_m.max()) if is_whole else None
    return Measures(day.name, device, least_groundwater_m=float(levels_m.min()), rest_groundwater_m=rest_m)
