"""A plan for the terminal, in plain ASCII apart from its names."""

import textwrap
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple, TypeAlias

from planner.reports.timetable import Timetable
from userfiles.words import clock_text

WIDTH = 100
_STRIP = 48
_MAX_LISTED_DEVICES = 20
_MAX_SENTENCES = 12

Figure: TypeAlias = tuple[str, str, str]
"""A name, a value and a remark."""


class Listing(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    numeric: Collection[int]
    """The columns that are set to the right."""


def timetable_text(timetable: Timetable) -> str:
    """A strip for each device, then its times. In a large scheme only the pumps' times are listed."""
    plan, (from_s, to_s) = timetable.plan, timetable.shown_s
    marks = (clock_text(timetable.start_clock_s + from_s + (to_s - from_s) * quarter / 4) for quarter in range(4))
    ruler = "".join(f"{mark:<{_STRIP // 4}}" for mark in marks)
    lines = [f"{ruler}  {'time on':>11}"]
    for index, device in enumerate(timetable.devices):
        lines += ["", ruler] if index and index % 40 == 0 else []
        name = device + " (pump)" * (device in timetable.pumps) + " (float)" * (device in timetable.floats)
        lines.append(f"{_strip(plan.on_intervals(device), from_s, to_s)}  {timetable.time_on(device):>11}  {name}")
    lines.append("# on    + on for part of the time    . off")

    timed = [device for device in timetable.devices if device not in timetable.by_hand | timetable.floats]
    is_small = len(timed) <= _MAX_LISTED_DEVICES
    listed = timed if is_small or not timetable.valves else [device for device in timed if device in timetable.pumps]
    times = pairs((device, "  ".join(timetable.interval_texts(device)) or "off all day") for device in listed)
    rest = "" if listed == timed else "For each valve's times, add --run-sheet or --csv."
    return "\n\n".join(filter(None, ["\n".join(lines), times, rest]))


def turns_text(timetable: Timetable) -> str:
    if not timetable.has_turns:
        return ""
    turns = (f"{timetable.turn_clock(turn)}  {turn.step} {turn.device}" for turn in timetable.all_turns)
    return "\n".join(["By hand:", *_wrap(timetable.overnight(), WIDTH), *turns])


def pairs(entries: Iterable[tuple[str, str]]) -> str:
    """Names down the left, and their values wrapped beside them."""
    rows = list(entries)
    indent = min(max((_width(name) for name, _ in rows), default=0), 30) + 2
    return "\n".join(
        f"{name}{' ' * max(indent - _width(name), 2)}" + f"\n{' ' * indent}".join(_wrap(value, WIDTH - indent))
        for name, value in rows
    )


def columns(header: Sequence[str], rows: Iterable[Sequence[str]], numeric: Collection[int] = ()) -> str:
    table = [header, *rows]
    widths = [max(map(_width, column)) for column in zip(*table, strict=True)]

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _width(cell))
        return gap + cell if column in numeric else cell + gap

    return "\n".join("  ".join(padded(*cell) for cell in enumerate(row)).rstrip() for row in table)


def paragraphs(title: str, sentences: Iterable[str]) -> str:
    """A titled list; nothing when it is empty."""
    items = ["- " + "\n  ".join(_wrap(sentence, WIDTH - 2)) for sentence in sentences]
    return "\n".join([f"{title}:", *items]) if items else ""


def first_few(sentences: Sequence[str]) -> list[str]:
    more = len(sentences) - _MAX_SENTENCES
    return [*sentences[:_MAX_SENTENCES], *([f"And {more} more, which --json lists."] if more > 0 else [])]


def _wrap(text: str, width: int) -> list[str]:
    return textwrap.wrap(text, width, break_on_hyphens=False, break_long_words=False)


def _width(text: str) -> int:
    """In a terminal's columns."""
    spacing = (letter for letter in text if unicodedata.category(letter) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in spacing)


def _strip(intervals: Sequence[tuple[int, int]], from_s: int, to_s: int) -> str:
    cell_s = (to_s - from_s) / _STRIP
    shares = (
        sum(max(min(end_s, left_s + cell_s) - max(start_s, left_s), 0) for start_s, end_s in intervals) / cell_s
        for left_s in (from_s + cell * cell_s for cell in range(_STRIP))
    )
    return "".join("#" if share > 0.75 else "+" if share > 0.1 else "." for share in shares)
