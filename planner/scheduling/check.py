"""The limits on levels that a plan of top-fed tanks breaks, found by replaying its slots."""

from dataclasses import replace

import numpy as np

from planner.flows.base import Flows
from planner.scheduling import phrases
from planner.scheduling.plan import Plan
from planner.scheduling.request import Settings, Situation
from planner.scheduling.volumes import balances_m3
from planner.scheme.horizon import Horizon
from planner.scheme.model import Reservoir, Scheme
from userfiles.phrase import Wording

_TOLERANCE = 0.002  # of a capacity; it covers rounding to whole seconds


def with_violations(
    plan: Plan, scheme: Scheme, flows: Flows, horizon: Horizon, situation: Situation | None, settings: Settings
) -> Plan:
    """Without `ration_to_keep_range` the working range is only preferred, and the limits are empty and full.

    A village that runs dry from given levels is no violation: the plan counts its lost draw as shortfall.
    """
    found: dict[Wording, list[str]] = {}
    skipped = situation.out_of_service if situation else ()
    held_open = {hold.device for hold in situation.holds if hold.is_on} if situation else set()
    for storage, volume_m3 in zip(scheme.storages, balances_m3(scheme, flows, horizon, plan)[1].T, strict=True):
        first_m3, capacity_m3 = volume_m3[0], storage.capacity_m3
        slack_m3 = _TOLERANCE * (capacity_m3 if storage.pattern else storage.daily_demand_m3 or capacity_m3)
        band_m3 = storage.end_band * capacity_m3 if isinstance(storage, Reservoir) else 0.0
        broken = {
            phrases.DOES_NOT_REPEAT: not situation
            and abs(volume_m3[-1] - first_m3) > band_m3 + max(slack_m3, _TOLERANCE * storage.daily_demand_m3)
        }
        if storage.pattern:
            low_m3, high_m3 = scheme.working_range_m3(storage)
            may_run_dry = situation and storage.id not in scheme.reservoir_ids
            if not may_run_dry and volume_m3.min() < -slack_m3:
                broken[phrases.RUNS_EMPTY] = True
            elif settings.ration_to_keep_range and (not situation or first_m3 >= low_m3):
                broken[phrases.BELOW_RANGE] = volume_m3.min() < low_m3 - slack_m3
            highest_m3 = (volume_m3 - np.minimum.accumulate(volume_m3.clip(max=0))).max() - slack_m3
            highest_m3 *= storage.id not in held_open and (not situation or highest_m3 > first_m3)
            if highest_m3 > capacity_m3:
                broken[phrases.OVERFLOWS] = True
            elif settings.ration_to_keep_range:
                broken[phrases.ABOVE_RANGE] = highest_m3 > high_m3
        for kind, is_broken in broken.items():
            if is_broken and storage.id not in skipped:
                found.setdefault(kind, []).append(storage.id)
    violations = [*plan.violations, *(kind(tanks=tanks) for kind, tanks in found.items())]
    is_free_to_supply = horizon.may_supply.any() and not (situation and situation.holds)
    if is_free_to_supply and plan.supply_s == 0 and plan.served_fraction < 1:
        violations.append(phrases.NO_WATER())
    return replace(plan, violations=tuple(violations))
