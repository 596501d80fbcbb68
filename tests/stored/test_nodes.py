"""Today's node on the release's bundles and state, and messages between the two releases."""

import json
import shutil
import tomllib
from contextlib import closing

import pytest

from agent.config import load_node
from agent.protocol.signing import SigningKey
from agent.protocol.topics import parse_topic
from agent.protocol.wire import decode_downlink, decode_uplink, encode_downlink, encode_uplink
from tests.stored.support import (
    NODES,
    NOW_S,
    RELEASE,
    Pi,
    Service,
    body_of,
    json_lines,
    losses,
    released_protocol,
    run_together,
    shape,
)

SAMPLES, CONVERSATION = json_lines("messages.jsonl"), json_lines("conversation.jsonl")
KEYS = [SigningKey(one) for one in tomllib.loads((RELEASE / "data/keys/signing.toml").read_text("utf-8"))["secrets"]]


def on(channel, lines, node=""):
    return [line for line in lines if f"{node}/{channel}" in line["topic"]]


def sent(channel, packets):
    return [body_of(packet.payload) for packet in packets if packet.topic.endswith(channel)]


def saved(node, name):
    """A state file is a checksum, a generation and JSON."""
    return json.loads((RELEASE / "nodes" / node / "state" / f"{name}.a.v1").read_bytes().split(b" ", 2)[2])


def records_in(messages):
    return {
        (message["stream"], record["seq"]): record
        for message in messages
        for record in (*message["readings"], *message.get("events", ()))
    }


def hear(pi, line):
    return pi.receive(line["topic"], line["payload"].encode(), line["at_s"])


@pytest.mark.parametrize("node", NODES)
def test_a_bundle_keeps_every_setting(node):
    file = RELEASE / "nodes" / node / "node.toml"
    assert losses(tomllib.loads(file.read_text("utf-8")), json.loads(load_node(file).model_dump_json())) == []


@pytest.mark.parametrize("node", NODES)
def test_a_restarted_node_knows_its_timeline_its_keys_and_the_time(files, node):
    [status] = sent("up/status", Pi(files.nodes / node, has_ntp=False).step(NOW_S))
    assert status["revision"] == saved(node, "timeline")["revision"]
    assert status["keys_revision"] == 1 and status["is_clock_trusted"] and status["at_s"] == NOW_S


def test_a_restarted_node_keeps_its_override(files):
    pi = Pi(files.nodes / "west")
    [status] = sent("up/status", pi.step(NOW_S))
    assert pi.is_on and losses([saved("west", "commands")["overrides"]["west"]["override"]], status["overrides"]) == []


@pytest.mark.parametrize("node", ["pump", "east"])
def test_a_node_with_no_link_follows_its_timeline_and_then_its_repeating_day(files, node):
    schedule = saved(node, "timeline")["schedules"][node]
    next_week_s = (schedule["repeat_from_s"] // 86_400 + 7) * 86_400
    daily = [(next_week_s + start_s, next_week_s + end_s) for start_s, end_s in schedule["daily_on"]]
    moments = range(int(NOW_S), schedule["repeat_from_s"] - 600, 3600), range(next_week_s, next_week_s + 86_400, 3600)
    for spells, times_s in zip((schedule["on"], daily), moments, strict=True):
        seen = set()
        for time_s in times_s:
            if all(abs(time_s - edge_s) > 600 for spell in spells for edge_s in spell):
                pi = Pi(files.nodes / node, time_s - 300, "another boot")
                pi.step(time_s - 300)  # a pump waits for some minutes after a start
                pi.step(time_s)
                assert pi.is_on == any(start_s <= time_s < end_s for start_s, end_s in spells), time_s
                seen.add(pi.is_on)
        assert seen == {False, True}


@pytest.mark.parametrize("node", ["pump", "east"])
def test_a_node_sends_the_outbox_that_the_release_would_have_sent_and_takes_its_receipts(files, node):
    released = records_in(body_of(line["payload"]) for line in on("up/backlog", CONVERSATION, node))
    assert any("kind" in record for record in released.values()) and any("devices" in one for one in released.values())
    pi = Pi(files.nodes / node)
    old_files = list(pi.state.glob("outbox-*"))
    with closing(Service(files.load_database())) as service:
        packets = run_together(service, [pi], 3)
    today = records_in(sent("up/backlog", packets))
    assert today.keys() == released.keys() and losses(list(released.values()), [today[key] for key in released]) == []
    stored = {
        (row["stream"], row["seq"]) for table in ("readings", "events") for row in files.sql(f"SELECT * FROM {table}")
    }
    assert released.keys() <= stored and old_files and not any(file.exists() for file in old_files)


@pytest.mark.parametrize("node", ["pump", "east"])
def test_todays_node_answers_the_releases_service_as_the_releases_node_did(files, node):
    pi = Pi(files.nodes / node)
    old_files, packets = list(pi.state.glob("outbox-*")), list(pi.step(NOW_S))
    for line in on("down/", CONVERSATION, node):
        packets += hear(pi, line) + pi.step(line["at_s"])

    def answers(acks):
        return [(ack["subject"], ack["number"], ack["held"], ack.get("refusal")) for ack in acks]

    released = answers(body_of(line["payload"]) for line in on("up/ack", CONVERSATION, node))
    assert released and answers(sent("up/ack", packets)) == released
    assert "refused" not in [record.get("kind") for record in records_in(sent("up/live", packets)).values()]
    assert not any(file.exists() for file in old_files)


def test_a_wiped_node_takes_the_releases_new_key_and_then_its_timeline(files):
    shutil.rmtree(files.nodes / "east" / "state")
    pi = Pi(files.nodes / "east")
    pi.step(NOW_S)
    timeline, [keys] = on("down/timeline", CONVERSATION, "east")[0], on("down/keys", SAMPLES, "villages/east")
    assert sent("up/ack", hear(pi, timeline)) == []  # its bundle has only the former key
    acks = sent("up/ack", hear(pi, keys | {"at_s": timeline["at_s"]}) + hear(pi, timeline))
    assert [ack["held"] for ack in acks] == [1, body_of(timeline["payload"])["revision"]]


def test_todays_service_finishes_the_rollout_with_the_releases_nodes(service):
    service.resume()
    packets, was_ack = [], False
    for line in on("up/", CONVERSATION):
        service.now_s, is_ack = line["at_s"], line["topic"].endswith("up/ack")
        if is_ack and not was_ack:
            packets += service.decide()  # what these acknowledgements answer
        packets += service.receive(line["topic"], line["payload"].encode())
        was_ack = is_ack
    packets += service.decide()
    for line in on("down/", CONVERSATION):
        released = body_of(line["payload"])
        found = [losses(released, today) for today in sent(line["topic"], packets)]
        assert [] in found, line["topic"]
    assert service.copy.state("villages")["rollout"]["step"] == "done"


def test_todays_service_stores_every_kind_of_uplink(service):
    service.copy.sql("DELETE FROM readings")
    for line in on("up/", SAMPLES):
        service.receive(line["topic"], line["payload"].encode())
    metrics = service.browser("monitoring").get("/metrics").text.splitlines()
    assert {float(line.split()[-1]) for line in metrics if line.startswith("tankwise_bad_messages_total")} == {0}
    stored = {(row["stream"], row["seq"], row["device"]): row for row in service.copy.sql("SELECT * FROM readings")}
    messages = [body_of(line["payload"]) for line in on("up/live", SAMPLES) + on("up/backlog", SAMPLES)]
    for (stream, seq), record in records_in(messages).items():
        for device, values in record.get("devices", {}).items():
            expected = {"is_on" if key == "on" else key: value for key, value in values.items()}
            assert expected.items() <= stored[stream, seq, device].items()


def test_every_kind_of_message_is_read_and_sent_again_with_nothing_lost():
    assert len({line["topic"].split("/", 4)[4] for line in SAMPLES}) == 10
    for line in SAMPLES + CONVERSATION:
        topic, payload = line["topic"], line["payload"].encode()
        if "/up/" in topic:
            packet = encode_uplink(*decode_uplink(topic, payload))
        else:
            address = parse_topic(topic)[0]
            packet = encode_downlink(address, decode_downlink(address, topic, payload, [k.public for k in KEYS]), KEYS)
        assert (packet.topic, packet.qos, packet.retain) == (topic, line["qos"], line["retain"])
        assert losses(body_of(payload), body_of(packet.payload), topic) == []
        read_by_the_release(packet)


def read_by_the_release(packet):
    """What the release understands of a packet. It ignores keys that it does not know, and raises for anything else."""
    wire = released_protocol()
    if "/up/" in packet.topic:
        message = wire.decode_uplink(packet.topic, packet.payload)[1]
    else:
        address = wire.parse_topic(packet.topic)[0]
        message = wire.decode_downlink(address, packet.topic, packet.payload, [KEYS[0].public])
    return message.model_dump(mode="json", exclude_unset=True)


def test_the_release_reads_all_that_todays_nodes_and_service_say(files):
    shutil.rmtree(files.nodes / "kere-2" / "state")  # so that it is sent the keys
    with closing(Service(files.load_database())) as service:
        service.resume()
        pis = [Pi(files.nodes / node) for node in NODES]
        packets = run_together(service, pis, 8) + [pi.node.will for pi in pis]
    understood = {}
    for packet in packets:
        understood.setdefault(packet.topic.split("/", 4)[4], set()).update(shape(read_by_the_release(packet)))
    assert len(understood) == 10
    for line in (line for node in ("pump", "east", "west") for line in on("", CONVERSATION, node)):
        assert shape(body_of(line["payload"])) - understood[line["topic"].split("/", 4)[4]] == set(), line["topic"]
