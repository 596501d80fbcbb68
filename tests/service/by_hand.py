"""The service's bench for schemes whose devices no node works."""

from dataclasses import replace

from planner.enrolment.nodes import Node
from planner.scheduling.plan import Plan, Slot
from planner.scheme.model import Control
from planner.service.control.state import TaskStage
from tests.service.support import DAY, HOUR, TANKS, three_tanks
from tests.support.planning import StandIn
from tests.web.support import Served


def worked(nodes=None, **controls):
    """`three_tanks` with these controls. Only what needs a node has one, unless `nodes` names them."""
    site = three_tanks()
    tanks, pumps = (
        tuple(replace(one, control=Control(controls.get(one.id, "node"))) for one in devices)
        for devices in (site.scheme.tanks, site.scheme.pumps)
    )
    names = [name for name in ("P", *TANKS) if name not in controls] if nodes is None else nodes
    scheme = replace(site.scheme, tanks=tanks, pumps=pumps)
    return replace(site, scheme=scheme, nodes=tuple(Node(id=name, devices=(name,)) for name in names))


class Rota(StandIn):
    """A scheduler that goes through these states by the clock, an hour each, with the first at noon."""

    def __init__(self, *states):
        self.states = [frozenset(state) for state in states]

    def plan_day(self, horizon, settings):
        return self._plan(0, dict.fromkeys(TANKS, 50.0))

    def replan(self, horizon, situation, day, settings):
        return self._plan(horizon.start_clock_s, situation.volumes_m3)

    def _plan(self, clock_s, volumes_m3):
        slots = [
            Slot(max(at_s - clock_s, 0), min(at_s + HOUR - clock_s, DAY), self.states[at_s // HOUR % len(self.states)])
            for at_s in range(clock_s // HOUR * HOUR, clock_s + DAY, HOUR)
        ]
        return Plan(tuple(slots), volumes_m3, 0, 0, final_m3=volumes_m3)


class ByHand(Served):
    """Five minutes past noon. Every step checks that the pump has a path, as the devices really stand."""

    def __init__(self, site, *states, found_on="A", **more):
        self.turned_on = {*found_on, *site.floats}
        self._is_reported = False
        super().__init__(site, scheduler=Rota(*states), **more)

    def step(self):
        if not self._is_reported:
            self._is_reported = True
            for device in self.site.tasked:
                self.act().report_position(device, device in self.turned_on)
        super().step()

    def on(self, time=None):
        timed = {name for name, node in self.nodes.items() if node.is_on(time or self.now)}
        return timed | self.turned_on

    def until(self, hour, minute=0):
        """By the clock of its first day."""
        return self.run(int((hour * HOUR + minute * 60 - (self.now + 5.5 * HOUR)) % DAY))

    def task(self, device):
        return next(task for task in self.state.tasks if task.is_pending and task.device == device)

    def ready(self):
        return [(task.device, task.is_on) for task in self.state.tasks if task.stage == TaskStage.READY]

    def turn(self, device, is_tapped=True):
        """As its next task asks."""
        task = self.task(device)
        self.turned_on = self.turned_on | {device} if task.is_on else self.turned_on - {device}
        if is_tapped:
            self.act().confirm_task(task.id)
        return self.run(0)
