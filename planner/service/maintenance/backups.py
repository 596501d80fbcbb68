"""Copies a whole database into another of either kind, and checks the copy. A backup is a SQLite file."""

import hashlib
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import Connection, Select, Table, delete, func, select, text, update
from sqlalchemy.exc import DBAPIError

from planner.service.control.state import STATE, Reason, ReplanRequest, Trigger
from planner.service.phrases import BACKUP_RESTORED
from planner.store import tables
from planner.store.database import Database, insert_many, lock_schema
from userfiles.errors import InputError

Counts = dict[str, int]
"""Rows, by table."""

# In the order in which ingest locks them.
_TABLES = sorted(tables.metadata.sorted_tables, key=lambda one: (one is not tables.readings, one is tables.schemes))
# These say what the nodes hold and which files are in force. A restore cannot turn that back, so it only adds to them.
_MERGED = (tables.nodes, tables.editions, tables.schemes)
_ROWS_AT_ONCE = 2000
_RESTORED = Reason(Trigger.SCHEME, BACKUP_RESTORED())
_SCHEME, _DOCUMENT = tables.schemes.c, tables.documents.c


def back_up(database: Database, file: Path) -> Counts:
    """One moment of a database that may be in use. The file appears only when it is whole."""
    with _failing_as(file, "the backup was not made"), _scratch(file.parent) as part:
        with closing(Database.open(part)) as copy:
            counts = copy_into(database, copy)
        with closing(sqlite3.connect(part)) as connection:
            connection.execute("PRAGMA journal_mode = DELETE")  # one file, which can be read from a read-only disk
        part.replace(file)
    return counts


@contextmanager
def opened_backup(file: Path, scratch_folder: Path) -> Iterator[Database]:
    """A copy of it, as an older one has to be migrated and the user's file must stay as it is."""
    with _failing_as(file, "nothing was restored"), _scratch(scratch_folder) as copy:
        _copy_backup(file, copy)
        try:
            backup = Database.open(copy)
        except InputError as error:
            raise InputError(file, error.cause, error.remedy) from None
        with closing(backup):
            yield backup


def restore(backup: Database, database: Database, may_replace: bool) -> Counts:
    return copy_into(backup, database, may_replace, is_restore=True)


@contextmanager
def held_alone(file: Path) -> Iterator[Database]:
    """A SQLite file that nothing else has open, or can open. What was stored in it during a move would be lost."""
    with _failing_as(file, "nothing was moved"), closing(Database.open(file)) as database:
        try:
            with database.begin() as connection:  # its only one, which keeps this lock until it is closed
                for statement in ("PRAGMA busy_timeout = 0", "PRAGMA locking_mode = EXCLUSIVE", "BEGIN EXCLUSIVE"):
                    connection.exec_driver_sql(statement)
        except DBAPIError:
            raise InputError(file, "it is in use", "Stop `tankwise serve` first. The nodes keep their plans.") from None
        yield database


def copy_into(source: Database, target: Database, may_replace: bool = False, is_restore: bool = False) -> Counts:
    """In one transaction, so that a failure changes nothing and a service never sees half of it."""
    with _snapshot(source) as reading, target.begin() as writing:
        lock_schema(writing)
        if target.is_shared:
            writing.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
            _lock_out_writers(writing)
        in_use = [table for table in _TABLES if writing.execute(_copied_rows(table).limit(1)).first()]
        if in_use and not may_replace:
            remedy = "Use an empty database. To restore over this one, add --replace."
            raise InputError(target.place, "it is not empty", remedy)
        # The backup's inbox is out of date for schemes whose state is kept.
        wanted = [table for table in _TABLES if table is not tables.inbox or tables.schemes not in in_use]
        counts = {one.name: _copy(reading, writing, one, one in in_use and one in _MERGED) for one in wanted}
        if is_restore:
            _request_replans(writing)
    return counts


def _lock_out_writers(connection: Connection) -> None:
    """Locks every table against writes. It retries with a short timeout, so as not to deadlock with a service."""
    names = ", ".join(f'"{table.name}"' for table in _TABLES)
    connection.execute(text("SET LOCAL lock_timeout = '500ms'"))
    for tries_left in reversed(range(120)):
        try:
            with connection.begin_nested():
                connection.execute(text(f"LOCK {names} IN EXCLUSIVE MODE"))
            break
        except DBAPIError:
            if not tries_left:
                raise
    connection.execute(text("SET LOCAL lock_timeout = 0"))


def _copy(reading: Connection, writing: Connection, table: Table, is_merged: bool) -> int:
    if not is_merged:
        emptying = delete(table)
        writing.execute(emptying.where(_DOCUMENT.scheme != "") if table is tables.documents else emptying)
    count = checksum = 0
    for rows in _batches(reading, table):
        insert_many(writing, table, rows)
        count, checksum = count + len(rows), checksum + _checksum(rows)
    if not is_merged and checksum != sum(map(_checksum, _batches(writing, table))):
        raise InputError(table.name, "the copy differs from the original", "Nothing was changed. Check both disks.")
    if writing.dialect.name == "postgresql" and (serial := table.autoincrement_column) is not None:
        sequence = func.pg_get_serial_sequence(table.name, serial.name)
        highest = select(func.max(serial)).scalar_subquery()
        writing.execute(select(func.setval(sequence, func.greatest(highest, func.nextval(sequence)))))
    return count


def _copied_rows(table: Table) -> Select[Any]:
    """The documents of no scheme describe this very database, such as its queue's version, and stay with it."""
    return select(table).where(_DOCUMENT.scheme != "") if table is tables.documents else select(table)


def _batches(connection: Connection, table: Table) -> Iterator[list[tuple[Any, ...]]]:
    size = _ROWS_AT_ONCE // 40 if "body" in table.c or "state" in table.c else _ROWS_AT_ONCE
    with connection.execute(_copied_rows(table).execution_options(yield_per=size)) as result:
        for rows in result.partitions():
            yield [tuple(map(_portable, row)) for row in rows]


def _portable(value: object) -> object:
    """PostgreSQL has no NUL in text, and a zero that goes through JSON loses its sign."""
    if isinstance(value, str):
        return value.replace("\0", "\ufffd")
    return value + 0.0 if isinstance(value, float) else value


def _checksum(rows: Sequence[tuple[Any, ...]]) -> int:
    """The same in any order."""
    return sum(int.from_bytes(hashlib.blake2b(repr(row).encode(), digest_size=16).digest()) for row in rows)


def _request_replans(connection: Connection) -> None:
    """A plan that is being made rests on history that has just been replaced, so its result will be dropped."""
    for scheme, version, stored in connection.execute(select(_SCHEME.scheme, _SCHEME.version, _SCHEME.state)).all():
        state = STATE.validate_json(stored)
        reasons = [*(state.planning.reasons if state.planning else ()), _RESTORED]
        state.replan_requests += [ReplanRequest(reason, 0) for reason in reasons]
        state.planning = None
        row = {"version": version + 1, "due_s": 0, "state": STATE.dump_json(state).decode()}
        connection.execute(update(tables.schemes).where(_SCHEME.scheme == scheme).values(row))


@contextmanager
def _snapshot(database: Database) -> Iterator[Connection]:
    with database.begin() as connection:
        if database.is_shared:
            connection.execute(text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"))
            connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
        else:
            connection.exec_driver_sql("BEGIN")
        yield connection


def _copy_backup(file: Path, copy: Path) -> None:
    remedy = "Give a file that `tankwise db backup` wrote."
    if not file.is_file():
        raise InputError(file, "there is no such file", remedy)
    try:
        uri = f"{file.absolute().as_uri()}?mode=ro"
        with closing(sqlite3.connect(uri, uri=True)) as original, closing(sqlite3.connect(copy)) as connection:
            original.execute("SELECT version_num FROM alembic_version")
            original.backup(connection)
            (result,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.DatabaseError as error:
        result = str(error)
    if result != "ok":
        raise InputError(file, f"it is damaged, or is not a backup ({' '.join(result.split())})", remedy)


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".tankwise-", dir=folder) as scratch:
        yield Path(scratch, "copy.db")


@contextmanager
def _failing_as(place: Path, outcome: str) -> Iterator[None]:
    try:
        yield
    except (DBAPIError, sqlite3.Error, OSError) as error:
        cause = getattr(error, "orig", None) or getattr(error, "strerror", None) or error
        remedy = "Check the path, the free space and the database, and try again."
        raise InputError(place, f"{outcome} ({str(cause).strip()})", remedy) from None
