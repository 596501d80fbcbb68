"""Storage that never raises, and small state files that survive a power cut."""

import contextlib
import logging
import zlib
from collections.abc import Callable
from typing import Generic, TypeVar

from pydantic import BaseModel

from agent.storage import Storage

log = logging.getLogger(__name__)
Model = TypeVar("Model", bound=BaseModel)


class Disk:
    """A failing card must not stop control, so a write only says whether it worked."""

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self.error: str | None = None
        """Why the latest write failed, if it did."""
        self.failures = 0

    def names(self) -> list[str]:
        try:
            return self._storage.names()
        except OSError:
            return []

    def read(self, name: str) -> bytes:
        try:
            return self._storage.read(name)
        except OSError:
            return b""

    def replace(self, name: str, data: bytes) -> bool:
        return self._write(self._storage.replace, name, data)

    def append(self, name: str, data: bytes) -> bool:
        return self._write(self._storage.append, name, data)

    def delete(self, name: str) -> None:
        with contextlib.suppress(OSError):  # what stays behind is sent again after a restart, and stored once
            self._storage.delete(name)

    def _write(self, write: Callable[[str, bytes], None], name: str, data: bytes) -> bool:
        try:
            write(name, data)
        except OSError as error:
            self.error = error.strerror or str(error)
            self.failures += 1
            return False
        self.error = None
        return True


def with_checksum(line: bytes) -> bytes:
    return b"%08x %s" % (zlib.crc32(line), line)


def checked(stored_line: bytes) -> bytes | None:
    """None for a line that is incomplete or corrupt."""
    return stored_line[9:] if with_checksum(stored_line[9:]) == stored_line and len(stored_line) > 9 else None


class StateFile(Generic[Model]):
    """One value in two files, NAME.a.v1 and NAME.b.v1, each a checksummed line of a generation number and JSON.

    Renaming into place is not enough: a cheap card that loses power can also spoil a file that it had finished.
    """

    def __init__(self, disk: Disk, name: str, model: type[Model]) -> None:
        self._disk, self._model = disk, model
        self._names = [f"{name}.a.v1", f"{name}.b.v1"]
        self._generation = 0

    def load(self) -> Model | None:
        value = None
        for name in list(self._names):
            data = self._disk.read(name)
            generation, _, text = (checked(data) or b"").partition(b" ")
            try:
                if int(generation) > self._generation:
                    value, self._generation = self._model.model_validate_json(text), int(generation)
                    self._names.sort(key=name.__eq__)  # the good copy is the last to be overwritten
            except ValueError:
                if data:
                    log.warning("Ignoring the damaged state file %s", name)
        return value

    def save(self, value: Model) -> bool:
        """True once a restart would load it."""
        self._generation += 1
        data = with_checksum(b"%d %s" % (self._generation, value.model_dump_json().encode()))
        if not self._disk.replace(self._names[0], data):
            return False
        if not self._disk.replace(self._names[1], data):
            self._names.reverse()
        return True
