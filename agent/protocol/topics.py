"""Topics: tankwise/v1/<scheme>/<node>/<up|down>/<channel>."""

import re
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, lru_cache
from urllib.parse import unquote

ROOT = "tankwise/v1"
EVERY_UPLINK = f"{ROOT}/+/+/up/#"

# Fixed ranges, not Unicode categories, so that every Python version spells a topic alike.
_NONCHARACTERS = "".join(chr(plane << 16 | last) for plane in range(17) for last in (0xFFFE, 0xFFFF))
_UNSAFE = re.compile(f"[^A-Za-z0-9_.\\-\u00a1-\U0010ffff]|[\ufdd0-\ufdef{_NONCHARACTERS}]")


class Channel(StrEnum):
    TIMELINE = "down/timeline"
    COMMAND = "down/command"
    KEYS = "down/keys"
    RECEIPT = "down/stored"
    TIME_ANSWER = "down/time"
    STATUS = "up/status"
    ACK = "up/ack"
    LIVE = "up/live"
    BACKLOG = "up/backlog"
    TIME_REQUEST = "up/time"


def encode_id(name: str) -> str:
    """One topic level. Letters of any script stay; whatever MQTT or an ACL file would interpret becomes %XX."""
    return _UNSAFE.sub(lambda found: "".join(f"%{byte:02X}" for byte in found[0].encode()), name)


@dataclass(frozen=True)
class Address:
    scheme: str
    node: str

    @cached_property
    def prefix(self) -> str:
        return f"{ROOT}/{encode_id(self.scheme)}/{encode_id(self.node)}"

    @property
    def uplink(self) -> str:
        """The filter for all that the node may publish."""
        return f"{self.prefix}/up/#"

    @property
    def downlink(self) -> str:
        """The filter for all that the node may read."""
        return f"{self.prefix}/down/#"

    def topic(self, channel: Channel) -> str:
        return f"{self.prefix}/{channel}"


@lru_cache(maxsize=128)
def parse_topic(topic: str) -> tuple[Address, Channel] | None:
    """None for a topic that is not ours, is of a later release, or is a second spelling of an id."""
    try:
        scheme, node, rest = topic.removeprefix(f"{ROOT}/").split("/", 2)
        address, channel = Address(unquote(scheme), unquote(node)), Channel(rest)
    except ValueError:
        return None
    return (address, channel) if address.topic(channel) == topic else None
