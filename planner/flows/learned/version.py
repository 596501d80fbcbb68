"""What a day's refinement stores."""

from typing import Literal, TypeAlias

from pydantic import Field

from planner.flows.learned.measurement import Measurement, Stored

FindingKind: TypeAlias = Literal["leak", "blocked_branch", "passing_valve", "worn_pump"]


class Finding(Stored):
    kind: FindingKind
    device: str
    since_s: float
    size: float
    """L/s for a leak or a passing valve; else the share of the flow that is lost."""
    message: str


class Watch(Stored):
    """What the days so far have said about one possible fault."""

    kind: FindingKind
    device: str
    first_sizes: tuple[float, ...] = ()
    """Their median is normal for this device."""
    bad_days: int = 0
    good_days: int = 0
    since_s: float | None = None
    size: float = 0.0


class Correction(Stored):
    """A factor on the scheme's own flows into one tank, in every state."""

    factor: float = 1.0
    error: float = 0.1


class RefinedState(Measurement):
    is_predicted: bool = False
    """The scheme's flows have no measurement of this state, and the telemetry does not yet amount to one."""


class FlowsVersion(Stored):
    format: Literal[1] = 1
    number: int = 0
    made_at_s: float = 0.0
    """The time of the last reading in it."""
    basis_lps: tuple[float, ...] = ()
    """Sums over the scheme's own flows. When those are replaced, the corrections to them no longer hold."""
    corrections: dict[str, Correction] = Field(default_factory=dict)
    power_factor: float = 1.0
    states: tuple[RefinedState, ...] = ()
    """Those seen in use, the latest first, with the corrections already in them."""
    findings: tuple[Finding, ...] = ()
    watches: tuple[Watch, ...] = ()
