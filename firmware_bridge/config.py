"""The tables of node.toml that describe what is wired to a node."""

from collections.abc import Collection, Iterable
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from userfiles.errors import suggest

Parity = Literal["none", "even", "odd"]
WordOrder = Literal["high-first", "low-first"]
Channel = Annotated[int, Field(ge=0, le=511)]
Text = Annotated[str, Field(min_length=1, max_length=255, pattern=r"^[^\x00-\x1f]+$")]
Baud = Annotated[int, Field(ge=300, le=1_000_000)]
LeaseSeconds = Annotated[float, Field(ge=3, le=3600)]


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def _need(self, what: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) is None:
                raise ValueError(f'{what} needs "{key}". Add it.')

    def _refuse(self, what: str, *keys: str) -> None:
        for key in keys:
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(f'"{key}" does not apply to {what}. Remove it.')


class Bus(Table):
    """One Modbus line: an RS-485 port, or a connection to a gateway or an Ethernet device."""

    kind: Literal["rtu", "tcp", "rtu-over-tcp"]
    path: Text | None = None
    baud: Baud = 9600
    parity: Parity = "none"
    stop_bits: Literal[1, 2] = 1
    host: Text | None = None
    port: int = Field(default=502, ge=1, le=65535)
    timeout_s: float = Field(default=0.5, ge=0.01, le=10)

    @model_validator(mode="after")
    def _check(self) -> Self:
        what = f'a bus of kind "{self.kind}"'
        if self.kind == "rtu":
            self._need(what, "path")
            self._refuse(what, "host", "port")
        else:
            self._need(what, "host")
            self._refuse(what, "path", "baud", "parity", "stop_bits")
        return self

    @property
    def address(self) -> str:
        return self.path or f"{self.host}:{self.port}"


class Device(Table):
    """A Modbus unit on a `bus`, a sensor that streams on a serial `path`, or a GPIO `chip`."""

    bus: str | None = None
    path: Text | None = None
    chip: Text | None = None
    profile: Text | None = None
    unit_id: int = Field(1, ge=1, le=255)
    word_order: WordOrder | None = None
    active_low: bool = False
    pull: Literal["up", "down", "none"] = "up"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if [self.bus, self.path, self.chip].count(None) != 2:
            raise ValueError(
                'a device is reached in one way. Give one of "bus" (Modbus), "path" (a UART sensor) or "chip" (GPIO).'
            )
        if self.chip:
            self._refuse("GPIO lines", "profile", "unit_id", "word_order")
        elif self.path:
            self._need("a UART sensor", "profile")
            self._refuse("a UART sensor", "unit_id", "word_order", "active_low", "pull")
        else:
            self._need("a Modbus device", "profile")
            self._refuse("a Modbus device", "active_low", "pull")
        return self


class Sensor(Table):
    """One quantity of a device. The reading is its value x scale + offset."""

    device: str
    quantity: str
    scale: float = 1.0
    offset: float = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.scale == 0:
            raise ValueError("a scale of 0 would hide every reading. Remove it, or give the real factor.")
        return self


class Switch(Table):
    """A contact: true when closed, or when open with `invert`."""

    device: str
    channel: Channel
    invert: bool = False


class Output(Table):
    """A valve or a pump. On means open, or running."""

    kind: Literal["solenoid", "latching", "motorised", "pump"]
    device: str
    channel: Channel
    close_channel: Channel | None = None
    invert: bool = False
    safe_state: Literal["off", "on"] = "off"
    lease_s: LeaseSeconds | None = None
    travel_s: float = Field(0.0, ge=0, le=1800)
    pulse_s: float = Field(0.1, ge=0.01, le=2)
    on_switch: str | None = None
    off_switch: str | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        what = f'an output of kind "{self.kind}"'
        if self.kind == "latching":
            self._need(what, "close_channel")
        else:
            self._refuse(what, "pulse_s")
        if self.kind in ("solenoid", "pump"):
            self._refuse(what, "close_channel")
        if self.kind == "pump":
            self._refuse("a pump, which must stop when its relay drops", "invert", "safe_state")
        if self.kind == "motorised" and not self.travel_s:
            raise ValueError(f'{what} needs "travel_s". Give the seconds that it takes from shut to open.')
        if self.close_channel is not None:
            self._refuse("a valve with two relays, which stays put when they drop", "lease_s", "invert")
        if self.lease_s and not self.rests_safe:
            raise ValueError('a lease would drop this output out of its safe state. Remove "lease_s".')
        return self

    @property
    def channels(self) -> tuple[int, ...]:
        return (self.channel,) if self.close_channel is None else (self.channel, self.close_channel)

    @property
    def is_safe_on(self) -> bool:
        return self.safe_state == "on"

    @property
    def rests_safe(self) -> bool:
        """Whether dropping its relay puts it in its safe state."""
        return self.close_channel is None and self.is_safe_on == self.invert


class HardwareConfig(Table):
    buses: dict[str, Bus] = Field(default_factory=dict, max_length=16)
    devices: dict[str, Device] = Field(default_factory=dict, max_length=256)
    sensors: dict[str, Sensor] = Field(default_factory=dict, max_length=256)
    switches: dict[str, Switch] = Field(default_factory=dict, max_length=256)
    outputs: dict[str, Output] = Field(default_factory=dict, max_length=256)

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        for name, device in self.devices.items():
            check_name(f"devices.{name}", "bus", device.bus, self.buses, "[buses]")
        for table in ("sensors", "switches", "outputs"):
            for name, part in getattr(self, table).items():
                check_name(f"{table}.{name}", "device", part.device, self.devices, "[devices]")
        for name, output in self.outputs.items():
            check_name(f"outputs.{name}", "on_switch", output.on_switch, self.switches, "[switches]")
            check_name(f"outputs.{name}", "off_switch", output.off_switch, self.switches, "[switches]")
        return self

    @model_validator(mode="after")
    def _check_sharing(self) -> Self:
        ports = [(f"buses.{name}", f"the port {bus.address}") for name, bus in self.buses.items()]
        _check_unshared(ports + [(f"devices.{name}", _address(device)) for name, device in self.devices.items()])
        relays = [
            (f"outputs.{name}", f'channel {channel} of "{output.device}"')
            for name, output in self.outputs.items()
            for channel in output.channels
        ]
        input_lines = [
            (f"switches.{name}", f'channel {switch.channel} of "{switch.device}"')
            for name, switch in self.switches.items()
            if self.devices[switch.device].chip
        ]
        _check_unshared(relays + input_lines)
        return self


def _address(device: Device) -> str:
    return f'unit id {device.unit_id} on bus "{device.bus}"' if device.bus else f"the port {device.path or device.chip}"


def check_name(table: str, key: str, name: str | None, known: Collection[str], among: str) -> None:
    if name is not None and name not in known:
        remedy = suggest(name, known) if known else "Add a table for it."
        raise ValueError(f'"{key}" in [{table}] is "{name}", which is not among the {among}. {remedy}')


def _check_unshared(claims: Iterable[tuple[str, str]]) -> None:
    owners: dict[str, str] = {}
    for table, thing in claims:
        if thing in owners:
            raise ValueError(f"{thing} is used twice, by [{owners[thing]}] and [{table}]. Give each its own.")
        owners[thing] = table
