"""The report on a plan of any kind. A section is left out when the scheme or the plan has nothing for it."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from planner.arrays import Floats
from planner.reports import charts, production, replays
from planner.reports.axis import TimeAxis, day_axis, value_ticks
from planner.reports.baselines import Baseline
from planner.reports.charts import Level, Series, Span, Track
from planner.reports.page import figures, folded, note, notices, page, section, subheading, table
from planner.reports.run_sheet import switching_table, turns_section
from planner.reports.summary import Summary
from planner.reports.text import Listing
from planner.scheduling.check.replay import Deliveries
from planner.scheduling.topology import Topology, edges_of
from planner.scheme.horizon import Horizon
from userfiles.words import amount_text, count_text, duration_text


def plan_report(summary: Summary, day: Horizon, volumes: tuple[Floats, Floats], baselines: Sequence[Baseline]) -> str:
    """`volumes` are the times and the volumes that `Scheduler.volumes_m3` gives."""
    plan, switchings = summary.plan, count_text(len(summary.timetable.switchings()), "switching")
    check = plan.epanet_check
    return page(
        summary.title,
        summary.subtitle,
        notices(summary.violations(), is_urgent=True),
        figures((_cubed(name), value, _cubed(remark)) for name, value, remark in summary.figures()),
        notices([*summary.limits(), *summary.warnings()], is_urgent=True),
        notices(summary.notes()),
        _comparison(summary, baselines) if baselines and not plan.violations else "",
        section("Against the file's own controls", _table(replays.comparison(check))) if check else "",
        _production(summary) if plan.sources else "",
        _schedule(summary, day),
        turns_section(summary.timetable) if summary.timetable.has_turns else "",
        _stations(summary) if summary.scheme.upstream.stations else "",
        *_levels(summary, day, *volumes),
        _tanks(summary) if summary.scheme.villages else "",
        section("Reservoirs", _table(summary.reservoirs())) if summary.scheme.balancing_ids else "",
        _areas(summary) if not summary.scheme.storages else "",
        section("Timetable", folded(switchings, switching_table(summary.timetable))),
    )


def _cubed(text: str) -> str:
    return text.replace("m3", "m\u00b3")


def _table(listing: Listing) -> Markup:
    return table(list(map(_cubed, listing.header)), listing.rows, listing.numeric)


def _production(summary: Summary) -> Markup:
    sources, margin = _table(production.sources(summary.scheme, summary.plan)), summary.plan.margin
    if margin is None:
        return section("Production", sources)
    percent, days = (np.array(margin.curve) * [100, 1]).T
    ticks = value_ticks(0, max(percent[np.argmax(days < 0.2)], 110 * margin.rate))
    axis = TimeAxis(0, ticks[-1], tuple((tick, f"{tick:g}%") for tick in ticks), "{:.1f}%".format)
    title, is_shown = "Days a year with a change of plan, against the margin on the demand", percent <= ticks[-1]
    line = Series(title, percent[is_shown], days[is_shown], is_filled=True)
    return section(
        "Production",
        sources,
        subheading(title),
        charts.line_chart(axis, [line], title, now_s=100 * margin.rate),
        note("The upright line is this plan's margin. The plan must change on a day when the demand passes it."),
        _table(production.margins(margin)),
    )


def _schedule(summary: Summary, day: Horizon) -> Markup:
    scheme, plan, no_supply = summary.scheme, summary.plan, day.supply_gaps_s()
    from_s, to_s = summary.timetable.shown_s
    axis = day_axis(to_s, day.start_clock_s, from_s)
    rows = [Track(pump, plan.on_intervals(pump), "pump") for pump in scheme.all_pump_ids]
    rows += [Track(tank, plan.on_intervals(tank)) for tank in scheme.all_valve_ids]
    title = "Tariff, per kWh" if scheme.tariff else "Tariff: none is given, so a kWh costs 1"
    title += ", averaged over the pumps" * bool(plan.epanet_check)
    above = [charts.steps(title, day.edges_s, day.price_per_kwh)] if scheme.all_pump_ids else []
    below = _effects(summary)
    # The widest label of any of the charts sets the margin that they share.
    ticks = (tick for line in above + below for tick in value_ticks(min(0, *line.values), max(line.values)))
    labels = [*summary.timetable.devices, *(f"{tick:,.8g}" for tick in ticks)]
    keys = [("Pump running", "pump")] if scheme.all_pump_ids else []
    keys += [("Valve open", "water")] if scheme.all_valve_ids else []
    keys += [("No supply", "shade")] if no_supply else []
    return section(
        "Schedule",
        *(_strip_chart(axis, line, no_supply, labels) for line in above),
        charts.legend(keys),
        charts.gantt(axis, rows, "When each pump runs and each valve is open", no_supply, beside=labels),
        *(_strip_chart(axis, line, no_supply, labels) for line in below),
    )


def _effects(summary: Summary) -> list[Series]:
    """What the schedule leads to: as EPANET replayed it, or else as the flows of its states give it."""
    scheme, plan = summary.scheme, summary.plan
    if plan.epanet_check and (rules := scheme.network_rules):
        trace = plan.epanet_check.trace
        edges_s = [*trace.times_s, trace.times_s[-1]]
        limits = "pressure" if rules.max_velocity is None else "pressure, or velocity at 10 m for each m/s"
        margin = charts.steps(f"Least margin of {limits}, m", edges_s, trace.margin_m, "good")
        return [charts.steps("Power, kW", edges_s, trace.power_kw, "pump"), margin]
    states = Deliveries(scheme, summary.flows, plan).states
    delivered_lps = [flow.inflow_lps[: len(scheme.villages)].sum() for flow in states]
    power_kw = Topology(scheme).lifts(plan.slots)[1].sum(axis=1) + [flow.power_kw for flow in states]
    lines = [charts.steps("Flow into all tanks, L/s", edges_of(plan.slots), delivered_lps, "water")]
    return [*lines, charts.steps("Power, kW", edges_of(plan.slots), power_kw, "pump")] if scheme.all_pump_ids else lines


def _strip_chart(axis: TimeAxis, line: Series, no_supply: Sequence[Span] = (), labels: Sequence[str] = ()) -> Markup:
    chart = charts.line_chart(axis, [line], line.label, height_px=70, shaded=no_supply, beside=labels)
    return subheading(line.label) + chart


def _stations(summary: Summary) -> Markup:
    scheme, plan = summary.scheme, summary.plan
    strips = (
        _strip_chart(day_axis(), charts.steps(f"{station.id}, L/s", edges_of(plan.slots), flow_lps, "water"))
        for station, flow_lps in zip(scheme.upstream.stations, Topology(scheme).lifts(plan.slots)[0].T, strict=True)
    )
    return section("Stations", _table(production.stations(scheme, plan)), *strips)


def _levels(summary: Summary, day: Horizon, times_s: Floats, volumes_m3: Floats) -> list[Markup]:
    scheme, axis = summary.scheme, day_axis(day.length_s, day.start_clock_s)
    tanks = scheme.villages or scheme.storages
    sections = []
    for title, chosen in ("Reservoir levels", slice(len(tanks), None)), ("Tank levels", slice(len(tanks))):
        storages = scheme.storages[chosen]
        levels = [
            Level(one.id, times_s, its_m3, one.capacity_m3, scheme.working_range_m3(one))
            for one, its_m3 in zip(storages, volumes_m3.T[chosen], strict=True)
            if one.pattern
        ]
        parts = [charts.legend([("Level", "water"), ("Working range", "band")])] if levels else []
        parts.append(charts.level_curves(axis, levels, day.supply_gaps_s()))
        if len(levels) < len(storages):
            parts.append(note("A tank with no pattern has no level curve: only its daily volume is planned."))
        sections += [section(title, *parts)] if storages else []
    return sections


def _tanks(summary: Summary) -> Markup:
    rows, time_on = [], summary.timetable.time_on
    for tank in summary.scheme.villages:
        volumes_m3 = (tank.capacity_m3, tank.daily_demand_m3, summary.inflow_m3[tank.id], summary.shortfall_m3(tank))
        rows.append([tank.id, *map(amount_text, volumes_m3), f"{summary.share(tank):.1%}", time_on(tank.id)])
    volumes = (f"{name}, m\u00b3" for name in ("Capacity", "Demand", "Delivered", "Shortfall"))
    listing = table(["Tank", *volumes, "Demand met", "Valve open"], rows, numeric=range(1, 7))
    return section("Tanks", listing if len(rows) <= 30 else folded(count_text(len(rows), "tank"), listing))


def _areas(summary: Summary) -> Markup:
    from planner.reports.area_map import areas_section  # it needs EPANET and scipy, which are slow to import

    return areas_section(summary)


def _comparison(summary: Summary, baselines: Sequence[Baseline]) -> Markup:
    scheme, plan = summary.scheme, summary.plan
    totals = (plan.cost, plan.energy_kwh, plan.supply_s, summary.delivered_m3, plan.served_fraction)
    ours = Baseline("This plan", "", *totals)
    is_timed = scheme.objective == "time" or not scheme.pumps
    shown = [ours, *(baseline for baseline in baselines if not baseline.unavailable)]
    per_m3 = [(way.supply_s if is_timed else way.cost) / (way.delivered_m3 or np.inf) for way in shown]
    rows = []
    for way, unit_cost in zip(shown, per_m3, strict=True):
        has_saving = way is not ours and unit_cost > 0 and ours.delivered_m3 > 0
        rows.append(
            [
                Markup("<b>{}</b>").format(way.name),
                charts.bar(unit_cost / (max(per_m3) or 1), "water" if way is ours else "muted"),
                f"{1 - per_m3[0] / unit_cost:.1%}" if has_saving else "",
                f"{way.min_share:.0%}",
                *([amount_text(way.cost), amount_text(way.energy_kwh)] if scheme.pumps else []),
                duration_text(way.supply_s),
                amount_text(way.delivered_m3),
            ]
        )
    header = ["", f"{'Time' if is_timed else 'Cost'} per m\u00b3", "The plan saves", "Worst-served tank gets"]
    header += [*(["Cost", "Energy, kWh"] if scheme.pumps else []), "Supply time", "Water, m\u00b3"]
    rules = [
        f"{way.name}: not worked out, as {way.unavailable}." if way.unavailable else f"{way.name}: {way.rule}."
        for way in baselines
    ]
    rules.append("Savings are per m\u00b3 delivered. The last two ways ignore tank levels and pay the mean price.")
    rules += ["None of the ways keeps to the staff's hours."] * bool(summary.timetable.by_hand and scheme.staff)
    comparison = table(header, rows, numeric=range(2, len(header)))
    return section("Saving against the usual ways", comparison, note(" ".join(rules)))
