"""A day and the hours around it, cut so that nothing is switched and no price changes within a stretch."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from typing import Self

import numpy as np

from planner.arrays import Bools, Floats
from planner.flows.readings import LONGEST_SILENCE_S, Series, Telemetry
from planner.scheme.horizon import horizon_between
from planner.scheme.model import Control, Scheme

_LONGEST_S = 60


@dataclass(frozen=True, eq=False)
class Stretches:
    edges_s: Floats
    day_s: tuple[int, int]
    price_per_kwh: Floats
    demand_m3: Floats
    """By [stretch, tank]."""
    floats: frozenset[str]

    @classmethod
    def cut(cls, scheme: Scheme, telemetry: Telemetry, day_s: tuple[int, int], cuts_s: Floats) -> Self:
        """From the first of `cuts_s` to the last."""
        from_s, to_s = cuts_s[[0, -1]]
        horizon = horizon_between(scheme, *(datetime.fromtimestamp(time_s, UTC) for time_s in (from_s, to_s)))
        positions = map(telemetry.positions, (*scheme.all_pump_ids, *scheme.tank_ids))
        switchings_s = [times_s[1:][np.diff(values) != 0] for times_s, values in positions]
        parts_s = [
            cuts_s,
            np.array(day_s),
            np.arange(from_s, to_s, _LONGEST_S),
            from_s + horizon.edges_s,
            *switchings_s,
        ]
        edges_s = np.unique(np.concatenate(parts_s).clip(from_s, to_s))
        return cls(
            edges_s,
            day_s,
            horizon.price_per_kwh[horizon.period_at((edges_s[:-1] + edges_s[1:]) / 2 - from_s)],
            np.diff(horizon.drawn_m3(edges_s - from_s), axis=0),
            scheme.worked_by(Control.FLOAT),
        )

    @cached_property
    def lengths_s(self) -> Floats:
        return np.diff(self.edges_s)

    @cached_property
    def middles_s(self) -> Floats:
        return self.edges_s[:-1] + self.lengths_s / 2

    @cached_property
    def is_in_day(self) -> Bools:
        return self.between(*self.day_s)

    def latest(self, series: Series, max_age_s: float = LONGEST_SILENCE_S) -> Floats:
        """The latest value in each stretch, or NaN if that is too old."""
        index = np.searchsorted(series.times_s, self.middles_s, side="right") - 1
        age_s = self.middles_s - np.append(series.times_s, -np.inf)[index]
        return np.where(age_s <= max_age_s, np.append(series.values, np.nan)[index], np.nan)

    def positions(self, telemetry: Telemetry, device: str) -> Floats:
        """1, 0 or NaN. A reported position stands until the next, and a float valve is never turned off."""
        if device in self.floats:
            return np.ones(len(self.lengths_s))
        return self.latest(telemetry.positions(device), np.inf if device in telemetry.reported else LONGEST_SILENCE_S)

    def between(self, from_s: float, to_s: float | None) -> Bools:
        return (self.middles_s >= from_s) & (self.middles_s < (np.inf if to_s is None else to_s))
