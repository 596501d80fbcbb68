"""Random plans and overrides, through the real service and the real nodes."""

import random
from dataclasses import replace
from itertools import pairwise

import pytest

from agent.config import Timing
from benchmarks.fault_injection import Interference
from planner.scheduling.plan import Plan, Slot
from planner.scheme.model import DAY_S
from planner.service.actions import Actions
from planner.settings import PlanningSettings
from tankwise.twin.hardware import NodeHardware
from tankwise.twin.virtual.scheme import VirtualScheme
from tankwise.twin.water.model import Sensors, WaterModel
from tankwise.twin.water.noise import Noise
from tests.support.planning import StandIn
from tests.twin.schemes import HOUR_S, PUMPED, START, START_S, two_tanks

STATES = [frozenset(), *PUMPED.rows]


class RandomScheduler(StandIn):
    """It heeds no override and no lost node, so safety rests on the rollout and the nodes alone."""

    def __init__(self, numbers):
        self.numbers = numbers

    def plan_day(self, horizon, settings):
        edges_s = [0, *sorted(self.numbers.sample(range(1, 2 * HOUR_S), 10)), DAY_S]
        slots = tuple(Slot(*span_s, self.numbers.choice(STATES)) for span_s in pairwise(edges_s))
        half_m3 = {tank.id: tank.capacity_m3 / 2 for tank in self.scheme.tanks}
        return Plan(slots, half_m3, 0, 0, half_m3)

    def replan(self, horizon, situation, day, settings):
        return self.plan_day(horizon, settings)


@pytest.mark.parametrize("seed", range(4))
def test_the_pump_never_runs_without_an_open_path(seed):
    numbers, scheme = random.Random(seed), two_tanks()
    scheme = replace(scheme, tanks=tuple(replace(tank, capacity_m3=1000) for tank in scheme.tanks))  # never full
    water = WaterModel(scheme, PUMPED, {"A": 500, "B": 500}, START, travel_s=numbers.choice([0, 45]))
    hardware = NodeHardware(Timing(poll_s=300, pump_poll_s=30, reading_every_s=300, report_every_s=600))
    twin = VirtualScheme(
        water, Sensors(water, Noise()), PUMPED, hardware, PlanningSettings(), seed, RandomScheduler(numbers)
    )
    for node in twin.nodes.values() if seed % 2 else ():
        node.link.interference = Interference(loss=0.2, repeat=0.2, late=0.3, longest_delay_s=400)

    while water.time_s < START_S + 3 * HOUR_S:
        twin.event_queue.run_until(water.time_s + numbers.choice([1, 30, 300, 1800]))
        act, device = Actions(twin.service.engine, scheme.name, "tester", water.time_s), numbers.choice("PAB")
        if (chance := numbers.random()) < 0.6:
            act.override(device, numbers.random() < 0.5, water.time_s + numbers.uniform(60, HOUR_S))
        elif chance < 0.8:
            act.cancel_override(device)
        else:
            act.replan()
        twin.service.wake()
    twin.event_queue.run_until(water.time_s + HOUR_S)

    assert water.totals().deadhead_s == 0
    assert water.totals().pump_starts > 0
