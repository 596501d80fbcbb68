import json
import random

from benchmarks import faults
from benchmarks.fault_injection import HOUR_S, FaultInjector
from planner.scheme.model import DAY_S
from planner.service.actions import Actions
from planner.service.control.state import Announcement
from tankwise.twin.water.noise import Noise


def test_a_short_run_of_the_fault_benchmark_keeps_every_promise(tmp_path):
    out = tmp_path / "figures" / "faults.json"
    faults.main(["--out", str(out), "--days", "10", "--jobs", "1"])
    figures = json.loads(out.read_text())
    assert figures["scheme_days"] == 10
    assert figures["deadhead_s_link_faults"] == figures["overflow_m3_healthy_tanks"] == 0
    assert figures["readings_lost"] == figures["readings_twice"] == figures["errors_logged"] == 0
    assert figures["longest_deadhead_s"] <= 60
    assert figures["readings_written"] > 3000
    assert sum(figures["faults"].values()) > 10


def test_faults_can_be_aimed_at_every_step_of_a_rollout():
    twin = faults.build(0, random.Random(0), Noise())
    injector = FaultInjector(twin, random.Random(0), with_devices=False)
    injector.inject = lambda: None
    injector.inject_until(twin.water.start_s + DAY_S, a_day=1, share_of_steps=1)
    twin.event_queue.run_until(twin.water.start_s + 600)
    for _ in range(3):
        Actions(twin.service.engine, "faults", "tester", twin.water.time_s).announce(
            Announcement(int(twin.water.time_s), int(twin.water.time_s) + 6 * HOUR_S)
        )
        twin.service.wake()
        twin.event_queue.run_until(twin.water.time_s + 600)
    assert set(injector.injected_in_rollouts) == {"widen", "switch", "narrow"}


def test_a_pump_whose_valves_all_lose_power_is_stopped_by_its_own_guard_within_a_minute():
    twin = faults.build(0, random.Random(0), Noise())
    water = twin.water
    while "P" not in water.on:
        twin.event_queue.run_until(water.time_s + 60)
    for tank in water.scheme.tank_ids:
        twin.nodes[tank].link.cut(True)
        twin.nodes[tank].stop()
        twin.nodes[tank].board.set(False)
    twin.nodes["P"].link.cut(True)
    twin.event_queue.run_until(water.time_s + HOUR_S)
    assert 0 < water.totals().longest_deadhead_s <= 60
