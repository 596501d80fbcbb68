"""The sections of a report on the works: production with its margin, and the reservoirs and stations."""

import numpy as np
from markupsafe import Markup

from planner.flows.base import Flows
from planner.reports import charts
from planner.reports.axis import TimeAxis, day_axis, value_ticks
from planner.reports.page import note, section, subheading, table
from planner.reports.upstream_summary import Listing, UpstreamSummary
from planner.scheduling.topology import Topology, edges_of, reservoir_volumes_m3


def production(summary: UpstreamSummary) -> Markup:
    percent, days = (np.array(summary.margin.curve) * [100, 1]).T
    ticks = value_ticks(0, max(percent[np.argmax(days < 0.2)], 110 * summary.margin.rate))
    axis = TimeAxis(0, ticks[-1], tuple((tick, f"{tick:g}%") for tick in ticks), "{:.1f}%".format)
    title, is_shown = "Days a year with a change of plan, against the margin on the demand", percent <= ticks[-1]
    line = charts.Series(title, percent[is_shown], days[is_shown], is_filled=True)
    return section(
        "Production",
        _table(summary.sources(), first_number=1),
        subheading(title),
        charts.line_chart(axis, [line], title, now_s=100 * summary.margin.rate),
        note("The upright line is this plan's margin. The plan must change on a day when the demand passes it."),
        _table(summary.margins(), first_number=1),
    )


def stages(summary: UpstreamSummary, flows: Flows) -> Markup:
    scheme, plan = summary.scheme, summary.plan
    if not scheme.upstream.stations:
        return Markup()
    axis = day_axis(plan.length_s)
    times_s, volumes_m3 = reservoir_volumes_m3(scheme, flows, plan.slots, plan.initial_m3)
    levels = [
        charts.Level(reservoir.id, times_s, its_m3, reservoir.capacity_m3, scheme.working_range_m3(reservoir))
        for reservoir, its_m3 in zip(scheme.upstream.reservoirs, volumes_m3.T, strict=True)
    ]
    parts = [_table(summary.stations(), first_number=2)]
    for station, flow_lps in zip(scheme.upstream.stations, Topology(scheme).lifts(plan.slots)[0].T, strict=True):
        line = charts.steps(f"{station.id}, L/s", edges_of(plan.slots), flow_lps, "water")
        parts += [subheading(line.label), charts.line_chart(axis, [line], line.label, height_px=60)]
    keys = charts.legend([("Level", "water"), ("Working range", "band")])
    return section("Stations", *parts) + section("Reservoir levels", keys, charts.level_curves(axis, levels))


def _table(listing: Listing, first_number: int) -> Markup:
    header, rows = listing
    return table([name.replace("m3", "m\u00b3") for name in header], rows, numeric=range(first_number, len(header)))
