"""One valve's best day, by dynamic programming over its tank's level."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from planner.arrays import Bools, Floats, Ints

NEVER = 1e3
_LEVELS = 72
_NEAR_END = 0.02
_LIMIT_PRICE, _END_PRICE = 2.5, 5.0  # times the water's value; a broken limit is charged at every step


@dataclass(frozen=True)
class ValvePath:
    """Arrays are over steps, or [position, step] with 0 for closed and 1 for open."""

    change: Floats
    """In the level."""
    cost: Floats
    is_running: Bools
    may_switch: Bools
    run_end: Ints
    """The first step at which the valve may switch again, having switched at this one."""
    low: float
    high: Floats
    end: float
    is_cyclic: bool
    """If so, `end` is measured from the start."""
    before: int | None
    after: int | None
    """Its position just outside the horizon, where that binds."""
    move_price: float
    water_value: float

    def total(self, start: float, is_open: Bools) -> float:
        position, steps = is_open.astype(int), np.arange(len(is_open))
        level, running = start + np.cumsum(self.change[position, steps]), position[self.is_running]
        before = running[-1:] if self.is_cyclic else running[:1] if self.before is None else self.before
        switches = steps[self.is_running][np.diff(running, prepend=before) != 0]
        too_soon = (switches[1:] < self.run_end[switches[:-1]]).any() or not self.may_switch[switches].all()
        levels_cost = self._outside(level, self.high).sum() + self._at_end(level[-1:], start)[0]
        return float(
            self.cost[position, steps].sum() + self.move_price * len(switches) + levels_cost + NEVER * too_soon
        )

    def _outside(self, level: Floats, high: Floats) -> Floats:
        outside: Floats = np.maximum(self.low - level, 0) + np.maximum(level - high, 0)
        return _LIMIT_PRICE * self.water_value * outside

    def _at_end(self, level: Floats, start: float) -> Floats:
        short = self.end + (start if self.is_cyclic else 0) - level
        return self.water_value * (short + _END_PRICE * np.abs(short))

    def choices(self, start: float, shift: float) -> Iterator[tuple[float, Bools]]:
        """Starting levels and days. A repeating day may also start from another level, or in the other position."""
        if not self.is_cyclic or not np.isfinite(self.low):
            yield start, self._best(start)
            return
        start = min(max(start + shift, self.low), self.high[0])
        yield start, (chosen := self._best(start))
        if abs(missed := self.change[chosen.astype(int), np.arange(len(chosen))].sum()) > _NEAR_END:
            other = 1 - (self.before or 0)
            yield start, replace(self, before=other, after=other)._best(start)
            start = min(max(start + missed, self.low), self.high[0])
            yield start, self._best(start)

    def _best(self, start: float) -> Bools:
        count = len(self.is_running)
        changed, paid = (
            np.hstack([np.zeros((2, 1)), np.cumsum(values, axis=1)]) for values in (self.change, self.cost)
        )
        bottom, top = max(start + changed[0, -1], self.low - 0.15), min(start + changed[1].max(), self.high.max() + 0.1)
        grid = np.linspace(min(bottom, start - 0.05), max(top, start + 0.05), _LEVELS)
        grid = np.concatenate([grid[:1] - 3, grid, grid[-1:] + 3])  # so that the penalties go on rising outside it
        outside = self._outside(grid, self.high[:, None])
        # ahead[step, position] is the least cost from there on, over the grid, with a switch allowed at once.
        ahead = np.empty((count + 1, 2, len(grid)))
        ahead[count] = self._at_end(grid, start) + outside[-1]
        if self.after is not None:
            ahead[count, 1 - self.after] += NEVER

        def through(step: int, until: int, position: int, level: Floats | float) -> Floats:
            arriving = level + (changed[position, until] - changed[position, step])
            total: Floats = np.interp(arriving, grid, ahead[until, position]) + (
                paid[position, until] - paid[position, step]
            )
            return total

        # The same as `through` over the grid, with all that does not depend on `ahead` worked out at once.
        may_switch, run_end, run_ends = self.may_switch.tolist(), self.run_end.tolist(), self.run_end.clip(max=count)
        after_step, after_run = (
            grid + rise[:, :, None] for rise in (np.diff(changed), changed[:, run_ends] - changed[:, :-1])
        )
        step_costs, run_costs = np.diff(paid).tolist(), (paid[:, run_ends] - paid[:, :-1]).tolist()
        for step in range(count - 1, 0, -1):
            for position, other in (0, 1), (1, 0):
                least = np.interp(after_step[position, step], grid, ahead[step + 1, position])
                least += step_costs[position][step]
                if may_switch[step]:
                    switched = np.interp(after_run[other, step], grid, ahead[run_end[step], other])
                    np.minimum(least, switched + run_costs[other][step] + self.move_price, out=least)
                np.add(least, outside[step - 1], out=ahead[step, position])

        chosen, step, level = np.zeros(count, bool), 0, start
        position = int(through(0, 1, 1, start) < through(0, 1, 0, start)) if self.before is None else self.before
        while step < count:
            until = step + 1
            if may_switch[step]:
                switching = through(step, run_end[step], 1 - position, level) + self.move_price
                if switching < through(step, until, position, level):
                    position, until = 1 - position, run_end[step]
            chosen[step:until] = position
            level, step = level + changed[position, until] - changed[position, step], until
        return chosen
