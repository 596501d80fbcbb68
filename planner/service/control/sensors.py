"""Updates a scheme's state from other makers' sensors, and asks for the replans that a node would ask for."""

from typing import Any

from pydantic_core import to_json

from agent.protocol.schedule import Band, band_at
from agent.protocol.uplink import Cause, Event, EventKind
from planner.scheme.model import DeviceKind
from planner.sensors.checks import date_of, measure
from planner.sensors.messages import Uplink
from planner.sensors.model import Sensor
from planner.service.control.context import SchemeContext
from planner.service.control.node_events import handle_request
from planner.store.tables import QUANTITY_COLUMNS, SENSOR_STREAM

_FULL, _EMPTY = 0.98, 0.03  # of capacity, as for a node


def hear_sensor(context: SchemeContext, sensor: Sensor, uplink: Uplink, arrived_s: float) -> dict[str, Any] | None:
    """Gives the row to store in `readings`, if the message is new and its value is believed."""
    state = context.state.senders[sensor.id]
    if (sent_s := date_of(sensor, state, uplink, arrived_s)) is None:
        return None
    values = measure(sensor, state, uplink, sent_s)
    if sensor.gauge and (values or state.blind_s):
        _check_level(context, sensor.device, values.get("volume_m3"), sent_s)
    # Of a device's readings for one second only one counts, and one message may hold several of its sensors.
    taken_s = {
        context.state.senders[one.id].stored_s for one in context.site.scheme.sensors if one.device == sensor.device
    }
    if not values or sent_s == state.stored_s:
        return None
    state.stored_s = next(time_s for time_s in range(sent_s, 0, -1) if time_s not in taken_s)
    state.stored += 1
    more = {name: value for name, value in values.items() if name not in QUANTITY_COLUMNS}
    return (
        {"scheme": context.site.id, "node": "", "stream": f"{SENSOR_STREAM}{sensor.id} {state.known_since_s}"}
        | {"seq": state.stored, "device": sensor.device, "time_s": state.stored_s, "stored_s": arrived_s}
        | {"is_time_guessed": False, "more": to_json(more).decode() if more else None}
        | {name: values.get(name) for name in QUANTITY_COLUMNS}
    )


def _check_level(context: SchemeContext, device: str, volume_m3: float | None, sent_s: int) -> None:
    """With no volume, the water is too near the sensor."""
    scheme, causes = context.site.scheme, []
    capacity_m3 = next(tank.capacity_m3 for tank in scheme.storages if tank.id == device)
    is_watched = device in context.state.reckoned  # by the estimator, in levels.py
    limits_m3 = band_at(context.state.bands.get(device, Band()), sent_s)
    if volume_m3 is not None and limits_m3 and not is_watched:
        causes += [Cause.LEVEL_LOW] * (volume_m3 < limits_m3[0]) + [Cause.LEVEL_HIGH] * (volume_m3 > limits_m3[1])
    if scheme.devices[device] == DeviceKind.RESERVOIR and (volume_m3 is None or volume_m3 >= _FULL * capacity_m3):
        causes.append(Cause.FULL)
    if device in scheme.reservoir_ids and volume_m3 is not None and volume_m3 <= _EMPTY * capacity_m3:
        causes.append(Cause.EMPTY)
    for cause in causes:
        handle_request(context, Event(seq=0, at_s=sent_s, kind=EventKind.REPLAN, code=cause, device=device))
