"""What there is to say of a plan's sources, margin and stations, for the terminal, the report and plan.json."""

from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import TypeAlias

from planner.reports.text import columns
from planner.scheduling.plan import Plan, ProductionMargin
from planner.scheduling.topology import Topology, edges_of, totals
from planner.scheme.model import Scheme
from userfiles.words import amount_text, count_text

Listing: TypeAlias = tuple[list[str], list[list[str]]]
"""A header and its rows."""

_CHANGES_A_YEAR = (100, 50, 25, 10, 5, 1)


@dataclass(frozen=True)
class UpstreamSummary:
    scheme: Scheme
    plan: Plan
    margin: ProductionMargin

    def figures(self) -> list[tuple[str, str, str]]:
        plan = self.plan
        margin = "Margin", "none", "not even the demand is met"
        if (days := self.margin.changes_a_year) is not None:
            margin = (
                "Margin",
                f"{self.margin.rate:.1%}",
                f"the plan changes on about {count_text(round(days), 'day')} a year",
            )
        in_all = f"{amount_text(plan.water_cost + plan.cost)} with the energy"
        return [("Water cost", amount_text(plan.water_cost), in_all), margin] if plan.water_cost else [margin]

    def sources(self) -> Listing:
        rows = []
        for source in self.scheme.upstream.sources:
            its, limit = self.plan.sources[source.id], source.max_daily_m3
            volumes = amount_text(its.production_m3), amount_text(its.drawn_m3)
            rows.append([source.id, *volumes, "none" if limit is None else amount_text(limit), amount_text(its.cost)])
        return ["Source", "Produce m3", "Draw m3", "Limit m3", "Cost"], rows

    def stations(self) -> Listing:
        slots = self.plan.slots
        flow_lps, power_kw = Topology(self.scheme).lifts(slots)
        lifted_m3, energy_kwh = (
            totals(slots, per_s, edges_of(slots)[-1:])[0] for per_s in (flow_lps / 1000, power_kw / 3600)
        )
        rows = []
        for station, m3, kwh in zip(self.scheme.upstream.stations, lifted_m3, energy_kwh, strict=True):
            states = [slot.on.intersection(station.devices) for slot in (slots[-1], *slots)]
            switchings = sum(old != new for old, new in pairwise(states))
            way = f"{station.origin} to {station.destination}"
            rows.append([station.id, way, amount_text(m3), amount_text(kwh), str(switchings)])
        return ["Station", "Way", "m3", "kWh", "Switchings"], rows

    def margins(self) -> Listing:
        rates = (f"{self.margin.rate_for(changes):.1%}" for changes in _CHANGES_A_YEAR)
        return ["Days a year with a change of plan", *map(str, _CHANGES_A_YEAR)], [["Margin on the demand", *rates]]

    def basis(self) -> str:
        settings, days = self.scheme.upstream.production, self.margin.history_days
        if days:
            return f"The margin rests on the forecast's errors over {count_text(days, 'day')}."
        return (
            f"The margin assumes that each tank's daily demand is off by {settings.daily_error:.0%}. "
            "A history under [production] replaces that with the forecast's own errors."
        )

    def text(self) -> str:
        blocks = [columns(*self.sources(), numeric=range(1, 5)), columns(*self.margins(), numeric=range(1, 7))]
        stations = [columns(*self.stations(), numeric=range(2, 5))] if self.scheme.upstream.stations else []
        return "\n\n".join([*stations, *blocks])

    def json_keys(self) -> dict[str, object]:
        plan, margin = self.plan, self.margin
        return {
            "water_cost": plan.water_cost,
            "sources": {source: asdict(its) for source, its in plan.sources.items()},
            "margin": {"rate": margin.rate, "changes_a_year": margin.changes_a_year, "curve": margin.curve[::5]},
        }
