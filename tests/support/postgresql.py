"""A real PostgreSQL on loopback that can be killed and restarted."""

import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil
import psycopg
import pytest

from planner.store.database import Database
from tests.support.system import free_port, wait_until


def _programs():
    """Debian keeps them off the PATH."""
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True), shutil.which("initdb")]
    if not found[0]:
        pytest.skip("needs the system package postgresql")
    return Path(found[0]).parent


class PostgreSQL:
    def __init__(self, **settings):
        self.programs, self.port, self.process, self.settings = _programs(), free_port(), None, settings
        # It refuses to run as root, and another user cannot enter pytest's folders.
        self.user = "nobody" if os.geteuid() == 0 else None
        self.numbers = itertools.count()

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="tankwise-postgresql-"))
        self.log = self.folder / "log"
        try:
            if self.user:
                shutil.chown(self.folder, self.user)
            options = ["--username=tankwise", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]
            assert self._run("initdb", *options).wait() == 0, self.log.read_text()
            self.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder)

    def start(self):
        settings = {
            "port": self.port,
            "listen_addresses": "127.0.0.1",
            "unix_socket_directories": "",
            "dynamic_shared_memory_type": "mmap",  # in its folder, so that a kill leaves nothing in /dev/shm
        }
        self.process = self._run("postgres", *(f"--{k}={v}" for k, v in (settings | self.settings).items()))
        wait_until(lambda: self.process.poll() is not None or self._answers(), "PostgreSQL to answer", 120)
        assert self.process.poll() is None, self.log.read_text()

    def kill(self):
        """Every process at once and with no warning, so that it has to recover from its log."""
        if self.process is None or self.process.poll() is not None:
            return
        server = psutil.Process(self.process.pid)
        server.suspend()
        children = server.children()
        for process in (*children, server):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.process.wait()
        wait_until(lambda: not any(map(_is_alive, children)), "PostgreSQL to end")

    def url(self, name="postgres"):
        return f"postgresql://tankwise@127.0.0.1:{self.port}/{name}"

    def new_database(self):
        """Its URL."""
        name = f"tankwise{next(self.numbers)}"
        with psycopg.connect(self.url(), autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return self.url(name)

    def _answers(self):
        with suppress(psycopg.OperationalError), psycopg.connect(self.url()):
            return True
        return False

    def _run(self, program, *options):
        with self.log.open("ab") as log:
            command = [self.programs / program, "-D", self.folder / "data", *options]
            return subprocess.Popen(command, stdout=log, stderr=log, user=self.user, cwd=self.folder)


def _is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture(scope="session")
def postgresql():
    with PostgreSQL(fsync="off", shared_buffers="16MB") as server:
        yield server


@pytest.fixture(params=["SQLite", "PostgreSQL"])
def database_address(request, tmp_path):
    """Of an empty database of each kind, as `database` in service.toml takes it."""
    if request.param == "SQLite":
        return str(tmp_path / "new folder" / "100% tank?wise.db")
    return request.getfixturevalue("postgresql").new_database()


@pytest.fixture
def database(database_address):
    database = Database.open(database_address)
    yield database
    database.close()
