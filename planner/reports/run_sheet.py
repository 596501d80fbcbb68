"""A sheet to print, for pumps and valves that are worked by hand."""

from markupsafe import Markup

from planner.reports.page import note, notices, page, section, subheading, table
from planner.reports.summary import Summary
from planner.reports.timetable import STEPS, Timetable
from planner.scheme.model import Control, Outlet
from userfiles.words import clock_text, count_text

_BOX = Markup('<span class="box"></span>')


def run_sheet(summary: Summary) -> str:
    """Where no device is marked as worked by hand, the sheet is for doing without the nodes, and lists them all."""
    timetable = summary.timetable
    listed = timetable.by_hand or set(timetable.devices) - timetable.floats
    cards = Markup().join(_card(timetable, device) for device in timetable.devices if device in listed)
    outlets = (one for one in timetable.outlets if one.control == Control.HAND or not timetable.by_hand)
    cards += Markup().join(map(_outlet_card, outlets))
    in_order = [
        note("Work along each row from left to right, so that a pump never runs against closed valves."),
        switching_table(timetable, with_boxes=True),
    ]
    return page(
        f"Run sheet: {summary.title}",
        "Date: ______________ \u2003 Operator: ____________________",
        notices(summary.violations(), is_urgent=True),
        turns_section(timetable, with_boxes=True) if timetable.has_turns else "",
        "" if timetable.by_hand else section("In order of time", *in_order),
        _pump_hours(timetable),
        section(
            "By place",
            note("One list for whoever attends each pump or valve."),
            Markup('<div class="cards">{}</div>').format(cards),
        ),
    )


def turns_section(timetable: Timetable, with_boxes: bool = False) -> Markup:
    rows = [
        [timetable.turn_clock(turn), f"{turn.step} {turn.device}", *[_BOX] * with_boxes] for turn in timetable.all_turns
    ]
    return section(
        count_text(len(rows), "turn") + " by hand",
        note(timetable.overnight()),
        note("Keep to this order even when you are late, so that a pump never runs against closed valves."),
        table(["Time", "Turn", *["Done"] * with_boxes], rows),
    )


def _pump_hours(timetable: Timetable) -> str:
    """Whoever turns the valves should know when a pump runs by itself."""
    pumps = [pump for pump in timetable.pumps if timetable.by_hand and pump not in timetable.by_hand]
    rows = [[pump, ", ".join(timetable.interval_texts(pump)) or "Off all day"] for pump in pumps]
    return section("Pumps that run by themselves", table(["Pump", "Runs"], rows)) if rows else ""


def switching_table(timetable: Timetable, with_boxes: bool = False) -> Markup:
    switchings = timetable.switchings()
    used = [step for step in range(len(STEPS)) if any(switching[1:][step] for switching in switchings)]
    rows = [
        [timetable.clock(switching.time_s), *(", ".join(switching[1:][step]) for step in used), *[_BOX] * with_boxes]
        for switching in switchings
    ]
    return table(["Time", *(STEPS[step] for step in used), *["Done"] * with_boxes], rows)


def _outlet_card(outlet: Outlet) -> Markup:
    rows = [[Markup("{} {}").format(_BOX, clock_text(at_s)) for at_s in (one.from_s, one.to_s)] for one in outlet.hours]
    return Markup("<div>{}{}</div>").format(subheading(outlet.id), table(("Open", "Close"), rows))


def _card(timetable: Timetable, device: str) -> Markup:
    header = ("Start", "Stop") if device in timetable.pumps else ("Open", "Close")
    plan, is_by_hand = timetable.plan, device in timetable.by_hand
    clocks = {turn.time_s: timetable.turn_clock(turn) for turn in timetable.turns}
    rows = [
        [
            Markup("{} {}").format(_BOX, clocks.get(start_s) or timetable.clock(start_s))
            if start_s or not is_by_hand or device not in plan.slots[-1].on
            else "left on",
            Markup("{} {}").format(_BOX, clocks.get(end_s) or timetable.clock(end_s))
            if end_s < plan.length_s or device not in plan.slots[0].on
            else "leave on",
        ]
        for start_s, end_s in plan.on_intervals(device)
    ]
    return Markup("<div>{}{}</div>").format(subheading(device), table(header, rows) if rows else note("Off all day."))
