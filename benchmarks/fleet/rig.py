"""The servers of a small district, each a real process on loopback."""

import subprocess
import sys
from contextlib import ExitStack, suppress

import psutil
from sqlalchemy import text

from benchmarks.fleet.nodes import PUMP, TANKS
from planner.service.installation import Installation
from tests.support.mosquitto import Mosquitto
from tests.support.postgresql import PostgreSQL
from tests.support.system import wait_until

# The least search, as these cores must also be the broker, the database and every node. The waits that gather a node's
# requests into one plan are off, so that what is timed is the system and not those settings.
_SETTINGS = """database = "{url}"
[planning]
effort = 0.002
debounce_s = 0
replan_gap_s = 0
"""
_BROKER = "allow_anonymous true\nmax_packet_size 270000\nmax_queued_messages 100000\nmax_queued_bytes 268435456"


def write_scheme(folder, number):
    """A pump and nine tanks, filled two at a time. No two schemes have the same demands."""
    folder.mkdir(parents=True)
    rows = [
        f"{PUMP} {' '.join(pair)},10,{','.join(str(6 * (tank in pair)) for tank in TANKS)}"
        for pair in zip(TANKS, [*TANKS[1:], TANKS[0]], strict=True)
    ]
    (folder / "states.csv").write_text("\n".join([f"on,power_kw,{','.join(f'{t}_lps' for t in TANKS)}", *rows, ""]))
    lines = [f'name = "{folder.name}"', 'timezone = "UTC"', 'flows.table = "states.csv"']
    lines += [f'pumps = [{{id = "{PUMP}"}}]', "patterns.day = [0.3, 1.6, 1, 1.1]"]
    for index, tank in enumerate(TANKS):
        demand_m3 = 40 + 2 * ((index + number) % 9) + number / 1000
        lines += [
            "[[tanks]]",
            f'id = "{tank}"',
            "capacity_m3 = 100",
            f"daily_demand_m3 = {demand_m3}",
            'pattern = "day"',
        ]
    (folder / "scheme.toml").write_text("\n".join(lines))


class Program:
    def __init__(self, log, *words):
        self.log, self.command, self.process = log, [sys.executable, "-m", "tankwise", *map(str, words)], None

    def start(self):
        with self.log.open("ab") as log:
            self.log_start = log.tell()
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def said(self, words):
        return self.log.read_text().count(words)

    def has_connected(self):
        """Since it was last started."""
        return b"Connected to the broker" in self.log.read_bytes()[self.log_start :]


class Rig(ExitStack):
    """Two services, of which only the first has the scheme files, and two workers."""

    def __init__(self, folder, count):
        super().__init__()
        self.folder, self.schemes = folder, [f"scheme-{number:04}" for number in range(count)]

    def start(self):
        folder, data, files = self.folder, self.folder / "data", self.folder / "schemes"
        for number, scheme in enumerate(self.schemes):
            write_scheme(files / scheme, number)
        self.database = self.enter_context(PostgreSQL(shared_buffers="256MB", max_wal_size="2GB"))
        self.broker = self.enter_context(Mosquitto(folder / "mosquitto", f"{_BROKER}\nconnection_messages false"))
        data.mkdir()
        (data / "service.toml").write_text(_SETTINGS.format(url=self.database.new_database()))
        self.engine = Installation([files], data).engine  # for an operator's actions, and to look
        self.callback(self.engine.database.close)
        serve = ["--data", data, "--broker", f"mqtt://127.0.0.1:{self.broker.port}", "--workers", 0, "--port", 0]
        self.services = [self.enter_context(Program(folder / "service-0.log", "serve", files, *serve))]
        wait_until(self.services[0].has_connected, "the first service", 300)
        self.services.append(self.enter_context(Program(folder / "service-1.log", "serve", *serve)))
        self.workers = [Program(folder / f"worker-{n}.log", "worker", "--data", data, "--jobs", 1) for n in range(2)]
        for worker in self.workers:
            self.enter_context(worker)

    def ask(self, query, **values):
        with self.engine.database.begin() as connection:
            return connection.execute(text(query), values).all()

    def cpu_s(self):
        return self._by_part(lambda process: sum(process.cpu_times()[:4]))

    def memory_mib(self):
        """Shared pages are divided among the processes that share them."""
        return self._by_part(lambda process: process.memory_full_info().pss / 2**20)

    def _by_part(self, measure):
        parts = {"services": self.services, "workers": self.workers, "database": [self.database]}
        totals = {}
        for name, programs in (parts | {"broker": [self.broker]}).items():
            totals[name] = 0.0
            for root in (psutil.Process(program.process.pid) for program in programs):
                for process in (root, *root.children()):
                    with suppress(psutil.NoSuchProcess):
                        totals[name] += measure(process)
        return totals
