"""A node's events and alarms, from their codes on the wire to the log and the device's page."""

import json

import pytest
from sqlalchemy import select

from agent.protocol import phrases
from agent.protocol.explain import detail_of, event_phrase
from agent.protocol.schedule import Band
from agent.protocol.topics import Channel
from agent.protocol.uplink import Alarm, AlarmCode, Cause, DeviceReading, Event, Reading, Telemetry, Why
from agent.protocol.wire import encode_uplink
from planner.store import tables
from tests.agent.nodes import ADDRESS, DAY_S, TANK, timeline
from tests.agent.rig import planned
from tests.monitoring.support import with_balancing_reservoir
from tests.stored.support import released_protocol
from tests.web.support import Served
from userfiles.phrase import Phrase

BAND = {"m3": 70, "low_m3": 20, "high_m3": 60}
OUTSIDE = "70.0 m3, where 20.0 to 60.0 was planned"


def log(served, events):
    """Sends them as raw JSON, and gives the stored phrases."""
    records = [{"seq": seq, "at_s": served.now, "kind": "alarm", **event} for seq, event in enumerate(events)]
    payload = json.dumps({"v": 1, "stream": "raw", "events": records}).encode()
    assert served.engine.receive([(served.nodes["A"].address.topic(Channel.BACKLOG), payload)], served.now)
    with served.database.begin() as connection:
        rows = connection.execute(select(tables.events).filter_by(stream="raw").order_by("seq")).all()
    found = [Phrase.loads(row.phrase, row.message) for row in rows]
    assert [str(phrase) for phrase in found] == [row.message for row in rows]
    return found


def test_a_node_sends_a_code_beside_the_sentence_that_the_release_reads(served):
    rig = planned(TANK, timeline(T=(), bands={"T": Band(daily=((0, 20, 60), (DAY_S, 20, 60)))}))
    rig.volume_m3 = 70
    rig.run_for(400)
    [event] = rig.events("replan", "level_high")
    packet = encode_uplink(ADDRESS, Telemetry.of("s", [event]))
    assert released_protocol().decode_uplink(*packet[:2])[1].events[0].detail == OUTSIDE
    [stored] = log(served, json.loads(packet.payload)["events"])
    assert stored == phrases.REPLAN_DETAIL(cause=phrases.CAUSES["level_high"](), detail=phrases.OUTSIDE_BAND(**BAND))
    assert str(stored) == f"asks for a replan: the level is above its planned band ({OUTSIDE})"


@pytest.mark.parametrize(
    ("fields", "sentence"),
    [
        ({"kind": "started", "detail": "0.1.0"}, "started, with software 0.1.0"),
        ({"kind": "alarm", "code": "disk", "detail": "its own words"}, "its own words"),
        ({"kind": "cleared", "code": "dry_sump"}, "alarm cleared: Dry sump"),
        ({"kind": "cleared", "code": "frost"}, "alarm cleared: Other fault"),
        ({"kind": "replan", "code": "empty"}, "asks for a replan: it has almost run empty"),
        ({"kind": "replan", "code": "guard", "detail": "dry_sump"}, "(the sump is too low to pump from)"),
        ({"kind": "replan", "code": "guard", "detail": "frost"}, "asks for a replan: it cannot follow its timeline"),
        ({"kind": "dropped", "detail": "the oldest 9 records"}, "and gave up the oldest 9 records"),
        ({"kind": "hail", "detail": "stones of 2 cm"}, "stones of 2 cm"),
        ({"kind": "hail"}, "only a later release can describe"),
    ],
)
def test_an_earlier_or_a_later_releases_event_is_worded(fields, sentence):
    assert str(event_phrase(Event(seq=0, at_s=0, **fields))).endswith(sentence)


def test_every_code_has_its_english():
    assert (set(phrases.CAUSES), set(phrases.ALARMS)) == (set(Cause), set(AlarmCode)) and set(Why) <= set(phrases.WHYS)


def test_faulty_codes_and_arguments_fall_back_to_the_sentence_and_are_stored_small(database):
    faulty = [
        *({"phrase": code} for code in ("plan.pumps_and_pipes", "event.unknown", "nul\0", "x" * 5000, 7, {}, "later")),
        *(
            {"phrase": "outside_band", "arguments": BAND | {"m3": value}}
            for value in ("text", None, True, [1], {"code": "plan.unreached"}, 10**400, float("nan"), 1e300)
        ),
        *({"phrase": "outside_band", "arguments": value} for value in ([], "text", dict.fromkeys("abcdefg", 1) | BAND)),
    ]
    events = [{"detail": "as\0sent\n", **one} for one in faulty]
    events.append({"detail": "x", "phrase": "silent_sensors", "arguments": {"names": "{a}\0\x1b" + "ಕ" * 3000}})
    *fallen_back, long = log(Served(database=database), events)
    assert [str(phrase) for phrase in fallen_back] == ["as\ufffdsent\ufffd"] * len(faulty)
    assert all(phrase.code.startswith("agent.") and len(phrase.dumps()) < 200 for phrase in fallen_back if phrase.code)
    assert str(long) == "no usable answer from {a}\ufffd\ufffd" + "ಕ" * 195


def test_a_balancing_reservoirs_page_has_its_valve_and_no_demand():
    browser = Served(with_balancing_reservoir()).browser("asha", "operator")
    reservoir, village = (browser.get(f"/schemes/three/devices/{device}").text for device in "RA")
    assert "Reservoir R" in reservoir and 'value="override"' in reservoir
    assert ["Demand, m" in page or "usual demand" in page for page in (reservoir, village)] == [False, True]


def test_the_device_page_shows_no_raw_code(served):
    alarms = [
        Alarm(code="level_sensor", device="A", detail="old words", phrase="no_level"),
        Alarm(code="hard_frost", device="A", detail="<b>ice</b>"),
    ]
    assert detail_of(alarms[0]) == phrases.NO_LEVEL()
    served.now += 1
    reading = Reading(seq=0, at_s=served.now, devices={"A": DeviceReading(on=False, why="safe_state", volume_m3=50)})
    served.say("A", served.nodes["A"].status(alarms=alarms))
    served.say("A", Telemetry(stream="other", readings=[reading]))
    served.step()
    page = served.browser("asha", "viewer").read("/schemes/three/devices/A")
    assert "Level sensor fault the sensor gives no reading" in page and "Other fault &lt;b&gt;ice" in page
    assert "(a sensor that protects it has failed)" in page and "safe_state" not in page and "hard_frost" not in page
