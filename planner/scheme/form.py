"""The keys of scheme.toml, and what each may hold."""

import math
import re
from datetime import time
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from planner.scheme.model import DAY_S, EVERY_DAY, WEEKDAYS, Standards
from planner.scheme.names import checked_id, printable
from planner.scheme.rating import Rating
from planner.sensors.topics import checked_topic

FORMAT_VERSION = 1
MAX_TANKS = 500
MAX_PUMPS = 50
MAX_PATTERN_STEPS = 1440
MAX_BANDS = 288
MAX_FILL_MINUTES = 360
MAX_VOLUME_M3 = 1e8
MAX_POPULATION = 100_000_000
MAX_PRIORITY = 100
MAX_FLOW_LPS = 1e6
MAX_POWER_KW = 1e6
MAX_UPSTREAM_PARTS = 20
"""Sources, reservoirs, stations or links."""
MAX_STATION_PUMPS = 12
MAX_UNLISTED_PUMPS = 6
MAX_COMBINATIONS = 63
MAX_SENSORS = 2000
MAX_OUTLET_WINDOWS = 12


def whole_seconds(minutes: float) -> int:
    return math.ceil(round(minutes * 60, 6))


def _clock_s(value: object) -> int:
    text = value.isoformat() if isinstance(value, time) else str(value).strip()
    if found := re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", text):
        clock_s = int(found[1]) * 3600 + int(found[2]) * 60 + int(found[3] or 0)
        if clock_s <= DAY_S:
            return clock_s % DAY_S
    raise ValueError(f'"{text[:40]}" is not a time of day. Write it on the 24-hour clock, as in "06:00" or "22:30:15".')


def weekday_of(name: object) -> int:
    """From its English name, or the first three letters or more of that."""
    text = str(name).strip().casefold()
    for day, full_name in enumerate(WEEKDAYS):
        if len(text) >= 3 and full_name.casefold().startswith(text):
            return day
    raise ValueError(f'"{str(name)[:40]}" is not a day of the week. Use mon, tue, wed, thu, fri, sat or sun.')


def _days(value: object) -> frozenset[int]:
    if not isinstance(value, list) or not value:
        raise ValueError('it is not a list of days. Write it as ["mon", "tue"], or leave it out for every day.')
    return frozenset(map(weekday_of, value))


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
Days = Annotated[frozenset[int], BeforeValidator(_days)]
Fraction = Annotated[float, AfterValidator(_fraction)]
Minutes = Annotated[float, Field(ge=0, le=1440)]
Lps = Annotated[float, Field(ge=1e-4, le=MAX_FLOW_LPS)]
Kilowatts = Annotated[float, Field(ge=0, le=MAX_POWER_KW)]
Head = Annotated[float, Field(gt=0, le=5000)]
Volume = Annotated[float, Field(ge=0, le=MAX_VOLUME_M3)]
Metres = Annotated[float, Field(ge=0.01, le=1000)]
Point = Annotated[list[Volume], Field(min_length=2, max_length=2)]
Pressure = Annotated[float, Field(ge=0, le=1e5)]
InletControl = Literal["node", "hand", "float", "radio"]
Pattern = Annotated[list[Annotated[float, Field(ge=0, le=1e12)]], Field(min_length=1, max_length=MAX_PATTERN_STEPS)]


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)


class FlowsForm(_Form):
    table: str | None = None
    network: str | None = None
    origin: Id | None = Field(default=None, alias="from")
    predict: bool = False
    shared_pipes: list[Annotated[list[Id], Field(min_length=2)]] = Field(default=[], max_length=MAX_TANKS)


class LimitsForm(_Form):
    min_slot_minutes: Minutes = 0
    min_valve_minutes: Minutes = 0
    min_pump_minutes: Minutes = 0
    hand_turn_minutes: Minutes = 0
    max_radio_openings: Annotated[int, Field(ge=1, le=96)] = 4
    max_pump_starts: Annotated[int, Field(ge=0, le=DAY_S)] | None = None
    min_level: Fraction = 0
    max_level: Fraction = 1


class BandForm(_Form):
    from_s: Clock = Field(alias="from")
    price: float = Field(ge=-1e9, le=1e9)
    days: Days = EVERY_DAY


class WindowForm(_Form):
    from_s: Clock = Field(alias="from")
    to_s: Clock = Field(alias="to")


class SupplyForm(WindowForm):
    days: Days = EVERY_DAY


class PumpForm(_Form):
    id: Id
    rated_lps: Lps | None = None
    rated_head_m: Head | None = None
    rated_efficiency: float = Field(0.7, ge=0.05, le=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(key.startswith("rated") for key in self.model_fields_set) and not (self.rated_lps and self.rated_head_m):
            raise ValueError("a rated point is a flow and a head. Give both rated_lps and rated_head_m.")
        return self

    @property
    def rating(self) -> Rating | None:
        if self.rated_lps is None or self.rated_head_m is None:
            return None
        return Rating(self.rated_lps, self.rated_head_m, self.rated_efficiency)


class MainPumpForm(PumpForm):
    fill_minutes: Annotated[float, Field(ge=0, le=MAX_FILL_MINUTES)] = 0
    control: Literal["node", "hand"] = "node"


class LiftPumpForm(PumpForm):
    flow_lps: Lps | None = None
    power_kw: Kilowatts | None = None


class CombinationForm(_Form):
    on: list[Id] = Field(min_length=1, max_length=MAX_STATION_PUMPS)
    flow_lps: Lps | None = None
    power_kw: Kilowatts | None = None


class StationForm(_Form):
    id: Id
    origin: Id = Field(alias="from")
    destination: Id = Field(alias="to")
    head_m: Head | None = None
    pumps: list[LiftPumpForm] = Field(min_length=1, max_length=MAX_STATION_PUMPS)
    combinations: list[CombinationForm] = Field([], max_length=MAX_COMBINATIONS)
    min_switch_minutes: Minutes | None = None
    max_switchings: Annotated[int, Field(ge=0, le=DAY_S)] | None = None
    max_pumps_changed: Annotated[int, Field(ge=1, le=MAX_STATION_PUMPS)] | None = None
    max_ramp_lps: Lps | None = None
    supply: list[WindowForm] = Field([], max_length=MAX_BANDS)


class LinkForm(_Form):
    id: Id
    max_lps: Lps
    origin: Id | None = Field(None, alias="from")
    destination: Id | None = Field(None, alias="to")
    stations: list[Id] = Field([], max_length=2 * MAX_UPSTREAM_PARTS)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not bool(self.origin) == bool(self.destination) != bool(self.stations):
            raise ValueError(
                'a link is a gravity main or a main that stations share. Give "from" and "to", or else "stations".'
            )
        return self


class SourceForm(_Form):
    id: Id
    min_daily_m3: Volume = 0
    max_daily_m3: Volume | None = None
    max_lps: Lps | None = None
    cost_per_m3: float = Field(0, ge=0, le=1e9)
    outlet: Id | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_daily_m3 is not None and self.max_daily_m3 < self.min_daily_m3:
            raise ValueError("min_daily_m3 is above max_daily_m3. Lower the one, or raise the other.")
        return self


class ReservoirForm(_Form):
    id: Id
    capacity_m3: float = Field(gt=0, le=MAX_VOLUME_M3)
    min_level: Fraction | None = None
    max_level: Fraction | None = None
    end_band: Fraction = 0.05
    origin: Id | None = Field(None, alias="from")
    """Given for a balancing reservoir, which the mains fill through a valve. Stations fill the others."""
    valve: Id | None = None
    outlet: Id | None = None
    control: InletControl = "node"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.valve or self.control != "node") and not self.origin:
            raise ValueError('it has a valve, but nothing says what fills it. Add from = "..." with its source.')
        if self.origin and "end_band" in self.model_fields_set:
            raise ValueError('a reservoir that has "from" ends the day where it began. Remove end_band.')
        return self


class ProductionForm(_Form):
    changes_a_year: float = Field(default=10, ge=0, le=365)
    daily_error: float = Field(default=0.1, ge=0, le=1)
    error_correlation: float = Field(default=0.3, ge=0, le=1)
    history: str | None = None


class StandardsForm(_Form):
    min_litres_per_person: float = Field(Standards.litres_per_person, ge=0, le=1000)
    min_supply_hours: Annotated[float, Field(ge=0, le=24)] | None = None
    min_chlorine_mg_per_l: float = Field(Standards.chlorine_mg_per_l[0], ge=0, le=20)
    max_chlorine_mg_per_l: float = Field(Standards.chlorine_mg_per_l[1], ge=0, le=20)
    min_pressure_m: float = Field(Standards.pressure_m[0], ge=0, le=1000)
    max_pressure_m: float = Field(Standards.pressure_m[1], ge=0, le=1000)
    min_groundwater_m: Annotated[float, Field(ge=-2000, le=9000)] | None = None
    max_groundwater_fall_m: Metres = Standards.groundwater_fall_m

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in ("chlorine_mg_per_l", "pressure_m"):
            if (low := getattr(self, f"min_{name}")) >= (high := getattr(self, f"max_{name}")):
                raise ValueError(f"min_{name} {low:g} is not below max_{name} {high:g}. Leave a range between them.")
        return self

    @property
    def standards(self) -> Standards:
        return Standards(
            self.min_litres_per_person,
            (self.min_chlorine_mg_per_l, self.max_chlorine_mg_per_l),
            (self.min_pressure_m, self.max_pressure_m),
            self.min_supply_hours and 3600 * self.min_supply_hours,
            self.min_groundwater_m,
            self.max_groundwater_fall_m,
        )


class TankForm(_Form):
    id: Id
    capacity_m3: float = Field(gt=0, le=MAX_VOLUME_M3)
    daily_demand_m3: float = Field(ge=0, le=MAX_VOLUME_M3)
    pattern: Id | None = None
    valve: Id | None = None
    origin: Id | None = Field(None, alias="from")
    priority: int = Field(0, ge=-MAX_PRIORITY, le=MAX_PRIORITY)
    population: Annotated[int, Field(ge=0, le=MAX_POPULATION)] | None = None
    control: InletControl = "node"
    outlet_hours: Annotated[list[WindowForm], Field(min_length=1, max_length=MAX_OUTLET_WINDOWS)] | None = None
    outlet_control: Literal["node", "hand"] | None = None
    min_level: Fraction | None = None
    max_level: Fraction | None = None


class SenderForm(_Form):
    device: Id
    topic: Annotated[str, AfterValidator(checked_topic)]
    profile: str | None = None
    every_minutes: Annotated[float, Field(ge=1, le=1440)] = 60
    login: Id | None = None


class SensorForm(SenderForm):
    quantity: str | None = None
    field: Annotated[str, Field(max_length=200), AfterValidator(printable)] | None = None
    scale: Annotated[float, Field(ge=-1e9, le=1e9)] | None = None
    offset: Annotated[float, Field(ge=-1e9, le=1e9)] | None = None
    depth_m: Metres | None = None
    depth_volume: Annotated[list[Point], Field(min_length=1, max_length=1000)] | None = None
    sensor_height_m: Metres | None = None


class RadioValveForm(SenderForm):
    profile: str
    every_minutes: Annotated[float, Field(ge=1, le=60)]
    device_class: Literal["A", "C"] = Field("A", alias="class")
    downlinks_a_day: Annotated[int, Field(ge=2, le=1000)] = 10
    bench_tested: bool = False


class _FileForm(_Form):
    format: Annotated[int, AfterValidator(_known_format)] = FORMAT_VERSION
    name: Annotated[str, Field(min_length=1, max_length=200), AfterValidator(printable)] | None = None
    timezone: str = "UTC"


class NetworkForm(_Form):
    file: str
    max_starts: Annotated[int, Field(ge=0, le=1440)] | None = None
    min_pressure: Pressure = 0
    min_pressure_at: dict[str, Pressure] = {}
    max_velocity: Annotated[float, Field(ge=0.01, le=100)] | None = None
    no_saturation: bool = False
    switch_price: float = Field(0, ge=0, le=1e9)


class BareNetworkForm(_FileForm):
    network: NetworkForm


class SchemeForm(_FileForm):
    objective: Literal["cost", "time"] | None = None
    flows: FlowsForm = Field(default_factory=FlowsForm)
    limits: LimitsForm = Field(default_factory=LimitsForm)
    standards: StandardsForm | None = None
    patterns: dict[Id, Pattern] = {}
    tariff: list[BandForm] = Field([], max_length=MAX_BANDS)
    supply: list[SupplyForm] = Field([], max_length=MAX_BANDS)
    staff: list[SupplyForm] = Field([], max_length=MAX_BANDS)
    production: ProductionForm = Field(default_factory=ProductionForm)
    sources: list[SourceForm] = Field([], max_length=MAX_UPSTREAM_PARTS)
    reservoirs: list[ReservoirForm] = Field([], max_length=MAX_UPSTREAM_PARTS)
    stations: list[StationForm] = Field([], max_length=MAX_UPSTREAM_PARTS)
    links: list[LinkForm] = Field([], max_length=MAX_UPSTREAM_PARTS)
    pumps: list[MainPumpForm] = Field([], max_length=MAX_PUMPS)
    tanks: list[TankForm] = Field(min_length=1, max_length=MAX_TANKS)
    sensors: list[SensorForm] = Field([], max_length=MAX_SENSORS)
    radio_valves: list[RadioValveForm] = Field([], max_length=MAX_TANKS)

    def inlets(self) -> list[tuple[str, int, TankForm | ReservoirForm]]:
        """All that the mains fill through a valve, each with its list and its place there. The tanks come first."""
        balancing = [("reservoirs", index, one) for index, one in enumerate(self.reservoirs) if one.origin]
        return [*(("tanks", index, tank) for index, tank in enumerate(self.tanks)), *balancing]
