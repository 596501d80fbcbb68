"""What many timelines do to the water, all at once: their states, what the floats make of those, and the levels."""

from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.turns.rules import TurnRules
from planner.scheduling.turns.timelines import Timelines, by_row
from planner.scheduling.valves.problem import Problem
from planner.scheduling.valves.states import IDLE, NO_STATE
from planner.scheme.model import FLOAT_BAND

BY_ZONE, BY_FLOAT = -1, -2
"""The causes of a slot's end, besides a timeline's switchings."""
FLOAT_DROP = 0.05
"""Of a tank: a float that has shut is open again once there is this much room."""
_FLOAT_STEP_S = 600  # floats that would shut within this of one another shut together
_UNASKED = -2
_MOST_TABLED_DEVICES = 20


class Slots(NamedTuple):
    """All are [slot, timeline]. Switchings that come together have empty slots between them."""

    ends_h: Floats
    masks: Ints
    causes: Ints
    """The column of the switching that ends it."""

    @property
    def starts_h(self) -> Floats:
        return np.concatenate([np.zeros_like(self.ends_h[:1]), self.ends_h[:-1]])


class Pieces(NamedTuple):
    """The slots, cut at the periods' edges. Levels run straight over a piece. All begin [piece, timeline]."""

    slot: Ints
    is_slot_end: Bools
    period: Ints
    rows: Ints
    is_barred: Bools
    """Its state is not known, dead-heads a pump, or is outside the supply hours."""
    lengths_h: Floats
    dry_h: Floats | None
    """[.., tank]: for how long the main is still filling."""


class Water:
    def __init__(self, problem: Problem, rules: TurnRules, top: Floats, least_slot_s: int) -> None:
        """`least_slot_s` is a time between switchings that the floats' should keep too, where they can."""
        self.problem, self.rules, self.least_slot_s = problem, rules, least_slot_s * bool(len(rules.floats))
        count = len(rules.devices)
        # Python's own integers hold the masks of a large scheme.
        self.bits = np.array([*(1 << place for place in range(count)), 0], np.intp if count < 63 else object)
        self._table = np.full(1 << count, _UNASKED, np.int32) if count <= _MOST_TABLED_DEVICES else None
        zones = problem.rules.zone_at((problem.edges_h[1:] + problem.edges_h[:-1]) / 2)
        self.may_supply = np.array([zone.may_supply for zone in problem.rules.zones])[zones]
        floats = rules.floats
        self.top = np.where(np.isfinite(problem.levels.soft_min), top, np.inf)
        """The working maximum of each tank whose level is tracked."""
        self._may_float = self.may_supply[:, None] & ~problem.rules.held_off[zones][:, floats]
        self._may_float &= np.isfinite(self.top[floats])
        """[period, float]"""

    def may_pass(self, masks: Ints, periods: Ints) -> Bools:
        """[.., float]: whether water is at the valve."""
        states = self.problem.states
        is_fed = (masks & states.pump_mask > 0)[:, None] | (self.bits[self.rules.floats] & states.starter_mask > 0)
        return np.asarray(self._may_float[periods] & is_fed)

    def rows(self, masks: Ints) -> Ints:
        if self._table is None:
            unique, places = np.unique(masks, return_inverse=True)
            return np.array([self._row(mask) for mask in unique.tolist()])[places].reshape(masks.shape)
        rows = self._table.take(masks)
        if rows.min() == _UNASKED:
            for mask in np.unique(masks[rows == _UNASKED]).tolist():
                self._table[mask] = self._row(mask)
            rows = self._table.take(masks)
        return rows.astype(np.intp)

    def slots(self, timelines: Timelines, rng: np.random.Generator | None = None) -> Slots:
        """With `rng`, switchings that come together are put in any order."""
        has_floats, count = len(self.rules.floats) > 0, timelines.codes.shape[1]
        times_h, bits = timelines.times_s / 3600, self.bits[timelines.devices]
        if has_floats and len(zone_edges_h := self.problem.rules.zone_edges_h[1:-1]):
            times_h = np.hstack([times_h, np.tile(zone_edges_h, (len(timelines), 1))])
            bits = np.hstack([bits, np.zeros((len(timelines), len(zone_edges_h)), bits.dtype)])
        order = np.argsort(times_h + (rng.random(times_h.shape) * 1e-7 if rng else 0), axis=1)
        bits = by_row(bits, order).T
        masks = np.bitwise_xor.accumulate(bits) ^ bits ^ timelines.first.astype(bits.dtype) @ self.bits
        slots = Slots(np.sort(times_h, axis=1).T, masks, np.where(order < count, order, BY_ZONE).T)
        return self._with_floats(slots, timelines) if has_floats else slots

    def pieces(self, slots: Slots, rng: np.random.Generator | None = None) -> Pieces:
        """With `rng`, a switching on a period's edge falls on either side of it."""
        (count, width), edges_h = slots.ends_h.shape, self.problem.edges_h[1:-1]
        aside_h = rng.choice([-1e-8, 1e-8], len(edges_h)) if rng else 1e-8
        ends_h = np.hstack([slots.ends_h.T, np.tile(edges_h + aside_h, (width, 1))])
        is_slot_end = (np.argsort(ends_h, axis=1, kind="stable") < count).T
        slot = np.cumsum(is_slot_end, axis=0) - is_slot_end
        period, place = np.arange(len(slot))[:, None] - slot, slot * width + np.arange(width)
        ends_h = np.where(is_slot_end, slots.ends_h.take(place), self.problem.edges_h[period + 1])
        lengths_h = ends_h.copy()
        lengths_h[1:] -= ends_h[:-1]
        rows = self.rows(slots.masks).take(place)
        is_barred = (rows == NO_STATE) | ((rows != IDLE) & ~self.may_supply[period])
        dry_h = None
        if (full_h := self._main_full_h(slots)) is not None:
            dry_h = (full_h[slot, np.arange(width)] - (ends_h - lengths_h)[..., None]).clip(0, lengths_h[..., None])
        return Pieces(slot, is_slot_end, period, np.maximum(rows, IDLE), is_barred, lengths_h, dry_h)

    def _row(self, mask: int) -> int:
        states = self.problem.states
        if not mask & states.starter_mask:
            return IDLE
        row = states.find(mask)
        return states.find(mask & states.starter_mask) if row == NO_STATE and not mask & states.pump_mask else row

    def _main_full_h(self, slots: Slots) -> Floats | None:
        """[slot, timeline, tank]: when the last start's water arrives."""
        rules, tanks = self.problem.rules, self.problem.tank_count
        if not rules.has_filling:
            return None
        is_path, starts_h = rules.states.is_path, slots.starts_h
        # An empty slot takes the pumps of the slot before it, so that a change-over is no start.
        is_real = (slots.ends_h > starts_h) | (np.arange(len(starts_h))[:, None] == 0)
        masks = np.take_along_axis(slots.masks, np.maximum.accumulate(is_real * np.arange(len(is_real))[:, None]), 0)
        is_running = (masks[..., None] & self.bits[tanks:-1]) > 0
        ran = is_running[-1] & rules.is_cyclic if rules.before.bits is None else rules.before.bits[tanks:]
        was_running = np.concatenate([np.broadcast_to(ran, is_running[0].shape)[None], is_running[:-1]])
        is_start = (is_running @ is_path.T) & ~(was_running @ is_path.T)
        filled_h = starts_h[..., None] + (is_running[..., None, :] * is_path * rules.fill_h).max(axis=-1)
        full_h = np.maximum.accumulate(np.where(is_start, filled_h, 0.0))
        if rules.is_cyclic:
            return np.asarray(np.maximum(full_h, full_h[-1] - rules.length_h))
        left_h = np.where(is_path & ran[..., None, :], rules.fill_left_h, np.inf).min(axis=-1)
        return np.asarray(np.maximum(full_h, np.where(np.isfinite(left_h), left_h, 0)))

    def _with_floats(self, planned: Slots, timelines: Timelines) -> Slots:
        """Steps every timeline to its own next switching, until all have reached the end."""
        problem, floats, wait_h = self.problem, self.rules.floats, max(self.least_slot_s, _FLOAT_STEP_S) / 3600
        width, last, bits = len(timelines), len(planned.masks) - 1, self.bits[floats]
        share, full_h = timelines.shares @ problem.shares.member[floats].T, self._main_full_h(planned)
        draw = problem.draw[:, floats]
        next_draw, sure_until_h = np.vstack([draw[1:], draw[-1:]]), np.append(problem.edges_h[2:], np.inf)
        least_draw, most_draw = np.minimum(draw, next_draw), np.maximum(draw, next_draw) + 1e-9
        top = np.where(np.isfinite(self.top[floats]), self.top[floats], 0)
        room, is_open = top - timelines.start[:, floats], np.zeros((width, len(floats)), bool)
        now_h, slot, drawn, each = np.zeros(width), np.zeros(width, np.intp), np.zeros(room.shape), np.arange(width)
        steps = []
        while now_h.min() < problem.rules.length_h:
            end_h, mask, period = planned.ends_h[slot, each], planned.masks[slot, each], problem.period_at(now_h + 1e-9)
            left_h, may_float = end_h - now_h, self.may_pass(mask, period)
            dry_h = 0 if full_h is None else (full_h[slot, each][:, floats] - now_h[:, None]).clip(0)
            least_h = np.where(left_h < 2 * wait_h, left_h, wait_h)
            is_open, taken = is_open | (room > FLOAT_DROP), least_draw[period] * share
            while True:  # each that shuts sends more to the others
                with_floats = mask + (is_open & may_float) @ bits
                rows = np.maximum(self.rows(with_floats), IDLE)  # first, as it may add to the states
                fill = problem.states.fill[rows][:, floats]
                is_rising = is_open & (fill > taken + 1e-9)
                until_h = np.where(is_rising, room / np.maximum(fill - taken, 1e-9) + dry_h, np.inf)
                shuts = (until_h < least_h[:, None] - 1e-9) & (room < 0.75 * FLOAT_BAND)
                if not shuts.any():
                    break
                is_open &= ~shuts
            reopens_h = (0.95 * FLOAT_BAND - room) / (most_draw[period] * share + np.maximum(-fill, 0) + 1e-9)
            step_h = np.where(may_float & ~is_open, reopens_h, until_h).min(axis=1)
            step_h = np.where(may_float.any(axis=1), np.minimum(step_h, (sure_until_h[period] - now_h)), left_h)
            step_h = np.where(
                (step_h < left_h - 1e-9) & (left_h >= 2 * wait_h), np.minimum(step_h, left_h - wait_h), step_h
            )
            step_h = np.maximum(np.floor(step_h * 3600 + 1e-3), 1) / 3600
            is_ended = step_h > left_h - 1e-9
            then_h = np.where(is_ended, end_h, now_h + step_h)
            drawn_then = problem.drawn_by(then_h)[:, floats] * share
            room += drawn_then - drawn - fill * ((then_h - now_h)[:, None] - dry_h).clip(0)
            if not problem.rules.is_cyclic:
                np.minimum(room, top, out=room)
            steps.append((then_h, with_floats, np.where(is_ended, planned.causes[slot, each], BY_FLOAT)))
            now_h, drawn, slot = then_h, drawn_then, np.minimum(slot + is_ended, last)
        return Slots(*map(np.array, zip(*steps, strict=True)))
