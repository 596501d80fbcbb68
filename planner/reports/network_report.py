"""The report on a network's plan."""

import numpy as np
from markupsafe import Markup

from planner.reports import charts
from planner.reports.area_map import area_map
from planner.reports.axis import TimeAxis, day_axis
from planner.reports.charts import Level, Series, Track
from planner.reports.network_summary import COMPARISON, NetworkSummary
from planner.reports.page import figures, folded, note, notices, page, section, subheading, table
from planner.reports.run_sheet import switching_table
from planner.scheme.model import DAY_S
from userfiles.words import amount_text, count_text


def network_report(summary: NetworkSummary) -> str:
    axis = day_axis(DAY_S, summary.result.network.start_clock_s)
    switchings = count_text(len(summary.timetable.switchings()), "switching")
    return page(
        summary.title,
        summary.subtitle,
        figures((_cubed(name), value, remark) for name, value, remark in summary.figures()),
        notices(summary.warnings(), is_urgent=True),
        notices(summary.notes()),
        section(
            "Against the file's own controls",
            table(list(map(_cubed, COMPARISON)), summary.comparison(), numeric=range(1, 5)),
        ),
        _schedule(summary, axis),
        _levels(summary, axis),
        _areas(summary),
        section("Timetable", folded(switchings, switching_table(summary.timetable))),
    )


def _cubed(text: str) -> str:
    return text.replace("m3", "m\u00b3")


def _schedule(summary: NetworkSummary, axis: TimeAxis) -> Markup:
    network, plan, run = summary.result.network, summary.result.plan, summary.result.tried.fine.run
    labels = [*network.pump_ids, "0,000,000"]  # so that the charts share a margin

    def strip(line: Series) -> Markup:
        return subheading(line.label) + charts.line_chart(axis, [line], line.label, height_px=70, beside=labels)

    is_shared = (network.prices == network.prices[:, :1]).all()
    tariff = f"Tariff, per kWh{'' if is_shared else ', averaged over the pumps'}"
    edges_s, times_s = [*network.period_starts_s, DAY_S], [*run.time_s, run.time_s[-1]]
    limits = "pressure" if network.rules.max_velocity is None else "pressure, or velocity at 10 m for each m/s"
    tracks = [Track(pump, plan.on_intervals(pump), "pump") for pump in network.pump_ids]
    return section(
        "Schedule",
        strip(charts.steps(tariff, edges_s, network.prices.mean(1))),
        charts.gantt(axis, tracks, "When each pump runs", beside=labels),
        strip(charts.steps("Power, kW", times_s, run.power_kw.sum(1), "pump")),
        strip(charts.steps(f"Least margin of {limits}, m", times_s, run.margin_m, "good")),
    )


def _levels(summary: NetworkSummary, axis: TimeAxis) -> Markup:
    network, run = summary.result.network, summary.result.tried.fine.run
    levels = [
        Level(tank.id, run.time_s.tolist(), np.interp(level, tank.levels, tank.volumes_m3), tank.capacity_m3)
        for tank, level in zip(network.tanks, run.level.T, strict=True)
    ]
    remark = note("At a 5-minute step, from each tank's least level to its greatest.")
    return section("Tank levels", charts.level_curves(axis, levels), remark) if levels else Markup()


def _areas(summary: NetworkSummary) -> Markup:
    result, areas = summary.result, summary.result.areas
    if areas is None:
        return Markup()
    running, rows = result.plan.on_at(areas.time_s), []
    for station, pumps in enumerate(areas.stations):
        names = [result.network.pump_ids[pump] for pump in pumps]
        on = ", ".join(name for name in names if name in running) or "none"
        nodes, demand_lps = (areas.of_node == station).sum(), 1000 * areas.demand_m3_per_s[station]
        rows.append([str(station + 1), ", ".join(names), on, f"{nodes:,}", amount_text(demand_lps)])
    return section(
        "Areas of influence",
        note(
            f"At {summary.timetable.clock(areas.time_s)}, when the most is pumped. Each junction belongs to the "
            "station that its largest inflow comes from. A grey station feeds none."
        ),
        area_map(result.network.inp, areas),
        table(["Station", "Pumps", "Running", "Junctions", "Demand, L/s"], rows, numeric=(3, 4)),
    )
