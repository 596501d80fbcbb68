"""A real node that works an outlet, and the node.toml that is drafted for it."""

import tomllib

import pytest

from agent.config import NodeConfig
from agent.protocol.downlink import Timeline
from agent.protocol.schedule import Schedule
from planner.enrolment.broker import Broker
from planner.enrolment.bundle import node_toml
from planner.enrolment.nodes import Node, load_nodes
from tests.agent.nodes import DAY_S, HOUR_S, KEY, TANK, timeline
from tests.agent.rig import Rig
from tests.outlets.support import HOURS, scheme_with

OUTLET = {
    "outputs": {"out": {"kind": "solenoid", "device": "relays", "channel": 2, "invert": True, "safe_state": "on"}},
    "tanks": {"T": {"outlet_valve": "out"}},
    "timing": {"poll_s": 900, "reading_every_s": 900, "report_every_s": 900},
}
MORNINGS = Timeline(revision=2, schedules={}, outlets={"T outlet": Schedule(daily_on=((6 * HOUR_S, 8 * HOUR_S),))})


def is_open(rig):
    return not rig.relays[2]


def test_it_keeps_its_hours_with_no_link_and_an_empty_tank():
    rig = Rig(TANK, **OUTLET)
    rig.volume_m3 = 0
    rig.send(timeline())
    rig.run_for(60)
    assert is_open(rig)  # as after a timeline from a service that knows of no outlets
    rig.send(MORNINGS)
    rig.node.disconnected()
    rig.run_to(DAY_S + 9 * HOUR_S)
    assert [(round(time_s / HOUR_S), is_shut) for time_s, is_shut in rig.edges(2)] == [
        (0, True),
        *[(6, False), (8, True), (30, False), (32, True)],
    ]


def test_it_opens_when_the_time_is_lost_unless_it_is_held_shut():
    rig = Rig(TANK, **OUTLET)
    rig.send(MORNINGS)
    assert rig.command_device(1, "off", "T outlet").refusal is None
    rig.run_for(10)
    rig.wall_offset_s = -DAY_S
    rig.boot()
    rig.run_for(HOUR_S / 2)
    assert not is_open(rig)
    rig.run_for(HOUR_S)
    assert is_open(rig)


def test_it_is_read_back_and_alarmed_under_its_own_name():
    rig = Rig(TANK, **OUTLET)
    rig.run_for(60)
    rig.writes_to_ignore = 1000
    rig.send(MORNINGS)
    rig.run_for(120)
    assert "T outlet" in [event.device for event in rig.events("alarm", "not_obeying")]
    assert rig.readings[-1].devices["T outlet"].on is True


def test_a_node_without_one_takes_the_timeline_and_refuses_the_override():
    rig = Rig(TANK)
    assert rig.send(MORNINGS).refusal is None
    assert rig.command_device(1, "on", "T outlet").refusal == "unsupported"


def test_the_two_meters_are_kept_apart():
    meters = {
        "devices": {f"m{n}": {"bus": "lan", "profile": "tuf-2000m", "unit_id": n} for n in (5, 6)},
        "sensors": {
            "in": {"device": "m5", "quantity": "volume_m3"},
            "out": {"device": "m6", "quantity": "volume_m3"},
            "head": {"device": "m6", "quantity": "pressure_kpa"},
        },
    }
    rig = Rig(TANK, **meters, tanks={"T": {"total": "in", "outlet_total": "out", "village_pressure": "head"}})
    rig.sensors |= {"in": 700, "out": 30, "head": 49.03}
    rig.run_for(200)
    reading = rig.readings[-1].devices["T"]
    assert (reading.total_m3, reading.more) == (700, {"outlet_total_m3": 30, "village_pressure_m": 5})
    with pytest.raises(ValueError, match="both its inlet and its outlet"):
        Rig(TANK, **meters, tanks={"T": {"total": "in", "outlet_total": "in"}})


@pytest.mark.parametrize(("devices", "channels"), [("A", [1]), ("PABC", [5, 6])])
def test_the_draft_has_an_outlet_that_opens_if_the_node_dies(tmp_path, devices, channels):
    scheme = scheme_with(tmp_path, HOURS + 'control = "hand"\noutlet_control = "node"', b=HOURS)
    assert "A" in [node.id for node in load_nodes(tmp_path, scheme)]
    broker = Broker(format=1, hosts=("127.0.0.1",), port=1, service_password="")
    draft = node_toml(scheme, Node(id="n", devices=tuple(devices)), broker, KEY.public)
    config = NodeConfig.model_validate(tomllib.loads(draft))
    outputs = [config.outputs[name] for name in config.outlets.values()]
    assert [output.channel for output in outputs] == channels
    assert all(output.is_safe_on and output.lease_s for output in outputs)
    assert config.tanks["A"].valve is None
