"""Where the service meets its nodes, its forecasts and its files."""

from dataclasses import replace

import numpy as np
import pytest

from planner.scheduling.scheduler import scheduler_for
from planner.store import tables
from planner.store.database import Database, upsert
from tests.service.support import DAY, HOUR, NOON, Bench, at


def says_it_is_full_at(bench, tank, full_m3):
    bench.say(tank, bench.nodes[tank].status(devices={tank: {"kind": "valve", "full_m3": full_m3}}))


def test_no_tank_is_planned_past_the_level_at_which_its_node_shuts_the_valve():
    bench = Bench(scheduler=scheduler_for)
    for tank, full_m3 in (("A", 70), ("B", 98), ("C", 0.098)):
        says_it_is_full_at(bench, tank, full_m3)
    (record,) = bench.run(60).plans
    assert [tank.max_level for tank in record.tanks] == pytest.approx([0.64, 0.88, 0.88])
    assert max(record.curves["A"].volumes_m3) < 70


def test_a_curve_reaches_empty_when_the_tank_does():
    bench = Bench()
    bench.nodes["C"].volume_m3 = 6  # two hours' draw, and the plan fills only A
    curve = bench.run(60).plans[0].curves["C"]
    assert curve.at(NOON + 2.6 * HOUR) == pytest.approx(0, abs=0.3)


def test_what_a_node_last_said_stops_counting_when_it_is_revoked():
    bench = Bench().run(600)
    bench.say("B", bench.nodes["B"].status(overrides=[{"device": "B", "on": True, "until_s": NOON + 900 * DAY}]))
    assert bench.run(600).requests[-1].forced["B"].on.is_on(bench.now + DAY)
    nodes = tuple(node.model_copy(update={"is_revoked": node.id == "B"}) for node in bench.site.nodes)
    bench.engine.set_site(replace(bench.site, nodes=nodes))
    assert "The override of B ended" in bench.run(600).reasons()[-1]


def test_the_weather_that_is_entered_reaches_the_forecast():
    midnight, days = at("2027-01-15T00:00+05:30"), 80
    heat = np.append(np.random.default_rng(2).standard_normal(days), 2)
    bench, first_s = Bench(now=midnight), midnight - days * DAY
    rows = [
        {"scheme": "three", "tank": "A", "hour_s": first_s + HOUR * hour, "lps": lps, "is_lower_bound": False}
        for hour, lps in enumerate(np.repeat(1 + 0.1 * heat[:-1], 24).tolist())
    ]
    with bench.database.begin() as connection:
        upsert(connection, tables.draws, rows)
    assert sum(bench.run(60).plans[-1].hourly_draw_m3["A"]) == pytest.approx(86.4, rel=0.07)
    bench.act().enter_weather(first_s, {"temperature_c": np.repeat(25 + 4 * heat[:-1], 24).tolist()})
    bench.act().enter_weather(midnight, {"temperature_c": [33.0] * 48})
    bench.act().replan()
    assert sum(bench.run(60).plans[-1].hourly_draw_m3["A"]) == pytest.approx(1.2 * 86.4, rel=0.07)


def test_the_database_and_its_journal_are_private(tmp_path):
    database = Database.open(tmp_path / "tankwise.db")
    modes = {path.name: path.stat().st_mode & 0o777 for path in tmp_path.iterdir()}
    database.close()
    assert modes == dict.fromkeys(["tankwise.db", "tankwise.db-wal", "tankwise.db-shm"], 0o600)
