"""The report on a scheme's plan."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from planner.reports import charts, upstream_report
from planner.reports.axis import TimeAxis, day_axis, value_ticks
from planner.reports.baselines import Baseline
from planner.reports.charts import Level, Span, Track
from planner.reports.page import figures, folded, note, notices, page, section, subheading, table
from planner.reports.run_sheet import switching_table
from planner.reports.summary import Summary
from planner.scheduling.topology import Topology
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import Horizon
from userfiles.phrase import sentences
from userfiles.words import amount_text, count_text, duration_text


def plan_report(summary: Summary, day: Horizon, baselines: Sequence[Baseline], remarks: Sequence[str] = ()) -> str:
    plan = summary.plan
    no_supply = supply_gaps(day)
    return page(
        summary.scheme.name,
        summary.subtitle,
        figures((name, value, remark.replace("m3", "m\u00b3")) for name, value, remark in summary.figures()),
        notices(sentences(plan.limited_by), is_urgent=True),
        notices([*plan.notes, *remarks]),
        upstream_report.production(summary.upstream) if summary.upstream else _comparison(summary, baselines),
        _schedule(summary, day, no_supply),
        upstream_report.stages(summary.upstream, summary.flows) if summary.upstream else "",
        _levels(summary, day, no_supply),
        _tanks(summary),
        section(
            "Timetable",
            folded(count_text(len(summary.timetable.switchings()), "switching"), switching_table(summary.timetable)),
        ),
    )


def supply_gaps(horizon: Horizon, from_s: float = 0) -> list[Span]:
    changes = np.flatnonzero(np.diff(np.r_[0, ~horizon.may_supply, 0]))
    return [(start_s, end_s) for start_s, end_s in (from_s + horizon.edges_s[changes]).reshape(-1, 2).tolist()]


def _schedule(summary: Summary, day: Horizon, no_supply: list[Span]) -> Markup:
    scheme, plan = summary.scheme, summary.plan
    from_s, to_s = summary.timetable.shown_s
    axis = day_axis(to_s, from_s=from_s)
    tracks = [Track(pump, plan.on_intervals(pump), "pump") for pump in scheme.all_pump_ids]
    tracks += [Track(tank, plan.on_intervals(tank)) for tank in scheme.all_valve_ids]
    edges_s = [0, *(slot.end_s for slot in plan.slots)]
    states = [summary.flows.in_state(slot.on) for slot in plan.slots]
    below = [charts.steps("Flow into all tanks, L/s", edges_s, [flow.inflow_lps.sum() for flow in states], "water")]
    above = []
    if scheme.all_pump_ids:
        power_kw = Topology(scheme).lifts(plan.slots)[1].sum(axis=1) + [flow.power_kw for flow in states]
        below.append(charts.steps("Power, kW", edges_s, power_kw, "pump"))
        title = "Tariff, per kWh" if scheme.tariff else "Tariff: none is given, so a kWh costs 1"
        above.append(charts.steps(title, day.edges_s, day.price_per_kwh))
    # The widest label of any of the charts sets the margin that they share.
    ticks = (tick for line in above + below for tick in value_ticks(min(0, *line.values), max(line.values)))
    labels = [*summary.timetable.devices, *(f"{tick:,.8g}" for tick in ticks)]
    keys: list[tuple[str, charts.Key]] = [("Pump running", "pump")] if scheme.all_pump_ids else []
    keys.append(("Valve open", "water"))
    if no_supply:
        keys.append(("No supply", "shade"))
    return section(
        "Schedule",
        *(_strip_chart(axis, line, no_supply, labels) for line in above),
        charts.legend(keys),
        charts.gantt(axis, tracks, "When each pump runs and each valve is open", no_supply, beside=labels),
        *(_strip_chart(axis, line, no_supply, labels) for line in below),
    )


def _strip_chart(axis: TimeAxis, line: charts.Series, no_supply: list[Span], labels: list[str]) -> Markup:
    chart = charts.line_chart(axis, [line], line.label, height_px=70, shaded=no_supply, beside=labels)
    return subheading(line.label) + chart


def _levels(summary: Summary, day: Horizon, no_supply: list[Span]) -> Markup:
    scheme = summary.scheme
    times_s, volumes_m3 = planned_volumes_m3(scheme, summary.flows, day, summary.plan)
    levels = [
        Level(tank.id, times_s, volumes_m3[:, index], tank.capacity_m3, scheme.working_range_m3(tank))
        for index, tank in enumerate(scheme.tanks)
        if tank.pattern
    ]
    parts = [charts.legend([("Level", "water"), ("Working range", "band")])] if levels else []
    parts.append(charts.level_curves(day_axis(day.length_s), levels, no_supply))
    if len(levels) < len(scheme.tanks):
        parts.append(note("A tank with no pattern has no level curve: only its daily volume is planned."))
    return section("Tank levels", *parts)


def _tanks(summary: Summary) -> Markup:
    rows = []
    for tank, pumped_m3 in zip(summary.scheme.tanks, summary.pumped_m3, strict=True):
        spells = summary.plan.on_intervals(tank.id)
        volumes_m3 = (tank.capacity_m3, tank.daily_demand_m3, pumped_m3, summary.shortfall_m3(tank))
        open_s = sum(end_s - start_s for start_s, end_s in spells)
        rows.append([tank.id, *map(amount_text, volumes_m3), f"{summary.share(tank):.1%}", duration_text(open_s)])
    volumes = (f"{name}, m\u00b3" for name in ("Capacity", "Demand", "Delivered", "Shortfall"))
    listing = table(["Tank", *volumes, "Share", "Valve open"], rows, numeric=range(1, 7))
    return section("Tanks", listing if len(rows) <= 30 else folded(count_text(len(rows), "tank"), listing))


def _comparison(summary: Summary, baselines: Sequence[Baseline]) -> Markup:
    scheme, plan = summary.scheme, summary.plan
    totals = (plan.cost, plan.energy_kwh, plan.supply_s, float(summary.pumped_m3.sum()), plan.served_fraction)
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
    comparison = table(header, rows, numeric=range(2, len(header)))
    return section("Saving against the usual ways", comparison, note(" ".join(rules)))
