"""Messages to and from MQTT packets: a line of JSON and, on the downlink, a further line for each signature."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

from pydantic import ValidationError

from agent.protocol import phrases
from agent.protocol.base import Message
from agent.protocol.downlink import Command, Downlink, KeySet, Receipt, TimeAnswer, Timeline
from agent.protocol.signing import SigningKey, Verify, is_signed
from agent.protocol.topics import Address, Channel, parse_topic
from agent.protocol.uplink import Ack, Backlog, Status, Telemetry, TimeRequest, Uplink

MAX_UPLINK_BYTES = 64 * 1024
MAX_DOWNLINK_BYTES = 256 * 1024
MAX_SIGNATURES = 8

_DOWNLINK: dict[Channel, type[Downlink]] = {
    Channel.TIMELINE: Timeline,
    Channel.COMMAND: Command,
    Channel.KEYS: KeySet,
    Channel.RECEIPT: Receipt,
    Channel.TIME_ANSWER: TimeAnswer,
}
_UPLINK: dict[Channel, type[Uplink]] = {
    Channel.STATUS: Status,
    Channel.ACK: Ack,
    Channel.LIVE: Telemetry,
    Channel.BACKLOG: Backlog,
    Channel.TIME_REQUEST: TimeRequest,
}
_CHANNELS: dict[type[Message], Channel] = {model: channel for channel, model in [*_DOWNLINK.items(), *_UPLINK.items()]}
# Only retained messages use QoS 1. The rest are repeated end to end until answered, so a PUBACK would be wasted bytes.
_RETAINED = (Timeline, KeySet, Status)

M = TypeVar("M", bound=Message)


class BadMessage(Exception):
    """A message to be logged and ignored. The one argument says why, as a phrase or as text."""


class Packet(NamedTuple):
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False


def encode_uplink(address: Address, message: Uplink) -> Packet:
    return _packet(address, message, ())


def encode_downlink(address: Address, message: Downlink, keys: Sequence[SigningKey]) -> Packet:
    """Signed by each of `keys`: during a rotation, give both the old and the new."""
    return _packet(address, message, keys)


def decode_uplink(topic: str, payload: bytes) -> tuple[Address, Uplink]:
    parsed = parse_topic(topic)
    if parsed is None or parsed[1] not in _UPLINK:
        raise BadMessage("not a topic that nodes publish on")
    _check_size(topic, payload, MAX_UPLINK_BYTES)
    model: type[Uplink] = _UPLINK[parsed[1]]
    return parsed[0], _parse(model, topic, payload)


def decode_downlink(
    address: Address, topic: str, payload: bytes, public_keys: Sequence[str], verify: Verify = is_signed
) -> Downlink:
    """Nothing is parsed until a signature has been checked."""
    channel = topic.removeprefix(f"{address.prefix}/")
    if channel == topic or channel not in _DOWNLINK:
        raise BadMessage(phrases.FOREIGN_TOPIC(channel=_last_level(topic)))
    _check_size(topic, payload, MAX_DOWNLINK_BYTES)
    body, *signatures = payload.split(b"\n", MAX_SIGNATURES)
    if not any(verify(_signed_part(topic, body), signature, public_keys) for signature in signatures):
        raise BadMessage(phrases.UNSIGNED(channel=_last_level(topic)))
    model: type[Downlink] = _DOWNLINK[Channel(channel)]
    return _parse(model, topic, body)


def _packet(address: Address, message: Message, keys: Sequence[SigningKey]) -> Packet:
    topic = address.topic(_CHANNELS[type(message)])
    omitted = {"events"} if isinstance(message, Telemetry) and not message.events else None
    body = message.model_dump_json(exclude_none=True, exclude=omitted).encode()
    is_retained = isinstance(message, _RETAINED)
    payload = b"\n".join([body, *(key.sign(_signed_part(topic, body)) for key in keys)])
    return Packet(topic, payload, int(is_retained), is_retained)


def _signed_part(topic: str, body: bytes) -> bytes:
    return topic.encode() + b"\n" + body


def _last_level(topic: str) -> str:
    return topic.rpartition("/")[2][:40]


def _check_size(topic: str, payload: bytes, max_bytes: int) -> None:
    if len(payload) > max_bytes:
        raise BadMessage(phrases.TOO_LARGE(channel=_last_level(topic), size=len(payload), limit=max_bytes))


def _parse(model: type[M], topic: str, body: bytes) -> M:
    try:
        return model.model_validate_json(body)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        place = ".".join(str(part) for part in (model.__name__, *first["loc"]))
        raise BadMessage(
            phrases.MALFORMED(channel=_last_level(topic), place=place[:100], error=first["msg"][:100])
        ) from None
