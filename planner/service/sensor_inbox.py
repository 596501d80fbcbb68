"""Takes other makers' messages from their topics to the one scheme that names them, and stores what is believed."""

import logging
from collections import defaultdict, deque
from collections.abc import Callable, Mapping
from typing import NamedTuple

from sqlalchemy.exc import OperationalError

from agent.protocol.wire import BadMessage
from planner.sensors.messages import Delivery, Uplink, read_delivery, read_uplink
from planner.sensors.model import RadioValve, Sender, Sensor
from planner.sensors.topics import command_topic, things_stack_user
from planner.service.control.radio_reports import hear_valve
from planner.service.control.sensors import hear_sensor
from planner.service.engine import Engine
from planner.service.mqtt.rate_limit import SENSOR, Buckets
from planner.service.site import Site
from planner.store import tables
from planner.store.database import insert_new

log = logging.getLogger(__name__)

_MAX_WAITING_BYTES = 32 * 2**20
_OVERHEAD_BYTES = 256
_BATCH = 200


class _Route(NamedTuple):
    scheme: str
    senders: tuple[Sender, ...]


class _Heard(NamedTuple):
    route: _Route
    topic: str
    payload: bytes
    arrived_s: float


class Routes:
    """A topic that two schemes name serves neither: its sensor could feed, and its valve obey, the wrong one."""

    def __init__(self, sites: Mapping[str, Site]) -> None:
        self.sites = sites
        named = defaultdict[str, defaultdict[str, list[Sender]]](lambda: defaultdict(list))
        for site in sites.values():
            for sender in site.scheme.senders:
                named[sender.topic][site.id].append(sender)
        self.by_topic: dict[str, _Route] = {}
        self.commands: set[str] = set()
        self.by_user = defaultdict[str | None, set[str]](set)
        """The topics to subscribe to under each login at The Things Stack, and under None at our own broker."""
        for uplinks, by_scheme in named.items():
            if len(by_scheme) > 1:
                log.error("The topic %r is ignored, as %s each name it. Keep it in one.", uplinks, sorted(by_scheme))
                continue
            [(scheme, senders)] = by_scheme.items()
            for topic in {topic for sender in senders for topic in sender.topics}:
                self.by_topic[topic] = _Route(scheme, tuple(one for one in senders if topic in one.topics))
                self.by_user[things_stack_user(topic)].add(topic)
            self.commands |= {command_topic(uplinks) for sender in senders if isinstance(sender, RadioValve)}


class SensorInbox:
    def __init__(self, engine: Engine, monotonic_s: Callable[[], float]) -> None:
        self._engine, self._buckets = engine, Buckets(monotonic_s)
        self._routes = Routes({})
        self._waiting: deque[_Heard] = deque()
        self._waiting_bytes = 0
        self._batch: dict[str, list[_Heard]] = {}
        """By scheme. It is kept until it is stored, as no sensor sends anything twice."""

    def __bool__(self) -> bool:
        return bool(self._waiting or self._batch)

    @property
    def routes(self) -> Routes:
        if self._routes.sites is not self._engine.sites:
            self._routes = Routes(self._engine.sites)
        return self._routes

    def admit(self, user: str | None, topic: str, payload: bytes, arrived_s: float) -> None:
        """`user` is the login at The Things Stack through which it came, or None for our own broker."""
        route = self.routes.by_topic.get(topic)
        try:
            if route is None or user != things_stack_user(topic):
                raise BadMessage("no sensor has this topic")
            if self._waiting_bytes > _MAX_WAITING_BYTES:
                raise BadMessage("there is no room for more messages just now")
            self._buckets.take(topic, SENSOR, len(payload))
        except BadMessage as error:
            self._engine.ignore(topic, str(error), route.scheme if route else "")
            return
        self._waiting.append(_Heard(route, topic, payload, arrived_s))
        self._waiting_bytes += len(payload) + _OVERHEAD_BYTES

    def take(self) -> None:
        """Sets the next batch aside for `store`, unless the last is still there."""
        for _ in range(0 if self._batch else min(len(self._waiting), _BATCH)):
            heard = self._waiting.popleft()
            self._batch.setdefault(heard.route.scheme, []).append(heard)
            self._waiting_bytes -= len(heard.payload) + _OVERHEAD_BYTES

    def store(self, now_s: float) -> None:
        """In the engine's thread. Only an outage of the database is raised."""
        for scheme in list(self._batch):
            try:
                self._store(scheme, now_s)
            except OperationalError:
                raise
            except Exception:  # the other schemes go on
                log.exception("%s: its sensors' messages could not be stored", scheme)
            del self._batch[scheme]

    def _store(self, scheme: str, now_s: float) -> None:
        """Under the scheme's lock, so that a message that reaches two services is stored once."""
        read = [(heard, said) for heard in self._batch[scheme] if (said := self._read(heard))]
        if not read or scheme not in self._engine.sites:
            return
        with self._engine.context(scheme, now_s) as (connection, context):
            rows = []
            for heard, said in read:
                for sender in (one for one in heard.route.senders if one.id in context.state.senders):
                    if isinstance(sender, RadioValve):
                        hear_valve(context, sender, said, heard.arrived_s)
                    elif isinstance(sender, Sensor) and isinstance(said, Uplink):
                        rows.append(hear_sensor(context, sender, said, heard.arrived_s))
            if believed := [row for row in rows if row]:
                connection.execute(insert_new(connection, tables.readings), believed)

    def _read(self, heard: _Heard) -> Uplink | Delivery | None:
        uplinks = heard.route.senders[0].topic
        try:
            if heard.topic == uplinks:
                return read_uplink(uplinks, heard.payload)
            return read_delivery(uplinks, heard.topic, heard.payload)
        except BadMessage as error:
            self._engine.ignore(heard.topic, str(error), heard.route.scheme)
            return None
