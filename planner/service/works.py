"""The service's part in a scheme's works: what they have used of their daily limits, and guarding the reservoirs."""

from collections.abc import Mapping

from planner.flows.base import Flows
from planner.scheduling.plan import Slot
from planner.scheme.model import ALL_OFF, Scheme
from planner.service.commands import withdraw
from planner.service.state import Override, Stage
from planner.service.tracks import NEVER, Track
from planner.service.turn import Note, Turn
from planner.stages.replay import slots_of

_GUARD = "the reservoir guard"
_HOLD_S = 1800
_AHEAD_S = 900  # longer than a node waits before it says so again


def ran(scheme: Scheme, flows: Flows, tracks: Mapping[str, Track], start_s: int, end_s: int) -> tuple[Slot, ...]:
    """What ran between these times. A state of the villages whose flows are not known counts as all shut."""
    if not scheme.works or end_s <= start_s:
        return ()
    listed, switched = flows.listed_states(), scheme.works.switched
    known = None if listed is None else {ALL_OFF, *listed}
    slots = slots_of({device: track.within(start_s, end_s) for device, track in tracks.items()}, start_s, end_s)
    return tuple(
        slot if known is None or slot.on - switched in known else Slot(slot.start_s, slot.end_s, slot.on & switched)
        for slot in slots
    )


def guard(turn: Turn, reservoir: str, *, is_full: bool) -> None:
    """Stops the pumps that fill a full reservoir, or that draw on an empty one, without waiting for a plan."""
    scheme, state, now_s = turn.site.scheme, turn.state, turn.now_s
    stations = [one for one in scheme.works.stations if (one.destination if is_full else one.origin) == reservoir]
    rest_s = {pump: one.min_switch_s for one in stations if not one.is_gravity for pump in one.devices}
    if not is_full:
        its_tanks = {tank.id for tank in scheme.tanks if tank.origin == reservoir}
        rest_s |= {pump: scheme.limits.min_pump_s for pump in scheme.pump_ids if turn.site.paths[pump] & its_tanks}
    tracks = state.rollout.latest_tracks(turn.layout)
    for pump, least_s in rest_s.items():
        held = next((o for o in state.overrides if o.device == pump and o.stage != Stage.CANCELLING), None)
        from_s = held.until_s if held else now_s
        is_due = from_s < now_s + _AHEAD_S and tracks.get(pump, NEVER).within(from_s, now_s + _AHEAD_S)
        if is_due or (held and held.is_on):
            withdraw(turn, pump)
            state.overrides.append(Override(pump, False, now_s + max(least_s, _HOLD_S), _GUARD))
            words = f"{pump} is stopped, as {reservoir} is {'full' if is_full else 'nearly empty'}"
            turn.notes.append(Note("protected", words, device=pump))
