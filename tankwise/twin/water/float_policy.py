"""Today's practice: each valve opens at half full and closes at full, and a pump runs while any is open."""

import math

from planner.reports.baselines import FLOAT_OPENS_AT
from tankwise.twin.water.model import WaterModel

_TOUCH = 1e-6  # of capacity: how near to a mark counts as at it, so that rounding cannot stall the run
_SHORTEST_STEP_S = 1e-3
_SWITCH_STEP_S = 30.0


def run_float_valves(water: WaterModel, until_s: float) -> None:
    """Float valves are mechanical, so they act on the true level at the very moment that it reaches a mark."""
    scheme = water.scheme
    opened: set[str] = set()
    while water.time_s < until_s:
        for tank in scheme.tanks:
            level = water.volume_m3(tank.id) / tank.capacity_m3
            if level <= FLOAT_OPENS_AT + _TOUCH:
                opened.add(tank.id)
            elif level >= 1 - _TOUCH:
                opened.discard(tank.id)
            water.switch(tank.id, tank.id in opened)
        for pump in scheme.pump_ids:
            water.switch(pump, bool(water.flows.paths[pump] & opened))
        step_s = _work_float_switches(water) if scheme.upstream else math.inf
        for tank in scheme.tanks:
            mark_m3 = tank.capacity_m3 * (1 if tank.id in opened else FLOAT_OPENS_AT)
            to_go_m3, net_lps = mark_m3 - water.volume_m3(tank.id), water.net_lps(tank.id)
            if to_go_m3 * net_lps > 0:
                step_s = min(step_s, 1000 * to_go_m3 / net_lps)
        water.advance_to(min(until_s, water.next_change_s, water.time_s + max(step_s, _SHORTEST_STEP_S)))


def _work_float_switches(water: WaterModel) -> float:
    """Returns how long they can be left."""
    upstream = water.scheme.upstream
    on = water.upstream.by_float_switches(
        {one.id: water.account(one.id).balance_m3 / one.capacity_m3 for one in upstream.reservoirs}
    )
    for device in upstream.switched:
        water.switch(device, device in on)
    return _SWITCH_STEP_S
