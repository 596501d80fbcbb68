"""A pump's node, a hand valve with a level-only node and a float tank with none, as processes on a real broker."""

import contextlib

from agent.runtime.clock import FastClock
from planner.enrolment.nodes import save_nodes
from planner.flows.load import load_flows
from planner.scheme.load import load_scheme
from planner.service.actions import Actions
from planner.service.control.state import STATE, TaskStage
from planner.service.installation import Installation
from tankwise.twin.conditions import midnight
from tankwise.twin.events import Equipment
from tankwise.twin.hardware import enrolled_nodes
from tankwise.twin.water.model import WaterModel
from tests.system.processes import Processes
from tests.system.test_processes import HARDWARE, SERVICE, SPEED, UNGUARDED

# The float tank is full and hardly drawn, and the other is nearly dry: its valve is the pump's only path.
SCHEME = """name = "mixed"
timezone = "UTC"
flows.table = "states.csv"
limits.min_level = 0.5
patterns.even = [1]
pumps = [{id = "P"}]
tanks = [
  {id = "A", control = "hand", capacity_m3 = 2000, daily_demand_m3 = 600, pattern = "even"},
  {id = "B", control = "float", capacity_m3 = 2000, daily_demand_m3 = 1, pattern = "even"},
]
"""
STATES = "on,power_kw,A_lps,B_lps\nP A,10,12,0\nP B,10,0,12\nP A B,10,10,10\n"


async def test_the_pump_waits_for_the_tap_and_the_level_only_node_for_nothing(tmp_path, mosquitto):
    (tmp_path / "scheme.toml").write_text(SCHEME)
    (tmp_path / "states.csv").write_text(STATES)
    scheme = load_scheme(tmp_path / "scheme.toml")
    fitted = Equipment(levels={"A": "node"})
    water = WaterModel(scheme, load_flows(scheme), {"A": 200, "B": 1990}, midnight(scheme), equipment=fitted)
    rig = Processes(tmp_path, mosquitto.port, water, f"{SERVICE}turn_patience_s = 86400\n")
    save_nodes(tmp_path / "data", "mixed", enrolled_nodes(water))
    engine = Installation([scheme.path], tmp_path / "data").engine
    Actions(engine, "mixed", "asha", water.start_s).enter_level("B", 1990)
    clock = FastClock(water.start_s, SPEED)
    rig.environment = clock.environment()

    def state():
        return STATE.validate_json(rig.query("SELECT state FROM schemes")[0][0])

    def ready():
        return [task for task in state().tasks if task.stage == TaskStage.READY]

    async with contextlib.AsyncExitStack() as stack:
        stack.callback(engine.database.close)
        await rig.start_all(stack, HARDWARE, P={"pumps": UNGUARDED})
        await rig.until(lambda: ready() and state().rollout.step == "done", "the first task")
        await rig.until(lambda: rig.query("SELECT 1 FROM readings WHERE node = 'A' AND volume_m3 > 0"), "a level")
        [task] = ready()
        assert (task.device, task.is_on) == ("A", True) and "P" not in water.on
        water.switch("A", True)
        Actions(engine, "mixed", "asha", clock.utc_s()).confirm_task(task.id)
        await rig.until(lambda: "P" in water.on, "the pump to start")

    assert {name: node.timeline is None for name, node in state().nodes.items()} == {"P": False, "A": True}
    assert water.inflow_lps("A") > 0
