"""A plan as it is stored: what it is, why it was made, and what it started from."""

from bisect import bisect_right
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import ConfigDict, Field, TypeAdapter

from agent.protocol.schedule import Band
from planner.estimation.diagnosis import Ailment, Diagnosis
from planner.scheduling.plan import Plan
from planner.scheme.model import DAY_S, Scheme, Tank
from planner.service.control.intervals import OnTimes
from planner.service.control.state import Reason
from userfiles.phrase import Phrase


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
        times_s, volumes_m3 = self.times_s, self.volumes_m3
        if time_s > times_s[-1]:
            time_s = times_s[-1] - (times_s[-1] - time_s) % DAY_S
        # Not np.interp, which would copy the whole curve for each point.
        last = max(bisect_right(times_s, time_s) - 1, 0)
        if time_s <= times_s[last]:
            return float(volumes_m3[last])
        slope = (volumes_m3[last + 1] - volumes_m3[last]) / (times_s[last + 1] - times_s[last])
        return slope * (time_s - times_s[last]) + volumes_m3[last]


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
    usual_cuts: tuple[tuple[int, int], ...] = ()
    """When a power cut is usual, in Unix time. The plan pumps then only if it must."""
    cut_reserve_s: int = 0
    """The length of the power cut that `tanks` keep a reserve for."""
    join_violations: tuple[Phrase, ...] = ()
    """The limits on switching that would be broken where the plan ends, if no other came before then."""
    format: Literal[1] = 1


RECORD = TypeAdapter(PlanRecord)


def expecting(scheme: Scheme, record: PlanRecord | None, diagnoses: Iterable[Diagnosis]) -> Scheme:
    """The scheme with the draws that the plan forecast, but for a tank that leaks: its forecast has the leak in it."""
    leaking = {one.device for one in diagnoses if one.ailment == Ailment.TANK_LEAK and one.until_s is None}
    forecast = {tank.id: tank for tank in (record.tanks if record else ()) if tank.id not in leaking}
    tanks = (
        replace(tank, daily_demand_m3=its.daily_demand_m3, pattern=its.pattern)
        if (its := forecast.get(tank.id))
        else tank
        for tank in scheme.tanks
    )
    return replace(scheme, tanks=tuple(tanks))
