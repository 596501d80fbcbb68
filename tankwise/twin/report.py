"""A simulation as one page with charts."""

from collections.abc import Sequence
from datetime import datetime
from itertools import groupby
from zoneinfo import ZoneInfo

import numpy as np

from planner.reports import charts, page
from planner.reports.axis import TimeAxis, calendar_axis
from planner.scheme.model import DAY_S
from tankwise.twin.outcome import Outcome
from tankwise.twin.water.model import Moment, WaterModel
from tankwise.twin.water.noise import Noise
from userfiles.words import amount_text, count_text

_DETAIL_DAYS = 3
_REPLAN_MARK_WIDTH = 0.002  # of the chart's width


def simulation_report(outcome: Outcome, floats: Outcome, noise: Noise, seed: int) -> str:
    """`outcome` may be `floats` itself."""
    water, is_planned = outcome.water, outcome is not floats
    baseline = water.hydraulics.baseline
    policy = "the planner" if is_planned else baseline
    tiles = outcome.summary()
    if is_planned and (saving := outcome.saving_over(floats)) is not None:
        tiles.insert(1, ("Saving", f"{saving:.1%}", f"per m3, against {baseline}"))
    whole, runs = _axis(water, water.start_s), {policy: outcome, baseline: floats}
    detail_s = max(water.start_s, water.time_s - _DETAIL_DAYS * DAY_S)
    detail = "Switching" if detail_s == water.start_s else f"Switching in the last {_DETAIL_DAYS} days"
    return page.page(
        f"{water.scheme.name}: {count_text(outcome.days, 'day')} under {policy}",
        f"Simulated with seed {seed}. Demand varies by {noise.daily_demand:.0%} a day and {noise.hourly_demand:.0%} an "
        f"hour, each true flow is off by {noise.branch_flow:.0%}, and sensors have {noise.sensor:.0%} noise.",
        page.figures(tiles),
        page.section("Cost so far", _costs(whole, runs)) if outcome.totals.cost else "",
        page.section(f"Against {baseline}", _comparison(outcome, floats)) if is_planned else "",
        page.section("Levels", _levels(whole, water), charts.legend([("working range", "band")]))
        if water.scheme.storages
        else "",
        page.section(detail, _switching(_axis(water, detail_s), outcome)),
        page.section("Tanks", _tanks(outcome)) if water.scheme.villages else "",
    )


def _axis(water: WaterModel, from_s: float) -> TimeAxis:
    zone = ZoneInfo(water.scheme.timezone)
    return calendar_axis(datetime.fromtimestamp(from_s, zone), datetime.fromtimestamp(water.time_s, zone))


def _costs(axis: TimeAxis, runs: dict[str, Outcome]) -> str:
    colours: list[charts.Colour] = ["water", "muted"]
    lines = [
        charts.Series(name, [at.time_s for at in run.water.history], [at.cost for at in run.water.history], colour)
        for (name, run), colour in zip(runs.items(), colours, strict=False)
    ]
    return charts.line_chart(axis, lines, "Cost since the start")


def _comparison(planned: Outcome, floats: Outcome) -> str:
    figures = zip(planned.summary(), floats.summary(), strict=True)
    rows = [(name, ours, theirs) for (name, ours, _), (_, theirs, _) in figures]
    per_m3 = (amount_text(run.cost_per_m3 or 0) for run in (planned, floats))
    starts = (f"{run.totals.pump_starts:,}" for run in (planned, floats))
    header = ["", "Planner", planned.water.hydraulics.baseline.capitalize()]
    return page.table(header, [("Cost per m3", *per_m3), *rows, ("Pump starts", *starts)], {1, 2})


def _levels(axis: TimeAxis, water: WaterModel) -> str:
    scheme, times_s = water.scheme, [moment.time_s for moment in water.history]
    volumes_m3 = np.array([moment.volumes_m3 for moment in water.history]).T
    levels = [
        charts.Level(tank.id, times_s, its_m3, tank.capacity_m3, scheme.working_range_m3(tank))
        for tank, its_m3 in zip(scheme.storages, volumes_m3, strict=True)
    ]
    return charts.level_curves(axis, levels)


def _switching(axis: TimeAxis, outcome: Outcome) -> str:
    water, mark_s = outcome.water, _REPLAN_MARK_WIDTH * (axis.end_s - axis.start_s)
    rows = [charts.Track(pump, _intervals_on(water.history, pump, axis), "pump") for pump in water.scheme.all_pump_ids]
    rows += [charts.Track(valve, _intervals_on(water.history, valve, axis)) for valve in water.scheme.all_valve_ids]
    if outcome.replans:
        rows.append(charts.Track("replans", [(at_s, at_s + mark_s) for at_s, _ in outcome.replans], "alert"))
    return charts.gantt(axis, rows, "When each pump ran and each valve was open")


def _intervals_on(history: Sequence[Moment], device: str, axis: TimeAxis) -> list[charts.Span]:
    changes = [(next(run).time_s, is_on) for is_on, run in groupby(history, lambda moment: device in moment.on)]
    ends_s = [*(time_s for time_s, _ in changes[1:]), axis.end_s]
    intervals = zip(changes, ends_s, strict=True)
    return [(start_s, end_s) for (start_s, is_on), end_s in intervals if is_on and end_s > axis.start_s]


def _tanks(outcome: Outcome) -> str:
    rows = [[tank, *(amount_text(round(m3, 5)) for m3 in its.values())] for tank, its in outcome.tanks_m3().items()]
    return page.table(["Tank", "Demand, m3", "Supplied, m3", "Unserved, m3", "Overflow, m3"], rows, {1, 2, 3, 4})
