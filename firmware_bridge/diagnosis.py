"""Works out why a Modbus device does not answer, by asking it in other ways. It only ever reads."""

from collections.abc import Iterator

from firmware_bridge.config import Bus, Device, HardwareConfig
from firmware_bridge.drivers import Driver
from firmware_bridge.errors import DeviceError, NoReply, PortError, Refused, WrongWordOrder
from firmware_bridge.modbus import Line, Request
from firmware_bridge.profile import Profile

COMMON_BAUDS = (9600, 2400, 4800, 19200, 38400, 57600, 115200, 1200)
COMMON_UNIT_IDS = (*range(1, 17), 247, 255)
FACTORY_UNIT_ID = 1
SEARCH_TIMEOUT_S = 0.35  # the slowest shipped device takes 0.3 s


async def wrong_word_order(driver: Driver, profile: Profile) -> str | None:
    """Tries every 32-bit quantity, because the one in use may look sane either way round."""
    for name, quantity in profile.quantities.items():
        try:
            if quantity.words == 2:
                await driver.read(name)
        except WrongWordOrder as error:
            return f"The word order is wrong. For {name}, {error}."
        except DeviceError:
            continue
    return None


async def explain_silence(config: HardwareConfig, name: str, profile: Profile, every_unit_id: bool = False) -> str:
    """The cause and the remedy. Nothing else may hold the device's port meanwhile."""
    device = config.devices[name]
    bus = config.buses[str(device.bus)]
    failure = await _ask(bus, device.unit_id, profile)
    if failure is None:
        return "It answers now, but not always. Check the cable, its termination and the supply, or raise timeout_s."
    if isinstance(failure, PortError):
        return f"The fault is in [buses.{device.bus}]: {failure}"
    if isinstance(failure, Refused):
        return f"Unit {device.unit_id} answers, but not as a {profile.model}: {failure}. Check its profile and unit_id."
    taken = {other.unit_id for other in config.devices.values() if other.bus == device.bus}
    free_ids = [unit for unit in (range(1, 256) if every_unit_id else COMMON_UNIT_IDS) if unit not in taken]
    for other_bus, unit_id in _alternatives(bus, device, profile, free_ids):
        hurried = other_bus.model_copy(update={"timeout_s": min(bus.timeout_s, SEARCH_TIMEOUT_S)})
        if await _ask(hurried, unit_id, profile) is None:
            return _found(name, device, bus, other_bus, unit_id)
    if isinstance(failure, NoReply) and failure.noise:
        advice = "Its replies are garbled. Two devices may share this unit id, or A and B may be swapped."
    else:
        advice = "Nothing answers at any common setting. Check its supply, and try swapping A and B."
    return " ".join(filter(None, [advice, "" if every_unit_id else "--scan tries every unit id.", profile.hint]))


def _alternatives(bus: Bus, device: Device, profile: Profile, free_ids: list[int]) -> Iterator[tuple[Bus, int]]:
    """The likeliest first."""
    if bus.kind == "rtu":
        bauds = dict.fromkeys([profile.baud, bus.baud, *COMMON_BAUDS])
        settings = [(baud, parity) for parity in dict.fromkeys([bus.parity, "none", "even"]) for baud in bauds]
        settings.append((bus.baud, "odd"))
        others = [bus.model_copy(update={"baud": baud, "parity": parity}) for baud, parity in dict.fromkeys(settings)]
    else:
        others = [bus.model_copy(update={"kind": "rtu-over-tcp" if bus.kind == "tcp" else "tcp"})]
    others = [other for other in others if other != bus]
    yield from ((bus, unit_id) for unit_id in free_ids[:1])
    yield from ((other, device.unit_id) for other in others)
    yield from ((bus, unit_id) for unit_id in free_ids[1:])
    if device.unit_id != FACTORY_UNIT_ID:
        yield from ((other, FACTORY_UNIT_ID) for other in others)


def _found(name: str, device: Device, bus: Bus, other: Bus, unit_id: int) -> str:
    changed = {key: value for key in ("kind", "baud", "parity") if (value := getattr(other, key)) != getattr(bus, key)}
    edits = [f"{key} = {value!r} in [buses.{device.bus}]".replace("'", '"') for key, value in changed.items()]
    if unit_id != device.unit_id:
        edits.append(f"unit_id = {unit_id} in [devices.{name}]")
    shared = " All the devices on a bus must share its settings." if changed else ""
    return f"A device like it answers with {' and '.join(edits)}. Set that, or change the device to match.{shared}"


async def _ask(bus: Bus, unit_id: int, profile: Profile) -> DeviceError | None:
    """How one read fails, on a fresh line; None if it does not."""
    if profile.quantities:
        quantity = next(iter(profile.quantities.values()))
        request = Request(unit_id, quantity.function, quantity.address, quantity.words)
    else:
        bank = profile.relays or profile.inputs
        assert bank
        request = Request(unit_id, bank.read_function, bank.address, bank.count if bank.read_function <= 2 else 1)
    line = Line(bus)
    try:
        await line.ask(request)
    except DeviceError as error:
        return error
    finally:
        line.close()
    return None
