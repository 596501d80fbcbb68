"""`tankwise serve` as its own process, on the release's data folder, behind Mosquitto on the release's broker files."""

import os
import re
import subprocess
import sys
import time
import tomllib
from contextlib import ExitStack, closing

import httpx
import paho.mqtt.client as mqtt

from tests.stored.support import ABOUT, NODES, NOW_S, Pi, rows
from tests.support.mosquitto import Mosquitto
from tests.support.receiver import Receiver
from tests.support.system import wait_until

BROKER = """\
allow_anonymous false
password_file {0}/passwords
acl_file {0}/acl
certfile {0}/server.pem
keyfile {0}/server.pem
cafile {0}/ca.crt
"""


class Connected:
    """A node on the broker, with the certificate and the password of its bundle."""

    def __init__(self, folder, port, now_s):
        self.pi, self.now_s = Pi(folder, now_s()), now_s
        settings = tomllib.loads((folder / "node.toml").read_text("utf-8"))["broker"]
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.tls_set(str(folder / settings["ca_file"]))
        self.client.username_pw_set(settings["username"], (folder / settings["password_file"]).read_text().strip())
        self.client.on_message = lambda _, __, one: self._send(self.pi.receive(one.topic, one.payload, now_s()))
        self.client.connect("127.0.0.1", port)
        self.client.subscribe(f"{self.pi.prefix}down/#", qos=1)

    def step(self):
        self._send(self.pi.step(self.now_s()))
        for _ in range(5):
            assert self.client.loop(0.002) == mqtt.MQTT_ERR_SUCCESS

    def _send(self, packets):
        for packet in packets:
            self.client.publish(*packet)

    def close(self):
        self.client.disconnect()


def test_it_finishes_the_rollout_the_planning_job_and_the_notifications(copy, tmp_path):
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path / "mosquitto", BROKER.format(copy.data / "broker")))
        receiver = stack.enter_context(Receiver())
        copy.edit_settings("port = 8883", f"port = {broker.port}")
        copy.notify(receiver.url)
        copy.bring_real_times_forward()
        copy.sql("UPDATE outbox SET due_s = queued_s")
        origin_s, log = time.monotonic(), tmp_path / "serve.log"
        options = ["--data", copy.data, "--host", "127.0.0.1", "--port", "0", "--workers", "1"]
        process = subprocess.Popen(
            [sys.executable, "-m", "tankwise", "serve", copy.schemes / "villages" / "scheme.toml", *options],
            env=os.environ | {"TANKWISE_FAST_CLOCK": f"{NOW_S},1,{origin_s}"},
            stdout=stack.enter_context(log.open("wb")),
            stderr=subprocess.STDOUT,
        )
        stack.callback(lambda: print(log.read_text("utf-8")))
        stack.callback(process.wait)
        stack.callback(process.terminate)

        def address():
            assert process.poll() is None
            return re.search(r"http://127\.0\.0\.1:\d+", log.read_text("utf-8"))

        headers = {"authorization": f"Bearer {ABOUT['tokens']['operator']}"}
        api = httpx.Client(base_url=wait_until(address, "the service to start")[0], headers=headers, trust_env=False)
        stack.enter_context(api)
        wait_until(lambda: api.get("/healthz").status_code == 200, "the service to reach the broker")

        def now_s():
            return NOW_S + time.monotonic() - origin_s

        nodes = [stack.enter_context(closing(Connected(copy.nodes / name, broker.port, now_s))) for name in NODES]

        def is_settled():
            for node in nodes:
                node.step()
            is_planned = api.get("/api/v1/schemes/villages/plan").json()["number"] > len(
                rows("plans", scheme="villages")
            )
            return is_planned and copy.state("villages")["rollout"]["step"] == "done"

        wait_until(is_settled, "a new plan to reach every node")
        if copy.url:  # there the job that the release left in the queue is run too
            wait_until(lambda: api.get("/api/v1/schemes/two-sources/plan").json()["number"] > 1, "the queued job")
        queued = {(row["title"], row["body"]) for row in rows("outbox")}
        wait_until(lambda: queued <= {(one["title"], one["message"]) for one in receiver.messages}, "the notifications")
        alarms = {alarm["id"]: alarm for alarm in api.get("/api/v1/schemes/villages/alarms").json()["alarms"]}
        [released] = rows("alarms", scheme="villages", acknowledged_by="operator")
        assert alarms[released["id"]]["acknowledged_by"] == "operator" and not alarms[released["id"]]["clearing"]
    assert "Traceback" not in log.read_text("utf-8")
