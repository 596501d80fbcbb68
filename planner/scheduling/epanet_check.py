"""What EPANET found when it replayed a bare network's plan, as plain values. They are stored with the plan."""

from collections.abc import Mapping
from dataclasses import dataclass

from userfiles.phrase import Phrase


@dataclass(frozen=True)
class ReplayTotals:
    step_s: int
    """The hydraulic step."""
    cost: float
    energy_kwh: float
    pumped_m3: float
    """Summed over the pumps, so water that is lifted twice counts twice. What a pump only churns does not count."""
    is_valid: bool
    is_whole: bool
    """False when EPANET could not reach the day's end."""
    violations: tuple[Phrase, ...] = ()
    """Listed only for the replays whose violations are shown."""

    @property
    def cost_per_m3(self) -> float:
        return self.cost / self.pumped_m3 if self.pumped_m3 > 0 else 0.0


@dataclass(frozen=True)
class MilpCheck:
    pieces: int
    model_cost: float
    gap: float
    """The cost as the MILP reckons it, and how far that is above the MILP's own bound."""
    flow_error: float
    head_error: float
    """Against EPANET, as fractions."""
    replay: ReplayTotals
    five_minute: ReplayTotals


@dataclass(frozen=True)
class Trace:
    """A day at a five-minute step, with a value for each time that EPANET solved."""

    start_clock_s: int
    times_s: tuple[int, ...]
    power_kw: tuple[float, ...]
    margin_m: tuple[float, ...]
    """How far the worst pressure is above its floor."""
    volumes_m3: tuple[tuple[float, ...], ...]
    """For each tank."""


@dataclass(frozen=True)
class EpanetCheck:
    replay: ReplayTotals
    """At the file's own hydraulic step, which decides whether the plan is valid."""
    five_minute: ReplayTotals
    own_controls: ReplayTotals
    own_five_minute: ReplayTotals | None
    """The day under the file's own controls. None: there was no time for it."""
    milp: MilpCheck | None
    trace: Trace
    churning_s: Mapping[str, float]
    """How long each pump runs with next to no head or no flow."""
    peak_s: int
    peak_valves: tuple[tuple[float, float], ...]
    """When the most is pumped, and how the links that the file's controls work stand then."""
