"""Charts as inline SVG, styled by charts.css.

Widths are percentages and heights are pixels, so a chart fills any column and its text keeps its size. There are no
scripts and no style attributes, so a strict content security policy allows them. Every label is escaped.
"""

from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from markupsafe import Markup, escape

from planner.arrays import Floats
from planner.reports.axis import TimeAxis, value_ticks
from userfiles.words import amount_text

Colour: TypeAlias = Literal["water", "pump", "price", "muted", "alert", "good"]
Span: TypeAlias = tuple[float, float]
Values: TypeAlias = Sequence[float] | Floats

_AXIS_PX = 23
_LABEL_LETTERS = 20
_ROWS_PER_BLOCK = 40
_MAX_POINTS = 1200


class Track(NamedTuple):
    """A row of a Gantt chart."""

    label: str
    intervals: Sequence[Span]
    colour: Colour = "water"


class Series(NamedTuple):
    """A line, broken wherever a value is NaN."""

    label: str
    times_s: Values
    values: Values
    colour: Colour = "water"
    is_dashed: bool = False
    is_filled: bool = False
    is_dots: bool = False
    """Its points stand alone, and must be large to be seen."""


class Level(NamedTuple):
    label: str
    times_s: Values
    volumes_m3: Values
    capacity_m3: float
    range_m3: Span
    """The working range."""


def gantt(
    axis: TimeAxis,
    rows: Sequence[Track],
    label: str,
    shaded: Sequence[Span] = (),
    now_s: float | None = None,
    beside: Iterable[str] = (),
) -> Markup:
    """A long chart is cut into blocks, each with its own time axis, so that one is always in view."""
    row_px = 24 if len(rows) <= 20 else 16
    gutter = _gutter([*(row.label for row in rows), *beside])
    blocks = -(-len(rows) // _ROWS_PER_BLOCK) or 1
    size = -(-len(rows) // blocks) or 1
    charts = []
    for first in range(0, len(rows), size):
        block = rows[first : first + size]
        height = row_px * len(block)
        body = "".join(_row(axis, row, index * row_px, row_px, index % 2 == 1) for index, row in enumerate(block))
        charts.append(_frame(axis, label, height, gutter, body, shaded, now_s))
    return Markup("".join(charts))


def line_chart(
    axis: TimeAxis,
    series: Sequence[Series],
    label: str,
    *,
    unit: str = "",
    band: Span | None = None,
    span: Span | None = None,
    height_px: int = 150,
    shaded: Sequence[Span] = (),
    now_s: float | None = None,
    beside: Iterable[str] = (),
) -> Markup:
    """`band` marks a range of values. The scale takes in `span`, or else 0. `beside` are the labels of another chart
    to line up with.
    """
    values = np.concatenate([np.asarray(line.values, float) for line in series] + [band or (), span or (0,)])
    low, high = float(values[np.isfinite(values)].min()), float(values[np.isfinite(values)].max())
    is_within_span = span and span[0] - low <= 0.02 * (high - low) >= high - span[1]
    ticks = value_ticks(*span) if span and is_within_span else value_ticks(low, high)

    def y_px(value: float) -> float:
        return height_px * (ticks[-1] - value) / (ticks[-1] - ticks[0])

    parts = []
    if band:
        top, bottom = y_px(band[1]), y_px(band[0])
        parts.append(f'<rect class="band" y="{top:.1f}" width="100%" height="{bottom - top:.1f}"/>')
    marks = ticks if height_px > 100 or len(ticks) % 2 == 0 else ticks[::2]
    names = [f"{tick:,.8g}{unit}" for tick in marks]
    for tick, name in zip(marks, names, strict=True):
        y = f"{y_px(tick):.1f}"
        parts.append(f'<line class="grid" x2="100%" y1="{y}" y2="{y}"/>')
        parts.append(f'<text class="side" x="-8" y="{y}">{escape(name)}</text>')
    parts.append(f'<svg width="100%" height="{height_px}" viewBox="0 0 10000 1000" preserveAspectRatio="none">')
    parts += [_line(axis, line, ticks[0], ticks[-1]) for line in series]
    chart = _frame(axis, label, height_px, _gutter([*names, *beside]), "".join(parts) + "</svg>", shaded, now_s)
    return chart + legend((line.label, line.colour) for line in series) if len(series) > 1 else chart


def steps(label: str, edges_s: Values, values: Values, colour: Colour = "price") -> Series:
    """A step line, with one more edge than values."""
    return Series(label, np.repeat(edges_s, 2)[1:-1], np.repeat(values, 2), colour, is_filled=True)


def level_chart(
    axis: TimeAxis, lines_m3: Sequence[Series], label: str, capacity_m3: float, range_m3: Span, **options: Any
) -> Markup:
    """A tank's volumes in per cent of its capacity, with its working range. The `options` are `line_chart`'s."""
    scale = 100 / capacity_m3
    lines = [line._replace(values=np.asarray(line.values, float) * scale) for line in lines_m3]
    band = range_m3[0] * scale, range_m3[1] * scale
    return line_chart(axis, lines, label, unit="%", band=band, span=(0, 100), **options)


def level_curves(axis: TimeAxis, levels: Sequence[Level], shaded: Sequence[Span] = ()) -> Markup:
    """A small chart for each tank."""
    figures = []
    for tank, times_s, volumes_m3, capacity_m3, range_m3 in levels:
        lines = [Series(tank, times_s, volumes_m3, is_filled=True)]
        chart = level_chart(axis, lines, f"Level of {tank}", capacity_m3, range_m3, height_px=72, shaded=shaded)
        percent = np.asarray(volumes_m3, float) * (100 / capacity_m3)
        capacity = amount_text(capacity_m3).removesuffix(".0")
        caption = f"{round(np.nanmin(percent))} to {round(np.nanmax(percent))}% of {capacity} m\u00b3"
        figure = Markup("<figure><figcaption><b><bdi>{}</bdi></b> <span>{}</span></figcaption>{}</figure>")
        figures.append(figure.format(tank, caption, chart))
    return Markup('<div class="multiples">{}</div>').format(Markup().join(figures))


def legend(entries: Iterable[tuple[str, str]]) -> Markup:
    """Each entry is its words and the CSS class of its key."""
    keys = (Markup('<span><i class="key {1}"></i>{0}</span>').format(*entry) for entry in entries)
    return Markup('<p class="legend">{}</p>').format(Markup().join(keys))


def bar(fraction: float, colour: Colour = "water") -> Markup:
    """A bar for a table's cell."""
    rect = f'<rect class="solid {colour}" width="{100 * min(max(fraction, 0), 1):.1f}%" height="12" rx="2"/>'
    return Markup(f'<svg class="bar" height="12" aria-hidden="true">{rect}</svg>')


def _gutter(labels: Iterable[str]) -> str:
    longest = max(map(len, labels), default=0)
    return "gutter-s" if longest <= 4 else "gutter-m" if longest <= 10 else "gutter-l"


def _rect(axis: TimeAxis, span: Span, kind: str, y_px: float, height_px: float, title: str = "") -> str:
    left, right = axis.percent(span[0]), axis.percent(span[1])
    if right <= left:
        return ""
    box = f'x="{left:.3f}%" width="{max(right - left, 0.05):.3f}%" y="{y_px:g}" height="{height_px:g}"'
    return f'<rect class="{kind}" {box}>{title and f"<title>{escape(title)}</title>"}</rect>'


def _row(axis: TimeAxis, row: Track, y_px: int, row_px: int, is_striped: bool) -> str:
    name = row.label if len(row.label) <= _LABEL_LETTERS else f"{row.label[:11]}\u2026{row.label[-8:]}"
    parts = [f'<rect class="stripe" y="{y_px}" width="100%" height="{row_px}"/>'] if is_striped else []
    parts.append(
        f'<text class="side name" x="-8" y="{y_px + row_px / 2:g}"><title>{escape(row.label)}</title>'
        f"{escape(name)}</text>"
    )
    for start_s, end_s in row.intervals:
        title = f"{row.label}: {axis.name_of(start_s)} to {axis.name_of(end_s)}" if len(row.intervals) < 100 else ""
        parts.append(_rect(axis, (start_s, end_s), f"solid {row.colour}", y_px + row_px / 8, row_px * 0.75, title))
    return "".join(parts)


def _frame(
    axis: TimeAxis, label: str, height_px: int, gutter: str, body: str, shaded: Sequence[Span], now_s: float | None
) -> Markup:
    parts = [_rect(axis, span, "shade", 0, height_px) for span in shaded]
    for index, (time_s, name) in enumerate(axis.ticks):
        x = f"{axis.percent(time_s):.3f}%"
        parts.append(f'<line class="grid" x1="{x}" x2="{x}" y2="{height_px}"/>')
        kind = "tick minor" if index % 2 and len(axis.ticks) > 5 else "tick"
        parts.append(f'<text class="{kind}" x="{x}" y="{height_px + 18}">{escape(name)}</text>')
    parts.append(body)
    if now_s is not None and axis.start_s <= now_s <= axis.end_s:
        x = f"{axis.percent(now_s):.3f}%"
        parts.append(f'<line class="now" x1="{x}" x2="{x}" y2="{height_px}"/>')
    opening = f'<svg width="100%" height="{height_px + _AXIS_PX}" role="img" aria-label="{escape(label)}">'
    return Markup(f'<div class="chart {gutter}">{opening}{"".join(parts)}</svg></div>')


def _line(axis: TimeAxis, line: Series, low: float, high: float) -> str:
    times_s, values = np.asarray(line.times_s, float), np.asarray(line.values, float)
    kept = _outline(values)
    x = np.clip((times_s[kept] - axis.start_s) / (axis.end_s - axis.start_s), 0, 1) * 10_000
    y = (high - values[kept]) / (high - low) * 1000
    floor = min(max(high / (high - low), 0), 1) * 1000
    stroke, fill = "", ""
    for piece in np.split(np.arange(len(y)), np.flatnonzero(~np.isfinite(y))):
        if len(piece := piece[np.isfinite(y[piece])]):
            points = " ".join(f"{a:.0f},{b:.0f}" for a, b in zip(x[piece].tolist(), y[piece].tolist(), strict=True))
            stroke += f"M{points}h0"
            fill += f"M{x[piece[0]]:.0f},{floor:.0f} {points}V{floor:.0f}Z"
    area = f'<path class="area {line.colour}" d="{fill}"/>' if line.is_filled else ""
    return f'{area}<path class="line {line.colour}{" dashed" * line.is_dashed}{" dots" * line.is_dots}" d="{stroke}"/>'


def _outline(values: Floats) -> list[int]:
    """The points to draw: of a long series, only the highest and the lowest of each short stretch."""
    if len(values) <= _MAX_POINTS:
        return list(range(len(values)))
    stretches = np.array_split(np.arange(len(values)), _MAX_POINTS // 2)
    extremes = {int(part[pick(values[part])]) for part in stretches for pick in (np.argmin, np.argmax)}
    return sorted({0, len(values) - 1, *extremes})
