"""A device's sensors of other makers and its radio valve, as its page lists them."""

from collections.abc import Mapping
from typing import NamedTuple

from planner.monitoring.snapshot import Snapshot
from planner.sensors.checks import SenderState
from planner.sensors.model import Sender, Sensor
from planner.web.readings import History
from userfiles.quantities import QUANTITIES, Quantity


class Heard(NamedTuple):
    sender: Sender
    state: SenderState
    is_silent: bool
    quantity: Quantity | None
    """None for a radio valve."""
    latest: tuple[int, float] | None
    """The time and the value that were last believed."""


def senders_of(snapshot: Snapshot, device: str, past: Mapping[str, History]) -> list[Heard]:
    found = []
    for sender in (one for one in snapshot.scheme.senders if one.device == device):
        state, quantity, latest = snapshot.context.state.senders[sender.id], None, None
        if isinstance(sender, Sensor) and sender.gauge:
            quantity, latest = QUANTITIES["level_m"], state.level
        elif isinstance(sender, Sensor):
            quantity, its = QUANTITIES[sender.quantity], past.get(sender.quantity)
            latest = (its.latest_s, its.latest) if its and state.stored else None
        is_silent = sender.is_overdue(state.heard_s or state.known_since_s, snapshot.now_s)
        found.append(Heard(sender, state, is_silent, quantity, latest))
    return found
