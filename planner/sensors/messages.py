"""What ChirpStack, The Things Stack and plain devices publish, and the downlinks that the two servers take."""

import base64
import json
import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from agent.protocol.wire import BadMessage, Packet
from planner.sensors.topics import Server, ack_topic, command_topic, server_of

MISSING: Any = object()
_SET_CLOCK_S = 1_577_836_800  # 2020: a device with an earlier date has not yet been told the time
_LATEST_S = 2**37
_TIME_KEYS = ("time", "Time", "timestamp")


class Mark(NamedTuple):
    """What tells a message from an earlier one. Any of it may be unknown."""

    session: str = ""
    number: int | None = None
    """It rises within a session."""
    stamp_s: float | None = None
    """By the sender's clock, or its server's."""


@dataclass(frozen=True)
class Uplink:
    values: object
    """What the device's decoder made of it, or a plain device's whole message."""
    mark: Mark
    frame: bytes = b""


@dataclass(frozen=True)
class Delivery:
    """A server's word on a downlink. It says nothing of what the valve then did."""

    ids: tuple[str, ...]
    is_acknowledged: bool
    """By the device. Otherwise a gateway has only taken it."""
    stamp_s: float | None


def value_at(values: object, path: str) -> Any:
    """MISSING if there is none. A key may itself have dots in it."""
    if not path:
        return values
    if isinstance(values, list):
        values = {str(index): value for index, value in enumerate(values)}
    if not isinstance(values, dict):
        return MISSING
    if path in values:
        return values[path]
    key = max((key for key in values if path.startswith(f"{key}.")), key=len, default=None)
    return MISSING if key is None else value_at(values[key], path[len(key) + 1 :])


def number(value: object) -> float | None:
    """Some decoders give numbers as text. None for anything else, such as ESPHome's "nan" or Tasmota's null."""
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        with suppress(ValueError, OverflowError):
            return found if math.isfinite(found := float(value)) else None
    return None


def read_uplink(topic: str, payload: bytes) -> Uplink:
    """Raises BadMessage."""
    server = server_of(topic)
    if server is None:
        return _plain(payload)
    body = _object(payload, server)
    if server == Server.CHIRPSTACK:
        inner, keys, stamp = body, ("object", "fCnt", "data"), body.get("time")
        session, is_uplink = body.get("devAddr"), "deviceInfo" in body
    else:
        inner, keys = body.get("uplink_message", {}), ("decoded_payload", "f_cnt", "frm_payload")
        session, stamp = value_at(body, "end_device_ids.dev_addr"), body.get("received_at")
        is_uplink = "uplink_message" in body and not body.get("simulated")
    values, count, data = (value_at(inner, key) for key in keys)
    count = 0 if count is MISSING else count  # both servers leave out a zero
    if not is_uplink or type(count) is not int or not 0 <= count < 2**32:
        raise BadMessage(f"it is not a device's uplink as {server} gives one")
    mark = Mark(ascii(session)[1:-1][:16] if isinstance(session, str) else "", count, _stamp_s(stamp))
    try:
        return Uplink(values, mark, b"" if data is MISSING else base64.b64decode(data))
    except (TypeError, ValueError):
        raise BadMessage("its frame is not base64") from None


def read_delivery(uplinks: str, topic: str, payload: bytes) -> Delivery | None:
    """None for an acknowledgement that never came. Raises BadMessage."""
    server, is_ack = server_of(uplinks), topic == ack_topic(uplinks)
    body = _object(payload, server)
    if server == Server.CHIRPSTACK:
        if is_ack and body.get("acknowledged") is not True:
            return None
        return Delivery((str(body.get("queueItemId")),), is_ack, _stamp_s(body.get("time")))
    ids = value_at(body, f"downlink_{'ack' if is_ack else 'sent'}.correlation_ids")
    return Delivery(tuple(map(str, ids)) if isinstance(ids, list) else (), is_ack, _stamp_s(body.get("received_at")))


def downlink(uplinks: str, command_id: str, port: int, frame: bytes, expires_s: int) -> Packet:
    """The device is asked to acknowledge it. It is never retained, or a server that restarts would send it again."""
    data = base64.b64encode(frame).decode()
    if server_of(uplinks) == Server.CHIRPSTACK:
        body = {"id": command_id, "devEui": uplinks.split("/")[-3], "confirmed": True, "fPort": port, "data": data}
        return _packet(uplinks, body | {"expiresAt": f"{datetime.fromtimestamp(expires_s, UTC):%Y-%m-%dT%H:%M:%SZ}"})
    body = {"f_port": port, "frm_payload": data, "priority": "NORMAL", "correlation_ids": [command_id]}
    return _packet(uplinks, {"downlinks": [body | {"confirmed": True, "confirmed_retry": {"max_attempts": 1}}]})


def withdrawal(uplinks: str) -> Packet | None:
    """Empties a device's queue at The Things Stack, where nothing expires. ChirpStack's cannot be emptied over MQTT."""
    return _packet(uplinks, {"downlinks": []}) if server_of(uplinks) == Server.THINGS_STACK else None


def _packet(uplinks: str, body: object) -> Packet:
    return Packet(command_topic(uplinks), json.dumps(body).encode(), 0, False)


def _plain(payload: bytes) -> Uplink:
    try:
        values = json.loads(payload)
    except (ValueError, RecursionError):
        return Uplink(payload.decode(errors="replace").strip(), Mark())
    stamp = next((values[key] for key in _TIME_KEYS if key in values), None) if isinstance(values, dict) else None
    if stamp_s := _stamp_s(stamp):
        return Uplink(values, Mark("", int(stamp_s * 1000), stamp_s) if stamp_s >= _SET_CLOCK_S else Mark())
    # Tasmota's time has no zone. It cannot date a reading, but it puts them in order.
    local_s = _stamp_s(f"{stamp}Z") or 0
    return Uplink(values, Mark("local", int(local_s)) if local_s >= _SET_CLOCK_S else Mark())


def _object(payload: bytes, server: Server | None) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(body := json.loads(payload), dict):
            return body
    raise BadMessage(f"it is not a JSON object, which {server} must be set to publish")


def _stamp_s(value: object) -> float | None:
    """From ISO 8601 with a zone, or from Unix seconds or milliseconds."""
    if (stamp := number(value)) is not None:
        stamp_s = stamp / 1000 if stamp > _LATEST_S else stamp
        return stamp_s if 0 <= stamp_s <= _LATEST_S else None
    with suppress(ValueError, OverflowError):
        if (moment := datetime.fromisoformat(str(value))).tzinfo:
            return moment.timestamp()
    return None
