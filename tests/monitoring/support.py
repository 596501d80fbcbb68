"""The service's bench, with its alarms checked every minute."""

from planner.monitoring.alarms.outbox import Outbox
from planner.monitoring.alarms.store import shown_alarms
from planner.monitoring.monitor import CHECK_EVERY_S, Monitor
from planner.monitoring.reading import Snapshots
from planner.scheduling.plan import Plan, Slot
from planner.service import queries
from tests.service.support import DAY, TANKS, Bench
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


class Watched(Bench):
    def __init__(self, site=None, recipients=(), scheduler=None, **more):
        super().__init__(site, scheduler=scheduler or Even(), **more)
        self.real_s = 0.0
        self.outbox = Outbox(self.database, recipients, lambda scheme: f"https://page/{scheme}", lambda: self.real_s)
        self.monitor = Monitor(self.engine, Snapshots(self.engine), self.outbox)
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
    def news(self):
        return [event.message for event in self.read(queries.events) if event.kind == "alarm"]
