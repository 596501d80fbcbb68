"""How far the simulated world is from the scheme file."""

import random
from dataclasses import dataclass


@dataclass(frozen=True)
class Noise:
    """Standard deviations, as fractions."""

    daily_demand: float = 0.10
    hourly_demand: float = 0.20
    branch_flow: float = 0.05
    """Drawn once for each tank's branch, station and pump curve; it holds for the whole run."""
    sensor: float = 0.01
    """Of a tank's capacity for levels, and of the reading for flows."""


NO_NOISE = Noise(0, 0, 0, 0)


def stream(seed: int, purpose: str) -> random.Random:
    """Each purpose has its own numbers, so that two policies with one seed meet the same demand."""
    return random.Random(f"{seed}:{purpose}")


def factor(numbers: random.Random, deviation: float) -> float:
    return max(0.0, numbers.gauss(1, deviation))
