"""Days or weeks of one scheme in virtual time, under the planner or under its own floats."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

from agent.config import Timing
from planner.flows.base import Flows
from planner.scheme.model import Scheme
from planner.settings import PlanningSettings
from tankwise.twin.conditions import TRAVEL_S, garbage_seldom_collected, midnight, only_errors_logged
from tankwise.twin.enrolled import EnrolledHardware
from tankwise.twin.events import Equipment, FieldEvent
from tankwise.twin.hardware import NodeHardware
from tankwise.twin.outcome import Outcome, stored_replans
from tankwise.twin.virtual.scheme import VirtualScheme
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import Noise

# Slower than a real node, to save computing. A node still polls sooner near full and at each switching.
QUICK_HARDWARE = NodeHardware(Timing(poll_s=100, pump_poll_s=20, reading_every_s=300, report_every_s=900))
CHECK_ALARMS_EVERY_S = 300


@dataclass(frozen=True)
class Simulation:
    scheme: Scheme
    flows: Flows
    volumes_m3: Mapping[str, float]
    days: int
    noise: Noise
    seed: int
    events: Sequence[FieldEvent] = ()
    equipment: Equipment | None = None
    travel_s: float = TRAVEL_S
    hardware: NodeHardware | None = None
    """By default as `tankwise enroll` drafts it if there are events or equipment, and otherwise a quicker one."""

    def with_floats(self) -> Outcome:
        water = self.float_water()
        water.advance_to(midnight(self.scheme, self.days).timestamp())
        return Outcome(water, water.totals(), self.days)

    def float_water(self) -> WaterModel:
        """At its first midnight, with the events to come."""
        water = self._water(has_floats=True)
        for event in self.events:
            water.play(event)
        return water

    def with_planner(self, planning: PlanningSettings, on_day: Callable[[int], object] = lambda day: None) -> Outcome:
        with self.running(planning) as twin:
            for day in range(1, self.days + 1):
                twin.event_queue.run_until(midnight(self.scheme, day).timestamp())
                on_day(day)
            with twin.service.database.begin() as connection:
                replans = stored_replans(connection, self.scheme.name)
            return Outcome(
                twin.water, twin.water.totals(), self.days, replans, twin.service.alarms, twin.operator.turns
            )

    @contextmanager
    def running(self, planning: PlanningSettings) -> Iterator[VirtualScheme]:
        """At its first midnight, with the events to come. Move it on with `event_queue.run_until`."""
        water = self._water(has_floats=False)
        hardware = self.hardware or (EnrolledHardware() if self.events or self.equipment else QUICK_HARDWARE)
        twin = VirtualScheme(water, Sensors(water, self.noise, self.seed), self.flows, hardware, planning, self.seed)
        twin.service.check_alarms(
            QUICK_HARDWARE.timing.report_every_s if hardware is QUICK_HARDWARE else CHECK_ALARMS_EVERY_S
        )
        for event in self.events:
            twin.play(event)
        with only_errors_logged(), garbage_seldom_collected(), closing(twin.service.database):
            yield twin

    def _water(self, has_floats: bool) -> WaterModel:
        conditions = midnight(self.scheme), self.noise, self.seed, self.travel_s, has_floats, self.equipment
        return WaterModel(self.scheme, self.flows, self.volumes_m3, *conditions)
