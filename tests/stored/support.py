"""A working copy of what release 0.1.0 stored, and today's service and nodes to run on it."""

import gzip
import hashlib
import importlib.util
import json
import math
import re
import shutil
import sqlite3
import sys
import time
import zipimport
from collections import deque
from contextlib import closing, contextmanager
from html import unescape
from pathlib import Path

import psycopg
from fastapi.testclient import TestClient

from agent.config import load_node
from agent.node import Inputs, Node
from agent.storage import DiskStorage
from firmware_bridge.actuators import OutputState
from planner.service.installation import Installation
from planner.service.jobs.run import make_plan
from planner.web.app import make_app
from planner.web.backend import Backend

RELEASE = Path(__file__).with_name("0.1.0")
ABOUT = json.loads((RELEASE / "about.json").read_text("utf-8"))
NOW_S = ABOUT["now_s"]
SCHEMES = ("villages", "two-sources", "hill-town", "unsurveyed")
NODES = ("pump", "east", "west", "kere-2")


def json_lines(name):
    return [json.loads(line) for line in (RELEASE / name).read_text("utf-8").splitlines()]


def unzipped(name):
    return gzip.decompress((RELEASE / name).read_bytes())


def body_of(payload):
    """A message's JSON, without its signatures."""
    return json.loads(payload.splitlines()[0])


def losses(released, today, path=""):
    """The places where `today` lacks or has changed something of `released`. It may have more keys."""
    if isinstance(released, dict) and isinstance(today, dict):
        missing = [f"{path}/{key} is missing" for key in released if key not in today]
        shared = (key for key in released if key in today)
        return missing + [loss for key in shared for loss in losses(released[key], today[key], f"{path}/{key}")]
    if isinstance(released, list) and isinstance(today, list) and len(released) == len(today):
        if path.endswith("/on") and all(isinstance(one, str) for one in released + today):
            released, today = sorted(released), sorted(today)  # a set of devices, in no order
        pairs = enumerate(zip(released, today, strict=True))
        return [loss for index, (old, new) in pairs for loss in losses(old, new, f"{path}/{index}")]
    if json_type(released) == json_type(today) == "number":
        is_same = released == today or (abs(released) < 1e8 and math.isclose(released, today, rel_tol=1e-9))
    else:
        is_same = json_type(released) == json_type(today) and released == today
    return [] if is_same else [f"{path} was {released!r:.80} and is {today!r:.80}"]


def json_type(value):
    return "number" if type(value) in (int, float) else type(value).__name__


def shape(value, path=""):
    """Each path in a JSON value, with its type. A list's items share one path, and null counts as any type."""
    found = {(path, None)} | ({(path, json_type(value))} if value is not None else set())
    if isinstance(value, dict):
        return found.union(*(shape(one, f"{path}/{key}") for key, one in value.items()))
    return found.union(*(shape(one, f"{path}/*") for one in value)) if isinstance(value, list) else found


def released_protocol():
    """The release's own `agent.protocol.wire`, with every check that its nodes and its service make."""
    if "protocol_0_1_0" not in sys.modules:
        spec = zipimport.zipimporter(str(RELEASE / "protocol.zip")).find_spec("protocol_0_1_0")
        sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    return importlib.import_module("protocol_0_1_0.wire")


def released_rows():
    """Every table of the release's database, read without any of today's code."""
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.executescript(unzipped("sqlite.sql.gz").decode())
        connection.row_factory = sqlite3.Row
        names = connection.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
        tables = {name for (name,) in names} - {"alembic_version", "sqlite_sequence"}
        return {table: [dict(row) for row in connection.execute(f"SELECT * FROM {table}")] for table in tables}


ROWS = released_rows()


def rows(table, **wanted):
    return [row for row in ROWS[table] if wanted.items() <= row.items()]


def released_state(scheme):
    return json.loads(rows("schemes", scheme=scheme)[0]["state"])


class Copy:
    """The data folder, the scheme files and the nodes' folders. The database is SQLite unless a URL is given."""

    def __init__(self, folder, url=None):
        self.folder, self.url = folder, url
        self.data, self.schemes, self.nodes = (
            shutil.copytree(RELEASE / name, folder / name) for name in ("data", "schemes", "nodes")
        )
        if url:
            self.edit_settings('database = "tankwise.db"', f'database = "{url}"')

    def edit_settings(self, old, new):
        file = self.data / "service.toml"
        assert old in file.read_text("utf-8")
        file.write_text(file.read_text("utf-8").replace(old, new), "utf-8")

    def load_database(self):
        with self._connection() as connection:
            if self.url:
                connection.execute(unzipped("postgresql.sql.gz"))
            else:
                connection.executescript(unzipped("sqlite.sql.gz").decode())
        return self

    def sql(self, statement):
        with self._connection() as connection:
            cursor = connection.execute(statement)
            names = [column[0] for column in cursor.description or ()]
            return [dict(zip(names, row, strict=True)) for row in cursor.fetchall()] if names else None

    def state(self, scheme):
        return json.loads(self.sql(f"SELECT state FROM schemes WHERE scheme = '{scheme}'")[0]["state"])

    def bring_real_times_forward(self):
        """Sessions, invitations and notifications age by the machine's clock. This makes them as young as they were."""
        shift_s = int(time.time() - NOW_S)
        self.sql(f"UPDATE credentials SET expires_s = expires_s + {shift_s}")
        self.sql(f"UPDATE outbox SET queued_s = queued_s + {shift_s}, due_s = due_s + {shift_s}")

    def notify(self, url):
        """Points the recipients, and the notifications that wait for them, at a test's own receiver."""
        stored = re.findall(r'url = "(json://.*)"', (self.data / "service.toml").read_text("utf-8"))
        for old in stored:
            new = url + old.removeprefix(stored[0])
            self.edit_settings(f'"{old}"', f'"{new}"')
            before, after = (hashlib.sha256(one.encode()).hexdigest() for one in (old, new))
            self.sql(f"UPDATE outbox SET recipient = '{after}' WHERE recipient = '{before}'")

    @contextmanager
    def _connection(self):
        connection = psycopg.connect(self.url) if self.url else sqlite3.connect(self.data / "tankwise.db")
        with closing(connection):
            yield connection
            connection.commit()


class Browser(TestClient):
    def submit(self, path, **fields):
        csrf = re.search(r'name="csrf" value="(\w+)"', self.get(path).text)[1]
        return self.post(path, data={"csrf": csrf, **fields})

    def read(self, path):
        """The words of a page."""
        response = self.get(path)
        assert response.status_code == 200, f"{path}: {response.text}"
        return " ".join(unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


class Service:
    """Today's service on a copy, with no sockets, at the moment when the release stopped."""

    def __init__(self, copy, paths=None):
        self.copy, self.now_s, self.jobs = copy, NOW_S, []
        self.engine = Installation([copy.schemes] if paths is None else paths, copy.data, is_serving=True).engine
        self.app = make_app(Backend(self.engine, lambda: self.now_s, None))

    def browser(self, token=None):
        headers = {"authorization": f"Bearer {ABOUT['tokens'][token]}"} if token else {}
        return Browser(self.app, headers=headers, follow_redirects=False)

    def get(self, path):
        response = self.browser("operator").get(path if path.startswith("/") else f"/api/v1/schemes/{path}")
        assert response.status_code == 200, f"{path}: {response.text}"
        return response.json()

    def resume(self):
        self.engine.resume(self.now_s)

    def receive(self, topic, payload):
        return self.engine.receive([(topic, payload)], self.now_s)

    def decide(self):
        """What to publish. Planning jobs wait in `jobs`."""
        outcome = self.engine.decide(self.now_s)
        self.jobs += outcome.jobs
        return outcome.packets

    def plan(self, scheme):
        job = [job for job in self.jobs if job.scheme == scheme][-1]
        self.engine.accept(make_plan(self.engine.plan_request(job, self.now_s)), self.now_s)

    def close(self):
        self.engine.database.close()


class Pi:
    """Today's node, restarted on a folder of the release's. Its tank is half full, and its relay obeys at once."""

    def __init__(self, folder, now_s=NOW_S, boot_id=ABOUT["boot_id"], has_ntp=True):
        self.config, self.state, self.has_ntp = load_node(folder / "node.toml"), folder / "state", has_ntp
        self.node = Node(self.config, DiskStorage(self.state), now_s - ABOUT["boot_s"], now_s, boot_id)
        self.node.connected(now_s - ABOUT["boot_s"])
        self.prefix, self.outputs = f"{self.config.address.prefix}/", {}

    @property
    def is_on(self):
        return any(self.outputs.values())

    def step(self, now_s):
        sensors = {"level": 2.0, "flow": 5.0 * self.is_on, "power": 9.0, "energy": 1.0, "total": 1.0, "pressure": 380.0}
        read_back = {name: OutputState(is_on) for name, is_on in self.outputs.items()}
        inputs = Inputs(sensors, {}, read_back, now_s, 0.5 if self.has_ntp else None)
        self.outputs = self.node.decide(now_s - ABOUT["boot_s"], inputs)
        return self.node.report(now_s - ABOUT["boot_s"], inputs)

    def receive(self, topic, payload, now_s):
        return self.node.receive(topic, payload, now_s - ABOUT["boot_s"])


def run_together(service, pis, seconds):
    """Gives every packet that passed between the service and these nodes."""
    passed = []
    for _ in range(seconds):
        waiting = deque([*(packet for pi in pis for packet in pi.step(service.now_s)), *service.decide()])
        while waiting:
            topic, payload, *_ = packet = waiting.popleft()
            for pi in (pi for pi in pis if topic.startswith(pi.prefix)):
                passed.append(packet)
                is_up = topic.removeprefix(pi.prefix).startswith("up/")
                waiting += service.receive(topic, payload) if is_up else pi.receive(topic, payload, service.now_s)
        service.now_s += 1
    return passed
