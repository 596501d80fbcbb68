"""A column of dates and times in whatever way it is spelled, read, and written again in the same way."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Literal, TypeAlias

import numpy as np

from planner.arrays import Floats
from planner.scheme.model import DAY_S
from userfiles.errors import InputError

DateOrder: TypeAlias = Literal["dmy", "mdy", "ymd"]
Place: TypeAlias = Callable[[int], str]

EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001 - clock time has no zone
_MONTHS = "January February March April May June July August September October November December".split()  # noqa: SIM905
_WEEKDAYS = "Monday Tuesday Wednesday Thursday Friday Saturday Sunday".split()  # noqa: SIM905
_MONTH_NUMBERS = {name[:3].lower(): number for number, name in enumerate(_MONTHS, 1)}
_MONTH = rf"(?:{'|'.join(_MONTH_NUMBERS)})[a-z]*"
_WEEKDAY = rf"(?:(?P<weekday>(?:{'|'.join(name[:3] for name in _WEEKDAYS)})[a-z]*)\.?,? )?"
_TIME = (
    r"(?:(?:[T\t _,-]*| at )(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)?(?: ?(?P<offset>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?)?"
)
_PARTED = rf"(?P<a>\d{{1,4}}|{_MONTH})[-/. ]+(?P<b>\d\d?|{_MONTH})[-/., ]+(?P<c>\d{{4}}|\d\d?)(?!\d)\.?"
_COMPACT = r"(?P<a>(?:19|20)\d\d)(?P<b>[01]\d)(?P<c>[0-3]\d)"
_FORMS = [re.compile(_WEEKDAY + form + _TIME, re.IGNORECASE) for form in (_PARTED, _COMPACT)]
_COUNT = re.compile(r"(?:[3-6]\d{4}|1\d{9}|1\d{12})(?:[.,]\d+)?")
_SPREADSHEET_DAYS_TO_1970 = 25_569
_REMEDY = "Write it like 2026-03-31 14:00."


@dataclass(frozen=True, eq=False)
class Timestamps:
    clock_s: Floats
    """As written, in seconds since 1970."""
    offset_s: Floats
    """From UTC; NaN where it is not written."""
    write: Callable[[float, float], str]
    """From a clock time and an offset."""
    notice: str = ""


def is_date(text: str) -> bool:
    return _match(text) is not None


def is_count(text: str) -> bool:
    """A spreadsheet's days, or Unix seconds or milliseconds."""
    return _COUNT.fullmatch(text) is not None


def read_timestamps(texts: Sequence[str], heading: str, order: DateOrder | None, place: Place) -> Timestamps:
    """`place` names the cell at an index, for an error."""
    if all(map(is_count, texts)):
        return _read_counts(texts)
    matches = []
    for index, text in enumerate(texts):
        if (match := _match(text)) is None:
            raise InputError(place(index), f'"{text[:40]}" is not a date and time', _REMEDY)
        matches.append(match)
    order, clock_s, notice = _settle_order(matches, heading, order, place)
    offset_s = np.array([_offset_s(match["offset"]) for match in matches])
    return Timestamps(clock_s, offset_s, _writer(matches, order), notice)


def _match(text: str) -> re.Match[str] | None:
    return _FORMS[0].fullmatch(text) or _FORMS[1].fullmatch(text)


def _read_counts(texts: Sequence[str]) -> Timestamps:
    counts = np.array([float(text.replace(",", ".")) for text in texts])
    if counts[0] < 1e6:
        clock_s = np.round((counts - _SPREADSHEET_DAYS_TO_1970) * 1440) * 60
        return Timestamps(clock_s, counts * np.nan, lambda at_s, _: f"{EPOCH + timedelta(seconds=at_s):%Y-%m-%d %H:%M}")
    per_s = 1000 if counts[0] > 1e11 else 1
    return Timestamps(np.round(counts / per_s), counts * 0, lambda at_s, offset_s: f"{(at_s - offset_s) * per_s:.0f}")


def _settle_order(
    matches: list[re.Match[str]], heading: str, given: DateOrder | None, place: Place
) -> tuple[DateOrder, Floats, str]:
    hinted = "".join(part[0] for part in re.findall(r"(?<![a-z])(?:dd|mm|yy+)(?![a-z])", heading.lower()))[:3]
    orders: list[DateOrder] = [given] if given else ["dmy", "mdy", "ymd"]
    readings = {order: np.array([_clock_s(match, order) for match in matches], float) for order in orders}
    valid = {order: clock_s for order, clock_s in readings.items() if np.isfinite(clock_s).all()}
    if not valid:
        index = int(np.isnan(min(readings.values(), key=lambda clock_s: np.isnan(clock_s).sum())).argmax())
        cause = f'"{matches[index].string}" is not a real date and time in the order of the others'
        raise InputError(place(index), cause, "Correct it, and keep to one order of day and month.")
    best = min(valid, key=lambda order: (order != hinted, np.ptp(valid[order])))
    rivals = [order for order in valid if not np.array_equal(valid[order], valid[best])]
    if not rivals or best == hinted:
        return best, valid[best], ""
    # Read wrongly, each next day jumps by a month or a year.
    if all(np.ptp(valid[order]) > 3 * np.ptp(valid[best]) for order in rivals):
        notice = f"Dates were read in the order {best}, the only one in which the days follow on; see --date-order."
        return best, valid[best], notice
    index = int((valid[best] != valid[rivals[0]]).argmax())
    one, other = (f"{EPOCH + timedelta(seconds=valid[order][index]):%Y-%m-%d}" for order in (best, rivals[0]))
    cause = f'"{matches[index].string}" could be {one} or {other}'
    raise InputError(place(index), cause, f"Give --date-order {best} or --date-order {rivals[0]}.")


def _roles(match: re.Match[str], order: DateOrder) -> str:
    """A year of four digits or a month's name speaks for itself."""
    if match["a"].isalpha():
        return "mdy"
    if len(match["a"]) == 4:
        return "ymd"
    if match["b"].isalpha():
        return "dmy"
    return order


def _clock_s(match: re.Match[str], order: DateOrder) -> float:
    """NaN if there is no such time."""
    parts = dict(zip(_roles(match, order), match.group("a", "b", "c"), strict=True))
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if match["half"] and hour <= 12:
        hour = hour % 12 + 12 * (match["half"] in "pP")
    time_s = 3600 * hour + 60 * minute + second
    try:
        year = int(parts["y"]) + (2000 if len(parts["y"]) == 2 else 0)
        day = date(year, _MONTH_NUMBERS.get(parts["m"][:3].lower()) or int(parts["m"]), int(parts["d"]))
    except ValueError:
        return np.nan
    is_real = 1900 <= year < 2200 and minute < 60 and second < 60 and time_s <= DAY_S
    return (day - EPOCH.date()).days * DAY_S + time_s if is_real else np.nan


def _offset_s(text: str | None) -> float:
    if not text:
        return np.nan
    if text.isalpha():
        return 0
    digits = text[1:].replace(":", "")
    return (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0)) * (-1 if text[0] == "-" else 1)


def _writer(matches: list[re.Match[str]], order: DateOrder) -> Callable[[float, float], str]:
    """New fields go into the text of the last row that has them all."""
    model = max(reversed(matches), key=lambda match: sum(part is not None for part in match.groups()))
    fields = sorted((name for name, part in model.groupdict().items() if part), key=model.start, reverse=True)
    unpadded = {name for name in fields if any(len(match[name] or "") == 1 for match in matches)}
    spelled_out = {name for name in fields if any(len(match[name] or "") > 4 for match in matches)}
    roles = dict(zip("abc", _roles(model, order), strict=True))

    def write(clock_s: float, offset_s: float) -> str:
        moment, text = EPOCH + timedelta(seconds=clock_s), model.string
        for name in fields:
            value = _field(roles.get(name, name), model[name], moment, offset_s, bool(model["half"]))
            if isinstance(value, int):
                value = f"{value:0{1 if name in unpadded else 2}}"
            elif name != "offset":
                value = value if name in spelled_out else value[:3]
                value = value.upper() if model[name].isupper() else value
            text = text[: model.start(name)] + value + text[model.end(name) :]
        return text

    return write


def _field(role: str, like: str, moment: datetime, offset_s: float, in_halves: bool) -> int | str:
    if role == "offset":
        hours, minutes = divmod(round(abs(offset_s)) // 60, 60)
        digits = f"{hours:02}{':' * (':' in like)}{minutes:02}" if len(like) > 3 or minutes else f"{hours:02}"
        return like if like.isalpha() and not offset_s else "+-"[offset_s < 0] + digits
    fields: dict[str, int | str] = {
        "y": moment.year if len(like) == 4 else moment.year % 100,
        "m": _MONTHS[moment.month - 1] if like.isalpha() else moment.month,
        "d": moment.day,
        "weekday": _WEEKDAYS[moment.weekday()],
        "hour": (moment.hour % 12 or 12) if in_halves else moment.hour,
        "minute": moment.minute,
        "second": moment.second,
        "half": "ap"[moment.hour >= 12],
    }
    return fields[role]
