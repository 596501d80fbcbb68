"""A schedule's slots as lists, to edit."""

import numpy as np

from planner.scheduling.valves.problem import Schedule
from planner.scheduling.valves.states import IDLE


class SlotList:
    def __init__(self, schedule: Schedule) -> None:
        self.rows: list[int] = schedule.rows.tolist()
        self.lengths_h: list[float] = np.diff(schedule.times_h).tolist()

    def __len__(self) -> int:
        return len(self.rows)

    def start_h(self, slot: int) -> float:
        return sum(self.lengths_h[:slot])

    def remove(self, slot: int) -> tuple[int, float]:
        """Its neighbours take its time, so that all other slots stay where they are."""
        row, length_h = self.rows.pop(slot), self.lengths_h.pop(slot)
        neighbours = [place for place in (slot - 1, slot) if 0 <= place < len(self)]
        running = [place for place in neighbours if self.rows[place] != IDLE] or neighbours
        for place in running:
            self.lengths_h[place] += length_h / len(running)
        return row, length_h

    def insert(self, slot: int, row: int, length_h: float) -> None:
        """It takes its time from its neighbours."""
        neighbours = [place for place in (slot - 1, slot) if 0 <= place < len(self)]
        running = [place for place in neighbours if self.rows[place] != IDLE] or neighbours
        part = min(length_h / (sum(self.lengths_h[place] for place in running) or 1.0), 0.6)  # theirs may be nil
        taken_h = 0.0
        for place in running:
            taken_h += self.lengths_h[place] * part
            self.lengths_h[place] *= 1 - part
        self.rows.insert(slot, row)
        self.lengths_h.insert(slot, taken_h)

    def split(self, slot: int, part: float) -> None:
        length_h = self.lengths_h[slot]
        self.rows.insert(slot, self.rows[slot])
        self.lengths_h[slot : slot + 1] = length_h * part, length_h * (1 - part)
