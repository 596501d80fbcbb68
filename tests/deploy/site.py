"""A scheme and a data folder, worked through the command line."""

import contextlib
import signal
from pathlib import Path

from agent.config import load_node
from agent.runtime.broker import Connector
from planner.enrolment.broker import hash_password, service_broker
from planner.enrolment.nodes import folder_name
from tankwise.cli import main
from tests.support.mosquitto import Mosquitto
from tests.support.system import wait_until
from userfiles.toml import toml_string

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


class Site:
    def __init__(self, folder, name="vale", tanks=("T1", "T2"), pumps=("P1",)):
        self.name, self.data, self.out = name, folder / "data", folder / "bundles"
        self.scheme = folder / f"{folder_name(name)}.toml"
        lines = [f"name = {toml_string(name)}", 'timezone = "UTC"', 'flows.table = "states.csv"']
        lines += [f"[[pumps]]\nid = {toml_string(pump)}" for pump in pumps]
        lines += [f"[[tanks]]\nid = {toml_string(tank)}\ncapacity_m3 = 50\ndaily_demand_m3 = 20" for tank in tanks]
        self.scheme.write_text("\n".join(lines), encoding="utf-8")

    def enroll(self, *words):
        return main(["enroll", str(self.scheme), *words, "--data", str(self.data), "--out", str(self.out)])

    def keys(self, action, *words):
        scheme = [str(self.scheme)] if action in ("renew", "revoke") else []
        out = ["--out", str(self.out)] if action == "renew" else []
        return main(["keys", action, *scheme, *words, *out, "--data", str(self.data)])

    def bundle(self, node):
        return self.out / folder_name(self.name) / folder_name(node)

    def node(self, node):
        return load_node(self.bundle(node) / "node.toml")

    def files(self):
        return {path: path.read_bytes() for path in self.data.rglob("*") if path.is_file()}


class Cloud(Site):
    """With every node enrolled, and a Mosquitto whose configuration is the shipped one, moved to loopback."""

    def __init__(self, folder, tanks, pumps=("P1",)):
        super().__init__(folder, "the vale", tanks, pumps)
        self.broker = Mosquitto(folder / "mosquitto", "")
        assert self.enroll("--host", "127.0.0.1", "--port", str(self.broker.port)) == 0
        shipped = (DEPLOY / "mosquitto.conf").read_text()
        user = self.broker.config.read_text().splitlines()[0]
        for old, new in (
            ("listener 8883", f"listener {self.broker.port} 127.0.0.1"),
            ("/var/lib/tankwise-broker", str(folder / "mosquitto")),
        ):
            assert shipped.count(old) == 1
            shipped = shipped.replace(old, new)
        self.broker.config.write_text(f"{user}\n{shipped}\nlog_type information\n")

    @contextlib.contextmanager
    def running(self):
        with contextlib.chdir(self.data / "broker"), self.broker:
            yield

    def observer(self):
        """A further user, who may read everything."""
        for name, text in (("passwords", f"observer:{hash_password('word')}"), ("acl", "user observer\ntopic read #")):
            with (self.data / "broker" / name).open("a") as file:
                file.write(f"{text}\n")
        self.reload()
        return self.client(username="observer", password="word")

    def connector(self, node=None, **changes):
        settings = self.node(node).broker.relative_to(self.bundle(node)) if node else service_broker(self.data)
        return Connector(settings.model_copy(update={"host": "127.0.0.1"} | changes))

    def client(self, node=None, **changes):
        return self.connector(node, **changes).client("the same id for all")

    def topic(self, node, channel):
        return self.node(node).address.topic(channel)

    def reload(self):
        count = self.broker.log.read_text().count("Reloading config")
        self.broker.process.send_signal(signal.SIGHUP)
        wait_until(lambda: self.broker.log.read_text().count("Reloading config") > count, "the reload")
