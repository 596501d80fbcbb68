"""One of a scheme's [[radio_valves]], with its timer and its server's queue. The service's own commands work it."""

import math
from collections.abc import Callable

from planner.sensors.messages import Delivery, Mark, Uplink
from planner.sensors.model import RadioValve
from planner.sensors.topics import command_topic
from planner.service import queries
from planner.service.control.radio_reports import hear_valve
from planner.service.control.state import RadioCommand
from tankwise.twin.virtual.broker import Broker, VirtualConnection
from tankwise.twin.virtual.service import VirtualService
from tankwise.twin.water.model import WaterModel

_ANSWER_S = 5  # it reports this soon after a command


class VirtualRadioValve:
    def __init__(
        self, valve: RadioValve, water: WaterModel, broker: Broker, service: VirtualService, is_lost: Callable[[], bool]
    ) -> None:
        self._valve, self._water, self._service, self._is_lost = valve, water, service, is_lost
        self._events, self._shut_s = broker.event_queue, math.inf
        self._queued: RadioCommand | None = None
        self._heard: RadioCommand | None = None
        VirtualConnection(broker, command_topic(valve.topic).__eq__, lambda _: self._queue(), lambda _: None).open()

    def report(self) -> None:
        """An uplink that gets through."""
        is_open, profile, now_s = self._water.is_told_on(self._valve.device), self._valve.profile, self._events.now_s
        if heard := self._heard:
            self._heard = None
            self._say(Delivery((heard.id,), True, now_s))
        values = {profile.fields[0]: next(iter(profile.open_values if is_open else profile.shut_values), "")}
        self._say(Uplink(values, Mark(), bytes([255 * is_open] * 51)))
        self._transmit()

    def _queue(self) -> None:
        """What the packet says is also in the service's state, from which it is simpler to read."""
        with self._service.database.begin() as connection:
            command = queries.scheme_state(connection, self._service.site.id).radios[self._valve.device].command
        self._queued = None if command is None or command.is_withdrawn else command
        if self._valve.is_class_c:
            self._transmit()

    def _transmit(self) -> None:
        command, self._queued, now_s = self._queued, None, self._events.now_s
        if command is None or command.expires_s < now_s:
            return
        self._say(Delivery((command.id,), False, now_s))
        if not self._is_lost():
            self._heard, self._shut_s = command, now_s + command.open_s if command.open_s else math.inf
            self._turn(command.open_s > 0)
            self._events.after(command.open_s, self._end_if_due)

    def _end_if_due(self) -> None:
        if self._shut_s <= self._events.now_s:
            self._shut_s = math.inf
            self._turn(False)

    def _turn(self, is_open: bool) -> None:
        self._water.switch(self._valve.device, is_open)
        if not self._is_lost():
            self._events.after(_ANSWER_S, self.report)

    def _say(self, said: Uplink | Delivery) -> None:
        if engine := self._service.engine:
            with engine.context(self._service.site.id, self._events.now_s) as (_, context):
                hear_valve(context, self._valve, said, self._events.now_s)
            self._service.wake()
