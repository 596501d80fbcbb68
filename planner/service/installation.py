"""A data folder and scheme files, opened as an engine. `serve` and the commands that work beside it all start here."""

import logging
from collections.abc import Sequence
from pathlib import Path

from agent.runtime.broker import BrokerSettings
from planner.enrolment.broker import service_broker
from planner.enrolment.keyring import keyring_file, load_keyring
from planner.service import queries
from planner.service.engine import Engine
from planner.service.schemes.files import SchemeFiles, no_scheme_at, stamp
from planner.service.schemes.watcher import SchemeWatcher
from planner.service.site import Site
from planner.settings import ServiceFile, read_settings
from planner.store import tables
from planner.store.database import Database, upsert
from userfiles.errors import InputError

log = logging.getLogger(__name__)


def database_address(data: Path, settings: ServiceFile) -> Path | str:
    """A SQLite file, or a URL."""
    where = settings.database or "tankwise.db"
    return where if "://" in where else data / where


def open_database(data: Path, settings: ServiceFile) -> Database:
    return Database.open(database_address(data, settings))


class Installation:
    def __init__(self, paths: Sequence[Path], data: Path, is_serving: bool = False) -> None:
        """A command that works beside the service takes the files as they are. Only the service stores them."""
        self.data, self.settings = data, read_settings(data)
        sites = [] if is_serving else _sites(paths, data)
        keyring, self._keys_stamp = load_keyring(data), stamp(keyring_file(data))
        self.engine = Engine(open_database(data, self.settings), sites, keyring, self.settings.planning)
        if is_serving and self.engine.database.is_shared:
            _check_key(self.engine, data, has_files=bool(paths))
        self._watcher = SchemeWatcher(self.engine, paths, data) if is_serving else None

    def broker(self) -> BrokerSettings | None:
        """From service.toml, or else the one that `tankwise enroll` set up."""
        if given := self.settings.broker:
            return given.relative_to(self.data)
        enrolled, district = service_broker(self.data), self.settings.district
        if enrolled is None:
            return None
        where = {"host": district.broker_host or enrolled.host, "port": district.broker_port or enrolled.port}
        return enrolled.model_copy(update=where)

    def refresh(self) -> None:
        """Takes up added, edited and removed schemes, enrolled or revoked nodes and a rotated key."""
        if self._watcher:
            self._watcher.refresh()
        keys_stamp = stamp(keyring_file(self.data))
        if keys_stamp and keys_stamp != self._keys_stamp:
            try:
                self.engine.keyring = load_keyring(self.data)
            except InputError as error:
                log.error("The signing key in use stays. %s", error)
            for site in self.engine.sites.values():
                self.engine.set_site(site)
            self._keys_stamp = keys_stamp


def _check_key(engine: Engine, data: Path, has_files: bool) -> None:
    """A service on a new machine would otherwise make a key of its own, and the nodes would refuse all that it sent."""
    name, signers = "public_key", [key.public for key in engine.keyring.signers]
    with engine.database.begin() as connection:
        if has_files:
            upsert(connection, tables.documents, [{"scheme": "", "name": name, "body": signers[0]}])
        elif queries.document(connection, "", name) not in (None, *signers):
            remedy = "Copy the keys folder from the service that has the scheme files."
            raise InputError(keyring_file(data), "it is not the key that the other services sign with", remedy)


def _sites(paths: Sequence[Path], data: Path) -> list[Site]:
    sites = []
    for found in SchemeFiles(paths, data).changes():
        if isinstance(found, InputError):
            raise found
        sites.append(found.site)
    if not sites:
        raise no_scheme_at(paths[0])
    return sites
