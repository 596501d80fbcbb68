"""A whole scheme in virtual time: the real service and the real nodes, around simulated water and links."""

from collections.abc import Callable
from functools import partial

from agent.runtime.broker import BrokerSettings
from planner.enrolment.keyring import Keyring
from planner.flows.base import Flows
from planner.scheduling.scheduler import SchedulerFor, scheduler_for
from planner.service.site import Site
from planner.settings import PlanningSettings
from tankwise.twin.events import FieldEvent, Kind
from tankwise.twin.hardware import NodeHardware, enrolled_nodes
from tankwise.twin.virtual.broker import Broker
from tankwise.twin.virtual.events import EventQueue
from tankwise.twin.virtual.node import VirtualNode
from tankwise.twin.virtual.operator import Habits, Operator
from tankwise.twin.virtual.radios import Radios, with_played_sensors
from tankwise.twin.virtual.receipts import QuickKey
from tankwise.twin.virtual.service import VirtualService
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import stream

_NEVER_DIALLED = BrokerSettings(host="127.0.0.1", tls=False)
_BOOT_S = 45.0


class VirtualScheme:
    """Run it with `event_queue.run_until`. The service knows only `flows`, which the water departs from."""

    def __init__(
        self,
        water: WaterModel,
        sensors: Sensors,
        flows: Flows,
        hardware: NodeHardware,
        planning: PlanningSettings,
        seed: int = 0,
        scheduler: SchedulerFor = scheduler_for,
        habits: Habits | None = None,
    ) -> None:
        key = QuickKey.generate()
        self.water, self.event_queue = water, EventQueue(water)
        self.broker = Broker(self.event_queue, stream(seed, "links"))
        site = Site(with_played_sensors(water), flows, enrolled_nodes(water))
        self.service = VirtualService(self.broker, site, Keyring(0, (key,)), planning, scheduler)
        self.nodes = {
            node.id: VirtualNode(
                hardware.node_config(water, node.id, key.public, _NEVER_DIALLED),
                self.broker,
                water,
                sensors,
                stream(seed, f"node {node.id}"),
                key.verify,
                hardware.skips_idle_polls,
            )
            for node in site.nodes
        }
        if hardware.skips_idle_polls and self.nodes:
            self.service.routine_wait_s = 0.9 * min(
                node.config.timing.receipt_timeout_s for node in self.nodes.values()
            )
        self.event_queue.after(0, self.service.start)
        for node in self.nodes.values():
            self.event_queue.after(0, node.start)
        self.operator = Operator(water, self.event_queue, self.service, habits or Habits(), stream(seed, "operator"))
        Radios(water, sensors, self.broker, self.service, stream(seed, "radios"))

    def play(self, event: FieldEvent) -> None:
        """On the water, and on the nodes that it touches."""
        self.water.play(event)
        is_blackout = event.kind == Kind.POWER_CUT and not self.water.equipment.has_battery
        for node in (node for name, node in self.nodes.items() if event.device in (name, None)):
            if event.kind in (Kind.LINK_DOWN, Kind.REBOOT):
                self._during(event.start_s, event.end_s, node.link.cut)
            if event.kind == Kind.REBOOT:
                self._during(event.start_s, event.start_s + _BOOT_S, node.cut_power)
            elif event.kind == Kind.NODE_OFF or is_blackout:
                self._during(event.start_s, event.end_s + _BOOT_S, node.cut_power)

    def _during(self, start_s: float, end_s: float, apply: Callable[[bool], object]) -> None:
        for time_s, is_active in ((start_s, True), (end_s, False)):
            self.event_queue.at(self.water.start_s + time_s, partial(apply, is_active))
