"""A scheme as checked, frozen values."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal, TypeAlias

DAY_S = 86_400

State: TypeAlias = frozenset[str]
"""The ids of the pumps that run and of the tanks whose valves are open."""

ALL_OFF: State = frozenset()


@dataclass(frozen=True)
class Tank:
    id: str
    capacity_m3: float
    daily_demand_m3: float
    pattern: tuple[float, ...] | None = None
    """Equal steps from midnight. None: only the daily volume counts, and the level is not tracked."""
    valve: str | None = None
    priority: int = 0
    """When water is short, tanks of a higher priority are served first; equals get equal shares."""
    min_level: float | None = None
    max_level: float | None = None
    """Fractions of capacity that replace the scheme's working range for this tank."""
    population: int | None = None


@dataclass(frozen=True)
class Pump:
    id: str


@dataclass(frozen=True)
class Limits:
    min_slot_s: int = 0
    min_valve_s: int = 0
    min_pump_s: int = 0
    max_pump_starts: int | None = None
    min_level: float = 0.0
    max_level: float = 1.0


@dataclass(frozen=True)
class TariffBand:
    from_s: int
    price_per_kwh: float


@dataclass(frozen=True)
class SupplyWindow:
    """Seconds from local midnight. It wraps when `to_s` is not after `from_s`."""

    from_s: int
    to_s: int


@dataclass(frozen=True)
class Scheme:
    name: str
    tanks: tuple[Tank, ...]
    pumps: tuple[Pump, ...] = ()
    timezone: str = "UTC"
    objective: Literal["cost", "time"] = "cost"
    limits: Limits = field(default_factory=Limits)
    tariff: tuple[TariffBand, ...] = ()
    supply: tuple[SupplyWindow, ...] = ()
    table: Path | None = None
    network: Path | None = None
    predict: bool = False
    """States that the table lacks get their flows from a model fitted to it."""
    shared_pipes: tuple[frozenset[str], ...] = ()
    """For each stretch of main that is known, the tanks beyond it."""
    path: Path | None = field(default=None, compare=False)
    """The file that it was read from."""

    @cached_property
    def tank_ids(self) -> tuple[str, ...]:
        return tuple(tank.id for tank in self.tanks)

    @cached_property
    def pump_ids(self) -> tuple[str, ...]:
        return tuple(pump.id for pump in self.pumps)

    def working_range_m3(self, tank: Tank) -> tuple[float, float]:
        low = self.limits.min_level if tank.min_level is None else tank.min_level
        high = self.limits.max_level if tank.max_level is None else tank.max_level
        return low * tank.capacity_m3, high * tank.capacity_m3
