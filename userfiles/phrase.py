"""A reason, an alarm or an event as a code with arguments. It becomes a sentence only when it is shown.

Each package keeps its English in a `phrases.py`, as calls of `wording` and `plural`, which `make messages` extracts:

    TANK_LOW = wording("alarm.tank_low", "{tank} is low, at {fraction:.0%}")
    phrase = TANK_LOW(tank="east", fraction=0.12)    # compare `phrase.code`, and store it as JSON
    str(phrase)                                      # "east is low, at 12%"

Codes and the names of their arguments are stored, so neither may change. The English may.
"""

import json
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from string import Formatter
from typing import Any, Self, TypeAlias

from pydantic_core import core_schema

from userfiles.words import amount_text, clock_text, duration_text, listing

Argument: TypeAlias = "str | int | float | Phrase | tuple[Argument, ...] | None"
Format: TypeAlias = Callable[[Any], str]

_FORMATS: dict[str, Format] = {
    "amount": amount_text,
    "clock": clock_text,
    "duration": duration_text,
    "when": lambda time_s: f"{datetime.fromtimestamp(time_s, UTC):%d %b %H:%M} UTC",
    "list": lambda names: listing(map(str, names)),
    "clauses": "; ".join,
    "sentences": lambda parts: ". ".join(part.removesuffix(".") for part in parts),
}
_WORDINGS: dict[str, "Wording"] = {}


@dataclass(frozen=True)
class Phrase:
    code: str
    """Empty for a sentence that was stored without one."""
    arguments: tuple[tuple[str, Argument], ...] = ()
    stored_sentence: str = field(default="", compare=False)
    """What is shown if this release cannot word the code."""

    @classmethod
    def of_sentence(cls, sentence: str) -> Self:
        """For text that has no code: an old record, or the words of a library or of a person."""
        return cls("", (("sentence", sentence),), sentence)

    def get(self, argument: str, default: Any = None) -> Any:
        return dict(self.arguments).get(argument, default)

    def __str__(self) -> str:
        return self.sentence()

    def sentence(self, **formats: Format) -> str:
        """A field may name one of `_FORMATS`, as in "{until_s:when}".

        `formats` replace or add to those. Give `when` to show Unix times in a scheme's own zone.
        """
        try:
            arguments = dict(self.arguments)
            return _Formatter(formats).vformat(_WORDINGS[self.code].english_for(arguments), (), arguments)
        except (LookupError, TypeError, ValueError, OverflowError, OSError):  # a later release's, or a faulty node's
            return self.stored_sentence or self.code

    def to_json(self) -> str | dict[str, Any]:
        if not self.code:
            return self.stored_sentence
        arguments = {name: _to_json(value) for name, value in self.arguments}
        return {"code": self.code, "arguments": arguments, "sentence": self.stored_sentence or str(self)}

    @classmethod
    def from_json(cls, value: object) -> Self:
        """Takes what `to_json` gives, or a bare sentence."""
        match value:
            case cls():
                return value
            case str():
                return cls.of_sentence(value)
            case {"code": str(code), "arguments": dict(arguments), "sentence": str(sentence)}:
                return cls(code, _arguments(arguments), sentence)
        raise ValueError("it is neither a sentence nor a code with arguments")

    def dumps(self) -> str:
        return json.dumps(self.to_json())

    @classmethod
    def loads(cls, text: str | None, sentence: str) -> Self:
        """From a row that holds what `dumps` gave beside its sentence. An old row has only the sentence."""
        return cls.from_json(json.loads(text) if text else sentence)

    @classmethod
    def __get_pydantic_core_schema__(cls, *_: object) -> core_schema.CoreSchema:
        serialization = core_schema.plain_serializer_function_ser_schema(cls.to_json)
        return core_schema.no_info_plain_validator_function(cls.from_json, serialization=serialization)


@dataclass(frozen=True)
class Wording:
    code: str
    english: str
    english_plural: str | None = None

    def __post_init__(self) -> None:
        if _WORDINGS.setdefault(self.code, self) != self:
            raise ValueError(f'the code "{self.code}" has two wordings')

    def __call__(self, **arguments: object) -> Phrase:
        return Phrase(self.code, _arguments(arguments))

    def english_for(self, arguments: Mapping[str, Argument]) -> str:
        return self.english_plural if self.english_plural and arguments["count"] != 1 else self.english


def wording(code: str, english: str) -> Wording:
    return Wording(code, english)


def plural(code: str, one: str, many: str) -> Wording:
    """The argument `count` chooses between the two."""
    return Wording(code, one, many)


def sentences(phrases: Iterable[Phrase]) -> list[str]:
    return [str(phrase) for phrase in phrases]


def _arguments(arguments: Mapping[str, object]) -> tuple[tuple[str, Argument], ...]:
    return tuple((name, _argument(arguments[name])) for name in sorted(arguments))


def _argument(value: Any) -> Argument:
    """As it will be after a round trip through JSON, so that the stored phrase equals the new one."""
    if hasattr(value, "tolist"):  # numpy's numbers and arrays
        value = value.tolist()
    if isinstance(value, dict):
        return Phrase.from_json(value)
    if isinstance(value, Phrase):
        return value if value.code else value.stored_sentence
    if value is None or isinstance(value, int | float):
        return value
    return str(value) if isinstance(value, str) else tuple(map(_argument, value))


def _to_json(value: Argument) -> Any:
    if isinstance(value, tuple):
        return [_to_json(item) for item in value]
    return value.to_json() if isinstance(value, Phrase) else value


class _Formatter(Formatter):
    def __init__(self, formats: Mapping[str, Format]) -> None:
        self._own, self._formats = formats, _FORMATS | dict(formats)

    def format_field(self, value: Any, format_spec: str) -> str:
        value = tuple(map(self._worded, value)) if isinstance(value, tuple) else self._worded(value)
        return self._formats[format_spec](value) if format_spec in self._formats else format(value, format_spec)

    def _worded(self, value: Argument) -> Argument:
        return value.sentence(**self._own) if isinstance(value, Phrase) else value
