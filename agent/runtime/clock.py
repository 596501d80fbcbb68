"""The clock that the agent and the service run on: the machine's, or a fast one for a simulated scheme."""

import asyncio
import contextlib
import ctypes
import math
import os
import sys
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path

from userfiles.errors import InputError

ENVIRONMENT_VARIABLE = "TANKWISE_FAST_CLOCK"
_TIME_ERROR = 5


class Clock(ABC):
    speed: float = 1.0

    @abstractmethod
    def utc_s(self) -> float:
        """Seconds since 1970. It may be wrong, and may jump."""

    @abstractmethod
    def monotonic_s(self) -> float: ...

    async def wait(self, wake: asyncio.Event, timeout_s: float) -> None:
        """Until `wake` is set or `timeout_s` has passed on this clock. The caller clears `wake`."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s / self.speed):
                await wake.wait()

    async def sleep(self, seconds: float) -> None:
        await self.wait(asyncio.Event(), seconds)

    def utc_error_s(self) -> float | None:
        """How wrong `utc_s` can be, or None when nothing vouches for it. A simulation's clock is exact."""
        return 0.0

    def boot_id(self) -> str | None:
        """The same for as long as `monotonic_s` counts from the same origin."""
        return None


class SystemClock(Clock):
    def utc_s(self) -> float:
        return time.time()

    def monotonic_s(self) -> float:
        if sys.platform == "linux":
            return time.clock_gettime(time.CLOCK_BOOTTIME)  # unlike time.monotonic, it counts through a suspend
        return time.monotonic()

    def utc_error_s(self) -> float | None:
        """The kernel's own bound, which NTP keeps and any setting of the clock by hand clears."""
        if sys.platform != "linux":
            return None
        timex = (ctypes.c_long * 64)()  # struct timex, zeroed to only read; its fourth word is maxerror in microseconds
        return timex[3] / 1e6 if 0 <= ctypes.pythonapi.adjtimex(timex) < _TIME_ERROR else None

    def boot_id(self) -> str | None:
        try:
            return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        except OSError:
            return None


@dataclass
class FastClock(Clock):
    """Reads `start_s` when it is made and runs `speed` times too fast. Processes on one machine can share it."""

    start_s: float
    speed: float
    origin_s: float = field(default_factory=time.monotonic)

    def utc_s(self) -> float:
        return self.start_s + self.monotonic_s()

    def monotonic_s(self) -> float:
        return (time.monotonic() - self.origin_s) * self.speed

    def environment(self) -> dict[str, str]:
        """What a child process needs for `clock_from_environment` to give this clock."""
        return {ENVIRONMENT_VARIABLE: f"{self.start_s!r},{self.speed!r},{self.origin_s!r}"}


def clock_from_environment() -> Clock:
    if not (text := os.environ.get(ENVIRONMENT_VARIABLE)):
        return SystemClock()
    try:
        start_s, speed, origin_s = map(float, text.split(","))
    except ValueError:
        start_s = speed = origin_s = math.nan
    if not (speed > 0 and math.isfinite(start_s + speed + origin_s)):
        raise InputError(ENVIRONMENT_VARIABLE, f'"{text}" is not a clock', "Unset it; it is only for simulations.")
    return FastClock(start_s, speed, origin_s)
