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
FIRM = 100.0
"""The weight at which a limit is as good as forbidden."""
LATE_PRICE = 3.0
_TOLERANCE = 1e-3  # of a tank
_BARRED, _BARRED_AN_HOUR, _NO_WATER = 1.0, 30.0, 100.0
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


class Merit:
    """Prices of water are multiples of `value`, which is what a unit of each tank costs, or is worth when short."""

    def __init__(self, water: Water, is_live: bool) -> None:
        """A live plan is the service's: it allows for lateness, and minds its routine more than its end levels."""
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
        self.end_prices = ((1.8, -0.4), (4.0, 1.0)) if is_live else ((levels.ending_low, ENDING_HIGH),) * 2
        """Under and over the target: within the band, and beyond it."""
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
        """With leniency, a repeating day's shares follow what is sent."""
        problem, slots = self.water.problem, slots or self.water.slots(timelines)
        pieces, limits = self.water.pieces(slots), problem.levels
        lengths_h, shares, is_cyclic = pieces.lengths_h, timelines.shares, problem.rules.is_cyclic
        fill, draw = problem.states.fill.take(pieces.rows, axis=0), problem.draw.take(pieces.period, axis=0)
        gained = fill * (lengths_h[..., None] if pieces.dry_h is None else lengths_h[..., None] - pieces.dry_h)
        sent = gained.sum(axis=0)
        if is_cyclic and leniency and not (problem.shares.are_fixed or self.is_float.any()):
            shares = sent * problem.states.unit_m3 @ problem.shares.member / self._group_m3
        if leniency:
            shares = shares.clip(problem.shares.least, leniency.most_shares)
        share = shares @ problem.shares.member.T
        lacking = share * self.demand - sent
        if is_cyclic and leniency:  # so that a day that does not yet repeat is charged for that only once
            share = np.where(self.is_float | (self.demand <= 0), share, sent / self.demand.clip(1e-9))
        draw *= share
        level = np.empty((len(draw) + 1, *sent.shape))
        level[0] = timelines.start
        np.subtract(gained, draw * lengths_h[..., None], out=level[1:])
        np.cumsum(level, axis=0, out=level)

        barred_h = (pieces.is_barred * lengths_h).sum(axis=0)
        merit = (self.hourly_costs(pieces) * lengths_h).sum(axis=0) + (
            problem.shares.most - shares
        ) @ problem.shares.reward
        merit += self.switching_weight * self.water.rules.prices(timelines)
        merit += max(problem.shares.reward.sum(), 1) * (_BARRED * (barred_h > 1e-6) + _BARRED_AN_HOUR * barred_h)
        if not is_cyclic and level.min() < 0:
            unmet = -np.minimum.accumulate(level.clip(max=0)) * self.may_run_dry
            level += unmet
            merit += FIRM / 2 * (unmet[-1] + unmet[-1] ** 2) @ self.value
        lows = level[1:] if pieces.dry_h is None else np.minimum(level[1:], level[:-1] - draw * pieces.dry_h)
        late = None
        if self.late_h.any():
            late = level[1:] + (fill - draw) * self.late_h.take(self.late_devices(timelines, slots, pieces), axis=0)
        if is_cyclic:
            soft, hard = self._cyclic_range(level, lows, late)
        else:
            soft, hard = self._range(level, lows, late, pieces)
            lacking = limits.end - level[-1]
        (under, over), (far_under, far_over) = self.end_prices
        beyond = lacking - lacking.clip(-END_BAND, END_BAND)
        ending = np.maximum(under * lacking, -over * lacking)
        ending += np.maximum((far_under - under) * beyond, (over - far_over) * beyond)
        soft += np.where(limits.end_is_soft, ending, lacking * (problem.shares.member @ problem.shares.reward == 0))
        drifted = (np.abs(lacking) - self.drift).clip(0) * ~limits.end_is_soft
        merit += soft @ self.value
        misses = np.stack([lacking * ~limits.end_is_soft, hard], axis=1) * np.sqrt(self.firmness * self.value)
        if leniency:
            # Where a float happens to be in its rise and fall at midnight is for the timing LP to settle.
            misses[:, 0] *= np.where(self.is_float, (0.2 + 4 * (self.water.top - level.max(axis=0))).clip(0.2, 1), 1)
            merit += ((leniency.prices + leniency.stiffness * misses) * misses).sum(axis=(1, 2))
        else:
            merit += FIRM * (hard + drifted) @ self.firmness
        if self.is_float.any():
            room = np.where(problem.states.is_way_out[pieces.rows], self.water.top - level[1:], 0).max(axis=2)
            merit += 0.5 * ((FLOAT_SPARE - room).clip(0) * self.on_floats_alone(pieces)).max(axis=0)
        is_valid = (barred_h < 1e-6) & (hard.max(axis=1) <= _TOLERANCE) & (drifted <= self.drift / 3).all(axis=1)
        is_dry = (shares < 0.02).all(axis=1) & problem.shares.most.any() & self.water.may_supply.any()
        merit, is_valid = merit + _NO_WATER * is_dry, is_valid & ~is_dry
        return Scores(merit, is_valid, shares, level, misses)

    def next_start(self, level: Floats) -> Floats:
        """A repeating day's floats start where they ended, or higher if they fell short of their range."""
        lacking = (self.water.problem.levels.soft_min - level.min(axis=0)).clip(0)
        return np.where(self.is_float, np.minimum(level[-1] + lacking / 2, self.water.top).clip(0), 0)

    def _cyclic_range(self, level: Floats, lows: Floats, late: Floats | None) -> tuple[Floats, Floats]:
        """How far each tank's swing is past its soft range, priced, and past its hard one. Moves `level` to suit."""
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

    def _range(self, level: Floats, lows: Floats, late: Floats | None, pieces: Pieces) -> tuple[Floats, Floats]:
        limits, lengths_h = self.water.problem.levels, pieces.lengths_h[..., None]
        top, is_rising = limits.soft_max.take(pieces.period, axis=0), level[1:] > level[:-1]
        under, over = (limits.soft_min - lows).clip(0), (level[1:] - top).clip(0) * is_rising
        soft = ((BELOW_RANGE_AN_HOUR * under + over) * lengths_h).sum(axis=0) + ABOVE_RANGE * over.max(axis=0)
        soft += 2 * under.max(axis=0)
        if late is not None:
            soft += LATE_PRICE * ((late - np.maximum(top, level[1:])).clip(0).sum(axis=0))
            soft += LATE_PRICE * ((np.minimum(limits.soft_min, level[1:]) - late).clip(0).sum(axis=0))
        spilt = (level[1:] - limits.hard_max.take(pieces.period, axis=0)).clip(0) * is_rising
        return soft, (limits.hard_min - lows.min(axis=0)).clip(0) + spilt.max(axis=0)
