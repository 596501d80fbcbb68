"""Inflows from telemetry: by meter where there is one, else from the rise in level less the draw.

Every question is a regression on *rates*, an [interval, unknown] array: in each interval the tank gains `rates @
unknowns` L/s. The draw is never taken as known. It is the scheme's pattern with a loose prior for the day and for each
hour, which the levels tighten while the valve is shut; what doubt remains is in the errors.
"""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import cached_property
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.flows.base import Flows, known_states
from planner.flows.learned.measurement import Measurement, carries_water
from planner.flows.origins import Origins
from planner.flows.paths import gravity_fed
from planner.flows.readings import LONGEST_SILENCE_S, Interval, Series, Telemetry
from planner.scheme.horizon import Horizon, horizon_between
from planner.scheme.model import ALL_OFF, DAY_S, Scheme, State

_DAY_SPREAD = 0.2
_HOUR_SPREAD = 0.2  # of that hour's draw
_STRAY_SPREAD = 0.05  # of the mean draw: some water goes even when the pattern says none
_UNPATTERNED_SPREAD = 0.6
_EMPTY, _FULL = 0.025, 0.99  # beyond these shares of capacity the level no longer follows the balance
_MIN_LEVEL_NOISE = 0.002  # of capacity: a steady reading is not an exact one
_METER_ERROR = 0.005  # what no averaging removes
_METER_LAG_S = 60.0
_SPIKE = 5.0
_VAGUE = 1e4  # the prior on an unknown, in units of what would fill the tank in a day


class Estimate(NamedTuple):
    values: Floats
    errors: Floats
    """Infinite where the readings say nothing."""


class Balance:
    def __init__(
        self, scheme: Scheme, telemetry: Telemetry, intervals: Sequence[Interval], flows: Flows | None = None
    ) -> None:
        """`intervals` must join end to end, and there must be at least one.

        `flows` tell which tanks fill by gravity, and what a balancing reservoir passes on.
        """
        self.scheme, self.telemetry, self.intervals = scheme, telemetry, intervals
        self.edges_s = np.array([intervals[0].start_s, *(interval.end_s for interval in intervals)])
        self._is_known = np.array([interval.on is not None for interval in intervals])
        states = [interval.on or ALL_OFF for interval in intervals]
        by_gravity = gravity_fed(scheme, flows) if flows else ALL_OFF
        self.is_flowing = np.array([carries_water(scheme, on) or not by_gravity.isdisjoint(on) for on in states])
        self._passed_on_lps = np.zeros((len(intervals), len(scheme.tanks)))
        if flows and scheme.balancing_ids:
            is_known, origins = known_states(flows), Origins(scheme, scheme.tank_ids)
            self._is_known &= [is_known(on) for on in states]
            for interval in np.flatnonzero(self._is_known):
                self._passed_on_lps[interval] = origins.outflow_lps(flows.in_state(states[interval]))

    def is_on(self, device: str) -> Bools:
        return np.array([device in (interval.on or ()) for interval in self.intervals])

    def measure(self, groups: Ints, states: Sequence[State]) -> list[Measurement]:
        """One measurement for each state, from the intervals whose `groups` entry is its index. -1: in no group."""
        member = groups[:, None] == np.arange(len(states))
        flows: list[dict[str, float]] = [{} for _ in states]
        errors: list[dict[str, float]] = [{} for _ in states]
        for tank in self.scheme.tank_ids:
            if wanted := [index for index, on in enumerate(states) if tank in on]:
                others = np.eye(len(groups))[:, (groups < 0) & self.is_on(tank) & self.is_flowing]
                estimate = self.inflow(tank, np.hstack([member[:, wanted], others]))
                for index, lps, error in zip(wanted, *estimate, strict=False):
                    if np.isfinite(error):
                        flows[index][tank], errors[index][tank] = float(lps), float(error)
        return [
            Measurement(
                on=on,
                inflow_lps=flows[index],
                error_lps=errors[index],
                power_kw=self._power_kw(on, member[:, index]),
                measured_at_s=float(self.edges_s[1:][member[:, index]].max()),
            )
            for index, on in enumerate(states)
        ]

    def inflow(self, tank: str, rates: Floats) -> Estimate:
        """Each unknown from the meter or from the levels, whichever knows it better."""
        metered, levelled = self.by_meter(self.telemetry.flows_lps(tank), rates), self.by_level(tank, rates)
        return Estimate(*np.where(metered.errors <= levelled.errors, metered, levelled))

    def by_meter(self, readings: Series, rates: Floats) -> Estimate:
        """No interval may have a rate for two unknowns."""
        times_s, values = readings.between(self.edges_s[0], self.edges_s[-1])
        interval = self._interval_at(times_s)
        is_steady = self._is_known[interval] & (times_s >= self._switched_s[interval] + _METER_LAG_S)
        estimate = Estimate(np.zeros(rates.shape[1]), np.full(rates.shape[1], np.inf))
        for unknown, rate in enumerate(rates[interval[is_steady]].T):
            read, rate = values[is_steady][rate != 0], rate[rate != 0]
            if len(read) >= 3:
                misses = np.abs(read - rate * np.median(read / rate))
                kept = misses <= _SPIKE * 1.5 * np.quantile(misses, 0.75)
                read, rate = read[kept], rate[kept]
                value = read.sum() / rate.sum()
                scatter = np.std(read - rate * value, ddof=1) * np.sqrt(len(read)) / rate.sum()
                estimate.values[unknown], estimate.errors[unknown] = value, np.hypot(scatter, _METER_ERROR * value)
        return estimate

    def by_level(self, tank_id: str, rates: Floats) -> Estimate:
        index = self.scheme.tank_ids.index(tank_id)
        capacity_m3 = self.scheme.tanks[index].capacity_m3
        times_s, volumes_m3 = self.telemetry.volumes_m3(tank_id).between(self.edges_s[0], self.edges_s[-1] + 1e-3)
        stretch, noise_m3 = self._stretches(times_s, volumes_m3, capacity_m3)
        times_s, volumes_m3, stretch = times_s[stretch >= 0], volumes_m3[stretch >= 0], stretch[stretch >= 0]
        unknowns = rates.shape[1]
        if len(times_s) < 4:
            return Estimate(np.zeros(unknowns), np.full(unknowns, np.inf))
        vague = _VAGUE * capacity_m3 * 1000 / DAY_S / np.maximum(np.abs(rates).max(axis=0), 1e-12)
        drawn_m3 = _volumes_m3(self._hours.edges_s + int(self.edges_s[0]), self._draws_lps(index), times_s)
        if self.scheme.tanks[index].is_balancing:
            drawn_m3 = _volumes_m3(self.edges_s, np.outer(self._passed_on_lps[:, index], [1, _DAY_SPREAD]), times_s)
        gained_m3 = _volumes_m3(self.edges_s, rates * vague, times_s)
        table = np.column_stack([gained_m3, drawn_m3[:, 1:], volumes_m3 + drawn_m3[:, 0]]) / noise_m3
        # Each stretch starts from a level of its own.
        _, firsts, counts = np.unique(stretch, return_index=True, return_counts=True)
        table -= np.repeat(np.add.reduceat(table, firsts) / counts[:, None], counts, axis=0)
        columns, target = table[:, :-1], table[:, -1]
        covariance = np.linalg.inv(columns.T @ columns + np.eye(columns.shape[1]))
        values = covariance @ (columns.T @ target)
        # Levels that do not follow the model, as when the draw is jerky, make it less sure.
        surprise = max(1.0, float(np.mean((target - columns @ values) ** 2) + values @ values / len(target)))
        spread = np.sqrt(np.abs(np.diag(covariance))[:unknowns])
        return Estimate(values[:unknowns] * vague, np.where(spread < 0.1, spread * vague * np.sqrt(surprise), np.inf))

    def _stretches(self, times_s: Floats, volumes_m3: Floats, capacity_m3: float) -> tuple[Ints, float]:
        """Numbers the runs of readings between which the balance holds, with -1 for the useless; and their noise."""
        from scipy.ndimage import median_filter  # slow to import, and only a daily job needs it

        if len(times_s) < 4:
            return np.full(len(times_s), -1), 0.0
        bends = np.abs(np.diff(volumes_m3, 2))
        noise_m3 = max(float(np.median(bends)) / 0.6745 / 6**0.5, _MIN_LEVEL_NOISE * capacity_m3)
        smooth_m3 = median_filter(volumes_m3, 7, mode="nearest")
        interval = self._interval_at(times_s)
        holds = self._is_known[interval] & (smooth_m3 > _EMPTY * capacity_m3) & (smooth_m3 < _FULL * capacity_m3)
        unknown_so_far = np.cumsum(~self._is_known)[interval]
        breaks = ~holds | (np.diff(unknown_so_far, prepend=0) > 0) | (np.diff(times_s, prepend=0) > LONGEST_SILENCE_S)
        is_spike = np.abs(volumes_m3 - median_filter(volumes_m3, 7, mode="mirror")) > 2 * _SPIKE * noise_m3
        return np.where(holds & ~is_spike, np.cumsum(breaks), -1), noise_m3

    def _draws_lps(self, index: int) -> Floats:
        """[period, 2 + hour]: the expected draw, then one standard deviation of the day and of each hour."""
        tank, hours = self.scheme.tanks[index], self._hours
        draw_lps, mean_lps = hours.draw_lps[:, index], tank.daily_demand_m3 * 1000 / DAY_S
        spread_lps = _HOUR_SPREAD * draw_lps + (_STRAY_SPREAD if tank.pattern else _UNPATTERNED_SPREAD) * mean_lps
        hour = (hours.edges_s[:-1] + hours.start_clock_s % 3600) // 3600
        by_hour = (hour[:, None] == np.arange(hour[-1] + 1)) * spread_lps[:, None]
        return np.column_stack([draw_lps, _DAY_SPREAD * draw_lps, by_hour])

    def _power_kw(self, on: State, intervals: Bools) -> float | None:
        pumps = on.intersection(self.scheme.pump_ids)
        each = [
            self.by_meter(self.telemetry.powers_kw(pump), intervals[:, None].astype(float)) for pump in sorted(pumps)
        ]
        is_read = each and all(np.isfinite(power.errors[0]) for power in each)
        return float(sum(power.values[0] for power in each)) if is_read else None

    def _interval_at(self, times_s: Floats) -> Ints:
        return _step_at(self.edges_s, times_s)

    @cached_property
    def _switched_s(self) -> Floats:
        """By interval, when its state began: a caller may have cut one state into several intervals."""
        is_new = [
            index == 0 or interval.on != self.intervals[index - 1].on for index, interval in enumerate(self.intervals)
        ]
        return np.maximum.accumulate(np.where(is_new, self.edges_s[:-1], -np.inf))

    @cached_property
    def _hours(self) -> Horizon:
        start, end = (datetime.fromtimestamp(int(time_s), UTC) for time_s in (self.edges_s[0], self.edges_s[-1] + 1))
        horizon = horizon_between(self.scheme, start, end)
        return horizon.cut_at(np.arange(-horizon.start_clock_s % 3600, horizon.length_s, 3600, dtype=float))


def _step_at(edges_s: Floats, times_s: Floats) -> Ints:
    return np.clip(np.searchsorted(edges_s, times_s, side="right") - 1, 0, len(edges_s) - 2)


def _volumes_m3(edges_s: Floats, rates_lps: Floats, times_s: Floats) -> Floats:
    """[time, column]: what each column of stepped rates has added up to."""
    by_step = rates_lps * np.diff(edges_s)[:, None]
    step = _step_at(edges_s, times_s)
    litres: Floats = (np.cumsum(by_step, axis=0) - by_step)[step] + rates_lps[step] * (times_s - edges_s[step])[:, None]
    return litres / 1000
