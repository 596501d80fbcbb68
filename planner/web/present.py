"""A scheme's devices, coming switchings and unfinished actions, as pages and the API give them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

from agent.protocol.explain import alarm_name
from agent.protocol.uplink import AlarmCode
from planner.estimation.diagnosis import POSITIONS
from planner.estimation.phrases import diagnosis_title
from planner.monitoring.projection import LevelProjection
from planner.monitoring.snapshot import LatestReading, Snapshot
from planner.scheme.model import DAY_S, Control
from planner.service.control.intervals import NEVER, IntervalSet
from planner.service.control.outages import OUTAGES
from planner.service.control.positions import believed_on, in_force, is_wrong_turn, pending_tasks
from planner.service.control.rollout import Step
from planner.service.control.state import Override, Stage, TaskStage, Trigger
from planner.web import phrases
from userfiles.phrase import Phrase

DeviceKind: TypeAlias = Literal["pump", "valve", "tank", "reservoir"]


class LinkStatus(StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    """For too short a time to matter yet."""
    SILENT = "silent"
    NONE = "none"
    """It has no node."""


class Health(StrEnum):
    """The worst first."""

    DRY = "dry"
    GOING_DRY = "going_dry"
    OVERFLOWING = "overflowing"
    FAULT = "fault"
    LOW = "low"
    UNKNOWN = "unknown"
    RATIONED = "rationed"
    OUT_OF_SERVICE = "out_of_service"
    OK = "ok"


class Fault(NamedTuple):
    kind: str
    """An `Ailment`, or the code of a node's alarm."""
    title: Phrase
    acts_on: bool | None
    """Whether it makes the device act as if on or off, whatever is read back."""


class Reported(NamedTuple):
    """What a person or a radio valve last said of a device's position."""

    is_on: bool
    time_s: int
    seems_on: bool
    """The same, unless the levels show otherwise."""
    is_being_turned: bool
    """A turn has been asked for, and is not confirmed."""


@dataclass(frozen=True)
class Device:
    id: str
    kind: DeviceKind
    """The kind "valve" is the valve of a gravity main. An inlet valve goes by the id of its tank or reservoir."""
    has_valve: bool
    node: str | None
    link: LinkStatus
    health: Health
    reading: LatestReading | None
    projection: LevelProjection | None
    """Of a tank or a reservoir."""
    faults: tuple[Fault, ...]
    control: Control
    reported: Reported | None
    is_level_known: bool
    """Otherwise its volume is only what plans assume."""

    @property
    def is_tasked(self) -> bool:
        return self.control in (Control.HAND, Control.RADIO)

    @property
    def position(self) -> LatestReading | Reported | None:
        """A node that does not work it cannot read its position back."""
        return self.reading if self.control == Control.NODE else self.reported

    @property
    def jam(self) -> Fault | None:
        """The fault that decides its position."""
        return next((one for one in self.faults if one.acts_on is not None), None)

    @property
    def jam_phrase(self) -> Phrase | None:
        return self.jam and (phrases.JAM[self.jam.kind]() if self.jam.kind in phrases.JAM else self.jam.title)

    @property
    def link_phrase(self) -> Phrase:
        return phrases.LINK[self.link]()

    @property
    def health_phrase(self) -> Phrase:
        is_silent = self.health == Health.UNKNOWN and self.link == LinkStatus.SILENT
        is_guess = self.health in phrases.GUESSED_HEALTH and self.projection and self.projection.is_estimated
        return (
            self.link_phrase if is_silent else (phrases.GUESSED_HEALTH if is_guess else phrases.HEALTH)[self.health]()
        )


class Switching(NamedTuple):
    time_s: int
    on: list[str]
    off: list[str]


class Pending(NamedTuple):
    what: Phrase
    waiting_for: Phrase


def devices(snapshot: Snapshot) -> dict[str, Device]:
    scheme, found = snapshot.scheme, {}
    ids: dict[DeviceKind, tuple[str, ...]] = {
        "pump": scheme.all_pump_ids,
        "valve": scheme.upstream.valve_ids,
        "reservoir": scheme.reservoir_ids,
        "tank": tuple(tank.id for tank in scheme.villages),
    }
    controls = {device: control for control in Control for device in scheme.worked_by(control)}
    for device, kind in ((device, kind) for kind, its in ids.items() for device in its):
        node = snapshot.node_of.get(device)
        link = _link(snapshot, node)
        faults = _faults(snapshot, device, link)
        health, has_valve = _health(snapshot, device, link, faults), device in scheme.all_valve_ids
        reading, projection = snapshot.readings.get(device), snapshot.projections.get(device)
        more = controls.get(device, Control.NODE), position_of(snapshot, device), snapshot.is_level_known(device)
        found[device] = Device(device, kind, has_valve, node, link, health, reading, projection, faults, *more)
    return found


def position_of(snapshot: Snapshot, device: str) -> Reported | None:
    """Of a hand or radio device, once it has been reported."""
    context = snapshot.context
    if (position := context.state.positions.get(device)) is None:
        return None
    is_being_turned = any(task.stage == TaskStage.READY for task in pending_tasks(context, device))
    return Reported(position.is_on, position.reported_s, bool(believed_on(context, device)), is_being_turned)


def _is_unread(snapshot: Snapshot, device: str) -> bool:
    """Whether there has been no reading for longer than is usual for it."""
    if (projection := snapshot.projections.get(device)) is None:
        return device not in (
            snapshot.context.state.positions if device in snapshot.context.site.tasked else snapshot.readings
        )
    if projection.reading is None or not projection.is_estimated:
        return projection.is_estimated
    if gauges := [one for one in snapshot.scheme.sensors if one.device == device and one.gauge]:
        return all(one.is_overdue(projection.reading.time_s, snapshot.now_s) for one in gauges)
    return device in snapshot.node_of or projection.reading.time_s < snapshot.now_s - DAY_S


def _link(snapshot: Snapshot, node: str | None) -> LinkStatus:
    if node is None:
        return LinkStatus.NONE
    if node in snapshot.silent:
        return LinkStatus.SILENT
    return LinkStatus.ONLINE if snapshot.context.state.nodes[node].is_online else LinkStatus.OFFLINE


def _faults(snapshot: Snapshot, device: str, link: LinkStatus) -> tuple[Fault, ...]:
    """What its node reports, and then what the readings point to."""
    alarms = () if link in (LinkStatus.SILENT, LinkStatus.NONE) else snapshot.node_alarms(snapshot.node_of[device])
    codes = [alarm.code for alarm in alarms if alarm.device == device]
    diagnoses = [one for one in snapshot.context.state.diagnoses if one.device == device]
    diagnoses = [one for one in diagnoses if not is_wrong_turn(snapshot.context, one)]  # `Reported` tells of those
    return (
        *(Fault(code, alarm_name(code), False if code in OUTAGES else None) for code in codes),
        *(Fault(one.ailment, diagnosis_title(one), POSITIONS.get(one.ailment)) for one in diagnoses),
    )


def _health(snapshot: Snapshot, device: str, link: LinkStatus, faults: tuple[Fault, ...]) -> Health:
    projection, codes = snapshot.projections.get(device), {one.kind for one in faults}
    signs = {
        Health.OUT_OF_SERVICE: device in snapshot.context.state.out_of_service,
        Health.DRY: projection and projection.is_dry(),
        Health.GOING_DRY: projection and projection.dry_s() is not None,
        Health.OVERFLOWING: AlarmCode.OVERFLOW in codes,
        Health.FAULT: codes,
        Health.LOW: projection and projection.is_low(),
        Health.UNKNOWN: link == LinkStatus.SILENT or _is_unread(snapshot, device),
        Health.RATIONED: device in snapshot.short_shares,
    }
    return next((health for health, is_so in signs.items() if is_so), Health.OK)


def coming_on_times(snapshot: Snapshot) -> dict[str, IntervalSet]:
    """What the nodes were last told and the tasks ask for, with overrides and failures laid over it."""
    told, forced = in_force(snapshot.context), snapshot.forced
    return {
        device: forced[device].applied_to(told[device]) if device in forced else told.get(device, NEVER)
        for device in (*snapshot.scheme.all_pump_ids, *snapshot.scheme.all_valve_ids)
    }


def switchings(
    snapshot: Snapshot, on_times: Mapping[str, IntervalSet], from_s: int = 0, to_s: int = 0
) -> list[Switching]:
    """Those to come, but for float valves, which nobody switches. Those within one minute of the clock count as one."""
    from_s, to_s = max(from_s, snapshot.now_s), to_s or snapshot.now_s + DAY_S
    edges = [
        (time_s // 60 * 60, device, is_on)
        for device, its in on_times.items()
        if device not in snapshot.context.site.floats
        for interval in its.within(from_s, to_s)
        for time_s, is_on in zip(interval, (True, False), strict=True)
        if from_s < time_s < to_s
    ]
    found = []
    for time_s, group in groupby(sorted(edges, key=lambda edge: edge[0]), key=lambda edge: edge[0]):
        last = {device: is_on for _, device, is_on in group}
        found.append(Switching(time_s, [d for d in last if last[d]], [d for d in last if not last[d]]))
    return found


def override_stage(snapshot: Snapshot, override: Override) -> Phrase:
    if override.device in snapshot.context.site.tasked:
        return (phrases.RADIO_CONFIRMED if override.stage == Stage.CONFIRMED else phrases.RADIO_AWAITED)()
    node = snapshot.node_of.get(override.device)
    is_unanswered = node in snapshot.silent and override.stage in (Stage.SENT, Stage.CANCELLING)
    return (phrases.NODE_SILENT if is_unanswered else phrases.STAGE[override.stage])(node=node)


def pending_plans(snapshot: Snapshot) -> Iterator[Pending]:
    """What people asked for that needs a plan, until every node has confirmed that plan."""
    state = snapshot.context.state
    asked = [*(state.planning.reasons if state.planning else ()), *(one.reason for one in state.replan_requests)]
    for phrase in dict.fromkeys(reason.phrase for reason in asked if reason.trigger == Trigger.OPERATOR):
        yield Pending(phrase, phrases.BEING_PLANNED())
    if snapshot.plan is None:
        return
    timelines = {node: state.rollout.timelines_of(node) for node, its in snapshot.context.layout.devices.items() if its}
    behind = [node for node, its in timelines.items() if not its.is_settled or its.latest.issued_s < state.planned_s]
    if behind and (state.rollout.step != Step.DONE or snapshot.silent.intersection(behind)):
        waiting = phrases.UNCONFIRMED(count=len(behind), nodes=behind)
        for reason in snapshot.plan.reasons:
            if reason.trigger == Trigger.OPERATOR:
                yield Pending(reason.phrase, waiting)
