"""The topics of sensors and valves. A LoRaWAN server is known by the form of its uplinks' topic."""

import re
from enum import StrEnum

_MAX_LENGTH, _MAX_LEVELS = 200, 20
_CHIRPSTACK = re.compile(r"(?:.+/)?application/[^/]+/device/([^/]+)/(.+)")
_THINGS_STACK = re.compile(r"v3/([^/]+)/devices/[^/]+/(.+)")


class Server(StrEnum):
    CHIRPSTACK = "ChirpStack"
    THINGS_STACK = "The Things Stack"


def checked_topic(topic: str) -> str:
    """Raises ValueError with the cause and the remedy. What passes is safe in a subscription and in an ACL file."""
    if not 0 < len(topic) <= _MAX_LENGTH or topic.count("/") >= _MAX_LEVELS:
        raise ValueError(
            f"the topic is empty or too long. Give up to {_MAX_LENGTH} characters in {_MAX_LEVELS} levels."
        )
    if not topic.isprintable() or topic != topic.strip():
        raise ValueError("the topic has a control character, or a space at one end. Type it again.")
    if "+" in topic or "#" in topic:
        raise ValueError('"+" and "#" would match other devices too. Give this one\'s whole topic.')
    if topic.startswith(("$", "tankwise/")):
        raise ValueError('topics that begin with "$" or "tankwise/" are the broker\'s and the nodes\'. Choose another.')
    if found := _CHIRPSTACK.fullmatch(topic):
        if found[2] != "event/up" or not re.fullmatch(r"[0-9a-f]{16}", found[1]):
            remedy = "Write application/APPLICATION_ID/device/DEV_EUI/event/up, with the 16 digits in lower case."
            raise ValueError(f"ChirpStack publishes no uplinks there. {remedy}")
    elif (found := _THINGS_STACK.fullmatch(topic)) and found[2] != "up":
        raise ValueError("The Things Stack publishes no uplinks there. Write v3/APPLICATION/devices/DEVICE/up.")
    return topic


def server_of(topic: str) -> Server | None:
    """Of any topic of a device. None if the device publishes for itself."""
    if _CHIRPSTACK.fullmatch(topic):
        return Server.CHIRPSTACK
    return Server.THINGS_STACK if _THINGS_STACK.fullmatch(topic) else None


def things_stack_user(topic: str) -> str | None:
    """The login under which The Things Stack serves this topic. None for a topic of our own broker."""
    return topic.split("/")[1] if server_of(topic) == Server.THINGS_STACK else None


def sent_topic(uplinks: str) -> str:
    """Where the server says that a gateway has taken a downlink."""
    return _beside(uplinks, "event/txack", "down/sent")


def ack_topic(uplinks: str) -> str:
    """Where it says that the device has acknowledged one."""
    return _beside(uplinks, "event/ack", "down/ack")


def command_topic(uplinks: str) -> str:
    return _beside(uplinks, "command/down", "down/replace")


def _beside(uplinks: str, chirpstack: str, things_stack: str) -> str:
    if server_of(uplinks) == Server.CHIRPSTACK:
        return uplinks.removesuffix("event/up") + chirpstack
    return uplinks.removesuffix("up") + things_stack
