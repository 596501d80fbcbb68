"""An EPANET input file as sections of numbered lines, which can be edited and written out again."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from userfiles.errors import InputError
from userfiles.text import MEGABYTE, read_text

MAX_NETWORK_BYTES = 20 * MEGABYTE
MAX_NODES = 50_000
MAX_ID_BYTES = 31
MAX_LINE_BYTES = 1000
MAX_WORDS = 40  # EPANET drops any more without a word

NODE_SECTIONS = ("JUNCTIONS", "RESERVOIRS", "TANKS")
LINK_SECTIONS = ("PIPES", "PUMPS", "VALVES")
_SECTIONS = (  # in an order that defines everything before its use
    *("TITLE", *NODE_SECTIONS, *LINK_SECTIONS, "DEMANDS", "EMITTERS", "LEAKAGE", "STATUS", "ROUGHNESS"),
    *("PATTERNS", "CURVES", "CONTROLS", "RULES", "ENERGY", "TIMES", "OPTIONS", "COORDINATES", "VERTICES"),
)
_NOT_HYDRAULIC = ("TAGS", "QUALITY", "SOURCES", "REACTIONS", "MIXING", "REPORT", "LABELS", "BACKDROP")
_IGNORED_OPTIONS = ("HYDR", "MAP", "QUAL", "VERI")  # they name other files, or ask for water quality


class Line(NamedTuple):
    words: tuple[str, ...]
    number: int = 0
    """In the file; 0 for a line that we added."""

    @property
    def id(self) -> str:
        return self.words[0]

    @property
    def text(self) -> str:
        return " ".join(f'"{word}"' if " " in word else word for word in self.words)

    def keyword(self, index: int) -> str:
        """A word in upper case; empty past the end."""
        return self.words[index].upper() if index < len(self.words) else ""


@dataclass
class Inp:
    """Picklable. It holds only what bears on hydraulics, energy and the map."""

    path: Path
    sections: defaultdict[str, list[Line]] = field(default_factory=lambda: defaultdict(list))
    notices: list[str] = field(default_factory=list)
    """What the user should know about how the file was read or changed."""

    def lines(self, *sections: str) -> list[Line]:
        return [line for section in sections for line in self.sections[section]]

    def add(self, section: str, *words: str | float) -> None:
        self.sections[section].append(Line(tuple(word if isinstance(word, str) else f"{word:.10g}" for word in words)))

    def remove(self, sections: Iterable[str], is_unwanted: Callable[[Line], bool]) -> list[Line]:
        removed = []
        for section in sections:
            removed += [line for line in self.sections[section] if is_unwanted(line)]
            self.sections[section] = [line for line in self.sections[section] if not is_unwanted(line)]
        return removed

    def place(self, line: Line | None) -> str:
        return f"{self.path}, line {line.number}" if line and line.number else str(self.path)

    def text(self) -> str:
        blocks = [
            f"[{name}]\n" + "".join(f"{line.text}\n" for line in self.sections[name])
            for name in _SECTIONS
            if self.sections[name]
        ]
        return "\n".join([*blocks, "[END]\n"])


def read_inp(path: Path, names: Iterable[str] = ()) -> Inp:
    """`names` are ids that the file is expected to hold, which settle a legacy code page."""
    return parse_inp(read_text(path, MAX_NETWORK_BYTES, names), path)


def parse_inp(text: str, path: Path) -> Inp:
    inp, section = Inp(path), ""
    for number, raw in enumerate(text.split("\n"), 1):
        content = raw.partition(";")[0].strip()
        if content.startswith("["):
            section = content[1:].partition("]")[0].strip().upper()
            if section == "END":
                break
            if section not in _SECTIONS + _NOT_HYDRAULIC:
                inp.notices.append(f"{path.name}, line {number}: the unknown section {content[:40]} was skipped.")
        elif content and section == "TITLE":
            inp.sections[section].append(Line(tuple(content.replace('"', "")[:79].split()), number))
        elif content and section in _SECTIONS:
            words = tuple(quoted or bare for quoted, bare in re.findall(r'"([^"]+)"|(\S+)', content))
            inp.sections[section] += _checked(inp, section, Line(words, number))
    inp.remove(["OPTIONS"], lambda line: line.keyword(0).startswith(_IGNORED_OPTIONS))
    _check_network(inp)
    return inp


def _checked(inp: Inp, section: str, line: Line) -> list[Line]:
    if section in (*NODE_SECTIONS, *LINK_SECTIONS, "PATTERNS", "CURVES") and len(line.id.encode()) > MAX_ID_BYTES:
        cause = f'the id "{line.id[:60]}" takes {len(line.id.encode())} bytes, and EPANET allows {MAX_ID_BYTES}'
        raise InputError(inp.place(line), cause, "Shorten it. A letter of an Indian script takes three bytes.")
    if section == "PATTERNS" and len(line.words) > MAX_WORDS:
        starts = range(1, len(line.words), 12)
        return [Line((line.id, *line.words[start : start + 12]), line.number) for start in starts]
    if len(line.text.encode()) > MAX_LINE_BYTES or max(map(len, line.words)) > 200:
        raise InputError(inp.place(line), "this line is too long for EPANET", "Shorten it.")
    if section not in ("RULES", "CONTROLS") and re.search(r"(?i)(^| )[-+]?(nan|inf|1e\+?\d{3,})( |$)", line.text):
        ids = 3 if section in LINK_SECTIONS else 1
        if odd := [word for word in line.words[ids:] if re.fullmatch(r"(?i)[-+]?(nan|inf|1e\+?\d{3,})", word)]:
            raise InputError(inp.place(line), f'"{odd[0]}" is not a usable number', "Give the real value.")
    return [line]


def _check_network(inp: Inp) -> None:
    nodes = inp.lines(*NODE_SECTIONS)
    if not nodes or not inp.lines(*LINK_SECTIONS):
        remedy = "Give an EPANET input file: in EPANET, choose File, Export, Network."
        raise InputError(inp.path, "it holds no network of nodes and links", remedy)
    if len(nodes) > MAX_NODES:
        raise InputError(inp.path, f"it is past the limit of {MAX_NODES:,} nodes", "Keep only the trunk mains.")
    if not any(line.keyword(0).startswith("UNIT") for line in inp.lines("OPTIONS")):
        inp.notices.append(
            f"{inp.path.name} has no Units line, so EPANET reads it in GPM, feet and inches. "
            'If it is metric, add "Units LPS" under [OPTIONS].'
        )
