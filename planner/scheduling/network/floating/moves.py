"""Changes to a schedule's shape, which moving its switching times cannot make."""

from collections.abc import Sequence

import numpy as np

from planner.scheduling.network.schedule import Schedule, Timeline
from planner.scheme.model import DAY_S


def evenly_spread(duty: float, starts: int, phase: float) -> Timeline:
    """On for this share of the day, in equal intervals. `phase`, from 0 to 1, shifts them by part of their cycle."""
    if not starts:
        return Timeline(duty > 0.5)
    line, cycle_s = Timeline(), DAY_S / starts
    for cycle in range(starts):
        line = line.painted(round((cycle + phase) * cycle_s), round((cycle + phase + duty) * cycle_s), True)
    return line


class Perturbation:
    def __init__(self, partners: Sequence[Sequence[int]], max_starts: int, rng: np.random.Generator) -> None:
        self.partners, self.max_starts, self.rng = partners, max_starts, rng

    def perturbed(self, schedule: Schedule) -> Schedule:
        rng, lines = self.rng, list(schedule)
        moves = (self._drop, self._relocate, self._relocate, self._split, self._hand_over, self._trade, self._respread)
        for _ in range(20):
            moves[rng.integers(len(moves))](lines, int(rng.integers(len(lines))))
            if tuple(lines) != schedule and rng.random() < 0.7:
                break
        return self.limited(lines)

    def limited(self, lines: Sequence[Timeline]) -> Schedule:
        return tuple(line.within(self.max_starts) for line in lines)

    def _pick(self, line: Timeline) -> tuple[float, float, bool]:
        """A stretch of running or of rest, more often a short one."""
        stretches = line.stretches()
        weights = np.array([1 / (1800 + end_s - start_s) for start_s, end_s, _ in stretches])
        return stretches[self.rng.choice(len(stretches), p=weights / weights.sum())]

    def _partner(self, pump: int) -> int:
        others = [other for other in self.partners[pump] if other != pump] or [pump]
        return others[self.rng.integers(len(others))]

    def _drop(self, lines: list[Timeline], pump: int) -> None:
        if lines[pump].starts:
            lines[pump] = lines[pump].without(*self._pick(lines[pump]))

    def _relocate(self, lines: list[Timeline], pump: int) -> None:
        start_s, end_s, is_on = self._pick(lines[pump])
        line = lines[pump].painted(start_s, end_s, not is_on)
        for time_s in self.rng.integers(DAY_S, size=10).tolist():
            if line.is_on(time_s) != is_on:
                lines[pump] = line.painted(time_s - (end_s - start_s) / 2, time_s + (end_s - start_s) / 2, is_on)
                return

    def _split(self, lines: list[Timeline], pump: int) -> None:
        if lines[pump].starts >= self.max_starts:
            self._drop(lines, pump)
        time_s = int(self.rng.integers(DAY_S))
        end_s = time_s + int(self.rng.integers(300, 3600))
        lines[pump] = lines[pump].painted(time_s, end_s, not lines[pump].is_on(time_s))

    def _hand_over(self, lines: list[Timeline], pump: int) -> None:
        """A partner takes the pump's place for one stretch of running or of rest."""
        self._swap(lines, pump, self._partner(pump), *self._pick(lines[pump])[:2])

    def _trade(self, lines: list[Timeline], pump: int) -> None:
        start_s, length_s = self.rng.integers(DAY_S, size=2).tolist()
        self._swap(lines, pump, self._partner(pump), start_s, start_s + length_s)

    def _swap(self, lines: list[Timeline], pump: int, other: int, start_s: float, end_s: float) -> None:
        for target, source in ((pump, lines[other]), (other, lines[pump])):
            for first_s, last_s, is_on in source.stretches():
                for day_s in (-DAY_S, 0, DAY_S):
                    if (from_s := max(first_s + day_s, start_s)) < (to_s := min(last_s + day_s, end_s)):
                        lines[target] = lines[target].painted(from_s, to_s, is_on)

    def _respread(self, lines: list[Timeline], pump: int) -> None:
        duty = sum(end_s - start_s for start_s, end_s, is_on in lines[pump].stretches() if is_on) / DAY_S
        starts = int(self.rng.integers(min(self.max_starts, 1), min(self.max_starts, 6) + 1))
        lines[pump] = evenly_spread(duty if starts else 1 - duty, starts, self.rng.random())
