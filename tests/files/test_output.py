import csv
import io
import json
import math
import re
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from planner.epanet.inp import parse_inp
from planner.epanet.project import EN, Project
from planner.flows.base import StateFlow
from planner.flows.load import load_flows
from planner.flows.table import TableFlows
from planner.reports.axis import calendar_axis, day_axis, value_ticks
from planner.reports.baselines import baselines
from planner.reports.charts import Series, line_chart
from planner.reports.exports import epanet_controls, plan_json
from planner.reports.report import plan_report
from planner.reports.run_sheet import run_sheet
from planner.reports.summary import Summary
from planner.reports.timetable import Timetable
from planner.scheduling import phrases
from planner.scheduling.plan import Plan, Slot
from planner.scheduling.volumes import planned_volumes_m3
from planner.scheme.horizon import nominal_day
from planner.scheme.load import load_scheme
from planner.scheme.model import Pump, Scheme, Tank
from tankwise.examples import example_path
from tests.files.support import PUMPED
from userfiles.phrase import Phrase


def plan_of(*slots, **fields):
    """From (end_s, devices) pairs."""
    starts = [0, *(end_s for end_s, _ in slots)]
    made = tuple(Slot(start_s, end_s, frozenset(on)) for start_s, (end_s, on) in zip(starts, slots, strict=False))
    return Plan(made, {}, 0.0, 0.0, **fields)


def baselines_of(name):
    scheme = load_scheme(example_path(name))
    return baselines(scheme, load_flows(scheme), nominal_day(scheme))


def test_baselines_give_the_papers_figures():
    float_valves, all_open, one_at_a_time = baselines_of("lab-five/scheme.toml")
    assert (all_open.supply_s, one_at_a_time.supply_s) == pytest.approx((2284, 3712), abs=1)
    assert "pattern" in float_valves.unavailable
    one_at_a_time = baselines_of("eight-tanks/scheme.toml")[2]
    assert one_at_a_time.energy_kwh == pytest.approx(8567, abs=1)
    assert one_at_a_time.min_share == pytest.approx(86_400 / one_at_a_time.supply_s)


def test_float_valves_pump_what_is_drawn_and_a_partial_table_may_rule_them_out():
    scheme = Scheme("s", (Tank("A", 10, 36, (1,)), Tank("B", 10, 0, (1,))), (Pump("P"),))
    flows = TableFlows(scheme, {frozenset("PA"): StateFlow(np.array([10.0, 0]), 5)})
    float_valves = baselines(scheme, flows, nominal_day(scheme))[0]
    assert (float_valves.supply_s, float_valves.cost, float_valves.min_share) == pytest.approx((3600, 5, 1))
    scheme = replace(scheme, tanks=(scheme.tanks[0], Tank("B", 10, 36, (1,))))
    assert "table lacks" in baselines(scheme, flows, nominal_day(scheme))[0].unavailable


def test_epanet_replays_the_controls_to_the_second_and_at_the_declared_speed():
    plan = plan_of((3601, ""), (7207, "MT"), (50_003, ""), (53_611, "MT"), (86_400, ""))
    controls = epanet_controls(plan, {"M": "M", "T": "V"}, {"M": 0.8})
    text = PUMPED.replace("HEAD H", "HEAD H SPEED 0.8") + controls + "[TIMES]\nDuration 24\n"
    flowing = {}
    with Project(parse_inp(text, Path("n.inp"))) as project:
        project.call("EN_openH")
        project.call("EN_initH", 0)
        while True:
            time_s = project.call("EN_runH")
            flowing[time_s] = round(project.call("EN_getlinkvalue", project.links["V"], EN.EN_FLOW), 2)
            if not project.call("EN_nextH"):
                break
    assert {3601, 7207, 50_003, 53_611} <= flowing.keys()
    assert flowing == {time_s: 4.94 if plan.on_at(time_s) else 0 for time_s in flowing}


def test_csv_keeps_names_as_text():
    text = Timetable(plan_of((90, ["P", "=1+1"]), (86_400, [])), ("P",), ("=1+1",)).to_csv()
    assert list(csv.reader(io.StringIO(text.lstrip("\ufeff")))) == [
        ["start", "end", "start_s", "end_s", "P", "'=1+1"],
        ["00:00:00", "00:01:30", "0", "90", "1", "1"],
        ["00:01:30", "24:00:00", "90", "86400", "0", "0"],
    ]


def test_the_run_sheet_opens_before_it_closes_and_starts_the_pump_last():
    summary = replace(summary_of("AB"), plan=plan_of((3600, "PA"), (7200, "PB"), (86_400, "")))
    rows = [re.findall(r"<t[hd]>([^<]*)", row)[:5] for row in run_sheet(summary).split("<tr>")[1:5]]
    assert rows == [
        ["Time", "Stop pump", "Open", "Close", "Start pump"],
        ["00:00", "", "A", "B", "P"],
        ["01:00", "", "B", "A", ""],
        ["02:00", "P", "", "B", ""],
    ]


def summary_of(ids, **fields):
    scheme = Scheme("<script>s", tuple(Tank(name, 100, 36, (1, 2)) for name in ids), (Pump("P"),))
    on = frozenset(["P", *ids])
    flows = TableFlows(scheme, {on: StateFlow(np.full(len(ids), 5.0), 7)})
    return Summary(scheme, flows, plan_of((3600, on), (86_400, ""), **fields))


def report_of(summary):
    scheme, flows, day = summary.scheme, summary.flows, nominal_day(summary.scheme)
    return plan_report(
        summary, day, planned_volumes_m3(scheme, flows, day, summary.plan), baselines(scheme, flows, day)
    )


def test_a_plan_with_violations_says_so_first_and_claims_neither_water_nor_a_saving():
    summary = summary_of("A", violations=(phrases.RUNS_EMPTY(tanks=["A"]),))
    text, report = summary.text(), report_of(summary)
    for shown, later in (text, "time on"), (report, "<dt>"), (run_sheet(summary), "In order of time"):
        assert shown.index("NOT VALID") < shown.index("More is drawn from A") < shown.index(later)
    assert "not assured" in text and text.splitlines()[-1].startswith("NOT VALID") and "The plan saves" not in report
    assert json.loads(plan_json(summary))["valid"] is False
    assert "must not be run" in epanet_controls(summary.plan, {"P": "P"})


def test_a_village_that_gets_nothing_is_named():
    summary = summary_of("AB", served_fraction=0.0, shares={"A": 1.0, "B": 0.0})
    assert all("This plan gives no water to B." in shown for shown in (summary.text(), report_of(summary)))


def test_a_village_that_runs_dry_before_its_whole_share_comes_does_not_read_as_fully_served():
    """B needs 36 m3 and lacks 9."""
    summary = summary_of("AB", served_fraction=0.75, shares={"A": 1.0, "B": 1.0}, shortfall_m3={"A": 0.0, "B": 9.0})
    assert summary.figures()[-1][:2] == ("Demand met", "75 to 100%")
    assert re.search(r"B +36.0 +9 +75.0%", summary.text())


def test_pages_keep_names_as_text_and_need_no_other_file():
    summary = summary_of(['"><img src=x>', "ಹಳ್ಳಿ"], limited_by=(Phrase.of_sentence("<img src=y>"),))
    for html in (report_of(summary), run_sheet(summary)):
        assert "ಹಳ್ಳಿ" in html and "&lt;img src=x&gt;" in html
        assert not re.search(r"<script|<img|<link|https?:|\bnan\b", html)


def test_the_text_stays_readable_with_many_tanks_and_ends_with_what_matters():
    summary = summary_of(
        [f"village {n}" for n in range(107)], served_fraction=0.5, limited_by=(Phrase.of_sentence("Power hours."),)
    )
    lines = summary.text().splitlines()
    assert max(map(len, lines)) <= 100 and len(lines) < 160
    assert "Shortfall in all: 1,926.0 m3" in lines[-12:]
    assert lines[-1] == "- Power hours."


def test_a_short_run_is_shown_close_up():
    assert Timetable(plan_of((7200, ""), (9000, "A"), (86_400, "")), (), ("A",)).shown_s == (7200, 9600)


def test_a_long_series_is_thinned_but_keeps_its_spike_and_its_gap():
    values = np.ones(50_000)
    values[12_345], values[30_000:31_000] = 4, math.nan
    path = re.search(
        r'class="line water" d="([^"]*)', line_chart(day_axis(50_000), [Series("a", range(50_000), values)], "a")
    )[1]
    assert "2469,0 " in path and path.count("M") == 2 and path.count(",") < 1300


def test_the_time_axis_follows_a_clock_change():
    zone = ZoneInfo("Europe/Lisbon")
    start = datetime(2027, 3, 28, tzinfo=zone)
    axis = calendar_axis(start, datetime(2027, 3, 29, tzinfo=zone))
    ticks = [(time_s - axis.start_s, name) for time_s, name in axis.ticks]
    assert (ticks[0], ticks[1], ticks[-1]) == ((0, "28 Mar"), (7200, "03:00"), (23 * 3600, "29 Mar"))


@pytest.mark.parametrize(("low", "high"), [(0, 0), (0, 100), (-3, 0.2), (0, 0.014), (5, 5)])
def test_value_ticks_span_the_values(low, high):
    ticks = value_ticks(low, high)
    assert ticks[0] <= low <= high <= ticks[-1] and 2 <= len(ticks) <= 6
