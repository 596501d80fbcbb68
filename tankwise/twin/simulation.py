"""Days or weeks of one scheme in virtual time, under the planner or under its own floats."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass

from agent.config import Timing
from planner.flows.base import Flows
from planner.scheme.model import Scheme
from planner.settings import PlanningSettings
from tankwise.twin.conditions import TRAVEL_S, midnight, only_errors_logged
from tankwise.twin.hardware import NodeHardware
from tankwise.twin.outcome import Outcome, stored_replans
from tankwise.twin.virtual.scheme import VirtualScheme
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import Noise

# Slower than a real node, to save computing. A node still polls sooner near full and at each switching.
_HARDWARE = NodeHardware(Timing(poll_s=100, pump_poll_s=20, reading_every_s=300, report_every_s=900))


@dataclass(frozen=True)
class Simulation:
    scheme: Scheme
    flows: Flows
    volumes_m3: Mapping[str, float]
    days: int
    noise: Noise
    seed: int

    def with_floats(self) -> Outcome:
        water = self._water(has_floats=True)
        water.advance_to(midnight(self.scheme, self.days).timestamp())
        return Outcome(water, water.totals(), self.days)

    def with_planner(self, planning: PlanningSettings, on_day: Callable[[int], object]) -> Outcome:
        water = self._water(has_floats=False)
        twin = VirtualScheme(water, Sensors(water, self.noise, self.seed), self.flows, _HARDWARE, planning, self.seed)
        with only_errors_logged(), closing(twin.service.database) as database:
            for day in range(1, self.days + 1):
                twin.event_queue.run_until(midnight(self.scheme, day).timestamp())
                on_day(day)
            with database.begin() as connection:
                return Outcome(water, water.totals(), self.days, stored_replans(connection, self.scheme.name))

    def _water(self, has_floats: bool) -> WaterModel:
        start = midnight(self.scheme)
        return WaterModel(self.scheme, self.flows, self.volumes_m3, start, self.noise, self.seed, TRAVEL_S, has_floats)
