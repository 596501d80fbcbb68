"""The part of a summary that tells what the sources give, with what margin, and what the stations lift."""

from itertools import pairwise

from planner.reports.text import Figure, Listing
from planner.scheduling.plan import Plan, ProductionMargin
from planner.scheduling.topology import Topology, edges_of, totals
from planner.scheme.model import Scheme
from userfiles.words import amount_text, count_text

_CHANGES_A_YEAR = (100, 50, 25, 10, 5, 1)


def figures(plan: Plan, margin: ProductionMargin) -> list[Figure]:
    ready = "Margin", "none", "not even the demand is met"
    if (days := margin.changes_a_year) is not None:
        ready = "Margin", f"{margin.rate:.1%}", f"the plan changes on about {count_text(round(days), 'day')} a year"
    in_all = f"{amount_text(plan.water_cost + plan.cost)} with the energy"
    return [("Water cost", amount_text(plan.water_cost), in_all), ready] if plan.water_cost else [ready]


def sources(scheme: Scheme, plan: Plan) -> Listing:
    if plan.margin is None:
        rows = [[name, amount_text(its.drawn_m3)] for name, its in plan.sources.items()]
        return Listing(["Source", "Gives m3"], rows, [1])
    rows = []
    for source in scheme.upstream.sources:
        its, limit = plan.sources[source.id], source.max_daily_m3
        volumes = amount_text(its.production_m3), amount_text(its.drawn_m3)
        rows.append([source.id, *volumes, "none" if limit is None else amount_text(limit), amount_text(its.cost)])
    return Listing(["Source", "Produce m3", "Draw m3", "Limit m3", "Cost"], rows, range(1, 5))


def stations(scheme: Scheme, plan: Plan) -> Listing:
    slots, rows = plan.slots, []
    flow_lps, power_kw = Topology(scheme).lifts(slots)
    lifted_m3, energy_kwh = (
        totals(slots, per_s, edges_of(slots)[-1:])[0] for per_s in (flow_lps / 1000, power_kw / 3600)
    )
    for station, m3, kwh in zip(scheme.upstream.stations, lifted_m3, energy_kwh, strict=True):
        states = [slot.on.intersection(station.devices) for slot in (slots[-1], *slots)]
        switchings = sum(old != new for old, new in pairwise(states))
        way = f"{station.origin} to {station.destination}"
        rows.append([station.id, way, amount_text(m3), amount_text(kwh), str(switchings)])
    return Listing(["Station", "Way", "m3", "kWh", "Switchings"], rows, range(2, 5))


def margins(margin: ProductionMargin) -> Listing:
    rates = (f"{margin.rate_for(changes):.1%}" for changes in _CHANGES_A_YEAR)
    header = ["Days a year with a change of plan", *map(str, _CHANGES_A_YEAR)]
    return Listing(header, [["Margin on the demand", *rates]], range(1, 7))


def basis(scheme: Scheme, margin: ProductionMargin) -> str:
    if margin.history_days:
        return f"The margin rests on the forecast's errors over {count_text(margin.history_days, 'day')}."
    return (
        f"The margin assumes that each tank's daily demand is off by {scheme.upstream.production.daily_error:.0%}. "
        "A history under [production] replaces that with the forecast's own errors."
    )
