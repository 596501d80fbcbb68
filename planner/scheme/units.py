"""Units as people write them in the names of columns."""

import re
import unicodedata
from collections.abc import Iterator, Mapping

_LITRES = ("l", "lt", "lts", "ltr", "ltrs", "lit", "lits", "litre", "litres", "liter", "liters")
_M3 = {
    **dict.fromkeys(("m3", "cum", "cbm", "kl", "kilolitres", "kiloliters", "cubicmetres", "cubicmeters"), 1.0),
    **dict.fromkeys(_LITRES, 0.001),
    **{f"{lakh}{litres}": 100.0 for lakh in ("lakh", "lakhs", "lac", "lacs") for litres in _LITRES},
    "ml": 1000.0,
}
_SECONDS = {"s": 1, "sec": 1, "second": 1, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600}
_SECONDS |= {"d": 86_400, "day": 86_400}

VOLUME_M3: Mapping[str, float] = {**_M3, "ll": 100.0}
FLOW_LPS: Mapping[str, float] = {
    **{
        f"{volume}{per}{time}": m3 * 1000 / seconds
        for volume, m3 in _M3.items()
        for time, seconds in _SECONDS.items()
        for per in ("", "p", "per")
    },
    # Lakh litres go only by the day: "Ward L_lps" is in L/s.
    **dict.fromkeys(("lld", "llpd", "llday", "llperday"), 100 / 86.4),
    "lpm": 1 / 60,
    "cmh": 1 / 3.6,
    "cmd": 1 / 86.4,
    "cumec": 1000.0,
    "gpm": 3.785411784 / 60,
}
POWER_KW: Mapping[str, float] = {"kw": 1.0, "w": 0.001, "hp": 0.7457}
PERCENT: Mapping[str, float] = dict.fromkeys(("%", "percent", "pct", "%full"), 0.01)
_ALL_UNITS = (FLOW_LPS, VOLUME_M3, POWER_KW, PERCENT)


def fold(name: str) -> str:
    """What is left of a column's name without its case, spaces and punctuation."""
    return re.sub(r"[\s_\-./()\[\]^:,*#]+", "", unicodedata.normalize("NFKC", name).casefold())


def split_unit(heading: str, units: Mapping[str, float]) -> tuple[str, float | None]:
    """`("T1", 1/3.6)` from "T1 (m3/h)" or "T1_m3_h". The factor is None when the heading ends in none of `units`."""
    return next(unit_splits(heading, units), (heading, None))


def unit_splits(heading: str, units: Mapping[str, float]) -> Iterator[tuple[str, float]]:
    """Every reading, the longest unit first: "Ward K_lps" may be "Ward" in kL/s, or "Ward K" in L/s."""
    for gap in re.finditer(r"(?: in)?[\s_\-(\[,:]|(?=%)", heading[:200]):
        if gap.start() and (factor := units.get(fold(heading[gap.end() :]))) is not None:
            yield heading[: gap.start()], factor


def is_unit(text: str) -> bool:
    return any(fold(text) in units for units in _ALL_UNITS)


def has_unit(heading: str) -> bool:
    return any(split_unit(heading, units)[1] for units in _ALL_UNITS)
