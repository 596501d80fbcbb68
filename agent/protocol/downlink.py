"""Messages from the planner to a node. Each is signed with its topic, which binds it to one scheme and node."""

from collections.abc import Iterable
from enum import StrEnum
from typing import Annotated, Self

from pydantic import Field, model_validator

from agent.protocol.base import DAY_S, Count, Id, Instant, Message, Word
from agent.protocol.schedule import Band, Schedule, merge

LONGEST_OVERRIDE_S = 7 * DAY_S
LONGEST_DELIVERY_S = 3600

PUBLIC_KEY = r"^[A-Za-z0-9+/]{43}=$"
PublicKey = Annotated[str, Field(pattern=PUBLIC_KEY)]
"""An Ed25519 public key in base64."""


class Timeline(Message):
    """Retained. It replaces the whole of the one before as soon as it is on the node's disk."""

    revision: Annotated[Count, Field(ge=1)]
    """Rises with every timeline for this node, so with each step of a rollout."""
    schedules: dict[Id, Schedule]
    """By device: a tank's id for its valve, or a pump's id. A device left out stays OFF."""
    bands: dict[Id, Band] = Field(default_factory=dict)
    outlets: dict[Id, Schedule] | None = None
    """For the valves to villages. One left out stays open. A node that has no such valve ignores its schedule."""
    clock_error_s: Annotated[float, Field(ge=0, le=3600)] = 15.0
    """How wrong each node's clock may be: the schedules of two nodes overlap by twice this, plus valve travel.

    A node that is less sure of the time makes up the rest itself: valves open for longer and pumps run for less.
    """


class Action(StrEnum):
    ON = "on"
    OFF = "off"
    CANCEL = "cancel"
    """Ends the device's remote override."""
    RESET = "reset"
    """Lets a pump that a guard has stopped try again now."""
    WATCH = "watch"
    """Take and send a reading every `every_s` until `until_s`."""


class Command(Message):
    """Never retained. Repeat it until it is acknowledged, with the same id and a fresh `issued_s`."""

    id: Annotated[Count, Field(ge=1)]
    """Rises with every new command for this node. For each device, a lower id never undoes a higher one."""
    issued_s: Instant
    """When this copy was signed. A node refuses a copy signed before it started."""
    expires_s: Instant
    """The latest time at which the node may accept it."""
    action: Word
    device: Id | None = None
    until_s: Instant | None = None
    every_s: Annotated[int, Field(ge=1, le=3600)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.expires_s > self.issued_s + LONGEST_DELIVERY_S:
            raise ValueError(f"expires_s must be within {LONGEST_DELIVERY_S} s of issued_s")
        lasts = self.action in (Action.ON, Action.OFF, Action.WATCH)
        if lasts and (self.until_s is None or self.until_s > self.issued_s + LONGEST_OVERRIDE_S):
            raise ValueError(f"{self.action} needs until_s, within {LONGEST_OVERRIDE_S} s of issued_s")
        if self.action == Action.WATCH and self.every_s is None:
            raise ValueError("watch needs every_s")
        return self


class KeySet(Message):
    """Retained. The planner's keys from now on; it must be signed by one that the node already trusts."""

    revision: Annotated[Count, Field(ge=1)]
    keys: Annotated[tuple[PublicKey, ...], Field(min_length=1, max_length=4)]


class Receipt(Message):
    """These records are committed to the planner's database, so the node may forget them."""

    stream: Word
    stored: tuple[tuple[Count, Count], ...]
    """Runs of sequence numbers, each from its first up to, but not including, its second."""

    @classmethod
    def of(cls, stream: str, seqs: Iterable[int]) -> Self:
        return cls(stream=stream, stored=merge((seq, seq + 1) for seq in seqs))


class TimeAnswer(Message):
    nonce: Word
    time_s: Annotated[float, Field(ge=0, lt=2**37)]


Downlink = Timeline | Command | KeySet | Receipt | TimeAnswer
