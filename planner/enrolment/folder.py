"""Changing the data folder: one command at a time, and in files that only its owner can read."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from userfiles.errors import InputError
from userfiles.output import write_output


class Stored(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class StoredFile(Stored):
    format: Literal[1]


@contextlib.contextmanager
def locked(data: Path) -> Iterator[None]:
    """SQLite supplies a lock that works on every system and is let go when its holder dies."""
    lock = data / "keys" / ".lock"
    if not lock.exists():
        _prepare(lock)
    try:
        with contextlib.closing(sqlite3.connect(lock, timeout=30, isolation_level=None)) as connection:
            hand_to_owner(lock)
            connection.execute("BEGIN IMMEDIATE")
            yield
    except sqlite3.Error as error:
        remedy = "Run this as the user that owns the folder, and one command at a time."
        raise InputError(data, f"it cannot be locked for a change ({error})", remedy) from None


def write_private(path: Path, text: str) -> None:
    _prepare(path)
    write_output(path, text, mode=0o600)
    hand_to_owner(path)


def _prepare(path: Path) -> None:
    try:
        for folder in reversed(path.parents):
            if not folder.is_dir():
                folder.mkdir(mode=0o700, exist_ok=True)
                hand_to_owner(folder)
    except (OSError, ValueError) as error:
        cause = f"the folder cannot be made ({getattr(error, 'strerror', None) or error})"
        raise InputError(path.parent, cause, "Choose another, or run this as the user that owns it.") from None


def hand_to_owner(path: Path) -> None:
    """What root writes into the service's folder must stay readable to the service."""
    if os.name == "posix" and os.geteuid() == 0:
        folder = path.parent.stat()
        with contextlib.suppress(OSError):  # a FAT memory stick has no owners
            os.chown(path, folder.st_uid, folder.st_gid, follow_symlinks=False)
