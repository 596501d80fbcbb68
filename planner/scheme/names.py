"""Ids, and finding the one that a person meant."""

import unicodedata
from collections.abc import Iterable

from userfiles.text import tidy

MAX_ID_LENGTH = 64


def checked_id(text: str) -> str:
    """Raises ValueError with the cause and the remedy."""
    name = tidy(text)
    if not 0 < len(name) <= MAX_ID_LENGTH:
        raise ValueError(f"the id is empty or too long. Give it 1 to {MAX_ID_LENGTH} characters.")
    return printable(name)


def printable(name: str) -> str:
    if any(unicodedata.category(letter) == "Cc" for letter in name):
        raise ValueError("it holds a control character. Type it again.")
    return name


def id_key(name: str) -> str:
    """Ids with the same key are the same to a table: letter case and "_" for a space do not count."""
    return tidy(name.replace("_", " ")).casefold() or name


class Ids:
    def __init__(self, ids: Iterable[str]) -> None:
        self._by_key = {id_key(name): name for name in ids}
        self._exact = frozenset(self._by_key.values())

    def find(self, text: str) -> str | None:
        return text if text in self._exact else self._by_key.get(id_key(text))
