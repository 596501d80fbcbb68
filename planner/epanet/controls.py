"""Take links away from the file's own controls, so that a schedule can work them."""

from collections.abc import Collection

from planner.epanet.inp import Inp, Line
from userfiles.words import listing


def release_links(inp: Inp, links: Collection[str]) -> None:
    """Remove the controls, rules and speed patterns that act on these links, and start them open.

    A pump keeps its declared speed, in [PUMPS] or in [STATUS].
    """
    controls = inp.remove(["CONTROLS"], lambda line: len(line.words) > 1 and line.words[1] in links)
    overruled = [line.words[1] for line in controls] + _remove_rules(inp, links)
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
        )


def _overrules(keyword: str, value: str) -> bool:
    return keyword.upper().startswith("PATT") or (keyword.upper().startswith("SPEE") and _is_zero(value))


def _is_zero(word: str) -> bool:
    return not word.strip("0.")


def _remove_rules(inp: Inp, links: Collection[str]) -> list[str]:
    """Each rule that acts on one of the links goes whole. Returns the links that they acted on."""
    rules: list[list[Line]] = []
    for line in inp.sections["RULES"]:
        if line.keyword(0) == "RULE" or not rules:
            rules.append([])
        rules[-1].append(line)
    acted_on, inp.sections["RULES"] = [], []
    for rule in rules:
        first_action = next((index for index, line in enumerate(rule) if line.keyword(0) == "THEN"), len(rule))
        targets = [line.words[2] for line in rule[first_action:] if len(line.words) > 2 and line.words[2] in links]
        acted_on += targets
        inp.sections["RULES"] += [] if targets else rule
    return acted_on
