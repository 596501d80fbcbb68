"""A sheet to print, for pumps and valves that are worked by hand."""

from markupsafe import Markup

from planner.reports.page import note, notices, page, section, subheading, table
from planner.reports.summary import Summary
from planner.reports.timetable import Timetable

_BOX = Markup('<span class="box"></span>')
_STEPS = ("Stop pump", "Open", "Close", "Start pump")


def run_sheet(summary: Summary) -> str:
    timetable = summary.timetable
    cards = Markup().join(_card(timetable, device) for device in timetable.devices)
    return page(
        f"Run sheet: {summary.title}",
        "Date: ______________ \u2003 Operator: ____________________",
        notices(summary.violations(), is_urgent=True),
        section(
            "In order of time",
            note("Work along each row from left to right, so that a pump never runs against closed valves."),
            switching_table(timetable, with_boxes=True),
        ),
        section(
            "By place",
            note("One list for whoever attends each pump or valve."),
            Markup('<div class="cards">{}</div>').format(cards),
        ),
    )


def switching_table(timetable: Timetable, with_boxes: bool = False) -> Markup:
    switchings = timetable.switchings()
    used = [step for step in range(len(_STEPS)) if any(switching[1:][step] for switching in switchings)]
    rows = [
        [timetable.clock(switching.time_s), *(", ".join(switching[1:][step]) for step in used), *[_BOX] * with_boxes]
        for switching in switchings
    ]
    return table(["Time", *(_STEPS[step] for step in used), *["Done"] * with_boxes], rows)


def _card(timetable: Timetable, device: str) -> Markup:
    header = ("Start", "Stop") if device in timetable.pumps else ("Open", "Close")
    plan = timetable.plan
    rows = [
        [
            Markup("{} {}").format(_BOX, timetable.clock(start_s)),
            Markup("{} {}").format(_BOX, timetable.clock(end_s))
            if end_s < plan.length_s or device not in plan.slots[0].on
            else "leave on",
        ]
        for start_s, end_s in plan.on_intervals(device)
    ]
    return Markup("<div>{}{}</div>").format(subheading(device), table(header, rows) if rows else note("Off all day."))
