"""A device profile: a small TOML file that says where a model keeps its readings and how its relays are worked."""

import functools
import math
import struct
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from firmware_bridge.config import Baud, LeaseSeconds, Table, WordOrder
from firmware_bridge.errors import DeviceError, WrongWordOrder
from userfiles.errors import InputError, suggest
from userfiles.toml import read_toml

SHIPPED = Path(__file__).with_name("profiles")
Word = Annotated[int, Field(ge=0, le=0xFFFF)]
_FORMATS = {"u16": ">H", "i16": ">h", "u32": ">I", "i32": ">i", "f32": ">f"}
_TINIEST = 1e-9  # no instrument resolves this, but a float with its words swapped often decodes to less


class Register(Table):
    """Where a device keeps one value, which is raw x scale in the unit that ends its name in [quantities].

    A node can report it if that name is declared in `userfiles.quantities`. Others are for `tankwise probe`.
    """

    address: Word = 0
    function: Literal[3, 4] = 3
    type: Literal["u16", "i16", "u32", "i32", "f32"] = "u16"
    scale: float = Field(1.0, gt=0)
    min_value: float = Field(-1e12, alias="least")
    max_value: float = Field(1e12, alias="most")
    no_reading: tuple[int, ...] = ()
    blind_zone_m: float = Field(0.0, ge=0)
    is_setting: bool = False  # `tankwise probe` shows it beside the readings
    fault_address: Word | None = None
    fault_bits: tuple[str, ...] = Field((), max_length=16)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_value >= self.max_value:
            raise ValueError('"least" must be below "most". Give the range that the device can report.')
        if bool(self.fault_bits) != (self.fault_address is not None):
            raise ValueError('"fault_address" and "fault_bits" go together. Give both or neither.')
        return self

    @property
    def words(self) -> int:
        return 1 if self.type in ("u16", "i16") else 2

    def decode(self, data: bytes, order: WordOrder = "high-first") -> float:
        raw = self._unpack(data, order)
        if raw in self.no_reading:
            raise DeviceError("the sensor reports that it has no reading")
        value = raw * self.scale
        if self._is_plausible(value):
            return value
        other: WordOrder = "low-first" if order == "high-first" else "high-first"
        if self.words == 2 and self._is_plausible(swapped := self._unpack(data, other) * self.scale):
            raise WrongWordOrder(
                f'it reads {value:.4g}, but {swapped:.4g} with its words swapped. Set word_order = "{other}"'
            )
        if self.min_value <= value <= self.max_value:
            return value
        raise DeviceError(f"it reads {value:.4g}, outside its range of {self.min_value:g} to {self.max_value:g}")

    def encode(self, value: float, order: WordOrder = "high-first") -> bytes:
        """The bytes that a device would send; whole numbers saturate, as an instrument's do."""
        raw = value / self.scale
        if self.type != "f32":
            span = 2 ** (16 * self.words)
            lowest = -span // 2 if self.type.startswith("i") else 0
            raw = min(max(round(raw), lowest), lowest + span - 1)
        return _in_order(struct.pack(_FORMATS[self.type], raw), order)

    def _unpack(self, data: bytes, order: WordOrder) -> float:
        return float(struct.unpack(_FORMATS[self.type], _in_order(data, order))[0])

    def _is_plausible(self, value: float) -> bool:
        return math.isfinite(value) and self.min_value <= value <= self.max_value and not 0 < abs(value) < _TINIEST


def _in_order(data: bytes, order: WordOrder) -> bytes:
    return data[2:] + data[:2] if order == "low-first" else data


class Inputs(Table):
    """Numbered channels, from 1. Channel 1 is at `address`."""

    count: int = Field(ge=1, le=64)
    address: Word = 0
    read_function: Literal[1, 2, 3, 4] = 2


class Timer(Table):
    """The board's "on, then off by itself" command: base + ticks, written at `address` for channel 1."""

    address: Word
    base: Word = 0
    tick_s: float = Field(gt=0)
    max_ticks: Word = Field(alias="most_ticks")
    lease_s: LeaseSeconds | None = None  # every output's lease, where renewing the timer is known to work

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.base < self.base + self.max_ticks <= 0xFFFF:
            raise ValueError('"base" + "most_ticks" must fit in 16 bits, with at least one tick. Correct them.')
        if (self.lease_s or 0) > self.longest_s:
            raise ValueError(f'the timer runs for {self.longest_s:g} s at most. Shorten "lease_s".')
        return self

    @property
    def longest_s(self) -> float:
        return self.max_ticks * self.tick_s

    def value(self, for_s: float) -> int:
        return self.base + min(max(round(for_s / self.tick_s), 1), self.max_ticks)


class Relays(Inputs):
    read_function: Literal[1, 2, 3, 4] = 1
    write_function: Literal[5, 6] = 5
    on: Word = 0xFF00
    off: Word = 0x0000
    timer: Timer | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.on == self.off:
            raise ValueError('"on" and "off" are the same value. Give each its own; a toggle is unsafe to retry.')
        return self


class Stream(Table):
    """A sensor that sends `FF, high, low, sum` unprompted."""

    header_in_sum: bool = True


class Profile(Table):
    format: Literal[1] = 1
    model: str
    tried_on_hardware: bool = False
    hint: str = ""
    baud: Baud = 9600
    word_order: WordOrder = "high-first"
    gap_s: float = Field(0.0, ge=0, le=1)
    quantities: dict[str, Register] = Field(default_factory=dict, max_length=64)
    relays: Relays | None = None
    inputs: Inputs | None = None
    stream: Stream | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.quantities or self.relays or self.inputs):
            raise ValueError("the profile describes nothing. Add [quantities], [relays] or [inputs].")
        if self.stream and (self.relays or self.inputs or [q.words for q in self.quantities.values()] != [1]):
            raise ValueError("a [stream] sensor has one 16-bit quantity and nothing else. Remove the rest.")
        for name, quantity in self.quantities.items():
            if not self.stream and "address" not in quantity.model_fields_set:
                raise ValueError(f'the quantity "{name}" needs an "address". Give it as sent on the wire, from 0.')
        for bank in filter(None, (self.relays, self.inputs)):
            timer = bank.timer if isinstance(bank, Relays) else None
            if max(bank.address, timer.address if timer else 0) + bank.count > 0x10000:
                raise ValueError('the last channel would lie past address 0xFFFF. Lower "address" or "count".')
        return self


def shipped_profiles() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def load_profile(name: str, folder: Path = Path(), place: object = "profile") -> Profile:
    """A shipped profile by its name, or the user's own by a path that ends in .toml, relative to `folder`."""
    if name.lower().endswith(".toml"):
        return read_toml(folder / name, Profile)
    if name not in (names := shipped_profiles()):
        remedy = f"{suggest(name, names, max_names=len(names))} For your own profile, give its file: NAME.toml."
        raise InputError(place, f'there is no profile "{name}"', remedy)
    return _shipped(name)


@functools.cache
def _shipped(name: str) -> Profile:
    return read_toml(SHIPPED / f"{name}.toml", Profile)
