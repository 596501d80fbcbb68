"""TOML files checked against a pydantic model, with errors that name the line and the key."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast, get_args

from pydantic import BaseModel, ValidationError

from userfiles.errors import InputError, suggest
from userfiles.text import MEGABYTE, decode, is_in_code_page, read_bytes

Model = TypeVar("Model", bound=BaseModel)
Keys: TypeAlias = Sequence[str | int]

_KINDS = {
    "string": "text, in quotes",
    "int": "a whole number with no quotes",
    "float": "a number with no quotes or unit, and a point for decimals",
    "finite": "an ordinary number",
    "bool": "true or false",
    **dict.fromkeys(("list", "tuple"), "a list: [1, 2] for values, or a [[heading]] in double brackets for each entry"),
    **dict.fromkeys(("dict", "model"), "a table: a [heading] with its keys below"),
}
_BOUNDS = {"gt": "more than", "ge": "at least", "lt": "less than", "le": "at most"}
_SYNTAX_REMEDIES = (
    (r"[\u2018\u2019\u201c\u201d]", "Use plain quotes (\") in place of a word processor's curly ones."),
    (r'=\s*"[^"]*\\', "Write a path with / in place of \\, or put it in 'single quotes'."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no thousands mark, as in 1234.5."),
    (r"=\s*\d+:\d+", 'Put a time in quotes, as in "06:00".'),
    (r"=\s*[^\W\d]", 'Put text in quotes, as in name = "east"; true and false are in lower case.'),
)


def read_toml(path: Path, model: type[Model], max_bytes: int = MEGABYTE) -> Model:
    return TomlFile(path, max_bytes).checked(model)


class TomlFile:
    """For a caller with checks of its own, which `place` lets it pin to a line."""

    def __init__(self, path: Path, max_bytes: int = MEGABYTE) -> None:
        self.path = path
        data = read_bytes(path, max_bytes)
        self._is_code_page_guessed = is_in_code_page(data)
        text = decode(data, path).replace("\u00a0", " ")
        self._lines = text.split("\n")
        try:
            self.values = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise self._syntax_error(str(error)) from None

    def checked(self, model: type[Model]) -> Model:
        """A validator may raise ValueError("the cause. The remedy.")."""
        try:
            return model.model_validate(self.values)
        except ValidationError as error:
            # A misspelt key also shows as a missing one, and is the better thing to tell.
            fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            keys = self._keys_in_file(fault["loc"], fault["type"] == "missing")
            raise InputError(self.place(*keys), *_explain(fault, keys, model)) from None

    def guessed_texts(self) -> list[str]:
        """The keys and values whose letters depend on a guess at the file's code page."""
        texts = _texts(self.values) if self._is_code_page_guessed else ()
        return [text for text in texts if not text.isascii()]

    def place(self, *keys: str | int) -> str:
        """Such as `scheme.toml, line 31, tanks[2].pattern`, counting entries from 1."""
        lines = self._key_lines()
        line = next((lines[keys[:n]] for n in range(len(keys), 0, -1) if keys[:n] in lines), None)
        name = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in keys).lstrip(".")
        return ", ".join(filter(None, [str(self.path), f"line {line}" if line else "", name]))

    def _keys_in_file(self, location: Keys, is_missing: bool) -> Keys:
        """Without the labels that pydantic adds for the branches of a union."""
        keys: list[str | int] = []
        value: Any = self.values
        for key in location[:-1] if is_missing else location:
            if (isinstance(value, dict) and key in value) or (isinstance(value, list) and isinstance(key, int)):
                keys.append(key)
                value = cast(Any, value)[key]
        return [*keys, location[-1]] if is_missing else keys

    def _key_lines(self) -> dict[tuple[str | int, ...], int]:
        lines: dict[tuple[str | int, ...], int] = {}
        entries: Counter[tuple[str | int, ...]] = Counter()
        table: tuple[str | int, ...] = ()
        for number, line in enumerate(self._lines, 1):
            if heading := re.match(r"\s*(\[\[?)([^\[\],=]+)\]\]?\s*(#|$)", line):
                *parents, last = _key_parts(heading[2])
                table = ()
                for parent in parents:
                    table += (parent,)
                    table += (entries[table] - 1,) if entries[table] else ()
                table += (last,)
                lines.setdefault(table, number)
                if heading[1] == "[[":
                    entries[table] += 1
                    table += (entries[table] - 1,)
                    lines[table] = number
            elif "=" in line and not line.lstrip().startswith("#"):
                lines.setdefault((*table, *_key_parts(line.partition("=")[0])), number)
        return lines

    def _syntax_error(self, message: str) -> InputError:
        cause, _, where = message.partition(" (at ")
        found = re.match(r"line (\d+)", where)
        number = int(found[1]) if found else len(self._lines)
        line = self._lines[number - 1].strip()[:80]
        remedies = (remedy for pattern, remedy in _SYNTAX_REMEDIES if re.search(pattern, line))
        remedy = next(remedies, "Write each line as key = value or as a [heading], and close every quote and bracket.")
        if "overwrite" in cause or "twice" in cause:
            remedy = "Give each key once. Every entry of a list needs its own [[heading]] in double brackets."
        return InputError(f"{self.path}, line {number}", f"this is not valid TOML ({cause[:80]}): {line}", remedy)


def toml_string(text: str) -> str:
    """Any text as a quoted TOML value or key."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for part in (*value, *value.values()) if isinstance(value, dict) else value:
            yield from _texts(part)


def _key_parts(dotted: str) -> list[str]:
    return [part.strip().strip("\"'") for part in dotted.split(".")]


def _explain(fault: Mapping[str, Any], keys: Keys, model: type[BaseModel]) -> tuple[str, str]:
    """The cause and the remedy."""
    kind, context = fault["type"], fault.get("ctx", {})
    given = json.dumps(fault["input"], ensure_ascii=False, default=str)
    given = given if len(given) <= 60 else "this value"
    if kind == "missing":
        return f'"{keys[-1]}" is missing', "Add it."
    if kind == "extra_forbidden":
        remedy = suggest(str(keys[-1]), _known_keys(model, keys[:-1]), max_names=30)
        return f'"{keys[-1]}" is not a known key here', remedy
    if kind in ("value_error", "assertion_error"):
        cause, _, remedy = str(context["error"]).partition(". ")
        return cause, remedy or "Correct it."
    if kind in ("literal_error", "enum"):
        return f"{given} is not one of the choices", f"Use {context['expected']}.".replace("'", '"')
    if bound := next((name for name in _BOUNDS if name in context), None):
        return f"{given} is out of range", f"Give a value that is {_BOUNDS[bound]} {context[bound]:,.15g}."
    if kind.endswith("too_short") and not fault["input"]:
        return "it is empty", "Fill it in."
    if kind.endswith(("_type", "_parsing", "_number", "_from_float")) and (wanted := _KINDS.get(kind.split("_")[0])):
        return f"{given} is the wrong kind of value", f"Give {wanted}."
    return f"{given} will not do", f"{fault['msg'].replace(' after validation', '')}."


def _known_keys(model: type[BaseModel], keys: Keys) -> list[str]:
    def fields(of: Sequence[type[BaseModel]]) -> list[tuple[str, Any]]:
        return [(field.alias or name, field.annotation) for one in of for name, field in one.model_fields.items()]

    models = [model]
    for key in keys:
        # A list's index or a mapping's key is no field, and leaves the models as they are.
        models = [inner for name, kind in fields(models) if name == key for inner in _models_in(kind)] or models
    return list(dict.fromkeys(name for name, _ in fields(models)))


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if not get_args(annotation):
        return [annotation] if isinstance(annotation, type) and issubclass(annotation, BaseModel) else []
    return [model for argument in get_args(annotation) for model in _models_in(argument)]
