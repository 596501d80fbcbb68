"""The limits on switching where a replan ends and the day that nodes repeat after it begins."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from planner.scheduling import phrases
from planner.scheduling.plan import Plan
from planner.scheme.model import DAY_S, Control, Scheme
from userfiles.phrase import Phrase

_ROUNDING_S = 1


def join_violations(scheme: Scheme, plan: Plan, after: Plan, clock_s: int) -> Iterator[Phrase]:
    """`after` begins as `plan` ends, at this local time of day. What either breaks alone is left to its own check."""
    limits, stations = scheme.limits, scheme.upstream.stations
    floats = scheme.worked_by(Control.FLOAT)
    slots = [(slot.start_s - plan.length_s, slot.on - floats) for slot in plan.slots]
    slots += [(slot.start_s, slot.on - floats) for slot in after.slots]
    changes = [(time_s, old, new) for (_, old), (time_s, new) in pairwise(slots)]

    def times_s(devices: Sequence[str]) -> list[int]:
        return [time_s for time_s, old, new in changes if not (old ^ new).isdisjoint(devices)]

    def is_too_soon(devices: Sequence[str], least_s: int) -> bool:
        return any(a <= 0 <= b and b - a < least_s - _ROUNDING_S for a, b in pairwise(times_s(devices)))

    def is_too_often(times_s: list[int], most: int | None) -> bool:
        that_day_s = [time_s for time_s in times_s if 0 <= clock_s + time_s < DAY_S]
        alone = max(sum(time_s < 0 for time_s in that_day_s), sum(time_s > 0 for time_s in that_day_s))
        return most is not None and len(that_day_s) > max(most, alone)

    if is_too_soon(scheme.tank_ids + scheme.pump_ids, limits.min_slot_s):
        yield phrases.SLOT_TOO_SHORT()
    too_soon = [pump for pump in scheme.pump_ids if is_too_soon([pump], limits.min_pump_s)]
    too_soon += [tank for tank in scheme.tank_ids if is_too_soon([tank], limits.min_valve_s)]
    too_soon += [one.id for one in stations if is_too_soon(one.devices, one.min_switch_s)]
    if too_soon:
        yield phrases.SWITCHES_TOO_SOON(devices=too_soon)
    starts_s = {pump: [time_s for time_s, old, new in changes if pump in new - old] for pump in scheme.all_pump_ids}
    too_often = [pump for pump, its_s in starts_s.items() if is_too_often(its_s, limits.max_pump_starts)]
    too_often += [one.id for one in stations if is_too_often(times_s(one.devices), one.max_switchings)]
    if too_often:
        yield phrases.SWITCHES_TOO_OFTEN(devices=too_often)
    last, first = plan.slots[-1].on, after.slots[0].on
    if abrupt := [one.id for one in stations if not one.may_switch(one.combination(last), one.combination(first))]:
        yield phrases.CHANGES_TOO_FAST(stations=abrupt)
