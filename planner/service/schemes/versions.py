"""The last good version of each scheme's files, kept in the database. Any process can run a scheme from it."""

import hashlib
import os
import tempfile
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError
from sqlalchemy import Connection, delete, select, update

from planner.enrolment.nodes import Node
from planner.flows.base import Flows
from planner.scheduling.load import load_any_flows, load_any_scheme
from planner.scheme.model import Scheme
from planner.service.engine import Engine, wake_scheme
from planner.service.site import Site
from planner.store import tables
from planner.store.database import upsert
from userfiles.errors import InputError

_SCHEME, _VERSION = tables.schemes.c, tables.editions.c
_NEVER_S = 2**62


class SchemeVersion(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="base64", val_json_bytes="base64")

    format: Literal[1] = 1
    files: dict[str, bytes]
    """The scheme's own, and then that of its flows if it has any. Each is named from the folder that holds both."""
    nodes: tuple[Node, ...]

    @classmethod
    def of(cls, files: Sequence[Path], nodes: Sequence[Node]) -> Self:
        names = [os.path.normpath(file) for file in files]
        root, contents = os.path.commonpath([Path(name).parent for name in names]), {}
        for file, name in zip(files, names, strict=True):
            try:
                contents[Path(name).relative_to(root).as_posix()] = file.read_bytes()
            except OSError as error:
                raise InputError(file, str(error.strerror), "Put it back.") from None
        return cls(files=contents, nodes=tuple(node.model_copy(update={"password_hash": None}) for node in nodes))

    @property
    def has_flows(self) -> bool:
        return len(self.files) > 1

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:16]

    def site(self, scheme: Scheme, flows: Flows | None) -> Site:
        """Its fingerprint leaves out what needs no replan, such as a revocation."""
        digest = hashlib.sha256(repr([(node.id, node.devices, node.travel_s) for node in self.nodes]).encode())
        for content in self.files.values():
            digest.update(content)
        return Site(scheme, flows, self.nodes, digest.hexdigest()[:16])

    def load(self) -> Site:
        with tempfile.TemporaryDirectory(prefix="tankwise-") as folder:
            paths = [Path(os.path.normpath(Path(folder, name))) for name in self.files]
            for path, content in zip(paths, self.files.values(), strict=True):
                if not path.is_relative_to(folder):
                    raise InputError(path, "the stored copy names a file outside its folder", "Save the scheme again.")
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(content)
            scheme = load_any_scheme(*paths)
            return self.site(scheme, load_any_flows(scheme)[0] if self.has_flows else None)


def digests(connection: Connection) -> dict[str, str]:
    """Of every scheme that is being served."""
    return dict(connection.execute(select(_SCHEME.scheme, _SCHEME.edition).where(_SCHEME.edition.is_not(None))).all())


def paths(connection: Connection) -> dict[str, Path]:
    """Where each was read from."""
    return {scheme: Path(path) for scheme, path in connection.execute(select(_VERSION.scheme, _VERSION.path))}


def stored(connection: Connection, scheme: str) -> SchemeVersion | None:
    body = connection.scalar(select(_VERSION.body).where(_VERSION.scheme == scheme))
    try:
        return SchemeVersion.model_validate_json(body) if body else None
    except ValidationError:
        raise InputError(scheme, "a later release stored its files", "Upgrade Tankwise on this machine.") from None


def store(connection: Connection, scheme: str, path: Path, version: SchemeVersion) -> None:
    wake_scheme(connection, scheme)
    connection.execute(update(tables.schemes).where(_SCHEME.scheme == scheme).values(edition=version.digest))
    upsert(connection, tables.editions, [{"scheme": scheme, "path": str(path), "body": version.model_dump_json()}])


def withdraw(connection: Connection, scheme: str) -> None:
    """Its state and its history stay, so it carries on where it left off if its file comes back."""
    connection.execute(update(tables.schemes).where(_SCHEME.scheme == scheme).values(edition=None, due_s=_NEVER_S))
    connection.execute(delete(tables.editions).where(_VERSION.scheme == scheme))


def follow(engine: Engine, scheme: str) -> None:
    """Gives the engine the stored version of a scheme, or drops the scheme if there is none."""
    with engine.database.begin() as connection:
        digest = connection.scalar(select(_SCHEME.edition).where(_SCHEME.scheme == scheme))
        if digest and digest == engine.versions.get(scheme):
            return
        version = stored(connection, scheme)
    if version is None or digest is None:
        engine.drop_site(scheme)
    else:
        engine.follow(version.load())
        engine.versions[scheme] = digest
