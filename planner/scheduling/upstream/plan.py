"""A plan for a scheme with works."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from planner.scheduling.plan import Plan
from planner.scheduling.upstream.margin import Margin


@dataclass(frozen=True)
class SourceDay:
    production_m3: float
    """To be made ready, with the margin."""
    drawn_m3: float
    cost: float
    """Of what is drawn, or of the source's least production if that is more."""


@dataclass(frozen=True, kw_only=True)
class StagedPlan(Plan):
    """Its slots list the works' pumps and valves too, and its volumes the reservoirs. `cost` is for energy alone."""

    sources: Mapping[str, SourceDay]
    margin: Margin = field(compare=False)
    margin_m3: float
    """As much of the margin as the works can deliver."""
    demand_m3: float

    @property
    def water_cost(self) -> float:
        return sum(source.cost for source in self.sources.values())

    @property
    def margin_rate(self) -> float:
        return self.margin_m3 / (self.demand_m3 or 1)
