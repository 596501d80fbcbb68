"""Random small changes to many timelines at once."""

from dataclasses import replace

import numpy as np

from planner.scheduling.turns.rules import TurnRules
from planner.scheduling.turns.timelines import Timelines, by_row
from planner.scheduling.valves.problem import Shares

_ODDS = {
    "shift": 5,  # one switching
    "shift_two": 5,  # it, and one of any other
    "shift_run": 3,  # both ends of a run, the same way or opposite ways
    "shift_block": 3,  # all that switch in a stretch of time
    "swap": 3,  # two switchings' times
    "align": 1,  # one switching, to another's time
    "drop": 1,  # a run on, or off
    "merge": 2,  # a run, whose length goes to another of the same device
    "add": 2,
    "split": 4,  # a new run, on or off, whose length comes out of another of the same device
    "relocate": 2,  # a run
    "hand_over": 1,  # a run, to another device
    "flip": 0.2,  # a device, for the rest of the day
}
_CHANCES = np.cumsum([*_ODDS.values()]) / sum(_ODDS.values())


def changed(timelines: Timelines, rules: TurnRules, shares: Shares, rng: np.random.Generator) -> Timelines:
    """One change to each. Every quantity below is a column, with a row for each timeline."""
    times_s, devices, length_s, spare = timelines.times_s, timelines.devices, rules.length_s, len(rules.devices)
    columns, count = np.arange(times_s.shape[1]), timelines.is_real.sum(axis=1)[:, None]
    dice = iter(rng.random((16, len(timelines), 1)))
    kinds = np.searchsorted(_CHANCES, next(dice))
    kind = {name: kinds == place for place, name in enumerate(_ODDS)}

    one = (next(dice) * count).astype(np.intp)
    one_s, device, mate = by_row(times_s, one), by_row(devices, one), by_row(timelines.following, one)
    run_s = np.where(mate == one, length_s - one_s, (by_row(times_s, mate) - one_s) % length_s)
    # The other switching is mostly a near one.
    away = np.abs(times_s - one_s) + rng.random(times_s.shape) * np.where(next(dice) < 0.6, 7200, 10 * length_s)
    away += 1e9 * ((columns == one) | ~timelines.is_real | (kind["merge"] & ((devices != device) | (columns == mate))))
    other = away.argmin(axis=1)[:, None]
    other_s, other_device = by_row(times_s, other), by_row(devices, other)

    sign, size = np.where(next(dice) < 0.5, -1, 1), next(dice)
    steps_s = sign * rules.step_s * (1 + 8 * size**4).astype(np.intp)
    fine_s = sign * rules.step_s // 15 * (1 + 90 * size**3).astype(np.intp)
    shift_s = np.where(rules.is_hand[device] | kind["shift_block"], steps_s, fine_s)
    second_s = np.where(next(dice) < 0.5, shift_s, -shift_s)
    own_s = (second_s * np.where(rules.is_hand[other_device], 1, 2 * next(dice))).astype(np.intp) // 60 * 60
    own_s = np.where(rules.is_hand[other_device] & ~rules.is_hand[device], np.sign(second_s) * rules.step_s, own_s)
    block_s = (next(dice) ** 2 * 24 * rules.step_s).astype(np.intp) // rules.step_s * rules.step_s
    grown_s = np.where((other - one) & 1, run_s, -run_s)

    moved_s = (columns == one) * np.where(
        kind["swap"] | kind["align"], other_s - one_s, shift_s * (kind["shift"] | kind["shift_two"] | kind["shift_run"])
    )
    moved_s += (columns == mate) * (second_s * kind["shift_run"])
    moved_s += (columns == other) * (
        kind["shift_two"] * own_s + kind["swap"] * (one_s - other_s) + kind["merge"] * grown_s
    )
    lasts_s = rules.step_s * (1 + 20 * next(dice) ** 2).astype(np.intp)
    moved_s += (columns == one) * (kind["split"] * sign * lasts_s)
    moved_s += (kind["shift_block"] & (times_s >= one_s) & (times_s <= one_s + block_s)) * shift_s
    drops = kind["drop"] | kind["merge"] | kind["relocate"] | kind["hand_over"]
    is_dropped = drops & ((columns == one) | (columns == mate))
    first = timelines.first.copy()
    if timelines.wraps:
        first[np.arange(len(first))[:, None], device] ^= drops & (mate < one)

    new = np.where(
        kind["relocate"] | kind["split"], device, rules.planned[(next(dice) * len(rules.planned)).astype(np.intp)]
    )
    adds = kind["add"] | kind["split"]
    new = np.where(adds | kind["relocate"] | kind["hand_over"] | kind["flip"], new, spare)
    new_s = (next(dice) * length_s).astype(np.intp)
    new_s -= (new_s + rules.horizon.start_clock_s) % rules.step_s
    anchor = next(dice)
    new_s = np.where(kind["hand_over"], one_s, np.where(anchor < 0.4, other_s % length_s, new_s * (anchor < 0.95)))
    lasts_s = np.where(adds, lasts_s, run_s)
    lasts_s = np.where(kind["flip"], length_s, np.where(adds & (anchor < 0.2), -lasts_s, lasts_s))

    devices = np.hstack([np.where(is_dropped, spare, devices), new, new])
    is_moved = np.hstack([moved_s != 0, new < spare, new < spare])
    times_s = np.hstack([times_s + moved_s, new_s, new_s + lasts_s])
    turn = np.nonzero(is_moved & rules.is_hand[devices] & (timelines.wraps | (times_s < length_s)))
    days_s = times_s[turn] // length_s * length_s * timelines.wraps
    times_s[turn] = days_s + rules.on_the_clock(times_s[turn] - days_s)
    if not len(rules.turn_times_s):  # nobody is at work, so a device can only stay on, or off, for the whole day
        devices[turn] = np.where(kind["flip"][turn[0], 0] & timelines.wraps, devices[turn], spare)
    if not shares.are_fixed:
        nudge = rng.normal(size=timelines.shares.shape) * 0.05 * next(dice) ** 2 * (next(dice) < 0.2)
        timelines = replace(timelines, shares=(timelines.shares + nudge).clip(shares.least, shares.most))
    return replace(timelines, first=first).with_switchings(devices, times_s)
