"""The LP that times one timeline's switchings in the order that they have, so that every tank gets just its due."""

from functools import partial

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.solver.budget import Budget
from planner.scheduling.solver.lp import Program, Term
from planner.scheduling.turns.diving import Bounds, Choices, Dive
from planner.scheduling.turns.merit import BARRED_AN_HOUR, END_BAND, FLOAT_SPARE, LATE_PRICE, SPARE_PRICE, Merit
from planner.scheduling.turns.rules import ROUND_S
from planner.scheduling.turns.timelines import Timelines
from planner.scheduling.turns.water import BY_FLOAT, Slots
from planner.scheduling.valves.problem import ABOVE_RANGE, BELOW_RANGE_AN_HOUR
from planner.scheme.model import FLOAT_BAND

_MOVING_A_TURN, _MOVING = 0.02, 1e-4  # an hour, as shares of a day's cost
_EXACTLY = 20  # times the price of a hard limit, so that no rounding pays its way past a limit
_ROUNDING = 0.015  # what a round time for one turn may cost


class TimingLp:
    """The variables are how much later and earlier each slot ends, the first levels, and the shares."""

    def __init__(
        self,
        merit: Merit,
        timeline: Timelines,
        slots: Slots,
        start: Floats,
        rng: np.random.Generator,
        may_leave_clock: Bools,
        reach_h: float | None,
    ) -> None:
        """With `reach_h`, switchings may move so far, past the periods' edges too. The levels are then not exact."""
        self._merit, self._timeline, self._slots, self.lp = merit, timeline, slots, Program()
        self._firmness = merit.firmness * (_EXACTLY if merit.is_exact else 1)
        self._problem = problem = merit.water.problem
        self._pieces = pieces = merit.water.pieces(slots, rng)
        lengths_h, count = pieces.lengths_h[:, 0], len(slots.masks)
        ends = np.eye(count)[pieces.slot[:, 0]] * pieces.is_slot_end
        growth = np.diff(ends, axis=0, prepend=0)
        self._growth = np.hstack([growth, -growth])
        """[piece, move]: how each changes its length."""
        most_h, price = self._freedom(may_leave_clock)
        cost = (merit.hourly_costs(pieces) + BARRED_AN_HOUR * pieces.is_barred)[:, 0] @ self._growth + np.tile(price, 2)
        self.moves = self.lp.variables(2 * count, 0, np.minimum(most_h, reach_h or np.inf), cost)
        self.shares = self.lp.variables(
            len(problem.shares.most), problem.shares.least, problem.shares.most, -problem.shares.reward
        )
        reach = np.where(merit.is_tracked & problem.rules.is_cyclic, np.inf, 0)
        self.start = self.lp.variables(problem.tank_count, start - reach, start + reach)
        may_supply = merit.water.may_supply[pieces.period[:, 0]]
        follows_stop = np.append(True, pieces.is_slot_end[:-1, 0] | (may_supply[1:] != may_supply[:-1]))
        firsts = np.flatnonzero(follows_stop | (reach_h is None))
        spans_h, growth = np.add.reduceat(lengths_h, firsts), np.add.reduceat(self._growth, firsts)
        self.lp.rows(
            len(firsts), -spans_h, np.where(pieces.is_barred[firsts, 0], 0, np.inf), (self.moves[None], growth)
        )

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
        self._add_gaps(may_regroup=reach_h is not None)
        self._add_ranges()
        self._add_ends()
        if merit.is_float.any():
            self._add_floats(start + self._sent - self._drawn * share)

    def solved(self, budget: Budget) -> tuple[Floats, Floats, Floats] | None:
        """The slots' ends, the shares and the first levels. A turn leaves the round times only where that pays."""
        rules, ends_h, causes = self._merit.water.rules, self._slots.ends_h[:, 0], self._slots.causes[:, 0]
        is_turn = self._may_move & rules.is_hand[self._timeline.devices[0]]
        turns = np.flatnonzero((causes >= 0) & is_turn[causes.clip(0)])
        rows = self.lp.rows(len(turns), -np.inf, np.inf, (self.moves.reshape(2, -1).T[turns], [1.0, -1.0])).tolist()
        clocks_h = ends_h[turns] + rules.horizon.start_clock_s / 3600
        dive = Dive(self.lp, budget)
        dive.settle(self._slot_rows)
        for step_s in (one for one in ROUND_S if one <= rules.step_s and len(turns)):
            choices: list[Choices] = [partial(_round_times, clock_h, step_s / 3600) for clock_h in clocks_h]
            dive.settle(dict(zip(rows, choices, strict=True)), _ROUNDING * step_s / rules.step_s + _ROUNDING)
        dive.settle(self._slot_rows)
        dive.settle(self._float_rows, _ROUNDING)
        dive.settle(self._slot_rows)
        if not np.isfinite(dive.objective):
            return None
        values = dive.values
        later_h, earlier_h = values[self.moves].reshape(2, -1)
        return ends_h + later_h - earlier_h, values[self.shares], values[self.start]

    def _freedom(self, may_leave_clock: Bools) -> tuple[Floats, Floats]:
        """How far each slot's end may move, later and then earlier, and its price an hour."""
        rules, timeline, causes = self._merit.water.rules, self._timeline, self._slots.causes[:, 0]
        times_s, is_hand = timeline.times_s[0], rules.is_hand[timeline.devices[0]]
        is_fixed = ~timeline.is_real[0] | rules.is_forced(timeline)[0]
        is_fixed |= is_hand & ~may_leave_clock
        from_s, to_s = rules.earliest_s[timeline.devices[0]], np.full(len(times_s), rules.length_s)
        for begins_s, ends_s in rules.horizon.staff_s or ():
            is_within = is_hand & (begins_s <= times_s) & (times_s <= ends_s)
            from_s, to_s = np.where(is_within, from_s.clip(begins_s), from_s), np.where(is_within, ends_s, to_s)
        is_fixed |= is_hand & ~rules.horizon.has_staff(times_s)
        self._may_move = ~is_fixed
        most_h = (np.array([to_s - times_s, times_s - from_s]).clip(0) * ~is_fixed / 3600)[:, causes.clip(0)]
        most_h = np.where(causes >= 0, most_h, np.where(causes == BY_FLOAT, 0.5, 0))
        most_h[:, -1] = 0
        return most_h.ravel(), np.where((causes >= 0) & is_hand[causes.clip(0)], _MOVING_A_TURN, _MOVING)

    def _apart(self, earlier: Ints, later: Ints) -> Term:
        """How much nearer the ends of these slots come."""
        moves = self.moves.reshape(2, -1)
        return np.column_stack([*moves[:, earlier], *moves[:, later]]), np.array([1.0, -1, -1, 1])

    def _add_gaps(self, may_regroup: bool) -> None:
        rules, timeline, causes = self._merit.water.rules, self._timeline, self._slots.causes[:, 0]
        slot_of = np.zeros(timeline.codes.shape[1], np.intp)
        slot_of[causes[causes >= 0]] = np.flatnonzero(causes >= 0)
        is_free = timeline.is_real & ~rules.is_forced(timeline)
        for earlier, later, spare_s, is_bound in rules.gaps(timeline, is_free, with_slots=False):
            nearer = self._apart(slot_of[earlier[is_bound]], slot_of[later[is_bound]])
            self.lp.rows(int(is_bound.sum()), -np.inf, spare_s[is_bound].clip(0) / 3600, nearer)
        last = len(causes) - 1  # the day's ends count as switchings, where it follows itself
        switched = np.sort(slot_of[is_free[0]])
        self._slot_rows = self._spaced(
            np.append(switched, last) if rules.wraps else switched, rules.min_slot_s, may_regroup
        )
        self._float_rows = self._spaced(np.arange(last + 1), self._merit.water.least_slot_s, True)

    def _spaced(self, slots: Ints, least_s: int, may_regroup: bool) -> dict[int, Choices]:
        """Rows for the ends of these slots to be together or far enough apart, and how to settle each."""
        rules, ends_h = self._merit.water.rules, self._slots.ends_h[:, 0]
        if not least_s or len(slots) < 2:
            return {}
        earlier, later = slots[: len(slots) - 1 + rules.wraps], np.roll(slots, -1)[: len(slots) - 1 + rules.wraps]
        gaps_h, least_h = ends_h[later] - ends_h[earlier] + rules.length_s / 3600 * (later < earlier), least_s / 3600
        as_they_are = np.where(gaps_h < 1e-6, 0, -np.inf), np.where(gaps_h < 1e-6, 0, (gaps_h - least_h).clip(0))
        rows = self.lp.rows(
            len(later), *((-np.inf, gaps_h) if may_regroup else as_they_are), self._apart(earlier, later)
        )
        return {
            row: partial(_joined_or_apart, gap_h, least_h) for row, gap_h in zip(rows.tolist(), gaps_h, strict=True)
        }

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
        value, firm = merit.value, merit.range_price * self._firmness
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
        self._limit(point, tank, -1, soft, (0.75 if merit.is_live else 1.5) * BELOW_RANGE_AN_HOUR * value[tank])
        overrun = self._slope * merit.late_h[merit.late_devices(self._timeline, self._slots, self._pieces)[:, 0]]
        for sign, limits in ((1, levels.soft_max[period]), (-1, np.broadcast_to(levels.soft_min, overrun.shape))):
            piece, tank = np.nonzero(sign * overrun > 0)
            self._limit(piece + 1, tank, sign, (limits - overrun)[piece, tank], LATE_PRICE * value[tank])

    def _add_ends(self) -> None:
        merit, levels, has_start = self._merit, self._problem.levels, not self._problem.rules.is_cyclic
        tanks, is_soft = np.arange(len(merit.value)), levels.end_is_soft
        points, band = np.full(len(tanks), len(self._slope)), np.where(is_soft, END_BAND, merit.drift)
        # A row cannot pay for a surplus. So one more row charges for all that is short of a level out of reach.
        credit = min(merit.end_prices[0][1], 0)
        for sign, near, far in zip((-1, 1), *merit.end_prices, strict=True):
            near_price = np.where(is_soft, near - sign * credit, 2.0) * merit.value
            self._limit(points, tanks, sign, levels.end, near_price, has_start)
            far_price = np.where(is_soft, (far - near) * merit.value, merit.drift_price * self._firmness)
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
        self._limit(piece + 1, tank, -1, top[tank] - 0.98 * FLOAT_BAND, merit.range_price * self._firmness[tank])
        piece, which = np.nonzero(is_open[:-1] & is_shut[1:])
        tank = floats[which]
        self._limit(piece + 1, tank, -1, np.minimum(level[piece + 1, tank], top[tank]), merit.value[tank])
        piece = np.flatnonzero(merit.on_floats_alone(pieces))
        is_way_out = self._problem.states.is_way_out[pieces.rows[piece, 0]]
        tank = np.where(is_way_out, top - level[piece + 1], -1).argmax(axis=1)
        self._limit(piece + 1, tank, 1, top[tank] - FLOAT_SPARE, np.full(len(tank), SPARE_PRICE))


def _joined_or_apart(gap_h: float, least_h: float, nearer_h: float) -> list[Bounds]:
    return [(gap_h, gap_h), (-np.inf, gap_h - least_h)] if 1e-6 < gap_h - nearer_h < least_h - 4e-4 else []


def _round_times(clock_h: float, step_h: float, later_h: float) -> list[Bounds]:
    before_h = (clock_h + later_h + 1e-6) // step_h * step_h - clock_h
    return [(before_h, before_h), (before_h + step_h, before_h + step_h)] if later_h - before_h > 1e-6 else []
