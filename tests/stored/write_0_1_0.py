"""Wrote the folder 0.1.0. It is kept as a record, and runs against commit 9a577a5 only.

    cd CHECKOUT_OF_9a577a5 && PYTHONPATH=. python PATH/TO/write_0_1_0.py NEW_FOLDER

The release's engine, alarms, web application and nodes run in virtual time. Only the water and the links are simulated.
"""

import contextlib
import gzip
import io
import json
import re
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import zipfile
from collections import deque
from datetime import UTC, datetime
from itertools import combinations
from pathlib import Path
from unittest import mock

from agent.config import load_node
from agent.node import Inputs, Node
from agent.protocol.downlink import Timeline
from agent.protocol.wire import encode_downlink
from agent.storage import DiskStorage
from firmware_bridge.actuators import Fault, OutputState
from planner.alarms.monitor import Monitor
from planner.alarms.outbox import Outbox
from planner.fleet import queue
from planner.fleet.rollup import Rollup
from planner.flows.table import TableFlows
from planner.service import queries
from planner.service.actions import Actions
from planner.service.database import Database
from planner.service.installation import Installation
from planner.service.planning import make_plan
from planner.service.urgency import Urgency
from planner.survey.live import LiveSurvey
from planner.survey.record import SurveyRecord
from planner.survey.surveyor import Pace
from planner.web.app import make_app
from planner.web.backend import Backend
from planner.web.totals import Totals
from tankwise.cli import main
from tankwise.twin.noise import Noise
from tankwise.twin.setting import starting_volumes_m3
from tankwise.twin.water import Sensors, Water
from tests.support.postgresql import PostgreSQL
from tests.support.receiver import Receiver
from tests.web.support import Browser

RELEASE = Path.cwd()
MINUTE, HOUR, DAY = 60, 3600, 86_400
FIRST_S = int(datetime.fromisoformat("2026-11-02T00:10+05:30").timestamp())
PASSWORD = "a password for tests"
NOISE = Noise(0.03, 0.05, 0.0, 0.002)
FILES = {name: f"schemes/{name}/scheme.toml" for name in ("villages", "two-sources", "hill-town", "unsurveyed")}
PLANS = {
    "tanks": [FILES["villages"]],
    "staged": [FILES["two-sources"]],
    "network": ["schemes/hill-town/network.inp", "--max-starts", "3", "--min-pressure", "20"],
}

VILLAGES = """\
name = "villages"
timezone = "Asia/Kolkata"
flows = { table = "states.csv", predict = true }
limits = { min_slot_minutes = 30, min_pump_minutes = 30, max_pump_starts = 6, min_level = 0.1, max_level = 0.95 }
patterns.household = [1, 5, 3, 4]
tariff = [{ from = "06:00", price = 8.4 }, { from = "22:00", price = 5.6 }]
pumps = [{ id = "pump" }]
tanks = [
    { id = "east", capacity_m3 = 100, daily_demand_m3 = 80, pattern = "household", priority = 1, population = 1400 },
    { id = "west", capacity_m3 = 80, daily_demand_m3 = 60, pattern = "household", min_level = 0.15, population = 1000 },
    { id = "ಕೆರೆ 2", capacity_m3 = 60, daily_demand_m3 = 50, pattern = "household", max_level = 0.9, population = 900 },
]
"""
STATES = """\
on,power_kw,east_lps,west_lps,ಕೆರೆ 2_lps
pump east,9.0,5.0,0,0
pump west,9.2,0,5.4,0
pump ಕೆರೆ_2,8.6,0,0,4.2
pump east west,10.4,3.6,4.0,0
pump east ಕೆರೆ_2,10.1,3.9,0,3.1
pump west ಕೆರೆ_2,10.2,0,4.3,3.0
"""
UNSURVEYED = """\
name = "unsurveyed"
timezone = "Asia/Kolkata"
flows.table = "states.csv"
patterns.even = [1]
pumps = [{ id = "P" }]
tanks = [
    { id = "A", capacity_m3 = 100, daily_demand_m3 = 60, pattern = "even" },
    { id = "B", capacity_m3 = 100, daily_demand_m3 = 60, pattern = "even" },
]
"""
TIMING = "\n[timing]\npoll_s = 120\npump_poll_s = 30\nreading_every_s = 900\nreport_every_s = 900\n"
SETTINGS = """\
database = "tankwise.db"

[broker]
host = "localhost"
port = 8883
tls = true
ca_file = "broker/ca.crt"
cert_file = "broker/server.pem"
key_file = "broker/server.pem"
username = "planner"
password = "password_file outranks this"
password_file = "keys/service-password"
allow_plain = true
keepalive_s = 90
timeout_s = 45.0
longest_retry_s = 2.0

[planning]
daily_at = "00:05:00"
effort = 0.02
time_limit_s = 30.0
lead_s = 150
min_open_valves = 1
headroom = 0.1
debounce_s = 90
replan_gap_s = 43200
dry_level = 0.04
look_ahead_s = 10800
fresh_s = 2000
clock_error_s = 12
resend_s = 40
ack_timeout_s = 240
lost_after_s = 900
retry_device_s = 5400

[planning.demand]
service_level = 0.9
cover_hours = 4
holidays = "IN-KA"
extra_holidays = ["2026-11-30"]

[storage]
readings_days = 16
history_days = 36500

[district]
broker_host = "127.0.0.1"
broker_port = 8884

[web]
host = "localhost"
port = 8080
url = "https://water.example.org"

[[notify]]
url = "{url}"
schemes = ["villages", "two-sources"]
severity = "warning"

[[notify]]
url = "{url}urgent"
severity = "critical"
"""


def run(*words, typed=""):
    with contextlib.redirect_stdout(io.StringIO()) as printed, mock.patch("sys.stdin", io.StringIO(typed)):
        assert main(list(words)) == 0, words
    return printed.getvalue().strip()


def iso(time_s):
    return datetime.fromtimestamp(time_s, UTC).isoformat()


def write_json(path, value):
    path.write_text(json.dumps(value, indent=1, ensure_ascii=False) + "\n")


def write_lines(path, values):
    path.write_text("".join(json.dumps(value, ensure_ascii=False) + "\n" for value in values))


def keys_in(value):
    if isinstance(value, dict):
        return set(value).union(*map(keys_in, value.values()))
    return set().union(*map(keys_in, value)) if isinstance(value, list) else set()


class Pi:
    """A node, started from its bundle, whose relays obey at once."""

    def __init__(self, world, folder):
        self.world, self.folder, self.config = world, folder, load_node(folder / "node.toml")
        self.drops, self.has_ntp, self.is_stuck, self.forced = (), True, False, {}
        self.start()

    def start(self, boot="first boot"):
        now_s = self.world.now_s
        self.node = Node(self.config, DiskStorage(self.folder / "state"), now_s - FIRST_S, now_s, boot)
        self.node.connected(now_s - FIRST_S)
        self.read_back = {}

    def step(self):
        world, config = self.world, self.config
        water, sensors = world.waters.get(config.scheme, (None, None))
        values = {}
        for name, tank in config.tanks.items():
            volume_m3 = sensors.volume_m3(name) if water else 0.55 * tank.capacity_m3
            values[tank.level] = tank.depth_m * volume_m3 / tank.capacity_m3
        for name, pump in config.pumps.items():
            is_on = pump.output in self.read_back and self.read_back[pump.output].is_on
            values[pump.flow] = sensors.pump_flow_lps(name) if water else 30.0 * bool(is_on)
            if pump.power:
                values |= {pump.power: sensors.power_kw(), pump.pressure: 380.0 * bool(is_on)}
                values |= {pump.total: water.totals().pumped_m3, pump.energy: water.totals().energy_kwh}
        inputs = Inputs(values | self.forced, {}, self.read_back, world.now_s, 0.5 if self.has_ntp else None)
        devices = {tank.valve: name for name, tank in config.tanks.items()}
        devices |= {pump.output: name for name, pump in config.pumps.items()}
        for output, is_on in self.node.decide(world.now_s - FIRST_S, inputs).items():
            self.read_back[output] = OutputState(None, fault=Fault.UNREACHABLE) if self.is_stuck else OutputState(is_on)
            if water and not self.is_stuck:
                water.switch(devices[output], is_on)
        world.send(self.node.report(world.now_s - FIRST_S, inputs))


class World:
    def __init__(self):
        self.now_s, self.pis, self.waters, self.packets = float(FIRST_S), {}, {}, deque()
        self.samples, self.recording, self.unplanned, self.checked_s = {}, None, set(), 0

    def serve(self, *schemes):
        self.installation = Installation([Path(FILES[name]) for name in schemes], Path("data"), is_serving=True)
        self.engine, settings = self.installation.engine, self.installation.settings
        self.engine.resume(self.now_s)
        backend = Backend(self.engine, lambda: self.now_s, None, settings.web)
        link_to = f"{settings.web.url}/schemes/{{}}".format
        self.outbox = Outbox(self.engine.database, settings.notify, link_to, lambda: self.now_s)
        self.app, self.monitor = make_app(backend), Monitor(self.engine, backend.snapshots, self.outbox)

    def add(self, name, flows=None):
        site = self.engine.sites[name]
        if site.scheme.tanks:
            start, volumes_m3 = datetime.fromtimestamp(self.now_s, UTC), starting_volumes_m3(site.scheme)
            water = Water(site.scheme, flows or site.flows, volumes_m3, start, NOISE)
            self.waters[name] = water, Sensors(water, NOISE)
        for folder in sorted(Path("nodes", name).iterdir()):
            pi = Pi(self, folder)
            self.pis[pi.config.address.prefix] = pi

    def pi(self, scheme, node):
        return next(pi for pi in self.pis.values() if (pi.config.scheme, pi.config.node) == (scheme, node))

    def state(self, scheme):
        with self.engine.database.begin() as connection:
            return queries.scheme_state(connection, scheme)

    def send(self, packets):
        self.packets.extend(packets)

    def deliver(self):
        while self.packets:
            packet = self.packets.popleft()
            pi = self.pis.get("/".join(packet.topic.split("/")[:4]))
            self.note(packet)
            if pi is None or any(part in packet.topic for part in pi.drops):
                continue
            if "/up/" in packet.topic:
                self.send(self.engine.receive([packet[:2]], self.now_s))
            else:
                self.send(pi.node.receive(packet.topic, packet.payload, self.now_s - FIRST_S))

    def note(self, packet):
        """Keeps each message that has a key or a word that none before it on its channel had."""
        line = {"at_s": self.now_s, **packet._asdict(), "payload": packet.payload.decode()}
        if self.recording is not None and "/villages/" in packet.topic:
            self.recording.append(line)
        body, *signatures = line["payload"].split("\n")
        words = re.findall(r'"(?:action|subject|refusal|kind|code|why)":"\w+"|"is_online":\w+', body)
        names = {name for pi in self.pis.values() for name in (*pi.config.tanks, *pi.config.pumps)}
        marks = {*keys_in(json.loads(body)), *words, len(signatures)} - names
        marks |= {"for the wiped node"} if packet.topic.endswith("villages/east/down/keys") else set()
        seen, lines = self.samples.setdefault(packet.topic.split("/", 4)[4], (set(), []))
        if marks - seen:
            seen |= marks
            lines.append(line)

    def run(self, seconds):
        end_s = self.now_s + seconds
        while True:
            for pi in self.pis.values():
                if pi.node.due_s <= self.now_s - FIRST_S:
                    pi.step()
            self.deliver()
            if self.engine.next_due_s() <= self.now_s:
                outcome = self.engine.decide(self.now_s)
                self.send(outcome.packets)
                for job in (job for job in outcome.jobs if job.scheme not in self.unplanned):
                    self.engine.accept(make_plan(self.engine.plan_request(job, self.now_s)), self.now_s)
                self.deliver()
            if self.now_s >= self.checked_s + 5 * MINUTE:
                self.monitor.check_due(self.now_s)
                self.checked_s = self.now_s
            if self.now_s >= end_s:
                return
            due_s = min(end_s, self.engine.next_due_s(), *(FIRST_S + pi.node.due_s for pi in self.pis.values()))
            self.now_s = float(max(int(due_s), self.now_s + 1))
            for water, _ in self.waters.values():
                water.advance_to(self.now_s)

    def browser(self, **more):
        return Browser(self.app, follow_redirects=False, client=("127.0.0.1", 1), **more)

    def act(self, scheme, action, **fields):
        answer = self.program.post(f"/api/v1/schemes/{scheme}/actions", json={"action": action, **fields})
        assert answer.status_code == 202, answer.text


def install(notify_url):
    for name in ("two-sources", "hill-town"):
        shutil.copytree(RELEASE / "examples" / name, f"schemes/{name}")
    Path("schemes/hill-town/town.toml").rename(FILES["hill-town"])
    for name, text in (("villages", VILLAGES), ("unsurveyed", UNSURVEYED)):
        Path("schemes", name).mkdir()
        Path(FILES[name]).write_text(text)
    Path("schemes/villages/states.csv").write_text(STATES)
    places = ("--data", "data", "--out", "nodes")
    run("enroll", FILES["villages"], "--host", "localhost", "--travel-seconds", "20", *places)
    run("enroll", FILES["two-sources"], "works", "--devices", "R1", "R2", "W1", "B1", "B2", "sump", *places)
    for name in ("two-sources", "hill-town", "unsurveyed"):
        run("enroll", FILES[name], *places)
    for file in Path("nodes").glob("*/*/node.toml"):
        file.write_text(file.read_text() + TIMING)
    meters = {"power": ("power", "power_kw"), "energy": ("power", "energy_kwh"), "total": ("meter", "volume_m3")}
    meters["pressure"] = ("gauge", "pressure_kpa")
    file = Path("nodes/villages/pump/node.toml")
    text = file.read_text().replace('flow = "flow"\n', 'flow = "flow"\n' + "".join(f'{k} = "{k}"\n' for k in meters))
    for unit, (name, profile) in enumerate((("power", "sdm120"), ("gauge", "qdw90a")), 3):
        text += f'\n[devices.{name}]\nbus = "rs485"\nprofile = "{profile}"\nunit_id = {unit}\n'
    text += "".join(f'\n[sensors.{k}]\ndevice = "{d}"\nquantity = "{q}"\n' for k, (d, q) in meters.items())
    file.write_text(text)
    password = re.search(r'service_password = "(\w+)"', Path("data/keys/broker.toml").read_text())[1]
    Path("data/keys/service-password").write_text(f"{password}\n")
    Path("data/service.toml").write_text(SETTINGS.format(url=notify_url))


def add_people(world):
    for name, *role in (("admin", "--all-schemes"), ("operator", "--all-schemes"), ("viewer", "--scheme", "villages")):
        run("user", "add", name, name, *role, "--data", "data", typed=PASSWORD)
    run("user", "add", "monitoring", "viewer", "--all-schemes", "--no-password", "--data", "data")
    tokens = {name: run("user", "token", name, "scripts", "--data", "data") for name in ("operator", "monitoring")}
    world.program = world.browser(headers={"authorization": f"Bearer {tokens['operator']}"})
    admin = world.browser()
    assert admin.sign_in("admin", PASSWORD).status_code == 303
    page = admin.submit("/schemes/villages/people", name="invited", role="operator", who="new")
    assert world.browser().sign_in("viewer", "not the password").status_code == 401
    secrets = {"password": PASSWORD, "tokens": tokens, "admin_session": admin.cookies["tankwise"]}
    return secrets | {"invitation": re.search(r"/welcome/([\w-]+)", page.text)[1]}


def first_days(world):
    """One scheme with a half-blocked branch, for long enough that the service finds it. Then all is off for weeks."""
    world.serve("villages")
    site = world.engine.sites["villages"]
    opened = (tanks for count in (1, 2, 3) for tanks in combinations(site.scheme.tank_ids, count))
    states = {on: site.flows.in_state(on) for on in (frozenset({"pump", *tanks}) for tanks in opened)}
    blocked = {on: flow._replace(inflow_lps=flow.inflow_lps * (1, 0.55, 1)) for on, flow in states.items()}
    world.add("villages", TableFlows(site.scheme, blocked))
    totals = Totals(world.engine)
    for _ in range(4):
        world.run(DAY)
        totals.add_up_due(world.now_s)
    world.engine.database.close()
    world.now_s += 17 * DAY + 5 * HOUR
    world.serve("villages")
    world.add("villages", TableFlows(site.scheme, blocked))
    list(Rollup(world.engine.database, world.installation.settings.storage).steps(world.now_s))


def last_hours(world):
    world.run(10 * MINUTE)
    world.pi("villages", "west").forced = {"level": None}
    world.run(20 * MINUTE)
    world.pi("villages", "west").forced = {}
    world.run(40 * MINUTE)
    run("keys", "rotate", "--data", "data")
    world.engine.database.close()
    world.serve(*FILES)
    secrets = add_people(world)
    world.act("two-sources", "set_service", tank="Thota", in_service=False)
    world.act("two-sources", "announce", start=iso(world.now_s + 3 * HOUR), until=iso(world.now_s + 22 * HOUR))
    world.act("villages", "enter_weather", start=iso(world.now_s), hourly={"temperature_c": [24, 26.5, 29]})
    world.add("two-sources")
    world.add("hill-town")
    site = world.engine.sites["unsurveyed"]
    flow = world.engine.sites["villages"].flows.in_state(frozenset({"pump", "east"}))
    truth = {"PA": (5.0, 0.0), "PB": (0.0, 4.0), "PAB": (3.5, 3.0)}
    truth = {frozenset(on): flow._replace(inflow_lps=flow.inflow_lps[:2] * 0 + lps) for on, lps in truth.items()}
    world.add("unsurveyed", TableFlows(site.scheme, truth))
    world.run(5 * MINUTE)
    survey = LiveSurvey(
        world.engine, "unsurveyed", SurveyRecord(budget=6, seed=3), Pace(reading_every_s=60), world.now_s
    )
    while not survey.record.measurements:
        world.run(survey.step(world.now_s) - world.now_s)
    world.unplanned.add("two-sources")  # its next planning job is still running at the end
    run("keys", "revoke", FILES["two-sources"], "Koppa", "--data", "data")
    world.installation._keeper._look_s = 0
    world.installation.refresh()
    del world.pis[world.pi("two-sources", "Koppa").config.address.prefix]
    world.pi("two-sources", "Kere").is_stuck = True
    adrift = world.pi("two-sources", "Pura")
    world.send([adrift.node.will])
    adrift.has_ntp, adrift.drops = False, ("down/time",)
    adrift.start("second boot")
    world.act("villages", "override", device="west", on=True, until=iso(world.now_s + 2 * HOUR))
    world.act("hill-town", "override", device="River2", on=False, until=iso(world.now_s + 2 * HOUR))
    world.act("two-sources", "override", device="Halli", on=True, until=iso(world.now_s + 2 * HOUR))
    world.run(12 * MINUTE)
    survey.step(world.now_s)
    for scheme in ("villages", "two-sources"):
        alarms = world.program.get(f"/api/v1/schemes/{scheme}/alarms").json()["alarms"]
        world.act(scheme, "acknowledge", alarm=alarms[0]["id"])
    return secrets


def last_minutes(world):
    """Two nodes' readings stop getting through, and then the pump's node misses its step of a rollout."""
    pump, east = world.pi("villages", "pump"), world.pi("villages", "east")
    for pi in (pump, east):
        pi.drops = ("up/live", "up/backlog")
        pi.start()
    world.pi("two-sources", "Halli").forced = {"level": 3.99}
    world.run(6 * MINUTE)
    now_s = world.now_s
    Totals(world.engine).add_up_due(now_s)
    pump.drops += ("down/timeline",)
    world.act("villages", "announce", start=iso(now_s + 6 * HOUR), until=iso(now_s + 9 * HOUR))
    world.act("villages", "announce", tank="east", extra_m3=12, until=iso(now_s + 10 * HOUR))
    world.pi("two-sources", "Halli").drops = ("down/command",)
    world.act("two-sources", "end_override", device="Halli")
    world.run(20)
    east.drops += ("down/command",)
    world.act("villages", "override", device="east", on=True, until=iso(now_s + HOUR))
    world.act("villages", "enter_level", tank="ಕೆರೆ 2", percent=55)
    world.unplanned.add("villages")
    world.act("hill-town", "enter_level", tank="Hill", percent=50)
    world.run(5)
    world.act("villages", "replan")
    world.act("hill-town", "override", device="Booster", on=True, until=iso(now_s + HOUR))
    Actions(world.engine, "unsurveyed", "The survey", world.now_s).drive({"P", "A"}, now_s + HOUR, 60)
    world.monitor.check_due(world.now_s)
    world.outbox.send_due(world.now_s)
    hill = world.pi("hill-town", "Hill")
    hill.start()
    hill.step()
    world.deliver()  # its status waits in the inbox
    assert world.state("villages").rollout.step == "switch"


def freeze(world, out, secrets):
    answers = {}
    for scheme, site in world.engine.sites.items():
        pump = site.scheme.all_pump_ids[0]
        old = f"start={iso(FIRST_S)[:19]}Z&until={iso(FIRST_S + DAY)[:19]}Z"
        tails = ["", "/plan", "/alarms", "/report?period=2026-11", f"/readings?device={pump}"]
        for tail in tails + ([f"/readings?device=east&{old}"] if scheme == "villages" else []):
            answer = world.program.get(path := f"/api/v1/schemes/{scheme}{tail}")
            answers |= {path: answer.json()} if answer.status_code == 200 else {}
    answers["/api/v1/schemes"] = world.program.get("/api/v1/schemes").json()
    write_lines(out / "api.jsonl", [{"path": path, "answer": answer} for path, answer in answers.items()])
    write_json(out / "about.json", {"now_s": world.now_s, "boot_s": FIRST_S, "boot_id": "first boot", **secrets})
    with world.engine.database.begin() as connection:
        connection.exec_driver_sql(f"UPDATE editions SET path = replace(path, '{Path.cwd()}', '/etc/tankwise')")
    run("db", "backup", "backup.db", "--data", "data")
    (out / "backup.db.gz").write_bytes(gzip.compress(Path("backup.db").read_bytes(), mtime=0))
    with contextlib.closing(sqlite3.connect("data/tankwise.db")) as connection:
        dump = "\n".join(connection.iterdump()) + "\n"
    (out / "sqlite.sql.gz").write_bytes(gzip.compress(dump.encode(), mtime=0))
    (out / "postgresql.sql.gz").write_bytes(gzip.compress(postgresql_dump(dump).encode(), mtime=0))
    shutil.copytree("data", out / "data", ignore=shutil.ignore_patterns("tankwise.db*", ".lock"))
    shutil.copytree("schemes", out / "schemes")
    for folder in Path("nodes/villages").iterdir():
        shutil.copytree(folder, out / "nodes" / (folder.name if folder.name.isascii() else "kere-2"))


def postgresql_dump(sqlite_dump):
    """Moved by `tankwise db move`, with the job queue that a service adds there, and the running job in it."""
    Path("moved").mkdir()
    with contextlib.closing(sqlite3.connect("moved/tankwise.db")) as connection:
        connection.executescript(sqlite_dump)
    with PostgreSQL() as server:
        run("db", "move", url := server.new_database(), "--data", "moved")
        with contextlib.closing(Database.open(url)) as database:
            queue.install(database)
            with database.begin() as connection:
                queue.enqueue(connection, "two-sources", Urgency.URGENT, True)
        options = ["--rows-per-insert=500", "--no-owner", "--no-privileges"]
        dump = subprocess.check_output([server.programs / "pg_dump", *options, url], text=True)
    return re.sub(r"(?m)^\\(un)?restrict .*\n", "", dump)  # only psql reads those


def carry_on(world, out):
    """What the release itself does next, when the links are mended and the nodes start again."""
    world.recording = []
    world.pis = {prefix: pi for prefix, pi in world.pis.items() if pi.config.scheme == "villages"}
    for pi in world.pis.values():
        pi.drops = ()
        pi.start()
    world.run(MINUTE)
    assert world.state("villages").rollout.step == "done"
    write_lines(out / "conversation.jsonl", world.recording)
    first = world.samples["down/timeline"][1][0]
    east = world.pi("villages", "east")
    old = Timeline.model_validate_json(first["payload"].partition("\n")[0])
    world.send([encode_downlink(east.config.address, old, world.engine.keyring.signers)])  # to be refused as stale
    world.deliver()
    write_lines(out / "messages.jsonl", [line for _, (_, lines) in sorted(world.samples.items()) for line in lines])


def write_protocol(out):
    with zipfile.ZipFile(out / "protocol.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("__init__", "base", "downlink", "schedule", "signing", "topics", "uplink", "wire"):
            text = (RELEASE / "agent" / "protocol" / f"{name}.py").read_text()
            archive.writestr(f"protocol_0_1_0/{name}.py", text.replace("from agent.protocol.", "from protocol_0_1_0."))


def write(out):
    assert subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).startswith("9a577a5")
    assert Path(queries.__file__).is_relative_to(RELEASE)
    (out / "plans").mkdir(parents=True)
    world = World()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), Receiver() as receiver:
        receiver.refusals = 10**6
        install(receiver.url)
        with mock.patch.object(time, "time", lambda: world.now_s):
            first_days(world)
            secrets = last_hours(world)
            last_minutes(world)
            freeze(world, out, secrets)
            carry_on(world, out)
        for kind, words in PLANS.items():
            run("plan", *words, "--effort", "0.02", "--json", str(out / "plans" / f"{kind}.json"))
    write_protocol(out)


if __name__ == "__main__":
    write(Path(sys.argv[1]).absolute())
