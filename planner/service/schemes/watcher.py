"""Keeps a running service's schemes up to date: good edits go into the database, and every process follows that."""

import logging
import time
from collections.abc import Sequence
from pathlib import Path

from sqlalchemy.exc import OperationalError

from planner.service.engine import Engine
from planner.service.schemes import versions
from planner.service.schemes.files import Found, SchemeFiles, no_scheme_at
from userfiles.errors import InputError

log = logging.getLogger(__name__)

GRACE_S = 10.0
"""How long a file must be gone. An editor or a copying tool removes it for a moment."""
_REST_PER_LOOK = 50  # looking at unchanged files takes at most this part of the time, however many they are
_LONGEST_REST_S = 30.0


class SchemeWatcher:
    def __init__(self, engine: Engine, paths: Sequence[Path], data: Path) -> None:
        """With paths, it is an InputError if there is not one scheme to serve; otherwise the bad ones are logged."""
        self._engine = engine
        with engine.database.begin() as connection:
            self._files = SchemeFiles(paths, data, versions.paths(connection), self._had_flows)
        self._missing_since_s: dict[str, float] = {}
        self._unreadable: dict[str, str] = {}
        self._look_s = 0.0
        errors = self._look(grace_s=0)
        self._follow()
        if paths and not engine.sites:
            raise errors[0] if errors else no_scheme_at(paths[0])
        _report(errors)

    def refresh(self) -> None:
        if time.monotonic() >= self._look_s:
            _report(self._look(GRACE_S))
        self._follow()

    def _look(self, grace_s: float) -> list[InputError]:
        began_s, errors, is_unchanged = time.thread_time(), [], True
        try:
            for found in self._files.changes():
                is_unchanged = False
                if isinstance(found, InputError):
                    errors.append(found)
                else:
                    self._store(found)
        except OperationalError:
            self._files.forget_all()  # or the edit that could not be stored would be lost
            raise
        now_s = time.monotonic()
        if is_unchanged:
            self._look_s = now_s + min(_REST_PER_LOOK * (time.thread_time() - began_s), _LONGEST_REST_S)
        self._missing_since_s = {one: self._missing_since_s.get(one, now_s) for one in self._files.missing()}
        for scheme, since_s in self._missing_since_s.items():
            if now_s >= since_s + grace_s:
                with self._engine.database.begin() as connection:
                    versions.withdraw(connection, scheme)
                self._files.forget(scheme)
                log.warning("%s is no longer served, as no file has that name. Its nodes keep what they hold.", scheme)
        return errors

    def _store(self, found: Found) -> None:
        engine, site = self._engine, found.site
        with engine.database.begin() as connection:
            versions.store(connection, site.id, found.path, found.version)
        engine.follow(site)
        engine.versions[site.id] = found.version.digest
        if site.flows is None:
            table = site.scheme.table or "its table of flows"
            log.warning("%s gets no plans, as %s is not there. `tankwise survey` measures one.", site.id, table)

    def _follow(self) -> None:
        engine = self._engine
        with engine.database.begin() as connection:
            digests = versions.digests(connection)
        if not engine.database.is_shared:  # or else any node's message may come to this process
            digests = {scheme: digest for scheme, digest in digests.items() if scheme in self._files.files}
        for scheme in engine.sites.keys() - digests.keys():
            engine.drop_site(scheme)
        for scheme, digest in digests.items():
            if digest not in (engine.versions.get(scheme), self._unreadable.get(scheme)):
                try:
                    versions.follow(engine, scheme)
                except InputError as error:
                    self._unreadable[scheme] = digest
                    log.error("%s: its stored files cannot be used. %s", scheme, error)

    def _had_flows(self, scheme: str) -> bool:
        with self._engine.database.begin() as connection:
            version = versions.stored(connection, scheme)
        return version is not None and version.has_flows


def _report(errors: Sequence[InputError]) -> None:
    for error in errors:
        log.error("A scheme's files were not taken up; its last good version, if it has one, stays. %s", error)
