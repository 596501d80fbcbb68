"""A measured quantity, from its one declaration to the page."""

import asyncio
import json
from contextlib import closing

import pytest
from sqlalchemy import select

from agent.protocol.topics import Channel
from agent.protocol.uplink import MAX_MORE_QUANTITIES, Reading
from agent.runtime.clock import FastClock
from firmware_bridge.profile import load_profile
from firmware_bridge.simulated import SimulatedDevice
from planner.service.maintenance import backups
from planner.service.maintenance.rollup import Rollup
from planner.settings import StorageSettings
from planner.store import tables
from planner.store.database import Database
from planner.web import readings
from tankwise.cli import main
from tests.agent.field import Field, until
from tests.agent.nodes import PUMP, TANK, merged
from tests.agent.rig import Rig
from tests.service.support import DAY, HOUR, NOON
from tests.stored.support import released_protocol
from tests.web.support import Served
from userfiles.phrase import wording
from userfiles.quantities import QUANTITIES, Quantity

DOSED = Quantity("dosed_l", wording("test.dosed", "Hypochlorite dosed"), "L", 0, 1e6, is_counter=True)
PROFILE = """
model = "An analyser"
quantities.chlorine_mg_per_l = { address = 0, scale = 0.01 }
"""
NODE = {
    "scheme": "three",
    "node": "A",
    "devices": {"analyser": {"bus": "lan", "profile": "analyser.toml", "unit_id": 4}},
    "sensors": {"chlorine": {"device": "analyser", "quantity": "chlorine_mg_per_l"}},
    "tanks": {"T": None, "A": TANK["tanks"]["T"] | {"meters": ["chlorine"]}},
}
HOUR_BEFORE = NOON // HOUR * HOUR - HOUR


@pytest.fixture
def served(database, monkeypatch):
    monkeypatch.setitem(QUANTITIES, DOSED.name, DOSED)
    return Served(database=database)


def send(served, *mores, device="A"):
    """A reading a minute, as raw JSON."""
    records = [
        {"seq": minute, "at_s": HOUR_BEFORE + 60 * minute, "devices": {device: {"flow_lps": 2, "more": more}}}
        for minute, more in enumerate(mores)
        if more is not None
    ]
    payload = json.dumps({"v": 1, "stream": "raw", "readings": records}).encode()
    assert served.engine.receive([(served.nodes[device].address.topic(Channel.BACKLOG), payload)], served.now)


def roll_up(served, days=40):
    list(Rollup(served.database, StorageSettings()).steps(served.now + days * DAY))


def stored(database, table):
    with database.begin() as connection:
        return [json.loads(text) for text in connection.scalars(select(table.c.more).order_by(table.c.time_s)) if text]


async def test_a_new_quantity_goes_from_a_modbus_register_to_the_page(served, tmp_path, capsys):
    (tmp_path / "analyser.toml").write_text(PROFILE)
    field = Field(tmp_path, merged(TANK, NODE), FastClock(served.now, 1))
    field.units[4] = SimulatedDevice(load_profile("analyser.toml", tmp_path))
    field.units[4].set("chlorine_mg_per_l", 0.42)
    async with field:
        assert await asyncio.to_thread(main, ["probe", str(field.node_file)]) == 0
        assert "[Residual chlorine: 0.42 mg/L]" in capsys.readouterr().out
        field.units[4].set("chlorine_mg_per_l", 300)
        assert await asyncio.to_thread(main, ["probe", str(field.node_file)]) == 1
        assert "outside the plausible -0.1 to 20 mg/L" in capsys.readouterr().out
        field.units[4].set("chlorine_mg_per_l", 0.42)
        field.start_task()
        await until(lambda: any(isinstance(one, Reading) for one in field.stored.values()), "a reading")
    served.now += 100
    served.engine.receive(field.packets, served.now)
    assert any(b'"more":{"chlorine_mg_per_l":0.42}' in payload for _, payload in field.packets)
    assert all(released_protocol().decode_uplink(*packet) for packet in field.packets)

    browser, program = served.browser("asha", "viewer"), served.program("script", "viewer")
    for table in tables.readings, tables.hourly_readings:
        assert stored(served.database, table)[-1] == {"chlorine_mg_per_l": pytest.approx(0.42)}
        assert "Residual chlorine: 0.42 mg/L" in browser.read("/schemes/three/devices/A")
        assert 'aria-label="Residual chlorine"' in browser.get("/schemes/three/devices/A").text
        answer = program.get("/api/v1/schemes/three/readings?device=A").json()
        assert answer["readings"][-1]["chlorine_mg_per_l"] == pytest.approx(0.42)
        backups.back_up(served.database, file := tmp_path / f"{table.name}.db")
        with backups.opened_backup(file, tmp_path) as backup, closing(Database.open(tmp_path / "new.db")) as new:
            backups.restore(backup, new, may_replace=True)
            assert stored(new, table) == stored(served.database, table)
        roll_up(served)
    assert stored(served.database, tables.readings) == []


def test_an_hour_keeps_a_mean_or_a_counters_highest_value_and_no_implausible_one(served):
    send(served, {"chlorine_mg_per_l": 1, "dosed_l": 5, "later_ntu": 2}, {"chlorine_mg_per_l": 21, "later_ntu": 1e12})
    roll_up(served)
    send(served, None, None, {"chlorine_mg_per_l": 4, "dosed_l": 7}, {"dosed_l": 6})
    roll_up(served, 41)
    assert stored(served.database, tables.hourly_readings) == [{"chlorine_mg_per_l": 2, "dosed_l": 7, "later_ntu": 2}]


def test_a_pumps_page_shows_the_latest_plausible_value_of_each_declared_quantity(served):
    send(served, {"voltage_v": 250, "dosed_l": 8}, {"voltage_v": 231.5, "later_ntu": 3}, {"voltage_v": -5}, device="P")
    page = served.browser("asha", "viewer").read("/schemes/three/devices/P")
    assert all(text in page for text in ("Supply voltage: 231.5 V", "Hypochlorite dosed: 8 L", "Flow rate: 2 L/s"))
    assert "later_ntu" not in page and "Residual chlorine" not in page


def test_a_later_releases_quantities_are_kept_within_limits_and_spoil_no_reading(served):
    malformed = {"Bad name": 1, "nul\0": 1, "x" * 41: 1, "text": "1", "nested": {"a": 1}, "truth": True}
    malformed |= {"nan": float("nan"), "infinite": float("inf"), "huge": 10**400, "none": None}
    many = [{f"{letter}{number}_ntu": number for number in range(100)} for letter in "ab"]
    send(served, malformed | {"later_ntu": 3, "time": 1, "flow_lps": 9}, "text", [1], *many, {"voltage_v": 230})
    values = [readings.values_of(row) for row in served.read(readings.listed, "A", HOUR_BEFORE, HOUR_BEFORE + HOUR, 9)]
    assert values[:3] == [{"flow_lps": 2, "later_ntu": 3}, {"flow_lps": 2}, {"flow_lps": 2}]
    assert [len(one) - 1 for one in values[3:5]] == [MAX_MORE_QUANTITIES] * 2
    roll_up(served)
    [hour] = stored(served.database, tables.hourly_readings)
    assert len(hour) == MAX_MORE_QUANTITIES and hour["voltage_v"] == 230


def test_a_node_converts_and_rounds_and_raises_an_alarm_for_an_implausible_value():
    sensors = {name: {"device": "meter", "quantity": name} for name in ("voltage_v", "net_volume_m3", "pressure_kpa")}
    rig = Rig(
        PUMP, sensors=sensors, pumps={"P": {"meters": ["voltage_v", "net_volume_m3"], "pressure": "pressure_kpa"}}
    )
    rig.sensors |= {"voltage_v": 231.44, "net_volume_m3": 7.0, "pressure_kpa": 98.0665}
    rig.run_for(200)
    reading = rig.readings[-1].devices["P"]
    assert (reading.more, reading.total_m3, reading.pressure_m, rig.alarms) == ({"voltage_v": 231.4}, 7, 10, set())
    rig.sensors["voltage_v"] = 65_535
    rig.run_for(200)
    assert rig.readings[-1].devices["P"].more is None
    assert [alarm.detail for alarm in rig.status.alarms] == ["no usable answer from voltage_v"]
