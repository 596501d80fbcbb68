"""Scheme files with sensors, and messages in the forms that the servers document. All values are made up."""

import json
from base64 import b64encode
from dataclasses import replace
from datetime import UTC, datetime

from sqlalchemy import select

from planner.scheme.load import load_scheme
from planner.sensors.topics import things_stack_user
from planner.service.queries import IS_FROM_SENSOR
from planner.service.sensor_inbox import SensorInbox
from planner.store import tables
from tests.service.support import three_tanks

EUI = "a84041000000a001"
CHIRPSTACK = f"application/5f0c1e2a-7b44-4c1d-9a3e-0d6b8f21c7aa/device/{EUI}/event/up"
THINGS_STACK = "v3/water@ttn/devices/tank-a/up"
LEVEL = {"quantity": "level_m", "field": "depth", "depth_m": 4}
UC511 = {"profile": "milesight-uc511", "every_minutes": 10}


def entry(kind="sensors", **keys):
    keys = {"device": "A", "topic": CHIRPSTACK} | keys
    return f"[[{kind}]]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())


def scheme_file(folder, *entries, name="three", radio=""):
    """Like `three_tanks`: each holds 100 m3 and needs 72 m3 a day."""
    lines = [f'name = "{name}"', 'timezone = "Asia/Kolkata"', "[patterns]", "even = [1]", "[[pumps]]", 'id = "P"']
    for tank in "ABC":
        lines += ["[[tanks]]", f'id = "{tank}"', "capacity_m3 = 100", "daily_demand_m3 = 72", 'pattern = "even"']
        lines += ['control = "radio"'] * (tank in radio)
    path = folder / f"{name}.toml"
    path.write_text("\n".join([*lines, *entries]), "utf-8")
    return path


def scheme_with(folder, *entries, **more):
    return load_scheme(scheme_file(folder, *entries, **more))


def site_with(folder, *entries, **more):
    """`three_tanks`, with the sensors and the controls of such a file."""
    scheme = scheme_with(folder, *entries, **more)
    site = three_tanks(scheme.name, sensors=scheme.sensors, radio_valves=scheme.radio_valves)
    tanks = tuple(replace(tank, control=its.control) for tank, its in zip(site.scheme.tanks, scheme.tanks, strict=True))
    return replace(site, scheme=replace(site.scheme, tanks=tanks))


def iso(time_s, zone="Z"):
    return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%dT%H:%M:%S.%f}123{zone}"


def uplink(topic, values, time_s, count=1, session="01a2b3c4", frame=b"\x00"):
    """Both servers leave out a field that is 0."""
    data = b64encode(frame).decode()
    if topic.startswith("v3/"):
        inner = {"f_port": 2, "f_cnt": count, "frm_payload": data, "decoded_payload": values, "rx_metadata": [{}]}
        ids = {"device_id": topic.split("/")[3], "dev_addr": session.upper()}
        inner = {key: value for key, value in inner.items() if value}
        return json.dumps({"end_device_ids": ids, "received_at": iso(time_s), "uplink_message": inner}).encode()
    body = {"time": iso(time_s, "+00:00"), "deviceInfo": {"devEui": topic.split("/")[3]}, "devAddr": session}
    body |= {"fCnt": count, "fPort": 2, "data": data, "object": values, "rxInfo": [{"rssi": -97}]}
    return json.dumps({key: value for key, value in body.items() if value}).encode()


def hear(engine, topic, payload, now):
    inbox = SensorInbox(engine, lambda: 0.0)
    inbox.admit(things_stack_user(topic), topic, payload, now)
    inbox.take()
    inbox.store(now)


def stored(connection, scheme, column="volume_m3"):
    """The sensors' readings as (time, value)."""
    row = tables.readings.c
    query = select(row.time_s, row[column]).where(row.scheme == scheme, IS_FROM_SENSOR, row[column].is_not(None))
    return [tuple(one) for one in connection.execute(query.order_by(row.time_s))]
