"""The service's bench, with its alarms checked every minute."""

from dataclasses import replace

import numpy as np

from planner.enrolment.nodes import Node
from planner.flows.base import StateFlow
from planner.monitoring.alarms.conditions import conditions
from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.alarms.store import shown_alarms
from planner.monitoring.locale import Locale
from planner.monitoring.monitor import CHECK_EVERY_S, Monitor
from planner.monitoring.reader import SnapshotReader
from planner.monitoring.status import scheme_status
from planner.scheduling.plan import Plan, Slot
from planner.scheme.model import Tank
from planner.service import queries
from planner.service.schemes.files import SchemeFiles
from planner.service.site import Site
from tests.service.support import DAY, TANKS, Bench, three_tanks
from tests.support.planning import StandIn


class Even(StandIn):
    """A scheduler that gives each of the three tanks just what it draws: all are open for half of every hour."""

    def __init__(self, **outcome):
        self.outcome = outcome

    def plan_day(self, horizon, settings):
        return self._plan(self.scheme, dict.fromkeys(self.scheme.tank_ids, 50.0), DAY)

    def replan(self, horizon, situation, day, settings):
        return self._plan(self.scheme, situation.volumes_m3, horizon.length_s)

    def _plan(self, scheme, volumes_m3, length_s):
        on, slots = frozenset({*scheme.pump_ids, *scheme.tank_ids}), []
        for start_s in range(0, length_s, 3600):
            slots += [Slot(start_s, start_s + 1800, on), Slot(start_s + 1800, start_s + 3600, frozenset())]
        return Plan(tuple(slots), volumes_m3, 120, 120, final_m3=volumes_m3, **self.outcome)


def site_of_file(path):
    [found] = SchemeFiles([path], path.parent / "data").changes()
    return found.site


def bare_network(folder, inp):
    (folder / "town.inp").write_text(inp.replace("P Well", "Lift Well"))
    (folder / "town.toml").write_text('timezone = "Asia/Kolkata"\n[network]\nfile = "town.inp"\nmin_pressure = 20')
    return site_of_file(folder / "town.toml")


class ThroughReservoir:
    """P fills the reservoir R at 10 L/s for 10 kW. R gives A and B 5 L/s each by gravity."""

    def listed_states(self):
        return None

    def in_state(self, on):
        is_pumping = {"P", "R"} <= on
        return StateFlow(np.array([5.0 * ("A" in on), 5.0 * ("B" in on), 10.0 * is_pumping]), 10.0 * is_pumping)


def with_balancing_reservoir():
    villages = tuple(Tank(tank, 100, 72, (1.0,), origin="R") for tank in "AB")
    scheme = replace(three_tanks().scheme, tanks=(*villages, Tank("R", 200, 0, (1.0,), is_balancing=True)))
    return Site(scheme, ThroughReservoir(), tuple(Node(id=device, devices=(device,)) for device in "PABR"))


class Watched(Bench):
    def __init__(self, site=None, recipients=(), scheduler=None, levels_m3=None, **more):
        super().__init__(site, scheduler=scheduler or Even(), **more)
        for name, node in self.nodes.items() if levels_m3 is not None else ():
            node.volume_m3 = levels_m3.get(name)
        self.real_s = 0.0
        self.outbox = Outbox(self.database, recipients, lambda scheme: f"https://page/{scheme}", lambda: self.real_s)
        self.monitor = Monitor(self.engine, SnapshotReader(self.engine), self.outbox)
        self.watch(5)

    def watch(self, minutes):
        for _ in range(minutes):
            self.run(CHECK_EVERY_S)
            self.monitor.check_due(self.now)
        return self

    def report(self, node, *codes):
        self.say(node, self.nodes[node].status(alarms=[{"code": code, "device": node} for code in codes]))

    def set_levels(self, volume_m3, tanks=TANKS):
        for tank in tanks:
            self.nodes[tank].volume_m3 = volume_m3

    @property
    def alarms(self):
        return self.read(shown_alarms)

    @property
    def snapshot(self):
        return SnapshotReader(self.engine).take(self.site.id, self.now)

    @property
    def status(self):
        """With its headline and its detail in words."""
        found = scheme_status(self.snapshot, conditions(self.snapshot))
        return found.status, self.words(found.headline), self.words(*found.detail)

    @property
    def titles(self):
        return [self.words(alarm.title) for alarm in self.alarms]

    def words(self, *phrases):
        return Locale(self.now, self.site.scheme.timezone).words(*phrases)

    @property
    def news(self):
        return [event.message for event in self.read(queries.events) if event.kind == "alarm"]
