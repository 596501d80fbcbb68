"""Numbers with either decimal mark, and any grouping of thousands."""

import math
import re
import unicodedata

_SPACING = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|(?!0)\d{{1,3}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}})(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def _plain(text: str) -> str:
    """With full-width forms and a typeset minus made plain. Superscripts stay, as they are not digits of it."""
    wide = (unicodedata.normalize("NFKC", letter) if letter >= "\uff01" else letter for letter in text)
    return "".join(wide).replace("\u2212", "-")


def readings(text: str) -> dict[str, float]:
    """The value under each decimal mark that can read the text: "1,5" has one, "1,500" has two, "many" has none."""
    if len(text) > 40:
        return {}
    text = _SPACING.sub("", text if text.isascii() else _plain(text))
    values = {
        mark: float(text.replace(group, "").replace(mark, "."))
        for mark, group in (".,", ",.")
        if _FORMS[mark].fullmatch(text)
    }
    return {mark: value for mark, value in values.items() if math.isfinite(value)}
