"""A profile: a small TOML file that says what a model's decoder calls its values, and how its valve is worked."""

import functools
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from userfiles.toml import read_toml

DISTANCE = "distance_m"
"""From a sensor down to the water. It is stored as a level."""
ANY_QUANTITY = "any"
"""A profile's input that measures whatever is wired to it."""
_SHIPPED = Path(__file__).with_name("profiles")


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


class Mapping(_Table):
    """Where a message holds one value, which is raw x scale + offset."""

    field: str = ""
    """Keys or list indexes, joined by dots. Empty: the message is the bare number."""
    scale: float | None = 1.0
    """None in a profile whose scale only the installer knows."""
    offset: float = 0.0
    least: float = -1e18
    most: float = 1e18
    no_reading: tuple[float, ...] = ()
    """These three are raw."""
    blind_zone_m: float = 0.0
    error_field: str | None = None
    """It comes in place of the value when the sensor has failed."""
    skip_field: str | None = None
    """A message that has it gives the value in another unit."""
    loop_field: str | None = None
    """The current in mA of the 4-20 mA loop from which the decoder worked the value out."""


class _ProfileMapping(Mapping):
    scale: float | None = None


class Battery(_Table):
    field: str
    unit: Literal["V", "%"]
    low: float


class ValveProfile(_Table):
    port: Annotated[int, Field(ge=1, le=223)]
    open: str
    """Hexadecimal. The time to stay open follows it."""
    time_bytes: Annotated[int, Field(ge=1, le=4)]
    time_order: Literal["little", "big"] = "big"
    time_unit_ms: Annotated[int, Field(ge=1)]
    shut: str
    shut_port: Annotated[int, Field(ge=1, le=223)] | None = None
    fields: tuple[str, ...]
    """What the versions of its decoder call its position."""
    open_values: tuple[str, ...] = ()
    shut_values: tuple[str, ...] = ()
    open_bit: tuple[int, int] | None = None
    """A byte of the raw frame and a mask, which tell the position in place of the field's value."""
    unconfirmed: str | None = None
    """What the maker's documents leave open. Such a valve is refused until it has passed `bench_test`."""
    bench_test: str = ""

    @property
    def longest_s(self) -> int:
        return ((1 << 8 * self.time_bytes) - 1) * self.time_unit_ms // 1000

    def frame(self, open_s: int) -> tuple[int, bytes]:
        """The port and the bytes that open it for at least this long, or with 0 that shut it."""
        if not open_s:
            return self.shut_port or self.port, bytes.fromhex(self.shut)
        units = -(-open_s * 1000 // self.time_unit_ms)
        return self.port, bytes.fromhex(self.open) + units.to_bytes(self.time_bytes, self.time_order)


class Profile(_Table):
    format: Literal[1]
    model: str
    battery: Battery | None = None
    quantities: dict[str, _ProfileMapping] = {}
    """The first is the one that is read if the scheme names none."""
    valve: ValveProfile | None = None


@functools.cache
def profiles() -> dict[str, Profile]:
    return {path.stem: read_toml(path, Profile) for path in sorted(_SHIPPED.glob("*.toml"))}
