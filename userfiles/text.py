"""A file's text, however it was saved."""

import codecs
import difflib
import re
import stat
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from userfiles.errors import InputError

MEGABYTE = 1_000_000

_MARKS = (  # UTF-32 first: its mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("cp932", "gb18030", "cp949", "cp950", "cp850", "mac_roman", "iso8859_2", "iso8859_15", "koi8_r"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_SAVE_AS_UTF8 = "Save it again as plain text in UTF-8."


def read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise InputError(path, "this is a folder, not a file", "Name a file inside it.")
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(path, "there is no such file", _missing_file_remedy(path)) from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(path, f"it cannot be read ({reason})", "Check its path and permissions.") from None
    if len(data) > max_bytes:
        cause = f"it is larger than the limit of {max_bytes / MEGABYTE:g} MB"
        raise InputError(path, cause, "Check that it is the right file, or cut it down.")
    return data


def read_text(path: Path, max_bytes: int = MEGABYTE, names: Iterable[str] = ()) -> str:
    return decode(read_bytes(path, max_bytes), path, names)


def decode(data: bytes, place: object, names: Iterable[str] = ()) -> str:
    """NFC text with plain newlines. `names` that the file should hold settle which legacy code page it is in."""
    encoding = _unicode_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            cause = f"it begins as {encoding.upper()} but is damaged at byte {error.start}"
            raise InputError(place, cause, _SAVE_AS_UTF8) from None
        text = _mostly_utf8(data) or data.decode(_code_page(data, list(names)), errors="replace")
    text = text.rstrip("\x1a\0")  # DOS's end mark, and the padding that a power cut leaves
    if "\0" in text:
        raise InputError(place, "it is not a text file", _SAVE_AS_UTF8)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return re.sub(r"\r+\n?", "\n", text)


def is_in_code_page(data: bytes) -> bool:
    """Whether `decode` has to guess."""
    return not _unicode_encoding(data) and _mostly_utf8(data) is None and not data.isascii()


def tidy(text: str) -> str:
    """A name as it is compared: NFC, with single plain spaces."""
    return " ".join(unicodedata.normalize("NFC", text.translate(_INVISIBLE)).split())


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4000].rstrip(b"\0")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _mostly_utf8(data: bytes) -> str | None:
    """UTF-8 with a few stray bytes, as when a line was added in another editor."""
    text = data.decode(errors="surrogateescape")
    strays = len(re.findall(r"[\udc80-\udcff]", text))
    valid = len(re.findall(r"[^\0-\x7f]", text)) - strays
    if valid < max(3 * strays - 2, 1):
        return None
    return re.sub(r"[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _code_page(data: bytes, names: list[str]) -> str:
    def names_found(page: str) -> int:
        text = data[:200_000].decode(page, errors="replace").casefold()
        return sum(name.casefold() in text for name in accented)

    accented = [name for name in names if not name.isascii()][:20]
    if accented and names_found(best := max(_CODE_PAGES, key=names_found)):
        return best
    # Western text has its accents one or two at a time, and is too near ASCII for a detector to judge.
    if not re.search(rb"[\x80-\xff]{3}", data):
        return "cp1252"
    try:
        from charset_normalizer import from_bytes
    except ImportError:  # a node has only the agent's packages
        return "cp1252"
    words = b" ".join(re.findall(rb"[^\s,;\"]*[\x80-\xff][^\s,;\"]*", re.sub(rb"[ -~]{40,}", b" ", data[:20_000])))
    guess = from_bytes(words, cp_isolation=list(_CODE_PAGES[:14])).best()
    return guess.encoding if guess else "cp1252"


def _missing_file_remedy(path: Path) -> str:
    try:
        if path.parts[:1] == ("examples",) and not Path("examples").exists():
            return "`tankwise init --examples` writes the examples here."
        # By stem, or any two short names would be alike for their suffix.
        names = {other.stem.casefold(): other.name for other in path.parent.glob(f"*{path.suffix}")}
    except (OSError, ValueError, NotImplementedError):
        names = {}
    close = difflib.get_close_matches(path.stem.casefold(), names, n=1)
    return f'Did you mean "{names[close[0]]}"?' if close else "Check the path."
