"""Times, amounts and lists of names as people read them."""

from collections.abc import Iterable
from itertools import pairwise

_DAY_S = 86_400


def clock_text(time_s: float, with_seconds: bool = False, is_end: bool = False) -> str:
    """The time of day. Midnight is 24:00 when it ends something."""
    clock_s = (round(time_s) if with_seconds else round(time_s / 60) * 60) % _DAY_S or (_DAY_S if is_end else 0)
    text = f"{clock_s // 3600:02}:{clock_s % 3600 // 60:02}"
    return f"{text}:{clock_s % 60:02}" if with_seconds else text


def needs_seconds(edges_s: Iterable[float]) -> bool:
    """Whether some of these times are so close that rounding them to minutes would mislead."""
    times_s = sorted(set(edges_s))
    return any(later - earlier < 300 for earlier, later in pairwise(times_s))


def duration_text(seconds: float) -> str:
    if round(seconds) < 3600:
        minutes, rest = divmod(round(seconds), 60)
        return f"{minutes} min {rest:02} s" if rest else f"{minutes} min"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours:,} h {minutes:02} min"


def amount_text(value: float) -> str:
    """About four figures, with thousands marked."""
    size = abs(value)
    if size < 1e-9:
        return "0"
    return f"{value:,.0f}" if size >= 10_000 else f"{value:,.1f}" if size >= 10 else f"{value:.3g}"


def count_text(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(names: Iterable[str], max_names: int = 8) -> str:
    unique = list(dict.fromkeys(names))
    return ", ".join(unique[:max_names]) + (f" and {len(unique) - max_names} more" if len(unique) > max_names else "")
