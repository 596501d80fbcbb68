"""The field sheet, for a survey by hand: as a page to print, and as a table to type the readings into."""

from collections.abc import Sequence

from markupsafe import Markup

from planner.reports.page import note, page, section, table
from planner.scheme.model import Scheme, State
from planner.scheme.table import csv_text

COLUMNS = {
    "full_depth_m": "Depth when full (m)",
    "outlet": "Outlet: open or shut",
    "depth_before_m": "Depth before the rest (m)",
    "rest_minutes": "Rest (minutes)",
    "depth_start_m": "Depth at the start (m)",
    "run_minutes": "Run (minutes)",
    "depth_end_m": "Depth at the end (m)",
    "meter_lps": "or meter (L/s)",
    "power_kw": "Power (kW)",
}
_STEPS = (
    "Choose a time when the trial's tanks are neither empty nor near full. Write each tank's depth when full once.",
    "Shut the tanks' outlets if you can. Where one stays open, read its depth, and rest it for about 15 minutes with "
    "its inlet shut: the fall shows the draw.",
    "Open the listed tanks' inlet valves, then shut all the others. Only then start the listed pumps.",
    "Read each depth of water as the flow begins. Run for 30 minutes or more, and read it again. Where an inlet has "
    "a meter, its flow is all that is needed. Read each pump's power while it runs.",
    "Stop the pumps before you shut the last valve, and at once if a tank is about to overflow.",
)


def sheet_csv(scheme: Scheme, states: Sequence[State], first_trial: int) -> str:
    trials = enumerate(states, first_trial)
    rows = [[trial, device, *[""] * len(COLUMNS)] for trial, on in trials for device in _devices(scheme, on)]
    return csv_text([["trial", "device", *COLUMNS], *rows])


def sheet_html(scheme: Scheme, states: Sequence[State], first_trial: int) -> str:
    steps = Markup("<ol>{}</ol>").format(Markup().join(Markup("<li>{}</li>").format(step) for step in _STEPS))
    trials = (_trial(scheme, trial, on) for trial, on in enumerate(states, first_trial))
    subtitle = "Date: ____________________    Read by: ____________________"
    return page(f"Field sheet: {scheme.name}", subtitle, section("For each trial", steps), *trials)


def _trial(scheme: Scheme, trial: int, on: State) -> Markup:
    rows = [
        [device, *("______" if (name == "power_kw") == (device in scheme.pump_ids) else "" for name in COLUMNS)]
        for device in _devices(scheme, on)
    ]
    off = [device for device in (*scheme.pump_ids, *scheme.tank_ids) if device not in on]
    filled = section(
        f"Trial {trial}", note(f"Off or shut: {', '.join(off) or 'none'}"), table(["On", *COLUMNS.values()], rows)
    )
    return Markup('<div style="break-inside: avoid">{}</div>').format(filled)


def _devices(scheme: Scheme, on: State) -> list[str]:
    return [device for device in (*scheme.pump_ids, *scheme.tank_ids) if device in on]
