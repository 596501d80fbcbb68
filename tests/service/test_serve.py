"""The command, as its own process against Mosquitto."""

import subprocess
import sys
import time

import paho.mqtt.client as mqtt
import psutil
import pytest

from agent.protocol.topics import parse_topic
from agent.protocol.wire import Packet, encode_uplink
from planner.enrolment.keyring import load_keyring
from planner.service import queries
from planner.service.actions import Actions
from planner.service.control.rollout import Step
from planner.service.control.state import Stage
from planner.service.installation import Installation
from tankwise.cli import main
from tests.service.support import Stub
from tests.support.system import wait_until

SCHEME = """name = "{name}"
flows.table = "states.csv"
pumps = [{{id = "P"}}]
patterns.even = [1]
tanks = [{{id = "A", capacity_m3 = 100, daily_demand_m3 = 72, pattern = "even"}}]
"""


def write_scheme(folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "states.csv").write_text("on,power_kw,A_lps\nP A,10,5\n")
    (folder / "scheme.toml").write_text(SCHEME.format(name=name))
    return folder / "scheme.toml"


class Nodes:
    def __init__(self, port, public_key):
        self.stubs = {name: Stub("one", name) for name in "PA"}
        for stub in self.stubs.values():
            stub.keys = [public_key]
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_connect, self.client.on_message = self.connected, self.received
        self.client.reconnect_delay_set(1, 1)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()

    def connected(self, client, *_):
        for stub in self.stubs.values():
            client.subscribe(stub.address.downlink, qos=1)
            client.publish(*encode_uplink(stub.address, stub.status()))

    def received(self, client, _, message):
        stub = self.stubs[parse_topic(message.topic)[0].node]
        if ack := stub.answer(Packet(message.topic, message.payload)):
            client.publish(*encode_uplink(stub.address, ack))


def test_it_plans_rolls_out_and_carries_on_after_the_broker_and_itself_are_killed(tmp_path, mosquitto):
    scheme, data = write_scheme(tmp_path / "schemes" / "one", "one"), tmp_path / "data"
    (tmp_path / "schemes" / "bad.toml").write_text("name = ")
    data.mkdir()
    (data / "service.toml").write_text("[planning]\neffort = 0.02\ndebounce_s = 0\nresend_s = 1\n")
    engine = Installation([scheme], data).engine
    nodes = Nodes(mosquitto.port, load_keyring(data).current.public)
    command = [sys.executable, "-m", "tankwise", "serve", tmp_path / "schemes", "--data", data]
    command += ["--broker", f"mqtt://127.0.0.1:{mosquitto.port}"]

    def read(query):
        with engine.database.begin() as connection:
            return query(connection, "one")

    def is_rolled_out(plans):
        return len(read(queries.plans)) >= plans and read(queries.scheme_state).rollout.step == Step.DONE

    service = subprocess.Popen(command)
    try:
        wait_until(lambda: is_rolled_out(1), "the first plan", 120)
        assert nodes.stubs["P"].timeline.schedules["P"].daily_on
        workers = psutil.Process(service.pid).children()
        service.kill()
        service.wait()
        wait_until(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers), "its workers to end")
        Actions(engine, "one", "asha", time.time()).override("A", True, time.time() + 3600)
        mosquitto.kill()
        service = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        wait_until(lambda: len(read(queries.plans)) >= 2, "a replan with no broker", 120)
        mosquitto.start()
        wait_until(lambda: is_rolled_out(2), "the second rollout")
        wait_until(lambda: read(queries.scheme_state).overrides[0].stage == Stage.CONFIRMED, "the override")
        service.terminate()
        log = service.communicate()[1]
        assert (service.returncode, "bad.toml" in log, "Traceback" in log) == (0, True, False)
    finally:
        service.kill()
        nodes.client.loop_stop()


@pytest.mark.parametrize(
    ("options", "settings", "words"),
    [
        ([], "", "no broker is set up"),
        (["--broker", "http://localhost"], "", "not a broker's address"),
        (["--broker", "mqtt://localhost:port"], "", "not a broker's address"),
        ([], "[planning]\nlead = 5", 'Did you mean "lead_s"'),
        ([], "[planning.demand]\nservice_level = 2", "service_level"),
        ([], 'database = "mysql://localhost/x"', "not a PostgreSQL address"),
    ],
)
def test_bad_settings_exit_2_with_a_remedy(tmp_path, capsys, options, settings, words):
    (tmp_path / "service.toml").write_text(settings)
    assert main(["serve", str(write_scheme(tmp_path, "one")), "--data", str(tmp_path), *options]) == 2
    assert words in capsys.readouterr().err
