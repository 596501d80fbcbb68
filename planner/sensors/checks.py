"""Decides whether a message is new, and whether to believe its value. Each sender's past is in a `SenderState`."""

import math
from dataclasses import dataclass

from planner.sensors import phrases
from planner.sensors.messages import MISSING, Mark, Uplink, number, value_at
from planner.sensors.model import Gauge, Sender, Sensor
from planner.sensors.profile import Mapping, ValveProfile
from userfiles.depths import JUMP, LONGEST_BLIND_S, NEAR_BLIND, could_hold, volume_at
from userfiles.phrase import Phrase
from userfiles.quantities import QUANTITIES

_RETRANSMISSION_S = 600  # a device repeats a frame, under the same count, for up to this long
_OLDEST_S = 86_400
_LOOP_MA = (3.7, 21.0)  # NAMUR NE43: a transmitter signals failure beyond these


@dataclass
class SenderState:
    """It is stored, so a renamed field needs an alias."""

    known_since_s: int
    heard_s: int | None = None
    """When its last new message arrived."""
    late_s: int = 0
    """How old that message was by its own date."""
    mark: Mark | None = None
    dated_s: float = 0
    """When the newest message was sent, by our clock."""
    valued_s: int | None = None
    """When the last one was sent that had its value, good or bad."""
    stored_s: int = 0
    stored: int = 0
    """The time of its last stored reading, and how many there have been."""
    fault: Phrase | None = None
    faults: int = 0
    """In a row."""
    battery: float | None = None
    level: tuple[int, float] | None = None
    """The time and the depth that were last believed."""
    doubted_m: float | None = None
    blind_s: int | None = None
    """Since when the water has been too near the sensor."""


class _Faulty(Exception):
    """Its argument is a Phrase."""


def date_of(sender: Sender, state: SenderState, uplink: Uplink, arrived_s: float) -> int | None:
    """When it was sent, and never later than it arrived. None for a repeat, or one that is older than the newest."""
    mark = uplink.mark
    sent_s = arrived_s if mark.stamp_s is None else min(mark.stamp_s, arrived_s)
    # If our own clock was set back, what it dated earlier must not keep every message out.
    if _is_repeat(sender, state, mark, arrived_s) or sent_s < state.dated_s <= arrived_s:
        return None
    state.heard_s, state.late_s, state.mark = int(arrived_s), int(arrived_s - sent_s), mark
    if state.late_s > _OLDEST_S:
        return None
    state.dated_s = sent_s
    if sender.battery and (charge := number(value_at(uplink.values, sender.battery.field))) is not None:
        state.battery = charge
    return int(sent_s)


def _is_repeat(sender: Sender, state: SenderState, mark: Mark, arrived_s: float) -> bool:
    """A number that goes back is a restart if the message is dated later; with no date, if it has lasted."""
    last = state.mark
    if (
        not last
        or last.session != mark.session
        or last.number is None
        or mark.number is None
        or mark.number > last.number
    ):
        return False
    if mark.stamp_s is None or last.stamp_s is None:
        return mark.number == last.number or arrived_s - state.dated_s <= 2 * sender.every_s
    return mark.stamp_s <= last.stamp_s + _RETRANSMISSION_S * (mark.number == last.number)


def measure(sensor: Sensor, state: SenderState, uplink: Uplink, sent_s: int) -> dict[str, float]:
    """The quantities to store. There are none if the message is about something else, or is not believed."""
    try:
        if (raw := _raw(sensor.mapping, uplink.values)) is None:
            return {}
        value = raw * (sensor.mapping.scale or 1) + sensor.mapping.offset
        found = _level(sensor, sensor.gauge, state, value, sent_s) if sensor.gauge else {sensor.quantity: value}
        values = {name: _plausible(name, value) for name, value in found.items()}
        state.fault, state.faults = None, 0
    except _Faulty as faulty:
        values, state.fault, state.faults = {}, faulty.args[0], state.faults + 1
    state.valued_s = sent_s
    return values


def position(profile: ValveProfile, uplink: Uplink) -> bool | None:
    """Whether a valve says that it is open. None if this message does not say."""
    said = next((one for field in profile.fields if (one := value_at(uplink.values, field)) is not MISSING), MISSING)
    if said is MISSING:
        return None
    if profile.open_bit:
        index, mask = profile.open_bit
        return bool(uplink.frame[index] & mask) if index < len(uplink.frame) else None
    text = str(said).lower() if number(said) is None else f"{number(said):g}"
    return True if text in profile.open_values else False if text in profile.shut_values else None


def _raw(mapping: Mapping, values: object) -> float | None:
    def beside(field: str | None) -> object:
        return value_at(values, field) if field else MISSING

    said = value_at(values, mapping.field)
    if said is MISSING and (error := beside(mapping.error_field)) is not MISSING:
        raise _Faulty(phrases.NO_NUMBER(text=_shown(error)))
    if said is MISSING or beside(mapping.skip_field) is not MISSING:
        return None
    if (raw := number(said)) is None:
        raise _Faulty(phrases.NO_NUMBER(text=_shown(said)))
    if raw in mapping.no_reading:
        raise _Faulty(phrases.ERROR_CODE(value=raw))
    if not mapping.least <= raw <= mapping.most:
        raise _Faulty(phrases.OUT_OF_RANGE(value=raw))
    if mapping.loop_field and not _LOOP_MA[0] <= (current_ma := number(beside(mapping.loop_field)) or 0) <= _LOOP_MA[1]:
        raise _Faulty(phrases.BROKEN_LOOP(current_ma=current_ma))
    return raw


def _shown(value: object) -> str:
    text = "{...}" if isinstance(value, dict | list) else "null" if value is None else str(value)[:40]
    return "".join(filter(str.isprintable, text))


def _plausible(name: str, value: float) -> float:
    quantity = QUANTITIES[name]
    if (believed := quantity.from_sensor(value / quantity.register_scale)) is None:
        raise _Faulty(phrases.OUT_OF_RANGE(value=value))
    return believed


def _level(sensor: Sensor, gauge: Gauge, state: SenderState, value: float, sent_s: int) -> dict[str, float]:
    depth_m, height_m = gauge.curve[-1][0], gauge.sensor_height_m
    level_m = height_m - value if height_m else value
    blind_above_m = height_m - sensor.mapping.blind_zone_m if height_m else math.inf
    if level_m >= blind_above_m:
        state.blind_s = state.blind_s or sent_s
        raise _Faulty(phrases.TOO_NEAR())
    if not could_hold(depth_m, level_m):
        raise _Faulty(phrases.OUT_OF_RANGE(value=value))
    # Water that is too near an ultrasonic sensor may read as far away.
    near_m = blind_above_m - 2 * NEAR_BLIND * depth_m
    is_jump = state.level is not None and not _could_move(gauge, level_m - state.level[1], sent_s - state.level[0])
    if is_jump and state.level and level_m < near_m <= state.level[1]:
        state.blind_s = state.blind_s or sent_s
    doubted_m, state.doubted_m = state.doubted_m, level_m
    if state.blind_s and sent_s - state.blind_s < LONGEST_BLIND_S and level_m < near_m:
        # An echo from nowhere stands still or leaps about. Water falls.
        fall_m = 0.0 if doubted_m is None else doubted_m - level_m
        if fall_m <= JUMP * depth_m or not _could_move(gauge, -fall_m, sent_s - (state.valued_s or sent_s)):
            state.doubted_m = doubted_m if doubted_m is not None and abs(fall_m) <= JUMP * depth_m else level_m
            raise _Faulty(phrases.TOO_NEAR())
    elif is_jump and state.level and (doubted_m is None or (doubted_m > state.level[1]) != (level_m > state.level[1])):
        raise _Faulty(phrases.JUMPED())
    state.level, state.doubted_m, state.blind_s = (sent_s, level_m), None, None
    volume_m3 = volume_at(gauge.curve, level_m)
    return {"volume_m3": volume_m3} | ({} if sensor.quantity == "volume_m3" else {"level_m": level_m})


def _could_move(gauge: Gauge, rise_m: float, within_s: float) -> bool:
    fastest_per_s = gauge.fastest_rise_per_s if rise_m > 0 else gauge.fastest_fall_per_s
    return abs(rise_m) / gauge.curve[-1][0] <= JUMP + fastest_per_s * within_s
