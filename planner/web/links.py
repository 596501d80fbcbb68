"""Addresses. A name may hold any character, so it is one percent-encoded segment and routes match the raw path."""

from urllib.parse import quote, unquote

from starlette.convertors import Convertor, register_url_convertor


class _Name(Convertor[str]):
    regex = "[^/]+"

    def convert(self, value: str) -> str:
        name = unquote(value)
        return name.rstrip() if name in (". ", ".. ") else name

    def to_string(self, value: str) -> str:
        # A browser would take "." and ".." as steps in the path, even when they are encoded.
        return quote(f"{value} " if value in (".", "..") else value, safe="")


_NAME = _Name()
register_url_convertor("name", _NAME)

SCHEME = "/schemes/{scheme:name}"


def scheme_path(scheme: str, *more: str) -> str:
    return "/".join(["/schemes", *map(_NAME.to_string, (scheme, *more))])
