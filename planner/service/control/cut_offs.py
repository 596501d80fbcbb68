"""The volume at which a tank's node takes it for full. That comes from the node's own file, not from the scheme's."""

from planner.scheme.model import Control, Scheme, Tank
from planner.service.control.context import SchemeContext

_MIN_RANGE, _MAX_OVER = 0.1, 1.1  # of capacity


def reported_full_m3(context: SchemeContext, storage: Tank) -> float | None:
    if storage.control != Control.NODE or storage.id not in context.layout.margin_s:
        return None
    status = context.state.nodes[context.node_of(storage.id)].status
    device = ((status and status.devices) or {}).get(storage.id)
    return device.full_m3 if device else None


def is_plausible(scheme: Scheme, storage: Tank, full_m3: float) -> bool:
    """Whether the two files can be describing one tank."""
    low_m3, high_m3 = scheme.working_range_m3(storage)
    min_m3 = min(low_m3 + _MIN_RANGE * storage.capacity_m3, (low_m3 + high_m3) / 2)
    return min_m3 <= full_m3 <= _MAX_OVER * storage.capacity_m3
