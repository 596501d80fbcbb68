"""What the simulated water asks of a model of the pipes."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeAlias

from planner.scheme.model import State, Tank
from tankwise.twin.water.balance import WaterBalance

Balances: TypeAlias = Mapping[str, WaterBalance]


class Rates(NamedTuple):
    """They hold until `until_s`, unless a device is switched first."""

    until_s: float
    on: State
    """The pumps that really run and the valves that really pass water."""
    inflow_lps: Mapping[str, float]
    outflow_lps: Mapping[str, float]
    """Both have every storage and source. A village's outflow is its demand, whether or not that is met."""
    pump_lps: Mapping[str, float]
    power_kw: float
    cost_per_h: float
    is_deadheading: bool
    dry: frozenset[str]
    """The reservoirs that have run dry."""

    def net_lps(self, storage: str) -> float:
        return self.inflow_lps[storage] - self.outflow_lps[storage]


class Hydraulics(Protocol):
    baseline: str
    """What runs the scheme when no plan does."""
    source_ids: tuple[str, ...]
    starting_m3: dict[str, float]
    """What each storage holds at first, unless the run says otherwise."""
    supplied: tuple[Tank, ...]
    """Where water counts as delivered: the totals of supply and demand are taken over these."""

    def rates(self, time_s: float, on: State, has_supply: bool, balances: Balances) -> Rates:
        """`on` is how the devices are set. Time never goes back."""

    def min_pump_lps(self, pump: str) -> float:
        """The least that the pump gives when all is well."""
