"""A fast clock that moves only while all on it are waiting, so a slow machine gives a slower run, not a worse one."""

import asyncio
import contextlib
import time
from collections.abc import Callable

from agent.runtime.clock import Clock
from tankwise.twin.water.model import WaterModel

_TICK_S = 1e-3  # so that rounding never wakes a loop just before it is due
_RECHECK_S = 0.05


class SteppedClock(Clock):
    """Its time is the water's. `parties` counts the loops on it, each of which calls `wait` when it is idle."""

    def __init__(self, water: WaterModel, parties: int, speed: Callable[[], float]) -> None:
        self._water, self._parties, self._speed = water, parties, speed
        self._waiting: dict[asyncio.Event, float] = {}
        self._has_new_waiter = asyncio.Event()

    def utc_s(self) -> float:
        return self._water.time_s

    def monotonic_s(self) -> float:
        return self._water.time_s - self._water.start_s

    async def wait(self, wake: asyncio.Event, timeout_s: float) -> None:
        """Unlike a real clock it ends a timeout by setting `wake`, which callers clear in any case."""
        self._waiting[wake] = self.utc_s() + timeout_s + _TICK_S
        self._has_new_waiter.set()
        try:
            await wake.wait()
        finally:
            del self._waiting[wake]

    async def run_until(self, end_s: float, is_held: Callable[[], bool]) -> None:
        """At `speed` times real time, or more slowly. It stands still while `is_held`, and does not catch up."""
        stepped_s = time.monotonic()
        while self.utc_s() < end_s:
            if not self._are_all_waiting() or is_held():
                self._has_new_waiter.clear()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_RECHECK_S):
                        await self._has_new_waiter.wait()
                continue
            next_s = min(end_s, *self._waiting.values())
            step_real_s = (next_s - self.utc_s()) / self._speed()
            if (early_s := stepped_s + step_real_s - time.monotonic()) > 0:
                await asyncio.sleep(min(early_s, _RECHECK_S))
                continue
            stepped_s = max(stepped_s + step_real_s, time.monotonic() - _RECHECK_S)
            self._water.advance_to(next_s)
            for wake, due_s in self._waiting.items():
                if due_s <= next_s + _TICK_S / 2:
                    wake.set()

    def _are_all_waiting(self) -> bool:
        return len(self._waiting) >= self._parties and not any(wake.is_set() for wake in self._waiting)
