"""Virtual time: it jumps from one due action to the next."""

import heapq
import itertools
import math
from collections.abc import Callable

from tankwise.twin.water.model import WaterModel

Action = Callable[[], object]


class EventQueue:
    def __init__(self, water: WaterModel) -> None:
        self.now_s = water.time_s
        self._water = water
        self._due: list[tuple[float, int, Action]] = []
        self._order = itertools.count()

    def at(self, time_s: float, action: Action) -> None:
        heapq.heappush(self._due, (max(time_s, self.now_s), next(self._order), action))

    def after(self, delay_s: float, action: Action) -> None:
        self.at(self.now_s + delay_s, action)

    def run_until(self, end_s: float) -> None:
        while self._due and self._due[0][0] <= end_s:
            self.now_s, _, action = heapq.heappop(self._due)
            self._water.advance_to(self.now_s)
            action()
        self.now_s = max(self.now_s, end_s)
        self._water.advance_to(end_s)


class Timer:
    """Calls its action once, at the earliest time that has been asked for since the last call."""

    def __init__(self, event_queue: EventQueue, action: Action) -> None:
        self._event_queue, self._action = event_queue, action
        self._due_s = math.inf

    def fire_by(self, time_s: float) -> None:
        if time_s < self._due_s:
            self._due_s = time_s
            self._event_queue.at(time_s, self._fire)

    def _fire(self) -> None:
        if self._due_s <= self._event_queue.now_s:
            self._due_s = math.inf
            self._action()
