"""Random small changes to many timelines at once."""

from dataclasses import replace

import numpy as np

from planner.arrays import Bools, Floats, Ints
from planner.scheduling.turns.rules import TurnRules
from planner.scheduling.turns.timelines import Timelines, by_row
from planner.scheduling.valves.problem import Shares

_ODDS = {
    "shift": 5,  # one switching
    "shift_two": 5,  # it, and any other
    "shift_run": 3,  # both ends of a run, the same way or opposite ways
    "shift_slot": 1,  # all that switch together
    "shift_block": 2,  # all that switch in a stretch of time
    "swap": 3,  # two switchings' times
    "align": 1,  # one switching, to another's time
    "drop": 1,  # a run on, or off
    "merge": 2,  # a run, whose length goes to another of the same device
    "add": 2,
    "split": 4,  # a new run, whose length comes out of another of the same device
    "relocate": 2,  # a run
    "hand_over": 1,  # a run, to another device
    "flip": 0.2,  # a device, for the rest of the day
}
_CHANCES = np.cumsum([*_ODDS.values()]) / sum(_ODDS.values())


def changed(timelines: Timelines, rules: TurnRules, shares: Shares, rng: np.random.Generator) -> Timelines:
    """One change to each."""
    move, spare = _Move(timelines, rules, rng), len(rules.devices)
    moved_s, (new, new_s, until_s) = move.shifts_s(), move.new_run()
    drops = move.is_any("drop", "merge", "relocate", "hand_over")
    first = timelines.first.copy()
    if timelines.wraps:  # a run over midnight
        first[np.arange(len(first))[:, None], move.device] ^= drops & (move.mate < move.one)
    devices = np.hstack([np.where(drops & (move.is_one | move.is_mate), spare, timelines.devices), new, new])
    times_s = np.hstack([timelines.times_s + moved_s, new_s, until_s])
    is_moved = np.hstack([moved_s != 0, new < spare, new < spare]) & (timelines.wraps | (times_s < rules.length_s))

    turn = np.nonzero(is_moved & rules.is_hand[devices])
    days_s = times_s[turn] // rules.length_s * rules.length_s * timelines.wraps
    times_s[turn] = days_s + rules.on_the_clock(times_s[turn] - days_s)
    if not len(rules.turn_times_s):  # nobody is at work, so a device can only be on, or off, for the whole day
        devices[turn] = np.where(move.is_any("flip")[turn[0], 0] & timelines.wraps, devices[turn], spare)
    if rules.min_slot_s:
        alone = np.nonzero(is_moved & ~rules.is_hand[devices] & ~move.is_any("shift_slot", "shift_block", "flip"))
        times_s[alone] = _clear_of_others(times_s[alone], timelines, alone, rules.min_slot_s)
    if not shares.are_fixed:
        nudge = rng.normal(size=timelines.shares.shape) * 0.05 * move.dice() ** 2 * (move.dice() < 0.2)
        timelines = replace(timelines, shares=(timelines.shares + nudge).clip(shares.least, shares.most))
    return replace(timelines, first=first).with_switchings(devices, times_s)


def _clear_of_others(times_s: Ints, timelines: Timelines, places: tuple[Ints, ...], least_s: int) -> Ints:
    """A switching that has come too near another joins it. One that has just left others goes far enough."""
    (rows, columns), others_s = places, timelines.times_s[places[0]]
    is_own = np.arange(others_s.shape[1]) == columns[:, None]
    away_s = np.abs(others_s - times_s[:, None]) + least_s * (is_own | ~timelines.is_real[rows])
    nearest_s = others_s[np.arange(len(rows)), away_s.argmin(axis=1)]
    has_left = (is_own & (others_s == nearest_s[:, None])).any(axis=1)
    return np.where(
        away_s.min(axis=1) < least_s, nearest_s + has_left * np.sign(times_s - nearest_s) * least_s, times_s
    )


class _Move:
    """For each timeline: a kind of change, one switching, its mate at the other end of its run, and another."""

    def __init__(self, timelines: Timelines, rules: TurnRules, rng: np.random.Generator) -> None:
        self._timelines, self._rules, self._rng = timelines, rules, rng
        times_s, devices, length_s = timelines.times_s, timelines.devices, rules.length_s
        self._kind, columns = np.searchsorted(_CHANCES, self.dice()), np.arange(times_s.shape[1])
        self.one = (self.dice() * timelines.is_real.sum(axis=1)[:, None]).astype(np.intp)
        self.device, self.mate = by_row(devices, self.one), by_row(timelines.following, self.one)
        self.is_one, self.is_mate, self._one_s = columns == self.one, columns == self.mate, by_row(times_s, self.one)
        self._run_s = (by_row(times_s, self.mate) - self._one_s) % length_s
        self._run_s = np.where(self.mate == self.one, length_s - self._one_s, self._run_s)
        # The other switching is mostly a near one.
        away = np.abs(times_s - self._one_s) + rng.random(times_s.shape) * np.where(self.dice() < 0.6, 7200, 1e6)
        away += 1e9 * (
            self.is_one | ~timelines.is_real | self.is_any("merge") & ((devices != self.device) | self.is_mate)
        )
        self._other = away.argmin(axis=1)[:, None]
        self._is_other, self._other_s = columns == self._other, by_row(times_s, self._other)
        self._lasts_s = self._sized(rules.step_s, 20, 2)

    def dice(self) -> Floats:
        return self._rng.random((len(self._timelines), 1))

    def is_any(self, *kinds: str) -> Bools:
        return np.array([kind in kinds for kind in _ODDS]).take(self._kind)

    def shifts_s(self) -> Ints:
        """[timeline, switching]"""
        rules, times_s, one_s = self._rules, self._timelines.times_s, self._one_s
        sign, then = np.where(self.dice() < 0.5, -1, 1), np.where(self.dice() < 0.5, -1, 1)
        is_coarse = rules.is_hand[self.device] | self.is_any("shift_block")
        shift_s = sign * np.where(is_coarse, self._sized(rules.step_s, 8, 4), self._sized(rules.step_s // 15, 90, 3))
        is_other_coarse = rules.is_hand[by_row(self._timelines.devices, self._other)]
        like_s = (np.abs(shift_s) * 2 * self.dice()).astype(np.intp) // (rules.step_s // 15) * (rules.step_s // 15)
        like_s = then * np.where(is_other_coarse, np.where(is_coarse, np.abs(shift_s), rules.step_s), like_s)

        own_s = shift_s * self.is_any("shift", "shift_two", "shift_run") + sign * self._lasts_s * self.is_any("split")
        own_s += (self._other_s - one_s) * self.is_any("swap", "align")
        others_s = like_s * self.is_any("shift_two") + (one_s - self._other_s) * self.is_any("swap")
        others_s += np.where((self._other - self.one) & 1, self._run_s, -self._run_s) * self.is_any("merge")
        block_s = self._sized(rules.step_s, 24, 2) * self.is_any("shift_block")
        is_in_block = self.is_any("shift_slot", "shift_block") & (times_s >= one_s) & (times_s <= one_s + block_s)
        shifts_s: Ints = self.is_one * own_s + self._is_other * others_s + is_in_block * shift_s
        shifts_s += self.is_mate * (then * shift_s * self.is_any("shift_run"))
        return shifts_s

    def new_run(self) -> tuple[Ints, Ints, Ints]:
        """Its device, or the padding's, and its two ends. It mostly has one at another switching's time."""
        rules, adds, anchor = self._rules, self.is_any("add", "split"), self.dice()
        anyone = rules.planned[(self.dice() * len(rules.planned)).astype(np.intp)]
        device = np.where(self.is_any("add", "hand_over", "flip"), anyone, len(rules.devices))
        device = np.where(self.is_any("relocate", "split"), self.device, device)
        at_s = (self.dice() * rules.length_s).astype(np.intp)
        at_s = (at_s - (at_s + rules.horizon.start_clock_s) % rules.step_s) * (anchor < 0.95)
        at_s = np.where(self.is_any("hand_over"), self._one_s, np.where(anchor < 0.4, self._other_s, at_s))
        lasts_s = np.where(adds, np.where(anchor < 0.2, -self._lasts_s, self._lasts_s), self._run_s)
        return device, at_s, at_s + np.where(self.is_any("flip"), rules.length_s, lasts_s)

    def _sized(self, step_s: int, most: int, skew: int) -> Ints:
        """From one step up, and mostly few."""
        return step_s * (1 + most * self.dice() ** skew).astype(np.intp)
