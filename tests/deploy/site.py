"""A scheme and a data folder, worked through the command line."""

from pathlib import Path

from agent.config import load_node
from planner.enrolment.nodes import folder_name
from tankwise.cli import main
from userfiles.toml import toml_string

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


class Site:
    def __init__(self, folder, name="vale", tanks=("T1", "T2")):
        self.name, self.data, self.out = name, folder / "data", folder / "bundles"
        self.scheme = folder / f"{folder_name(name)}.toml"
        lines = [
            f"name = {toml_string(name)}",
            'timezone = "UTC"',
            'flows.table = "states.csv"',
            "[[pumps]]\nid = 'P1'",
        ]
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
