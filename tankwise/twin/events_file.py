"""events.toml: what happens to a simulated scheme, and how it is equipped."""

import math
from datetime import timedelta
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from planner.scheme.form import Clock, Id
from planner.scheme.model import Control, Scheme
from tankwise.twin.conditions import midnight
from tankwise.twin.events import NODE_FAULTS, SIZES, SUPPLY_FAULTS, Equipment, FieldEvent, Kind, LevelSource
from userfiles.errors import InputError, suggest
from userfiles.toml import TomlFile

_OF_INSTRUMENTS = Kind.PROBE_STUCK, Kind.PROBE_DRIFT, Kind.SENSOR_DEAD, Kind.METER_HELD


class _Form(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class _Event(_Form):
    kind: Annotated[Kind, Field(strict=False)]
    device: Id | None = None
    day: int = Field(default=1, ge=1, le=366)
    start: Clock = 0
    hours: float | None = Field(default=None, gt=0)
    size: float | None = None


class _Equipment(_Form):
    fill_minutes: float = Field(default=0, ge=0, le=240)
    meter_while_filling: Literal["high", "no_signal"] = "high"
    supply_sign: Literal["none", "contact", "voltage"] = "voltage"
    has_battery: bool = True
    has_clock: bool = True
    float_valves: list[Id] = []
    level: LevelSource = "radio"
    levels: dict[Id, LevelSource] = {}


class _File(_Form):
    format: Literal[1] = 1
    equipment: _Equipment = _Equipment()
    events: list[_Event] = Field(default=[], max_length=1000)


def read_events(path: Path, scheme: Scheme, days: int) -> tuple[list[FieldEvent], Equipment]:
    file = TomlFile(path)
    form = file.checked(_File)
    if not form.model_fields_set - {"format"}:
        raise InputError(path, "it has no events and no equipment", "Add an [[events]] table for each event.")
    fitted = form.equipment
    for tank in fitted.float_valves:
        _check_device(file.place("equipment", "float_valves"), tank, "a tank with an inlet valve", scheme.tank_ids)
    if fitted.fill_minutes and not (scheme.tanks and scheme.pumps):
        cause = "this scheme has no pumped main to the villages"
        raise InputError(file.place("equipment", "fill_minutes"), cause, "Remove it.")
    unworked = tuple(tank.id for tank in scheme.tanks if tank.control != Control.NODE)
    for tank in fitted.levels:
        _check_device(file.place("equipment", "levels"), tank, "a hand, float or radio tank", unworked)
    equipment = Equipment(
        fill_s=60 * fitted.fill_minutes,
        float_valves=frozenset(fitted.float_valves),
        levels=dict.fromkeys(unworked, fitted.level) | fitted.levels,
        **fitted.model_dump(exclude={"fill_minutes", "float_valves", "level", "levels"}),
    )
    for index, event in enumerate(form.events):
        if event.kind in NODE_FAULTS and event.device in scheme.devices.keys() - equipment.node_ids(scheme):
            raise InputError(
                file.place("events", index, "device"), f'"{event.device}" has no node', "Remove the event."
            )
    return [_checked(file, index, event, scheme, days) for index, event in enumerate(form.events)], equipment


def _checked(file: TomlFile, index: int, event: _Event, scheme: Scheme, days: int) -> FieldEvent:
    def place(key: str) -> str:
        return file.place("events", index, key)

    kind, size = event.kind, SIZES.get(event.kind)
    if scheme.network_rules and kind not in (*_OF_INSTRUMENTS, *NODE_FAULTS):
        remedy = f"Use one of: {', '.join((*_OF_INSTRUMENTS, *NODE_FAULTS))}."
        raise InputError(place("kind"), f'"{kind}" cannot be played on a bare network', remedy)
    what, devices = _devices_for(kind, scheme)
    is_gravity_leak = kind == Kind.MAIN_LEAK and not devices
    if not (devices or is_gravity_leak):
        raise InputError(place("kind"), f'"{kind}" needs {what}, and this scheme has none', "Remove the event.")
    if event.device is not None:
        _check_device(place("device"), event.device, what, devices)
    elif not (kind in SUPPLY_FAULTS or is_gravity_leak):
        raise InputError(place("device"), '"device" is missing', f'Name {what}, such as "{devices[0]}".')
    if event.day > days:
        raise InputError(place("day"), f"the run is over before day {event.day}", f"Give --days {event.day} or more.")
    if size is None and event.size is not None:
        raise InputError(place("size"), f'"{kind}" has no size', "Remove it.")
    if size and not (size.is_optional if event.size is None else size.least <= event.size <= size.most):
        cause = '"size" is missing' if event.size is None else f"{event.size:g} is out of range"
        raise InputError(place("size"), cause, f"Give {size.meaning}, from {size.least:g} to {size.most:,g}.")
    start = midnight(scheme, event.day - 1) + timedelta(seconds=event.start)
    length_s = math.inf if event.hours is None else 3600 * event.hours
    return FieldEvent(kind, event.device, start.timestamp() - midnight(scheme).timestamp(), length_s, event.size)


def _devices_for(kind: Kind, scheme: Scheme) -> tuple[str, tuple[str, ...]]:
    match kind:
        case Kind.VALVE_SHUT | Kind.VALVE_OPEN:
            return "a valve", scheme.all_valve_ids
        case Kind.VALVE_STUCK | Kind.AIR_LOCK | Kind.BRANCH_LEAK:
            return "a tank with an inlet valve", scheme.tank_ids
        case Kind.PROBE_STUCK | Kind.PROBE_DRIFT:
            return "a tank or a reservoir", tuple(one.id for one in scheme.storages)
        case Kind.TANK_LEAK | Kind.DEMAND_SURGE:
            return "a village's tank", tuple(one.id for one in scheme.villages)
        case Kind.MAIN_LEAK:
            return "a pump of the villages' main", scheme.pump_ids
        case Kind.METER_HELD | Kind.WORN_PUMP | Kind.POWER_CUT | Kind.LOST_PHASE:
            return "a pump", scheme.all_pump_ids
    return "a tank or a pump", scheme.device_ids


def _check_device(place: str, device: str, what: str, devices: tuple[str, ...]) -> None:
    if device not in devices:
        raise InputError(place, f'"{device}" is not {what} in this scheme', suggest(device, devices))
