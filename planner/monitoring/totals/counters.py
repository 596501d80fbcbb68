"""What a meter's counter says has passed in each stretch of time, across wraps, resets, glitches and gaps."""

from bisect import bisect
from collections.abc import Iterator

import numpy as np

from planner.arrays import Floats
from planner.flows.readings import LONGEST_SILENCE_S, Sample, Series, Telemetry

_FASTEST = 4.0  # times its usual rate
_LAG_S = 60  # a meter may be read this long before its reading is stamped
_LONGEST_GLITCH_S = 3600
_ENOUGH_RISES = 5
_LAST_RUN_S = 300  # a pump may have run this long after its last reading before a cut
_RANGES = np.sort([10.0**n for n in range(2, 10)] + [2**bits / 10**n for bits in (16, 24, 31, 32) for n in range(4)])
"""Where counters wrap: at the end of their digits, or of a register that counts in decimal parts of the unit."""


def counted(counter: Series, edges_s: Floats, on: Floats, expected: Floats, peak_rate: float | None = None) -> Floats:
    """By stretch between the edges, with NaN where the counter does not tell.

    Each rise is shared out in proportion to what was `expected`, in the counter's unit; failing that, over the time in
    which its device was `on`; and failing that, evenly. Both are by stretch, with NaN for unknown.

    With `peak_rate`, what it is likely to reach in a second, it rests for hours and has not hung when it does.
    """
    times_s, values = counter.between(edges_s[0], edges_s[-1] + 1)
    if len(times_s) < 2:
        return np.full(len(expected), np.nan)
    steps_s, rises = np.diff(edges_s), np.diff(values)
    rate = max(_usual_rate(Series(times_s, values)), np.nan_to_num(expected / steps_s).max(), peak_rate or 0)
    tick = min(rises[rises > 0].min(initial=1.0), 1.0)
    weights = np.select([np.isnan(expected), on != 0], [0.5, 1e-3], 1e-9) * (rate or 1) * steps_s + np.nan_to_num(
        expected
    )
    weight_at, expected_at = (np.append(0, np.cumsum(one)) for one in (weights, np.nan_to_num(expected)))

    spans = np.array(list(_spans(times_s.tolist(), values.tolist(), rate, tick, may_hang=peak_rate is None)))
    ends_s, rises, still_until_s = np.append(times_s[0], spans[:, 0]), spans[:, 1], spans[:, 2]
    missed = np.interp(still_until_s, edges_s, expected_at) - np.interp(ends_s[:-1], edges_s, expected_at)
    is_held = missed > _FASTEST * (rises + tick)
    is_told = np.isfinite(rises) & ~is_held
    places = np.interp(ends_s, edges_s, weight_at)
    totals = np.interp(weight_at, places, np.append(0, np.cumsum(np.where(is_told, rises, 0))))
    told_s = np.diff(np.interp(edges_s, ends_s, np.append(0, np.cumsum(np.diff(ends_s) * is_told))))
    return np.where(told_s > steps_s - 1e-3, np.diff(totals), np.nan)


def idle_samples(telemetry: Telemetry, pump: str) -> Iterator[Sample]:
    """A node with no battery is silent in a power cut. Its pump was off, if its counter has hardly moved meanwhile."""
    times_s = telemetry.positions(pump).times_s
    for gap in np.flatnonzero(np.diff(times_s) > LONGEST_SILENCE_S):
        from_s, to_s = times_s[gap : gap + 2]
        for counter in (telemetry.counter_kwh(pump), telemetry.counter_m3(pump)):
            before, after = counter.between(-np.inf, from_s + 1).values, counter.between(to_s, np.inf).values
            if len(before) and len(after) and (rate := _usual_rate(counter)):
                ran_s = (after[0] - before[-1]) / rate
                if 0 <= ran_s <= _LAST_RUN_S:
                    yield from (Sample(at_s, pump, False) for at_s in np.arange(from_s + ran_s + 1, to_s, _LAST_RUN_S))
                    break


def _usual_rate(counter: Series) -> float:
    """Its rise in a second, or 0 if it has seldom risen. A spike, or the return from a glitch, is no rise."""
    rates = np.diff(counter.values) / np.diff(counter.times_s)
    is_new = np.isin(np.arange(1, len(counter.values)), np.unique(counter.values, return_index=True)[1])
    rates = rates[(rates > 0) & is_new & np.append(rates[1:] >= 0, True)]
    return float(np.median(rates)) if len(rates) >= _ENOUGH_RISES else 0.0


def _spans(
    times_s: list[float], values: list[float], rate: float, tick: float, may_hang: bool
) -> Iterator[tuple[float, float, float]]:
    """From each change to the next: when that came, the rise or NaN, and until when the counter was seen to be still.

    A coarse counter stands still between its ticks, and one whose display has hung catches up, so repeats end no span.
    """

    def rise(first: int, later: int) -> float:
        since = first if may_hang else min(still, later)
        found = values[later] - values[first]
        if found < 0:
            found += _RANGES[min(int(np.searchsorted(_RANGES, values[first])), len(_RANGES) - 1)]
        is_possible = 0 <= found <= _FASTEST * rate * (times_s[later] - times_s[since] + _LAG_S) + tick
        return found if is_possible else np.nan

    first, still, last = 0, 0, len(values) - 1
    while first < last:
        still = first
        while still < last and values[still + 1] == values[first] and not _is_gap(times_s, still):
            still += 1
        if still > first and (still == last or _is_gap(times_s, still)):
            later = still
        else:
            soon = range(still + 1, max(bisect(times_s, times_s[still] + _LONGEST_GLITCH_S), still + 2))
            later = next((one for one in soon if rise(first, one) >= 0), max(still, first + 1))
        yield times_s[later], rise(first, later), times_s[still]
        first = later


def _is_gap(times_s: list[float], index: int) -> bool:
    return times_s[index + 1] - times_s[index] > LONGEST_SILENCE_S
