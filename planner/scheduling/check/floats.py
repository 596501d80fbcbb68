"""No plan works a float valve, so its slots must have each where its tank's level puts it."""

from collections.abc import Iterator

import numpy as np

from planner.flows.any_state import AnyState
from planner.flows.base import Flows
from planner.flows.paths import MIN_FLOW_LPS, gravity_fed
from planner.scheduling import phrases
from planner.scheduling.check.levels import TOLERANCE
from planner.scheduling.check.replay import Replay
from planner.scheduling.request import Situation
from planner.scheme.model import FLOAT_BAND, Control
from userfiles.phrase import Phrase


def float_violations(
    replay: Replay, flows: Flows, situation: Situation | None, out_of_service: frozenset[str]
) -> Iterator[Phrase]:
    """A float may be either way near the top, where a real one throttles."""
    scheme, middles_s = replay.scheme, (replay.times_s[1:] + replay.times_s[:-1]) / 2
    if not (floats := scheme.worked_by(Control.FLOAT) - out_of_service):
        return
    slot, any_state = np.searchsorted(replay.edges_s, middles_s) - 1, AnyState(scheme, flows)
    by_gravity, early, late = gravity_fed(scheme, flows), [], []
    for place, tank in ((place, tank) for place, tank in enumerate(scheme.tanks) if tank.id in floats):
        room = (scheme.working_range_m3(tank)[1] - replay.volumes_m3[:, place]) / tank.capacity_m3
        is_free = replay.pieces[2].copy()
        for hold in (one for one in (situation.holds if situation else ()) if one.device == tank.id):
            is_free &= (middles_s < hold.start_s) | (hold.end_s < middles_s)
        if (is_free & (room[1:] < -TOLERANCE) & (np.diff(room) < -1e-9)).any():
            late.append(tank.id)
        is_low = is_free & (np.maximum(room[1:], room[:-1]) > FLOAT_BAND + TOLERANCE)
        states = {replay.slots[one].on - scheme.upstream.switched for one in slot[is_low]}
        fed = (on for on in states if tank.id not in on and (tank.id in by_gravity or on.intersection(scheme.pump_ids)))
        if any(any_state.in_state(on | {tank.id}).inflow_lps[place] > MIN_FLOW_LPS for on in fed):
            early.append(tank.id)
    if early:
        yield phrases.FLOAT_SHUT_EARLY(tanks=early)
    if late:
        yield phrases.FLOAT_OPEN_LATE(tanks=late)
