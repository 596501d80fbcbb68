"""A plan as it is stored: what it is, why it was made, and what it started from."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
from pydantic import ConfigDict, Field, TypeAdapter

from agent.protocol.schedule import Band
from planner.scheduling.plan import Plan
from planner.scheme.model import DAY_S, Tank
from planner.service.control.intervals import OnTimes
from planner.service.control.state import Reason


@dataclass(frozen=True)
class Level:
    volume_m3: float
    is_estimated: bool
    """There was no fresh reading."""
    read_s: int | None = None
    """When the reading that it rests on was taken."""


@dataclass(frozen=True)
class Curve:
    """A tank's planned volume, in straight lines. It goes on through one repeating day."""

    times_s: tuple[int, ...]
    volumes_m3: tuple[float, ...]

    def at(self, time_s: float) -> float:
        if time_s > self.times_s[-1]:
            time_s = self.times_s[-1] - (self.times_s[-1] - time_s) % DAY_S
        return float(np.interp(time_s, self.times_s, self.volumes_m3))


@dataclass(frozen=True)
class PlanRecord:
    __pydantic_config__ = ConfigDict(serialize_by_alias=True)

    number: int
    reasons: tuple[Reason, ...]
    asked_s: int
    start_s: int
    end_s: int
    plan: Plan
    """Its seconds count from `start_s`."""
    repeating: Plan
    """The day to whose levels it steers. Its seconds count from local midnight."""
    basis: str
    """The scheme's fingerprint and its tanks out of service. Replans reuse `repeating` until this changes."""
    tanks: tuple[Tank, ...]
    """As `repeating` was planned for them: with their forecast, and as much reserve and headroom as costs no water."""
    levels: dict[str, Level]
    on_times: Annotated[OnTimes, Field(alias="tracks")]
    """When each device is on, in Unix time: with the valves' overlaps, and with the repeating day from `end_s`."""
    curves: dict[str, Curve]
    bands: dict[str, Band]
    hourly_draw_m3: dict[str, tuple[float, ...]]
    """The forecast, from `start_s`."""
    reserve_m3: dict[str, float]
    format: Literal[1] = 1


RECORD = TypeAdapter(PlanRecord)
