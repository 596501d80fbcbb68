"""Scores many timelines at once: their cost, and a price on each limit that they miss."""

from typing import NamedTuple

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.turns.timelines import Timelines
from planner.scheduling.turns.water import Pieces, Slots, Water
from planner.scheduling.valves.problem import ABOVE_RANGE, BELOW_RANGE_AN_HOUR, ENDING_HIGH

LATE_H = 1 / 3
"""By how much a live plan expects that a turn by hand, or a command by radio, may be late."""
FLOAT_SPARE = 0.08
"""Of a tank: the room that a float should still have if a pump depends on it, as its level is only an estimate."""
DRIFT = 0.0012
"""Of its demand: what a tank may gain or lose over a repeating day. The check allows a little more."""
END_BAND = 0.1
"""Of a tank: a live plan that ends within this of its target is not worth disturbing a person's day for."""
LATE_PRICE, SPARE_PRICE = 3.0, 0.5
_FIRM, _UNMET, _SPILT, _DRIFTED = 100.0, 50.0, 30.0, 8.0
_TOLERANCE = 1e-3  # of a tank
_BARRED, BARRED_AN_HOUR, _NO_WATER = 1.0, 30.0, 100.0
_COST_WEIGHT_WHEN_SHORT = 0.2  # of the switchings


class Leniency(NamedTuple):
    """Lets a search pass through timelines that miss a hard limit, as an augmented Lagrangian does."""

    prices: Floats
    """[timeline, kind, tank], for each of `Scores.misses`."""
    stiffness: float
    """The price of their squares."""
    most_shares: Floats


class Scores(NamedTuple):
    merit: Floats
    """By timeline. Less is better, and a day's pumping is about 1."""
    is_valid: Bools
    shares: Floats
    level: Floats
    """[point, timeline, tank]"""
    misses: Floats
    """[timeline, kind, tank]: what each lacks at the end, and how far it passes its hard range, by their worth."""


class _Levels(NamedTuple):
    shares: Floats
    level: Floats
    lows: Floats
    """[piece, timeline, tank]: at its end, or while the main fills."""
    late: Floats | None
    """The same, at its end if the switching there is late."""
    lacking: Floats
    unmet: Floats
    """Both [timeline, tank]: how far under its target it ends, and the draw that it could not give."""


class Merit:
    """Prices of water are multiples of `value`, which is what a unit of each tank costs, or is worth when short."""

    def __init__(self, water: Water, is_live: bool, urgency: Floats) -> None:
        """A live plan is the service's: it allows for lateness, and minds its routine more than its end levels.

        `urgency` is by tank, and weighs the draw that an empty one cannot give.
        """
        self.water, self.is_live = water, is_live
        problem, rules, levels = water.problem, water.rules, water.problem.levels
        shares, unit_m3 = problem.shares, problem.states.unit_m3
        self.demand: Floats = np.diff(problem.edges_h) @ problem.draw
        demand_m3 = self.demand * unit_m3
        self._group_m3 = np.maximum(np.abs(demand_m3) @ shares.member, 1e-9)
        self.value: Floats = np.maximum(problem.water_value, shares.member @ (shares.reward / self._group_m3) * unit_m3)
        # A small tank's limit holds back a plan as much as a large one's.
        self.firmness: Floats = self.value * (np.abs(demand_m3).mean() / np.abs(demand_m3).clip(1e-9)).clip(1, 5)
        self.switching_weight = 1.0 if shares.are_fixed else _COST_WEIGHT_WHEN_SHORT
        self.is_float = np.isin(np.arange(problem.tank_count), rules.floats)
        self.is_tracked = np.isfinite(levels.soft_min)
        self.drift = DRIFT * np.where(self.demand > 0, self.demand.clip(max=1.2), 1)
        self.may_run_dry = self.is_tracked & ~np.isin(np.arange(problem.tank_count), problem.states.balancing)
        is_late = (rules.is_hand | rules.is_radio) & is_live
        is_own = np.eye(len(is_late), problem.tank_count, dtype=bool) | rules.is_pump[:, None]
        self.late_h = LATE_H * (is_late[:, None] & is_own & ~self.is_float)
        """[device, tank]: for how long the tank may go on as it was, after the device should have switched."""
        self.is_exact = problem.rules.is_cyclic or not is_live
        """Otherwise every limit on the water only has its price, and no turn is worth an odd time."""
        self.range_price, self.drift_price = (_FIRM, _FIRM) if self.is_exact else (_SPILT, _DRIFTED)
        self._unmet_price = _UNMET * self.value * urgency
        self.end_prices = ((1.8, -0.4), (4.0, 1.0))
        if not is_live or (shares.most[shares.most > 0] < 1).any():
            self.end_prices = ((max(levels.ending_low, 20 * is_live), ENDING_HIGH),) * 2
        """Under and over the target: within the band, and beyond it."""
        self._is_share_fixed = shares.member @ shares.reward == 0
        self._costs = np.zeros((2, 0))

    def hourly_costs(self, pieces: Pieces) -> Floats:
        problem = self.water.problem
        if (known := self._costs.shape[1]) < len(problem.states):
            self._costs = np.hstack([self._costs, problem.hourly_costs(np.arange(known, len(problem.states)))])
        return np.asarray(self._costs[0, pieces.rows] * problem.price[pieces.period] + self._costs[1, pieces.rows])

    def late_devices(self, timelines: Timelines, slots: Slots, pieces: Pieces) -> Ints:
        """[piece, timeline]: the device that switches at its end, or the padding."""
        each = np.arange(len(timelines))
        causes = slots.causes[pieces.slot, each]
        return np.where(pieces.is_slot_end & (causes >= 0), timelines.devices[each, causes.clip(0)], -1)

    def on_floats_alone(self, pieces: Pieces) -> Bools:
        """[piece, timeline]: a pump runs, and only floats let its water out."""
        states, tanks = self.water.problem.states, len(self.is_float)
        is_alone = states.bits[:, tanks:].any(axis=1) & ~(states.is_way_out & ~self.is_float).any(axis=1)
        return np.asarray(np.take(is_alone, pieces.rows) & (pieces.lengths_h > 0))

    def score(self, timelines: Timelines, leniency: Leniency | None = None, slots: Slots | None = None) -> Scores:
        problem, slots = self.water.problem, slots or self.water.slots(timelines)
        pieces, limits = self.water.pieces(slots), problem.levels
        levels = self._levels(timelines, slots, pieces, leniency)
        soft, hard = self._cyclic_range(levels) if problem.rules.is_cyclic else self._range(levels, pieces)
        lacking = levels.lacking
        soft += np.where(limits.end_is_soft, self._ending(lacking), lacking * self._is_share_fixed)
        drifted = (np.abs(lacking) - self.drift).clip(0) * ~limits.end_is_soft
        barred_h = (pieces.is_barred * pieces.lengths_h).sum(axis=0)
        is_dry = (levels.shares < 0.02).all(axis=1) & problem.shares.most.any() & self.water.may_supply.any()

        merit = (self.hourly_costs(pieces) * pieces.lengths_h).sum(axis=0) + soft @ self.value
        merit += (problem.shares.most - levels.shares) @ problem.shares.reward + _NO_WATER * is_dry
        merit += self.switching_weight * self.water.rules.prices(timelines)
        merit += max(problem.shares.reward.sum(), 1) * (_BARRED * (barred_h > 1e-6) + BARRED_AN_HOUR * barred_h)
        # A tank that is already short loses by more, so that a shortage is shared.
        merit += (levels.unmet * (1 + 3 * levels.unmet / self.demand.clip(1e-9))) @ self._unmet_price
        misses = np.stack([lacking * ~limits.end_is_soft, hard], axis=1) * np.sqrt(self.firmness * self.value)
        if self.is_float.any():
            room = self.water.top - levels.level[1:]
            best_room = np.where(problem.states.is_way_out[pieces.rows], room, 0).max(axis=2)
            merit += ((FLOAT_SPARE - best_room).clip(0) * self.on_floats_alone(pieces)).max(axis=0) * SPARE_PRICE
            if leniency:  # where a float is in its rise and fall at midnight is for the timing LP to settle
                misses[:, 0] *= np.where(self.is_float, (0.2 + 4 * room.min(axis=0)).clip(0.2, 1), 1)
        if leniency:
            merit += ((leniency.prices + leniency.stiffness * misses) * misses).sum(axis=(1, 2))
        else:
            merit += (self.range_price * hard + self.drift_price * drifted) @ self.firmness
        is_valid = (barred_h < 1e-6) & ~is_dry
        if self.is_exact:
            is_valid &= (hard.max(axis=1) <= _TOLERANCE) & (drifted <= self.drift / 3).all(axis=1)
        return Scores(merit, is_valid, levels.shares, levels.level, misses)

    def next_start(self, level: Floats) -> Floats:
        """A repeating day's floats start where they ended, or higher if they fell short of their range."""
        lacking = (self.water.problem.levels.soft_min - level.min(axis=0)).clip(0)
        return np.where(self.is_float, np.minimum(level[-1] + lacking / 2, self.water.top).clip(0), 0)

    def _levels(self, timelines: Timelines, slots: Slots, pieces: Pieces, leniency: Leniency | None) -> _Levels:
        """With leniency, a repeating day's shares follow what is sent."""
        problem, shares, lengths_h = self.water.problem, timelines.shares, pieces.lengths_h[..., None]
        fill, draw = problem.states.fill.take(pieces.rows, axis=0), problem.draw.take(pieces.period, axis=0)
        gained = fill * (lengths_h if pieces.dry_h is None else lengths_h - pieces.dry_h)
        sent, is_cyclic = gained.sum(axis=0), problem.rules.is_cyclic
        if is_cyclic and leniency and not (problem.shares.are_fixed or self.is_float.any()):
            shares = sent * problem.states.unit_m3 @ problem.shares.member / self._group_m3
        if leniency:
            shares = shares.clip(problem.shares.least, leniency.most_shares)
        share = shares @ problem.shares.member.T
        lacking, unmet = share * self.demand - sent, np.zeros(sent.shape)
        if is_cyclic and leniency:  # so that a day that does not yet repeat is charged for that only once
            share = np.where(self.is_float | (self.demand <= 0), share, sent / self.demand.clip(1e-9))
        draw *= share
        level = np.empty((len(draw) + 1, *sent.shape))
        level[0] = timelines.start
        np.subtract(gained, draw * lengths_h, out=level[1:])
        np.cumsum(level, axis=0, out=level)
        lows = level[1:] if pieces.dry_h is None else np.minimum(level[1:], level[:-1] - draw * pieces.dry_h)
        if not is_cyclic:
            if lows.min() < 0:
                owed = -np.minimum.accumulate(lows.clip(max=0)) * self.may_run_dry
                lows, unmet = lows + owed, owed[-1]
                level[1:] += owed
            lacking = problem.levels.end - level[-1]
        late = None
        if self.late_h.any():
            late = level[1:] + (fill - draw) * self.late_h.take(self.late_devices(timelines, slots, pieces), axis=0)
        return _Levels(shares, level, lows, late, lacking, unmet)

    def _ending(self, lacking: Floats) -> Floats:
        (under, over), (far_under, far_over) = self.end_prices
        beyond = lacking - lacking.clip(-END_BAND, END_BAND)
        near = np.maximum(under * lacking, -over * lacking)
        return np.asarray(near + np.maximum((far_under - under) * beyond, (over - far_over) * beyond))

    def _cyclic_range(self, levels: _Levels) -> tuple[Floats, Floats]:
        """How far each tank's swing is past its soft range, priced, and past its hard one. Moves `level` to suit."""
        level, lows, late = levels.level, levels.lows, levels.late
        limits, lowest, highest = self.water.problem.levels, np.minimum(lows.min(axis=0), level[0]), level.max(axis=0)
        low, high = np.where(self.is_tracked, [limits.soft_min, self.water.top], [[-1e6], [1e6]])
        late_lowest, late_highest = lowest, highest
        if late is not None:
            late_lowest, late_highest = np.minimum(late.min(axis=0), lowest), np.maximum(late.max(axis=0), highest)
        shift = (low + high - late_lowest - late_highest) / 2
        for floor, ceiling in ((low, high), (limits.hard_min.clip(-1e6), limits.hard_max.min(axis=0).clip(max=1e6))):
            shift = shift.clip(*np.sort([floor - lowest, ceiling - highest], axis=0))
        shift *= ~self.is_float
        level += shift
        outside = (low - lowest - shift).clip(0) + (highest + shift - high).clip(0)
        late_outside = (low - late_lowest - shift).clip(0) + (late_highest + shift - high).clip(0)
        hard = (floor - lowest - shift).clip(0) + (highest + shift - ceiling).clip(0)
        return ABOVE_RANGE * (outside - hard) + LATE_PRICE * (late_outside - outside), hard

    def _range(self, levels: _Levels, pieces: Pieces) -> tuple[Floats, Floats]:
        level, lows, late = levels.level, levels.lows, levels.late
        limits, lengths_h = self.water.problem.levels, pieces.lengths_h[..., None]
        top, is_rising = limits.soft_max.take(pieces.period, axis=0), level[1:] > level[:-1]
        under, over = (limits.soft_min - lows).clip(0), (level[1:] - top).clip(0) * is_rising
        if self.is_live:  # a reserve is there to be used, and only the last of it is worth changing a person's day for
            under *= 0.25 + 1.5 * under / limits.soft_min.clip(0.1)
        soft = ((BELOW_RANGE_AN_HOUR * under + over) * lengths_h).sum(axis=0) + ABOVE_RANGE * over.max(axis=0)
        soft += 2 * under.max(axis=0)
        if late is not None:
            soft += LATE_PRICE * ((late - np.maximum(top, level[1:])).clip(0).sum(axis=0))
            soft += LATE_PRICE * ((np.minimum(limits.soft_min, level[1:]) - late).clip(0).sum(axis=0))
        spilt = (level[1:] - limits.hard_max.take(pieces.period, axis=0)).clip(0) * is_rising
        return soft, (limits.hard_min - lows.min(axis=0)).clip(0) + spilt.max(axis=0)
