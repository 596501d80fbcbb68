import random

import pytest

from agent import outbox
from agent.disk import Disk
from agent.protocol.downlink import Receipt
from agent.protocol.uplink import Backlog, DeviceReading, Reading, Status, Telemetry
from agent.protocol.wire import MAX_UPLINK_BYTES, encode_uplink
from agent.storage import DiskStorage, MemoryStorage
from tests.agent.nodes import ADDRESS, DAY_S, HOUR_S, TANK, timeline
from tests.agent.rig import planned

MINUTELY = {"poll_s": 60}


def fill(box, count, devices=("T",)):
    values = {device: DeviceReading(on=True, level_m=2.345, volume_m3=58.625, flow_lps=12.345) for device in devices}
    for _ in range(count):
        box.add(Reading(seq=box.next_seq, at_s=box.next_seq * 60, devices=values))
    return box.flush()


def drain(box):
    seqs = []
    while batch := box.backlog(()):
        assert len(encode_uplink(ADDRESS, batch).payload) <= MAX_UPLINK_BYTES
        seqs += batch.seqs
        box.confirm(Receipt.of(batch.stream, batch.seqs))
    return sorted(seqs)


def test_it_holds_30_days_across_a_restart_and_leaves_nothing_behind(tmp_path):
    box = outbox.Outbox(Disk(DiskStorage(tmp_path)), "a")
    assert fill(box, 30 * 1440) and box.make_room() == 0
    box = outbox.Outbox(Disk(DiskStorage(tmp_path)), "b")
    assert len(box) == 30 * 1440 and drain(box) == list(range(30 * 1440)) and not list(tmp_path.iterdir())


def test_a_large_nodes_batches_stay_within_the_size_limit():
    box = outbox.Outbox(Disk(MemoryStorage()), "a")
    fill(box, 250, [f"{'ಕ' * 60}{number}" for number in range(64)])
    assert drain(box) == list(range(250))


def test_a_torn_or_rotten_line_costs_only_itself():
    storage = MemoryStorage()
    box = outbox.Outbox(Disk(storage), "a")
    fill(box, 3)
    storage.tear_next_write = True
    assert not fill(box, 3) and fill(box, 1)
    storage.tear_next_write = True
    fill(box, 1)
    storage.files = {name: data.replace(b'"at_s":60,', b'"at_s":61,') for name, data in storage.files.items()}
    assert drain(outbox.Outbox(Disk(storage), "b")) == [0, 2, 3, 4, 5, 6]


def test_a_file_that_cannot_be_read_for_a_while_is_not_given_up():
    storage = MemoryStorage()
    box = outbox.Outbox(Disk(storage), "a")
    fill(box, 300)
    away = dict([storage.files.popitem()])
    assert drain(box) == list(range(200))
    storage.files |= away
    assert drain(box) == list(range(200, 300))


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_UNWRITTEN_BYTES"])
def test_beyond_its_limits_the_oldest_are_given_up_and_counted(monkeypatch, limit):
    monkeypatch.setattr(outbox, limit, 60_000)
    storage = MemoryStorage()
    storage.is_failing = limit == "MAX_UNWRITTEN_BYTES"
    box = outbox.Outbox(Disk(storage), "a")
    fill(box, 1000)
    assert box.make_room() == 600 and drain(box) == list(range(600, 1000))


def test_a_healthy_node_appends_once_a_reading_and_sends_them_in_pairs():
    rig = planned(TANK, timeline(T=()), timing=MINUTELY)
    rig.run_to(HOUR_S + 1)
    writes, sent = rig.storage.writes, len(rig.sent)
    rig.run_for(4 * HOUR_S)
    assert rig.storage.writes - writes == 240
    assert [len(message.readings) for message in rig.sent[sent:]] == [2] * 120
    assert sum(name.startswith("outbox") for name in rig.storage.files) == 1


def test_after_an_outage_the_present_goes_first_and_then_the_past_newest_first():
    rig = planned(TANK, timeline(T=()), timing=MINUTELY)
    rig.node.disconnected()
    rig.run_for(DAY_S / 2)
    rig.sent.clear()
    rig.connect()
    live, *backlog = (message for message in rig.sent if isinstance(message, Telemetry))
    assert type(live) is Telemetry and live.readings[-1].at_s == int(rig.utc_s)
    firsts = [batch.seqs[0] for batch in backlog if isinstance(batch, Backlog)]
    assert len(firsts) == 4 and firsts == sorted(firsts, reverse=True) and not rig.unstored()


def test_a_silent_planner_is_not_flooded_and_gets_everything_when_it_returns():
    rig = planned(TANK, timeline(T=()), timing=MINUTELY)
    rig.is_heard = False
    rig.sent.clear()
    rig.run_for(6 * HOUR_S)
    assert sum(len(message.seqs) for message in rig.sent if isinstance(message, Telemetry)) < 1.2 * 360
    assert sum(isinstance(message, Status) for message in rig.sent) < 30
    written, rig.is_heard = set(rig.written), True
    rig.run_for(180)
    assert written <= rig.stored.keys()


def test_a_restart_does_not_send_again_what_was_stored():
    rig = planned(TANK, timeline(T=()), timing=MINUTELY)
    rig.run_for(2 * HOUR_S)
    rig.boot()
    assert len(rig.node.outbox) <= 2


@pytest.mark.parametrize("seed", range(4))
def test_nothing_written_is_lost_through_cuts_losses_and_disk_faults(seed):
    rig, rng = planned(TANK, timeline(T=((HOUR_S, 2 * HOUR_S),)), timing=MINUTELY), random.Random(seed)
    for _ in range(40):
        rig.is_heard, rig.storage.is_failing = rng.random() < 0.5, rng.random() < 0.2
        rig.storage.tear_next_write = rng.random() < 0.2
        rng.choice([rig.boot, rig.connect, rig.node.disconnected, rig.step])()
        rig.run_for(rng.uniform(1, 1200))
    assert len(rig.written) > 200 and not rig.unstored()
