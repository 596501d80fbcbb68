"""The clock that the agent and the service run on: the machine's, or a fast one for a simulated scheme."""

import asyncio
import math
import os
import time
from dataclasses import dataclass, field

from userfiles.errors import InputError

ENVIRONMENT_VARIABLE = "TANKWISE_FAST_CLOCK"


class Clock:
    speed: float = 1.0

    def wall_s(self) -> float:
        """Seconds since 1970. It may be wrong, and may jump."""
        return time.time()

    def monotonic_s(self) -> float:
        return time.monotonic()

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds / self.speed)


@dataclass
class FastClock(Clock):
    """Reads `start_s` when it is made and runs `speed` times too fast. Processes on one machine can share it."""

    start_s: float
    speed: float = 1.0
    origin_s: float = field(default_factory=time.monotonic)

    def wall_s(self) -> float:
        return self.start_s + self.monotonic_s()

    def monotonic_s(self) -> float:
        return (time.monotonic() - self.origin_s) * self.speed

    def environment(self) -> dict[str, str]:
        """What a child process needs for `clock_from_environment` to give this clock."""
        return {ENVIRONMENT_VARIABLE: f"{self.start_s!r},{self.speed!r},{self.origin_s!r}"}


def clock_from_environment() -> Clock:
    if not (text := os.environ.get(ENVIRONMENT_VARIABLE)):
        return Clock()
    try:
        start_s, speed, origin_s = map(float, text.split(","))
    except ValueError:
        start_s = speed = origin_s = math.nan
    if not (speed > 0 and math.isfinite(start_s + speed + origin_s)):
        raise InputError(ENVIRONMENT_VARIABLE, f'"{text}" is not a clock', "Unset it; it is only for simulations.")
    return FastClock(start_s, speed, origin_s)
