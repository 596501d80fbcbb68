"""When a person may turn each device, how often anything may switch, and what each switching is worth avoiding."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.plan import Slot
from planner.scheduling.request import Situation
from planner.scheduling.turns.timelines import TIME_BITS, Timelines, by_row
from planner.scheduling.valves.rules import Boundary, Rules
from planner.scheme.horizon import Horizon
from planner.scheme.model import Control, Scheme

ROUND_S = (900, 300, 60)
"""Turns by hand are at multiples of one of these on the local clock: the first that is fine enough for the tanks."""
_MOST_FILL_IN_A_STEP = 0.25  # of a tank

# As shares of a day's cost.
_PRICES = {Control.HAND: 0.0015, Control.RADIO: 0.001, Control.NODE: 0.0002, Control.FLOAT: 0.0}
_KEPT_TURN, _MOVED_TURN, _NEW_TURN = -0.008, 0.002, 0.008
_LEFT_OTHERWISE, _POOR_JOIN = 0.02, 0.004
_TOO_FEW = 0.002
_MOVED_WITHIN_S = 3600
_ROUNDING_S = 1


class TurnRules:
    """Arrays are by device, with one more for the padding of `Timelines`."""

    def __init__(self, scheme: Scheme, horizon: Horizon, rules: Rules, situation: Situation | None) -> None:
        limits, states = scheme.limits, rules.states
        self.devices, self.horizon, self.length_s = states.devices, horizon, horizon.length_s
        controls = [*(tank.control for tank in scheme.tanks), *(pump.control for pump in scheme.pumps), Control.FLOAT]
        self.is_hand, self.is_radio, is_float = (
            np.array([one == control for one in controls]) for control in (Control.HAND, Control.RADIO, Control.FLOAT)
        )
        self.is_pump = np.array([device in scheme.pump_ids for device in (*self.devices, None)])
        self.planned, self.floats = np.flatnonzero(~is_float), np.flatnonzero(is_float[:-1])
        self.before = None if rules.before.bits is None else np.append(rules.before.bits, False) & ~is_float
        self.wraps = self.before is None
        self.hand_turn_s, self.min_slot_s = limits.hand_turn_s, min(limits.min_slot_s, self.length_s)
        self.min_run_s = np.append(np.maximum(np.round(rules.min_run_h * 3600), 2), 0).astype(np.intp)
        self.earliest_s = np.append(np.round(rules.before.quiet_h * 3600), 0).astype(np.intp)
        if situation and not self.wraps:
            since_s = [situation.held_s.get(device, math.inf) for device in scheme.worked_by(Control.HAND)]
            self.earliest_s[self.is_hand] = self.earliest_s[self.is_hand].clip(
                math.ceil(max(self.hand_turn_s - min(since_s, default=math.inf), 0))
            )
        most_starts = math.inf if limits.max_pump_starts is None else limits.max_pump_starts
        most = np.where(self.is_pump, most_starts, np.where(self.is_radio, limits.max_radio_openings, math.inf))
        used = [situation.starts_today.get(device, 0) if situation else 0 for device in (*self.devices, "")]
        self.most_starts = np.column_stack([(most - used).clip(0), most])
        """[device, day]: before the next midnight, and after it."""
        self.midnight_s = horizon.next_midnight_s if situation else self.length_s
        self._find_holds(rules)
        self.step_s, self.turn_times_s = self._turn_times(rules)
        self._prices = np.array([_PRICES[control] for control in controls])
        self._fine_wanted = min(len(scheme.tanks) + 4, 16) * (situation is None and self.is_hand[:-1].sum() > 2)
        """Switchings that may be at any time. With fewer than there are tanks, turns must leave the round times."""
        self._usual_prices: Floats | None = None
        self._after: Bools | None = None

    def keep_to(self, usual: Sequence[Slot], after: Boundary) -> None:
        """Prices turns by how far they are from these slots', and any poor join with the day that comes `after`."""
        minutes = np.arange(self.length_s // 60 + 1)
        prices = np.tile(self._prices[:, None, None], (2, len(minutes)))
        prices[self.is_hand] = _NEW_TURN
        for old, new in zip([usual[-1 if self.wraps else 0], *usual], usual, strict=False):
            for device in (self.devices.index(one) for one in old.on ^ new.on if one in self.devices):
                if self.is_hand[device]:
                    time_s = self.on_the_clock(np.array(new.start_s))
                    away_s = np.abs(minutes - time_s // 60) * 60
                    its = prices[device, int(self.devices[device] in new.on)]
                    moved = _MOVED_TURN + (_NEW_TURN - _MOVED_TURN) * (away_s / _MOVED_WITHIN_S) ** 2
                    np.minimum(its, np.where(away_s, moved, _KEPT_TURN), out=its)
        self._usual_prices = prices
        if after.bits is not None:
            self._after = np.append(after.bits, False)
            prices[:-1] += _POOR_JOIN * (60 * minutes > self.length_s - 3600 * after.quiet_h[:, None, None])
            self.most_starts[self.is_pump, 1] = (self.most_starts[self.is_pump, 1] - after.pump_starts).clip(0)

    def on_the_clock(self, times_s: Ints) -> Ints:
        """The nearest times at which a person may be asked for a turn."""
        allowed_s = self.turn_times_s
        return allowed_s[np.searchsorted((allowed_s[1:] + allowed_s[:-1]) / 2, times_s)] if len(allowed_s) else times_s

    def is_off_the_clock(self, timelines: Timelines) -> Bools:
        is_off = (timelines.times_s + self.horizon.start_clock_s) % self.step_s > 0
        is_turn: Bools = self.is_hand[timelines.devices] & ~self.is_forced(timelines)
        return is_turn & is_off

    def is_near_midnight(self, times_s: Ints) -> Bools:
        """A plan file's first and last slots are held to the least length too."""
        away_s = np.minimum(times_s, self.length_s - times_s)
        return np.asarray((away_s > 0) & (away_s < self.min_slot_s * self.wraps - _ROUNDING_S))

    def is_forced(self, timelines: Timelines) -> Bools:
        """[timeline, switching]: at an edge of one of its device's holds. A person can be forced only into one."""
        if not len(self.holds):
            return np.zeros(timelines.codes.shape, bool)
        return np.asarray(
            self._forced.take(np.searchsorted(self._forced, timelines.codes), mode="clip") == timelines.codes
        )

    def prices(self, timelines: Timelines) -> Floats:
        devices = timelines.devices
        if self._usual_prices is None:
            fine = (timelines.is_real & ~self.is_hand[devices]).sum(axis=1)
            return np.asarray(self._prices[devices].sum(axis=1) + _TOO_FEW * (self._fine_wanted - fine).clip(0))
        prices: Floats = self._usual_prices[devices, timelines.turns_on.astype(np.intp), timelines.times_s // 60].sum(1)
        if self._after is not None:
            is_last = (timelines.following == np.arange(devices.shape[1])) & timelines.is_real
            mended = (timelines.turns_on == self._after[devices]) * 1 - by_row(timelines.first == self._after, devices)
            prices -= (is_last * mended * np.where(self.is_hand, _LEFT_OTHERWISE, _POOR_JOIN)[devices]).sum(axis=1)
        return prices

    def faults(self, timelines: Timelines) -> Ints:
        """How many times each breaks a rule. The staff's hours are not counted: no turn is ever put outside them."""
        is_free = timelines.is_real & ~self.is_forced(timelines)
        faults: Ints = (is_free & (timelines.times_s < self.earliest_s[timelines.devices] - _ROUNDING_S)).sum(axis=1)
        faults += (is_free & self.is_near_midnight(timelines.times_s)).sum(axis=1)
        for _, _, spare_s, is_bound in self.gaps(timelines, is_free):
            faults += (is_bound & (spare_s < -_ROUNDING_S)).sum(axis=1)
        days = 2 * len(self.is_hand)
        cell = 2 * timelines.devices + (timelines.times_s >= self.midnight_s) + days * np.arange(len(faults))[:, None]
        starts = np.bincount(cell[timelines.turns_on & is_free], minlength=days * len(faults)).reshape(-1, days)
        faults += (starts - self.most_starts.ravel()).clip(0).sum(axis=1).astype(np.intp)
        return faults + self._broken_holds(timelines) if len(self.holds) else faults

    def gaps(
        self, timelines: Timelines, is_free: Bools, with_slots: bool = True
    ) -> Iterator[tuple[Ints, Ints, Ints, Bools]]:
        """For each kind of least time: the columns of pairs of switchings, their time to spare, and if it applies."""
        times_s, columns = timelines.times_s, np.arange(timelines.codes.shape[1])
        later = timelines.following
        run_s = (by_row(times_s, later) - times_s) % self.length_s
        is_bound = is_free & by_row(is_free, later) & (later != columns)
        yield np.broadcast_to(columns, later.shape), later, run_s - self.min_run_s[timelines.devices], is_bound
        for least_s, is_counted, may_tie in (
            (self.hand_turn_s, is_free & self.is_hand[timelines.devices], False),
            (self.min_slot_s * with_slots, is_free, True),
        ):
            if least_s:
                earlier = np.argsort(np.where(is_counted, times_s, self.length_s), axis=1, kind="stable")
                count = is_counted.sum(axis=1)[:, None]
                later = by_row(earlier, (columns + 1) * (columns + 1 < count))
                gap_s = by_row(times_s, later) - by_row(times_s, earlier) + self.length_s * (columns + 1 == count)
                is_bound = (columns < count - 1 + self.wraps) & ((gap_s > 0) | (not may_tie))
                yield earlier, later, gap_s - least_s, is_bound

    def _broken_holds(self, timelines: Timelines) -> Ints:
        device, start_s, end_s, is_on = self.holds.T
        offsets = (timelines.padding + 1) * np.arange(len(timelines))[:, None]
        codes = (timelines.codes + offsets).ravel()
        own, begun, ended = (
            np.searchsorted(codes, offsets + (device << TIME_BITS | time_s)) for time_s in (0, start_s + 1, end_s)
        )
        return np.asarray(((timelines.first[:, device] ^ (begun - own & 1) != is_on) + ended - begun).sum(axis=1))

    def _find_holds(self, rules: Rules) -> None:
        edges_s, holds = np.round(rules.zone_edges_h * 3600).astype(np.intp), []
        for device in self.planned:
            for is_on, is_held in enumerate((rules.held_off[:, device], rules.held_on[:, device])):
                spans_s = edges_s[np.flatnonzero(np.diff(np.r_[0, is_held, 0]))].reshape(-1, 2)
                holds += [(device, start_s, end_s, is_on) for start_s, end_s in spans_s]
        self.holds: Ints = np.array(holds, np.intp).reshape(-1, 4)
        """Rows of device, start, end and position."""
        devices, starts_s, ends_s, _ = self.holds.T
        ends = (devices << TIME_BITS | ends_s % (self.length_s + (not self.wraps)))[~self.is_hand[devices]]
        self._forced = np.union1d(devices << TIME_BITS | starts_s, ends)

    def _turn_times(self, rules: Rules) -> tuple[int, Ints]:
        all_open = rules.seed_states(rules.zones[0]._replace(held_off=0))
        fill_per_s = float(rules.states.fill[all_open].max(initial=0)) / 3600
        for step_s in ROUND_S:
            times_s = np.arange(-self.horizon.start_clock_s % step_s, self.length_s, step_s)
            is_at_work = self.horizon.has_staff(times_s)
            is_at_work |= self.wraps & self.horizon.has_staff(times_s + self.length_s)
            if fill_per_s * step_s <= _MOST_FILL_IN_A_STEP and (is_at_work.any() or not self.horizon.staff_s):
                break
        return step_s, times_s[is_at_work]
