"""What stands in the way of a valid plan, where replays show it but nothing rules a plan out."""

import time
from contextlib import suppress

import numpy as np

from planner.scheduling.network import phrases
from planner.scheduling.network.check import END_TOLERANCE, PlanChecker
from planner.scheduling.network.hydraulics import Instants, Run
from planner.scheduling.network.model import Network
from planner.scheduling.network.schedule import Timeline
from planner.scheduling.solver.budget import Budget, OutOfTime
from userfiles.phrase import Phrase
from userfiles.words import amount_text, listing

_NOTABLE_LOSS = 0.05  # of a tank's volume
_SPARE_STEPS = 300


def find_rivals(network: Network, seconds: float) -> Phrase | None:
    """Tanks that end low with every pump on, and those that do so instead when one pump rests for their sake."""
    if network.holds:
        return None
    with suppress(OutOfTime):
        budget, pumps = Budget(deadline_s=time.monotonic() + seconds), range(len(network.pumps))
        checker, instants = PlanChecker(network, budget), Instants(network, budget)
        all_on = checker.replay((Timeline(True),) * len(pumps), spare_steps=_SPARE_STEPS).run
        if not (low := _ending_low(network, all_on)) or _lost_m3(network, all_on):
            return None
        row = int(all_on.inflow_m3_per_s[:-1, low].sum(1).argmin())

        def inflow_without(pump: int) -> float:
            running = tuple(other != pump for other in pumps)
            instant = instants.at(int(all_on.time_s[row]), running, all_on.level[row].tolist(), all_on.valves[row])
            return -np.inf if instant.code or instant.margin_m < 0 else float(instant.inflow_m3_per_s[low].sum())

        rested = max(pumps, key=inflow_without)
        run = checker.replay(tuple(Timeline(pump != rested) for pump in pumps), spare_steps=_SPARE_STEPS).run
        if (others := _ending_low(network, run)) and set(others).isdisjoint(low):
            tanks, rivals = ([network.tanks[index].id for index in group] for group in (low, others))
            return phrases.RIVAL_TANKS(tanks=tanks, pump=network.pump_ids[rested], rivals=rivals)
    return None


def lost_water(network: Network, run: Run) -> Phrase | None:
    """If EPANET loses more than the tanks lack at the day's end."""
    lost_m3, ends = _lost_m3(network, run), zip(network.tanks, run.level[-1].tolist(), strict=True)
    lack_m3 = sum(max(tank.volume_m3(tank.end) - tank.volume_m3(level), 0) for tank, level in ends)
    if not _ending_low(network, run) or sum(lost_m3.values()) <= lack_m3:
        return None
    return phrases.LOSES_WATER(lost_m3=sum(lost_m3.values()), tanks=list(lost_m3), lack_m3=lack_m3)


def lost_water_notes(network: Network, run: Run) -> tuple[str, ...]:
    lost_m3 = _lost_m3(network, run)
    note = (
        f"In this replay EPANET loses {amount_text(sum(lost_m3.values()))} m3 by filling {listing(lost_m3)} when full, "
        "which overstates the pumping and can drain other tanks. A shorter hydraulic step loses less. "
        "If the tanks have inlet valves, plan those too, with `tankwise init`."
    )
    return (note,) if lost_m3 else ()


def _lost_m3(network: Network, run: Run) -> dict[str, float]:
    """EPANET goes on filling a tank for a whole step if it has room for under half a second's inflow."""
    inflows_m3 = np.diff(run.time_s) @ run.inflow_m3_per_s[:-1]
    return {
        tank.id: float(m3)
        for tank, inflow_m3, first, last in zip(network.tanks, inflows_m3, run.level[0], run.level[-1], strict=True)
        if (m3 := inflow_m3 - tank.volume_m3(last) + tank.volume_m3(first)) > _NOTABLE_LOSS * tank.capacity_m3
        and not tank.overflows
    }


def _ending_low(network: Network, run: Run) -> list[int]:
    tanks = enumerate(network.tanks if run.is_whole else ())
    return [index for index, tank in tanks if run.level[-1, index] < tank.end - END_TOLERANCE]
