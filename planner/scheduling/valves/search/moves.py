"""Changes to an order of states. The LP then finds the times, so these need only be about right."""

import random
from collections.abc import Callable

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling.solver.budget import Budget
from planner.scheduling.valves.bound.pricing import candidates
from planner.scheduling.valves.bound.relaxation import Relaxed
from planner.scheduling.valves.problem import Problem, Schedule
from planner.scheduling.valves.search.first_orders import step_length_h
from planner.scheduling.valves.search.reroute import Rerouting
from planner.scheduling.valves.search.slot_list import SlotList
from planner.scheduling.valves.search.timing_lp import Timed
from planner.scheduling.valves.states import IDLE, NO_STATE


class Moves:
    def __init__(
        self, problem: Problem, relaxed: Relaxed, move_price: float, rng: random.Random, budget: Budget
    ) -> None:
        self._budget, self._step_h = budget, step_length_h(problem, relaxed)
        self._water = relaxed.prices.water_by_period(problem)
        self._problem, self._prices, self._move_price, self._rng = problem, relaxed.prices, move_price, rng
        self._states, self._rows = problem.states, candidates(problem, relaxed.prices)
        self._reduced = relaxed.prices.reduced_costs(problem, self._rows)
        self._bits = problem.states.bits[self._rows].astype(np.float32)
        self._fill = problem.states.fill[self._rows]
        self._priced, self._flat = problem.hourly_costs(self._rows)
        self._short_h = max(problem.rules.min_slot_h, 0.15)
        self.kinds: list[Callable[[SlotList], bool]] = [
            self._delete,
            self._replace,
            self._insert,
            self._insert_inside,
            self._merge,
            self._relocate,
            self._swap,
            self._reverse,
            self._shift_block,
            self._drop_run,
            self._shift_switching,
            self._part_switchings,
            self._add_run,
            self._move_run,
            self._trade,
            self._reroute,
        ]

    def propose(self, current: Timed, kind: int) -> Schedule | None:
        self._current, slot_list = current, SlotList(current.schedule)
        if not self.kinds[kind](slot_list):
            return None
        schedule = current.schedule.reordered(np.array(slot_list.rows), np.array(slot_list.lengths_h))
        return None if np.array_equal(schedule.rows, current.schedule.rows) else schedule

    def _pick_state(
        self, slot_list: SlotList, before: int, after: int, length_h: float, other_than: int = NO_STATE
    ) -> int:
        """Favours a state that is cheap at this time and lies between its neighbours."""
        time_h = slot_list.start_h(before + 1) + (length_h / 2 if after > before + 1 else 0)
        period = int(self._prices.period_at(time_h))
        loss = self._reduced[period]
        if self._rng.random() < 0.6:  # blend in the prices of the schedule itself, which know what it lacks
            times_h, weight = self._current.schedule.times_h, self._rng.random() ** 2
            water = self._current.water_price[np.searchsorted(times_h[1:-1], time_h)]
            own = self._priced * self._prices.tariff[period] + self._flat - self._fill @ water
            loss = np.where(np.isfinite(loss), weight * own, np.inf) + (1 - weight) * loss
        neighbours = [slot_list.rows[slot % len(slot_list)] for slot in (before, after)]
        counted = [row for row in neighbours if row != IDLE or not self._states.may_idle_open.any()]
        moves = self._bits @ (1 - 2 * self._states.bits[counted].astype(np.float32)).sum(axis=0)
        score = loss * length_h / self._move_price + moves
        score[(self._rows == neighbours[0]) | (self._rows == neighbours[1]) | (self._rows == other_than)] = np.inf
        if not np.isfinite(least := score.min()):
            return NO_STATE
        weights = np.cumsum(np.exp((least - score) / self._rng.choice((0.7, 1.5, 3.0))))
        return int(self._rows[np.searchsorted(weights, self._rng.random() * weights[-1])])

    def _short_slot(self, slot_list: SlotList) -> int:
        return min((self._rng.randrange(len(slot_list)) for _ in range(2)), key=slot_list.lengths_h.__getitem__)

    def _nearby(self, slot: int, count: int) -> int:
        if self._rng.random() < 0.4 and count < 40:
            return self._rng.randrange(count)
        return min(max(slot + self._rng.choice((-3, -2, -1, -1, 1, 1, 2, 3)), 0), count - 1)

    def _delete(self, slot_list: SlotList) -> bool:
        return len(slot_list) > 1 and bool(slot_list.remove(self._short_slot(slot_list)))

    def _replace(self, slot_list: SlotList) -> bool:
        slot = self._rng.randrange(len(slot_list))
        slot_list.rows[slot] = self._pick_state(
            slot_list, slot - 1, slot + 1, slot_list.lengths_h[slot], slot_list.rows[slot]
        )
        return slot_list.rows[slot] != NO_STATE

    def _insert(self, slot_list: SlotList, slot: int | None = None) -> bool:
        slot = self._rng.randrange(len(slot_list) + 1) if slot is None else slot
        row = self._pick_state(slot_list, slot - 1, slot, self._short_h)
        slot_list.insert(slot, row, self._short_h)
        return row != NO_STATE

    def _insert_inside(self, slot_list: SlotList) -> bool:
        slot = self._rng.choices(range(len(slot_list)), slot_list.lengths_h)[0]
        slot_list.split(slot, self._rng.uniform(0.25, 0.75))
        return self._insert(slot_list, slot + 1)

    def _merge(self, slot_list: SlotList) -> bool:
        """One state in place of two."""
        if len(slot_list) < 3:
            return False
        slot = self._rng.randrange(len(slot_list) - 1)
        slot_list.rows.pop(slot)
        length_h = slot_list.lengths_h.pop(slot)
        slot_list.lengths_h[slot] += length_h
        slot_list.rows[slot] = self._pick_state(slot_list, slot - 1, slot + 1, slot_list.lengths_h[slot])
        return slot_list.rows[slot] != NO_STATE

    def _trade(self, slot_list: SlotList) -> bool:
        return self._delete(slot_list) and self._insert(slot_list)

    def _relocate(self, slot_list: SlotList) -> bool:
        if len(slot_list) < 3:
            return False
        slot = self._short_slot(slot_list)
        row, length_h = slot_list.remove(slot)
        masks, rows = self._states.masks, slot_list.rows

        def added_moves(place: int) -> int:
            before, after = masks[rows[place - 1]], masks[rows[place % len(rows)]]
            return ((before ^ masks[row]) & (after ^ masks[row])).bit_count()

        places = {self._nearby(slot, len(slot_list) + 1) for _ in range(4)} - {slot}
        slot_list.insert(min(sorted(places), key=added_moves, default=slot), row, length_h)
        return True

    def _swap(self, slot_list: SlotList) -> bool:
        one = self._rng.randrange(len(slot_list))
        other = self._nearby(one, len(slot_list))
        slot_list.rows[one], slot_list.rows[other] = slot_list.rows[other], slot_list.rows[one]
        if abs(one - other) < 3:  # further apart, swapping their lengths too would shift every slot between
            slot_list.lengths_h[one], slot_list.lengths_h[other] = slot_list.lengths_h[other], slot_list.lengths_h[one]
        return True

    def _reverse(self, slot_list: SlotList) -> bool:
        first = self._rng.randrange(len(slot_list))
        block = slice(first, first + self._rng.randint(3, 7))
        slot_list.rows[block], slot_list.lengths_h[block] = (
            slot_list.rows[block][::-1],
            slot_list.lengths_h[block][::-1],
        )
        return True

    def _shift_block(self, slot_list: SlotList) -> bool:
        """Two neighbouring blocks change places. Over the whole day, that turns it."""
        if len(slot_list) < 3:
            return False
        first = self._rng.randrange(len(slot_list) - 2)
        middle = first + self._rng.randint(1, 3)
        last = middle + self._rng.randint(1, 3)
        if self._rng.random() < 0.2:
            first, middle, last = 0, self._rng.choice((1, len(slot_list) - 1)), len(slot_list)
        slot_list.rows[first:last] = slot_list.rows[middle:last] + slot_list.rows[first:middle]
        slot_list.lengths_h[first:last] = slot_list.lengths_h[middle:last] + slot_list.lengths_h[first:middle]
        return True

    def _reroute(self, slot_list: SlotList) -> bool:
        """One valve's whole day anew."""
        day = Rerouting(self._problem, self._current.schedule, self._water, self._step_h, self._budget)
        tank = self._tank_out_of_range()
        tank = self._rng.randrange(self._problem.tank_count) if tank is None else tank
        day.reroute(tank, self._move_price * 3 ** self._rng.uniform(-1, 1), 0.0, self._rng.gauss(0, 0.1))
        slot_list.rows, slot_list.lengths_h = (rerouted := SlotList(day.schedule())).rows, rerouted.lengths_h
        return True

    def _tank_out_of_range(self) -> int | None:
        """Half the time, one that is out of its range."""
        evaluation = self._current.evaluation
        if evaluation.is_valid or self._rng.random() < 0.5:
            return None
        return self._rng.choices(range(len(evaluation.breach)), evaluation.breach.tolist())[0]

    def _flip(self, slot_list: SlotList, device: int, slots: range) -> bool:
        for slot in (slot % len(slot_list) for slot in slots):
            if slot_list.rows[slot] != IDLE:
                slot_list.rows[slot] = self._states.find(self._states.masks[slot_list.rows[slot]] ^ 1 << device)
                if slot_list.rows[slot] == NO_STATE:
                    return False
        return True

    def _run(self) -> tuple[int, int, int] | None:
        """A device, and the first slot and the slot after one of its runs, on or off. That may be past midnight."""
        switched = self._problem.rules.switchings(self._current.schedule.rows)[:-1]
        slots, devices = np.nonzero(switched)
        if not len(slots):
            return None
        preferred = np.flatnonzero(devices == self._tank_out_of_range())
        pick = self._rng.choice(preferred.tolist() or range(len(slots)))
        first, device = int(slots[pick]), int(devices[pick])
        own: Ints = slots[devices == device]
        later = own[own > first]
        wrapped = len(switched) + (int(own[0]) if self._problem.rules.is_cyclic else 0)
        return device, first, int(later[0]) if len(later) else wrapped

    def _short_run(self) -> tuple[int, int, int] | None:
        times_h: Floats = self._current.schedule.times_h
        twice_h = np.concatenate([times_h, times_h[1:] + times_h[-1]])
        runs = [run for _ in range(3) if (run := self._run())]
        return min(runs, key=lambda run: twice_h[run[2]] - twice_h[run[1]], default=None)

    def _drop_run(self, slot_list: SlotList) -> bool:
        run = self._short_run()
        return run is not None and self._flip(slot_list, run[0], range(*run[1:]))

    def _move_run(self, slot_list: SlotList) -> bool:
        """A run joins the one before or after it, which saves two moves and keeps the device's hours."""
        if not (run := self._short_run()):
            return False
        device, first, after = run
        left_h = sum(slot_list.lengths_h[slot % len(slot_list)] for slot in range(first, after))
        is_on, step = self._states.bits[slot_list.rows[first], device], self._rng.choice((-1, 1))
        if not self._flip(slot_list, device, range(first, after)):
            return False
        others = [(after if step > 0 else first - 1) + step * far for far in range(len(slot_list) - after + first)]
        running = [slot % len(slot_list) for slot in others if slot_list.rows[slot % len(slot_list)] != IDLE]
        is_like = [self._states.bits[slot_list.rows[slot], device] == is_on for slot in running]
        if True not in is_like:
            return False
        beyond = running[is_like.index(True) :] if self._rng.random() < 0.5 else running[: is_like.index(True)][::-1]
        for slot in beyond:
            if self._states.bits[slot_list.rows[slot], device] != is_on:
                if left_h < slot_list.lengths_h[slot] / 2 or not self._flip(slot_list, device, range(slot, slot + 1)):
                    break
                left_h -= slot_list.lengths_h[slot]
        return NO_STATE not in slot_list.rows

    def _shift_switching(self, slot_list: SlotList) -> bool:
        """One device switches a few slots sooner or later."""
        if not (run := self._run()):
            return False
        device, first, _ = run
        count = self._rng.choice((1, 1, 1, 2, 3))
        return self._flip(
            slot_list, device, range(first, first + count) if self._rng.random() < 0.5 else range(first - count, first)
        )

    def _part_switchings(self, slot_list: SlotList) -> bool:
        """One device switches apart from the others that switch with it, at no cost in moves."""
        if not (run := self._run()):
            return False
        device, first, _ = run
        row = self._states.find(self._states.masks[slot_list.rows[first - self._rng.randrange(2)]] ^ 1 << device)
        slot_list.insert(first, row, max(self._problem.rules.min_slot_h, 0.02))
        return row != NO_STATE

    def _add_run(self, slot_list: SlotList) -> bool:
        first = self._rng.randrange(len(slot_list))
        device = self._rng.randrange(len(self._states.devices))
        return self._flip(slot_list, device, range(first, min(first + self._rng.choice((1, 1, 2, 3)), len(slot_list))))
