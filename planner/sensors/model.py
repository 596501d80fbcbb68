"""A scheme's [[sensors]] and [[radio_valves]], as checked, frozen values."""

from dataclasses import dataclass, field

from planner.sensors.profile import Battery, Mapping, ValveProfile
from planner.sensors.topics import ack_topic, sent_topic
from userfiles.depths import DepthCurve


@dataclass(frozen=True, kw_only=True)
class Sender:
    """What a sensor and a radio valve have in common."""

    id: str
    """Its device and what it tells, as in "east-level_m". No two in a scheme have the same."""
    device: str
    topic: str
    every_s: int = 3600
    """How often it reports."""
    battery: Battery | None = None
    login: str | None = None
    """At the broker, if it is not to have one of its own."""

    @property
    def topics(self) -> tuple[str, ...]:
        """All on which the service hears of it."""
        return (self.topic,)

    @property
    def field_name(self) -> str:
        """Of the value that is wanted from its messages."""
        raise NotImplementedError

    def is_overdue(self, since_s: float, now_s: float) -> bool:
        """Radio loses a message now and then, so it takes three."""
        return now_s - since_s > 3.5 * self.every_s


@dataclass(frozen=True)
class Gauge:
    """What turns a level sensor's value into a volume, and tells whether to believe it."""

    curve: DepthCurve
    sensor_height_m: float | None = None
    """From the floor up to a sensor of distance."""
    fastest_fall_per_s: float = 1.0
    fastest_rise_per_s: float = 1.0
    """As fractions of the depth."""


@dataclass(frozen=True, kw_only=True)
class Sensor(Sender):
    quantity: str
    """A name in `userfiles.quantities`, or "distance_m"."""
    mapping: Mapping = field(default_factory=Mapping)
    gauge: Gauge | None = None
    """Only for the level of a tank or a reservoir."""

    @property
    def field_name(self) -> str:
        return self.mapping.field


@dataclass(frozen=True, kw_only=True)
class RadioValve(Sender):
    """The LoRaWAN controller on a tank's inlet."""

    profile: ValveProfile
    downlinks_a_day: int = 10
    is_class_c: bool = False
    """It listens all the time. A class A device hears only just after its own uplink."""

    @property
    def topics(self) -> tuple[str, ...]:
        return self.topic, sent_topic(self.topic), ack_topic(self.topic)

    @property
    def field_name(self) -> str:
        return self.profile.fields[0]
