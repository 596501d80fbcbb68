"""A scheme at one moment, as plain values: what alarms are decided from, and what the pages show."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import NamedTuple
from zoneinfo import ZoneInfo

from agent.protocol.uplink import Alarm as NodeAlarm
from planner.flows.learned.version import Finding
from planner.monitoring.projection import LevelProjection, LevelReading, course_of
from planner.scheme.horizon import Horizon, horizon_between
from planner.scheme.model import Scheme
from planner.service.control.context import SchemeContext
from planner.service.record import PlanRecord

_MISSED_REPORTS = 4
_RATIONED_BELOW = 0.99


class Seen(NamedTuple):
    """A device's latest reading."""

    time_s: int
    is_on: bool | None
    why: str | None = None
    flow_lps: float | None = None
    pressure_m: float | None = None
    power_kw: float | None = None


@dataclass(frozen=True)
class Snapshot:
    context: SchemeContext
    plan: PlanRecord | None
    heard_s: Mapping[str, int]
    seen: Mapping[str, Seen]
    levels: Mapping[str, LevelReading]
    findings: tuple[Finding, ...] = ()

    @property
    def scheme(self) -> Scheme:
        return self.context.site.scheme

    @property
    def now_s(self) -> int:
        return self.context.now_s

    @cached_property
    def node_of(self) -> dict[str, str]:
        return {device: node.id for node in self.context.site.nodes for device in node.devices}

    @cached_property
    def courses(self) -> dict[str, LevelProjection]:
        """Of the tanks and the reservoirs."""
        curves = self.plan.curves if self.plan else {}
        return {
            tank.id: course_of(self.context, tank, self.levels.get(tank.id), curves.get(tank.id))
            for tank in self.scheme.storages
        }

    @cached_property
    def served(self) -> list[LevelProjection]:
        """The villages' tanks that are in service."""
        return [self.courses[tank] for tank in self.scheme.tank_ids if tank not in self.context.state.out_of_service]

    @cached_property
    def nodes_in_use(self) -> list[str]:
        """A node whose tanks are all out of service may well be switched off."""
        return [node.id for node in self.context.site.nodes if {*node.devices} - {*self.context.state.out_of_service}]

    @cached_property
    def silent(self) -> frozenset[str]:
        """The service blames no node while it has no broker itself, but people must hear of that silence too."""
        return frozenset(
            name
            for name, node in self.context.state.nodes.items()
            if node.is_lost
            or self.now_s - self.heard_s.get(name, node.known_since_s)
            > max(self.context.tuning.lost_after_s, _MISSED_REPORTS * self.report_every_s(name))
        )

    @cached_property
    def short_shares(self) -> dict[str, float]:
        """The tanks that the plan rations, with the share of its demand that each gets."""
        if self.plan is None:
            return {}
        plan = self.plan.plan
        shares = {one.tank.id: plan.shares.get(one.tank.id, plan.served_fraction) for one in self.served}
        return {tank: share for tank, share in shares.items() if share < _RATIONED_BELOW}

    def report_every_s(self, node: str) -> float:
        status = self.context.state.nodes[node].status
        return min(max((status and status.report_every_s) or 0.0, 0.0), 3600.0)

    def node_alarms(self, node: str) -> tuple[NodeAlarm, ...]:
        """A node speaks only for itself and its own devices."""
        status = self.context.state.nodes[node].status
        alarms = (status and status.alarms) or ()
        return tuple(alarm for alarm in alarms if alarm.device is None or self.node_of.get(alarm.device) == node)

    def local(self, time_s: float) -> datetime:
        return datetime.fromtimestamp(time_s, ZoneInfo(self.scheme.timezone))

    def when(self, time_s: float) -> str:
        return when_text(time_s, self.now_s, self.scheme.timezone)

    def supply(self, from_s: int, to_s: int) -> Horizon:
        """With the announced power cuts. Its seconds count from `from_s`."""
        horizon = horizon_between(self.scheme, self.local(from_s), self.local(to_s))
        for notice in self.context.state.notices:
            if notice.tank is None:
                horizon = horizon.without_supply(notice.start_s - from_s, notice.end_s - from_s)
        return horizon


def when_text(time_s: float, now_s: float, timezone: str) -> str:
    """The local time, with the day unless it is today."""
    then, now = (datetime.fromtimestamp(seconds, ZoneInfo(timezone)) for seconds in (time_s, now_s))
    if then.date() == now.date():
        return f"{then:%H:%M}"
    return f"{then:%a %H:%M}" if abs((then - now).days) < 3 else f"{then.day} {then:%b %H:%M}"
