"""Changes to an order of states. The LP then finds the times, so these need only be about right."""

import random
from collections.abc import Callable

import numpy as np

from planner.arrays import Floats, Ints
from planner.scheduling.budget import Budget
from planner.scheduling.draft import Draft
from planner.scheduling.first_orders import step_length_h
from planner.scheduling.pricing import candidates
from planner.scheduling.problem import Problem, Schedule
from planner.scheduling.relaxation import Relaxed
from planner.scheduling.rerouting import Rerouting
from planner.scheduling.states import IDLE, NO_STATE
from planner.scheduling.timing import Timed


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
        self.kinds: list[Callable[[Draft], bool]] = [
            self._delete,
            self._replace,
            self._insert,
            self._insert_inside,
            self._merge,
            self._relocate,
            self._swap,
            self._reverse,
            self._shift_block,
            self._drop_spell,
            self._shift_switching,
            self._part_switchings,
            self._add_spell,
            self._move_spell,
            self._trade,
            self._reroute,
        ]

    def propose(self, current: Timed, kind: int) -> Schedule | None:
        self._current, draft = current, Draft(current.schedule)
        if not self.kinds[kind](draft):
            return None
        schedule = current.schedule.reordered(np.array(draft.rows), np.array(draft.lengths_h))
        return None if np.array_equal(schedule.rows, current.schedule.rows) else schedule

    def _pick_state(self, draft: Draft, before: int, after: int, length_h: float, other_than: int = NO_STATE) -> int:
        """Favours a state that is cheap at this time and lies between its neighbours."""
        time_h = draft.start_h(before + 1) + (length_h / 2 if after > before + 1 else 0)
        period = int(self._prices.period_at(time_h))
        loss = self._reduced[period]
        if self._rng.random() < 0.6:  # blend in the prices of the schedule itself, which know what it lacks
            times_h, weight = self._current.schedule.times_h, self._rng.random() ** 2
            water = self._current.water_price[np.searchsorted(times_h[1:-1], time_h)]
            own = self._priced * self._prices.tariff[period] + self._flat - self._fill @ water
            loss = np.where(np.isfinite(loss), weight * own, np.inf) + (1 - weight) * loss
        neighbours = [draft.rows[slot % len(draft)] for slot in (before, after)]
        counted = [row for row in neighbours if row != IDLE or not self._states.valves_may_idle_open]
        moves = self._bits @ (1 - 2 * self._states.bits[counted].astype(np.float32)).sum(axis=0)
        score = loss * length_h / self._move_price + moves
        score[(self._rows == neighbours[0]) | (self._rows == neighbours[1]) | (self._rows == other_than)] = np.inf
        if not np.isfinite(least := score.min()):
            return NO_STATE
        weights = np.cumsum(np.exp((least - score) / self._rng.choice((0.7, 1.5, 3.0))))
        return int(self._rows[np.searchsorted(weights, self._rng.random() * weights[-1])])

    def _short_slot(self, draft: Draft) -> int:
        return min((self._rng.randrange(len(draft)) for _ in range(2)), key=draft.lengths_h.__getitem__)

    def _nearby(self, slot: int, count: int) -> int:
        if self._rng.random() < 0.4 and count < 40:
            return self._rng.randrange(count)
        return min(max(slot + self._rng.choice((-3, -2, -1, -1, 1, 1, 2, 3)), 0), count - 1)

    def _delete(self, draft: Draft) -> bool:
        return len(draft) > 1 and bool(draft.remove(self._short_slot(draft)))

    def _replace(self, draft: Draft) -> bool:
        slot = self._rng.randrange(len(draft))
        draft.rows[slot] = self._pick_state(draft, slot - 1, slot + 1, draft.lengths_h[slot], draft.rows[slot])
        return draft.rows[slot] != NO_STATE

    def _insert(self, draft: Draft, slot: int | None = None) -> bool:
        slot = self._rng.randrange(len(draft) + 1) if slot is None else slot
        row = self._pick_state(draft, slot - 1, slot, self._short_h)
        draft.insert(slot, row, self._short_h)
        return row != NO_STATE

    def _insert_inside(self, draft: Draft) -> bool:
        slot = self._rng.choices(range(len(draft)), draft.lengths_h)[0]
        draft.split(slot, self._rng.uniform(0.25, 0.75))
        return self._insert(draft, slot + 1)

    def _merge(self, draft: Draft) -> bool:
        """One state in place of two."""
        if len(draft) < 3:
            return False
        slot = self._rng.randrange(len(draft) - 1)
        draft.rows.pop(slot)
        length_h = draft.lengths_h.pop(slot)
        draft.lengths_h[slot] += length_h
        draft.rows[slot] = self._pick_state(draft, slot - 1, slot + 1, draft.lengths_h[slot])
        return draft.rows[slot] != NO_STATE

    def _trade(self, draft: Draft) -> bool:
        return self._delete(draft) and self._insert(draft)

    def _relocate(self, draft: Draft) -> bool:
        if len(draft) < 3:
            return False
        slot = self._short_slot(draft)
        row, length_h = draft.remove(slot)
        masks, rows = self._states.masks, draft.rows

        def added_moves(place: int) -> int:
            before, after = masks[rows[place - 1]], masks[rows[place % len(rows)]]
            return ((before ^ masks[row]) & (after ^ masks[row])).bit_count()

        places = {self._nearby(slot, len(draft) + 1) for _ in range(4)} - {slot}
        draft.insert(min(sorted(places), key=added_moves, default=slot), row, length_h)
        return True

    def _swap(self, draft: Draft) -> bool:
        one = self._rng.randrange(len(draft))
        other = self._nearby(one, len(draft))
        draft.rows[one], draft.rows[other] = draft.rows[other], draft.rows[one]
        if abs(one - other) < 3:  # further apart, swapping their lengths too would shift every slot between
            draft.lengths_h[one], draft.lengths_h[other] = draft.lengths_h[other], draft.lengths_h[one]
        return True

    def _reverse(self, draft: Draft) -> bool:
        first = self._rng.randrange(len(draft))
        block = slice(first, first + self._rng.randint(3, 7))
        draft.rows[block], draft.lengths_h[block] = draft.rows[block][::-1], draft.lengths_h[block][::-1]
        return True

    def _shift_block(self, draft: Draft) -> bool:
        """Two neighbouring blocks change places. Over the whole day, that turns it."""
        if len(draft) < 3:
            return False
        first = self._rng.randrange(len(draft) - 2)
        middle = first + self._rng.randint(1, 3)
        last = middle + self._rng.randint(1, 3)
        if self._rng.random() < 0.2:
            first, middle, last = 0, self._rng.choice((1, len(draft) - 1)), len(draft)
        draft.rows[first:last] = draft.rows[middle:last] + draft.rows[first:middle]
        draft.lengths_h[first:last] = draft.lengths_h[middle:last] + draft.lengths_h[first:middle]
        return True

    def _reroute(self, draft: Draft) -> bool:
        """One valve's whole day anew."""
        day = Rerouting(self._problem, self._current.schedule, self._water, self._step_h, self._budget)
        tank = self._troubled_tank()
        tank = self._rng.randrange(self._problem.tank_count) if tank is None else tank
        day.reroute(tank, self._move_price * 3 ** self._rng.uniform(-1, 1), 0.0, self._rng.gauss(0, 0.1))
        draft.rows, draft.lengths_h = (rerouted := Draft(day.schedule())).rows, rerouted.lengths_h
        return True

    def _troubled_tank(self) -> int | None:
        """Half the time, one that is out of its range."""
        course = self._current.course
        if course.is_valid or self._rng.random() < 0.5:
            return None
        return self._rng.choices(range(len(course.breach)), course.breach.tolist())[0]

    def _flip(self, draft: Draft, device: int, slots: range) -> bool:
        for slot in (slot % len(draft) for slot in slots):
            if draft.rows[slot] != IDLE:
                draft.rows[slot] = self._states.find(self._states.masks[draft.rows[slot]] ^ 1 << device)
                if draft.rows[slot] == NO_STATE:
                    return False
        return True

    def _spell(self) -> tuple[int, int, int] | None:
        """A device, and the first slot and the slot after one of its spells on or off. That may be past midnight."""
        switched = self._problem.rules.switchings(self._current.schedule.rows)[:-1]
        slots, devices = np.nonzero(switched)
        if not len(slots):
            return None
        troubled = np.flatnonzero(devices == self._troubled_tank())
        pick = self._rng.choice(troubled.tolist() or range(len(slots)))
        first, device = int(slots[pick]), int(devices[pick])
        own: Ints = slots[devices == device]
        later = own[own > first]
        wrapped = len(switched) + (int(own[0]) if self._problem.rules.is_cyclic else 0)
        return device, first, int(later[0]) if len(later) else wrapped

    def _short_spell(self) -> tuple[int, int, int] | None:
        times_h: Floats = self._current.schedule.times_h
        twice_h = np.concatenate([times_h, times_h[1:] + times_h[-1]])
        spells = [spell for _ in range(3) if (spell := self._spell())]
        return min(spells, key=lambda spell: twice_h[spell[2]] - twice_h[spell[1]], default=None)

    def _drop_spell(self, draft: Draft) -> bool:
        spell = self._short_spell()
        return spell is not None and self._flip(draft, spell[0], range(*spell[1:]))

    def _move_spell(self, draft: Draft) -> bool:
        """A spell joins the one before or after it, which saves two moves and keeps the device's hours."""
        if not (spell := self._short_spell()):
            return False
        device, first, after = spell
        left_h = sum(draft.lengths_h[slot % len(draft)] for slot in range(first, after))
        is_on, step = self._states.bits[draft.rows[first], device], self._rng.choice((-1, 1))
        if not self._flip(draft, device, range(first, after)):
            return False
        others = [(after if step > 0 else first - 1) + step * far for far in range(len(draft) - after + first)]
        running = [slot % len(draft) for slot in others if draft.rows[slot % len(draft)] != IDLE]
        is_like = [self._states.bits[draft.rows[slot], device] == is_on for slot in running]
        if True not in is_like:
            return False
        beyond = running[is_like.index(True) :] if self._rng.random() < 0.5 else running[: is_like.index(True)][::-1]
        for slot in beyond:
            if self._states.bits[draft.rows[slot], device] != is_on:
                if left_h < draft.lengths_h[slot] / 2 or not self._flip(draft, device, range(slot, slot + 1)):
                    break
                left_h -= draft.lengths_h[slot]
        return NO_STATE not in draft.rows

    def _shift_switching(self, draft: Draft) -> bool:
        """One device switches a few slots sooner or later."""
        if not (spell := self._spell()):
            return False
        device, first, _ = spell
        count = self._rng.choice((1, 1, 1, 2, 3))
        return self._flip(
            draft, device, range(first, first + count) if self._rng.random() < 0.5 else range(first - count, first)
        )

    def _part_switchings(self, draft: Draft) -> bool:
        """One device switches apart from the others that switch with it, at no cost in moves."""
        if not (spell := self._spell()):
            return False
        device, first, _ = spell
        row = self._states.find(self._states.masks[draft.rows[first - self._rng.randrange(2)]] ^ 1 << device)
        draft.insert(first, row, max(self._problem.rules.min_slot_h, 0.02))
        return row != NO_STATE

    def _add_spell(self, draft: Draft) -> bool:
        first = self._rng.randrange(len(draft))
        device = self._rng.randrange(len(self._states.devices))
        return self._flip(draft, device, range(first, min(first + self._rng.choice((1, 1, 2, 3)), len(draft))))
