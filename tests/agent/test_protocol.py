import json

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from agent.protocol.downlink import Command, Receipt
from agent.protocol.schedule import Band, Schedule, band_at, clip, fold_into_day, intervals_between, is_on_at, merge
from agent.protocol.signing import SigningKey
from agent.protocol.topics import Address, Channel, parse_topic
from agent.protocol.uplink import Backlog, Status
from agent.protocol.wire import BadMessage, decode_downlink, decode_uplink, encode_downlink, encode_uplink
from agent.runtime.broker import BrokerSettings
from agent.runtime.clock import ENVIRONMENT_VARIABLE, FastClock, clock_from_environment
from tests.agent.nodes import ADDRESS, DAY_S, KEY, timeline
from userfiles.errors import InputError

HOURS = st.integers(0, 96).map(lambda hour: hour * 3600)
SPELLS = st.lists(st.tuples(HOURS, HOURS), max_size=5)
SCHEDULES = st.builds(
    lambda on, repeat_s, daily: Schedule(
        on=clip(on, 0, repeat_s), repeat_from_s=repeat_s, daily_on=clip(daily, 0, DAY_S)
    ),
    SPELLS,
    HOURS,
    SPELLS,
)


@given(scheme=st.text(min_size=1), node=st.text("/+#%$ \0\n\x85\ufffeಕa2F", min_size=1))
def test_any_id_is_one_topic_level_and_comes_back_whole(scheme, node):
    topic = Address(scheme, node).topic(Channel.LIVE)
    assert topic.count("/") == 5 and not set(topic) & set("+#$ \0\n\x85\ufffe")
    assert parse_topic(topic) == (Address(scheme, node), Channel.LIVE)


@pytest.mark.parametrize(
    "topic", ["tankwise/v1/s/%54/up/live", "tankwise/v2/s/T/up/live", "s/T/up/live", "tankwise/v1/s"]
)
def test_foreign_topics_and_second_spellings_are_not_ours(topic):
    assert parse_topic(topic) is None


@given(schedule=SCHEDULES, from_s=HOURS)
def test_the_intervals_of_a_schedule_are_where_it_is_on_for_ever(schedule, from_s):
    intervals = intervals_between(schedule, from_s, 7 * DAY_S)
    for at_s in range(from_s, 7 * DAY_S, 3600):
        assert is_on_at(schedule, at_s) == any(start <= at_s < end for start, end in intervals)


def test_a_day_that_starts_at_local_midnight_in_india_folds_across_midnight_utc():
    start_s = 10 * DAY_S - 19_800
    assert fold_into_day([(start_s + 18_000, start_s + 21_600)]) == ((0, 1800), (DAY_S - 1800, DAY_S))
    assert fold_into_day([(start_s, start_s + DAY_S)]) == ((0, DAY_S),)
    assert merge([(5, 6), (1, 2), (2, 3), (4, 4)]) == ((1, 3), (5, 6))


def test_a_band_runs_straight_between_its_points_and_then_repeats():
    band = Band(points=((100, 10, 20), (200, 30, 60)), daily=((0, 1, 2), (DAY_S, 3, 4)))
    assert [band_at(band, at_s) for at_s in (99, 150, 200, 5.5 * DAY_S)] == [None, (20, 40), (30, 60), (2, 3)]


@pytest.mark.parametrize("spells", [[(5, 9), (1, 2)], [(1, 5), (4, 6)], [(3, 3)], [(-1, 3)], [(0, DAY_S + 1)]])
def test_disorderly_spells_are_refused(spells):
    with pytest.raises(ValidationError):
        Schedule(daily_on=spells)


@pytest.mark.parametrize("fields", [{}, {"until_s": 8 * DAY_S}, {"until_s": 60, "expires_s": DAY_S}])
def test_an_override_cannot_be_without_an_end(fields):
    with pytest.raises(ValidationError):
        Command(**{"id": 1, "issued_s": 0, "expires_s": 60, "action": "on", "device": "T", **fields})


def test_a_signature_binds_body_scheme_node_and_channel():
    plan = timeline(T=((0, 60),))
    topic, payload, qos, retain = encode_downlink(ADDRESS, plan, [SigningKey.generate(), KEY])
    assert (decode_downlink(ADDRESS, topic, payload, [KEY.public]), qos, retain) == (plan, 1, True)
    refused = [
        payload.replace(b"60", b"61", 1),
        payload.partition(b"\n")[0],
        payload.partition(b"\n")[0] + b"\n!!",
        encode_downlink(ADDRESS, plan, [SigningKey.generate()]).payload,
        encode_downlink(Address(ADDRESS.scheme, "other"), plan, [KEY]).payload,
        encode_downlink(Address("other", ADDRESS.node), plan, [KEY]).payload,
        encode_downlink(ADDRESS, Receipt.of("a", []), [KEY]).payload,
    ]
    for forged in refused:
        with pytest.raises(BadMessage, match="not signed"):
            decode_downlink(ADDRESS, topic, forged, [KEY.public])


def test_the_released_wire_format_is_read_with_fields_and_words_of_a_later_release():
    reading = {"seq": 7, "at_s": 5, "rain_mm": 2, "devices": {"T": {"on": False, "why": "frost", "volume_m3": 6}}}
    body = {"v": 1, "stream": "ab", "readings": [reading], "events": [{"seq": 8, "at_s": 5, "kind": "hail"}], "x": 1}
    address, message = decode_uplink("tankwise/v1/a%2Fb/T/up/backlog", json.dumps(body).encode())
    assert address == Address("a/b", "T") and isinstance(message, Backlog)
    assert (message.seqs, message.readings[0].devices["T"].why) == ([7, 8], "frost")
    will = encode_uplink(address, Status(is_online=False, stream="ab"))
    assert will == ("tankwise/v1/a%2Fb/T/up/status", b'{"v":1,"is_online":false,"stream":"ab"}', 1, True)


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        b"\xff",
        b"[" * 5000,
        b'{"v":2,"stream":"a"}',
        b'{"stream":"a","readings":[{"seq":1,"at_s":1,"devices":{"T":{"volume_m3":NaN}}}]}',
        b'{"stream":"a"}' + b" " * 70_000,
    ],
    ids=["empty", "binary", "deep", "version", "nan", "oversized"],
)
def test_bad_messages_raise_one_kind_of_error(payload):
    with pytest.raises(BadMessage):
        decode_uplink(ADDRESS.topic(Channel.LIVE), payload)


def test_plain_mqtt_beyond_loopback_needs_its_setting():
    with pytest.raises(ValidationError, match="allow_plain"):
        BrokerSettings(host="water.example.org", tls=False)
    assert BrokerSettings(host="water.example.org").tls
    assert not BrokerSettings(host="water.example.org", tls=False, allow_plain=True).tls
    assert not BrokerSettings(host="::1", tls=False).tls


def test_a_fast_clock_passes_to_another_process(monkeypatch):
    clock = FastClock(1e9, 500)
    monkeypatch.setenv(ENVIRONMENT_VARIABLE, clock.environment()[ENVIRONMENT_VARIABLE])
    assert clock_from_environment() == clock
    monkeypatch.setenv(ENVIRONMENT_VARIABLE, "1,0,1")
    with pytest.raises(InputError):
        clock_from_environment()
