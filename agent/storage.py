"""Where a node keeps its files: a folder, or memory for a simulation."""

import contextlib
import errno
import os
from pathlib import Path
from typing import Protocol

from userfiles.output import write_atomic


class Storage(Protocol):
    """A write that returns has reached the disk. Any method may raise OSError."""

    def names(self) -> list[str]: ...
    def read(self, name: str) -> bytes: ...
    def replace(self, name: str, data: bytes) -> None: ...
    def append(self, name: str, data: bytes) -> None: ...
    def delete(self, name: str) -> None: ...


class DiskStorage:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        with contextlib.suppress(OSError):
            for temporary in folder.glob(".*.tmp"):  # left by a power cut in mid-write
                temporary.unlink()

    def names(self) -> list[str]:
        return [path.name for path in self.folder.iterdir()]

    def read(self, name: str) -> bytes:
        return (self.folder / name).read_bytes()

    def replace(self, name: str, data: bytes) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        write_atomic(self.folder / name, data)

    def append(self, name: str, data: bytes) -> None:
        if not (self.folder / name).exists():
            self.replace(name, data)  # a new file's folder entry has to be flushed too
            return
        with (self.folder / name).open("ab") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())

    def delete(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)


class MemoryStorage:
    """Fails on request, as a cheap card does. Unlike `DiskStorage`, it can tear even a `replace`."""

    def __init__(self) -> None:
        self.files: dict[str, bytes] = {}
        self.is_failing = False
        self.tear_next_write = False
        self.writes = 0

    def names(self) -> list[str]:
        return list(self.files)

    def read(self, name: str) -> bytes:
        if name not in self.files:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        return self.files[name]

    def replace(self, name: str, data: bytes) -> None:
        self._write(name, b"", data)

    def append(self, name: str, data: bytes) -> None:
        self._write(name, self.files.get(name, b""), data)

    def delete(self, name: str) -> None:
        self._check()
        self.files.pop(name, None)

    def _write(self, name: str, kept: bytes, data: bytes) -> None:
        self._check()
        if self.tear_next_write:
            self.tear_next_write, self.files[name] = False, kept + data[: len(data) // 2]
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        self.files[name] = kept + data
        self.writes += 1

    def _check(self) -> None:
        if self.is_failing:
            raise OSError(errno.EROFS, os.strerror(errno.EROFS))
