"""A scheme at one moment, as plain values: what alarms are decided from, and what the pages show."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from agent.protocol.uplink import Alarm as NodeAlarm
from agent.protocol.uplink import AlarmCode
from planner.flows.learned.version import Finding
from planner.monitoring.locale import Locale
from planner.monitoring.measures import Measures
from planner.monitoring.projection import LevelProjection, LevelReading, project_level
from planner.reports.summary import share_met
from planner.scheme.horizon import Horizon, horizon_between
from planner.scheme.model import Scheme
from planner.service.control.availability import ForcedState, forced_states
from planner.service.control.context import SchemeContext
from planner.service.record import PlanRecord
from userfiles.phrase import Phrase

WHOLE_SHARE = 0.9995
"""This much of a demand counts as all of it, as plans are rounded to whole seconds."""
_MISSED_REPORTS = 4
_MOST_ERROR = 0.15  # of capacity. A reckoned level with a greater standard error says nothing.


class LatestReading(NamedTuple):
    time_s: int
    is_on: bool | None
    why: str | None = None
    flow_lps: float | None = None


@dataclass(frozen=True)
class Snapshot:
    context: SchemeContext
    plan: PlanRecord | None
    heard_s: Mapping[str, int]
    readings: Mapping[str, LatestReading]
    levels: Mapping[str, LevelReading]
    findings: tuple[Finding, ...] = ()
    measures: tuple[Measures, ...] = ()

    @property
    def scheme(self) -> Scheme:
        return self.context.site.scheme

    @property
    def now_s(self) -> int:
        return self.context.now_s

    @property
    def locale(self) -> Locale:
        return Locale(self.now_s, self.scheme.timezone)

    @cached_property
    def node_of(self) -> dict[str, str]:
        site = self.context.site
        return {device: node.id for node in site.nodes for device in site.spoken_for(node)}

    @cached_property
    def projections(self) -> dict[str, LevelProjection]:
        """Of every tank and reservoir."""
        curves = self.plan.curves if self.plan else {}
        return {
            tank.id: project_level(self.context, tank, self.levels.get(tank.id), curves.get(tank.id))
            for tank in self.scheme.storages
        }

    @cached_property
    def in_service(self) -> list[LevelProjection]:
        return [one for tank, one in self.projections.items() if tank not in self.context.state.out_of_service]

    @cached_property
    def consumer_tanks(self) -> list[LevelProjection]:
        """Those in service that people draw from: the villages' tanks, or every tank of a bare network."""
        reservoirs = self.scheme.reservoir_ids if self.scheme.villages else ()
        return [one for one in self.in_service if one.tank.id not in reservoirs]

    @cached_property
    def nodes_in_use(self) -> list[str]:
        """A node whose tanks are all out of service may well be switched off."""
        return [node.id for node in self.context.site.nodes if {*node.devices} - {*self.context.state.out_of_service}]

    @cached_property
    def silent(self) -> frozenset[str]:
        """The nodes that are out of contact, even while the service has no broker and so marks none as lost."""
        return frozenset(
            name
            for name, node in self.context.state.nodes.items()
            if node.is_lost
            or self.now_s - self.heard_s.get(name, node.known_since_s)
            > max(self.context.settings.lost_after_s, _MISSED_REPORTS * self.report_every_s(name))
        )

    @cached_property
    def forced(self) -> dict[str, ForcedState]:
        """The devices that are overridden, failed, out of service or out of contact."""
        return forced_states(self.context, {device: reading.is_on for device, reading in self.readings.items()})

    @cached_property
    def short_shares(self) -> dict[str, float]:
        """The villages in service that the plan leaves short, with the share of its demand that each gets."""
        if self.plan is None:
            return {}
        shares = {
            tank.id: share_met(self.plan.plan, tank.id, sum(self.plan.hourly_draw_m3.get(tank.id, ())))
            for tank in self.scheme.villages
            if tank.id not in self.context.state.out_of_service
        }
        return {tank: share for tank, share in shares.items() if share < WHOLE_SHARE}

    @property
    def served_fraction(self) -> float:
        """The share of the demand that the plan meets for whoever gets least, in whole per cent rounded down."""
        share = min([self.plan.plan.served_fraction, *self.short_shares.values()]) if self.plan else 1.0
        return int(100 * (share + 1 - WHOLE_SHARE)) / 100

    @property
    def violations(self) -> tuple[Phrase, ...]:
        """The limits that the plan breaks. Release 0.1.0 stored a bare network's as sentences in `limited_by`."""
        if self.plan is None:
            return ()
        released = tuple(one for one in self.plan.plan.limited_by if not one.code and not self.scheme.villages)
        return self.plan.plan.violations or released

    def is_level_known(self, tank: str) -> bool:
        """Otherwise its projection is only what plans assume."""
        if tank in self.levels or (reckoned := self.context.state.reckoned.get(tank)) is None:
            return tank in self.levels
        return reckoned.error_m3 <= _MOST_ERROR * self.projections[tank].tank.capacity_m3

    def report_every_s(self, node: str) -> float:
        status = self.context.state.nodes[node].status
        return min(max((status and status.report_every_s) or 0.0, 0.0), 3600.0)

    def node_alarms(self, node: str) -> tuple[NodeAlarm, ...]:
        """What a node reports of itself and its own devices. What it says of other nodes' devices is left out.

        So is the overflow of a float tank: its node cannot tell that from a ball valve that shuts near the brim.
        """
        status, floats = self.context.state.nodes[node].status, self.context.site.floats
        alarms = [
            one
            for one in (status and status.alarms) or ()
            if one.code != AlarmCode.OVERFLOW or one.device not in floats
        ]
        return tuple(alarm for alarm in alarms if alarm.device is None or self.node_of.get(alarm.device) == node)

    def supply(self, from_s: int, to_s: int) -> Horizon:
        """The supply hours, less the announced power cuts. Its seconds count from `from_s`."""
        horizon = horizon_between(self.scheme, self.locale.local(from_s), self.locale.local(to_s))
        for cut in (one for one in self.context.state.announcements if one.tank is None):
            horizon = horizon.without_supply(cut.start_s - from_s, cut.end_s - from_s)
        return horizon
