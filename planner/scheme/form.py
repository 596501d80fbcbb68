"""The keys of scheme.toml, and what each may hold."""

import re
from datetime import time
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from planner.scheme.model import DAY_S
from planner.scheme.names import checked_id, printable

FORMAT_VERSION = 1
MAX_TANKS = 500
MAX_PUMPS = 50
MAX_PATTERN_STEPS = 1440
MAX_BANDS = 288
MAX_VOLUME_M3 = 1e8
MAX_POPULATION = 100_000_000
MAX_PRIORITY = 100


def _clock_s(value: object) -> int:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    if found := re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", text):
        clock_s = int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3] or 0)
        if clock_s <= DAY_S:
            return clock_s % DAY_S
    raise ValueError(f'"{text[:40]}" is not a time of day. Write it on the 24-hour clock, as in "06:00" or "22:30:15".')


def _as_text(value: object) -> object:
    return str(value) if type(value) is int else value


def _fraction(value: float) -> float:
    if not 0 <= value <= 1:
        raise ValueError(f"{value:g} is not a fraction of capacity. Give 0 to 1, such as 0.9 for 90%.")
    return value


def _known_format(version: int) -> int:
    if version != FORMAT_VERSION:
        raise ValueError(f"this Tankwise reads format {FORMAT_VERSION}, not {version}. Upgrade Tankwise.")
    return version


Id = Annotated[str, BeforeValidator(_as_text), AfterValidator(checked_id)]
Clock = Annotated[int, BeforeValidator(_clock_s)]
Fraction = Annotated[float, AfterValidator(_fraction)]
Minutes = Annotated[float, Field(ge=0, le=1440)]
Pattern = Annotated[list[Annotated[float, Field(ge=0, le=1e12)]], Field(min_length=1, max_length=MAX_PATTERN_STEPS)]


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class FlowsForm(_Form):
    table: str | None = None
    network: str | None = None
    predict: bool = False
    shared_pipes: list[Annotated[list[Id], Field(min_length=2)]] = Field(default=[], max_length=MAX_TANKS)


class LimitsForm(_Form):
    min_slot_minutes: Minutes = 0
    min_valve_minutes: Minutes = 0
    min_pump_minutes: Minutes = 0
    max_pump_starts: Annotated[int, Field(ge=0, le=DAY_S)] | None = None
    min_level: Fraction = 0
    max_level: Fraction = 1


class BandForm(_Form):
    from_s: Clock = Field(alias="from")
    price: float = Field(ge=-1e9, le=1e9)


class WindowForm(_Form):
    from_s: Clock = Field(alias="from")
    to_s: Clock = Field(alias="to")


class PumpForm(_Form):
    id: Id


class TankForm(_Form):
    id: Id
    capacity_m3: float = Field(gt=0, le=MAX_VOLUME_M3)
    daily_demand_m3: float = Field(ge=0, le=MAX_VOLUME_M3)
    pattern: Id | None = None
    valve: Id | None = None
    priority: int = Field(0, ge=-MAX_PRIORITY, le=MAX_PRIORITY)
    population: Annotated[int, Field(ge=0, le=MAX_POPULATION)] | None = None
    min_level: Fraction | None = None
    max_level: Fraction | None = None


class SchemeForm(_Form):
    format: Annotated[int, AfterValidator(_known_format)] = FORMAT_VERSION
    name: Annotated[str, Field(min_length=1, max_length=200), AfterValidator(printable)] | None = None
    timezone: str = "UTC"
    objective: Literal["cost", "time"] | None = None
    flows: FlowsForm = Field(default_factory=FlowsForm)
    limits: LimitsForm = Field(default_factory=LimitsForm)
    patterns: dict[Id, Pattern] = {}
    tariff: list[BandForm] = Field([], max_length=MAX_BANDS)
    supply: list[WindowForm] = Field([], max_length=MAX_BANDS)
    pumps: list[PumpForm] = Field([], max_length=MAX_PUMPS)
    tanks: list[TankForm] = Field(min_length=1, max_length=MAX_TANKS)
