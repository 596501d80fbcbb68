"""A data folder and scheme files, opened as an engine. `serve` and the commands that work beside it all start here."""

import logging
from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel, ConfigDict, Field

from agent.protocol.broker import BrokerSettings
from planner.alarms.settings import Recipient
from planner.enrolment.broker import service_broker
from planner.enrolment.keyring import keyring_file, load_keyring
from planner.service.catalogue import Catalogue, stamp
from planner.service.database import Database
from planner.service.engine import Engine
from planner.service.site import Site
from planner.service.tuning import Tuning
from planner.web.settings import WebSettings
from userfiles.errors import InputError
from userfiles.toml import read_toml

log = logging.getLogger(__name__)


class ServiceFile(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    database: str | None = Field(default=None, repr=False)
    broker: BrokerSettings | None = None
    planning: Tuning = Tuning()
    web: WebSettings = WebSettings()
    notify: tuple[Recipient, ...] = ()


def read_settings(data: Path) -> ServiceFile:
    file = data / "service.toml"
    return read_toml(file, ServiceFile) if file.exists() else ServiceFile()


def open_database(data: Path, settings: ServiceFile) -> Database:
    where = settings.database or "tankwise.db"
    return Database.open(where if "://" in where else data / where)


class Installation:
    def __init__(self, paths: Sequence[Path], data: Path) -> None:
        """It is an InputError if not one scheme can be read; otherwise the bad ones are logged."""
        self.data, self._catalogue = data, Catalogue(paths, data)
        self.settings = read_settings(data)
        found = list(self._catalogue.changes())
        if not found:
            raise InputError(paths[0], "there is no scheme here", "Give a scheme.toml, or a folder of them.")
        if isinstance(found[0], InputError) and not any(isinstance(one, Site) for one in found):
            raise found[0]
        keyring, self._keys_stamp = load_keyring(data), stamp(keyring_file(data))
        self.engine = Engine(open_database(data, self.settings), [], keyring, self.settings.planning)
        self._take(found)

    def broker(self) -> BrokerSettings | None:
        """From service.toml, or else the one that `tankwise enroll` set up."""
        given = self.settings.broker
        return given.relative_to(self.data) if given else service_broker(self.data)

    def refresh(self) -> None:
        """Takes up edited schemes, enrolled or revoked nodes and a rotated key."""
        self._take(list(self._catalogue.changes()))
        keys_stamp = stamp(keyring_file(self.data))
        if keys_stamp and keys_stamp != self._keys_stamp:
            self._keys_stamp = keys_stamp
            try:
                self.engine.keyring = load_keyring(self.data)
            except InputError as error:
                log.error("The signing key in use stays. %s", error)
            self._take(list(self.engine.sites.values()))

    def _take(self, found: Sequence[Site | InputError]) -> None:
        for one in found:
            if isinstance(one, InputError):
                log.error("A scheme was not loaded. %s", one)
                continue
            self.engine.set_site(one)
            if one.flows is None:
                table = one.scheme.table or "its table of flows"
                log.warning("%s gets no plans, as %s is not there. `tankwise survey` measures one.", one.id, table)
