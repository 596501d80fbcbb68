"""Reads every sensor, switch and relay of a node once, switching nothing."""

from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import NamedTuple

from firmware_bridge.config import HardwareConfig
from firmware_bridge.diagnosis import explain_silence, wrong_word_order
from firmware_bridge.errors import DeviceError, NoReply, Refused
from firmware_bridge.hardware import Hardware
from userfiles.quantities import quantity_in


class Finding(NamedTuple):
    device: str
    text: str
    error: DeviceError | None = None


async def take_readings(config: HardwareConfig, node_file: Path) -> list[Finding]:
    async with Hardware(config, node_file) as hardware:
        return await _readings(hardware)


async def diagnose(config: HardwareConfig, node_file: Path, say: Callable[[str], object], every_unit_id: bool) -> bool:
    """Show the readings, then what is wrong with each device that failed. True if none did."""
    async with Hardware(config, node_file) as hardware:
        findings = await _readings(hardware)
        for finding in findings:
            say(finding.text)
        silent = dict.fromkeys(one.device for one in findings if isinstance(one.error, NoReply | Refused))
        is_well = not any(finding.error for finding in findings)
        for name, profile in hardware.profiles.items():
            if name not in silent and (advice := await wrong_word_order(hardware.drivers[name], profile)):
                say(f"\n{name}: {advice}")
                is_well = False
    for name in silent:
        if config.devices[name].bus is not None:
            say(f"\n{name}: looking for it, which can take a minute...")
            say(f"{name}: {await explain_silence(config, name, hardware.profiles[name], every_unit_id)}")
        elif name in hardware.profiles and hardware.profiles[name].hint:
            say(f"\n{name}: {hardware.profiles[name].hint}")
    return is_well


async def _readings(hardware: Hardware) -> list[Finding]:
    config = hardware.config
    width = max(map(len, [*config.sensors, *config.switches, *config.outputs]), default=0)

    async def look(kind: str, name: str, device: str, read: Callable[[Hardware, str], Awaitable[str]]) -> Finding:
        try:
            return Finding(device, f"{kind}  {name:{width}}  {await read(hardware, name)}")
        except DeviceError as error:
            return Finding(device, f"{kind}  {name:{width}}  FAULT: {error}", error)

    return [
        *[await look("sensor", name, sensor.device, _sensor) for name, sensor in config.sensors.items()],
        *[await look("switch", name, switch.device, _switch) for name, switch in config.switches.items()],
        *[await look("output", name, output.device, _relays) for name, output in config.outputs.items()],
    ]


async def _sensor(hardware: Hardware, name: str) -> str:
    sensor = hardware.config.sensors[name]
    raw = await hardware.read(name)
    text = f"{sensor.quantity} = {raw:.6g}"
    if quantity := quantity_in(sensor.quantity):
        if (value := quantity.from_sensor(raw)) is None:
            plausible = f"{quantity.min_value:g} to {quantity.max_value:g} {quantity.unit}"
            raise DeviceError(f"{text}, outside the plausible {plausible}. Check the sensor's scale and offset")
        text += f"  [{quantity.label()}: {value:.10g} {quantity.unit}]"
    driver, quantities = hardware.drivers[sensor.device], hardware.profiles[sensor.device].quantities
    try:
        settings = [f"{key} {await driver.read(key):g}" for key, quantity in quantities.items() if quantity.is_setting]
    except DeviceError:
        return text  # they are only an aid to checking the scale
    return f"{text}  ({', '.join(settings)})" if settings else text


async def _switch(hardware: Hardware, name: str) -> str:
    is_true = await hardware.read_switch(name)
    is_closed = is_true != hardware.config.switches[name].invert
    return f"{'true' if is_true else 'false'} (contact {'closed' if is_closed else 'open'})"


async def _relays(hardware: Hardware, name: str) -> str:
    relays = await hardware.read_relays(name)
    return ", ".join(f"relay {channel} {'on' if is_on else 'off'}" for channel, is_on in relays.items())
