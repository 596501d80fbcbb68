"""Changes to a network that let a schedule rule it. Each leaves a notice of what it did."""

from collections.abc import Collection

from planner.epanet.inp import LINK_SECTIONS, MAX_ID_BYTES, NODE_SECTIONS, Inp, Line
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


def make_outlet(inp: Inp, node: str, head: float) -> None:
    """Turn a tank or a junction into a free outlet at this head, which is how a top inlet behaves."""
    inp.remove([*NODE_SECTIONS, "DEMANDS", "EMITTERS"], lambda line: line.id == node)
    inp.remove(["CONTROLS"], lambda line: line.keyword(3) == "IF" and line.words[5:6] == (node,))
    inp.add("RESERVOIRS", node, head)


def reconnect(inp: Inp, links: Collection[str], old: str, new: str) -> None:
    """Move these links' ends from one node to another."""
    for section in LINK_SECTIONS:
        inp.sections[section] = [
            line._replace(words=(line.id, *(new if n == old else n for n in line.words[1:3]), *line.words[3:]))
            if line.id in links
            else line
            for line in inp.sections[section]
        ]


def split_storage(inp: Inp, node: str, inlets: Collection[str], top: float, working_head: float) -> str:
    """A storage that fills from the top and supplies at a fixed level is two nodes. Returns the new one, its inlet."""
    inlet = unused_id(inp, f"{node}_inlet")
    reconnect(inp, inlets, node, inlet)
    inp.add("RESERVOIRS", inlet, top)
    place_beside(inp, inlet, node)
    make_outlet(inp, node, working_head)
    return inlet


def place_beside(inp: Inp, node: str, beside: str) -> None:
    for line in inp.lines("COORDINATES"):
        if line.id == beside:
            inp.add("COORDINATES", node, *line.words[1:])


def keep_only(inp: Inp, links: Collection[str]) -> None:
    """Remove every other link, and the nodes that then have none."""
    nodes = {node for line in inp.lines(*LINK_SECTIONS) if line.id in links for node in line.words[1:3]}
    inp.remove([*LINK_SECTIONS, "STATUS", "VERTICES", "ROUGHNESS"], lambda line: line.id not in links)
    inp.remove([*NODE_SECTIONS, "COORDINATES"], lambda line: line.id not in nodes)
    inp.remove(["ENERGY"], lambda line: line.keyword(0) == "PUMP" and line.words[1] not in links)
    inp.sections["LEAKAGE"] = []


def remove_demands(inp: Inp, junctions: Collection[str]) -> None:
    inp.remove(["DEMANDS", "EMITTERS"], lambda line: line.id in junctions)
    inp.sections["JUNCTIONS"] = [
        line._replace(words=line.words[:2]) if line.id in junctions else line for line in inp.sections["JUNCTIONS"]
    ]


def unused_id(inp: Inp, wanted: str) -> str:
    """An id like this one that no node or link has."""
    taken = {line.id for line in inp.lines(*NODE_SECTIONS, *LINK_SECTIONS)}
    stem = wanted.replace(" ", "_").encode()[: MAX_ID_BYTES - 4].decode(errors="ignore")
    return next(name for count in range(1, 1000) if (name := stem if count == 1 else f"{stem}{count}") not in taken)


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
