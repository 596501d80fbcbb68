import logging

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import func, select, text

import planner.web.server  # noqa: F401  (it declares the tables of the page and the alarms)
from agent.protocol.topics import Address
from agent.protocol.uplink import Backlog, DeviceReading, Event, Reading, Telemetry, TimeRequest
from agent.protocol.wire import decode_downlink, encode_uplink
from planner.service import queries
from planner.store import tables
from planner.store.database import Database
from tests.service.support import HOUR, KEYRING, NOON, Bench
from userfiles.errors import InputError


@pytest.fixture
def bench(database):
    return Bench(database=database)


def count(bench, table):
    with bench.database.begin() as connection:
        return connection.scalar(select(func.count()).select_from(table))


def answer(packet):
    return decode_downlink(Address("three", "A"), packet.topic, packet.payload, [KEYRING.current.public])


def readings(*seqs, device="A"):
    return [Reading(seq=seq, at_s=NOON + seq, devices={device: DeviceReading(volume_m3=seq)}) for seq in seqs]


def test_the_migrations_make_the_tables_of_the_models(database):
    with database.begin() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []


def test_a_damaged_or_newer_database_is_refused_in_plain_words(tmp_path):
    (tmp_path / "damaged.db").write_text("not a database " * 100)
    with pytest.raises(InputError, match="restore a backup"):
        Database.open(tmp_path / "damaged.db")
    with Database.open(tmp_path / "newer.db").begin() as connection:
        connection.execute(text("UPDATE alembic_version SET version_num = '999'"))
    with pytest.raises(InputError, match="a later release"):
        Database.open(tmp_path / "newer.db")


def test_repeated_and_reordered_records_are_stored_once_and_always_get_a_receipt(bench):
    event = Event(seq=3, at_s=NOON, kind="alarm", code="disk", detail="nul \0 inside")
    bench.say("A", Telemetry(stream="s", readings=readings(2, 5), events=[event]))
    (receipt,) = bench.say("A", Backlog(stream="s", readings=readings(0, 1, 2, 2), events=[event]))
    assert answer(receipt).stored == ((0, 4),)
    bench.say("A", Telemetry(stream="after a restart", readings=readings(0)))
    assert (count(bench, tables.readings), count(bench, tables.events)) == (5, 1)


def test_a_node_speaks_only_for_its_own_devices(bench):
    request = Event(seq=1, at_s=NOON, kind="replan", code="guard", device="P")
    bench.run(600).say("A", Telemetry(stream="s", readings=readings(0, device="B"), events=[request]))
    with bench.database.begin() as connection:
        assert {*queries.telemetry(connection, bench.site, 0, NOON + HOUR).volumes_m3("B").values} == {50}
    assert not bench.run(2 * HOUR).reasons()


def test_old_requests_are_stored_but_not_acted_on(bench):
    bench.run(HOUR)
    bench.say("A", Backlog(**dict(bench.nodes["A"].request(bench.now, "level_low"))))
    bench.say("A", bench.nodes["A"].request(NOON, "level_low"))
    assert not bench.run(2 * HOUR).reasons()
    assert [event.code for event in bench.read(queries.events) if event.kind == "node_replan"] == ["level_low"] * 2


def test_the_time_is_answered_signed(bench):
    (packet,) = bench.say("A", TimeRequest(nonce="n1"))
    assert (answer(packet).nonce, answer(packet).time_s) == ("n1", NOON)


def test_bad_messages_are_logged_and_do_not_harm_their_batch(bench, caplog):
    good = encode_uplink(Address("three", "A"), Telemetry(stream="s", readings=readings(0)))
    bad = [
        (good.topic, b"\xff not json"),
        (good.topic, good.payload.replace(b'"v":1', b'"v":2')),
        (good.topic, good.payload + b" " * 70_000),
        (good.topic.replace("/A/", "/stranger/"), good.payload),
        (good.topic.replace("three", "other"), good.payload),
        (good.topic, good.payload.replace(b'"seq":0', b'"seq":%d' % (2**53 - 1))),
        ("nonsense", b""),
    ]
    with caplog.at_level(logging.WARNING):
        assert len(bench.engine.receive([*bad, good[:2]], NOON)) == 1
    assert (len(caplog.records), count(bench, tables.readings)) == (len(bad), 1)


def test_a_revoked_node_is_ignored_and_planned_around(bench):
    nodes = tuple(node.model_copy(update={"is_revoked": node.id == "A"}) for node in bench.site.nodes)
    bench.run(600).engine.set_site(type(bench.site)(bench.site.scheme, bench.site.flows, nodes))
    assert bench.say("A", TimeRequest(nonce="n1")) == []
    assert bench.run(600).requests[-1].situation.unreliable_valves == {"A"}
