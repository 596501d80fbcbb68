"""The service's part in a scheme's works: what they have used of their daily limits, and guarding the reservoirs."""

from collections.abc import Mapping

from planner.flows.base import Flows
from planner.scheduling.plan import Slot
from planner.scheduling.topology import slots_of
from planner.scheme.model import ALL_OFF, Scheme
from planner.service.control.commands import withdraw
from planner.service.control.context import LogEvent, SchemeContext
from planner.service.control.intervals import NEVER, IntervalSet
from planner.service.control.state import Override, Stage

_GUARD = "the reservoir guard"
_HOLD_S = 1800
_AHEAD_S = 900  # longer than a node waits before it says so again


def ran(scheme: Scheme, flows: Flows, tracks: Mapping[str, IntervalSet], start_s: int, end_s: int) -> tuple[Slot, ...]:
    """What ran between these times. A state of the villages whose flows are not known counts as all shut."""
    if not scheme.upstream or end_s <= start_s:
        return ()
    listed, switched = flows.listed_states(), scheme.upstream.switched
    known = None if listed is None else {ALL_OFF, *listed}
    slots = slots_of({device: track.within(start_s, end_s) for device, track in tracks.items()}, start_s, end_s)
    return tuple(
        slot if known is None or slot.on - switched in known else Slot(slot.start_s, slot.end_s, slot.on & switched)
        for slot in slots
    )


def guard(context: SchemeContext, reservoir: str, *, is_full: bool) -> None:
    """Stops the pumps that fill a full reservoir, or that draw on an empty one, without waiting for a plan."""
    scheme, state, now_s = context.site.scheme, context.state, context.now_s
    stations = [one for one in scheme.upstream.stations if (one.destination if is_full else one.origin) == reservoir]
    rest_s = {pump: one.min_switch_s for one in stations if not one.is_gravity for pump in one.devices}
    if not is_full:
        its_tanks = {tank.id for tank in scheme.tanks if tank.origin == reservoir}
        rest_s |= {pump: scheme.limits.min_pump_s for pump in scheme.pump_ids if context.site.paths[pump] & its_tanks}
    tracks = state.rollout.latest_tracks(context.layout)
    for pump, min_s in rest_s.items():
        held = next((o for o in state.overrides if o.device == pump and o.stage != Stage.CANCELLING), None)
        from_s = held.until_s if held else now_s
        is_due = from_s < now_s + _AHEAD_S and tracks.get(pump, NEVER).within(from_s, now_s + _AHEAD_S)
        if is_due or (held and held.is_on):
            withdraw(context, pump)
            state.overrides.append(Override(pump, False, now_s + max(min_s, _HOLD_S), _GUARD))
            words = f"{pump} is stopped, as {reservoir} is {'full' if is_full else 'nearly empty'}"
            context.notes.append(LogEvent("protected", words, device=pump))
