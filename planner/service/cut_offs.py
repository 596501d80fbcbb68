"""The volume at which a tank's node takes it for full. That comes from the node's own file, not from the scheme's."""

from planner.scheme.model import Scheme, Tank
from planner.service.turn import Turn

_LEAST_RANGE, _MOST_OVER = 0.1, 1.1  # of capacity


def reported_full_m3(turn: Turn, store: Tank) -> float | None:
    status = turn.state.nodes[turn.node_of(store.id)].status
    device = ((status and status.devices) or {}).get(store.id)
    return device.full_m3 if device else None


def is_plausible(scheme: Scheme, store: Tank, full_m3: float) -> bool:
    """Whether the two files can be describing one tank."""
    low_m3, high_m3 = scheme.working_range_m3(store)
    least_m3 = min(low_m3 + _LEAST_RANGE * store.capacity_m3, (low_m3 + high_m3) / 2)
    return least_m3 <= full_m3 <= _MOST_OVER * store.capacity_m3
