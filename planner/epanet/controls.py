"""Take links away from the file's own controls, so that a schedule can work them."""

from collections.abc import Collection

from planner.epanet.inp import Inp, Line
from userfiles.words import listing


def release_links(inp: Inp, links: Collection[str]) -> None:
    """Remove the controls, rules and speed patterns that act on these links, and start them open.

    A rule keeps its actions on other links, and a pump its declared speed, in [PUMPS] or in [STATUS].
    """
    controls = inp.remove(["CONTROLS"], lambda line: len(line.words) > 1 and line.words[1] in links)
    acted_on, trimmed = _remove_actions(inp, links)
    overruled = [line.words[1] for line in controls] + acted_on
    for index, pump in enumerate(inp.sections["PUMPS"]):
        if pump.id in links:
            pairs = list(zip(pump.words[3::2], pump.words[4::2], strict=False))
            if unwanted := [pair for pair in pairs if _overrules(*pair)]:
                kept = (word for pair in pairs if pair not in unwanted for word in pair)
                inp.sections["PUMPS"][index] = pump._replace(words=(*pump.words[:3], *kept))
                overruled.append(pump.id)
    pumps = {line.id for line in inp.lines("PUMPS")}
    inp.remove(
        ["STATUS"],
        lambda line: (
            line.id in links
            and (
                line.keyword(1) == "CLOSED"
                or (line.id in pumps and (line.keyword(1) == "OPEN" or _is_zero(line.words[-1])))
            )
        ),
    )
    if overruled:
        inp.notices.append(
            f"The controls, rules and speed patterns in {inp.path.name} that act on {listing(overruled)} "
            "were removed, as the schedule decides those."
            + (f" These rules keep their actions on other links: {listing(trimmed)}." if trimmed else "")
        )


def _overrules(keyword: str, value: str) -> bool:
    return keyword.upper().startswith("PATT") or (keyword.upper().startswith("SPEE") and _is_zero(value))


def _is_zero(word: str) -> bool:
    return not word.strip("0.")


def _remove_actions(inp: Inp, links: Collection[str]) -> tuple[list[str], list[str]]:
    """Rules lose their actions on the links. Returns the links acted on, and those rules that have actions left."""
    rules: list[list[Line]] = []
    for line in inp.sections["RULES"]:
        if line.keyword(0) == "RULE" or not rules:
            rules.append([])
        rules[-1].append(line)
    acted_on, trimmed, inp.sections["RULES"] = [], [], []
    for rule in rules:
        head, thens, elses, priority = _clauses(rule)
        lost = [line for line in thens + elses if len(line.words) > 2 and line.words[2] in links]
        thens, elses = ([line for line in actions if line not in lost] for actions in (thens, elses))
        if not lost:
            inp.sections["RULES"] += rule
        elif thens or elses:
            # EPANET takes no ELSE without a THEN. Making a link ACTIVE, with no setting, does nothing.
            thens = thens or [Line(("THEN", "LINK", lost[0].words[2], "STATUS", "IS", "ACTIVE"))]
            inp.sections["RULES"] += [*head, *_led_by("THEN", thens), *_led_by("ELSE", elses), *priority]
            trimmed.append(rule[0].words[-1])
        acted_on += [line.words[2] for line in lost]
    return acted_on, trimmed


def _clauses(rule: list[Line]) -> list[list[Line]]:
    """Its name and conditions, its THEN actions, its ELSE actions and its priority."""
    clauses: dict[str, list[Line]] = {"RULE": [], "THEN": [], "ELSE": [], "PRIORITY": []}
    clause = clauses["RULE"]
    for line in rule:
        clause = clauses.get(line.keyword(0), clause)
        clause.append(line)
    return list(clauses.values())


def _led_by(keyword: str, actions: list[Line]) -> list[Line]:
    return [line._replace(words=("AND" if index else keyword, *line.words[1:])) for index, line in enumerate(actions)]
