"""What every source of flows answers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from planner.arrays import Floats
from planner.scheme.model import State


class StateFlow(NamedTuple):
    inflow_lps: Floats
    """Into each tank, in the order of `scheme.tanks`."""
    power_kw: float
    is_predicted: bool = False
    """True when a fitted model gave it. Plans prefer the others."""


class Flows(Protocol):
    """Picklable, so that a plan can be made in another process."""

    def listed_states(self) -> Sequence[State] | None:
        """The only states that may be asked for, besides all-off. None when any state may."""

    def in_state(self, on: State) -> StateFlow: ...
