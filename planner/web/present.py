"""A scheme's devices, coming switchings and unfinished actions, as pages and the API give them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from itertools import groupby
from typing import Literal, NamedTuple, TypeAlias

from agent.protocol.uplink import AlarmCode
from planner.monitoring.projection import LevelProjection
from planner.monitoring.snapshot import Seen, Snapshot
from planner.scheme.model import DAY_S
from planner.service.control.availability import fixed_devices
from planner.service.control.intervals import NEVER, IntervalSet
from planner.service.control.rollout import Step
from planner.service.control.state import Override, Stage, Trigger
from userfiles.words import count_text, listing

DeviceKind: TypeAlias = Literal["pump", "valve", "tank", "reservoir"]


class LinkStatus(StrEnum):
    ONLINE = "online"
    OFFLINE = "offline"
    """For too short a time to matter yet."""
    SILENT = "silent"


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


@dataclass(frozen=True)
class Device:
    id: str
    kind: DeviceKind
    """A valve is one on a gravity main. A tank has its own."""
    node: str
    link: LinkStatus
    health: Health
    seen: Seen | None
    course: LevelProjection | None
    """Of a tank or a reservoir."""


class Switching(NamedTuple):
    time_s: int
    on: list[str]
    off: list[str]


class Pending(NamedTuple):
    what: str
    waiting_for: str


def devices(snapshot: Snapshot) -> dict[str, Device]:
    scheme, found = snapshot.scheme, {}
    ids: dict[DeviceKind, tuple[str, ...]] = {
        "pump": scheme.all_pump_ids,
        "valve": scheme.upstream.valve_ids,
        "reservoir": scheme.upstream.reservoir_ids,
        "tank": scheme.tank_ids,
    }
    for device, kind in ((device, kind) for kind, its in ids.items() for device in its):
        node = snapshot.node_of[device]
        is_online = snapshot.context.state.nodes[node].is_online
        link = LinkStatus.SILENT if node in snapshot.silent else LinkStatus.ONLINE if is_online else LinkStatus.OFFLINE
        health = _health(snapshot, device, link)
        found[device] = Device(
            device, kind, node, link, health, snapshot.seen.get(device), snapshot.courses.get(device)
        )
    return found


def _health(snapshot: Snapshot, device: str, link: LinkStatus) -> Health:
    course, alarms = snapshot.courses.get(device), snapshot.node_alarms(snapshot.node_of[device])
    codes = {alarm.code for alarm in alarms if alarm.device == device and link != LinkStatus.SILENT}
    signs = {
        Health.OUT_OF_SERVICE: device in snapshot.context.state.out_of_service,
        Health.DRY: course and course.is_dry(),
        Health.GOING_DRY: course and course.dry_s() is not None,
        Health.OVERFLOWING: AlarmCode.OVERFLOW in codes,
        Health.FAULT: codes,
        Health.LOW: course and course.is_low(),
        Health.UNKNOWN: link == LinkStatus.SILENT or (course.is_estimated if course else device not in snapshot.seen),
        Health.RATIONED: device in snapshot.short_shares,
    }
    return next((health for health, is_so in signs.items() if is_so), Health.OK)


def coming_tracks(snapshot: Snapshot) -> dict[str, IntervalSet]:
    """What the nodes were last told, with overrides and failures laid over it."""
    context = snapshot.context
    told = context.state.rollout.latest_tracks(context.layout)
    fixed = fixed_devices(context, {device: seen.is_on for device, seen in snapshot.seen.items()})
    return {
        device: fixed[device].applied_to(told[device]) if device in fixed else told.get(device, NEVER)
        for device in (*snapshot.scheme.all_pump_ids, *snapshot.scheme.all_valve_ids)
    }


def switchings(tracks: Mapping[str, IntervalSet], from_s: int, to_s: int | None = None) -> list[Switching]:
    """Those within one minute of the clock count as one."""
    to_s = to_s or from_s + DAY_S
    edges = [
        (time_s // 60 * 60, device, is_on)
        for device, track in tracks.items()
        for spell in track.within(from_s, to_s)
        for time_s, is_on in zip(spell, (True, False), strict=True)
        if from_s < time_s < to_s
    ]
    found = []
    for time_s, group in groupby(sorted(edges, key=lambda edge: edge[0]), key=lambda edge: edge[0]):
        last = {device: is_on for _, device, is_on in group}
        found.append(Switching(time_s, [d for d in last if last[d]], [d for d in last if not last[d]]))
    return found


def override_stage(snapshot: Snapshot, override: Override) -> str:
    node = snapshot.node_of[override.device]
    out_of_contact = ", which is out of contact" * (node in snapshot.silent)
    return {
        Stage.WAITING: "Held until it is safe for the pumps",
        Stage.SENT: f"Sent to node {node}{out_of_contact}",
        Stage.CONFIRMED: f"Confirmed by node {node}",
        Stage.CANCELLING: f"Being ended at node {node}{out_of_contact}",
    }[override.stage]


def pending_plans(snapshot: Snapshot) -> Iterator[Pending]:
    """What people asked for that needs a plan, until every node has confirmed that plan."""
    state = snapshot.context.state
    asked = [*(state.planning.reasons if state.planning else ()), *(wish.reason for wish in state.wishes)]
    for message in dict.fromkeys(reason.message for reason in asked if reason.trigger == Trigger.OPERATOR):
        yield Pending(message, "A new plan is being made")
    if snapshot.plan is None:
        return
    holdings = {node: state.rollout.holding(node) for node in state.nodes}
    behind = [node for node, held in holdings.items() if not held.is_settled or held.latest.issued_s < state.planned_s]
    if behind and (state.rollout.step != Step.DONE or snapshot.silent.intersection(behind)):
        waiting = f"Not yet confirmed by {count_text(len(behind), 'node')}: {listing(behind, 4)}"
        for reason in snapshot.plan.reasons:
            if reason.trigger == Trigger.OPERATOR:
                yield Pending(reason.message, waiting)
