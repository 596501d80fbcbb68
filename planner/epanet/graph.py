"""The nodes and links of an EPANET network, as a graph."""

from collections import defaultdict
from collections.abc import Collection, Iterable

from planner.epanet.inp import LINK_SECTIONS, Inp


class Graph:
    """A snapshot: it does not follow later changes to the file. The file must be one that EPANET opens."""

    def __init__(self, inp: Inp) -> None:
        self.ends = {line.id: (line.words[1], line.words[2]) for line in inp.lines(*LINK_SECTIONS)}
        self.links_at: defaultdict[str, list[str]] = defaultdict(list)
        for link, ends in self.ends.items():
            for node in ends:
                self.links_at[node].append(link)
        self.pumps = {line.id for line in inp.lines("PUMPS")}
        self.tanks = {line.id for line in inp.lines("TANKS")}
        self.storages = self.tanks | {line.id for line in inp.lines("RESERVOIRS")}
        self.check_valves = {line.id for line in inp.lines("PIPES") if line.keyword(len(line.words) - 1) == "CV"}
        self.one_way = self.pumps | self.check_valves
        self.one_way |= {line.id for line in inp.lines("VALVES") if line.keyword(4) in ("PRV", "PSV", "FCV")}
        self.closed = _closed_links(inp)
        drawing = [(line.id, line.words[2]) for line in inp.lines("JUNCTIONS") if len(line.words) > 2]
        drawing += [(line.id, line.words[1]) for line in inp.lines("DEMANDS") if len(line.words) > 1]
        self.consumers = {node for node, demand in drawing if demand.strip("+0.") and not demand.startswith("-")}
        self.emitters = {line.id for line in inp.lines("EMITTERS") if line.keyword(1).strip("+0.")} - self.storages
        self.taps = {node for node in self.emitters - self.consumers if len(self.links_at[node]) == 1}
        """Emitters that are outlets: each ends a branch and has no demand. Any other is a leak."""

    def across(self, link: str, node: str) -> str:
        start, end = self.ends[link]
        return end if node == start else start

    def reach(
        self, starts: Iterable[str], without: Collection[str] = (), stop_at: Collection[str] = (), flowing: bool = False
    ) -> dict[str, str | None]:
        """The nodes reached, nearest first, each with the link that led to it.

        The walk avoids the links `without`, and enters but does not leave the nodes `stop_at`. When `flowing`,
        it takes pumps, check valves and control valves forwards only.
        """
        reached: dict[str, str | None] = dict.fromkeys(starts)
        queue = list(reached)
        for node in queue:
            if node in stop_at and reached[node] is not None:
                continue
            for link in self.links_at[node]:
                other = self.across(link, node)
                is_backwards = flowing and link in self.one_way and self.ends[link][0] != node
                if other not in reached and link not in without and not is_backwards:
                    reached[other] = link
                    queue.append(other)
        return reached

    def mains(self) -> list[set[str]]:
        """The links, in groups that meet only at tanks and reservoirs. With those at fixed heads, no group's flows
        depend on another's."""
        groups, left = [], dict.fromkeys(link for link in self.ends if link not in self.closed)
        while left:
            first = next(iter(left))
            junctions = [node for node in self.ends[first] if node not in self.storages]
            reached = self.reach(junctions, self.closed, stop_at=self.storages).keys() - self.storages
            groups.append({first, *(link for node in reached for link in self.links_at[node])} - self.closed)
            left = dict.fromkeys(link for link in left if link not in groups[-1])
        return groups


def _closed_links(inp: Inp) -> set[str]:
    """Those that start closed and that no control or rule names."""
    status = {line.id: line.keyword(len(line.words) - 1) for line in inp.lines("PIPES", "STATUS")}
    named = {word for line in inp.lines("CONTROLS", "RULES") for word in line.words}
    return {link for link, word in status.items() if word == "CLOSED"} - named
