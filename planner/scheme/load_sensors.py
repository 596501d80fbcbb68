"""[[sensors]] and [[radio_valves]]: other makers' devices, which are heard over MQTT."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from planner.scheme.form import RadioValveForm, SchemeForm, SenderForm, SensorForm, whole_seconds
from planner.scheme.model import DAY_S, Control, Scheme, Tank
from planner.sensors.model import Gauge, RadioValve, Sensor
from planner.sensors.profile import ANY_QUANTITY, DISTANCE, Mapping, Profile, profiles
from planner.sensors.topics import server_of
from userfiles.depths import depth_curve
from userfiles.errors import InputError, suggest
from userfiles.quantities import OUTLET_TOTAL, QUANTITIES, VILLAGE_PRESSURE
from userfiles.toml import TomlFile

_LEVELS = ("level_m", DISTANCE, "volume_m3")
_SHAPE_KEYS = ("depth_m", "depth_volume", "sensor_height_m")
_FASTEST_FILL_S = 1800  # as a node assumes
_FASTEST_DRAW = 4  # times the peak of a village's pattern
_CAPACITY_TOLERANCE = 0.25


class _Fault(Exception):
    """The key that is wrong, the cause and the remedy."""


def with_sensors(file: TomlFile, form: SchemeForm, scheme: Scheme) -> Scheme:
    sensors: list[Sensor] = []
    valves: list[RadioValve] = []
    for index, sensor in enumerate(form.sensors):
        with _placed(file, "sensors", index):
            sensors.append(_sensor(sensor, scheme, sensors))
    for index, valve in enumerate(form.radio_valves):
        with _placed(file, "radio_valves", index):
            valves.append(_valve(valve, scheme, valves))
    return replace(scheme, sensors=tuple(sensors), radio_valves=tuple(valves))


@contextmanager
def _placed(file: TomlFile, kind: str, index: int) -> Iterator[None]:
    try:
        yield
    except _Fault as fault:
        key, cause, remedy = fault.args
        raise InputError(file.place(kind, index, key), cause, remedy) from None


def _sensor(form: SensorForm, scheme: Scheme, earlier: list[Sensor]) -> Sensor:
    if form.device not in scheme.devices:
        raise _Fault("device", f'there is no tank or pump "{form.device}"', suggest(form.device, scheme.devices))
    profile = _profile(form, [name for name, one in profiles().items() if one.quantities]) if form.profile else None
    quantity = form.quantity or (next(iter(profile.quantities)) if profile else None)
    if quantity is None:
        raise _Fault("quantity", "nothing says what it measures", 'Add a "profile", or a "quantity" such as "level_m".')
    if quantity not in (known := (*QUANTITIES, DISTANCE)):
        raise _Fault("quantity", f'"{quantity}" is not a known quantity', suggest(quantity, known, max_names=40))
    if quantity in (OUTLET_TOTAL, VILLAGE_PRESSURE) and all(tank.id != form.device for tank in scheme.villages):
        raise _Fault("device", f'"{form.device}" supplies no village', "Name the village's tank.")
    alike = _LEVELS if quantity in _LEVELS else (quantity,)
    if any(one.device == form.device and one.quantity in alike for one in earlier):
        raise _Fault("device", f'an earlier sensor measures the same at "{form.device}"', "Keep one of them.")
    return Sensor(
        id=f"{form.device}-{quantity}",
        device=form.device,
        topic=form.topic,
        every_s=whole_seconds(form.every_minutes),
        battery=profile.battery if profile else None,
        login=form.login,
        quantity=quantity,
        mapping=_mapping(form, profile, quantity),
        gauge=_gauge(form, scheme, quantity),
    )


def _profile(form: SenderForm, names: list[str]) -> Profile:
    if form.profile not in names:
        raise _Fault("profile", f'"{form.profile}" is not a profile for this', suggest(str(form.profile), names))
    return profiles()[str(form.profile)]


def _mapping(form: SensorForm, profile: Profile | None, quantity: str) -> Mapping:
    like = QUANTITIES[quantity].like if quantity in QUANTITIES else None
    given = like if profile and like and like in profile.quantities else quantity
    if profile and profile.quantities.keys().isdisjoint((given, ANY_QUANTITY)):
        raise _Fault("quantity", f"the {profile.model} does not give it", suggest(quantity, profile.quantities))
    ready = (profile.quantities.get(given) or profile.quantities[ANY_QUANTITY]) if profile else Mapping()
    mapping = ready.model_copy(update=form.model_dump(include={"field", "scale", "offset"}, exclude_none=True))
    if not mapping.scale:
        raise _Fault("scale", "its scale is missing or 0", f'Give the {quantity} for each 1 of "{mapping.field}".')
    if server_of(form.topic) and not mapping.field:
        raise _Fault("field", "nothing says which value to read", 'Add "field", as the device\'s decoder names it.')
    return mapping


def _gauge(form: SensorForm, scheme: Scheme, quantity: str) -> Gauge | None:
    wanted = {"level_m": _SHAPE_KEYS[:2], DISTANCE: _SHAPE_KEYS}.get(quantity, ())
    for key in (key for key in _SHAPE_KEYS if key in form.model_fields_set and key not in wanted):
        raise _Fault(key, f"it does not apply to a sensor of {quantity}", "Remove it.")
    if quantity not in _LEVELS:
        return None
    tank = next((one for one in scheme.storages if one.id == form.device), None)
    if tank is None:
        raise _Fault("device", f'"{form.device}" holds no water', "Name a tank or a reservoir.")
    if wanted and bool(form.depth_m) == bool(form.depth_volume):
        remedy = "Give either depth_m, from the floor to the overflow, or depth_volume."
        raise _Fault("depth_m", "a level needs one shape to become a volume", remedy)
    try:
        # A sensor of volume counts as one of depth, in a tank of 1 m2.
        curve = depth_curve(form.depth_volume or [(form.depth_m or tank.capacity_m3, tank.capacity_m3)])
    except ValueError as error:
        raise _Fault("depth_volume", *str(error).split(". ")) from None
    if abs(curve[-1][1] / tank.capacity_m3 - 1) > _CAPACITY_TOLERANCE:
        cause = f'it ends at {curve[-1][1]:g} m3, but "{tank.id}" holds {tank.capacity_m3:g}'
        raise _Fault("depth_volume", cause, "List [depth_m, volume_m3] up to the overflow.")
    if quantity == DISTANCE and (form.sensor_height_m or 0) < curve[-1][0]:
        remedy = "Give sensor_height_m from the floor up to the sensor's face."
        raise _Fault("sensor_height_m", "the sensor's height is missing, or under water", remedy)
    return Gauge(curve, form.sensor_height_m, _fastest_fall_per_s(tank), 1 / _FASTEST_FILL_S)


def _fastest_fall_per_s(tank: Tank) -> float:
    if not tank.pattern or not tank.daily_demand_m3:
        return 1 / _FASTEST_FILL_S
    peak = max(tank.pattern) * len(tank.pattern) / sum(tank.pattern)
    return _FASTEST_DRAW * peak * tank.daily_demand_m3 / DAY_S / tank.capacity_m3


def _valve(form: RadioValveForm, scheme: Scheme, earlier: list[RadioValve]) -> RadioValve:
    if form.device not in scheme.tank_ids:
        raise _Fault("device", f'there is no tank "{form.device}"', suggest(form.device, scheme.tank_ids))
    if form.device not in scheme.worked_by(Control.RADIO):
        raise _Fault("device", f'"{form.device}" is not worked by radio', 'Give that tank control = "radio".')
    for key in ("device", "topic"):
        if any(getattr(one, key) == getattr(form, key) for one in earlier):
            raise _Fault(key, f"an earlier valve has the same {key}", "Give each tank a controller of its own.")
    if server_of(form.topic) is None:
        remedy = "Write application/APPLICATION_ID/device/DEV_EUI/event/up or v3/APPLICATION/devices/DEVICE/up."
        raise _Fault("topic", "it is not a topic of ChirpStack or The Things Stack", remedy)
    profile = _profile(form, [name for name, one in profiles().items() if one.valve])
    assert profile.valve
    if profile.valve.unconfirmed and not form.bench_tested:
        remedy = f"From the server's console, {profile.valve.bench_test}. Only then add bench_tested = true."
        raise _Fault("profile", profile.valve.unconfirmed, remedy)
    return RadioValve(
        id=f"{form.device}-valve",
        device=form.device,
        topic=form.topic,
        every_s=whole_seconds(form.every_minutes),
        battery=profile.battery,
        login=form.login,
        profile=profile.valve,
        downlinks_a_day=form.downlinks_a_day,
        is_class_c=form.device_class == "C",
    )
