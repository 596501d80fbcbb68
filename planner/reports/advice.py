"""What each next part would save, for the terminal and for programs."""

import json
import textwrap

from planner.reports.text import WIDTH, columns, paragraphs
from planner.scheduling.advice import MOST_VALVES, Advice, Option, Outcome, Part
from planner.scheme.model import Control
from userfiles.words import amount_text, count_text, duration_text, listing

ADVICE_FORMAT = 1
_NAMES = {
    Part.PUMP_NODES: "A node at {}",
    Part.MOTOR_VALVE: "A motor valve at {}",
    Part.FLOAT_VALVES: "Float valves in place of those by hand",
    Part.ALL_NODES: "Nodes and motor valves everywhere",
}


def advice_text(advice: Advice) -> str:
    scheme, now = advice.scheme, advice.as_it_is
    if now is None:
        return f"{scheme.name}: no valid plan was found for the scheme as it is. `tankwise plan` says why."
    is_timed = scheme.objective == "time"

    def amount(value: float) -> str:
        return "-" * (value < 0) + duration_text(abs(value)) if is_timed else amount_text(value)

    def row(name: str, outcome: Outcome) -> list[str]:
        return [
            name,
            amount(outcome.objective),
            f"{outcome.delivered_m3 / (advice.demand_m3 or 1):.1%}",
            str(outcome.turns),
        ]

    rows = [[*row("As it is", now), "", "", ""]]
    for one in advice.options:
        name = _NAMES[one.part].format(listing(one.devices, 3))
        gains = (
            amount(one.saving) if one.saving else "",
            amount_text(one.more_m3) if one.more_m3 else "",
            one.fewer_turns or "",
        )
        rows.append(
            [*row(name, one.outcome), *(str(gain) or "-" for gain in gains)]
            if one.outcome
            else [name, "no plan", *[""] * 5]
        )
    header = ["A day", "Supply time" if is_timed else "Cost", "Served", "Turns", "Saves", "More m3", "Fewer turns"]
    noise = (
        f"Repeated searches of the scheme as it is put the noise at {amount(advice.noise)} and "
        f"{amount_text(advice.noise_m3)} m3 a day. A smaller difference is shown as a dash."
    )
    notes = [noise, *_notes(advice)] if advice.options else _notes(advice)
    blocks = [
        f"{scheme.name}: what each next part would save, if it were the only one",
        columns(header, rows, range(1, 7)),
    ]
    return "\n\n".join([*blocks, textwrap.fill(_verdict(advice), WIDTH), paragraphs("Notes", notes)]).rstrip()


def advice_json(advice: Advice) -> str:
    key = "supply_s" if advice.scheme.objective == "time" else "cost"

    def figures(outcome: Outcome | None) -> dict[str, float] | None:
        if outcome is None:
            return None
        return {key: outcome.objective, "delivered_m3": outcome.delivered_m3, "turns": outcome.turns}

    def entry(one: Option) -> dict[str, object]:
        gains = {"saving": one.saving, "more_m3": one.more_m3, "fewer_turns": one.fewer_turns}
        return {"part": one.part, "devices": one.devices, "plan": figures(one.outcome), **gains}

    values = {
        "format": ADVICE_FORMAT,
        "scheme": advice.scheme.name,
        "demand_m3": advice.demand_m3,
        "as_it_is": figures(advice.as_it_is),
        "noise": {key: advice.noise, "delivered_m3": advice.noise_m3},
        "options": [entry(one) for one in advice.options],
        "motorise_first": advice.first_valve and advice.first_valve.devices[0],
        "notes": _notes(advice),
    }
    return json.dumps(values, indent=2) + "\n"


def _verdict(advice: Advice) -> str:
    if advice.scheme.is_all_nodes:
        return 'Every pump and valve has a node. Mark any that has none with control = "hand", "float" or "radio".'
    if not advice.options:
        return "The plan is short of water, perhaps only for want of time, so no part is priced. Raise --time-limit."
    if not (first := advice.first_valve):
        return "No single motor valve gains anything that can be told from the noise."
    valves = [one for one in advice.options if one.part == Part.MOTOR_VALVE and one is not first]
    if first.more_m3 > 0:
        reason, rivals = (
            "delivers the most water",
            [one for one in valves if one.more_m3 > max(first.more_m3 - advice.noise_m3, 0)],
        )
    elif first.saving > 0:
        reason, rivals = "saves the most", [one for one in valves if one.saving > max(first.saving - advice.noise, 0)]
    else:
        reason = f"spares {count_text(first.fewer_turns, 'turn')} a day, and no one valve clearly saves money or water"
        rivals = [one for one in valves if one.worth == first.worth]
    as_good = f" These would do about as well: {listing(one.devices[0] for one in rivals)}." if rivals else ""
    return f"Motorise {first.devices[0]} first: it {reason}.{as_good}"


def _notes(advice: Advice) -> list[str]:
    scheme, notes = advice.scheme, []
    if advice.options:
        notes.append(
            "Each figure is from a checked plan for a day with the usual demand and every turn on time. So level "
            "sensors, and the water that late turns spill, are not priced here: `tankwise simulate` shows those."
        )
    floats = next((one.outcome for one in advice.options if one.part == Part.FLOAT_VALVES), None)
    is_tried = any(one.part == Part.FLOAT_VALVES for one in advice.options)
    if advice.options and not is_tried and any(tank.control == Control.HAND for tank in scheme.tanks):
        notes.append("Float valves are not priced: the table lacks some states. Put predict = true under [flows].")
    if floats and floats.delivered_m3 < advice.demand_m3 - advice.noise_m3:
        notes.append("Float valves cannot ration. With too little water, the near villages would take the far ones'.")
    if len(scheme.tanks) - len(scheme.worked_by(Control.NODE) & set(scheme.tank_ids)) > MOST_VALVES:
        notes.append(f"Only the {MOST_VALVES} valves that move most were tried one by one.")
    if advice.is_cut_short:
        notes.append("The time ran out before the searches ended. More time may show smaller savings.")
    return notes
