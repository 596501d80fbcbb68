"""An LP that times one timeline's switchings in the order that they have, so that every tank gets just its due."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.solver.budget import Budget
from planner.scheduling.solver.lp import Program, Term, solution_of
from planner.scheduling.turns.merit import END_BAND, FIRM, FLOAT_SPARE, LATE_PRICE, Merit
from planner.scheduling.turns.timelines import Timelines
from planner.scheduling.turns.water import BY_FLOAT, Slots
from planner.scheduling.valves.problem import ABOVE_RANGE, BELOW_RANGE_AN_HOUR
from planner.scheme.model import FLOAT_BAND

_MOVING_A_TURN, _MOVING = 0.5, 1e-4  # an hour, as shares of a day's cost
_CROWDING = 1.0  # an hour by which a float's switching is too near another


class Draft(NamedTuple):
    """One timeline with its slots, in which the floats' switchings may have been retimed too."""

    timeline: Timelines
    slots: Slots
    merit: float
    is_valid: bool
    level: Floats
    """[point, tank]"""

    @property
    def rank(self) -> tuple[bool, float]:
        return not self.is_valid, self.merit


def drafted(merit: Merit, timeline: Timelines, slots: Slots | None = None) -> Draft:
    slots = slots or merit.water.slots(timeline)
    scores, faults = merit.score(timeline, slots=slots), int(merit.water.rules.faults(timeline)[0])
    is_valid = bool(scores.is_valid[0]) and not faults
    return Draft(timeline, slots, float(scores.merit[0]) + 1e6 * faults, is_valid, scores.level[:, 0])


def retimed(
    merit: Merit,
    draft: Draft,
    rng: np.random.Generator,
    budget: Budget,
    may_leave_clock: Bools | None = None,
    rounding: tuple[int, int] | None = None,
) -> Draft:
    """The better of it and its retiming. Turns by hand stay, except those of `may_leave_clock`, by switching.

    `rounding` is a switching that must go to the nearest multiple of so many seconds, even if that is worse.
    """
    water, timeline = merit.water, draft.timeline
    has_floats = len(water.rules.floats) > 0
    slots = _without_idle_ends(draft.slots) if has_floats else water.slots(timeline, rng)
    program = _Timing(merit, timeline, slots, draft.level[0], rng, may_leave_clock)
    if rounding:
        (column, step_s), moves = rounding, program.moves.reshape(2, -1)
        by_h = (
            step_s // 2 - (timeline.times_s[0, column] + water.rules.horizon.start_clock_s + step_s // 2) % step_s
        ) / 3600
        program.lp.row(by_h, by_h, (moves[:, slots.causes[:, 0] == column], [[1.0], [-1.0]]))
    budget.charge(4e-3 + 1.5e-6 * len(slots.masks) ** 2)
    if (solution := solution_of(program.lp.solver(), budget.seconds_left() + 0.5)) is None:
        return draft
    later_h, earlier_h = solution.values[program.moves].reshape(2, -1)
    ends_s = np.maximum.accumulate(np.round(np.round((slots.ends_h[:, 0] + later_h - earlier_h) * 3600, 2)))
    times_s, causes = timeline.times_s.copy(), slots.causes[:, 0]
    times_s[0, causes[causes >= 0]] = ends_s[causes >= 0]
    shares, start = (solution.values[one][None] for one in (program.shares, program.start))
    moved = replace(timeline, shares=shares, start=start).with_switchings(timeline.devices, times_s)
    if has_floats:  # the columns change only where two switchings undo each other, or one reaches the end
        is_alike = moved.codes.shape == timeline.codes.shape and (moved.times_s == times_s).all()
        if not is_alike:
            found = moved.codes[0] == (timeline.codes - timeline.times_s + times_s)[0, causes.clip(0), None]
            causes = np.where(causes < 0, causes, np.where(found.any(axis=1), found.argmax(axis=1), BY_FLOAT))
        better = drafted(merit, moved, Slots(ends_s[:, None] / 3600, slots.masks, causes[:, None]))
    else:
        better = drafted(merit, moved)
    return better if better.rank <= draft.rank or (rounding and better.is_valid) else draft


def _without_idle_ends(slots: Slots) -> Slots:
    is_kept = np.append(slots.masks[1:, 0] != slots.masks[:-1, 0], True) | (slots.causes[:, 0] != BY_FLOAT)
    return Slots(*(values[is_kept] for values in slots))


class _Timing:
    """The variables are how much later and earlier each slot ends, the first levels, and the shares."""

    def __init__(
        self,
        merit: Merit,
        timeline: Timelines,
        slots: Slots,
        start: Floats,
        rng: np.random.Generator,
        may_leave_clock: Bools | None,
    ) -> None:
        self._merit, self._timeline, self._slots, self.lp = merit, timeline, slots, Program()
        self._problem = problem = merit.water.problem
        self._pieces = pieces = merit.water.pieces(slots, rng)
        lengths_h, count = pieces.lengths_h[:, 0], len(slots.masks)
        ends = np.eye(count)[pieces.slot[:, 0]] * pieces.is_slot_end
        growth = np.diff(ends, axis=0, prepend=0)
        self._growth = np.hstack([growth, -growth])
        """[piece, move]: how each changes its length."""
        most_h, price = self._freedom(may_leave_clock)
        cost = merit.hourly_costs(pieces)[:, 0] @ self._growth + np.tile(price, 2)
        self.moves = self.lp.variables(2 * count, 0, most_h, cost)
        self.shares = self.lp.variables(
            len(problem.shares.most), problem.shares.least, problem.shares.most, -problem.shares.reward
        )
        reach = np.where(merit.is_tracked & problem.rules.is_cyclic, np.inf, 0)
        self.start = self.lp.variables(problem.tank_count, start - reach, start + reach)
        most_h = np.where(pieces.is_barred[:, 0], 0, np.inf)
        self.lp.rows(len(lengths_h), -lengths_h, most_h, (self.moves[None], self._growth))

        fill, draw = problem.states.fill[pieces.rows[:, 0]], problem.draw[pieces.period[:, 0]]
        share = problem.shares.member @ timeline.shares[0]
        dry_h = np.zeros(fill.shape) if pieces.dry_h is None else pieces.dry_h[:, 0]
        self._slope, self._dip = fill - draw * share, draw * share * dry_h
        self._sent, self._drawn = (
            np.cumsum(np.vstack([np.zeros(len(share)), one]), axis=0)
            for one in (fill * (lengths_h[:, None] - dry_h), draw * lengths_h[:, None])
        )
        level = start + self._sent - self._drawn * share
        if not problem.rules.is_cyclic:  # an empty tank gives no draw
            self._sent -= np.minimum.accumulate(level.clip(max=0)) * merit.may_run_dry
        self._add_gaps()
        self._add_ranges()
        self._add_ends()
        if merit.is_float.any():
            self._add_floats(start + self._sent - self._drawn * share)

    def _freedom(self, may_leave_clock: Bools | None) -> tuple[Floats, Floats]:
        """How far each slot's end may move, later and then earlier, and its price an hour."""
        rules, timeline, causes = self._merit.water.rules, self._timeline, self._slots.causes[:, 0]
        times_s, is_hand = timeline.times_s[0], rules.is_hand[timeline.devices[0]]
        is_fixed = ~timeline.is_real[0] | rules.is_forced(timeline)[0]
        is_fixed |= is_hand if may_leave_clock is None else is_hand & ~may_leave_clock
        from_s, to_s = rules.earliest_s[timeline.devices[0]], np.full(len(times_s), rules.length_s)
        for begins_s, ends_s in rules.horizon.staff_s or ():
            is_within = is_hand & (begins_s <= times_s) & (times_s <= ends_s)
            from_s, to_s = np.where(is_within, from_s.clip(begins_s), from_s), np.where(is_within, ends_s, to_s)
        is_fixed |= is_hand & ~rules.horizon.has_staff(times_s)
        most_h = (np.array([to_s - times_s, times_s - from_s]).clip(0) * ~is_fixed / 3600)[:, causes.clip(0)]
        most_h = np.where(causes >= 0, most_h, np.where(causes == BY_FLOAT, 0.5, 0))
        most_h[:, -1] = 0
        return most_h.ravel(), np.where((causes >= 0) & is_hand[causes.clip(0)], _MOVING_A_TURN, _MOVING)

    def _apart(self, earlier: Ints, later: Ints) -> Term:
        """How much nearer the ends of these slots come."""
        moves = self.moves.reshape(2, -1)
        return np.column_stack([*moves[:, earlier], *moves[:, later]]), np.array([1.0, -1, -1, 1])

    def _add_gaps(self) -> None:
        rules, timeline, causes = self._merit.water.rules, self._timeline, self._slots.causes[:, 0]
        slot_of = np.zeros(timeline.codes.shape[1], np.intp)
        slot_of[causes[causes >= 0]] = np.flatnonzero(causes >= 0)
        for earlier, later, spare_s, is_bound in rules.gaps(timeline, timeline.is_real & ~rules.is_forced(timeline)):
            nearer = self._apart(slot_of[earlier[is_bound]], slot_of[later[is_bound]])
            self.lp.rows(int(is_bound.sum()), -np.inf, spare_s[is_bound].clip(0) / 3600, nearer)
        lengths_h = np.diff(self._slots.ends_h[:, 0])
        if rules.min_slot_s:
            tied = np.flatnonzero(lengths_h < 1e-6)
            self.lp.rows(len(tied), 0, 0, self._apart(tied, tied + 1))
        if self._merit.is_float.any():
            apart, wait_h = np.flatnonzero(lengths_h > 1e-6), self._merit.water.wait_h
            self.lp.at_most(len(apart), lengths_h[apart] - wait_h, _CROWDING, self._apart(apart, apart + 1))

    def _limit(
        self, points: Ints, tanks: Ints, sign: int, limit: Floats, price: Floats, with_start: bool = True
    ) -> None:
        """sign * level <= sign * limit, at a price for each unit beyond. Without the start, the level is the change."""
        is_finite = np.isfinite(limit)
        points, tanks, limit, price = points[is_finite], tanks[is_finite], limit[is_finite], price[is_finite]
        slopes = self._slope[:, tanks].T * (np.arange(len(self._slope)) < points[:, None])
        drawn = self._drawn[points, tanks, None] * self._problem.shares.member[tanks]
        self.lp.rows(
            len(points),
            -np.inf,
            sign * (limit - self._sent[points, tanks]),
            (self.moves[None], sign * slopes @ self._growth),
            (self.shares[None], -sign * drawn),
            (self.start[tanks], sign * with_start),
            (self.lp.variables(len(points), cost=price), -1.0),
        )

    def _add_ranges(self) -> None:
        """Only a turning point can be the first to leave the range."""
        merit, levels, period = self._merit, self._problem.levels, self._pieces.period[:, 0]
        value, firm = merit.value, FIRM * merit.firmness
        direction = np.sign(self._slope) * merit.is_tracked
        is_turn = direction != np.vstack([direction[1:], 0 * direction[:1]])
        piece, tank = np.nonzero(is_turn & (direction > 0))
        soft, hard = levels.soft_max[period[piece], tank], levels.hard_max[period[piece], tank]
        self._limit(piece + 1, tank, 1, hard, firm[tank])
        self._limit(piece + 1, tank, 1, np.where(soft < hard, soft, np.inf), ABOVE_RANGE * value[tank])
        is_low = np.vstack([merit.is_tracked & self._problem.rules.is_cyclic, is_turn & (direction < 0)])
        dip = np.vstack([self._dip, 0 * self._dip[:1]])
        point, tank = np.nonzero(is_low | (dip > 0))
        self._limit(point, tank, -1, levels.hard_min.clip(0)[tank] + dip[point, tank], firm[tank])
        soft = np.where(levels.soft_min > levels.hard_min, levels.soft_min, -np.inf)[tank] + dip[point, tank]
        self._limit(point, tank, -1, soft, 1.5 * BELOW_RANGE_AN_HOUR * value[tank])
        overrun = self._slope * merit.late_h[merit.late_devices(self._timeline, self._slots, self._pieces)[:, 0]]
        for sign, limits in ((1, levels.soft_max[period]), (-1, np.broadcast_to(levels.soft_min, overrun.shape))):
            piece, tank = np.nonzero(sign * overrun > 0)
            self._limit(piece + 1, tank, sign, (limits - overrun)[piece, tank], LATE_PRICE * value[tank])

    def _add_ends(self) -> None:
        merit, levels, has_start = self._merit, self._problem.levels, not self._problem.rules.is_cyclic
        tanks, is_soft = np.arange(len(merit.value)), levels.end_is_soft
        points, band = np.full(len(tanks), len(self._slope)), np.where(is_soft, END_BAND, merit.drift)
        for sign, near, far in zip((-1, 1), *merit.end_prices, strict=True):
            # The LP cannot be paid for a surplus, so that goes into the price of every hour's filling instead.
            credit = min(merit.end_prices[0][1], 0)
            near_price = np.where(is_soft, near - sign * credit, 2.0) * merit.value
            self._limit(points, tanks, sign, levels.end, near_price, has_start)
            far_price = np.where(is_soft, (far - near) * merit.value, FIRM * merit.firmness)
            self._limit(points, tanks, sign, levels.end + sign * band, far_price, has_start)
        if credit:
            tanks = tanks[is_soft]
            self._limit(points[tanks], tanks, -1, levels.end[tanks] + 2, -credit * merit.value[tanks], has_start)

    def _add_floats(self, level: Floats) -> None:
        """A float is shut only near the top, stays near where it shut, and has room while a pump depends on it."""
        merit, water, pieces = self._merit, self._merit.water, self._pieces
        floats, top, masks = water.rules.floats, water.top, self._slots.masks[pieces.slot[:, 0]]
        is_open = masks & water.bits[floats] > 0
        is_shut = water.may_pass(masks[:, 0], pieces.period[:, 0]) & ~is_open
        piece, which = np.nonzero(is_shut & ~np.vstack([is_shut[1:], is_shut[:1] & False]))
        tank = floats[which]
        self._limit(piece + 1, tank, -1, top[tank] - 0.98 * FLOAT_BAND, FIRM * merit.firmness[tank])
        piece, which = np.nonzero(is_open[:-1] & is_shut[1:])
        tank = floats[which]
        self._limit(piece + 1, tank, -1, np.minimum(level[piece + 1, tank], top[tank]), merit.value[tank])
        piece = np.flatnonzero(merit.on_floats_alone(pieces))
        tank = np.where(self._problem.states.is_way_out[pieces.rows[piece, 0]], top - level[piece + 1], -1).argmax(
            axis=1
        )
        self._limit(piece + 1, tank, 1, top[tank] - FLOAT_SPARE, np.full(len(tank), 0.5))
