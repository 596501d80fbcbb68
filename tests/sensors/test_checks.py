"""From a message to a value, with each maker's traps. The tank is 4 m deep and holds 100 m3."""

import json
from contextlib import suppress
from itertools import product

import pytest

from agent.protocol.wire import BadMessage
from planner.sensors.checks import SenderState, date_of, measure, position
from planner.sensors.messages import read_uplink
from planner.sensors.profile import profiles
from planner.service.control.state import STATE, SchemeState
from tests.sensors.support import CHIRPSTACK, LEVEL, THINGS_STACK, entry, iso, scheme_with, uplink
from tests.service.support import HOUR, NOON

DDS75 = {"profile": "dragino-dds75-lb", "depth_m": 4, "sensor_height_m": 4.2}
PS_LB = {"profile": "dragino-ps-lb", "depth_m": 4}
SWL = {"profile": "milesight-em500-swl", "depth_m": 4}
UDL = {"profile": "milesight-em500-udl", "depth_m": 4, "sensor_height_m": 4.6}
LOOP = {"profile": "dragino-lt-22222-l", "quantity": "flow_lps", "scale": 0.625, "offset": -2.5}
ESPHOME = {"topic": "east/sensor/depth/state", "quantity": "level_m", "depth_m": 4}
TASMOTA = {"topic": "tele/east/SENSOR", "quantity": "distance_m", "field": "SR04.Distance", "scale": 0.01}
TASMOTA |= {"depth_m": 4, "sensor_height_m": 4.5}
HALF = {"level_m": 2, "volume_m3": 50}


class Listener:
    def __init__(self, folder, **keys):
        [self.sensor] = scheme_with(folder, entry(**keys)).sensors
        self.state, self.now, self.count = SenderState(NOON), NOON, 0

    def hear(self, payload, now=NOON):
        """The time and the values, or None if it is not new."""
        message = read_uplink(self.sensor.topic, payload)
        sent_s = date_of(self.sensor, self.state, message, now)
        return sent_s and (sent_s, measure(self.sensor, self.state, message, sent_s))

    def next(self, values, after_s=HOUR):
        """The values that are believed, or else the fault's code."""
        self.now, self.count = self.now + after_s, self.count + 1
        payload = values if isinstance(values, bytes) else uplink(self.sensor.topic, values, self.now, self.count)
        return self.hear(payload, self.now)[1] or (self.state.fault and self.state.fault.code.removeprefix("sensor."))


@pytest.mark.parametrize("topic", [CHIRPSTACK, THINGS_STACK])
@pytest.mark.parametrize(
    ("keys", "values", "result"),
    [
        (DDS75, {"Distance": 2200, "Bat": 3.3}, HALF),
        (DDS75, {"Distance": 0}, "error_code"),
        (DDS75, {"Distance": 20}, "too_near"),
        (DDS75, {"Distance": 7000}, "out_of_range"),
        (DDS75, {"Distance": "Invalid Reading"}, "no_number"),
        (DDS75, {"SENSOR_MODEL": "DDS75-LB", "BAT": 3.3}, None),
        (DDS75, None, None),
        (PS_LB, {"Water_deep_cm": 200, "IDC_intput_mA": 10.4}, HALF),
        (PS_LB, {"Water_deep_cm": 0, "IDC_intput_mA": 3.99}, {"level_m": 0, "volume_m3": 0}),
        (PS_LB, {"Water_deep_cm": 0, "IDC_intput_mA": 0}, "broken_loop"),
        (PS_LB, {"Water_deep_cm": 0}, "broken_loop"),
        (PS_LB, {"Water_deep_cm": 440, "IDC_intput_mA": 21.6}, "broken_loop"),
        (
            {"profile": "dragino-ps-lb", "quantity": "pressure_m"},
            {"Water_pressure_MPa": 0.0981, "IDC_intput_mA": 6.6},
            {"pressure_m": 10},
        ),
        (SWL, {"depth": 200}, HALF),
        (SWL, {"depth_error": "collection failed"}, "no_number"),
        (SWL, {"depth": 65533}, "error_code"),
        (UDL, {"distance": 2600}, HALF),
        (UDL, {"distance": 260, "distance_mutation": 31, "distance_alarm": "mutation_alarm"}, None),
        (UDL, {"history": [{"timestamp": 1, "distance": 2600}]}, None),
        ({"profile": "milesight-em300-di", "scale": 0.01}, {"pulse": 12345}, {"total_m3": 123.45}),
        ({"profile": "milesight-em300-di", "field": "water", "scale": 0.001}, {"water": 5500.0}, {"total_m3": 5.5}),
        ({"profile": "milesight-uc511", "scale": 0.1}, {"valve_1_pulse": 70}, {"total_m3": 7}),
        (LOOP, {"ACI1_mA": "12.000"}, {"flow_lps": 5}),
        (LOOP, {"ACI1_mA": 0}, "out_of_range"),
    ],
)
def test_each_makers_values_and_traps(tmp_path, topic, keys, values, result):
    assert Listener(tmp_path, topic=topic, **keys).next(values) == result


@pytest.mark.parametrize(
    ("keys", "payload", "result"),
    [
        (ESPHOME, b"2.00", HALF),
        *((ESPHOME, text, "no_number") for text in (b"nan", b"NaN", b"None", b"", b"true", b"1e999", b"\xff\x00")),
        (TASMOTA, b'{"Time":"2027-01-15T07:30:00","SR04":{"Distance":250.0}}', HALF),
        (TASMOTA, b'{"Time":"2027-01-15T07:30:00","SR04":{"Distance":null}}', "no_number"),
        (ESPHOME | {"field": "probes.1.depth.m"}, b'{"probes": [{}, {"depth.m": 2}]}', HALF),
        ({"topic": "a", "quantity": "volume_m3", "scale": 0.001}, b"50000", {"volume_m3": 50}),
        ({"topic": "a", "quantity": "voltage_v", "device": "P"}, b"-230", "out_of_range"),
    ],
)
def test_devices_that_publish_for_themselves(tmp_path, keys, payload, result):
    assert Listener(tmp_path, **keys).next(payload) == result


def test_a_relay_is_read_from_the_frame_whichever_way_round_its_decoder_has_it():
    def said(name, values, frame=b"\x00"):
        return position(profiles()[name].valve, read_uplink(CHIRPSTACK, uplink(CHIRPSTACK, values, NOON, frame=frame)))

    only_second, only_first = bytes(8) + b"\x40\xff\x41", bytes(8) + b"\x80\xff\x41"
    assert said("dragino-lt-22222-l", {"RO1_status": "ON"}, only_second) is False
    assert said("dragino-lt-22222-l", {"RO1_status": "OFF"}, only_first) is True
    assert said("dragino-lt-22222-l", {"Work_mode": "Trigger mode"}, bytes(10) + b"\x46") is None
    values = ({"valve_1": "open"}, {"valve_1": 1.0}, {"valve1": "off"}, {"valve_1": "unknown"}, {"valve_2": "open"})
    assert [said("milesight-uc511", one) for one in values] == [True, True, False, None, None]


@pytest.mark.parametrize("topic", [CHIRPSTACK, THINGS_STACK])
def test_only_a_new_frame_counts_and_it_is_never_dated_ahead(tmp_path, topic):
    sensor = Listener(tmp_path, topic=topic, **LEVEL)

    def dated(sent_s, count, now_s, session="01a2b3c4"):
        heard = sensor.hear(uplink(topic, {"depth": 2}, NOON + sent_s, count, session), NOON + now_s)
        return heard and heard[0] - NOON

    assert dated(0, 0, 1) == 0
    assert dated(0, 0, 2) is None  # through a second service
    assert dated(8, 0, 9) is None  # the device heard no acknowledgement
    assert dated(HOUR, 7, 2 * HOUR) == HOUR  # held up on the way
    assert dated(0, 0, 3 * HOUR) is None  # replayed
    assert dated(60, 99, 3 * HOUR, "0badcafe") is None  # replayed from an earlier session
    assert dated(4 * HOUR, 1, 4 * HOUR) == 4 * HOUR  # its count began again
    assert dated(99 * HOUR, 2, 5 * HOUR) == 5 * HOUR  # the server's clock is wrong
    assert dated(99 * HOUR, 2, 6 * HOUR) is None
    assert dated(7 * HOUR, 3, 7 * HOUR) == 7 * HOUR  # and was put right


def test_a_plain_message_is_dated_or_ordered_by_its_own_time_if_it_has_one(tmp_path):
    sensor = Listener(tmp_path, **TASMOTA)

    def dated(now_s, **time):
        heard = sensor.hear(json.dumps(time | {"SR04": {"Distance": 250}}).encode(), NOON + now_s)
        return heard and heard[0] - NOON

    assert [dated(0, Time="1970-01-01T00:00:09"), dated(5, Time="1970-01-01T00:00:09")] == [0, 5]
    assert [dated(10, Time="2027-01-15T09:00:00"), dated(20, Time="2027-01-15T08:00:00")] == [10, None]
    assert dated(9 * HOUR, Time="2027-01-15T09:00:00") is None
    assert dated(9 * HOUR, Time="2027-01-15T08:30:00") == 9 * HOUR  # its zone was changed
    assert dated(12 * HOUR, time=iso(NOON + 10 * HOUR)) == 10 * HOUR
    assert dated(12 * HOUR, timestamp=(NOON + 11 * HOUR) * 1000) == 11 * HOUR


def test_a_stray_level_is_left_out_and_a_lasting_drop_is_believed(tmp_path):
    sensor = Listener(tmp_path, **LEVEL)
    results = [sensor.next({"depth": depth_m}) for depth_m in (3, 2.9, 0.4, 2.7, 1, 0.6, 3.9)]
    assert [one if one == "jumped" else one["level_m"] for one in results] == [
        3,
        2.9,
        "jumped",
        2.7,
        "jumped",
        0.6,
        3.9,
    ]


def test_water_in_the_blind_zone_is_not_taken_for_an_empty_tank(tmp_path):
    sensor = Listener(tmp_path, **DDS75)
    assert sensor.next({"Distance": 500})["volume_m3"] == 92.5
    assert [sensor.next({"Distance": mm}) for mm in (4100, 4090, 20, *[4100] * 9)] == ["too_near"] * 12
    assert sensor.next({"Distance": 600})["volume_m3"] == 90
    # It drained while it was not heard.
    assert [sensor.next({"Distance": 20}), sensor.next({"Distance": 2000}, 10 * HOUR)] == ["too_near"] * 2
    assert [sensor.next({"Distance": 2100}), sensor.next({"Distance": 2200})] == ["too_near", HALF]


KEYS = "deviceInfo object fCnt data time devAddr uplink_message decoded_payload f_cnt received_at depth battery"
ODD = [None, True, -1, 1e308, 10**400, float("nan"), [], {}, "\ud800", "\0", "é", "0001-01-01T00:00:00+14:00"]


@pytest.mark.parametrize("topic", [CHIRPSTACK, THINGS_STACK, "plain"])
def test_no_odd_value_anywhere_in_a_message_breaks_it_or_what_it_stores(tmp_path, topic):
    sensor = Listener(tmp_path, topic=topic, **SWL)
    for key, value in product(KEYS.split(), ODD):
        sensor.state, values = SenderState(NOON), {"depth": 200, key: value}
        body = values if topic == "plain" else json.loads(uplink(topic, values, NOON))
        if topic == THINGS_STACK:
            body["uplink_message"][key] = value
        with suppress(BadMessage):
            heard = sensor.hear(json.dumps(body | {key: value}).encode())
            assert not heard or (heard[0] <= NOON and (heard[1] in ({}, HALF) or key == "depth"))
        state = SchemeState(senders={"a": sensor.state})
        assert STATE.validate_json(STATE.dump_json(state)) == state
    with suppress(BadMessage):
        assert not sensor.hear(b"[" * 60_000)[1]
