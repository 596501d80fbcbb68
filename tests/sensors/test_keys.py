"""[[sensors]] and [[radio_valves]] in the scheme file."""

import pytest

from planner.sensors.profile import ANY_QUANTITY, DISTANCE, profiles
from tests.sensors.support import CHIRPSTACK, LEVEL, UC511, entry, scheme_with
from userfiles.errors import InputError
from userfiles.quantities import QUANTITIES


def test_a_profile_gives_the_mapping_and_the_file_may_change_it(tmp_path):
    ready = entry(profile="dragino-dds75-lb", depth_m=4, sensor_height_m=4.5)
    changed = entry(device="B", profile="dragino-ps-lb", depth_volume=[[1, 10], [4, 100]], offset=0.2, every_minutes=20)
    first, second = scheme_with(tmp_path, ready, changed).sensors
    assert (first.device, first.quantity, first.every_s, first.gauge.curve) == ("A", DISTANCE, 3600, ((0, 0), (4, 100)))
    assert (first.mapping.field, first.mapping.scale) == ("Distance", 0.001)
    assert (second.mapping.scale, second.mapping.offset, second.every_s) == (0.01, 0.2, 1200)
    assert second.gauge.curve == ((0, 0), (1, 10), (4, 100))


def test_every_profile_loads_and_names_known_quantities():
    assert len(profiles()) == 8
    for profile in profiles().values():
        assert {*profile.quantities} <= {*QUANTITIES, DISTANCE, ANY_QUANTITY}
        assert not profile.valve or bool(profile.valve.unconfirmed) == bool(profile.valve.bench_test)


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        (LEVEL | {"topic": "tank/#"}, r"sensors\[1\].topic: .* would match other devices"),
        (LEVEL | {"topic": "tank/+/level"}, "would match other devices"),
        (LEVEL | {"topic": "a\ntopic readwrite b"}, "control character"),
        (LEVEL | {"topic": "a/\ufffe"}, "control character"),
        (LEVEL | {"topic": "$share/g/a"}, "the broker's and the nodes'"),
        (LEVEL | {"topic": "tankwise/v1/three/A/up/live"}, "the broker's and the nodes'"),
        (LEVEL | {"topic": CHIRPSTACK.replace("event/up", "command/down")}, "publishes no uplinks there"),
        (LEVEL | {"topic": CHIRPSTACK.replace("a840", "A840")}, "in lower case"),
        (LEVEL | {"topic": "v3/water@ttn/devices/a/down/replace"}, "publishes no uplinks there"),
        (LEVEL | {"device": "a"}, r'line \d+, sensors\[1\].device: there is no tank or pump "a". Did you mean "A"'),
        (LEVEL | {"device": "P"}, "holds no water"),
        (LEVEL | {"quantity": "level"}, 'Did you mean "level_m"'),
        (LEVEL | {"quantity": "distance_m"}, "height is missing"),
        (LEVEL | {"sensor_height_m": 5}, "does not apply"),
        (LEVEL | {"scale": 0}, "scale is missing or 0"),
        ({"quantity": "level_m", "field": "a"}, "needs one shape"),
        ({"quantity": "level_m", "field": "a", "depth_volume": [[2, 50], [1, 100]]}, "must rise"),
        ({"quantity": "level_m", "field": "a", "depth_volume": [[4, 100_000]]}, 'but "A" holds 100'),
        ({"quantity": "flow_lps"}, "which value to read"),
        ({}, "what it measures"),
        ({"profile": "milesight-em300-di"}, 'total_m3 for each 1 of "pulse"'),
        ({"profile": "dragino-dds75"}, 'Did you mean "dragino-dds75-lb"'),
        ({"profile": "dragino-dds75-lb", "quantity": "flow_lps"}, "does not give it"),
    ],
)
def test_a_wrong_sensor_is_named(tmp_path, keys, error):
    with pytest.raises(InputError, match=error):
        scheme_with(tmp_path, entry(**keys))


def test_a_tank_has_one_level(tmp_path):
    with pytest.raises(InputError, match=r"sensors\[2\].device: an earlier sensor"):
        scheme_with(tmp_path, entry(**LEVEL), entry(quantity="volume_m3", field="m3"))


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"device": "B"}, 'control = "radio"'),
        ({"topic": "valves/a"}, "not a topic of ChirpStack or The Things Stack"),
        ({"profile": "dragino-ps-lb"}, "not a profile for this"),
        ({"profile": "strega-smart-valve"}, "does not say which of them opens.* send 41 02 .* bench_tested = true"),
        ({"profile": "dragino-lt-22222-l"}, "65 s at most.* bench_tested = true"),
    ],
)
def test_a_valve_that_is_wrong_or_whose_bytes_are_unconfirmed_is_refused(tmp_path, keys, error):
    with pytest.raises(InputError, match=error):
        scheme_with(tmp_path, entry("radio_valves", **UC511 | keys), radio="A")
