"""Opens SQLite or PostgreSQL, and brings it up to date."""

import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from pydantic_core import to_json
from sqlalchemy import URL, Connection, Engine, StaticPool, Table, create_engine, event, make_url, text
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.exc import ArgumentError, DBAPIError

from planner.enrolment.folder import hand_to_owner
from planner.store.prepared import Prepared, on_sqlite, placeholders
from userfiles.errors import InputError

_MIGRATION_LOCK = 0x74616E6B
# A dead server or link is noticed in seconds. The address may give other values.
_POSTGRESQL_DEFAULTS = {
    "application_name": "tankwise",
    "client_encoding": "utf8",
    "connect_timeout": "10",
    "keepalives_idle": "10",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
    # A receipt needs a commit that is on disk, and a frozen process must not keep a scheme's lock.
    "options": "-c synchronous_commit=on -c idle_in_transaction_session_timeout=60s",
}


class Database:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.is_shared = engine.dialect.name == "postgresql"
        """Whether services on other machines may be using it."""
        self.place = place = str(
            engine.url.set(drivername="postgresql", query={}) if self.is_shared else engine.url.database
        )
        """For messages: it shows no password."""
        try:
            self._migrate()
        except DBAPIError as error:
            remedy = "Check the address and the permissions, or restore a backup."
            raise InputError(place, f"cannot open the database ({str(error.orig).strip()})", remedy) from None
        except CommandError:
            raise InputError(place, "a later release made this database", "Upgrade Tankwise.") from None

    @classmethod
    def open(cls, where: Path | str) -> Self:
        """A SQLite file, which is made if need be, or a postgresql:// URL."""
        if isinstance(where, str) and "://" in where:
            return cls(create_engine(_postgresql_url(where), pool_pre_ping=True))
        try:
            Path(where).parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError):
                Path(where).touch(0o600, exist_ok=False)  # it holds the hashes of passwords
                hand_to_owner(Path(where))
        except OSError as error:
            raise InputError(where, f"it cannot be made ({error.strerror})", "Choose another folder.") from None
        engine = create_engine(URL.create("sqlite", database=str(where)), connect_args={"timeout": 30})
        event.listen(engine, "connect", _make_durable)
        return cls(engine)

    @classmethod
    def in_memory(cls) -> Self:
        """For simulations: one connection, so one thread at a time."""
        connection = sqlite3.connect(":memory:", check_same_thread=False)
        _empty_tables().backup(connection)
        return cls(_engine_on(connection))

    def begin(self) -> AbstractContextManager[Connection]:
        return self.engine.begin()

    def close(self) -> None:
        self.engine.dispose()

    def _migrate(self) -> None:
        with self.begin() as connection:
            # One transaction and one process at a time, so that a kill or a race leaves no half-made tables.
            lock_schema(connection)
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
            command.upgrade(config, "head")


def _engine_on(connection: sqlite3.Connection) -> Engine:
    return create_engine("sqlite://", poolclass=StaticPool, creator=lambda: connection)


@cache
def _empty_tables() -> sqlite3.Connection:
    """A copy of them is far quicker than the migrations."""
    Database(_engine_on(connection := sqlite3.connect(":memory:", check_same_thread=False)))
    return connection


def lock_schema(connection: Connection) -> None:
    """The first statement of a transaction that makes or refills tables."""
    if connection.dialect.name == "sqlite":
        connection.exec_driver_sql("BEGIN IMMEDIATE")
    else:
        connection.execute(text("SELECT pg_advisory_xact_lock(:key)"), {"key": _MIGRATION_LOCK})


def insert_many(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]]) -> None:
    """Whole rows, in the table's order of columns, skipping those that are there already. For rows by the thousand."""
    if rows and connection.dialect.name == "sqlite":
        on_sqlite(connection, _bulk_insert("sqlite", table), list(rows))
    elif rows:
        # As one JSON text, which spares the driver a conversion in Python of every value.
        rows_json = to_json(rows, inf_nan_mode="strings").decode()
        connection.exec_driver_sql(_bulk_insert("postgresql", table), (rows_json,))


@cache
def _bulk_insert(dialect: str, table: Table) -> str:
    names = ", ".join(f'"{column.name}"' for column in table.columns)
    if dialect == "sqlite":
        source = f"VALUES ({', '.join('?' * len(table.columns))})"
    else:
        types = [column.type.compile(make_url("postgresql+psycopg://").get_dialect()()) for column in table.columns]
        values = ", ".join(f"(r->>{index})::{name}" for index, name in enumerate(types))
        source = f"SELECT {values} FROM jsonb_array_elements(%s::jsonb) AS r"
    return f'INSERT INTO "{table.name}" ({names}) {source} ON CONFLICT DO NOTHING'


def insert_new(connection: Connection, table: Table) -> sqlite.Insert | postgresql.Insert:
    """An insert that skips the rows that are there already."""
    return _insert(connection.dialect.name, table, is_replacing=False)


def upsert(connection: Connection, table: Table, rows: Sequence[Mapping[str, Any]]) -> None:
    if rows:
        _upsert(connection.dialect.name, table, tuple(rows[0])).run_each(connection, rows)


@cache
def _upsert(dialect: str, table: Table, columns: tuple[str, ...]) -> Prepared:
    return Prepared(_insert(dialect, table, is_replacing=True).values(placeholders(*columns)))


@cache
def _insert(dialect: str, table: Table, *, is_replacing: bool) -> sqlite.Insert | postgresql.Insert:
    insert = sqlite.insert(table) if dialect == "sqlite" else postgresql.insert(table)
    if not is_replacing:
        return insert.on_conflict_do_nothing()
    values = {column.name: insert.excluded[column.name] for column in table.columns if not column.primary_key}
    return insert.on_conflict_do_update(index_elements=list(table.primary_key), set_=values)


def _postgresql_url(address: str) -> URL:
    try:
        url = make_url(address)
    except (ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        remedy = "Give a SQLite file's path, or postgresql://USER@HOST/NAME."
        raise InputError("database", "that is not a PostgreSQL address", remedy)
    return url.set(drivername="postgresql+psycopg", query=_POSTGRESQL_DEFAULTS | dict(url.query))


def _make_durable(connection: sqlite3.Connection, _record: object) -> None:
    connection.execute("PRAGMA journal_mode = WAL")
    # A receipt lets a node forget its readings, so a commit must outlive a power cut.
    connection.execute("PRAGMA synchronous = FULL")
