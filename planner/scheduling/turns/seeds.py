"""Timelines to start a search from. Each keeps the staff's hours and the time between turns."""

from collections.abc import Iterator, Sequence
from itertools import pairwise, product

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.turns.timelines import Timelines
from planner.scheduling.turns.water import Water
from planner.scheduling.valves.states import IDLE, NO_STATE


def laid_over(day: Plan, from_clock_s: int, length_s: int, in_force: Sequence[Slot] = ()) -> list[Slot]:
    """The plan in force for as long as it lasts, and then the repeating day."""
    slots = [Slot(one.start_s, min(one.end_s, length_s), one.on) for one in in_force]
    from_s = min(in_force[-1].end_s, length_s) if in_force else 0
    for shift_s in range(-from_clock_s, length_s, day.length_s):
        slots += [
            Slot(max(one.start_s + shift_s, from_s), min(one.end_s + shift_s, length_s), one.on) for one in day.slots
        ]
    return [one for one in slots if max(one.start_s, 0) < one.end_s]


def following(water: Water, slots: Sequence[Slot], shares: Floats, start: Floats) -> Timelines:
    """As near to these slots as the rules allow."""
    is_on = np.array([[device in slot.on for device in (*water.rules.devices, None)] for slot in slots])
    return _made_legal(water, np.array([max(slot.start_s, 0) for slot in slots]), is_on, shares, start)


def all_off(water: Water, shares: Floats, start: Floats) -> Timelines:
    return _made_legal(water, np.zeros(1, np.intp), np.zeros((1, len(water.bits)), bool), shares, start)


def rounds(water: Water, shares: Floats, start: Floats) -> Iterator[Timelines]:
    """A few times a day, the valves open together, or one at a time, and each shuts when it has had its due."""
    problem, rules = water.problem, water.rules
    due = (np.diff(problem.edges_h) @ problem.draw * (problem.shares.member @ shares)).clip(0)
    supplied_h = np.append(0, np.cumsum(np.diff(problem.edges_h) * water.may_supply))
    staffed_h = rules.turn_times_s[[0, -1]] / 3600 if rules.is_hand.any() and len(rules.turn_times_s) else (0, 24)
    windows_h = dict.fromkeys([tuple(np.interp(staffed_h, problem.edges_h, supplied_h)), (0.0, supplied_h[-1])])
    for is_together in (True, False):
        masks, lengths_h = _round(water, due, is_together)
        for count, (from_h, to_h) in product((2, 1, 3), windows_h):
            if masks and to_h > from_h:
                each_h = lengths_h * min(1, (to_h - from_h) / lengths_h.sum()) / count
                begins_h = np.linspace(from_h, to_h, count + 1)[:-1, None] + np.append(0, np.cumsum(each_h))
                times_h = np.interp(begins_h.ravel() + 1e-9, supplied_h, problem.edges_h)
                is_on = np.array([[*problem.states.bits_of(mask), False] for mask in [0, *[*masks, 0] * count]])
                yield _made_legal(
                    water, np.append(0, np.round(times_h * 60) * 60).astype(np.intp), is_on, shares, start
                )


def _round(water: Water, due: Floats, is_together: bool) -> tuple[list[int], Floats]:
    """States, and their hours. Those that a table lacks give way to the best that it has."""
    states, masks, lengths_h, due = water.problem.states, list[int](), [], due.copy()
    pumps = [0, *(1 << place for place in range(states.tank_count, len(states.devices))), states.pump_mask]
    while len(wanting := np.flatnonzero(due > 1e-6)) and len(masks) < 2 * len(due):
        valves = sum(1 << int(tank) for tank in (wanting if is_together else wanting[:1]))
        rows = [row for one in pumps if (row := states.find(valves | one)) not in (NO_STATE, IDLE)]
        rows = rows or list(range(len(states)))
        useful = states.fill[rows] * states.unit_m3 @ np.where(due > 1e-6, 1.0, -10.0)
        fill = states.fill[row := rows[int(useful.argmax())]]
        if not (is_filled := (fill > 1e-6) & (due > 1e-6)).any():
            break
        masks.append(states.masks[row])
        lengths_h.append((due[is_filled] / fill[is_filled]).min())
        due -= fill.clip(0) * lengths_h[-1]
    return masks, np.array(lengths_h)


def _made_legal(water: Water, starts_s: Ints, wanted: Bools, shares: Floats, start: Floats) -> Timelines:
    """Walks through the day. A switching that may not be made yet waits, and a node's pump waits for a way out.

    A day that follows itself is walked twice, and starts as the first walk ended.
    """
    rules = water.rules
    wanted = wanted & np.isin(np.arange(wanted.shape[1]), rules.planned)
    ticks_s = np.arange(-rules.horizon.start_clock_s % 900, rules.length_s, 900)
    edges_s = np.round(water.problem.rules.zone_edges_h * 3600).astype(np.intp)
    times_s = np.unique(np.concatenate([starts_s, ticks_s, edges_s, rules.turn_times_s, rules.earliest_s]))
    walk = _Walk(water, (wanted[-1] if rules.before is None else rules.before).copy())
    for _ in range(1 + rules.wraps):
        first, switchings = walk.begin(), []
        for time_s, next_s in pairwise(times_s[times_s <= rules.length_s].tolist()):
            # A turn by hand is made at the round time that is nearest to when it is wanted.
            now, soon = wanted[np.searchsorted(starts_s, [time_s, time_s + rules.step_s // 2], side="right") - 1]
            switchings += [(one, time_s) for one in walk.step(time_s, next_s, np.where(rules.is_hand, soon, now))]
    for device in np.flatnonzero((walk.on != first) & rules.wraps):  # it did not settle, so its last switching goes
        switchings.remove(max(one for one in switchings if one[0] == device))
    devices, at_s = np.array(switchings, np.intp).reshape(-1, 2).T[:, None]
    return Timelines(devices, first[None], shares[None], start[None], rules.length_s, rules.wraps).with_switchings(
        devices, at_s
    )


class _Walk:
    def __init__(self, water: Water, on: Bools) -> None:
        self._water, self._rules, self.on = water, water.rules, on
        self._free_s = water.rules.earliest_s + water.rules.length_s
        self._hand_free_s = self._slot_free_s = 0
        self._turn_times_s = set(water.rules.turn_times_s.tolist())
        self._floats = sum(water.bits[water.rules.floats].tolist())

    def begin(self) -> Bools:
        length_s = self._rules.length_s
        self._free_s -= length_s
        self._hand_free_s, self._slot_free_s = self._hand_free_s - length_s, self._slot_free_s - length_s
        self._starts_left = self._rules.most_starts.copy()
        self._waited = np.zeros(len(self.on), bool)
        return self.on.copy()

    def step(self, time_s: int, next_s: int, wanted: Bools) -> list[int]:
        """The devices that switch now."""
        rules, problem, day = self._rules, self._water.problem, int(time_s >= self._rules.midnight_s)
        is_held, holds = np.zeros(len(wanted), bool), rules.holds
        for device, _, _, is_on in holds[(holds[:, 1] <= time_s) & (time_s < holds[:, 2])]:
            is_held[device], wanted[device] = True, is_on
        # A person must stop the water before the supply ends.
        ahead_s = np.array([time_s + 0.5, min(max(next_s, time_s + rules.step_s), rules.length_s) - 0.5])
        has_supply, will_have = self._water.may_supply[problem.period_at(ahead_s / 3600)]
        is_starter = np.append(problem.states.bits_of(problem.states.starter_mask), False)
        wanted &= is_held | ~is_starter | np.where(rules.is_hand, has_supply & will_have, has_supply)
        may_switch = (time_s >= self._free_s) & (self.on | (self._starts_left[:, day] > 0))
        may_switch &= time_s >= self._slot_free_s and not rules.is_near_midnight(np.array(time_s))
        switches = (wanted != self.on) & (is_held | may_switch & ~rules.is_hand)
        turns = np.flatnonzero((wanted != self.on) & may_switch & rules.is_hand & ~is_held)
        if time_s in self._turn_times_s and time_s >= self._hand_free_s and len(turns):
            # Those on time go first, so that one late turn does not delay the rest. Then valves open before any shut.
            turns = turns[np.lexsort((wanted[turns] == rules.is_pump[turns], self._waited[turns]))]
            switches[turns[: 1 if rules.hand_turn_s else None]] = True
            self._hand_free_s = time_s + rules.hand_turn_s
        self._waited = (wanted != self.on) & ~switches
        mask = sum(self._water.bits[self.on ^ switches].tolist()) | self._floats
        if self._water.rows(np.array([mask], self._water.bits.dtype))[0] == NO_STATE:
            switches = np.where(rules.is_pump & ~rules.is_hand & ~is_held, self.on, switches)
        if switches.any():
            self.on ^= switches
            self._starts_left[switches & self.on & ~is_held, day] -= 1
            self._free_s[switches], self._slot_free_s = time_s + rules.min_run_s[switches], time_s + rules.min_slot_s
        return list(np.flatnonzero(switches))
