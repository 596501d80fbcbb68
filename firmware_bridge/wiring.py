"""Checks what node.toml asks of each device against what its profile says that it has."""

from collections.abc import Iterable
from pathlib import Path

from firmware_bridge.config import HardwareConfig, Output
from firmware_bridge.profile import Inputs, Profile, load_profile
from userfiles.errors import InputError, suggest


def load_profiles(config: HardwareConfig, node_file: Path) -> dict[str, Profile]:
    """Each device's profile, by the device's name. A GPIO chip has none."""
    profiles = {}
    for name, device in config.devices.items():
        if device.profile:
            place = f"{node_file}, [devices.{name}]"
            profile = profiles[name] = load_profile(device.profile, node_file.parent, place)
            if profile.stream and device.bus:
                remedy = 'Replace "bus" with the "path" of its own serial port.'
                raise InputError(place, f"the {profile.model} does not speak Modbus", remedy)
            if device.path and not profile.stream:
                raise InputError(place, f"the {profile.model} speaks Modbus", 'Replace "path" with a "bus".')
    for name, sensor in config.sensors.items():
        known = profiles[sensor.device].quantities if sensor.device in profiles else {}
        if sensor.quantity not in known:
            remedy = suggest(sensor.quantity, known) if known else "Name a device that measures something."
            raise InputError(f"{node_file}, [sensors.{name}]", f'"{sensor.device}" has no "{sensor.quantity}"', remedy)
    for name, switch in config.switches.items():
        if switch.device in profiles:
            place = f"{node_file}, [switches.{name}]"
            _check_channels(place, switch.device, "input", profiles[switch.device].inputs, [switch.channel])
    for name, output in config.outputs.items():
        _check_output(f"{node_file}, [outputs.{name}]", output, profiles.get(output.device))
    return profiles


def with_lease(output: Output, profile: Profile | None) -> Output:
    """The output with its board's own lease, if it sets none and a dropped relay is its safe state."""
    timer = profile and profile.relays and profile.relays.timer
    if timer and output.rests_safe and output.lease_s is None:
        return output.model_copy(update={"lease_s": timer.lease_s})
    return output


def _check_output(place: str, output: Output, profile: Profile | None) -> None:
    if profile:
        _check_channels(place, output.device, "relay", profile.relays, output.channels)
    if output.lease_s:
        timer = profile and profile.relays and profile.relays.timer
        if not timer:
            raise InputError(place, f'"{output.device}" has no timer to hold a lease', 'Remove "lease_s".')
        if output.lease_s > timer.longest_s:
            cause = f'the timer of "{output.device}" runs for {timer.longest_s:g} s at most'
            raise InputError(place, cause, 'Shorten "lease_s".')


def _check_channels(place: str, device: str, kind: str, bank: Inputs | None, channels: Iterable[int]) -> None:
    if bank is None:
        raise InputError(place, f'"{device}" has no {kind}s', "Name a device that has.")
    for channel in channels:
        if not 1 <= channel <= bank.count:
            raise InputError(place, f'"{device}" has no {kind} {channel}', f"Give a channel from 1 to {bank.count}.")
