"""Statements that run with every message or every check.

SQLite answers one in a few microseconds, and SQLAlchemy takes ten times as long to pass it on. So there it is compiled
once and given straight to the driver, in the caller's transaction and with the same errors.
"""

import sqlite3
from collections import namedtuple
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from sqlalchemy import BindParameter, Boolean, Connection, Delete, Insert, Select, Update, bindparam
from sqlalchemy.dialects import sqlite
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.compiler import SQLCompiler

Values = Mapping[str, Any]

_SQLITE = sqlite.dialect(paramstyle="named")


class _Compiled(NamedTuple):
    compiler: SQLCompiler
    constants: dict[str, Any]
    row: Any
    flags: list[int]
    """The places of a row's booleans, which SQLite gives as numbers."""


class Prepared:
    """Every value that varies must be a `bindparam`, also in an update's `values`."""

    def __init__(self, statement: "Select[*tuple[Any, ...]] | Insert | Update | Delete") -> None:
        self._statement = statement

    def rows(self, connection: Connection, values: Values | None = None) -> Sequence[Any]:
        """As named tuples."""
        rows = self.raw_rows(connection, values)
        if not rows or not _is_sqlite(connection):
            return rows
        _, _, row, flags = self._compiled
        return [row._make(_with_booleans(one, flags) if flags else one) for one in rows]

    def first(self, connection: Connection, values: Values | None = None) -> Any:
        """Of a statement that gives one row at most, or None."""
        return next(iter(self.rows(connection, values)), None)

    def raw_rows(self, connection: Connection, values: Values | None = None) -> Sequence[Any]:
        """As plain tuples, in which a boolean may be 0 or 1. For rows by the thousand."""
        if _is_sqlite(connection):
            return self._on_sqlite(connection, values or {})[0]
        return connection.execute(self._statement, values).all()

    def run(self, connection: Connection, values: Values) -> int:
        """Gives the number of rows changed."""
        if _is_sqlite(connection):
            return self._on_sqlite(connection, values)[1]
        return connection.execute(self._statement, values).rowcount

    def run_each(self, connection: Connection, rows: Sequence[Values]) -> None:
        """Of a statement with no list in it."""
        if rows and _is_sqlite(connection):
            compiler, constants, _, _ = self._compiled
            on_sqlite(connection, compiler.string, [{**constants, **values} for values in rows])
        elif rows:
            connection.execute(self._statement, rows)

    def _on_sqlite(self, connection: Connection, values: Values) -> tuple[list[Any], int]:
        compiler, constants, _, _ = self._compiled
        sql, values = compiler.string, {**constants, **values}
        if compiler.post_compile_params:  # a list, for IN
            expanded = compiler.construct_expanded_state(values)
            sql, values = expanded.statement, expanded.parameters
        return on_sqlite(connection, sql, values)

    @cached_property
    def _compiled(self) -> _Compiled:
        compiler, columns = _SQLITE.statement_compiler(_SQLITE, self._statement), self._statement.exported_columns
        constants = {name: bind.value for bind, name in compiler.bind_names.items() if not bind.required}
        row = namedtuple("row", map(str, columns.keys()), rename=True)  # type: ignore[misc]
        flags = [place for place, column in enumerate(columns) if isinstance(column.type, Boolean)]
        return _Compiled(compiler, constants, row, flags)


def on_sqlite(connection: Connection, sql: str, values: Values | list[Any]) -> tuple[list[Any], int]:
    """The rows that it gives, and the number that it changes. With a list it is run for each."""
    driver: Any = connection.connection.dbapi_connection
    try:
        cursor = (driver.executemany if isinstance(values, list) else driver.execute)(sql, values)
        return cursor.fetchall(), cursor.rowcount
    except sqlite3.Error as error:
        raise DBAPIError.instance(sql, None, error, sqlite3.Error) from error


def placeholders(*columns: str) -> dict[str, BindParameter[Any]]:
    """For `values`: each of these columns is given under its own name."""
    return {name: bindparam(name) for name in columns}


def _is_sqlite(connection: Connection) -> bool:
    return connection.dialect.name == "sqlite"


def _with_booleans(row: Sequence[Any], flags: Sequence[int]) -> list[Any]:
    values = list(row)
    for place in flags:
        if values[place] is not None:
            values[place] = bool(values[place])
    return values
