"""What a network's plan must keep to, beyond the hydraulics."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from planner.scheduling.request import Hold


@dataclass(frozen=True)
class Rules:
    """Pressures and velocities are in the file's units."""

    max_starts: int | None = None
    """For each pump in the repeating day, so that a spell over the day's end counts once."""
    min_pressure: float = 0.0
    """At every junction that has a demand."""
    min_pressure_at: Mapping[str, float] = field(default_factory=dict)
    max_velocity: float | None = None
    no_saturation: bool = False
    """No tank may become full or empty."""
    switch_price: float = 0.0
    """Added to the objective, though not to the cost, for each start and each stop."""
    holds: tuple[Hold, ...] = ()
    """Pumps that are not the plan's to choose for a while."""
