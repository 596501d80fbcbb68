"""Battery devices that report now and then: level sensors, and class A valves, which hear only after an uplink.

They stand in for the network server too: what they say reaches the service as it is once decoded. Those that the scheme
does not list go round its checks and its limit on downlinks.
"""

import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from planner.scheme.model import Control, Scheme
from planner.sensors.messages import Mark, Uplink
from planner.sensors.profile import Mapping
from planner.service.control.positions import pending_tasks
from planner.service.control.sensors import hear_sensor
from planner.service.control.state import TaskStage
from planner.service.control.turns import report_position
from planner.store import tables
from planner.store.database import upsert
from tankwise.twin.instruments import DEPTH_M, Probe
from tankwise.twin.virtual.broker import Broker
from tankwise.twin.virtual.radio_valve import VirtualRadioValve
from tankwise.twin.virtual.service import VirtualService
from tankwise.twin.water.model import Sensors, WaterModel

_LEVEL_EVERY_S, _VALVE_EVERY_S = 3600, 600
_LOST = 0.03  # of uplinks, and of downlinks


def with_played_sensors(water: WaterModel) -> Scheme:
    """The scheme with only the sensors that are simulated, each giving a plain depth. Others would count as silent."""
    tanks = {tank.id: tank for tank in water.scheme.tanks if water.equipment.level_of(tank) == "radio"}
    sensors = tuple(
        replace(one, quantity="level_m", mapping=Mapping(), gauge=replace(one.gauge, curve=curve, sensor_height_m=None))
        for one in water.scheme.sensors
        if one.gauge and one.device in tanks
        for curve in [((0.0, 0.0), (DEPTH_M, water.balance(one.device).capacity_m3))]
    )
    return replace(water.scheme, sensors=sensors) if water.scheme.sensors else water.scheme


class Radios:
    def __init__(
        self, water: WaterModel, sensors: Sensors, broker: Broker, service: VirtualService, numbers: random.Random
    ) -> None:
        scheme, events = service.site.scheme, broker.event_queue
        self._water, self._events, self._service, self._numbers = water, events, service, numbers
        self._gauges = {sensor.device: sensor for sensor in scheme.sensors}
        valves = {valve.device: valve for valve in scheme.radio_valves}
        for tank in scheme.tanks:
            if water.equipment.level_of(tank) == "radio":
                every_s = scheme.sensor_every_s(tank.id) or _LEVEL_EVERY_S
                send = partial(self._send_level, Probe(water, sensors, tank.id), tank.id)
                events.after(1, send)  # it was there before the run began
                self._every(every_s, send)
            if valve := valves.get(tank.id):
                report = VirtualRadioValve(valve, water, broker, service, lambda: numbers.random() < _LOST).report
                events.after(1, report)
                self._every(valve.every_s, report)
            elif tank.control == Control.RADIO:
                events.after(1, partial(self._send_position, tank.id))
                self._every(_VALVE_EVERY_S, partial(self._send_position, tank.id))

    def _every(self, every_s: int, send: Callable[[], None]) -> None:
        def repeat() -> None:
            self._events.after(every_s, repeat)
            if self._numbers.random() >= _LOST:
                send()

        self._events.after(self._numbers.uniform(2, every_s), repeat)

    def _send_level(self, probe: Probe, tank: str) -> None:
        if self._service.engine is None or (level_m := probe.readers["level_m"]()) is None:
            return
        if sensor := self._gauges.get(tank):
            with self._service.engine.context(self._service.site.id, self._events.now_s) as (connection, context):
                heard = hear_sensor(context, sensor, Uplink(level_m, Mark()), self._events.now_s)
                upsert(connection, tables.readings, [heard] if heard else [])
            self._service.wake()
            return
        now_s, volume_m3 = int(self._events.now_s), level_m / DEPTH_M * self._water.balance(tank).capacity_m3
        row: dict[str, object] = {"scheme": self._service.site.id, "node": "", "stream": f"sensor {tank}"}
        row |= {"device": tank, "seq": now_s, "time_s": now_s, "stored_s": now_s, "is_time_guessed": False}
        with self._service.database.begin() as connection:
            upsert(connection, tables.readings, [row | {"level_m": level_m, "volume_m3": volume_m3}])

    def _send_position(self, valve: str) -> None:
        """A command comes in the answer, and so is confirmed only by the next uplink."""
        if (engine := self._service.engine) is None:
            return
        with engine.context(self._service.site.id, self._events.now_s) as (_, context):
            report_position(context, valve, self._water.is_told_on(valve), context.now_s)
            ready = [task for task in pending_tasks(context, valve) if task.stage == TaskStage.READY]
        if ready and self._numbers.random() >= _LOST:
            self._water.switch(valve, ready[0].is_on)
        self._service.wake()
