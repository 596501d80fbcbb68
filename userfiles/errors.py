"""The one error that means "the input is wrong"; the command line turns it into exit code 2."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Names the place, the cause and the remedy."""

    def __init__(self, place: object, cause: str, remedy: str) -> None:
        super().__init__(str(place), cause, remedy)
        self.place, self.cause, self.remedy = str(place), cause, remedy

    def __str__(self) -> str:
        return f"{self.place}: {self.cause.rstrip('.')}. {self.remedy}"


def suggest(word: str, known: Iterable[str], max_names: int = 12) -> str:
    """A remedy for a name that is not one of `known`."""
    names = list(known)
    folded = {name.casefold(): name for name in names}
    if close := difflib.get_close_matches(word.casefold(), folded, n=1):
        return f'Did you mean "{folded[close[0]]}"?'
    if not names:
        return "Remove it."
    return f"Use one of: {', '.join(names[:max_names])}{', ...' if len(names) > max_names else '.'}"
