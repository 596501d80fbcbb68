"""The limits on how soon and how often devices switch: across a repeating day's midnight, and from what ran before."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from planner.flows.base import Flows
from planner.scheduling import phrases
from planner.scheduling.check.replay import Deliveries, Replay
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.request import Situation
from planner.scheme.model import ALL_OFF, Control, State, Station
from userfiles.phrase import Phrase

_ROUNDING_S = 1
_FALSE_START_S = 120  # a station's pump that ran for less, as in a power cut, has not used a start


class Switchings:
    """What a hold makes a device do is not held against the plan."""

    def __init__(self, replay: Replay, flows: Flows, situation: Situation | None) -> None:
        self._replay, self._flows, self._situation = replay, flows, situation
        self._holds = situation.holds if situation else ()
        self._before = situation.on if situation else None
        states = [slot.on for slot in replay.slots]
        olds = [states[-1] if self._before is None else self._before, *states[:-1]]
        self._changes = [(slot.start_s, old, slot.on) for old, slot in zip(olds, replay.slots, strict=True)]

    def times_s(self, devices: Sequence[str]) -> list[int]:
        """When any of them switches. If it is not known how they stand, the plan is taken to follow itself."""
        return [time_s for time_s, old, new in self._changes if not (old ^ new).isdisjoint(devices)]

    def starts_s(self, pump: str) -> list[int]:
        return [time_s for time_s, old, new in self._changes if pump in new and pump not in old]

    def violations(self) -> Iterator[Phrase]:
        scheme, situation = self._replay.scheme, self._situation
        limits, stations = scheme.limits, scheme.upstream.stations
        valves = [tank.id for tank in scheme.tanks if tank.control != Control.FLOAT]
        if (valves or scheme.pumps) and self._is_too_soon([*valves, *scheme.pump_ids], limits.min_slot_s):
            yield phrases.SLOT_TOO_SHORT()
        too_soon = [pump for pump in scheme.pump_ids if self._is_too_soon([pump], limits.min_pump_s)]
        too_soon += [tank for tank in valves if self._is_too_soon([tank], limits.min_valve_s)]
        too_soon += [one.id for one in stations if self._is_too_soon(one.devices, one.min_switch_s)]
        if too_soon:
            yield phrases.SWITCHES_TOO_SOON(devices=too_soon)

        earlier = self._earlier_changes()
        started = {pump: sum(pump in new - old for old, new in earlier) for pump in scheme.upstream.pump_ids}
        started |= {pump: situation.starts_today.get(pump, 0) if situation else 0 for pump in scheme.pump_ids}
        too_often = [
            pump
            for pump, used in started.items()
            if self._is_too_often([pump], self.starts_s(pump), used, limits.max_pump_starts)
        ]
        for valve in (tank.id for tank in scheme.tanks if tank.control == Control.RADIO):
            used = situation.starts_today.get(valve, 0) if situation else 0
            too_often += [valve] * self._is_too_often([valve], self.starts_s(valve), used, limits.max_radio_openings)
        for one in stations:
            used = sum(not (old ^ new).isdisjoint(one.devices) for old, new in earlier)
            too_often += [one.id] * self._is_too_often(one.devices, self.times_s(one.devices), used, one.max_switchings)
        if too_often:
            yield phrases.SWITCHES_TOO_OFTEN(devices=too_often)
        if abrupt := [one.id for one in stations if self._is_abrupt(one)]:
            yield phrases.CHANGES_TOO_FAST(stations=abrupt)
        yield from self._hand_violations()

    def _hand_violations(self) -> Iterator[Phrase]:
        """One person makes every turn. Only the turn into a hold is not the plan's."""
        scheme, horizon, situation = self._replay.scheme, self._replay.horizon, self._situation
        by_hand, forced = scheme.worked_by(Control.HAND), {(one.start_s, one.device) for one in self._holds}
        turns = sorted({(time_s, device) for device in by_hand for time_s in self.times_s([device])} - forced)
        if not turns:
            return
        times_s = np.array([time_s for time_s, _ in turns])
        is_at_work = horizon.has_staff(times_s)
        if self._before is None:
            is_at_work |= horizon.has_staff(times_s + horizon.length_s)
            last_s = times_s[-1] - horizon.length_s
        else:
            last_s = -min(situation.held_s.get(device, math.inf) for device in by_hand) if situation else -math.inf
        if unstaffed := {device for (_, device), is_so in zip(turns, is_at_work, strict=True) if not is_so}:
            yield phrases.OUTSIDE_STAFF_HOURS(devices=sorted(unstaffed))
        if np.diff(times_s, prepend=last_s).min() < scheme.limits.hand_turn_s - _ROUNDING_S:
            yield phrases.TURNS_TOO_CLOSE()

    def _is_held(self, devices: Sequence[str], from_s: float, to_s: float) -> bool:
        near = (one for one in self._holds if one.start_s <= to_s + _ROUNDING_S and one.end_s >= from_s - _ROUNDING_S)
        return any(hold.device in devices for hold in near)

    def _is_too_soon(self, devices: Sequence[str], least_s: int) -> bool:
        situation, length_s = self._situation, self._replay.horizon.length_s
        if not least_s or not (switched_s := self.times_s(devices)):
            return False
        times_s: list[float] = [*switched_s]
        if situation is None:
            times_s.append(times_s[0] + length_s)
        elif self._before is None:
            times_s = [time_s for time_s in times_s if time_s]
        else:
            since_s = -min(situation.held_s.get(device, math.inf) for device in devices)
            times_s = [since_s] * self._could_go_on(since_s + least_s) + times_s
        return any(
            to_s - from_s < min(least_s, length_s) - _ROUNDING_S and not self._is_held(devices, from_s, to_s)
            for from_s, to_s in pairwise(times_s)
        )

    def _could_go_on(self, until_s: float) -> bool:
        """Whether the state that the plan begins from could last so long. No limit is worth an overflow."""
        replay, scheme, before = self._replay, self._replay.scheme, self._before or ALL_OFF
        if not 0 < until_s <= replay.horizon.length_s / 2 or any(hold.start_s < until_s for hold in self._holds):
            return False
        going_on = Deliveries(scheme, self._flows, Plan((Slot(0, math.ceil(until_s), before),), {}, 0.0, 0.0))
        if not going_on.inflow_lps.any() and not (going_on.is_known[0] and before.isdisjoint(scheme.pump_ids)):
            return False
        if not (going_on.inflow_lps.any() or going_on.lifted_lps.any()):
            return True
        end_s = np.array([until_s])
        volumes_m3 = replay.balances_m3[0] + going_on.gained_m3([one.id for one in scheme.storages], end_s)[0]
        volumes_m3[: len(scheme.tanks)] += going_on.inflow_lps[0] * until_s / 1000
        fullest_m3 = np.maximum([one.capacity_m3 for one in scheme.storages], replay.balances_m3[0])
        has_supply = replay.horizon.may_supply[replay.horizon.edges_s[:-1] < until_s].all()
        return bool(has_supply and ((volumes_m3 >= 0) & (volumes_m3 <= fullest_m3)).all())

    def _is_too_often(self, devices: Sequence[str], times_s: Sequence[int], used: int, most: int | None) -> bool:
        if most is None:
            return False
        midnight_s = self._replay.horizon.next_midnight_s if self._situation else math.inf
        is_today = [time_s < midnight_s for time_s in times_s if not self._is_held(devices, time_s, time_s)]
        return sum(is_today) > max(most - used, 0) or is_today.count(False) > most

    def _is_abrupt(self, station: Station) -> bool:
        return any(
            not station.may_switch(station.combination(old), station.combination(new))
            for time_s, old, new in self._changes
            if not self._is_held(station.devices, time_s, time_s)
        )

    def _earlier_changes(self) -> list[tuple[State, State]]:
        """The stations', since midnight."""
        if not (self._situation and self._situation.today):
            return []
        today = Plan(self._situation.today, {}, 0.0, 0.0)
        runs = [
            (device, start_s, end_s)
            for device in self._replay.scheme.upstream.switched
            for start_s, end_s in today.on_intervals(device)
            if end_s - start_s >= _FALSE_START_S or end_s == today.length_s
        ]
        states = (frozenset(one for one, a, b in runs if a <= slot.start_s < b) for slot in today.slots)
        return list(pairwise(states))
